"""The capacity of one link, for antennas that turn together. Free ones have faster kernels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.problem import precoding as modes
from ratorch.problem.objectives.base import Objective, Outcome, RowUpdate, Score, WarmStartState


@dataclass(frozen=True)
class LinkCapacity(Objective):
    """``log2 det(I + H Q H^H)``. Its hints are the precoders of ``H^T`` and of ``H``."""

    single_stream: bool = False

    def evaluate(self, h: Tensor, near: WarmStartState) -> Score:
        return _score(modes.water_filling(h, self.single_stream))

    def value_and_gradient(self, h: Tensor, near: WarmStartState) -> tuple[Score, Tensor]:
        precoding = modes.water_filling(h, self.single_stream)
        return _score(precoding), modes.grad_channel(h, precoding)

    def evaluate_candidates(
        self, h: Tensor, warm_start: WarmStartState, change: RowUpdate
    ) -> Tensor:
        precoder = modes.drop_unused_streams(warm_start[change.end])
        others = (change.facing(h) @ precoder).index_fill(-2, change.rows, 0)
        rest, factor = modes.log_det(others)
        own = modes.whitened(precoder, factor)
        added = change.lines @ own
        nats = modes.log_det(added.mT if added.shape[-2] < added.shape[-1] else added)[0]
        return (rest + nats)[..., 0] / math.log(2)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        precoding = modes.water_filling(h, single_stream=False)
        return Outcome(
            precoding.rates.sum(-1), precoding.rates, modes.drop_unused_streams(precoding.precoder)
        )


def _score(precoding: modes.Precoding) -> Score:
    amplitudes = torch.linalg.vector_norm(precoding.precoder, dim=-2, keepdim=True)
    return Score(precoding.rates[..., 0], (precoding.left.conj() * amplitudes, precoding.precoder))
