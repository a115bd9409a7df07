"""The network's layers. A round updates the states of one panel, and moves its boresights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear, pad, silu

from ratorch.model import cap
from ratorch.nn import channel_features
from ratorch.nn.channel_features import ChannelFeatures, StepHistory
from ratorch.nn.features import (
    ANTENNA_FEATURES,
    EDGE_FEATURES,
    PATH_FEATURES,
    PanelGraph,
    RoundFeatures,
)

# Only one antenna in this many may jump in a round, since each jump is scored as if it were alone.
_ANTENNAS_PER_JUMP = 8


class PanelState(NamedTuple):
    """What the network holds about one panel between rounds."""

    boresights: Tensor  # [B, A, 3]
    antennas: Tensor  # [B, A, width]
    paths: Tensor  # [B, P, width]
    normalised_paths: Tensor  # [B, P, width], kept because both panels read it


class JumpScores(NamedTuple):
    """How a channel round scored the ``C`` candidate boresights of each antenna of one panel."""

    boresights: Tensor  # [B, A, 3], before the round
    features: ChannelFeatures
    scores: Tensor  # [B, A, C]; not to jump has the score zero


class GeometryRound(nn.Module):
    """Passes messages from the antennas to the paths, and back by attention.

    Each antenna then moves towards the paths that it attends to, and along the surrogate's
    gradient, by two amounts that it predicts.
    """

    def __init__(self, width: int, edge_width: int, extended_features: bool) -> None:
        super().__init__()
        extra = 1 if extended_features else 0
        antenna_inputs, path_inputs = width + ANTENNA_FEATURES, width + PATH_FEATURES + extra
        self.from_antenna = _linear(antenna_inputs, 2 * edge_width)
        self.from_path = _linear(path_inputs, 2 * edge_width)
        self.from_edge = _linear(EDGE_FEATURES + extra, edge_width)
        self.update_paths = perceptron(path_inputs + 2 * width + edge_width, 2 * width, width)
        self.answer = _linear(width, edge_width)
        self.choose = _linear(edge_width, 1)
        self.update_antennas = perceptron(antenna_inputs + 2 * edge_width, width, width)
        self.move = _linear(width, 2)
        nn.init.zeros_(self.move.weight)

    def forward(
        self, graph: PanelGraph, features: RoundFeatures, state: PanelState, far_paths: Tensor
    ) -> PanelState:
        antenna_inputs = torch.cat([normalise(state.antennas), features.antennas], -1)
        path_inputs = torch.cat([state.normalised_paths, features.paths], -1)
        antenna_term, query = self.from_antenna(antenna_inputs).chunk(2, -1)
        path_term, key = self.from_path(path_inputs).chunk(2, -1)
        edges = self.from_edge(features.edges)
        edges = silu(edges.add_(antenna_term[:, :, None]).add_(path_term[:, None]))

        mean_path = (graph.share[:, None] @ state.normalised_paths).expand_as(state.paths)
        to_paths = [path_inputs, far_paths, mean_path, edges.mean(1)]
        paths = state.paths + self.update_paths(torch.cat(to_paths, -1))
        normalised_paths = normalise(paths)

        value = self.answer(normalised_paths)
        scores = torch.baddbmm(
            self.choose(edges)[..., 0], query, (key + value).mT, alpha=1 / math.sqrt(key.shape[-1])
        )
        attention = graph.mask.add(scores, alpha=2).softmax(-1)
        attended_edges = (attention[:, :, None] @ edges)[:, :, 0]
        to_antennas = [antenna_inputs, attended_edges, attention @ value]
        antennas = state.antennas + self.update_antennas(torch.cat(to_antennas, -1))

        gate, step_length = self.move(normalise(antennas)).split(1, -1)
        target = torch.lerp(state.boresights, attention @ graph.directions, gate.sigmoid())
        target = torch.addcmul(target, step_length, features.ascent)
        return PanelState(cap.project(target, graph.max_zenith), antennas, paths, normalised_paths)


class ChannelRound(nn.Module):
    """One step of the learned optimiser: a few antennas jump, and the others take a small step.

    No move is checked or taken back. Untrained, the round moves nothing, so it can be added to a
    trained network.
    """

    def __init__(self, width: int, edge_width: int) -> None:
        super().__init__()
        antenna_inputs = width + channel_features.ANTENNA_FEATURES
        self.update = perceptron(antenna_inputs + channel_features.ANTENNA_FEATURES, width, width)
        self.move = perceptron(antenna_inputs, width, channel_features.STEP_DIRECTIONS)
        self.from_antenna = _linear(antenna_inputs, edge_width)
        self.from_path = _linear(width, edge_width)
        self.from_aim = _linear(channel_features.CANDIDATE_FEATURES, edge_width)
        self.choose = _linear(edge_width, 1)
        nn.init.zeros_(self.move.get_parameter("2.weight"))
        nn.init.zeros_(self.choose.weight)

    def forward(
        self, features: ChannelFeatures, state: PanelState, max_zenith: float
    ) -> tuple[PanelState, Tensor, StepHistory]:
        """Return the new state, ``[B, A, C]`` the candidates' scores, and the step just taken."""
        panel_mean = features.antennas.mean(1, keepdim=True).expand_as(features.antennas)
        to_antennas = [normalise(state.antennas), features.antennas, panel_mean]
        antennas = state.antennas + self.update(torch.cat(to_antennas, -1))
        antenna_inputs = torch.cat([normalise(antennas), features.antennas], -1)

        step = (self.move(antenna_inputs)[:, :, None] @ features.step_directions)[:, :, 0]
        stepped = cap.project(state.boresights + step, max_zenith)

        # The first candidates are the paths. The random ones that follow have no state.
        random_candidates = features.candidates.shape[2] - state.paths.shape[1]
        path_term = pad(self.from_path(state.normalised_paths), (0, 0, 0, random_candidates))
        antenna_term = self.from_antenna(antenna_inputs)
        edges = self.from_aim(features.candidate_features) + antenna_term[:, :, None]
        scores = 8 * self.choose(silu(edges + path_term[:, None]))[..., 0]
        scores = scores.where(features.allowed, -1e4)
        targets, jumps = _select_jumps(scores.detach(), features.candidates)

        history = StepHistory(
            (stepped - state.boresights).detach() * ~jumps, features.ascent, jumps
        )
        state = state._replace(boresights=targets.where(jumps, stepped), antennas=antennas)
        return state, scores, history


def _select_jumps(scores: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """Return each antenna's best candidate ``[B, A, 3]``, and ``[B, A, 1]`` whether it jumps."""
    best_score, best_index = scores.max(-1, keepdim=True)
    leaders = best_score.topk(math.ceil(scores.shape[1] / _ANTENNAS_PER_JUMP), 1).indices
    is_leader = torch.zeros_like(best_score, dtype=torch.bool).scatter(1, leaders, True)
    targets = candidates.take_along_dim(best_index[..., None], 2)[:, :, 0]
    return targets, is_leader & (best_score > 0)


def normalise(states: Tensor) -> Tensor:
    """Apply layer normalisation without learned parameters."""
    return layer_norm(states, states.shape[-1:])


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Build a perceptron with one hidden layer."""
    return nn.Sequential(_linear(inputs, hidden), nn.SiLU(), _linear(hidden, outputs))


class _Linear(nn.Linear):
    """A linear layer that computes in the precision of its input."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight.to(input.dtype))


def _linear(inputs: int, outputs: int) -> nn.Linear:
    # Without biases every parameter is a matrix, and the Muon optimiser can train them all.
    return _Linear(inputs, outputs, bias=False)
