"""Elements with any built-in pattern, polarisation and mount.

The torch twin is :mod:`ratorch.model.element`. The paper's element has faster code in
:mod:`.pattern`, with the same methods. Gradients here come from finite differences.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ratorch.backends.llvm.cap import ZERO, retract, unit
from ratorch.backends.llvm.jit.algebra import Orientation, Vector, VectorVariable
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import atan2, exp, floor, phasor, sqrt, whole
from ratorch.backends.llvm.jit.values import (
    LANE,
    WIDTH,
    ZEROS,
    Value,
    Variable,
    clamp,
    maximum,
    minimum,
    where,
)
from ratorch.backends.llvm.pattern import CosineElement, GainFunction, SampledElement
from ratorch.backends.llvm.rays import PanelRays
from ratorch.model.directional import POLE_OFFSET, DipolePattern, TablePattern, Tr38901Pattern
from ratorch.model.element import FINITE_DIFFERENCE_STEP, Element
from ratorch.model.pattern import CosinePattern

# A kernel knows a pattern by its index here. CosinePattern stands for every symmetric pattern.
_PATTERN_TYPES = (CosinePattern, Tr38901Pattern, DipolePattern, TablePattern)


class _ElementFrame(NamedTuple):
    """An element's three axes, in the panel's frame. ``ahead`` is the boresight."""

    down: Vector
    left: Vector
    ahead: Vector

    def coordinates(self, vector: Vector) -> Vector:
        """Return ``vector`` in this frame: ``x`` is down, ``y`` is left and ``z`` is ahead."""
        return Vector(self.down.dot(vector), self.left.dot(vector), self.ahead.dot(vector))


class OrientedElement(NamedTuple):
    """An element whose gain depends on its roll as well as its boresight. Flags are 0 or 1.

    Attributes:
        pattern_type: The index of the pattern's class in ``_PATTERN_TYPES``.
        symmetric_pattern: The pattern, if it depends on the cosine alone.
        table: ``[zeniths, azimuths]`` the pattern's amplitudes, if it is a table.
        port_attributes: ``[A, 3]`` for each port, first the cosine and the sine of its slant.
        squared_beam_width: That of the main lobe [rad^2].
        ports: How many ports each antenna has.
    """

    pattern_type: Any
    symmetric_pattern: CosineElement | SampledElement
    table: Any
    port_attributes: Any
    squared_beam_width: Any
    ports: Any
    polarised: Any
    pan_tilt: Any
    rolls: Any

    @classmethod
    def of(
        cls, element: Element, antennas: int, symmetric_type: type[CosineElement | SampledElement]
    ) -> "OrientedElement":
        """Describe ``element`` on a panel of so many ``antennas``."""
        pattern = element.pattern
        port_attributes = element.port_attributes(antennas, torch.device("cpu"))
        # Unused fields keep their types, so that one compiled kernel serves every pattern.
        table = port_attributes[:0]
        if isinstance(pattern, TablePattern):
            table = pattern.amplitudes.to(port_attributes)
        return cls(
            pattern_type=0 if element.symmetric else _PATTERN_TYPES.index(type(pattern)),
            symmetric_pattern=symmetric_type.of(pattern if element.symmetric else CosinePattern()),
            table=table,
            port_attributes=port_attributes,
            squared_beam_width=float(element.width(port_attributes)),
            ports=element.ports,
            polarised=int(bool(element.slants)),
            pan_tilt=int(element.mount == "pan-tilt"),
            rolls=int(element.rolls),
        )

    @property
    def orientation_type(self) -> type:
        """The type of an orientation: a boresight and a roll."""
        return Orientation

    def gain_function(self, orientations: Any, port: Any) -> GainFunction:
        """Return the gain of ``port`` at the orientation in each lane, as a function of the ray."""
        frame = self._frame(orientations)
        slant = self.port_attributes.vectors()[port]
        return lambda direction, axis: self._gain(frame, slant, direction, axis)

    def compute_gains(self, rays: PanelRays, orientations: Array, ray_count: Value) -> None:
        """Fill ``rays.gains`` for the ``orientations`` ``[A]``."""
        for a in lanes(orientations.shape[0]):
            gain = self.gain_function(orientations[a], a)
            for r in loop(ray_count):
                rays.gains[r, a] = where(a.real, gain(rays.direction(r, a), rays.axes[r]), 0.0)

    def add_gradient(
        self, rays: PanelRays, orientations: Array, ray_count: Value, grad_gains: Array, out: Array
    ) -> None:
        """Backpropagate ``grad_gains`` ``[R, A]`` to the orientations, and add it to ``out``.

        Finite differences give only the tangent part. The gradient step also scales itself by the
        part along the boresight, so this adds what a cosine lobe of the same width would have.
        """
        for a in lanes(orientations.shape[0]):
            orientation = orientations[a]
            zero = ZERO.like(orientation)
            weighted_gain = Variable(ZEROS)
            for r in loop(ray_count):
                weighted_gain += grad_gains[r, a] * rays.gains[r, a]
            radial_part = orientation.boresight * (weighted_gain / self.squared_beam_width)
            out[a] += Orientation.of(radial_part, 0.0).where(a.real, zero)
            for axis in loop(2 + self.rolls):
                step = _tangent_axis(orientation, axis)
                perturbed = retract(orientation + step * FINITE_DIFFERENCE_STEP)
                perturbed_gain = self._weighted_gain(rays, perturbed, a, ray_count, grad_gains)
                derivative = (perturbed_gain - weighted_gain) / FINITE_DIFFERENCE_STEP
                out[a] += (step * derivative).where(a.real, zero)

    def _weighted_gain(
        self, rays: PanelRays, orientations: Vector, a: Lanes, ray_count: Value, weights: Array
    ) -> Value:
        """Return ``sum_r weights[r, a] * gain(r, a)`` for the ports ``a`` at ``orientations``."""
        gain, total = self.gain_function(orientations, a), Variable(ZEROS)
        for r in loop(ray_count):
            total += weights[r, a] * gain(rays.direction(r, a), rays.axes[r])
        return total.get()

    def _frame(self, orientation: Orientation) -> _ElementFrame:
        """Return the element's axes after the mount has aimed it, and it has rolled."""
        ahead = orientation.boresight
        left = VectorVariable(_left_axis_on_arc_mount(ahead))
        with when(self.pan_tilt > 0):
            left.set(unit(Vector(ZEROS, _avoid_pole(ahead.z, ahead.y), -ahead.y)))
        down = left.cross(ahead)
        rotation = phasor(orientation.roll * (0.5 / math.pi))
        cosine, sine = rotation.real, rotation.imag
        return _ElementFrame(down * cosine + left * sine, left * cosine - down * sine, ahead)

    def _gain(self, frame: _ElementFrame, slant: Vector, direction: Vector, axis: Vector) -> Value:
        """Return the pattern's amplitude along a ray, times the match of the polarisations."""
        down, left, cosine = frame.coordinates(direction)
        ahead = _avoid_pole(cosine, left)
        sin_zenith = sqrt(ahead**2 + left**2)
        gain = Variable(ZEROS)
        with when(self._is(CosinePattern)):
            gain.set(self.symmetric_pattern.gain_and_slope(cosine)[0])
        with when(self._is(DipolePattern)):
            gain.set(_dipole_gain(down, sin_zenith))
        with when(self._is(TablePattern) | self._is(Tr38901Pattern)):
            zenith, azimuth = atan2(sin_zenith, -down), atan2(left, ahead)
            with when(self._is(TablePattern)):
                gain.set(_interpolate_table(self.table, zenith, azimuth))
            with when(self._is(Tr38901Pattern)):
                gain.set(_tr38901_gain(zenith, azimuth))
        with when(self.polarised > 0):
            # The components of the axis along the element's theta and phi, times sin(zenith).
            axis_down, axis_left, axis_ahead = frame.coordinates(axis)
            theta = sin_zenith**2 * axis_down - down * (ahead * axis_ahead + left * axis_left)
            phi = ahead * axis_left - left * axis_ahead
            gain.set(gain * (slant.x * theta + slant.y * phi) / sin_zenith)
        return gain.get()

    def _is(self, pattern_type: type) -> Value:
        return self.pattern_type.equals(_PATTERN_TYPES.index(pattern_type))


def differentiate(
    function: Callable[[Vector], Value], orientation: Vector, rolls: Any
) -> tuple[Value, Vector]:
    """Return the value of ``function`` at one orientation, and its gradient by finite differences.

    One call is enough: the first lanes each take a small step, and the last lane takes none.

    Args:
        function: Maps the orientation in each lane to a value.
        rolls: 1 to differentiate in the roll as well, and otherwise 0.
    """
    steps = _tangent_axis(orientation, where(2 + rolls > LANE, LANE, WIDTH))
    values = function(retract(orientation + steps * FINITE_DIFFERENCE_STEP))
    value = values.lane(WIDTH - 1)
    derivatives = (values - value) / FINITE_DIFFERENCE_STEP
    return value, (steps * derivatives).map(Value.sum)


def _tangent_axis(orientation: Vector, axis: Value) -> Any:
    """Return a unit step: down for ``axis`` 0, left for 1, a roll for 2, and otherwise zero."""
    left = _left_axis_on_arc_mount(orientation.boresight)
    down = left.cross(orientation.boresight)
    turn = down.where(axis.equals(0), left.where(axis.equals(1), ZERO))
    return turn.like(orientation, roll=where(axis.equals(2), 1.0, 0.0))


def _left_axis_on_arc_mount(ahead: Vector) -> Vector:
    """Return where +y goes under the shortest rotation from +z to ``ahead``."""
    ratio = ahead.y / maximum(1.0 + ahead.z, 1e-12)
    return Vector(-ahead.x * ratio, 1.0 - ahead.y * ratio, -ahead.y)


def _avoid_pole(ahead: Value, left: Value) -> Value:
    """Return ``ahead``, moved a little where the azimuth would be undefined."""
    return ahead + where(abs(ahead) + abs(left) < POLE_OFFSET / 2, POLE_OFFSET, 0.0)


def _dipole_gain(cos_zenith: Value, sin_zenith: Value) -> Value:
    """Return ``peak cos(pi/2 cos(zenith)) / sin(zenith)``, in a form that is exact at the poles."""
    one_minus_cosine_turns = 0.25 * sin_zenith**2 / (1.0 + abs(cos_zenith))
    return DipolePattern.PEAK * phasor(one_minus_cosine_turns).imag / sin_zenith


def _tr38901_gain(zenith: Value, azimuth: Value) -> Value:
    """Return the amplitude of 3GPP TR 38.901's element."""
    loss_db = ((zenith - math.pi / 2) ** 2 + azimuth**2) * (12 / Tr38901Pattern.WIDTH**2)
    gain_db = Tr38901Pattern.PEAK_DB - minimum(loss_db, Tr38901Pattern.FLOOR_DB)
    return exp(gain_db * (math.log(10) / 20))


def _interpolate_table(table: Array, zenith: Value, azimuth: Value) -> Value:
    """Interpolate ``table`` ``[zeniths, azimuths]`` bilinearly. The azimuth wraps around."""
    rows, columns = table.shape
    # Clamping also turns NaN into a position within the table.
    row_position = clamp(zenith * ((rows - 1) / math.pi), 0.0, rows - 1)
    turns = azimuth * (0.5 / math.pi)
    column_position = clamp(turns - floor(turns), 0.0, 1.0) * columns
    row = minimum(floor(row_position), rows - 2)
    column = minimum(floor(column_position), columns - 1)
    next_column = where(column + 1.0 < columns, column + 1.0, 0.0)

    def interpolate_row(index: Value) -> Value:
        left = table.gather(index, whole(column))
        right = table.gather(index, whole(next_column))
        return left + (right - left) * (column_position - column)

    upper, lower = interpolate_row(whole(row)), interpolate_row(whole(row) + 1)
    return upper + (lower - upper) * (row_position - row)
