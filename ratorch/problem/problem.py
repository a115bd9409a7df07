"""What the search sees of a batch of scenes, whichever backend computes it.

There are ``B`` independent problems, each of ``G`` cells that share their boresights, and each cell
has ``K`` scenes, one for each user. ``G`` and ``K`` are one unless the caller asked for groups or
users. Channels are in units of SNR: power and noise are both one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.element import Element
from ratorch.model.link import Link
from ratorch.model.linking import AntennaGroups
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.waves import Waves
from ratorch.problem.objectives.base import Objective, Outcome

Derived = TypeVar("Derived")

_MANY_ANTENNAS, _MANY_PATHS = 100, 1000
# A channel of a larger norm counts as having overflowed.
MAX_CHANNEL_NORM = 1e100
# A mode with this share of the strongest one's energy (-148 dB) is the rounding of H^H H.
GRAM_ROUNDOFF = 1.5e-15
# Modes are left out while their energy times the water level is below this. That bounds the
# capacity lost, in nats; the loss itself is near the square of the bound.
NEGLIGIBLE_NATS = 1e-4

# A joint step of length one aims each antenna at a lone ray. Its length changes by at most
# STEP_GROWTH from one step to the next.
STEP_GROWTH, MAX_STEP_LENGTH = 8.0, 1e3
# A climb is taken to have no more ahead of it than this many times its last gain.
MAX_IMPROVEMENT_RATIO = 30.0
# Candidates this close in value tie, so that rounding never chooses between them.
TIE_TOLERANCE = 1e-9


class BestCandidate(NamedTuple):
    """A rule for a sweep: each antenna takes the best of its boresight and some options.

    Attributes:
        options: ``[B, C, W]`` on the cap; or ``[B, K C, W]``, for the panel of each user in turn.
        noise: ``[P, T, A or 1, 1 + C]`` for ``T`` rounds over the antennas, with the same
            candidates and precoder; problem ``b`` takes row ``b % P``. It is added to what each
            candidate is worth [nat], in units of the antennas' mean leverage: the strong streams
            that each carries.
    """

    options: Any
    noise: Any

    @classmethod
    def greedy(cls, options: Tensor) -> "BestCandidate":
        """One round without noise. Of candidates that tie, the first wins."""
        count = 1 + options.shape[1]
        ramp = torch.linspace(
            0, -10 * TIE_TOLERANCE, count, dtype=options.dtype, device=options.device
        )
        return cls(options, ramp[None, None, None])


class FrankWolfe:
    """A rule for a sweep: the paper's Algorithm 1. The class itself is the rule.

    Every loop has a fixed length, because asking whether to stop would stall a GPU. A step tries
    ``TRIALS`` halved lengths at once, and takes the longest that passes Armijo's test. If none
    does, the next step goes on halving; else it starts at ``REGROWTH`` times that length.
    """

    STEPS, TRIALS, REGROWTH = 3, 8, 8.0
    ARMIJO = 1e-4
    # A step that promises less than this share of the value would only follow rounding.
    MIN_RELATIVE_GAP = 1e-13
    # The 256th power of a 3 x 3 form stands in for its top eigenvector.
    SQUARINGS = 8


AntennaUpdate = BestCandidate | type[FrankWolfe]


@dataclass(frozen=True)
class Point:
    """Orientations ``tx`` ``[B, N, W]`` and ``rx`` ``[B, M, W]``, and what is known about them.

    In plain scenes they are boresights, with ``W = 3``. In others a roll follows each. At the
    users' end of a cell, their ``K`` panels follow one another.

    Attributes:
        rates: ``[B, G]`` the objective, once they are scored; NaN where the channel is not finite.
        hints: Tensors ``[B, ...]`` that spare the backend some work at or near these boresights.
    """

    tx: Tensor
    rx: Tensor
    rates: Tensor | None = None
    warm_start: tuple[Tensor, ...] = ()

    @property
    def boresights(self) -> tuple[Tensor, Tensor]:
        """``(tx, rx)``."""
        return self.tx, self.rx

    @property
    def value(self) -> Tensor:
        """``[B]`` the objective: the mean rate of a group."""
        assert self.rates is not None
        return self.rates[:, 0] if self.rates.shape[1] == 1 else self.rates.mean(1)

    @property
    def magnitude(self) -> Tensor:
        """``[B]`` what gains are measured against. An objective of the user's may be negative."""
        return self.value.abs()

    def __getitem__(self, index: Any) -> "Point":
        return self.map(lambda tensor: tensor[index])

    def map(self, change: Callable[..., Tensor], *others: "Point") -> "Point":
        """``change`` of each tensor and of those of ``others``, as far as all have it."""
        points = (self, *others)
        scored = all(point.rates is not None for point in points)
        warm_start = zip(*(point.warm_start for point in points), strict=False)
        return Point(
            change(*(point.tx for point in points)),
            change(*(point.rx for point in points)),
            change(*(point.rates for point in points)) if scored else None,
            tuple(change(*_equally_wide(alike)) for alike in warm_start),
        )

    def index_copy(self, rows: Tensor, other: "Point") -> "Point":
        """A copy whose ``rows`` are ``other``."""
        return self.map(lambda old, new: old.index_copy(0, rows, new), other)

    def where(self, condition: Tensor, other: "Point") -> "Point":
        """This point for the problems where ``condition`` ``[B]`` holds, and else ``other``."""
        return self.map(lambda a, b: a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), other)

    def repeat_interleave(self, times: int) -> "Point":
        """Each problem's point ``times`` times in a row."""
        return self.map(lambda t: t[:, None].expand(-1, times, *t.shape[1:]).flatten(0, 1))

    def best_indices(self, times: int) -> Tensor:
        """The index of the best of each ``times`` in a row; the first of those that tie."""
        values = self.value.nan_to_num(-math.inf).view(-1, times)
        top = values.amax(1, keepdim=True)
        first = (values >= top - TIE_TOLERANCE * top.abs()).byte().argmax(1)
        return first + torch.arange(0, values.numel(), times, device=values.device)

    def best_of(self, times: int) -> "Point":
        """The best of each ``times`` in a row."""
        return self if times == 1 else self[self.best_indices(times)]

    def better_of(self, other: "Point") -> "Point":
        """For each problem, ``other`` unless it is worse or NaN."""
        return other.where(other.value >= self.value, self)


def _equally_wide(tensors: tuple[Tensor, ...]) -> list[Tensor]:
    """A hint's last axis counts streams, and unused ones are zeros."""
    width = max(tensor.shape[-1] for tensor in tensors)
    pad = torch.nn.functional.pad
    return [t if t.shape[-1] == width else pad(t, (0, width - t.shape[-1])) for t in tensors]


@dataclass(frozen=True)
class Problem(ABC):
    """What to maximise, and over which boresights. A backend supplies the operations.

    Attributes:
        scenes: Each ``G K`` consecutive ones are a problem.
        rows: ``[B]`` which of those problems these are. One may come several times.
        turns: Whether the transmit and the receive antennas may turn.
        single_stream: Maximise the rate of the strongest mode alone.
        copies: How many panels each end has: one at a base station, and ``K`` at its users.
        objective: What to maximise, unless it is the capacity of one link of free antennas.
    """

    # Whether each operation runs over the whole batch, as on a GPU, or problem by problem.
    BATCHED: ClassVar[bool]

    scenes: Scenes
    rows: Tensor
    group: int = 1
    rotates: tuple[bool, bool] = (True, True)
    single_stream: bool = False
    panel_counts: tuple[int, int] = (1, 1)
    objective: Objective | None = None
    _cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, scenes: Scenes, group: int = 1, **settings: Any) -> Self:
        """Each of the problems in ``scenes``, once."""
        count = len(scenes) // group // math.prod(settings.get("panel_counts", ()))
        return cls(scenes, torch.arange(count, device=scenes.device), group, **settings)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, rows=self.rows[index])

    def repeat_interleave(self, times: int) -> Self:
        """Each problem ``times`` times in a row."""
        return replace(self, rows=self.rows[:, None].expand(-1, times).flatten())

    def cached(self, make: Callable[["Problem"], Derived]) -> Derived:
        """What ``make`` derives from all of the scenes. It is shared by problems cut from these."""
        if make not in self._cache:
            self._cache[make] = make(self)
        return self._cache[make]

    @property
    def users(self) -> int:
        """``K``."""
        return max(self.panel_counts)

    @property
    def first_scenes(self) -> Tensor:
        """``[B K]`` the scenes of each problem's first cell."""
        if self.users == 1:
            return self.rows if self.group == 1 else self.rows * self.group
        users = torch.arange(self.users, device=self.rows.device)
        return (self.rows[:, None] * (self.group * self.users) + users).flatten()

    def split_panels(self, values: Tensor, times: int, end: int) -> Tensor:
        """Orientations at ``end`` of problems repeated ``times``, as ``[panels, times, A, W]``."""
        if (panel_counts := self.panel_counts[end]) == 1:
            return values.unflatten(0, (-1, times))
        return (
            values.unflatten(1, (panel_counts, -1))
            .unflatten(0, (-1, times))
            .transpose(1, 2)
            .flatten(0, 1)
        )

    def merge_panels(self, values: Tensor, end: int) -> Tensor:
        """The inverse of :meth:`split_panels`."""
        if (panel_counts := self.panel_counts[end]) > 1:
            values = values.unflatten(0, (-1, panel_counts)).transpose(1, 2).flatten(2, 3)
        return values.flatten(0, 1)

    def by_scene(self, values: Tensor, end: int) -> Tensor:
        """Orientations at ``end`` as ``[B, K, A, W]``, in which a base station's repeat."""
        return values.unflatten(1, (self.panel_counts[end], -1)).expand(-1, self.users, -1, -1)

    @property
    def panels(self) -> tuple[Panel, Panel]:
        """``(tx, rx)``."""
        return self.scenes.tx, self.scenes.rx

    @property
    def antenna_groups(self) -> tuple[AntennaGroups, AntennaGroups]:
        """Those of ``(tx, rx)``. Each group has one boresight to choose."""
        return self.cached(_antenna_groups)

    @property
    def large(self) -> bool:
        """Whether so many antennas at both ends, or paths, make every evaluation count."""
        fewest, paths = min(panel.count for panel in self.panels), self.scenes.paths.valid.shape[1]
        return fewest >= _MANY_ANTENNAS or paths >= _MANY_PATHS

    @property
    def max_zeniths(self) -> tuple[float, float]:
        """How far each panel's antennas may turn [rad]: not at all, for one that is held."""
        tx, rx = (
            p.max_zenith * rotates for p, rotates in zip(self.panels, self.rotates, strict=True)
        )
        return tx, rx

    @property
    def elements(self) -> tuple[Element, Element]:
        """Those of ``(tx, rx)``."""
        return self.cached(_elements)

    def link(self) -> Link:
        """``[B K]`` the scalar view of :attr:`first_scenes`, with :attr:`max_zeniths`."""
        link = self.cached(grouped_link if self.scenes.plain else _scalar_link)
        link = link.map(lambda tensor: tensor[self.rows, : self.users].flatten(0, 1))
        tx, rx = (
            replace(s, max_zenith=c) for s, c in zip(link.sides, self.max_zeniths, strict=True)
        )
        return replace(link, tx=tx, rx=rx)

    def to_orientations(self, vectors: Tensor, end: int, roll: Tensor | None = None) -> Tensor:
        """``vectors`` ``[..., 3 or 4]`` as orientations of the transmit (0) or the receive panel.

        They keep their own roll or take ``roll``, if the panel rolls.
        """
        if all(element.plain for element in self.elements):
            return vectors[..., :3]
        if not (self.elements[end].rolls and self.rotates[end]):
            roll = vectors.new_zeros(())
        elif roll is None:
            roll = roll_of(vectors)
        return with_roll(vectors[..., :3], roll)

    def steer(self, directions: Tensor, end: int, roll: Tensor | None = None) -> Tensor:
        """As :meth:`to_orientations`, with the main lobe along ``directions`` ``[..., C, 3]``."""
        return self.elements[end].steer(self.to_orientations(directions, end, roll))

    def project_start(self, tx: Tensor, rx: Tensor, held: Point | None = None) -> Point:
        """Vectors that broadcast to ``[B K, A, 3 or 4]`` or a point's shape, as one on the caps.

        The users of a cell take turns at the base station's antennas. A panel that does not turn
        is upright, or as in ``held``.
        """

        def place(vectors: Tensor, end: int) -> Tensor:
            if held is not None and not self.rotates[end]:
                return held.boresights[end]
            own = cap.project(
                self.to_orientations(vectors.double().nan_to_num(0), end), self.max_zeniths[end]
            )
            if self.users > 1:
                return self._merged(own, end)
            return own.expand(len(self), self.panels[end].count, -1)

        return Point(place(tx, 0), place(rx, 1))

    def _merged(self, vectors: Tensor, end: int) -> Tensor:
        count = self.panels[end].count
        if vectors.shape[:-1] == (len(self), self.panel_counts[end] * count):
            return vectors
        each = vectors.expand(len(self) * self.users, count, -1).unflatten(0, (-1, self.users))
        if self.panel_counts[end] > 1:
            return each.flatten(1, 2)
        antennas = torch.arange(count, device=vectors.device)
        return each[:, antennas % self.users, antennas]

    @abstractmethod
    def evaluate(self, point: Point) -> Point:
        """``point`` with its exact rates: water-filled, or of the strongest mode alone."""

    @abstractmethod
    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        """As :meth:`evaluate`, and ``[B, G, N, K]`` the precoders ``F``, with ``Q = F F^H``."""

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        """``point`` and what a solution reports of it. A link always reports its capacity."""
        problem = self
        if self.single_stream:
            problem, point = replace(self, single_stream=False), Point(*point.boresights)
        point, precoder = problem.evaluate_with_precoder(point)
        assert point.rates is not None
        return point, Outcome(point.rates, point.rates[..., None], precoder[:, :, None])

    def count_streams(self, point: Point) -> Tensor:
        """``[B]`` how many streams are in use, in the first scene of a group."""
        return self.evaluate_with_precoder(point)[1][:, 0].ne(0).any(1).sum(1)

    @abstractmethod
    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        """Move all antennas at once, for ``steps`` or until no more than ``tolerance`` is in sight.

        With any steps, a panel that turns is first projected on its cap.

        Returns:
            A point that is no worse, and ``[B]`` what a further step promises [bit/s/Hz]. Its rates
            can be reached, and may fall just short of the exact ones.
        """

    @abstractmethod
    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        """Turn each receive antenna and then each transmit antenna, water-filling before each side.

        Args:
            rules: For the transmit and for the receive antennas.
            power: ``[B]`` the transmit power to pretend, as a multiple of the true one.

        Returns:
            The new boresights, not yet scored.
        """


def scene_waves(problem: Problem) -> Waves:
    """The terms of the scenes' channels."""
    return problem.scenes.waves()


def _elements(problem: Problem) -> tuple[Element, Element]:
    return problem.scenes.tx.element, problem.scenes.rx.element


def _antenna_groups(problem: Problem) -> tuple[AntennaGroups, AntennaGroups]:
    return problem.scenes.tx.antenna_groups, problem.scenes.rx.antenna_groups


def _scalar_link(problem: Problem) -> Link:
    return grouped_link(replace(problem, scenes=problem.scenes.scalar_view()))


def grouped_link(problem: Problem) -> Link:
    """The link ``[B, G K]`` in units of SNR."""
    size = problem.group * problem.users
    return problem.scenes.snr_link().map(lambda tensor: tensor.unflatten(0, (-1, size)))
