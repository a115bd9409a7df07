"""The update rule :class:`~ratorch.problem.updates.BestCandidate`, for links and for cells.

Each antenna, or group of linked antennas, tries some candidate orientations and takes the one with
the highest value plus noise. The torch twin is in :mod:`ratorch.backends.torch.coordinate_pass`.
"""

import math
from dataclasses import replace
from typing import Any

from torch.nn.functional import pad

from ratorch.backends.llvm.geometry import PanelGeometry
from ratorch.backends.llvm.jit.algebra import Complex, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import lanes, loop
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum, where
from ratorch.problem.updates import AntennaUpdate, BestCandidate


def prepare_rule(rule: AntennaUpdate) -> AntennaUpdate:
    """Pad the noise of ``rule``, so that :class:`CandidateTable` can read whole SIMD vectors."""
    if not isinstance(rule, BestCandidate):
        return rule
    missing = -rule.noise.shape[-1] % WIDTH
    if missing == 0 and rule.noise.stride(-1) == 1:
        return rule
    return rule._replace(noise=pad(rule.noise, (0, missing)).contiguous())


class CandidateTable:
    """The candidates of one problem, their channel coefficients, and the choice among them.

    The coefficients depend on no other antenna of the panel. So the first round computes them, and
    later rounds reuse them. With a single round, the table holds only the entries of the antennas
    being updated, because a large codebook could not afford more.

    Args:
        rule: One that has passed through :func:`prepare_rule`.
        antennas_per_update: The most antennas that turn together.
        entry_shape: The shape of one antenna's entry, without its last axis of candidates.

    Attributes:
        orientations: ``[C]`` the candidates. Number 0 is the antenna's orientation before the pass.
        values: ``[C]`` for the caller to fill before each :meth:`noisy_argmax`.
        chosen: ``[antennas]`` the candidate that each antenna has now.
    """

    def __init__(
        self,
        rule: BestCandidate,
        panel: PanelGeometry,
        antennas_per_update: Any,
        entry_shape: tuple[Any, ...],
    ) -> None:
        antennas, orientation_type = panel.antenna_count, panel.element.orientation_type
        self._shared = rule.candidates.vectors(orientation_type)
        self._noise = replace(rule.noise, padded=True)
        self.rounds = rule.noise.shape[1]
        self.count = 1 + rule.candidates.shape[1]
        self.orientations = scratch(self.count, kind=orientation_type)
        # The spare room lets the caller evaluate two blocks of lanes at a time.
        self.values = scratch(self.count, spare=WIDTH)
        self.chosen = scratch(antennas, kind=int)
        stored_entries = where(self.rounds > 1, antennas, antennas_per_update)
        self._table = scratch(stored_entries, *entry_shape, self.count, kind=Complex, spare=WIDTH)

    def load_candidates(self, problem: Value) -> None:
        """Read the candidates that all antennas of problem number ``problem`` share."""
        for index in loop(self.count - 1):
            self.orientations[1 + index] = self._shared[problem, index]

    def start_antenna(self, antenna: Value, orientation: Vector) -> None:
        """Make an antenna's present ``orientation`` candidate 0, before its entries are filled."""
        self.orientations[0] = orientation
        self.chosen[antenna] = 0

    def entries_from(self, first: Value) -> Array:
        """Return a view of the table that starts at entry number ``first`` of the panel."""
        return self._table.after(where(self.rounds > 1, first, 0))

    def noisy_argmax(
        self, problem: Value, round_index: Value, antenna: Value, temperature: Value
    ) -> Value:
        """Return the first candidate that maximises ``values + temperature * noise``.

        NaN never wins. This overwrites ``values``.
        """
        problems, _, antennas, _ = self._noise.shape
        noise = self._noise[problem % problems, round_index, where(antennas > 1, antenna, 0)]
        lane_maxima = Variable(ZEROS - math.inf)
        for c in lanes(self.count):
            scores = where(c.real, self.values[c] + temperature * noise[c], -math.inf)
            self.values[c] = scores
            lane_maxima.set(maximum(scores, lane_maxima))
        highest, best = lane_maxima.max(), Variable(self.count)
        for c in lanes(self.count):
            lane = (self.values[c] >= highest).first()
            best.set(where((lane < WIDTH) & (best >= self.count), c.start + lane, best))
        return where(best < self.count, best, 0)
