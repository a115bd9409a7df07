"""The network that maps path geometry to boresights."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, silu

from ratorch.errors import InputError, whole_number
from ratorch.model import cap
from ratorch.model.dominant_paths import dominant_paths
from ratorch.model.link import Link
from ratorch.model.scenes import Scenes
from ratorch.nn import channel_features as channel_cues
from ratorch.nn.channel_features import ChannelCues, ChannelView, Trail
from ratorch.nn.features import (
    ANTENNA_CUES,
    ANTENNA_INPUTS,
    EDGE_CUES,
    PATH_CUES,
    PATH_INPUTS,
    Cues,
    View,
    views,
)

_LARGEST = 1024
# Only one antenna in this many may jump in a round, since each jump is scored as if it were alone.
_JUMPS_ONE_IN = 8


class Tokens(NamedTuple):
    """What the network holds about one panel between rounds."""

    boresights: Tensor  # [B, A, 3]
    antennas: Tensor  # [B, A, width]
    paths: Tensor  # [B, P, width]


class Choice(NamedTuple):
    """How a channel round scored the aims of one panel's antennas."""

    boresights: Tensor  # [B, A, 3], before the round
    cues: ChannelCues
    scores: Tensor  # [B, A, C]; staying scores zero


class Stage(NamedTuple):
    """Both panels' boresights, and the choices of the channel round that led there, if one did."""

    boresights: tuple[Tensor, Tensor]
    choices: tuple[Choice, ...] = ()


class Network(nn.Module):
    """Boresights from geometry, for any arrays, poses, patterns, caps and paths.

    Antennas and paths are the two halves of a graph. In each round every antenna learns how well
    each path is served so far, and moves towards a mix of path directions. Both panels share the
    weights. Path order and padding have no effect.

    The first ``rounds`` deal the antennas out over the paths, and see no path phases. The
    ``channel_rounds`` that follow are a learned optimiser of fixed depth. They are told the true
    capacity's gradient, and its change if one antenna alone took another aim. From that they choose
    a few antennas to jump, and a step for the rest. No round checks its move or takes one back.

    Antennas of one panel see nearly the same paths, yet must split among them. Their positions and
    a pseudo-random code tell them apart, and each ``draw`` of the codes gives another proposal.

    Args:
        width: Size of an antenna's or a path's state.
        edge_width: Size of the state of an antenna-path pair.
        rounds: Rounds of refinement, each with its own weights.
        max_paths: Only this many of the strongest paths are looked at.
        channel_rounds: Further rounds, which see the true channel and share their weights.
    """

    def __init__(
        self,
        width: int = 48,
        edge_width: int = 16,
        rounds: int = 5,
        max_paths: int = 16,
        channel_rounds: int = 0,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "edge_width": edge_width, "rounds": rounds, "max_paths": max_paths}
        self.sizes = {name: whole_number(name, size, least=1) for name, size in sizes.items()}
        if whole_number("channel_rounds", channel_rounds):
            self.sizes["channel_rounds"] = int(channel_rounds)
        if max(self.sizes.values()) > _LARGEST:
            raise InputError(f"a network's sizes must not exceed {_LARGEST}, but are {self.sizes}")
        self.embed_antennas = _perceptron(ANTENNA_INPUTS, width, width)
        self.embed_paths = _perceptron(PATH_INPUTS, width, width)
        self.rounds = nn.ModuleList(_Round(width, edge_width) for _ in range(rounds))
        self.channel_round = _ChannelRound(width, edge_width) if channel_rounds else None

    def forward(self, scenes: Scenes, draw: int = 0) -> tuple[Tensor, Tensor]:
        """One proposal: boresights ``[B, N, 3]`` and ``[B, M, 3]`` in the network's dtype.

        It sees polarised scenes and directional patterns through a scalar view, and sets no roll.
        """
        return _steered(scenes, self.propose(scenes.scalar_view().snr_link(), draw))

    def propose(self, link: Link, draw: int = 0) -> tuple[Tensor, Tensor]:
        """The same for a plain link ``[B]`` in units of SNR."""
        return self.proposals(link, [draw])[0]

    def proposals(self, link: Link, draws: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
        """One for each of ``draws``, in one pass."""
        (last,) = deque(self._stages(link.map(lambda t: torch.cat([t] * len(draws))), draws), 1)
        tx, rx = (own.tensor_split(len(draws)) for own in last.boresights)
        return list(zip(tx, rx, strict=True))

    def stages(self, scenes: Scenes, draw: int = 0) -> list[Stage]:
        """For training: the stage after the phase-free rounds, and after each channel round."""
        stages = self._stages(scenes.scalar_view().snr_link(), [draw])
        return [Stage(_steered(scenes, boresights), choices) for boresights, choices in stages]

    def _stages(self, link: Link, draws: Sequence[int]) -> Iterator[Stage]:
        dtype = next(self.parameters()).dtype
        panels = views(link, dominant_paths(link, self.sizes["max_paths"]), draws, dtype)
        tokens = [
            Tokens(view.start, self.embed_antennas(view.antennas), self.embed_paths(view.paths))
            for view in panels
        ]
        for refine in self.rounds:
            # The panels take turns, so the receiver answers the transmitter's latest move.
            for near, far in ((0, 1), (1, 0)):
                cues = panels[near].cues(
                    tokens[near].boresights, panels[far].coverage(tokens[far].boresights)
                )
                tokens[near] = refine(panels[near], cues, tokens[near], tokens[far].paths)
        yield Stage((tokens[0].boresights, tokens[1].boresights))
        if self.channel_round is not None:
            links = link.to(dtype).transposed(), link.to(dtype)
            channels = [
                ChannelView.of(links[end], panels[end], [2 * draw + end for draw in draws])
                for end in (0, 1)
            ]
            # No gradient sees the jumps, so those from later rounds would mislead the earlier ones.
            dealt = [Tokens(*(part.detach() for part in own)) for own in tokens]
            yield from self.channel_round.unroll(channels, dealt, self.sizes["channel_rounds"])


class _Round(nn.Module):
    def __init__(self, width: int, edge_width: int) -> None:
        super().__init__()
        self.from_antenna = _linear(width + ANTENNA_CUES, 2 * edge_width)
        self.from_path = _linear(width + PATH_CUES, 2 * edge_width)
        self.from_edge = _linear(EDGE_CUES, edge_width)
        self.update_paths = _perceptron(3 * width + edge_width + PATH_CUES, 2 * width, width)
        self.answer = _linear(width, edge_width)
        self.choose = _linear(edge_width, 1)
        self.update_antennas = _perceptron(width + 2 * edge_width + ANTENNA_CUES, width, width)
        self.move = _linear(width, 2)
        nn.init.zeros_(self.move.weight)

    def forward(self, view: View, cues: Cues, tokens: Tokens, far_paths: Tensor) -> Tokens:
        boresights, antennas, paths = tokens
        own = torch.cat([_normal(antennas), cues.antennas], -1)
        path = torch.cat([_normal(paths), cues.paths], -1)
        by_antenna, query = self.from_antenna(own).chunk(2, -1)
        by_path, key = self.from_path(path).chunk(2, -1)
        edges = silu(self.from_edge(cues.edges) + by_antenna[:, :, None] + by_path[:, None])

        summary = (view.share[:, None] @ path[..., : paths.shape[-1]]).expand_as(paths)
        heard = [path, _normal(far_paths), summary, edges.mean(1)]
        paths = paths + self.update_paths(torch.cat(heard, -1))

        answer = self.answer(_normal(paths))
        scores = self.choose(edges)[..., 0] + query @ (key + answer).mT / math.sqrt(key.shape[-1])
        choice = (2 * scores + view.mask).softmax(-1)
        gathered = [own, (choice[..., None] * edges).sum(2), choice @ answer]
        antennas = antennas + self.update_antennas(torch.cat(gathered, -1))

        jump, climb = self.move(_normal(antennas)).split(1, -1)
        target = torch.lerp(boresights, choice @ view.directions, jump.sigmoid())
        boresights = cap.project(target + climb * cues.ascent, view.max_zenith)
        return Tokens(boresights, antennas, paths)


class _ChannelRound(nn.Module):
    """Untrained, it moves nothing, so it can be added to a trained network."""

    def __init__(self, width: int, edge_width: int) -> None:
        super().__init__()
        own = width + channel_cues.ANTENNA_CUES
        self.update = _perceptron(own + channel_cues.ANTENNA_CUES, width, width)
        self.move = _perceptron(own, width, channel_cues.WAYS)
        self.from_antenna = _linear(own, edge_width)
        self.from_path = _linear(width, edge_width)
        self.from_aim = _linear(channel_cues.AIM_CUES, edge_width)
        self.choose = _linear(edge_width, 1)
        nn.init.zeros_(self.move.get_parameter("2.weight"))
        nn.init.zeros_(self.choose.weight)

    def unroll(
        self, channels: list[ChannelView], tokens: list[Tokens], rounds: int
    ) -> Iterator[Stage]:
        """The stage after each of ``rounds`` rounds, in which the panels take turns."""
        trails: list[Trail | None] = [None, None]
        for left in reversed(range(rounds)):
            choices = []
            for near, far in ((0, 1), (1, 0)):
                own, channel = tokens[near].boresights, channels[near]
                cues = channel.cues(own, tokens[far].boresights, trails[near], left)
                tokens[near], scores, trails[near] = self(cues, tokens[near], channel.view)
                choices.append(Choice(own, cues, scores))
            yield Stage((tokens[0].boresights, tokens[1].boresights), tuple(choices))

    def forward(
        self, cues: ChannelCues, tokens: Tokens, view: View
    ) -> tuple[Tokens, Tensor, Trail]:
        boresights, antennas, paths = tokens
        peers = cues.antennas.mean(1, keepdim=True).expand_as(cues.antennas)
        antennas = antennas + self.update(torch.cat([_normal(antennas), cues.antennas, peers], -1))
        own = torch.cat([_normal(antennas), cues.antennas], -1)

        step = (self.move(own)[:, :, None] @ cues.ways)[:, :, 0]
        stepped = cap.project(boresights + step, view.max_zenith)

        further = cues.aims.shape[2] - paths.shape[1]
        by_path = pad(self.from_path(_normal(paths)), (0, 0, 0, further))
        edges = self.from_aim(cues.about_aims) + self.from_antenna(own)[:, :, None]
        scores = (8 * self.choose(silu(edges + by_path[:, None]))[..., 0]).where(cues.open, -1e4)
        aims, jumps = _jumps(scores.detach(), cues.aims)

        trail = Trail((stepped - boresights).detach() * ~jumps, cues.ascent, jumps)
        return Tokens(aims.where(jumps, stepped), antennas, paths), scores, trail


def _steered(scenes: Scenes, lobes: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The boresights that point the elements' main lobes along ``lobes``."""
    tx, rx = (
        own if (steered := p.element.steer(own)) is own else cap.project(steered, p.max_zenith)
        for own, p in zip(lobes, (scenes.tx, scenes.rx), strict=True)
    )
    return tx, rx


def _jumps(scores: Tensor, aims: Tensor) -> tuple[Tensor, Tensor]:
    """Each antenna's best aim ``[B, A, 3]``, and ``[B, A, 1]`` whether it jumps there."""
    best, which = scores.max(-1, keepdim=True)
    keenest = best.topk(math.ceil(best.shape[1] / _JUMPS_ONE_IN), 1).indices
    jumps = torch.zeros_like(best, dtype=torch.bool).scatter(1, keenest, True) & (best > 0)
    return aims.take_along_dim(which[..., None], 2)[:, :, 0], jumps


def _normal(tokens: Tensor) -> Tensor:
    return layer_norm(tokens, tokens.shape[-1:])


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(_linear(inputs, hidden), nn.SiLU(), _linear(hidden, outputs))


def _linear(inputs: int, outputs: int) -> nn.Linear:
    # Without biases every parameter is a matrix, and the Muon optimiser can train them all.
    return nn.Linear(inputs, outputs, bias=False)
