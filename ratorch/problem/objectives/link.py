"""The capacity of one link, as an objective.

It serves links with linked antennas. Where every antenna rotates by itself, each backend has a
faster problem class that needs no objective.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model.link import RX
from ratorch.problem.constants import MAX_CHANNEL_NORM
from ratorch.problem.linalg import mutual_information, squared_magnitude, whiten
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    WarmStartState,
    rows_at,
)
from ratorch.problem.precoding import drop_unused_streams, grad_channel, water_filling
from ratorch.problem.rates import Rates


@dataclass(frozen=True)
class LinkCapacity(Objective):
    """The capacity ``max log2 det(I + H Q H^H)`` of equation (19). It needs no warm start."""

    single_stream: bool = False

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return Evaluation(water_filling(h, self.single_stream).rates[..., 0])

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        precoding = water_filling(h, self.single_stream)
        return Evaluation(precoding.rates[..., 0]), grad_channel(h, precoding)

    def fix_precoders(self, h: Tensor, warm_start: WarmStartState, end: int) -> WarmStartState:
        precoding = water_filling(h, self.single_stream)
        precoder = precoding.precoder
        if end != RX:
            # The precoder of the reverse link H^T, equation (56).
            amplitudes = torch.linalg.vector_norm(precoder, dim=-2, keepdim=True)
            precoder = precoding.left.conj() * amplitudes
        return (drop_unused_streams(precoder).contiguous(),)

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        # Equation (29): the rate of the other antennas, plus what this group adds to it.
        (precoder,) = precoders
        others = (rows_at(h, update.end) @ precoder).index_fill(-2, update.ports, 0)
        nats_of_others, factor = mutual_information(others)
        # With the candidates as rows, a problem needs one matrix product for all of them.
        rows = update.rows.movedim(0, -3)
        streams = (rows.flatten(-3, -2) @ whiten(precoder, factor)).unflatten(-2, rows.shape[-3:-1])
        nats = nats_of_others[..., None] + _added_nats(streams)
        return nats[:, :, 0].movedim(-1, 0) / math.log(2)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        return self.score(h, drop_unused_streams(water_filling(h, single_stream=False).precoder))

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        # Each link is a cell of its own.
        rates = Rates()(h[..., None, :, :], precoder[..., None, :, :])[..., 0]
        is_finite = squared_magnitude(h).sum((-2, -1)).sqrt() < MAX_CHANNEL_NORM
        rates = rates.where(is_finite, math.nan)
        return Outcome(rates.sum(-1), rates, precoder)


def _added_nats(streams: Tensor) -> Tensor:
    """Compute ``log det(I + Z Z^H)`` for ``Z`` ``[..., r, S]``, from its smaller Gram matrix."""
    if streams.shape[-2] == 1:
        return squared_magnitude(streams).sum((-2, -1)).log1p()
    nats, _ = mutual_information(streams.mT if streams.shape[-2] < streams.shape[-1] else streams)
    return nats
