"""Schemes, starts and slow rotation with polarised, rolling and directional panels."""

import numpy as np
import pytest
import torch

import ratorch
from ratorch.model import cap
from ratorch.studies.running import run_scheme
from ratorch.studies.schemes import BUILT_IN, SCORE_ONLY, Scheme
from ratorch.studies.slow_rotation import slow_rotation
from ratorch.training.dataset import Dataset
from tests.helpers import UPRIGHT, capacity_at, random, scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Compiling kernels for one more kind of element would take longer than all of these tests.
BRIEF = {"backend": "torch", "max_iterations": 1}
ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")


def with_panels(scenes, **changes):
    return scenes.replace(tx=scenes.tx.replace(**changes), rx=scenes.rx.replace(**changes))


@pytest.fixture(scope="module")
def scenes():
    scalar = scenario("street", shape=[1, 2]).read()[:2]
    with np.load(ratorch.bundled_files.SCENES / "canyon-polarised.npz") as file:
        a, valid = torch.from_numpy(file["a"][:2, :4]), file["valid"][:2, :4]
        angles = {name: torch.from_numpy(file[name][:2, :4]) for name in ANGLES}
    departure = cap.from_angles(angles["theta_t"], angles["phi_t"])
    arrival = cap.from_angles(angles["theta_r"], angles["phi_r"])
    real = with_panels(scalar, polarisation="V", pattern="tr38901", roll=True, mount="pan-tilt")
    return real.replace(paths=ratorch.Paths(a.cdouble(), departure, arrival, valid))


def run(name, scenes, **options):
    return run_scheme(BUILT_IN[name].with_options({"backend": "torch"} | options), scenes, 0)


def test_the_single_stream_rate_is_that_of_the_rolled_antennas(scenes):
    weak = scenes.replace(power=scenes.power * 1e-7)
    result = run("auto", weak, **BRIEF)
    assert ratorch.solve(weak, **BRIEF).tx_roll.abs().max() > 0.1
    np.testing.assert_allclose(result["single_stream_rate"], result["capacity"])


def test_hemispherical_antennas_keep_their_ports(scenes):
    crossed = with_panels(scenes, polarisation="cross")
    expected = capacity_at(with_panels(crossed, pattern=ratorch.CosinePattern(0)), UPRIGHT, UPRIGHT)
    np.testing.assert_allclose(run("isotropic", crossed)["capacity"], expected)


def test_random_draws_roll_the_panels_that_roll_and_turn(scenes):
    pinned = with_panels(scenes, max_zenith=0)
    fixed = run("foa", pinned)["capacity"]
    assert (run("random", pinned)["capacity"] > fixed).all()
    np.testing.assert_allclose(run("random", with_panels(pinned, roll=False))["capacity"], fixed)
    np.testing.assert_allclose(run("random", scenes, rotate="none")["capacity"], fixed)


def test_the_users_rolls_count_only_where_a_panel_rolls(scenes):
    orientations = UPRIGHT, UPRIGHT, [0.3, 1.0], [2.0, -1.0]
    custom = Scheme("mine", BRIEF | SCORE_ONLY, algorithm=lambda scenes: orientations)
    np.testing.assert_allclose(
        run_scheme(custom, scenes, 0)["capacity"], capacity_at(scenes, *orientations)
    )
    with pytest.warns(ratorch.InputWarning, match="mine: the .x rolls are dropped"):
        found = run_scheme(custom, with_panels(scenes, roll=False), 0)["capacity"]
    np.testing.assert_allclose(found, capacity_at(scenes, UPRIGHT, UPRIGHT))


@pytest.mark.usefixtures("one_proposal")
def test_compare_starts_where_solve_does():
    scalar = scenario("narrow", shape=[1, 2]).sample(2)
    positions, matrices = scalar.paths.positions, random(2, 6, 2, 2, dtype=torch.complex128)
    scenes = with_panels(scalar, polarisation="VH", pattern="tr38901", roll=True)
    scenes = scenes.replace(paths=ratorch.Scatterers(positions, 5, matrices=matrices))
    found = ratorch.solve(scenes, **BRIEF)
    dataset = Dataset(scenes, found.tx, found.rx, found.capacity, {})
    options = BRIEF | SCORE_ONLY
    with pytest.warns(ratorch.InputWarning, match="dataset holds 2"):
        traces = ratorch.compare(
            scenes, dataset=dataset, starts={"mine": lambda _: found}, **options
        ).traces
    for name in ("learned", "random", "line-of-sight", "spread"):
        expected = ratorch.solve(scenes, "ao", name, **options).capacity
        np.testing.assert_allclose(traces[name].history[:, 0], expected)
    np.testing.assert_allclose(traces["mine"].history[:, 0], found.capacity)
    expected = capacity_at(scenes, found.tx, found.rx)
    np.testing.assert_allclose(traces["nearest-neighbour"].history[:, 0], expected)


def test_slow_rotation_holds_the_rolls(scenes):
    start = ratorch.solve(scenes, **BRIEF)
    same = {"random_phases": False}
    design, fresh = slow_rotation(scenes, 2, same, init=start, **BRIEF | SCORE_ONLY)
    torch.testing.assert_close(design.tx_roll, start.tx_roll)
    for values in (design.capacity, *list(fresh.values())[1:]):
        torch.testing.assert_close(values, start.capacity)
