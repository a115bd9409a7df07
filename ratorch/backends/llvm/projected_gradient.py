"""Projected gradient ascent of all antennas at once, for links and for cells.

The torch twin is :mod:`ratorch.backends.torch.gradient_ascent`. Each antenna moves along its
Riemannian gradient, divided by the norm of its Euclidean gradient, so that weak and strong antennas
can share one step size. That size is Barzilai and Borwein's. A step that loses value is rejected.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from ratorch.backends.llvm.cap import NORMAL, ZERO, tangent, unit
from ratorch.backends.llvm.geometry import PanelGeometry
from ratorch.backends.llvm.jit.algebra import Orientation, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import each, lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, clamp, maximum, minimum, where
from ratorch.backends.llvm.link import allocate_port_orientations, repeat_for_ports
from ratorch.problem.constants import MAX_IMPROVEMENT_RATIO, MAX_STEP_LENGTH, STEP_GROWTH


class _PanelPoint:
    """A panel's ``orientations``, with the ``gradient`` and the search ``direction`` there."""

    def __init__(self, panel: PanelGeometry) -> None:
        antennas, kind = panel.antenna_count, panel.element.orientation_type
        self.orientations = scratch(antennas, kind=kind)
        self.gradient = scratch(antennas, kind=kind)
        self.direction = scratch(antennas, kind=kind)


class PanelAscent:
    """One panel's state during the ascent: the ``current`` point, and the ``trial`` point.

    Args:
        rotates: Whether the panel may turn.

    Attributes:
        port_orientations: ``[A]`` the trial orientation of each port, for the objective to read.
        port_gradient: ``[A]`` for the objective to add its gradient to.
    """

    def __init__(self, panel: PanelGeometry, rotates: Value) -> None:
        self._panel, self._rotates = panel, rotates
        self.antennas = panel.antenna_count
        self.current, self.trial = _PanelPoint(panel), _PanelPoint(panel)
        self.port_orientations = allocate_port_orientations(panel)
        self.port_gradient = allocate_port_orientations(panel)

    def load(self, orientations: Array, will_step: Value) -> None:
        """Make ``orientations`` ``[antennas, W]`` the trial point: on the cap, if it will move."""
        for a in lanes(self.antennas):
            given = orientations.vectors(self.trial.orientations.kind)[a]
            start = self._panel.cap.project(given).where(will_step & self._rotates, given)
            self.trial.orientations[a] = start.where(a.real, NORMAL.like(given))

    def store(self, out: Array) -> None:
        """Write the current orientations to ``out`` ``[antennas, W]``."""
        orientations = self.current.orientations
        for antenna in loop(self.antennas):
            out.vectors(orientations.kind)[antenna] = orientations[antenna]

    def prepare_ports(self) -> None:
        """Copy the trial orientations to the ports, and set the ports' gradient to zero."""
        repeat_for_ports(self._panel, self.trial.orientations, self.port_orientations)
        for a in lanes(self._panel.port_count):
            self.port_gradient[a] = ZERO.like(self.port_orientations[a])

    def compute_direction(self, scale: Value) -> None:
        """Set the trial point's gradient and direction, from ``scale`` times the ports' gradient.

        For an antenna with a single ray, a step of size one points it along that ray.
        """
        self._average_gradient_in_groups()
        for a in lanes(self.antennas):
            gradient = self._sum_over_ports(a) * scale
            gradient = gradient.where(a.real & self._rotates, ZERO.like(gradient))
            self.trial.gradient[a] = gradient
            direction = tangent(self.trial.orientations[a], unit(self._scale_roll(gradient)))
            direction = direction * self._panel.element.squared_beam_width
            self.trial.direction[a] = self._scale_roll(direction)

    def accept(self) -> None:
        """Make the trial point the current point."""
        for a in lanes(self.antennas):
            self.current.orientations[a] = self.trial.orientations[a]
            self.current.gradient[a] = self.trial.gradient[a]
            self.current.direction[a] = self.trial.direction[a]

    def after_step(self, a: Any, step_size: Value) -> Vector:
        """Return the orientations of the antennas ``a`` after a step from the current point."""
        moved = self.current.orientations[a] + self.current.direction[a] * step_size
        return self._panel.cap.project(moved)

    def propose(self, step_size: Value) -> None:
        """Make the trial point one step from the current point."""
        for a in lanes(self.antennas):
            moved = self.after_step(a, step_size)
            self.trial.orientations[a] = moved.where(self._rotates, self.current.orientations[a])

    def _average_gradient_in_groups(self) -> None:
        """Give linked antennas the mean gradient of their group, so that they turn together."""
        groups, gradient = self._panel.groups, self.port_gradient
        for group in loop(where(groups.max_size > 1, groups.group_count, 0)):
            for port in each(self._panel.element.ports):
                offset, size = port * self.antennas, groups.size(group)
                means = [Variable(0.0) for _ in ZERO.like(gradient[0])]
                for antenna in groups.members(group):
                    for mean, coordinate in zip(means, gradient[offset + antenna], strict=True):
                        mean += coordinate / size
                for antenna in groups.members(group):
                    gradient[offset + antenna] = gradient.kind(*means)

    def _sum_over_ports(self, a: Any) -> Vector:
        gradient, ports = self.port_gradient[a], self._panel.element.ports
        if not isinstance(gradient, Orientation):
            return gradient
        last_port = self.port_gradient[a + (ports - 1) * self.antennas]
        return gradient + last_port.where(ports > 1, ZERO.like(gradient))

    def _scale_roll(self, vector: Vector) -> Vector:
        """Precondition the roll, whose natural scale is a radian however narrow the beam is."""
        if not isinstance(vector, Orientation):
            return vector
        return Orientation.of(vector, vector.roll / sqrt(self._panel.element.squared_beam_width))


class AscentObjective(Protocol):
    """What :func:`ascend` maximises. ``b`` is the index of the problem in the kernel's batch."""

    panels: Sequence[PanelAscent]

    def evaluate(self, b: Value, step: Value) -> Value:
        """Return the value at the panels' trial point, and have them compute their directions."""

    def record(self, b: Value) -> None:
        """Write the results of the last evaluation, whose point has been accepted."""


def ascend(objective: AscentObjective, b: Value, steps: Value, tolerance: Value) -> Value:
    """Take up to ``steps`` steps from the panels' trial point. Step 0 only evaluates it.

    Returns:
        The improvement that one more step is predicted to make. The ascent stops when that is at
        most ``tolerance``, which is relative for values below one.
    """
    panels = objective.panels
    value, step_size, predicted = Variable(-math.inf), Variable(1.0), Variable(math.inf)
    for step in loop(steps + 1):
        for panel in panels:
            panel.prepare_ports()
        trial_value = objective.evaluate(b, step)
        improvement = trial_value - value
        accepted = (improvement >= 0.0) | step.equals(0)
        step_size.set(where(step > 0, _next_step_size(panels, step_size, accepted), 1.0))
        with when(accepted):
            value.set(trial_value)
            objective.record(b)
            for panel in panels:
                panel.accept()
        predicted.set(_predict_improvement(panels, step_size, accepted, improvement))
        # The negation also stops at NaN.
        leave_if(~(predicted > tolerance * minimum(value, 1.0)))
        for panel in panels:
            panel.propose(step_size)
    return predicted.get()


def _next_step_size(panels: Sequence[PanelAscent], step_size: Value, accepted: Value) -> Value:
    """Return the Barzilai-Borwein step size ``<s, s> / <s, y>``, within limits.

    Here ``s`` is the last step and ``y`` is the decrease of the direction. The inner products
    weight each antenna by the norm of its gradient. A rejected step at least halves the size.
    """
    squared_distance, curvature = Variable(ZEROS), Variable(ZEROS)
    for panel in panels:
        current, trial = panel.current, panel.trial
        for a in lanes(panel.antennas):
            step = trial.orientations[a] - current.orientations[a]
            weight = sqrt(current.gradient[a].dot(current.gradient[a]))
            squared_distance += weight * step.dot(step)
            curvature += weight * step.dot(current.direction[a] - trial.direction[a])
    estimate = squared_distance.sum() / maximum(curvature.sum(), 1e-300)
    smallest = step_size * where(accepted, 1 / STEP_GROWTH, 0.5 / STEP_GROWTH)
    largest = step_size * where(accepted, STEP_GROWTH, 0.5)
    return minimum(clamp(estimate, smallest, largest), MAX_STEP_LENGTH)


def _predict_improvement(
    panels: Sequence[PanelAscent], step_size: Value, accepted: Value, last_improvement: Value
) -> Value:
    """Return the first-order improvement of the next step, bounded by a multiple of the last."""
    # After a good step, a step size that happens to be small must not look like convergence.
    size = where(accepted, maximum(step_size, 1.0), step_size)
    by_lane = Variable(ZEROS)
    for panel in panels:
        for a in lanes(panel.antennas):
            orientations = panel.current.orientations[a]
            riemannian_gradient = tangent(orientations, panel.current.gradient[a])
            by_lane += riemannian_gradient.dot(panel.after_step(a, size) - orientations)
    first_order = by_lane.sum()
    bounded = minimum(MAX_IMPROVEMENT_RATIO * last_improvement, first_order)
    return where(accepted, bounded, first_order)
