"""The capacity of one link, for antennas that turn together. Free ones have faster kernels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.kernels.eager import modes
from ratorch.kernels.objectives.base import Change, Hints, Objective, Outcome, Score


@dataclass(frozen=True)
class LinkCapacity(Objective):
    """``log2 det(I + H Q H^H)``. Its hints are the precoders of ``H^T`` and of ``H``."""

    single_stream: bool = False

    def score(self, h: Tensor, near: Hints) -> Score:
        return _score(modes.exact(h, self.single_stream))

    def probe(self, h: Tensor, near: Hints) -> tuple[Score, Tensor]:
        precoding = modes.exact(h, self.single_stream)
        return _score(precoding), modes.pull(h, precoding)

    def tried(self, h: Tensor, hints: Hints, change: Change) -> Tensor:
        root = modes.used(hints[change.end])
        others = (change.facing(h) @ root).index_fill(-2, change.rows, 0)
        rest, factor = modes.log_det(others)
        own = modes.whitened(root, factor)
        added = change.lines @ own
        nats = modes.log_det(added.mT if added.shape[-2] < added.shape[-1] else added)[0]
        return (rest + nats)[..., 0] / math.log(2)

    def outcome(self, h: Tensor, hints: Hints) -> Outcome:
        precoding = modes.exact(h, single_stream=False)
        return Outcome(precoding.rates.sum(-1), precoding.rates, modes.used(precoding.root))


def _score(precoding: modes.Precoding) -> Score:
    amplitudes = torch.linalg.vector_norm(precoding.root, dim=-2, keepdim=True)
    return Score(precoding.rates[..., 0], (precoding.left.conj() * amplitudes, precoding.root))
