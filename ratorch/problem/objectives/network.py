"""The weighted sum rate of a downlink from several base stations, with linear precoding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ratorch.model.link import TX
from ratorch.problem.linalg import adjoint
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    SearchKind,
    WarmStartState,
)
from ratorch.problem.objectives.cell_precoding import is_finite
from ratorch.problem.objectives.network_precoding import NetworkDownlink, PrecoderState
from ratorch.problem.objectives.starts import (
    THOROUGH_STAGES,
    THOROUGH_STARTS,
    Stage,
    Starts,
    keep_best_starts,
    split_into_blocks,
)
from ratorch.problem.objectives.uplink import Uplink
from ratorch.problem.rates import Rates

# Updates of the precoders: to choose the users of a hop, after a round of a coordinate pass, from a
# start, and for a solution.
_STEPS_TO_SELECT, _STEPS_AFTER_ROUND, _STEPS_FROM_START, _MAX_STEPS = 2, 3, 12, 200
# The search holds about this many Gram matrices for each station, and this many more.
_GRAMS_PER_STATION, _OTHER_GRAMS = 12, 60


@dataclass(frozen=True, eq=False)
class NetworkSumRate(Objective):
    """Its channels are ``[B, G, J K, M, N]``, and its warm start is a :class:`PrecoderState`.

    Attributes:
        weights: ``[C, K]`` or ``[B, G, C, K]`` the weight of each user in the cluster of stations
            that serves it, and zero in the others. It is also zero if no path joins the user to
            that cluster.
        stations: ``J``.
        is_thorough: Whether the best precoders are sought from many more starts.
    """

    weights: Tensor
    stations: int
    is_thorough: bool = False

    @classmethod
    def of(cls, weights: Tensor, stations: int, serving: list[int] | Tensor | None) -> Self:
        """Make the objective from the users' ``weights`` and, if any, each user's one station.

        Each is ``[K]``, or ``[B, G, K]`` if it differs between the networks.
        """
        if serving is None:
            return cls(weights[..., None, :], stations)
        serving = torch.as_tensor(serving, device=weights.device)
        serves = serving[..., None, :] == torch.arange(stations, device=weights.device)[:, None]
        return cls(weights[..., None, :] * serves, stations)

    @property
    def search(self) -> SearchKind:
        return "network"

    def select(self, rows: Tensor) -> Self:
        return self if self.weights.ndim == 2 else replace(self, weights=self.weights[rows])

    def restrict_to(self, reachable: Tensor) -> Self:
        clusters, users = self.weights.shape[-2:]
        by_cluster = reachable.unflatten(-1, (clusters, -1, users))
        return replace(self, weights=self.weights * by_cluster.any(-2))

    def thorough(self) -> Self:
        return replace(self, is_thorough=True)

    def working_memory(self, ports: int) -> int:
        return 16 * (_GRAMS_PER_STATION * self.stations + _OTHER_GRAMS) * ports**2

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        downlink = self._downlink(h)
        if warm_start:
            return _evaluation(h, *downlink.update(PrecoderState(*warm_start)))
        return _evaluation(h, *downlink.iterate(downlink.equal_powers(), _STEPS_FROM_START))

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        evaluation = self.evaluate(h, warm_start)
        gradient = self._downlink(h).gradient(PrecoderState(*evaluation.warm_start))
        return evaluation, gradient.reshape(h.shape) / math.log(2)

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        if restart:
            # Chains with other boresights then serve other users, which no antenna's move does.
            downlink = self._downlink(h)
            return _best_start(downlink, downlink.starts(), [(_STEPS_TO_SELECT, 1)])
        return self.evaluate(h, warm_start).warm_start

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        """Compute the sum rate of the dual uplink, which has the gradient of the objective."""
        state = PrecoderState(*precoders)
        entries = self._downlink(h).entries
        if update.end != TX:
            changed = (
                update._replace(rows=rows) for rows in split_into_blocks(update.rows, entries)
            )
            nats = [self._downlink(block.apply(h)).dual_rate(state) for block in changed]
            return torch.cat(nats) / math.log(2)
        # Only one cluster changes. Each of its ports adds a term of rank one to its Gram matrix.
        clusters, users = self.weights.shape[-2:]
        station = update.users.start // users
        cluster = station if clusters > 1 else 0
        scale = state.multipliers.rsqrt()
        others = self._downlink(h).channel * scale
        others[..., station, :, :].index_fill_(-1, update.ports, 0)
        others = others.unflatten(-3, (clusters, -1))[..., cluster, :, :, :]
        columns = update.rows.mT.flatten(-3, -2) * scale[..., station, :, :]
        gram = (others @ adjoint(others)).sum(-3)
        blocks = split_into_blocks(columns, gram.numel())
        rates = torch.cat(
            [Uplink(gram + c @ adjoint(c), state.dual_precoders).rates for c in blocks]
        )
        return (rates * self.weights[..., cluster, :]).sum(-1) / math.log(2)

    def finish_round(self, h: Tensor, warm_start: WarmStartState) -> WarmStartState:
        return self._downlink(h).iterate(PrecoderState(*warm_start), _STEPS_AFTER_ROUND)[1]

    def optimise_precoders(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        downlink = self._downlink(h)
        starts = downlink.starts(tabu=True)
        if warm_start:
            pairs = zip(warm_start, starts, strict=True)
            starts = PrecoderState(*(torch.cat([warm[None], others]) for warm, others in pairs))
        state = _best_start(downlink, starts, [(_STEPS_FROM_START, 1)])
        nats, state = downlink.iterate(state, _MAX_STEPS)
        if self.is_thorough:
            drawn, stages = (
                downlink.random_starts(THOROUGH_STARTS),
                [*THOROUGH_STAGES, (_MAX_STEPS, 1)],
            )
            for is_local in (False, True):
                starts = state.perturbed(drawn) if is_local else drawn
                other_nats, other = downlink.iterate(_best_start(downlink, starts, stages), 0)
                nats, state = nats.fmax(other_nats), other.where(other_nats > nats, state)
        return _evaluation(h, nats, state)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        by_user = PrecoderState(*warm_start).precoder.unflatten(-1, (self.weights.shape[-1], -1))
        return self.score(h, by_user.movedim(-2, -3).flatten(-4, -3))

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        by_station = (tensor.unflatten(-3, (self.stations, -1)) for tensor in (h, precoder))
        rates = Rates(stations=self.stations)(*by_station).where(is_finite(h)[..., None], math.nan)
        return Outcome((rates * self.weights.sum(-2)).sum(-1), rates.tile(self.stations), precoder)

    def _downlink(self, h: Tensor) -> NetworkDownlink:
        return NetworkDownlink(h.unflatten(-3, (self.stations, -1)).flatten(-3, -2), self.weights)


def _best_start(
    downlink: NetworkDownlink, starts: PrecoderState, stages: Sequence[Stage]
) -> PrecoderState:
    """Update ``starts`` ``[S, ...]`` in ``stages``, and return the best result."""

    def improve(block: Starts, steps: int) -> tuple[Tensor, Starts]:
        return downlink.iterate(PrecoderState(*block), steps)

    best = keep_best_starts(improve, starts, stages, downlink.entries)
    return PrecoderState(*(tensor[0] for tensor in best))


def _evaluation(h: Tensor, nats: Tensor, state: PrecoderState) -> Evaluation:
    return Evaluation((nats / math.log(2)).where(is_finite(h), math.nan), state)
