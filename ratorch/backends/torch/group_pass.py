"""The loop over the antennas of one panel, for any objective.

An objective in general has no cheap form for what one antenna adds. So each group of linked
antennas in turn computes its rows of the channel at some orientations, and the objective evaluates
the channels with those rows. An antenna that rotates by itself is a group of one.
"""

import math
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.backends.torch.coordinate_pass import (
    MAX_TABLE_SIZE,
    numbers_per_orientation,
    take_choices,
    with_current,
)
from ratorch.backends.torch.frank_wolfe import ArmijoSearch, frank_wolfe
from ratorch.backends.torch.subproblem import EffectiveChannel, Subproblem, group_mean
from ratorch.model.linking import AntennaGroups
from ratorch.problem.constants import MIN_RELATIVE_SPREAD, TEMPERATURE_PER_SPREAD
from ratorch.problem.objectives.base import Objective, RowUpdate, WarmStartState, rows_at

# An objective makes several intermediate tensors as large as the channels that it is given.
_MAX_NUMBERS = MAX_TABLE_SIZE // 8


class GroupIndices(NamedTuple):
    """Where one group of linked antennas is in its panel.

    Attributes:
        members: The indices of its antennas.
        antennas: The same as an index for tensors. It is a slice if possible, which needs no copy.
        ports: ``[r]`` the group's rows of the channel, port by port.
    """

    members: list[int]
    antennas: slice | Tensor
    ports: Tensor


def index_groups(groups: AntennaGroups, ports: int, device: torch.device) -> list[GroupIndices]:
    """Make the indices of all ``groups`` of a panel, whose antennas each have ``ports`` ports."""
    sizes = [len(members) for members in groups.members]
    # One copy to the device serves all groups.
    tensors = torch.tensor([*chain(*groups.members)], device=device).split(sizes)
    port_offsets = torch.arange(ports, device=device)[:, None] * sum(sizes)
    indices = []
    for members, tensor in zip(groups.members, tensors, strict=True):
        stride = members[1] - members[0] if len(members) > 1 else 1
        bounds = members[0], members[-1] + 1, stride
        antennas = slice(*bounds) if members == list(range(*bounds)) else tensor
        indices.append(GroupIndices(members, antennas, (port_offsets + tensor).flatten()))
    return indices


@dataclass(frozen=True)
class PanelRound:
    """One round over the groups of one panel, under fixed precoders.

    Attributes:
        h: ``[B, G, K, M, N]`` the channels. They are updated in place after each group.
        end: ``TX`` or ``RX``, where the panel is.
        users: The ``U`` users whose channels depend on the panel.
        channel: ``[B, G U]`` the panel's rows of those channels, as functions of its orientations.
    """

    objective: Objective
    precoders: WarmStartState
    h: Tensor
    end: int
    users: slice
    channel: EffectiveChannel
    groups: list[GroupIndices]

    def run_frank_wolfe(self, current: Tensor) -> Tensor:
        """Run Algorithm 1 for each group, from the orientations ``current`` ``[B, A, W]``."""
        search = ArmijoSearch(current.device)
        width = current.shape[-1]
        # Finite differences work on orientations with a roll.
        starts = pad(current, (0, 4 - width))
        results = []
        for group in self.groups:
            subproblem = _GroupSubproblem(self.channel.side, self, group)
            result = frank_wolfe(subproblem, starts[:, None, None, group.members[0]], search)
            self._store(group, self._rows(group, result[:, 0]))
            results.append(result[:, 0, :, :width])
        return self._for_each_antenna(results)

    def select_candidates(self, current: Tensor, candidates: Tensor, noise: Tensor) -> Tensor:
        """Give each group the best of its ``current`` orientation and the ``candidates``.

        Args:
            current: ``[B, A, W]``.
            candidates: ``[B, C, W]``.
            noise: ``[B, A, 1 + C]``, of which a group uses its first antenna's.
        """
        table = self._tabulate(current, candidates)
        choices = []
        for group in self.groups:
            first = group.members[0]
            if table is None:
                orientations = torch.cat([current[:, first, None], candidates], 1)
                choice = noisy_argmax(self.values(group, orientations), noise[:, first])
                chosen_rows = self._rows(group, orientations.take_along_dim(choice[..., None], 1))
            else:
                rows = table[..., group.antennas, :].flatten(4, 5)
                choice = noisy_argmax(self._evaluate(group, rows), noise[:, first])
                chosen_rows = rows.gather(0, choice.view(1, -1, 1, 1, 1, 1).expand_as(rows[:1]))
            self._store(group, chosen_rows)
            choices.append(choice[..., None])
        return take_choices(current, candidates, self._for_each_antenna(choices))

    def values(self, group: GroupIndices, orientations: Tensor) -> Tensor:
        """Compute the objective ``[B, C]`` with ``group`` at ``orientations`` ``[B, C, W]``."""
        numbers = self.h.numel() + len(group.members) * numbers_per_orientation(self.channel)
        parts = orientations.split(max(_MAX_NUMBERS // numbers, 1), 1)
        return torch.cat([self._evaluate(group, self._rows(group, part)) for part in parts], 1)

    def _tabulate(self, current: Tensor, candidates: Tensor) -> Tensor | None:
        """Compute all antennas' rows at all their options at once, if they fit in memory."""
        numbers = self.h.numel() + current.shape[1] * numbers_per_orientation(self.channel)
        if numbers * (1 + candidates.shape[1]) > _MAX_NUMBERS:
            return None
        return self._rows_by_port(slice(None), with_current(current, candidates))

    def _rows(self, group: GroupIndices, orientations: Tensor) -> Tensor:
        """Compute the rows of a :class:`RowUpdate` for ``group`` at ``[B, C, W]``."""
        for_each_member = orientations[:, None, None].expand(-1, 1, len(group.members), -1, -1)
        return self._rows_by_port(group.antennas, for_each_member).flatten(4, 5)

    def _rows_by_port(self, antennas: slice | Tensor, orientations: Tensor) -> Tensor:
        """Compute the rows ``[C, B, G, U, ports, A, N]`` at ``[B, 1, A, C, W]``."""
        rows = self.channel.rows(antennas, orientations).unflatten(1, (self.h.shape[1], -1))
        return rows.permute(4, 0, 1, 2, 5, 3, 6)

    def _evaluate(self, group: GroupIndices, rows: Tensor) -> Tensor:
        """Compute the objective ``[B, C]`` with the new ``rows``. NaN becomes minus infinity."""
        update = RowUpdate(self.end, self.users, group.ports, rows)
        values = self.objective.evaluate_candidates(self.h, self.precoders, update)
        return group_mean(values.permute(1, 2, 0))[:, 0].nan_to_num(-math.inf, neginf=-math.inf)

    def _store(self, group: GroupIndices, rows: Tensor) -> None:
        """Write the ``rows`` ``[1, ...]`` of the chosen orientation into the channels."""
        rows_at(self.h, self.end)[:, :, self.users].index_copy_(-2, group.ports, rows[0])

    def _for_each_antenna(self, results: list[Tensor]) -> Tensor:
        """Give each antenna its group's result ``[B, 1, X]``, as ``[B, A, X]``."""
        by_antenna: dict[int, Tensor] = {}
        for group, result in zip(self.groups, results, strict=True):
            by_antenna |= dict.fromkeys(group.members, result)
        return torch.cat([by_antenna[antenna] for antenna in sorted(by_antenna)], 1)


@dataclass(frozen=True)
class _GroupSubproblem(Subproblem):
    """The objective as a function of the orientation of one group."""

    panel: PanelRound
    group: GroupIndices

    def values(self, orientations: Tensor) -> Tensor:
        return self.panel.values(self.group, orientations[:, 0])[:, None, :, None]


def noisy_argmax(values: Tensor, noise: Tensor) -> Tensor:
    """Find the index ``[B, 1]`` of the best of ``values`` ``[B, C]`` after adding scaled ``noise``.

    An objective may have any scale, so the temperature follows the spread of the values: the mean
    distance of the finite ones from the best.
    """
    best = values.amax(-1, keepdim=True)
    spread = (best - values).nan_to_num(math.nan, math.nan).nanmean(-1, keepdim=True)
    temperature = torch.add(TEMPERATURE_PER_SPREAD * spread, best.abs(), alpha=MIN_RELATIVE_SPREAD)
    return torch.addcmul(values, temperature.nan_to_num(0, 0), noise).argmax(-1, keepdim=True)
