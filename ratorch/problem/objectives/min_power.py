"""The least total power at which each user with one port reaches its SINR target.

By duality, a downlink needs the same total power as the uplink with these targets. The uplink's
least powers ``q`` are the fixed point of ``q_k = target_k q_k / SINR_k(q)``, with MMSE combining.
Newton's method finds it: each step holds the combiners, and solves for the powers that meet all
targets under them. With the MSE matrix ``E``, the factors ``v`` on the present powers solve

    (1 - E_kk)^2 / target_k v_k - sum_{j != k} |E_kj|^2 v_j = (E - E^2)_kk.

That symmetric system has a positive solution just if it is positive definite. From then on, the
steps fall to the optimum quadratically. Until then, a damped and boosted step of the fixed-point
iteration improves the combiners.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ratorch.problem.linalg import inverse_factor, real_diagonal, squared_magnitude
from ratorch.problem.objectives import duality
from ratorch.problem.objectives.base import Evaluation, Outcome, SearchKind, WarmStartState
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.cell_precoding import (
    FINAL,
    PrecoderSearch,
    all_converged,
    is_finite,
)
from ratorch.problem.objectives.uplink import Uplink

# The search maximises this power [W] over the total power. That is always below one, so that all of
# its tolerances are relative.
POWER_UNIT = 1e-30
# The search charges this power [W] for infeasible targets, and for each user without signal.
PENALTY_POWER = 1e60
# Targets count as infeasible if a user needs this many times its power without interference.
MAX_POWER_FACTOR = 1e10
# A user without signal has this power, which disturbs nobody but shows how much it would need.
PROBING_POWER = 1e-40
# Where Newton's step fails, the powers are multiplied by BOOST (target / SINR)^DAMPING.
BOOST, DAMPING = 4.0, 0.8
# The iteration has converged when a step changes no power by more than this share.
POWER_TOLERANCE = 1e-6
# The limit on the steps, unless the effort has a higher one.
MAX_STEPS = 60
# A target counts as met if it is missed by less than this [dB].
_SLACK_TOLERANCE = 1e-3


class _NewtonStep(NamedTuple):
    """What follows from an uplink's powers, for each user ``[..., K]``.

    Attributes:
        shortfalls: Its target over its SINR.
        factors: Newton's factor on its power; NaN if no powers meet the targets.
        savings: The total power [W] that one more nat/s/Hz of its rate saves, at the optimum.
    """

    shortfalls: Tensor
    factors: Tensor
    savings: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class MinPower(CellObjective):
    """Its values are :data:`POWER_UNIT` over a group's mean power, and its outcome that power [W].

    Attributes:
        weights: ``[K]`` or ``[B, G, K]`` the targets; zero for a user without any path.
        targets: The same for all users, as ratios.
        power: ``[]`` or ``[B, G, K]`` the power [W] to which each user's channel is scaled.
    """

    name: str = field(default="min-power")
    targets: Tensor
    power: Tensor

    @classmethod
    def of(cls, sinr_db: Tensor, downlink: bool, power: Tensor) -> Self:
        """Make the objective for the targets ``sinr_db``, ``[K]`` or ``[B, G, K]``."""
        targets = 10 ** (sinr_db / 10)
        return cls(downlink=downlink, weights=targets, targets=targets, power=power)

    @property
    def search(self) -> SearchKind:
        return "power"

    def select(self, rows: Tensor) -> Self:
        names = ("weights", "targets", "power")
        by_problem = {name: value for name in names if (value := getattr(self, name)).ndim == 3}
        return replace(self, **{name: value[rows] for name, value in by_problem.items()})

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        has_signal = squared_magnitude(h).sum((-2, -1), keepdim=True) > 0
        precoder = warm_start[0] * has_signal
        if self.downlink:
            uplink = Uplink(self._gram(h), precoder)
            amplitude = squared_magnitude(precoder).sum((-3, -2, -1), keepdim=True).sqrt()
            precoder = duality.downlink_precoder(self._stack_users(h), uplink, False) * amplitude
        outcome = self.score(h, precoder.nan_to_num(0))
        assert outcome.feasible is not None
        return outcome._replace(values=outcome.values.masked_fill(~outcome.feasible, math.inf))

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        rates = self._rates(h, precoder)
        slack = 10 * ((rates * math.log(2)).expm1() / self.targets).log10()
        total = (squared_magnitude(precoder).sum((-2, -1)) * self.power).sum(-1)
        # Channels that are not finite are a failure, and say nothing about the targets.
        feasible = ~(slack < -_SLACK_TOLERANCE).any(-1)
        return Outcome(total, rates, precoder, slack={"sinr": slack}, feasible=feasible)

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        """Return each cell's least power [W] for all of its users; infinity if there is none."""
        gram = self._gram(h.to(torch.complex128))
        with torch.no_grad():
            powers, is_solved = self._find_powers(gram, None, FINAL.steps)
            savings = self._newton_step(_uplink(gram, powers)).savings
        is_feasible = (is_solved & (real_diagonal(gram) > 0).all(-1))[..., None]
        powers, savings = powers.where(is_feasible, 0), savings.where(is_feasible, 0)
        # By the envelope theorem, the optimum has the gradient of the Lagrangian.
        rates = _uplink(gram, powers).rates
        total = (powers * self.power - savings * (rates - rates.detach())).sum(-1, keepdim=True)
        return total.where(is_feasible, math.inf).expand_as(powers)

    def _nats(self, uplink: Uplink) -> Tensor:
        """Estimate the objective from one step of the fixed-point iteration."""
        powers = squared_magnitude(uplink.precoders)[..., 0, 0] * self.power
        needed = powers * self._shortfalls(uplink)
        return _over_mean(needed.clamp_max(PENALTY_POWER).sum(-1)) * math.log(2)

    def _grad_rates(self, uplink: Uplink) -> Tensor:
        step, powers = self._newton_step(uplink), squared_magnitude(uplink.precoders)[..., 0, 0]
        is_solved = ((step.factors - 1).abs() < POWER_TOLERANCE**0.5).all(-1)
        values = _over_mean(self._total_power(uplink.gram, powers, is_solved))
        slopes = values.square() * (math.log(2) / POWER_UNIT)
        return (slopes[..., None] * step.savings).where(is_solved[..., None], 0)

    def _search_precoders(
        self, h: Tensor, starts: WarmStartState, effort: PrecoderSearch
    ) -> Evaluation:
        """Find the exact powers, from the first of ``starts`` if there is one."""
        gram, start = self._gram(h), squared_magnitude(starts[0])[..., 0, 0] if starts else None
        powers, is_solved = self._find_powers(gram, start, max(effort.steps, MAX_STEPS))
        values = _over_mean(self._total_power(gram, powers, is_solved))
        return Evaluation(values.where(is_finite(h), math.nan), (_amplitudes(powers),))

    def _total_power(self, gram: Tensor, powers: Tensor, is_solved: Tensor) -> Tensor:
        """Add up the powers ``[...]`` [W], with the penalties."""
        total = (powers * self.power).where(self._has_signal(gram), 0).sum(-1)
        blocked = ((self.weights > 0) & ~self._has_signal(gram)).sum(-1).to(total.dtype)
        return total.where(is_solved, PENALTY_POWER) + PENALTY_POWER * blocked

    def _has_signal(self, gram: Tensor) -> Tensor:
        """Tell for each user ``[..., K]`` whether it counts, and needs less than the penalty."""
        return (self.weights > 0) & (real_diagonal(gram) * PENALTY_POWER > self.weights)

    def _find_powers(self, gram: Tensor, start: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
        """Return the powers ``[..., K]``, and ``[...]`` whether they meet the targets.

        If none do, they give the users about the same shortfall, at the limit on the powers.
        """
        has_signal = self._has_signal(gram)
        alone = self.weights / real_diagonal(gram)
        limits = alone * (MAX_POWER_FACTOR / self.weights.clamp_max(1))

        def limit(powers: Tensor) -> tuple[Tensor, Tensor]:
            excess = (powers / limits).where(has_signal, 0).amax(-1, keepdim=True)
            return (powers / excess.clamp_min(1)).where(has_signal, PROBING_POWER), excess[
                ..., 0
            ] > 1

        powers, is_limited = limit(alone if start is None else start.clamp(alone, limits))
        is_solved, active = torch.zeros_like(is_limited), torch.ones_like(is_limited)
        for index in range(steps):
            shortfalls, factors, _ = self._newton_step(_uplink(gram, powers))
            # Powers at the limit that meet no target show that no lower ones meet them all.
            all_fall_short = (shortfalls > 1).where(has_signal, True).all(-1)
            active = active & ~(is_limited & all_fall_short) & shortfalls.isfinite().all(-1)
            is_solved |= active & ((factors - 1).abs() < POWER_TOLERANCE).all(-1)
            is_valid = (factors > 0).all(-1, keepdim=True)
            moved, is_limited = limit(powers * factors.where(is_valid, BOOST * shortfalls**DAMPING))
            powers = moved.where(active[..., None], powers)
            active = active & ~is_solved
            if all_converged(active, index, every=4):
                break
        return powers, is_solved

    def _shortfalls(self, uplink: Uplink) -> Tensor:
        return self.weights / uplink.sinr.real[..., 0, 0].clamp_min(1e-200)

    def _newton_step(self, uplink: Uplink) -> _NewtonStep:
        has_signal, shortfalls = self._has_signal(uplink.gram), self._shortfalls(uplink)
        mse = real_diagonal(uplink.error_covariance)
        # This is E_kk (1 - E_kk), with all of its digits at a low SINR too.
        signal = mse.square() * uplink.sinr.real[..., 0, 0]
        couples = has_signal[..., None] & has_signal[..., None, :]
        coupling = (squared_magnitude(uplink.error_covariance) * couples).triu(1)
        coupling = coupling + coupling.mT
        system = (signal / shortfalls).where(has_signal, 1).diag_embed() - coupling
        noise = (signal - coupling.sum(-1)).where(has_signal, 1)
        powers = squared_magnitude(uplink.precoders)[..., 0, 0] * self.power * has_signal
        root = inverse_factor(system)
        factors, multipliers = (root @ (root.mT @ torch.stack([noise, powers], -1))).unbind(-1)
        return _NewtonStep(shortfalls, factors, multipliers * mse)


def _amplitudes(powers: Tensor) -> Tensor:
    return powers.sqrt()[..., None, None].to(torch.complex128)


def _uplink(gram: Tensor, powers: Tensor) -> Uplink:
    return Uplink(gram, _amplitudes(powers))


def _over_mean(total_power: Tensor) -> Tensor:
    """Give all cells of a group ``[..., G]`` the value of their mean power."""
    mean = total_power.mean(-1, keepdim=True).clamp_min(POWER_UNIT**2)
    return (POWER_UNIT / mean).expand_as(total_power)
