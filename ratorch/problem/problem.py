"""The interface between the solvers and the backends: problem (20) of the paper, in batches.

These letters name the axes of tensors in all solvers and backends:

- ``B``: independent problems.
- ``G``: links or cells in one problem, which share their orientations. It is the option ``group``.
- ``K``: users in one cell. It is one for a link.
- ``J``: base stations in one cell, which is then called a network. Its scene ``j K + k`` joins
  station ``j`` and user ``k``. Where a shape has ``K`` and no ``J``, it stands for all ``J K``.
- ``M``, ``N``: receive and transmit antennas, or their ports; ``A`` is either.
- ``W``: the length of an orientation, which is 3 for a boresight and 4 with a roll.
- ``S``: data streams.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.element import Element
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX, Link
from ratorch.model.linking import AntennaGroups
from ratorch.model.mount import roll_of, with_roll
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import RandomStream
from ratorch.model.waves import Waves
from ratorch.problem.objectives.base import Objective, Outcome, SearchKind
from ratorch.problem.point import Point
from ratorch.problem.updates import AntennaUpdate

Derived = TypeVar("Derived")


class Realised(NamedTuple):
    """A point as a solution reports it, with a row for each scene.

    Attributes:
        scenes: Those that the point's variables give.
        orientations: For each end, in the frame of the panel as it was given.
        elements: ``[B G K, A, 3]`` for each end whose elements have moved.
        poses: ``[B G K, subarrays, 4]`` for each end whose subarrays have turned.
    """

    scenes: Scenes
    orientations: tuple[Tensor, Tensor]
    elements: dict[int, Tensor]
    poses: dict[int, Tensor]


@dataclass(frozen=True)
class Problem(ABC):
    """A batch of maximisations over the antennas' orientations.

    Each backend implements :meth:`evaluate`, :meth:`gradient_ascent` and :meth:`coordinate_pass`,
    and gives the final precoders. A problem with variables also overrides the methods on those.

    Attributes:
        BATCHED: Whether each operation runs on the whole batch at once, as on a GPU, rather than
            on one problem after another.
        scenes: Each ``G K`` consecutive scenes make one problem.
        rows: ``[B]`` which of those problems are in this batch. One may occur several times.
        group: ``G``.
        rotates: Whether the transmit and the receive antennas may rotate.
        single_stream: Maximise the rate of the strongest eigenmode alone, equation (63).
        panel_counts: The number of panels at each end: ``J`` base stations and ``K`` users.
        station_end: The end at which the base stations are, ``TX`` or ``RX``.
        objective: What to maximise. None stands for the capacity of a link whose antennas all
            rotate independently, which has faster code.
    """

    BATCHED: ClassVar[bool]

    scenes: Scenes
    rows: Tensor
    group: int = 1
    rotates: tuple[bool, bool] = (True, True)
    single_stream: bool = False
    panel_counts: tuple[int, int] = (1, 1)
    station_end: int = TX
    objective: Objective | None = None
    _cache: dict[Any, Any] = field(default_factory=dict)

    # The operations of a backend.

    @abstractmethod
    def evaluate(self, point: Point) -> Point:
        """Return ``point`` with its values. For a link they are the capacity of equation (23)."""

    @abstractmethod
    def evaluate_with_precoder(self, point: Point) -> tuple[Point, Tensor]:
        """Evaluate ``point``, and also return its precoders ``F`` ``[B, G, N, S]``.

        The transmit covariance of equation (21) is ``Q = F F^H``.
        """

    @abstractmethod
    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        """Move all antennas at once by projected gradient steps.

        Args:
            point: The start. Unless ``steps`` is zero, it is first projected on the caps.
            steps: The most steps to take.
            tolerance: A problem stops when its predicted improvement is below this [bit/s/Hz].

        Returns:
            A point that is no worse than the start, and ``[B]`` the improvement predicted for one
            more step [bit/s/Hz]. The point's values are achievable, but may be slightly lower than
            those of :meth:`evaluate`.
        """

    @abstractmethod
    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        """Update each receive antenna in turn, and then each transmit antenna.

        The precoder is updated before each end. With the rule ``FrankWolfe``, this is one
        iteration of the paper's Algorithm 2.

        Args:
            point: The start.
            rules: How to update a transmit antenna and a receive antenna.
            power: ``[B]`` the transmit power to assume in this pass, as a multiple of the true one.

        Returns:
            The new orientations, which have not been evaluated.
        """

    def optimise_precoders(self, point: Point) -> Point:
        """Evaluate ``point`` with the best precoders that can be found.

        For a link that is :meth:`evaluate`. In a cell, :meth:`evaluate` only improves them.
        """
        return self.evaluate(point)

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        """Evaluate ``point`` for a solution. A link reports its capacity, also after SEPM."""
        problem = self
        if self.single_stream:
            problem = replace(self, single_stream=False)
            point = Point(point.tx, point.rx)
        point, precoder = problem.evaluate_with_precoder(point)
        assert point.values is not None
        return point, Outcome(point.values, point.values[..., None], precoder[:, :, None])

    # Variables other than the orientations. Most problems have none.

    @property
    def search(self) -> SearchKind:
        """The kind of search that suits this problem."""
        return self.objective.search if self.objective else "general"

    @property
    def searches(self) -> bool:
        """Whether a search can change the channels."""
        return any(self.rotates)

    @property
    def moving_antennas(self) -> list[int]:
        """The number of antennas in each panel whose elements move in a region."""
        return []

    @property
    def reach(self) -> tuple[float, float]:
        """How far from its panel's normal an antenna at each end could ever point [rad]."""
        return self.scenes.tx.max_zenith, self.scenes.rx.max_zenith

    def start_from(self, tx: Tensor, rx: Tensor, given: Mapping[Any, Tensor]) -> Point:
        """Make a point from the orientations of every scene, and any ``given`` variables.

        Unlike an initialiser, they can also turn a panel that does not rotate.
        """
        first = self.first_scenes
        return replace(self, rotates=(True, True)).project_start(tx[first], rx[first])

    def draw_variables(
        self, point: Point, count: int, is_drawn: Tensor, random: RandomStream, hop: bool = False
    ) -> Point:
        """Give random variables to the rows ``is_drawn``, of ``count`` in a row for each problem.

        Args:
            hop: Whether they start chains of basin hopping.
        """
        return point

    def position_pass(
        self, point: Point, chains: int, temperatures: tuple[float, ...], random: RandomStream
    ) -> Point:
        """Move each antenna in turn, in one round for each of the noise's ``temperatures``."""
        return point

    def seen_from(self, point: Point) -> "Problem":
        """Return the problem whose scenes show the paths as the antennas see them at ``point``."""
        return self

    def realise(self, point: Point) -> Realised:
        """Convert ``point`` to what a solution reports."""
        if self.group * self.links == 1:
            return Realised(self.scenes, point.boresights, {}, {})
        tx, rx = (
            self.by_scene(point.boresights[end], end).repeat_interleave(self.group, 0).flatten(0, 1)
            for end in (TX, RX)
        )
        return Realised(self.scenes, (tx, rx), {}, {})

    # Making and indexing batches.

    @classmethod
    def of(cls, scenes: Scenes, group: int = 1, **settings: Any) -> Self:
        """Make the batch that holds each problem of ``scenes`` once."""
        count = len(scenes) // group // math.prod(settings.get("panel_counts", ()))
        return cls(scenes, torch.arange(count, device=scenes.device), group, **settings)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, rows=self.rows[index])

    def repeat_interleave(self, times: int) -> Self:
        """Repeat each problem ``times`` times in a row, without copying its scenes."""
        return replace(self, rows=self.rows[:, None].expand(-1, times).flatten())

    def cached(self, compute: Callable[["Problem"], Derived]) -> Derived:
        """Return ``compute(self)``, which is computed once for all batches made from this one.

        The result must therefore cover all of :attr:`scenes`, and must not depend on :attr:`rows`.
        """
        if compute not in self._cache:
            self._cache[compute] = compute(self)
        return self._cache[compute]

    # The geometry.

    @property
    def layout(self) -> Layout:
        """How :attr:`scenes` form the problems."""
        return Layout(self.users, self.stations, self.group, self.station_end)

    @property
    def users(self) -> int:
        """The number ``K`` of users in a cell."""
        return self.panel_counts[RX if self.station_end == TX else TX]

    @property
    def stations(self) -> int:
        """The number ``J`` of base stations in a cell."""
        return self.panel_counts[self.station_end]

    @property
    def links(self) -> int:
        """The number ``J K`` of scenes in a cell."""
        return math.prod(self.panel_counts)

    @property
    def first_scenes(self) -> Tensor:
        """``[B K]`` the indices of the scenes of each problem's first link or cell."""
        if self.links == 1:
            return self.rows if self.group == 1 else self.rows * self.group
        links = torch.arange(self.links, device=self.rows.device)
        return (self.rows[:, None] * (self.group * self.links) + links).flatten()

    @property
    def panels(self) -> tuple[Panel, Panel]:
        """The transmit and the receive panel."""
        return self.scenes.tx, self.scenes.rx

    @property
    def elements(self) -> tuple[Element, Element]:
        """The antenna element of the transmit and of the receive panel."""
        return self.cached(_elements)

    @property
    def antenna_groups(self) -> tuple[AntennaGroups, AntennaGroups]:
        """The linked antennas of both panels. Each group has one orientation to optimise."""
        return self.cached(_antenna_groups)

    @property
    def max_zeniths(self) -> tuple[float, float]:
        """The half-angle of each end's cap [rad]. It is zero for a panel that does not rotate."""
        return (
            self.scenes.tx.max_zenith if self.rotates[TX] else 0.0,
            self.scenes.rx.max_zenith if self.rotates[RX] else 0.0,
        )

    def link(self) -> Link:
        """Return the links ``[B K]`` of :attr:`first_scenes`, as initialisers need them.

        They are in the scalar model, without polarisation, and have the caps :attr:`max_zeniths`.
        """
        link = self.cached(grouped_link if self.scenes.plain else _scalar_link)
        link = link.map(lambda tensor: tensor[self.rows, : self.links].flatten(0, 1))
        tx = replace(link.tx, max_zenith=self.max_zeniths[TX])
        rx = replace(link.rx, max_zenith=self.max_zeniths[RX])
        return replace(link, tx=tx, rx=rx)

    # Converting between the orientations of single panels and those of a point.

    def split_panels(self, orientations: Tensor, times: int, end: int) -> Tensor:
        """Give each panel a row, for a batch in which each problem occurs ``times`` times.

        With ``P`` panels at ``end``, ``[B times, P A, W]`` becomes ``[B P, times, A, W]``.
        """
        by_repeat = orientations.unflatten(0, (-1, times))
        if self.panel_counts[end] == 1:
            return by_repeat
        by_panel = by_repeat.unflatten(2, (self.panel_counts[end], -1))
        return by_panel.transpose(1, 2).flatten(0, 1)

    def merge_panels(self, orientations: Tensor, end: int) -> Tensor:
        """Undo :meth:`split_panels`."""
        if self.panel_counts[end] > 1:
            by_panel = orientations.unflatten(0, (-1, self.panel_counts[end]))
            orientations = by_panel.transpose(1, 2).flatten(2, 3)
        return orientations.flatten(0, 1)

    def by_scene(self, orientations: Tensor, end: int) -> Tensor:
        """Repeat a point's orientations at ``end`` for each scene, as ``[B, J K, A, W]``."""
        grid = (self.stations, 1) if end == self.station_end else (1, self.users)
        by_panel = orientations.unflatten(1, (*grid, -1))
        return by_panel.expand(-1, self.stations, self.users, -1, -1).flatten(1, 2)

    def by_panel(self, values: Tensor, end: int) -> Tensor:
        """Group ``[B, J K, ...]`` by the ``P`` panels at ``end``, as ``[B, P, J K / P, ...]``."""
        return self.layout.by_panel(values.flatten(0, 1), end)

    def to_orientations(self, vectors: Tensor, end: int, roll: Tensor | None = None) -> Tensor:
        """Bring ``vectors`` ``[..., 3 or 4]`` to the length ``W`` that this problem uses.

        If the antennas at ``end`` can roll, they take ``roll``, or else keep the roll in
        ``vectors``. Otherwise their roll is zero.
        """
        if all(element.plain for element in self.elements):
            return vectors[..., :3]
        if not (self.elements[end].rolls and self.rotates[end]):
            roll = vectors.new_zeros(())
        elif roll is None:
            roll = roll_of(vectors)
        return with_roll(vectors[..., :3], roll)

    def steer(self, directions: Tensor, end: int, roll: Tensor | None = None) -> Tensor:
        """Find the orientations that point the main lobe along ``directions`` ``[..., C, 3]``."""
        return self.elements[end].steer(self.to_orientations(directions, end, roll))

    def project_start(self, tx: Tensor, rx: Tensor, held: Point | None = None) -> Point:
        """Make a feasible point from any vectors, by projecting them on the caps.

        Args:
            tx: Vectors in the shape of a point, or that broadcast to ``[B K, N, 3 or 4]``. In the
                second case, the scenes that share a panel take turns at its antennas.
            rx: The same for the receive antennas.
            held: The orientations of a panel that does not rotate. The default is upright.
        """
        return Point(self._project_end(tx, TX, held), self._project_end(rx, RX, held))

    def _project_end(self, vectors: Tensor, end: int, held: Point | None) -> Tensor:
        if held is not None and not self.rotates[end]:
            return held.boresights[end]
        orientations = self.to_orientations(vectors.double().nan_to_num(0), end)
        orientations = cap.project(orientations, self.max_zeniths[end])
        if self.links > 1:
            return self._merge_scenes(orientations, end)
        return orientations.expand(len(self), self.panels[end].count, -1)

    def _merge_scenes(self, orientations: Tensor, end: int) -> Tensor:
        """Combine the orientations of each scene into those of their cell."""
        count = self.panels[end].count
        if orientations.shape[:-1] == (len(self), self.panel_counts[end] * count):
            return orientations
        by_scene = orientations.expand(len(self) * self.links, count, -1)
        by_panel = self.by_panel(by_scene.unflatten(0, (-1, self.links)), end)
        antennas = torch.arange(count, device=orientations.device)
        return by_panel[:, :, antennas % by_panel.shape[2], antennas].flatten(1, 2)


# The functions below are arguments of Problem.cached.


def scene_waves(problem: Problem) -> Waves:
    """Compute the direct and scattered waves of all scenes."""
    return problem.scenes.waves()


def grouped_link(problem: Problem) -> Link:
    """Compute the links ``[problems, G K]`` of all scenes, in units of SNR."""
    size = problem.group * problem.links
    return problem.scenes.snr_link().map(lambda tensor: tensor.unflatten(0, (-1, size)))


def _scalar_link(problem: Problem) -> Link:
    return grouped_link(replace(problem, scenes=problem.scenes.scalar_view()))


def _elements(problem: Problem) -> tuple[Element, Element]:
    return problem.scenes.tx.element, problem.scenes.rx.element


def _antenna_groups(problem: Problem) -> tuple[AntennaGroups, AntennaGroups]:
    return problem.scenes.tx.antenna_groups, problem.scenes.rx.antenna_groups
