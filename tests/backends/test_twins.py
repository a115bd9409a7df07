"""Each compiled kernel against its torch twin, on drawn links of every shape."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ratorch
from ratorch.backends.llvm.link_problem import CompiledLinkProblem
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model import cap
from ratorch.model.mount import roll_of
from ratorch.model.seeds import generator
from ratorch.problem.point import Point
from ratorch.problem.updates import BestCandidate, FrankWolfe
from ratorch.training.synthetic import Synthetic
from tests.helpers import capacity_at, random

RANGES = {
    "shapes": [(1, 1), (1, 3), (2, 2), (3, 3), (1, 17)],
    "counts": [0, 1, 2, 7, 19],
    "directivities": [0, 0.5, 1, 2, 6.5, 12],
    "max_zeniths_deg": [0, 20, 70, 90],
    "snr_db": (-40, 50),
}


TABLE = ratorch.TablePattern(-3 - 6 * random(7, 9).abs())


def real_antennas(scenes, draw):
    polarised = draw(st.booleans())
    tx, rx = (
        panel.replace(
            pattern=draw(st.sampled_from([panel.pattern, "tr38901", "dipole", "isotropic", TABLE])),
            polarisation=draw(st.sampled_from(["V", "H", "VH", "cross"])) if polarised else None,
            mount=draw(st.sampled_from(["arc", "pan-tilt"])),
            roll=draw(st.booleans()),
        )
        for panel in (scenes.tx, scenes.rx)
    )
    paths, matrices = scenes.paths, random(*scenes.paths.valid.shape, 2, 2, dtype=torch.complex128)
    if isinstance(paths, ratorch.Paths):
        paths.gains = paths.gains[..., None, None] * matrices
    else:
        paths.matrices = matrices
    return scenes.replace(tx=tx, rx=rx)


def orientations(problem, end, count, source):
    boresights = cap.sample((4, count), problem.panels[end].max_zenith, source)
    return problem.to_orientations(boresights, end, 3 * random(4, count))


@st.composite
def twins(draw, rotates=((True, True), (True, False), (False, True))):
    """Both backends' problems for the same scenes, and a random point."""
    seed, group = draw(st.integers(0, 10**6)), draw(st.sampled_from([1, 1, 3]))
    scenes = Synthetic(kind=draw(st.sampled_from(["scatterers", "paths"])), **RANGES).sample(
        4, seed
    )
    if draw(st.booleans()):
        scenes = real_antennas(scenes, draw)
    scenes = ratorch.realisations(scenes, group)
    options = {
        "rotates": draw(st.sampled_from(rotates)),
        "single_stream": draw(st.integers(0, 3)) == 3,
    }
    compiled, eager = (
        kind.of(scenes, group, **options) for kind in (CompiledLinkProblem, TorchLinkProblem)
    )
    source = generator(seed)
    point = Point(
        *(orientations(compiled, end, compiled.panels[end].count, source) for end in (0, 1))
    )
    return compiled, eager, point


def assert_level(a, b, share):
    torch.testing.assert_close(a, b, atol=1e-12, rtol=share)


@settings(max_examples=16)
@given(twins())
def test_water_filling(case):
    compiled, eager, point = case
    (ours, root), (theirs, their_root) = (
        p.evaluate_with_precoder(point) for p in (compiled, eager)
    )
    assert_level(ours.values, theirs.values, 1e-7)
    heard = (ours.values > 1e-30)[..., None, None]
    covariances = (heard * own @ own.mH for own in (root, their_root))
    torch.testing.assert_close(*covariances, atol=2e-3, rtol=0)
    if not compiled.single_stream:
        tx, rx = (b.repeat_interleave(compiled.group, 0) for b in point.boresights)
        true = capacity_at(compiled.scenes, tx[..., :3], rx[..., :3], roll_of(tx), roll_of(rx))
        torch.testing.assert_close(ours.values.flatten(), true, atol=1e-7, rtol=0)


@settings(max_examples=16)
@given(twins())
def test_a_joint_step(case):
    compiled, eager, point = case
    (ours, promise), (theirs, _) = (p.gradient_ascent(point, 1, 1e-9) for p in (compiled, eager))
    start = compiled.evaluate(point).value
    assert (ours.value >= start * (1 - 1e-12)).all()
    assert promise.isfinite().all()
    # Torch scores the step with a precoder that only follows, so it may turn a good one down.
    taken = (theirs.value > start * (1 + 1e-6)) & (start > 1e-30)
    torch.testing.assert_close(ours.tx[taken], theirs.tx[taken], atol=1e-3, rtol=0)
    torch.testing.assert_close(ours.rx[taken], theirs.rx[taken], atol=1e-3, rtol=0)


@settings(max_examples=16)
@given(twins())
def test_a_climb_ends_where_the_twin_has_nothing_to_gain(case):
    compiled, eager, point = case
    summit = compiled.gradient_ascent(compiled.gradient_ascent(point, 300, 1e-8)[0], 300, 1e-8)[0]
    further = eager.evaluate(eager.gradient_ascent(Point(*summit.boresights), 5, 0.0)[0])
    smooth = all(getattr(panel.pattern, "directivity", 0) > 1 for panel in compiled.panels)
    assert_level(further.value, summit.value, 1e-4 if smooth else 2e-2)


@settings(max_examples=16)
@given(twins())
def test_a_frank_wolfe_sweep(case):
    compiled, eager, point = case
    ours, theirs = (
        compiled.evaluate(p.coordinate_pass(point, (FrankWolfe,) * 2)) for p in (compiled, eager)
    )
    assert_level(ours.value, theirs.value, 3e-3)
    assert (ours.value >= compiled.evaluate(point).value * (1 - 1e-9)).all()


@settings(max_examples=16)
@given(twins(rotates=[(False, True)]), st.sampled_from([1, 3]), st.sampled_from([1, 15, 20]))
def test_a_noisy_choice(case, rounds, options):
    compiled, eager, point = case
    panel = compiled.panels[1]
    noise = 0.1 * random(2, rounds, panel.count, options + 1)
    rule = BestCandidate(orientations(compiled, 1, options, generator(1)), noise)
    power = torch.tensor([1.0, 30.0, 0.2, 1.0], dtype=torch.float64)
    ours, theirs = (p.coordinate_pass(point, (rule, rule), power).rx for p in (compiled, eager))
    heard = compiled.evaluate(point).value > 1e-30
    assert torch.equal(ours[heard], theirs[heard])
