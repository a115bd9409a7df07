"""The paper's Algorithm 1 and its closed forms, as in :mod:`ratorch.backends.torch.frank_wolfe`."""

from ratorch.backends.llvm.antenna import Antenna
from ratorch.backends.llvm.cap import ZERO, normalised, tangent, unit
from ratorch.backends.llvm.jit.algebra import ComplexSum, Orientation, Vector, VectorVariable
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import (
    LANE,
    WIDTH,
    Value,
    Variable,
    constants,
    maximum,
    minimum,
)
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.updates import FrankWolfe

assert FrankWolfe.TRIALS == WIDTH


def turn_each(antenna: Antenna, boresights: Array) -> None:
    """Let each of ``boresights`` ``[M]`` climb, from the best of itself and the closed forms."""
    for index in loop(boresights.shape[0]):
        antenna.take(index)
        antenna.reception.single_out(index)
        if boresights.kind is Vector:
            _closed_form(antenna, boresights, index)
        _climb(antenna, boresights, index)


def _climb(antenna: Antenna, boresights: Array, index: Value) -> None:
    """The lanes try the step lengths."""
    longest, halved = Variable(1.0), constants(0.5**trial for trial in range(WIDTH))
    for _ in loop(FrankWolfe.STEPS):
        boresight = boresights[index]
        value, gradient = antenna.value_and_gradient(boresight)
        gradient = tangent(boresight, gradient)
        direction = _direction(antenna, boresight, gradient)
        promise = gradient.dot(direction)
        leave_if(~(promise > FrankWolfe.MIN_RELATIVE_GAP * value))

        lengths = longest * halved
        trials = normalised(boresight + direction * lengths)
        lane = (antenna.values(trials) - value >= FrankWolfe.ARMIJO * promise * lengths).first()
        longest.set(longest * 0.5**WIDTH)
        with when(lane < WIDTH):
            _move(antenna, boresights, index, trials, lane)
            longest.set(minimum(FrankWolfe.REGROWTH * lengths.lane(lane), 1.0))


def _direction(antenna: Antenna, orientation: Vector, gradient: Vector) -> Vector:
    chord = antenna.cap.project(unit(gradient.boresight)) - orientation.boresight
    if not isinstance(gradient, Orientation):
        return chord
    shares = unit(gradient)
    return Orientation.of(chord * sqrt(shares.boresight.dot(shares.boresight)), shares.roll)


def _move(antenna: Antenna, boresights: Array, index: Value, trials: Vector, lane: Value) -> None:
    boresights[index] = trials.map(lambda part: part.lane(lane))
    antenna.reception.replace(index, antenna.trials, lane)


def _closed_form(antenna: Antenna, boresights: Array, index: Value) -> None:
    lone, linear = antenna.direct_rays.equals(1), antenna.element.directivity.equals(1.0)
    with when(lone | linear):
        start = boresights[index]
        toward, axis = VectorVariable(start), VectorVariable(start)
        with when(lone):
            total = VectorVariable(ZERO)
            for member in loop(antenna.group):
                total += antenna.rays[member, 0]
            toward.set(antenna.cap.project(total))
        with when(linear):
            axis.set(_principal_axis(antenna))
        candidates = toward.where(LANE.equals(1), axis.where(LANE.equals(2), start))
        values = antenna.values(candidates) * constants(
            1 - TIE_TOLERANCE * lane for lane in range(WIDTH)
        )
        lane = (values >= values.max()).first()
        with when((values.lane(0) > 0.0) & (lane > 0) & (lane < WIDTH)):
            _move(antenna, boresights, index, candidates, lane)


def _principal_axis(antenna: Antenna) -> Vector:
    form, reception = [VectorVariable(ZERO) for _ in range(3)], antenna.reception
    for member, streams, count in antenna.members():
        rays = antenna.rays[member]
        for axis, entries in enumerate(form):
            row = antenna.row(member, lambda r: list(rays[r])[axis])  # noqa: B023
            filtered, _ = reception.filtered(reception.others[member], row, streams)
            for r in lanes(count):
                pull = ComplexSum()
                for k in loop(streams):
                    pull.add(antenna.mix[member, k, r], filtered[k].conj())
                entries += (rays[r] * pull.real).map(Value.sum)
    for _ in loop(FrankWolfe.SQUARINGS):
        scale = 1.0 / maximum(form[0].x + form[1].y + form[2].z, 1e-300)
        rows = [entries * scale for entries in form]
        for entries, own in zip(form, rows, strict=True):
            entries.set(Vector(*(own.dot(other) for other in rows)))
    return antenna.cap.project(unit(form[2]))
