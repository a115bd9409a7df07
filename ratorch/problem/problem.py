"""The problem as every method sees it, and a point on the way to its solution.

Tensors here have two leading axes, ``[B, G]``: ``B`` independent problems, each of ``G``
realisations that share their boresights. ``G`` is one unless the caller asked for groups.
The link is in units of SNR, so the power and the noise are both one.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.capacity import water_fill
from ratorch.model.link import Link, Side, Sight
from ratorch.problem.modes import energy, expected_rank, modes


@dataclass(frozen=True)
class Point:
    """Boresights, and the best precoder for them.

    Attributes:
        tx: ``[B, 1, N, 3]``.
        rx: ``[B, 1, M, 3]``.
        rates: ``[B, G]`` [bit/s/Hz]; NaN where the channel is not finite.
        root: ``[B, G, N, K]`` with ``Q = root root^H``. Unused modes have zero columns.
        load: ``[B, G, K]`` SNR of each stream.
        memory: What a method keeps between its iterations; each entry is ``[B, ...]``.
        sight: The channel, kept only until the point is cut or merged.
    """

    tx: Tensor
    rx: Tensor
    rates: Tensor
    root: Tensor
    load: Tensor
    memory: dict[str, Tensor] = field(default_factory=dict)
    sight: Sight | None = None

    @property
    def boresights(self) -> tuple[Tensor, Tensor]:
        """``(tx, rx)``."""
        return self.tx, self.rx

    @property
    def value(self) -> Tensor:
        """``[B]`` the objective: the mean rate of a group."""
        return self.rates.mean(1)

    def __getitem__(self, index: Any) -> "Point":
        tx, rx, rates, root, load = (tensor[index] for tensor in self._tensors())
        memory = {name: entry[index] for name, entry in self.memory.items()}
        return Point(tx, rx, rates, root, load, memory)

    def updated(self, rows: Tensor, other: "Point") -> "Point":
        """A copy whose ``rows`` are ``other``. Of its memory, the entries that both have change."""
        streams = max(self.load.shape[-1], other.load.shape[-1])
        pairs = zip(self._tensors(streams), other._tensors(streams), strict=True)
        tx, rx, rates, root, load = (old.index_copy(0, rows, new) for old, new in pairs)
        memory = {
            name: entry.index_copy(0, rows, other.memory[name]) if name in other.memory else entry
            for name, entry in self.memory.items()
        }
        return Point(tx, rx, rates, root, load, memory)

    def better_of(self, other: "Point") -> "Point":
        """For each problem, ``other`` unless it is worse or NaN; always with its memory."""
        worse = (~(other.value >= self.value)).nonzero()[:, 0]
        return other.updated(worse, replace(self, memory={})[worse]) if len(worse) else other

    def _tensors(self, streams: int = 0) -> tuple[Tensor, ...]:
        root, load = self.root, self.load
        if (missing := streams - load.shape[-1]) > 0:
            root, load = (torch.nn.functional.pad(t, (0, missing)) for t in (root, load))
        return self.tx, self.rx, self.rates, root, load


@dataclass(frozen=True)
class Problem:
    """What to maximise, and over which boresights.

    Attributes:
        link: ``[B, G]``, in float64.
        turns: Whether the transmit and the receive antennas may turn.
        single_stream: Maximise the rate of the strongest mode alone.
    """

    link: Link
    turns: tuple[bool, bool] = (True, True)
    single_stream: bool = False

    def __len__(self) -> int:
        return len(self.link)

    def __getitem__(self, index: Any) -> "Problem":
        return replace(self, link=self.link[index])

    def transposed(self) -> "Problem":
        """The reverse link, which has the same capacity. Its precoder is the dual covariance."""
        return replace(self, link=self.link.transposed(), turns=self.turns[::-1])

    def pinned(self) -> "Problem":
        """The problem with a cap of zero for a panel that does not turn."""
        tx, rx = (
            side if turns else replace(side, max_zenith=0.0)
            for side, turns in zip((self.link.tx, self.link.rx), self.turns, strict=True)
        )
        return replace(self, link=Link(tx, rx, self.link.direct))

    def feasible(self, tx: Tensor, rx: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors that broadcast to ``[B, A, 3]`` as boresights ``[B, 1, A, 3]`` on the caps."""

        def on_cap(vectors: Tensor, side: Side) -> Tensor:
            boresights = cap.project(vectors.double().nan_to_num(0), side.max_zenith)
            return boresights.expand(len(self), side.count, 3)[:, None]

        return on_cap(tx, self.link.tx), on_cap(rx, self.link.rx)

    def at(self, tx: Tensor, rx: Tensor) -> Point:
        """Water-fill the channel at these boresights."""
        sight = self.link.look(tx, rx)
        h = sight.h
        # The eigensolver would raise for the whole batch.
        sound = torch.linalg.vector_norm(torch.view_as_real(h), dim=(-3, -2, -1)) < 1e100
        h = h if sound.all() else h.where(sound[..., None, None], 0)
        snr, vectors = modes(h, expected_rank(self.link))
        share = water_fill(snr[..., :1] if self.single_stream else snr) * (snr[..., :1] > 0)
        streams = max(int((share > 0).sum(-1).max()), 1)
        root = vectors[..., :streams] * share[..., None, :streams].sqrt()
        # Measured on H, a weak stream's SNR is free of the Gram matrix's rounding.
        load = energy(h @ root).sum(-2)
        rates = load.log1p().sum(-1) / math.log(2)
        return Point(tx, rx, rates.masked_fill(~sound, math.nan), root, load, sight=sight)


def group_mean(values: Tensor) -> Tensor:
    """Average ``[B, G, ...]`` to ``[B, 1, ...]``."""
    return values if values.shape[1] == 1 else values.mean(1, keepdim=True)
