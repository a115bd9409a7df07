"""One round over a panel's groups of linked antennas, for links and for cells.

The torch twin is :mod:`ratorch.backends.torch.group_pass`.
"""

import math
from typing import Any, Protocol

from ratorch.backends.llvm.candidates import CandidateTable
from ratorch.backends.llvm.element import differentiate
from ratorch.backends.llvm.frank_wolfe import frank_wolfe
from ratorch.backends.llvm.geometry import PanelGeometry
from ratorch.backends.llvm.inverse_covariance import ADD, REMOVE
from ratorch.backends.llvm.jit.algebra import Complex, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, where
from ratorch.backends.llvm.subproblem import ALL_LANES
from ratorch.problem.constants import MIN_RELATIVE_SPREAD, TEMPERATURE_PER_SPREAD
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class GroupObjective(Protocol):
    """An objective as a function of the channels of one group, with all other groups fixed.

    The methods take ``channels`` ``[antennas of the group, *entry_shape, C]``, and the ``size`` of
    the group.
    """

    panel: PanelGeometry
    entry_shape: tuple[Any, ...]

    def write_channels(self, antenna: Value, orientations: Array, out: Array) -> None:
        """Write the channels of ``antenna`` at ``orientations`` ``[C]`` to one entry ``out``."""

    def update(self, sign: float, channels: Array, size: Value, candidate: Any) -> None:
        """Put in (``ADD``) or take out (``REMOVE``) the group, which is at one ``candidate``."""

    def evaluate(self, channels: Array, size: Value, block: Lanes) -> Value:
        """Return the objective with each of a block of candidates, after the group is removed."""


def make_group_update(
    objective: GroupObjective, rule: AntennaUpdate
) -> "_CandidateUpdate | _FrankWolfeUpdate":
    """Reserve the memory for ``rule``. The result has ``rounds`` and a method ``run_round``."""
    if isinstance(rule, BestCandidate):
        return _CandidateUpdate(objective, rule)
    return _FrankWolfeUpdate(objective)


class _CandidateUpdate:
    """The rule :class:`BestCandidate`. A group uses the noise of its first antenna."""

    def __init__(self, objective: GroupObjective, rule: BestCandidate) -> None:
        self._objective, panel = objective, objective.panel
        self._table = CandidateTable(rule, panel, panel.groups.max_size, objective.entry_shape)
        self.rounds = self._table.rounds

    def run_round(self, b: Value, round_index: Value, orientations: Array) -> None:
        """Give each group its best candidate. The last round writes them to ``orientations``."""
        objective, table, groups = self._objective, self._table, self._objective.panel.groups
        with when(round_index.equals(0)):
            table.load_candidates(b)
        for group in loop(groups.group_count):
            antenna, size = groups.first_member(group), groups.size(group)
            channels = table.entries_from(groups.offsets[group])
            with when(round_index.equals(0)):
                table.start_antenna(antenna, orientations[antenna])
                _write_group_channels(objective, group, table.orientations, channels)
            objective.update(REMOVE, channels, size, table.chosen[antenna])
            for c in lanes(table.count):
                table.values[c] = _evaluate(objective, channels, size, c)
            best = table.noisy_argmax(b, round_index, antenna, self._temperature())
            table.chosen[antenna] = best
            objective.update(ADD, channels, size, best)
            with when(round_index.equals(self.rounds - 1) & (best > 0)):
                for member in groups.members(group):
                    orientations[member] = table.orientations[best]

    def _temperature(self) -> Value:
        """Scale the noise by how far the best candidate is above the mean one."""
        table, lane_maxima, total = self._table, Variable(ZEROS), Variable(ZEROS)
        for c in lanes(table.count):
            lane_maxima.set(maximum(table.values[c], lane_maxima))
            total += maximum(table.values[c], 0.0)
        highest = lane_maxima.max()
        spread = highest - total.sum() / table.count
        return TEMPERATURE_PER_SPREAD * spread + MIN_RELATIVE_SPREAD * highest


class _FrankWolfeUpdate:
    """The rule :class:`FrankWolfe`, with gradients by finite differences.

    This is also the function that :func:`frank_wolfe` maximises for the current group.
    """

    rounds = 1

    def __init__(self, objective: GroupObjective) -> None:
        self._objective, panel = objective, objective.panel
        self.cap, self._groups, self._group = panel.cap, panel.groups, Variable(0)
        self._trials = scratch(WIDTH, kind=panel.element.orientation_type)
        self._channels = scratch(panel.groups.max_size, *objective.entry_shape, WIDTH, kind=Complex)

    def run_round(self, b: Value, round_index: Value, orientations: Array) -> None:
        """Run Algorithm 1 on each group, and update ``orientations`` in place."""
        for group in loop(self._groups.group_count):
            self._group.set(group)
            antenna, size = self._groups.first_member(group), self._groups.size(group)
            self._write_channels(orientations[antenna])
            self._objective.update(REMOVE, self._channels, size, 0)
            frank_wolfe(self, orientations, antenna)
            self._write_channels(orientations[antenna])
            self._objective.update(ADD, self._channels, size, 0)
            for member in self._groups.members(group):
                orientations[member] = orientations[antenna]

    def value_and_gradient(self, orientation: Vector) -> tuple[Value, Vector]:
        return differentiate(self.evaluate, orientation, self._objective.panel.element.rolls)

    def evaluate(self, orientations: Vector) -> Value:
        self._write_channels(orientations)
        size = self._groups.size(self._group)
        return _evaluate(self._objective, self._channels, size, ALL_LANES)

    def accept(self, lane: Value) -> None:
        """Do nothing, since the group is added only after its last step."""

    def _write_channels(self, orientations: Vector) -> None:
        """Take one orientation for each lane, or one for all lanes."""
        self._trials[ALL_LANES] = orientations
        _write_group_channels(self._objective, self._group, self._trials, self._channels)


def _write_group_channels(
    objective: GroupObjective, group: Value, orientations: Array, out: Array
) -> None:
    position = Variable(0)
    for antenna in objective.panel.groups.members(group):
        objective.write_channels(antenna, orientations, out[position])
        position += 1


def _evaluate(objective: GroupObjective, channels: Array, size: Value, block: Lanes) -> Value:
    """Return the values of a block, with minus infinity for NaN and for unused lanes."""
    values = objective.evaluate(channels, size, block)
    return where(block.real & (values >= 0.0), values, -math.inf)
