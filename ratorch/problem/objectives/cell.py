"""The objectives of a cell: the weighted sum rate, the min rate and the sum capacity.

Both directions are optimised as an uplink, by :mod:`.cell_precoding`. The true downlink precoders
are computed once, for the solution.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ratorch.problem.linalg import adjoint, block_matmul, squared_magnitude
from ratorch.problem.objectives import duality
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    WarmStartState,
    rows_at,
)
from ratorch.problem.objectives.cell_precoding import (
    AFTER_ROUND,
    COLD,
    FINAL,
    PRECODER_TOLERANCE,
    RESTART,
    UPLINK_SHARPNESS,
    WARM,
    CellPrecoding,
    all_converged,
    is_finite,
)
from ratorch.problem.objectives.uplink import Uplink
from ratorch.problem.rates import Rates

# The search holds about this many Gram matrices of a cell at once.
_GRAM_COPIES = 200


class CellObjective(CellPrecoding, Objective):
    """The objective of a cell. Its warm start is the uplink's precoders ``[B, G, K, M, M]``."""

    @property
    def has_kernels(self) -> bool:
        return not self.power_control

    def select(self, rows: Tensor) -> "CellObjective":
        return self if self.weights.ndim == 1 else replace(self, weights=self.weights[rows])

    def restrict_to(self, reachable: Tensor) -> "CellObjective":
        return replace(self, weights=self.weights * reachable)

    def thorough(self) -> "CellObjective":
        return replace(self, is_thorough=self.name == "sum-rate")

    def working_memory(self, ports: int) -> int:
        return 16 * _GRAM_COPIES * ports**2

    def next_approximation(self) -> "CellObjective | None":
        if self.name != "min-rate" or self.level + 1 == len(self._sharpness_schedule):
            return None
        return replace(self, level=self.level + 1)

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return self._search_precoders(h, warm_start, WARM if warm_start else COLD)

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        evaluation = self.evaluate(h, warm_start)
        (precoders,) = evaluation.warm_start
        uplink = Uplink(self._gram(h), precoders)
        precoded_channel = block_matmul(precoders, self._stack_users(h))
        gradient = uplink.grad_precoded_channel(self._grad_rates(uplink), precoded_channel)
        gradient = block_matmul(precoders.mH, gradient).conj().resolve_conj() * (2 / math.log(2))
        return evaluation, rows_at(gradient.unflatten(-2, (uplink.users, -1)), self._user_end)

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        if restart:
            return self._search_precoders(h, (), RESTART).warm_start
        return self.evaluate(h, warm_start).warm_start

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        if update.end == self._user_end:
            gram = self._gram(update.apply(h))
        else:
            # Each port of the base station adds a term of rank one to the Gram matrix.
            others = self._stack_users(h).index_fill(-1, update.ports, 0)
            columns = update.rows.mT.flatten(-3, -2)
            gram = others @ adjoint(others) + columns @ adjoint(columns)
        return self._nats(Uplink(gram, precoders[0])) / math.log(2)

    def finish_round(self, h: Tensor, warm_start: WarmStartState) -> WarmStartState:
        return self._search_precoders(h, warm_start, AFTER_ROUND).warm_start

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        uplink = Uplink(self._gram(h), warm_start[0])
        has_signal = squared_magnitude(h).sum((-2, -1)) > 0
        if self.name == "min-rate" and (self.downlink or self.power_control):
            uplink = _balance_sinr(uplink, has_signal, total_limit=self.downlink)
        if self.downlink:
            precoder = duality.downlink_precoder(self._stack_users(h), uplink, self._successive)
        else:
            precoder = uplink.precoders.mT * has_signal[..., None, None]
        return self.score(h, precoder)

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        rates = self._rates(h, precoder)
        if self.name != "min-rate":
            return Outcome((rates * self.weights).sum(-1), rates, precoder)
        # A user whom no orientation could reach does not count for the minimum.
        counts = h.ne(0).flatten(-2).any(-1) | (self.weights > 0)
        lowest = rates.where(counts, math.inf).amin(-1)
        return Outcome(lowest.masked_fill(lowest.isinf(), 0), rates, precoder)

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        rates = self.score(h, precoder).rates
        if self.name != "min-rate":
            return rates
        # By the envelope theorem, the optimum has the gradient of the Lagrangian.
        with torch.no_grad():
            if self.downlink:
                multipliers = duality.max_min_multipliers(h, precoder)
            else:
                multipliers = _soft_minimum_multipliers(rates)
        lagrangian = (multipliers * rates).sum(-1, keepdim=True)
        return rates.detach() + (lagrangian - lagrangian.detach()) * (rates > 0)

    def _rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        rates = Rates("downlink" if self.downlink else "uplink", successive=self._successive)
        return rates(h, precoder).where(is_finite(h)[..., None], math.nan)


def _balance_sinr(uplink: Uplink, has_signal: Tensor, total_limit: bool) -> Uplink:
    """Give all users the same SINR, by the fixed-point iteration ``q <- q / SINR``.

    Args:
        total_limit: Whether the sum of the powers is one, and not the largest of them.
    """

    def normalise(powers: Tensor) -> Tensor:
        used = powers.sum(-1, keepdim=True) if total_limit else powers.amax(-1, keepdim=True)
        return powers / used.clamp_min(1e-300)

    for step in range(FINAL.steps):
        sinr = uplink.sinr.real[..., 0, 0]
        powers = squared_magnitude(uplink.precoders)[..., 0, 0]
        balanced = normalise((powers / sinr.clamp_min(1e-150)).where(has_signal, 0))
        # Under strong interference, the plain iteration alternates between two points.
        powers = normalise(balanced + powers * has_signal) if step % 2 else balanced
        uplink = Uplink(uplink.gram, powers.sqrt()[..., None, None].to(uplink.gram.dtype))
        lowest = sinr.where(has_signal, math.inf).amin(-1)
        if all_converged(sinr.amax(-1) > lowest * (1 + PRECODER_TOLERANCE), step):
            break
    return uplink


def _soft_minimum_multipliers(rates: Tensor) -> Tensor:
    """Approximate the Lagrange multipliers of an uplink's min rate by the sharpest soft minimum."""
    return (-UPLINK_SHARPNESS[-1] * rates.log()).where(rates > 0, -1e300).softmax(-1)
