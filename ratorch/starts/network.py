"""The network that maps path geometry to boresights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from ratorch.errors import InputError, whole_number
from ratorch.model import cap
from ratorch.model.dominant_paths import strongest
from ratorch.model.link import Link
from ratorch.model.scenes import Scenes
from ratorch.starts.features import (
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


class Tokens(NamedTuple):
    """What the network holds about one panel between rounds."""

    boresights: Tensor  # [B, A, 3]
    antennas: Tensor  # [B, A, width]
    paths: Tensor  # [B, P, width]


class Network(nn.Module):
    """Boresights from geometry, for any arrays, poses, patterns, caps and paths.

    Antennas and paths are the two halves of a graph. In each round every antenna learns how well
    each path is served so far, and moves towards a mix of path directions. Both panels share the
    weights. Path phases, path order and padding have no effect.

    Antennas of one panel see nearly the same paths, yet must split among them. Their positions and
    a pseudo-random code tell them apart, and each ``draw`` of the codes gives another proposal.

    Args:
        width: Size of an antenna's or a path's state.
        edge_width: Size of the state of an antenna-path pair.
        rounds: Rounds of refinement, each with its own weights.
        max_paths: Only this many of the strongest paths are looked at.
    """

    def __init__(
        self, width: int = 48, edge_width: int = 16, rounds: int = 5, max_paths: int = 16
    ) -> None:
        super().__init__()
        sizes = {"width": width, "edge_width": edge_width, "rounds": rounds, "max_paths": max_paths}
        self.sizes = {name: whole_number(name, size, least=1) for name, size in sizes.items()}
        if max(self.sizes.values()) > _LARGEST:
            raise InputError(f"a network's sizes must not exceed {_LARGEST}, but are {self.sizes}")
        self.embed_antennas = _perceptron(ANTENNA_INPUTS, width, width)
        self.embed_paths = _perceptron(PATH_INPUTS, width, width)
        self.rounds = nn.ModuleList(_Round(width, edge_width) for _ in range(rounds))

    def forward(self, scenes: Scenes, draw: int = 0) -> tuple[Tensor, Tensor]:
        """One proposal: boresights ``[B, N, 3]`` and ``[B, M, 3]`` in the network's dtype.

        It sees polarised scenes and directional patterns through a scalar view, and sets no roll.
        """
        proposal = self.propose(scenes.scalar_view().snr_link(), draw)
        tx, rx = (
            own
            if (steered := p.element.steered(own)) is own
            else cap.project(steered, p.max_zenith)
            for own, p in zip(proposal, (scenes.tx, scenes.rx), strict=True)
        )
        return tx, rx

    def propose(self, link: Link, draw: int = 0) -> tuple[Tensor, Tensor]:
        """The same for a plain link ``[B]`` in units of SNR."""
        dtype = next(self.parameters()).dtype
        panels = views(link, strongest(link, self.sizes["max_paths"]), draw, dtype)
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
        return tokens[0].boresights, tokens[1].boresights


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


def _normal(tokens: Tensor) -> Tensor:
    return layer_norm(tokens, tokens.shape[-1:])


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(_linear(inputs, hidden), nn.SiLU(), _linear(hidden, outputs))


def _linear(inputs: int, outputs: int) -> nn.Linear:
    # Without biases every parameter is a matrix, and the Muon optimiser can train them all.
    return nn.Linear(inputs, outputs, bias=False)
