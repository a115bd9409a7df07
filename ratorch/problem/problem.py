"""What the search sees of a batch of scenes, whichever backend computes it.

There are ``B`` independent problems, each of ``G`` cells that share their boresights, and each cell
has ``K`` scenes, one for each user. ``G`` and ``K`` are one unless the caller asked for groups or
users. Channels are in units of SNR: power and noise are both one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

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
from ratorch.problem.point import Point
from ratorch.problem.updates import AntennaUpdate

Derived = TypeVar("Derived")

_MANY_ANTENNAS, _MANY_PATHS = 100, 1000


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
        assert point.values is not None
        return point, Outcome(point.values, point.values[..., None], precoder[:, :, None])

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
