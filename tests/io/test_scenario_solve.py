"""Solving a scenario's cells as the scenario says, and the warnings when a call does not."""

import pickle

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, Scenes, solve
from ratorch.cli import main
from tests.helpers import scenario
from tests.io.helpers import WARNINGS_ARE_ERRORS, warns

pytestmark = WARNINGS_ARE_ERRORS

CELLS = scenario("cells")
UPLINK = scenario("cells", {"users.direction": "uplink", "users.objective": "min-rate"})
WEIGHTED = scenario("cells", {"users.weights": [2, 1, 1, 1]})


def test_the_section_users_is_applied():
    solution = UPLINK.solve(count=8, seed=0)
    scenes = UPLINK.sample(8, seed=0).reversed()
    h = ratorch.Channel(scenes)(solution.tx, solution.rx) * scenes.snr().sqrt()
    h = h.view(8, 4, 8).numpy()
    # The rates of MMSE combining, from the diagonal of the error covariance.
    rates = -np.log2(np.linalg.inv(np.eye(4) + h.conj() @ h.mT).diagonal(0, 1, 2).real)
    np.testing.assert_allclose(solution.objective[::4], rates.min(1))
    assert solution.objective.mean().item() == pytest.approx(8.26, abs=0.15)


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("narrow", "", {}),
        ("street", "--scenes canyon --method ao", {"scenes": "canyon", "method": "ao"}),
        ("cells-air", "--objective min-rate", {"objective": "min-rate"}),
        ("cells", "--users 2 --weights 3,1", {"users": 2, "weights": torch.tensor([3.0, 1])}),
        ("cells", "--direction uplink", {"direction": "uplink"}),
        ("cell-free", "--serving strongest", {"serving": "strongest"}),
    ],
)
def test_it_gives_what_the_command_gives(name, flags, options, tmp_path, capsys):
    line = f"solve {name} --count 2 --seed 3 --max-iterations 1 {flags}"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), "--out", str(tmp_path / "r.npz")])
    solution = scenario(name).solve(2, 3, max_iterations=1, **options)
    stored = ratorch.load_solution(tmp_path / "r.npz")
    torch.testing.assert_close(solution.tensors(), stored.tensors())
    objective = {"cells-air": "min rate", "narrow": "capacity", "street": "capacity"}.get(
        name, "sum rate"
    )
    assert objective in capsys.readouterr().out.split("Objective: ")[1].splitlines()[0]


def test_a_function_replaces_the_objective_and_its_weights():
    def first_users_energy(h):
        return h[:, 0].abs().square().sum((1, 2))

    solution = WEIGHTED.solve(1, objective=first_users_energy, rotate="none")
    scene = WEIGHTED.sample(1)[0]
    h = ratorch.Channel(scene)(solution.tx[0], solution.rx[0]) * scene.snr().sqrt()
    torch.testing.assert_close(solution.objective, h.abs().square().sum().expand(4))
    with pytest.raises(InputError, match="sum-rate alone"):
        WEIGHTED.solve(1, objective="min-rate")
    assert WEIGHTED.solve(1, objective="min-rate", weights=None, rotate="none").objective.min() > 0


def test_targets_are_unused_by_other_objectives():
    setup = scenario("cells", {"users.sinr_db": 10})
    assert setup.task == CELLS.task
    assert setup.with_values({"users.objective": "min-power"}).task.sinr_db == 10
    with warns("users.sinr_db has no effect"):
        setup.sample(1)
    with warns("users.sinr_db has no effect"):
        CELLS.solve(scenes=CELLS.sample(1), sinr_db=10, rotate="none")
    with pytest.raises(InputError, match="min-power needs sinr_db"):
        CELLS.solve(1, objective="min-power")
    with pytest.raises(InputError, match="found 2 values for 4 users"):
        CELLS.solve(1, objective="min-power", sinr_db=[1, 2])


@pytest.mark.parametrize("targets", [10, [10, 0], [[10, 0], [3, 3]]])
def test_the_targets_of_least_power_are_met(targets):
    solution = CELLS.solve(2, users=2, objective="min-power", sinr_db=targets, rotate="none")
    rates = np.log2(1 + 10 ** (np.broadcast_to(targets, (2, 2)) / 10))
    np.testing.assert_allclose(solution.capacity.view(2, 2), rates, rtol=1e-6)


def test_the_command_prints_least_power_in_dbm_without_the_infeasible_cells(command):
    # Fixed antennas face up, and do not reach a user who is below them.
    keys = {"users.count": 2, "users.low_m": [-100, -100, -30], "scatterers.count": 0}
    flags = " ".join(f"--set {key}={value}".replace(", ", ",") for key, value in keys.items())
    printed = command(f"solve cells --count 6 --objective min-power --sinr-db 5,0 {flags}")
    fixed, turned = (
        scenario("cells", keys).solve(6, objective="min-power", sinr_db=[5, 0], rotate=rotate)[::2]
        for rotate in ("none", "both")
    )
    missed = [int((~solution.feasible).sum()) for solution in (fixed, turned)]
    assert 6 > missed[0] > missed[1]
    dbm = [(30 + 10 * each.objective[fixed.feasible].log10()).mean() for each in (fixed, turned)]
    assert dbm[0] > dbm[1]
    for text in (
        "Infeasible, of 6 cells: {} (fixed antennas), {} (optimised)".format(*missed),
        f"Fixed antennas {dbm[0]:.2f}",
        f"Optimised {dbm[1]:.2f}",
        f"Gain over fixed antennas: +{dbm[0] - dbm[1]:.2f} dB",
    ):
        assert text in " ".join(printed.split())


def test_it_takes_scenes_and_a_device(cuda):
    expected = UPLINK.solve(1, rotate="none")
    found = UPLINK.solve(1, scenes=UPLINK.sample(3), device="cuda", rotate="none")
    assert found.capacity.is_cuda
    torch.testing.assert_close(found.capacity.cpu(), expected.capacity)


@pytest.mark.parametrize(
    "change",
    [
        lambda scenes: scenes,
        lambda scenes: scenes[1:3],
        lambda scenes: scenes.to(torch.float32),
        lambda scenes: scenes.reversed(),
        lambda scenes: scenes.replace(power=1.0),
        lambda scenes: Scenes.cat([scenes, scenes]),
        lambda scenes: ratorch.realisations(scenes, 2, users=4),
        lambda scenes: pickle.loads(pickle.dumps(scenes)),
    ],
)
@pytest.mark.parametrize("name", ["cells", "cells-air"])
def test_cells_that_are_solved_as_links_by_omission_get_a_warning(name, change):
    scenes = change(scenario(name).scenes_from(count=1))
    with warns("cells of 4 users, but users is not given"):
        omitted = solve(scenes, rotate="none")
    assert torch.equal(solve(scenes, users=1, rotate="none").capacity, omitted.capacity)


def test_the_layer_warns_too():
    with warns("users is not given"):
        ratorch.OptimalCapacity(rotate="none")(CELLS.sample(1))


@pytest.mark.parametrize(
    ("setup", "given", "omitted"),
    [
        (UPLINK, {}, {"direction": "downlink", "objective": "sum-rate"}),
        (UPLINK, {"objective": "min-rate"}, {"direction": "downlink"}),
        (UPLINK, {"direction": "downlink"}, {"objective": "sum-rate"}),
        (WEIGHTED, {}, {"weights": [1, 1, 1, 1]}),
    ],
)
def test_an_omitted_argument_that_the_scenario_sets_gets_a_warning(setup, given, omitted):
    scenes = setup.sample(1)
    with warns(f"give {' and '.join(omitted)} explicitly"):
        solve(scenes, users=4, rotate="none", **given)
    solve(scenes, users=4, rotate="none", **given, **omitted)


def test_an_uplink_whose_scenes_were_not_reversed_gets_a_warning():
    scenes = scenario("cells-air", {"rx.shape": [1, 2]}).scenes_from(count=1)
    with warns("users is taken for the base station"):
        solve(scenes, users=4, direction="uplink", rotate="none")
    with warns("users is taken for the base station"):
        solve(scenes.reversed(), users=4, rotate="none")
    solve(scenes.reversed(), users=4, direction="uplink", rotate="none")
    solve(scenes.reversed().reversed(), users=4, rotate="none")


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("power_dbm", 40, "power_dbm"),
        ("noise_dbm", -70, "noise_dbm"),
        ("tx.max_zenith_deg", 0, "tx"),
        ("tx.shape", [1, 2], "tx"),
        ("tx.directivity", 2, "tx.directivity"),
    ],
)
def test_scenes_of_another_scenario_give_a_warning(key, value, named):
    cells = ratorch.Scenario.load("cells")
    with pytest.warns(ratorch.InputWarning, match=f"^{named} has no effect: these scenes have"):
        cells.with_values({key: value}).solve(scenes=cells.sample(1), max_iterations=0)


def test_scenes_that_are_already_reversed_are_refused():
    cells = ratorch.Scenario.load("cells")
    with pytest.raises(ratorch.InputError, match="leave out reversed"):
        cells.solve(scenes=cells.sample(1).reversed(), direction="uplink")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("tx.max_zenith_deg", 0.785, "looks like radians"), ("noise_dbm", 80, "its sign")],
)
def test_a_likely_slip_of_units_gives_a_warning(key, value, message):
    with pytest.warns(ratorch.InputWarning, match=message):
        ratorch.Scenario.load("paper").with_values({key: value}).sample(1)


def test_gains_in_decibels_give_a_warning():
    with pytest.warns(ratorch.InputWarning, match="like decibels"):
        ratorch.Paths([-92.5, -101.0], [[0, 0, 1]], [[0, 0, -1]])
