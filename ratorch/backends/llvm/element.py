"""Elements of any built-in pattern, port and mount, as in :mod:`ratorch.model.element`.

The paper's element has the faster twin in :mod:`.pattern`. Both have the same methods.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ratorch.backends.llvm.cap import ZERO, normalised, unit
from ratorch.backends.llvm.jit.algebra import Orientation, Vector, VectorVariable
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import lanes, loop, when
from ratorch.backends.llvm.jit.functions import atan2, exp, floor, phasor, sqrt, whole
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, clamp, maximum, minimum, where
from ratorch.backends.llvm.pattern import Cosine, Sampled
from ratorch.model.directional import POLE_OFFSET, DipolePattern, TablePattern, Tr38901Pattern
from ratorch.model.element import FINITE_DIFFERENCE_STEP, Element
from ratorch.model.pattern import CosinePattern

if TYPE_CHECKING:
    from ratorch.backends.llvm.link import Side

_SHAPES = (CosinePattern, Tr38901Pattern, DipolePattern, TablePattern)

Frame = tuple[Vector, Vector, Vector]
"""An element's axes in the panel's frame: down, left and ahead."""


class Oriented(NamedTuple):
    """An element whose gain depends on its whole orientation. The flags are 0 or 1.

    Attributes:
        shape: The place of the pattern's class in ``_SHAPES``.
        cosine: The pattern, if it is one of the cosine.
        table: ``[Z, A]`` its amplitudes, if it is a table.
        traits: ``[rows, 3]`` as :meth:`Element.port_attributes` gives them.
        width: The squared width of the main lobe.
    """

    shape: Any
    cosine: Cosine | Sampled
    table: Any
    port_attributes: Any
    width: Any
    ports: Any
    polarised: Any
    pan_tilt: Any
    rolls: Any

    @property
    def kind(self) -> type:
        """What an orientation is."""
        return Orientation

    @classmethod
    def of(cls, element: Element, count: int, twin: type[Cosine | Sampled]) -> "Oriented":
        """The twin of ``element``, for a panel of ``count`` antennas, and of its ``cosine``."""
        pattern, port_attributes = (
            element.pattern,
            element.port_attributes(count, torch.device("cpu")),
        )
        table = (
            pattern.amplitudes.to(port_attributes)
            if isinstance(pattern, TablePattern)
            else port_attributes[:0]
        )
        return cls(
            0 if element.symmetric else _SHAPES.index(type(pattern)),
            twin.of(pattern if element.symmetric else CosinePattern()),
            table,
            port_attributes,
            float(element.width(port_attributes)),
            element.ports,
            *map(int, (bool(element.slants), element.mount == "pan-tilt", element.rolls)),
        )

    def gain(self, orientations: Any, row: Any) -> Callable[[Vector, Vector], Value]:
        """The gains of ``row`` at the orientation in each lane, as a function of ray and axis."""
        frame, slant = self._frame(orientations), self.port_attributes.vectors()[row]
        return lambda ray, axis: self._gain(frame, slant, ray, axis)

    def look(self, side: "Side", orientations: Array, rays: Value) -> None:
        """Fill the side's gains."""
        for a in lanes(orientations.shape[0]):
            gain = self.gain(orientations[a], a)
            for r in loop(rays):
                side.gains[r, a] = where(a.real, gain(side.ray(r, a), side.axes[r]), 0.0)

    def pull(
        self, side: "Side", orientations: Array, rays: Value, by_gain: Array, out: Array
    ) -> None:
        """Add the gradient by finite differences; ``by_gain`` is the derivative in each gain."""
        for a in lanes(orientations.shape[0]):
            here, total = orientations[a], Variable(ZEROS)
            for r in loop(rays):
                total += by_gain[r, a] * side.gains[r, a]
            outward = Orientation.of(here.boresight * (total / self.width), 0.0)
            out[a] += outward.where(a.real, ZERO.like(here))
            for probe in loop(2 + self.rolls):
                step = steps(here, probe)
                gain, moved = (
                    self.gain(normalised(here + step * FINITE_DIFFERENCE_STEP), a),
                    Variable(ZEROS),
                )
                for r in loop(rays):
                    moved += by_gain[r, a] * gain(side.ray(r, a), side.axes[r])
                out[a] += (step * ((moved - total) / FINITE_DIFFERENCE_STEP)).where(
                    a.real, ZERO.like(here)
                )

    def _frame(self, orientation: Orientation) -> Frame:
        ahead = orientation.boresight
        left = VectorVariable(_left_after_arc(ahead))
        with when(self.pan_tilt > 0):
            left.set(unit(Vector(ZEROS, _off_the_pole(ahead.z, ahead.y), -ahead.y)))
        down, turn = left.cross(ahead), phasor(orientation.roll * (0.5 / math.pi))
        return down * turn.real + left * turn.imag, left * turn.real - down * turn.imag, ahead

    def _gain(self, frame: Frame, slant: Vector, ray: Vector, axis: Vector) -> Value:
        down, left, cosine = (own.dot(ray) for own in frame)
        ahead = _off_the_pole(cosine, left)
        across = sqrt(ahead**2 + left**2)
        gain = Variable(ZEROS)
        with when(self.shape.equals(0)):
            gain.set(self.cosine.gain_and_slope(cosine)[0])
        with when(self.shape.equals(_SHAPES.index(DipolePattern))):
            gain.set(
                DipolePattern.PEAK * phasor(0.25 * across**2 / (1.0 + abs(down))).imag / across
            )
        tabled = self.shape.equals(_SHAPES.index(TablePattern))
        with when(tabled | self.shape.equals(_SHAPES.index(Tr38901Pattern))):
            zenith, azimuth = atan2(across, -down), atan2(left, ahead)
            with when(tabled):
                gain.set(self._looked_up(zenith, azimuth))
            with when(~tabled):
                gain.set(_tr38901(zenith, azimuth))
        with when(self.polarised > 0):
            axis_down, axis_left, axis_ahead = (own.dot(axis) for own in frame)
            theta = across**2 * axis_down - down * (ahead * axis_ahead + left * axis_left)
            phi = ahead * axis_left - left * axis_ahead
            gain.set(gain * (slant.x * theta + slant.y * phi) / across)
        return gain.get()

    def _looked_up(self, zenith: Value, azimuth: Value) -> Value:
        rows, columns = self.table.shape
        # Clamping also turns NaN into a place within the table.
        down = clamp(zenith * ((rows - 1) / math.pi), 0.0, rows - 1)
        turns = azimuth * (0.5 / math.pi)
        around = clamp(turns - floor(turns), 0.0, 1.0) * columns
        row, column = minimum(floor(down), rows - 2), minimum(floor(around), columns - 1)
        left, right = whole(column), whole(where(column + 1.0 < columns, column + 1.0, 0.0))

        def along(index: Value) -> Value:
            first = self.table.gather(index, left)
            return first + (self.table.gather(index, right) - first) * (around - column)

        upper = along(whole(row))
        return upper + (along(whole(row) + 1) - upper) * (down - row)


def steps(orientation: Any, probe: Any) -> Orientation:
    """The unit step of :meth:`Element.perturb` with this number; none for a number past them."""
    left = _left_after_arc(orientation.boresight)
    turn = left.cross(orientation.boresight).where(
        probe.equals(0), left.where(probe.equals(1), ZERO)
    )
    return Orientation.of(turn, where(probe.equals(2), 1.0, 0.0))


def _left_after_arc(ahead: Vector) -> Vector:
    lean = ahead.y / maximum(1.0 + ahead.z, 1e-12)
    return Vector(-ahead.x * lean, 1.0 - ahead.y * lean, -ahead.y)


def _off_the_pole(ahead: Value, left: Value) -> Value:
    return ahead + where(abs(ahead) + abs(left) < POLE_OFFSET / 2, POLE_OFFSET, 0.0)


def _tr38901(zenith: Value, azimuth: Value) -> Value:
    loss = ((zenith - math.pi / 2) ** 2 + azimuth**2) * (12 / Tr38901Pattern.WIDTH**2)
    return exp(
        (Tr38901Pattern.PEAK_DB - minimum(loss, Tr38901Pattern.FLOOR_DB)) * (math.log(10) / 20)
    )
