"""The section ``errors``: scenes as they are observed, and realisations of an observation."""

import math

import numpy as np
import pytest
import torch

import ratorch
from ratorch import Paths, Scenes
from ratorch.model.seeds import Stream, indexed_uniform
from tests.helpers import scenario
from tests.io.helpers import WARNINGS_ARE_ERRORS, channel, refused, warns

pytestmark = WARNINGS_ARE_ERRORS

COMMON = {"errors.gain_db": 3, "errors.unknown_phases": True}
NETWORK = scenario("cell-free", COMMON | {"errors.position_m": 2})
TRACED = scenario("cells-air", COMMON | {"errors.angle_deg": 5})
POLARISED = scenario("street-polarised", COMMON | {"errors.angle_deg": 5})
EACH_KIND = pytest.mark.parametrize("setup", [NETWORK, TRACED, POLARISED])


def assert_independent(*samples):
    matrix = np.corrcoef([sample.flatten().numpy() for sample in samples])
    np.testing.assert_allclose(matrix, np.eye(len(samples)), atol=4.5 / samples[0].numel() ** 0.5)


def test_the_generator_is_splitmix64():
    def mix(state):
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    state = mix(7)
    for index in (1, 123_456):
        state = mix((state + (index + 1) * 0x9E3779B97F4A7C15) % 2**64)
    found = indexed_uniform(7, Stream.REALISATIONS, torch.tensor(123_456))
    assert found.item() == ((state >> 12) + 0.5) / 2**52


def test_without_errors_the_scenes_are_the_same_object():
    scenes = scenario("paper").sample(2)
    assert scenario("paper").observe(scenes) is scenes
    assert scenario("paper", {"errors.position_m": 0}).observe(scenes) is scenes


def test_a_network_shares_the_errors_of_its_scatterers():
    truth = NETWORK.sample(400)
    observed = NETWORK.observe(truth)
    assert observed.layout == truth.layout
    true, seen = truth.paths, observed.paths
    errors = seen.positions - true.positions, 10 * (seen.rcs / true.rcs).log10()
    phases = seen.phases - true.phases
    for values in (*errors, phases):
        by_network = values.view(400, 12, -1)
        assert by_network.equal(by_network[:, :1].expand_as(by_network))
    assert [values.std().item() for values in errors] == pytest.approx([2, 3], rel=0.05)
    assert [values.mean().item() for values in errors] == pytest.approx([0, 0], abs=0.2)
    assert torch.exp(1j * phases).mean().abs() < 0.07
    gains = errors[1][::12]
    assert_independent(*errors[0][::12].unbind(-1), gains, phases[::12], gains.roll(1, 0))


def test_each_link_has_its_own_errors_in_its_plane_waves():
    directions = torch.tensor([[0, 0, 3.0], [1, 0, 0], [1, 2, -2]]).expand(4000, 3, 3)
    truth = TRACED.build(Paths(torch.full((4000, 3), 1e-4j), directions, -directions))
    seen = TRACED.observe(truth).paths
    ratio = seen.gains / truth.paths.gains
    gains = 20 * ratio.abs().log10()
    assert gains.std().item() == pytest.approx(3, rel=0.03)
    assert ratio.sgn().mean().abs() < 0.03
    angles = [
        torch.cosine_similarity(found, true, dim=-1).acos().rad2deg()
        for found, true in ((seen.departure, directions), (seen.arrival, -directions))
    ]
    # Two Gaussian components give a Rayleigh distribution, at the pole as elsewhere.
    means = torch.cat(angles, 1).mean(0).tolist()
    assert means == pytest.approx([5 * math.sqrt(math.pi / 2)] * 6, rel=0.04)
    assert_independent(*angles, gains, gains.roll(1, 0), gains.roll(1, 1), ratio.angle())


@EACH_KIND
def test_errors_depend_on_neither_count_padding_nor_direction(setup):
    scenes, links = setup.scenes_from(count=3), setup.task.links
    expected = channel(setup.observe(scenes, 5))
    wide = scenes[:links].replace(paths=scenes[:links].paths.map(lambda x: torch.cat([x, x], 1)))
    variants = [
        setup.observe(scenes[: 2 * links], 5),
        setup.observe(Scenes.cat([scenes, wide]), 5)[: 3 * links],
        setup.observe(scenes.reversed(), 5).reversed(),
    ]
    for observed in variants:
        torch.testing.assert_close(channel(observed), expected[: len(observed)], atol=1e-15, rtol=0)
    assert not torch.allclose(channel(setup.observe(scenes, 6)), expected)


@EACH_KIND
def test_errors_are_the_same_on_a_gpu(setup, cuda):
    scenes = setup.scenes_from(count=1).to(torch.float32)
    for draw in (setup.observe, lambda batch: setup.realisations(batch, 2)):
        found = draw(scenes.to("cuda"))
        assert found.dtype == torch.float32
        torch.testing.assert_close(channel(found.to("cpu")), channel(draw(scenes)))


def test_realisations_spread_about_the_observation_independently_of_it():
    truth = NETWORK.sample(300)
    observed = NETWORK.observe(truth)
    drawn = NETWORK.realisations(observed[:24], 300)
    assert drawn.layout == ratorch.realisations(observed[:24], 300).layout
    errors = drawn.layout.view(drawn.paths.positions) - observed.paths.positions[:24:12].view(
        2, 1, 1, 1, 6, 3
    )
    assert errors.std().item() == pytest.approx(2, rel=0.05)
    assert_independent(errors[0, :, 0, 0], (observed.paths.positions - truth.paths.positions)[::12])
    alone = NETWORK.realisations(observed[12:24], 300)
    assert alone.paths.positions.equal(drawn.paths.positions[3600:])


@pytest.mark.parametrize(
    ("name", "changes", "key"),
    [
        ("street", {}, "position_m"),
        ("paper", {}, "angle_deg"),
        ("paper", {"scatterers.count": 0}, "gain_db"),
    ],
)
def test_an_error_that_does_not_apply_gives_a_warning(name, changes, key):
    setup = scenario(name, changes | {f"errors.{key}": 1})
    with warns(f"errors.{key} has no effect"):
        setup.observe(setup.scenes_from(count=1))


def test_bad_arguments_are_refused():
    with refused("errors.gain_db"):
        scenario("paper", {"errors.gain_db": -1})
    with refused("scenes must be"):
        NETWORK.observe(NETWORK)
    with refused("seed"):
        NETWORK.observe(NETWORK.sample(1), -1)


def test_a_scenario_designs_for_what_it_observes_and_scores_on_the_truth():
    setup = scenario("paper", {"errors.position_m": 1, "tx.shape": [2, 2]})
    truth = setup.sample(2, seed=3)
    design = ratorch.solve(setup.observe(truth, 3), "ao", seed=3, max_iterations=1)
    solution = setup.solve(2, 3, method="ao", max_iterations=1)
    h = ratorch.Channel(truth)(design.tx, design.rx)
    rates = torch.linalg.slogdet(torch.eye(16) + h @ design.covariance @ h.mH / truth.noise)[1]
    torch.testing.assert_close(solution.capacity, rates / math.log(2))
    assert solution.status.equal(design.status)
    assert solution.iterations.tolist() == [1, 1]


def test_the_command_treats_fixed_antennas_alike_and_adds_perfect_knowledge(command):
    printed = command(
        "solve cells --count 2 --direction uplink --max-iterations 1 --out r.npz "
        "--set errors.position_m=3"
    )
    setup = scenario("cells", {"users.direction": "uplink", "errors.position_m": 3})
    expected = {
        "Fixed antennas": setup.solve(2, rotate="none"),
        "Optimised": setup.solve(2, max_iterations=1),
        "Perfect knowledge": setup.with_values({"errors": None}).solve(2, max_iterations=1),
    }
    for name, solution in expected.items():
        assert f"{name} {solution.objective.mean():.2f}" in " ".join(printed.split())
    stored = ratorch.load_solution("r.npz").objective
    torch.testing.assert_close(stored, expected["Optimised"].objective)
    line = "solve narrow --count 1 --set errors.gain_db=1 --realisations 2"
    assert "errors=null" in command(line, code=2)
