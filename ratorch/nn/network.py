"""The graph neural network that maps path geometry to boresights."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, whole_number
from ratorch.model import cap
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX, Link
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.nn.cell_features import build_cell_graphs, swap_ends
from ratorch.nn.channel_features import PanelChannel, StepHistory
from ratorch.nn.features import (
    STATIC_ANTENNA_FEATURES,
    STATIC_PATH_FEATURES,
    PanelGraph,
    build_graphs,
)
from ratorch.nn.rounds import (
    ChannelRound,
    GeometryRound,
    JumpScores,
    PanelState,
    normalise,
    perceptron,
)

DEFAULT_DRAWS = 8
_MAX_SIZE = 1024
# The panels take turns, so that the receiver responds to the transmitter's latest move.
_TURNS = ((TX, RX), (RX, TX))
_LINKS = Layout()


class Proposal(NamedTuple):
    """Both panels' boresights after some round, and the scores of a channel round's jumps."""

    boresights: tuple[Tensor, Tensor]
    jump_scores: tuple[JumpScores, ...] = ()


class Network(nn.Module):
    """Proposes boresights from the geometry, for any arrays, poses, patterns, caps and paths.

    A panel's antennas and the strongest paths are the two halves of a bipartite graph. In each
    round, every antenna is told how well each path is served so far, and moves towards a mix of
    path directions. Both panels share the weights. Path order and padding have no effect.

    The first ``rounds`` assign the antennas to the paths, and never evaluate the channel. The
    ``channel_rounds`` that may follow are a learned optimiser of fixed depth. They are given the
    gradient of the true capacity, and its change if one antenna alone took another boresight.

    Antennas of one panel see nearly the same paths, yet must split among them. Their positions and
    a pseudo-random code tell them apart. Each *draw* of the codes gives another proposal.

    Args:
        width: Size of an antenna's or a path's state.
        edge_width: Size of the state of an antenna-path pair.
        rounds: Rounds that see only the geometry, each with its own weights.
        max_paths: How many of the strongest paths the network looks at.
        channel_rounds: Further rounds, which see the true channel and share their weights.
        extended_features: Also tell the network of the further streams that a spherical direct
            wave carries, and which antenna has most to add to each path. Use it for new networks.
        draws: How many proposals :func:`ratorch.solve` compares by their capacity. The attribute
            of this name may be changed at any time, and is stored with the weights.
        cells: See each cell or network of ``scenes.layout`` as a whole. A panel's graph then has
            the strongest path of each of its users or stations, and how they change the sum rate.
            Otherwise each scene is a separate link.
    """

    # Also the value for networks that were pickled before this attribute existed.
    _draws = DEFAULT_DRAWS

    def __init__(
        self,
        width: int = 48,
        edge_width: int = 16,
        rounds: int = 5,
        max_paths: int = 16,
        channel_rounds: int = 0,
        extended_features: bool = False,
        draws: int = DEFAULT_DRAWS,
        cells: bool = False,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "edge_width": edge_width, "rounds": rounds, "max_paths": max_paths}
        self.sizes = {name: whole_number(name, size, least=1) for name, size in sizes.items()}
        if whole_number("channel_rounds", channel_rounds):
            self.sizes["channel_rounds"] = int(channel_rounds)
        if max(self.sizes.values()) > _MAX_SIZE:
            raise InputError(f"a network's sizes must not exceed {_MAX_SIZE}, but are {self.sizes}")
        for name, is_set in (("extended_features", extended_features), ("cells", cells)):
            if not isinstance(is_set, bool):
                raise InputError(f"{name} must be True or False, not {is_set!r}")
            if is_set:
                self.sizes[name] = True
        if cells and channel_rounds:
            raise InputError("channel_rounds are for single links: set it to 0, or cells to False")
        self.draws = draws
        # The names of these attributes, and of the rounds' layers, are keys in stored weights.
        self.embed_antennas = perceptron(STATIC_ANTENNA_FEATURES, width, width)
        self.embed_paths = perceptron(STATIC_PATH_FEATURES, width, width)
        self.rounds = nn.ModuleList(
            GeometryRound(width, edge_width, extended_features or cells) for _ in range(rounds)
        )
        self.channel_round = ChannelRound(width, edge_width) if channel_rounds else None

    @property
    def draws(self) -> int:
        """How many proposals :func:`ratorch.solve` compares. Its time grows in proportion."""
        return self._draws

    @draws.setter
    def draws(self, count: int) -> None:
        if whole_number("draws", count, least=1) > _MAX_SIZE:
            raise InputError(f"draws must not exceed {_MAX_SIZE}, but is {count}")
        self._draws = int(count)

    def forward(self, scenes: Scenes, draw: int = 0) -> tuple[Tensor, Tensor]:
        """Return one proposal: boresights ``[B, N, 3]`` and ``[B, M, 3]`` in the network's dtype.

        It sees polarised and directional antennas as the nearest cosine lobes, and sets no roll.
        """
        (last,) = deque(self._stages(scenes, draw), maxlen=1)
        return last.boresights

    def propose(self, link: Link, draw: int = 0) -> tuple[Tensor, Tensor]:
        """Return one proposal for a scalar link ``[B]`` in units of SNR."""
        return self.proposals(link, [draw])[0]

    def proposals(
        self, link: Link, draws: Sequence[int], layout: Layout = _LINKS
    ) -> list[tuple[Tensor, Tensor]]:
        """Return a proposal for each of ``draws``, all from one pass through the network."""
        if len(draws) > 1:
            link = link.map(lambda tensor: torch.cat([tensor] * len(draws)))
        (last,) = deque(self._run(link, draws, layout), maxlen=1)
        tx, rx = (boresights.tensor_split(len(draws)) for boresights in last.boresights)
        return list(zip(tx, rx, strict=True))

    def stages(self, scenes: Scenes, draw: int = 0) -> list[Proposal]:
        """Return the proposals after the geometry rounds and after each channel round, to train."""
        return list(self._stages(scenes, draw))

    def _stages(self, scenes: Scenes, draw: int) -> Iterator[Proposal]:
        dtype = next(self.parameters()).dtype
        for stage in self._run(scenes.scalar_view().snr_link(), [draw], scenes.layout):
            tx, rx = _steer(scenes, stage.boresights)
            yield Proposal((tx.to(dtype), rx.to(dtype)), stage.jump_scores)

    def _run(self, link: Link, draws: Sequence[int], layout: Layout) -> Iterator[Proposal]:
        device, dtype = link.tx.rays.device, next(self.parameters()).dtype
        # The features need all their digits, and the network is too small to profit from fewer.
        if _rounds_float32_products(device):
            dtype = torch.float64
        with torch.autocast(device.type, enabled=False):
            if self.sizes.get("cells"):
                graphs = build_cell_graphs(link, layout, draws, self.sizes["max_paths"], dtype)
            else:
                layout, extended = _LINKS, bool(self.sizes.get("extended_features"))
                graphs = build_graphs(link, draws, self.sizes["max_paths"], dtype, extended)
            states = self._run_geometry_rounds(graphs, layout)

        def by_scene(end: int) -> Tensor:
            if end not in states:
                return cap.normal(device).to(dtype).expand(len(link), link.sides[end].count, 3)
            by_panel = states[end].boresights.unflatten(0, (-1, layout.panel_counts[end]))
            return by_panel.flatten(0, 1) if layout.links == 1 else _repeat(by_panel, layout, end)

        yield Proposal((by_scene(TX), by_scene(RX)))
        if self.channel_round is not None:
            yield from self._run_channel_rounds(link.to(dtype), draws, graphs, states)

    def _run_geometry_rounds(
        self, graphs: dict[int, PanelGraph], layout: Layout
    ) -> dict[int, PanelState]:
        states, gains = {}, {}
        for end, graph in graphs.items():
            paths = self.embed_paths(graph.path_features)
            antennas = self.embed_antennas(graph.antenna_features)
            states[end] = PanelState(graph.start, antennas, paths, normalise(paths))
            gains[end] = graph.path_gains(graph.start)
        for layer in self.rounds:
            for end, graph in graphs.items():
                state, far_end = states[end], 1 - end
                if far_end in graphs:
                    far_coverage = swap_ends(gains[far_end].coverage, layout, end)
                    far_paths = swap_ends(states[far_end].normalised_paths, layout, end)
                else:
                    far_coverage = torch.ones_like(graph.share)
                    far_paths = torch.zeros_like(state.paths)
                features = graph.round_features(state.boresights, gains[end], far_coverage)
                states[end] = layer(graph, features, state, far_paths)
                is_last = layer is self.rounds[-1] and end == max(graphs)
                if not is_last:
                    gains[end] = graph.path_gains(states[end].boresights)
        return states

    def _run_channel_rounds(
        self,
        link: Link,
        draws: Sequence[int],
        graphs: dict[int, PanelGraph],
        states: dict[int, PanelState],
    ) -> Iterator[Proposal]:
        assert self.channel_round is not None
        channels = [
            PanelChannel(seen, graphs[end], seeds=[2 * draw + end for draw in draws])
            for end, seen in ((TX, link.transposed()), (RX, link))
        ]
        # Jumps have no gradient, so gradients from here would mislead the geometry rounds.
        states = {end: PanelState(*map(Tensor.detach, state)) for end, state in states.items()}
        histories: list[StepHistory | None] = [None, None]
        for rounds_left in reversed(range(self.sizes["channel_rounds"])):
            jump_scores = []
            with torch.autocast(link.tx.rays.device.type, enabled=False):
                for end, far_end in _TURNS:
                    boresights = states[end].boresights
                    features = channels[end].features(
                        boresights, states[far_end].boresights, histories[end], rounds_left
                    )
                    states[end], scores, histories[end] = self.channel_round(
                        features, states[end], graphs[end].max_zenith
                    )
                    jump_scores.append(JumpScores(boresights, features, scores))
            yield Proposal((states[TX].boresights, states[RX].boresights), tuple(jump_scores))


def _rounds_float32_products(device: torch.device) -> bool:
    """Tell whether torch is set to multiply float32 matrices in TF32 or in bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def _repeat(by_panel: Tensor, layout: Layout, end: int) -> Tensor:
    """Repeat ``[cells, panels, A, 3]`` for the scenes that share each panel."""
    by_link = by_panel.unsqueeze(2 if end == layout.station_end else 1)
    return by_link.expand(-1, layout.stations, layout.users, -1, -1).flatten(0, 2)


def _steer(scenes: Scenes, directions: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the boresights that point the elements' main lobes along ``directions``."""

    def steer_panel(panel: Panel, lobes: Tensor) -> Tensor:
        boresights = panel.element.steer(lobes)
        return lobes if boresights is lobes else cap.project(boresights, panel.max_zenith)

    return steer_panel(scenes.tx, directions[TX]), steer_panel(scenes.rx, directions[RX])
