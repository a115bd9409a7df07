"""Each compiled kernel against its torch twin, on random links of every shape.

Some draws leave nothing to compare, such as a link with no signal or a cap of zero width. They go
through the same checks, but a final ``assume`` keeps them from counting as one of the examples.
"""

from typing import NamedTuple

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ratorch
from ratorch.backends.llvm.link_problem import CompiledLinkProblem
from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.mount import roll_of
from ratorch.model.seeds import generator
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.point import Point
from ratorch.problem.updates import BestCandidate, FrankWolfe
from ratorch.training.synthetic import Synthetic
from tests.helpers import capacity_at, random, scenario

PROBLEMS = 4
RANGES = {
    "shapes": [(1, 1), (1, 3), (2, 2), (3, 3), (1, 17)],
    "counts": [0, 1, 2, 7, 19],
    "directivities": [0, 0.5, 1, 2, 6.5, 12],
    "max_zeniths_deg": [0, 20, 70, 90],
    "snr_db": (-40, 50),
}
TABLE = ratorch.TablePattern(-3 - 6 * random(7, 9).abs())
# Below this rate, the backends may differ in whether they count a gain as zero.
MIN_RATE = 1e-30


class Twins(NamedTuple):
    """Both backends' problems for the same scenes, and a random starting point."""

    compiled: CompiledLinkProblem
    torch: TorchLinkProblem | TorchGeneralProblem
    start: Point


def with_random_elements(scenes, draw):
    """The scenes with other patterns, mounts and polarisations."""
    polarised = draw(st.booleans())

    def change(panel):
        return panel.replace(
            pattern=draw(st.sampled_from([panel.pattern, "tr38901", "dipole", "isotropic", TABLE])),
            polarisation=draw(st.sampled_from(["V", "H", "VH", "cross"])) if polarised else None,
            mount=draw(st.sampled_from(["arc", "pan-tilt"])),
            roll=draw(st.booleans()),
        )

    paths = scenes.paths
    matrices = random(*paths.valid.shape, 2, 2, dtype=torch.complex128)
    if isinstance(paths, ratorch.Paths):
        paths.gains = paths.gains[..., None, None] * matrices
    else:
        paths.matrices = matrices
    return scenes.replace(tx=change(scenes.tx), rx=change(scenes.rx))


def random_orientations(problem, end, count, source):
    boresights = cap.sample((PROBLEMS, count), problem.panels[end].max_zenith, source)
    return problem.to_orientations(boresights, end, 3 * random(PROBLEMS, count))


@st.composite
def random_twins(draw, rotates=((True, True), (True, False), (False, True))):
    seed, group = draw(st.integers(0, 10**6)), draw(st.sampled_from([1, 1, 3]))
    kind = draw(st.sampled_from(["scatterers", "paths"]))
    scenes = Synthetic(kind=kind, **RANGES).sample(PROBLEMS, seed)
    if draw(st.booleans()):
        scenes = with_random_elements(scenes, draw)
    scenes = ratorch.realisations(scenes, group)
    options = {
        "rotates": draw(st.sampled_from(rotates)),
        "single_stream": draw(st.integers(0, 3)) == 3,
    }
    compiled = CompiledLinkProblem.of(scenes, group, **options)
    source = generator(seed)
    tx = random_orientations(compiled, TX, scenes.tx.count, source)
    rx = random_orientations(compiled, RX, scenes.rx.count, source)
    return Twins(compiled, TorchLinkProblem.of(scenes, group, **options), Point(tx, rx))


def assert_relatively_close(actual, expected, tolerance):
    torch.testing.assert_close(actual, expected, atol=1e-12, rtol=tolerance)


def improved(twins, point):
    """``[B]`` whether ``point`` is clearly better than the start."""
    start_value = twins.compiled.evaluate(twins.start).value
    return (point.value > start_value * (1 + 1e-6)) & (start_value > MIN_RATE)


@pytest.mark.slow
@pytest.mark.lowest
@settings(max_examples=16)
@given(random_twins())
def test_water_filling(twins):
    actual, precoder = twins.compiled.evaluate_with_precoder(twins.start)
    expected, expected_precoder = twins.torch.evaluate_with_precoder(twins.start)
    assert_relatively_close(actual.values, expected.values, 1e-7)
    has_signal = actual.values > MIN_RATE
    covariance = precoder @ precoder.mH
    expected_covariance = expected_precoder @ expected_precoder.mH
    torch.testing.assert_close(
        covariance[has_signal], expected_covariance[has_signal], atol=2e-3, rtol=0
    )
    if not twins.compiled.single_stream:
        tx = twins.start.tx.repeat_interleave(twins.compiled.group, 0)
        rx = twins.start.rx.repeat_interleave(twins.compiled.group, 0)
        orientations = tx[..., :3], rx[..., :3], roll_of(tx), roll_of(rx)
        capacity = capacity_at(twins.compiled.scenes, *orientations)
        torch.testing.assert_close(actual.values.flatten(), capacity, atol=1e-7, rtol=0)
    assume(has_signal.any())


@settings(max_examples=16)
@given(random_twins())
def test_one_gradient_step(twins):
    actual, predicted_improvement = twins.compiled.gradient_ascent(twins.start, 1, 1e-9)
    expected, _ = twins.torch.gradient_ascent(twins.start, 1, 1e-9)
    assert (actual.value >= twins.compiled.evaluate(twins.start).value * (1 - 1e-12)).all()
    assert predicted_improvement.isfinite().all()
    # Torch evaluates the step with an approximate precoder, so it may reject a good step.
    accepted = improved(twins, expected)
    torch.testing.assert_close(actual.tx[accepted], expected.tx[accepted], atol=1e-3, rtol=0)
    torch.testing.assert_close(actual.rx[accepted], expected.rx[accepted], atol=1e-3, rtol=0)
    assume(accepted.any())


@settings(max_examples=16)
@given(random_twins())
def test_torch_cannot_improve_on_a_converged_gradient_ascent(twins):
    converged = twins.start
    for _ in range(2):
        converged, _ = twins.compiled.gradient_ascent(converged, 300, 1e-8)
    further, _ = twins.torch.gradient_ascent(Point(converged.tx, converged.rx), 5, 0.0)
    smooth = all(getattr(panel.pattern, "directivity", 0) > 1 for panel in twins.compiled.panels)
    tolerance = 1e-4 if smooth else 2e-2
    assert_relatively_close(twins.torch.evaluate(further).value, converged.value, tolerance)
    assume(improved(twins, converged).any())


@pytest.mark.slow
@settings(max_examples=16)
@given(random_twins())
def test_a_frank_wolfe_pass(twins):
    rules = FrankWolfe, FrankWolfe
    actual = twins.compiled.evaluate(twins.compiled.coordinate_pass(twins.start, rules))
    expected = twins.compiled.evaluate(twins.torch.coordinate_pass(twins.start, rules))
    assert_relatively_close(actual.value, expected.value, 3e-3)
    assert (actual.value >= twins.compiled.evaluate(twins.start).value * (1 - 1e-9)).all()
    assume(improved(twins, expected).any())


@pytest.mark.slow
@settings(max_examples=16)
@given(random_twins(rotates=[(False, True)]), st.sampled_from([1, 3]), st.sampled_from([1, 15, 20]))
def test_a_pass_that_chooses_among_candidates_under_noise(twins, rounds, count):
    candidates = random_orientations(twins.compiled, RX, count, generator(1))
    noise = 0.1 * random(2, rounds, twins.compiled.panels[RX].count, 1 + count)
    rules = (BestCandidate(candidates, noise),) * 2
    power = torch.tensor([1.0, 30.0, 0.2, 1.0], dtype=torch.float64)
    actual = twins.compiled.coordinate_pass(twins.start, rules, power).rx
    expected = twins.torch.coordinate_pass(twins.start, rules, power).rx
    has_signal = twins.compiled.evaluate(twins.start).value > MIN_RATE
    assert torch.equal(actual[has_signal], expected[has_signal])
    assume(not torch.equal(expected[has_signal], twins.start.rx[has_signal]))


def run_every_kernel(problem, point):
    """The result of a noisy pass, then a Frank-Wolfe pass, and then some gradient steps."""
    candidates = cap.fibonacci(15, 1.0).expand(len(problem), -1, -1)
    noisy_choice = BestCandidate(candidates, 0.1 * random(1, 2, 1, 16))
    for rule in (noisy_choice, FrankWolfe):
        point = problem.coordinate_pass(point, (rule, rule))
    point, _ = problem.gradient_ascent(point, 3, 0.0)
    return point.tx, point.rx, point.value


def random_start(problem):
    source = generator(0)
    tx = random_orientations(problem, TX, problem.panels[TX].count, source)
    return Point(tx, random_orientations(problem, RX, problem.panels[RX].count, source))


@pytest.mark.parametrize("scatterers", [0, 5])
@pytest.mark.parametrize("keep_the_long_scene", [False, True])
def test_padding_changes_no_bit(scatterers, keep_the_long_scene):
    scenes = scenario("narrow", {"scatterers.count": scatterers}).sample(PROBLEMS)
    long_scene = scenario("narrow", {"scatterers.count": 1000}).sample(1)
    padded = ratorch.Scenes.cat([scenes, long_scene])
    padded = padded if keep_the_long_scene else padded[:PROBLEMS]
    plain_problem, padded_problem = CompiledLinkProblem.of(scenes), CompiledLinkProblem.of(padded)
    start = random_start(plain_problem)
    expected = run_every_kernel(plain_problem, start)
    actual = run_every_kernel(padded_problem[:PROBLEMS], start)
    assert (expected[-1] > 1).all()
    torch.testing.assert_close(actual, expected, atol=0, rtol=0)


def test_repeats_of_one_problem_give_what_each_gives_alone():
    problem = CompiledLinkProblem.of(scenario("narrow").sample(2))[torch.tensor([0, 1, 1, 1])]
    start, rules = random_start(problem), (FrankWolfe, FrankWolfe)
    power = torch.tensor([1.0, 1.0, 1.0, 0.01], dtype=torch.float64)

    def run(rows):
        point = problem[rows].coordinate_pass(start[rows], rules, power[rows])
        return problem[rows].gradient_ascent(point, 2, 0.0)[0].value

    alone = torch.cat([run(slice(row, row + 1)) for row in range(PROBLEMS)])
    assert torch.equal(run(slice(None)), alone)


def linked_twins(scenes, group=1, single_stream=False):
    """The twins for linked antennas. The start ignores the groups, so each backend must tie it."""
    scenes = ratorch.realisations(scenes, group)
    compiled = CompiledLinkProblem.of(scenes, group, single_stream=single_stream)
    twin = TorchGeneralProblem.of(scenes, group, objective=LinkCapacity(single_stream))
    return Twins(compiled, twin, random_start(compiled))


def assert_linked_operations_agree(twins):
    candidates = random_orientations(twins.compiled, RX, 10, generator(1))
    noisy_choice = BestCandidate(candidates, 0.1 * random(2, 1, twins.start.rx.shape[1], 11))
    power = torch.tensor([1.0, 30.0, 0.2, 1.0], dtype=torch.float64)
    start_values = twins.torch.evaluate(twins.start).values
    assert_relatively_close(twins.compiled.evaluate(twins.start).values, start_values, 1e-7)
    for operation in (
        lambda problem: problem.gradient_ascent(twins.start, 2, 0.0)[0],
        lambda problem: problem.coordinate_pass(twins.start, (noisy_choice,) * 2, power),
        lambda problem: problem.coordinate_pass(twins.start, (FrankWolfe,) * 2),
    ):
        actual, expected = operation(twins.compiled), operation(twins.torch)
        assert improved(twins, twins.torch.evaluate(expected)).any()
        torch.testing.assert_close(actual.boresights, expected.boresights, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("linked", ["rows", "all", [[0, 4, 5]]], ids=str)
@pytest.mark.parametrize(("group", "single_stream"), [(1, False), (3, False), (1, True)])
def test_linked_antennas(linked, group, single_stream):
    scenes = scenario("directive", shape=[2, 3], linked=linked).sample(PROBLEMS)
    assert_linked_operations_agree(linked_twins(scenes, group, single_stream))


@pytest.mark.slow
def test_linked_antennas_that_have_two_ports_and_roll():
    keys = {"shape": [2, 2], "linked": "rows", "polarisation": "cross", "roll": True}
    scenes = scenario("street-polarised", **keys).read()[[1, 3, 5, 7]]
    assert_linked_operations_agree(linked_twins(scenes))
