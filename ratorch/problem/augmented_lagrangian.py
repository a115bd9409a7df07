"""Maximisation under constraints, by the method of multipliers, for a batch of problems.

To maximise ``f(x)`` subject to ``c(x) >= 0``, BFGS maximises the augmented Lagrangian

    f(x) - sum(relu(multiplier - penalty c(x))^2 - multiplier^2) / (2 penalty),

and whenever it has settled, ``multiplier <- relu(multiplier - penalty c(x))``. Each problem does so
in its own time. Without constraints, this is plain BFGS.

The functions may have any units. So each penalty is a factor times ``|grad f| / |grad c|^2``, with
gradient norms that come from a few random steps, and the factor grows while a violation persists.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.quasi_newton import Ascent, Extras, Function

Parts = Callable[[Tensor, Extras], tuple[Tensor, Tensor, Extras]]
"""Maps points ``[B, n]`` to the objective ``[B]`` and the constraints ``[B, C]``, for autograd."""

# Convergence is tested after this many evaluations, which is also when the host waits for a GPU.
_TEST_INTERVAL = 10
# BFGS can pause for some steps before it rises again, so it runs to this share of the tolerance.
_TOLERANCE_FACTOR = 0.1
# For the same reason, this share of the progress before the last test is expected again.
_PAUSE = 0.25
# The multipliers are updated when BFGS expects less than this share of the error that they leave,
# or after this many tests.
_SETTLED, _MAX_TESTS = 0.3, 4
# Of the starts of one problem, the worse half stops after each so many tests, down to this number.
_TESTS_TO_HALVE, _MIN_RIVALS = 4, 2
# The scales are measured again after a move of this length.
_LARGE_MOVE = 1.0
# A constraint's scale changes only as far as needed to stay within this factor of its gradient's
# norm. Penalties that followed each norm would let the constraints take turns at being missed.
_SCALE_RANGE = 5.0
# A large move drops a multiplier that exceeds what its penalty gives at this many scales.
_MAX_PRICE = 10.0
# A constraint is far from holding if it is missed by more than this many times its scale.
_FAR = 5.0
# BFGS starts again if a penalty has changed by more than this factor.
_LARGE_CHANGE = 30.0
# The factor on the penalties: at first, its growth, and the one at which a problem is given up.
_FIRST_FACTOR, _GROWTH, _MAX_FACTOR = 3.0, 3.0, 1e6
# A penalty grows unless its violation has fallen to this share since the last update.
_WANTED_FALL = 0.5
# The number and the size of the random steps that measure the functions' scales.
_PROBES, _PROBE_SIZE = 3, 0.02
# The constraints aim at most this share of their scale above zero, so that they hold at the end.
# Together, those margins cost at most this share of the tolerance.
_MAX_MARGIN, _MARGIN_COST = 1e-3, 0.3


class Maximum(NamedTuple):
    """The result of :func:`maximise`.

    Attributes:
        x: ``[B, n]`` the best feasible point that was found, or else the last point.
        multipliers: ``[B, C]``.
        extras: What the function returned at the last point.
        predicted_improvement: ``[B]`` of the objective, by more steps. It is zero after
            convergence, and for a problem that was given up as infeasible.
    """

    x: Tensor
    multipliers: Tensor
    extras: Extras
    predicted_improvement: Tensor


class Penalty(NamedTuple):
    """The terms that the constraints add to the objective. Each tensor is ``[..., C]``."""

    multipliers: Tensor
    weights: Tensor
    margins: Tensor

    def updated_multipliers(self, constraints: Tensor) -> Tensor:
        """Compute the estimate of the multipliers at a point with these ``constraints``."""
        return (self.multipliers - self.weights * (constraints - self.margins)).relu()

    def __call__(self, constraints: Tensor) -> Tensor:
        """Compute ``[...]`` what the augmented Lagrangian subtracts from the objective."""
        squares = self.updated_multipliers(constraints).square() - self.multipliers.square()
        return 0.5 * (squares / self.weights).sum(-1)


def maximise(
    parts_of_rows: Callable[[Tensor], Parts],
    start: Tensor,
    multipliers: Tensor,
    extras: Extras,
    evaluations: int,
    tolerance: float,
    rivals: int = 1,
) -> Maximum:
    """Maximise ``B`` functions of ``n`` numbers, in each of which a large change is about one.

    Args:
        parts_of_rows: Returns the function of the problems with the given indices.
        start: ``[B, n]``.
        multipliers: ``[B, C]`` their first estimate.
        extras: What the function gets at first. It may return other tensors at that first call.
        evaluations: The limit for each problem, which is rounded up to a multiple of ten.
        tolerance: The error allowed in the objective. Below a value of one, it is relative.
        rivals: This many rows in a row are starts of one problem, of which only the best matters.
            Those that fall behind are stopped early. The first, the given start, gets longer.
    """
    rows = torch.arange(len(start), device=start.device)
    parts = parts_of_rows(rows)
    duals = _Duals(parts, start, multipliers, extras, tolerance)
    ascent = Ascent.start(_lagrangian(parts, duals.penalty), start, (start, start, *extras))
    objective, constraints = ascent.extras[:2]
    best_value = objective.where(duals.holds(constraints), -math.inf)
    own = tuple(tensor.clone() for tensor in ascent.extras[2:])
    result = Maximum(start.clone(), multipliers.clone(), own, torch.zeros_like(objective))
    last_progress = torch.full_like(objective, math.inf)

    tests, prospects = math.ceil(evaluations / _TEST_INTERVAL), objective.clone()
    for test in range(1, tests + 1):
        function = _lagrangian(parts, duals.penalty)
        ascent.advance(function, duals.has_changed)
        if constraints.shape[1]:
            ascent.restart(duals.has_changed_much)
        before = ascent.value
        for _ in range(_TEST_INTERVAL - 1):
            ascent.advance(function)
        objective, constraints, *own_extras = ascent.extras
        progress = (ascent.value - before)[:, 0].nan_to_num(0, math.inf)
        predicted = progress + ascent.predicted_improvement + _PAUSE * last_progress
        last_progress = progress
        allowed = _TOLERANCE_FACTOR * _absolute_tolerance(tolerance, objective)
        is_done = ~(predicted > allowed)
        if constraints.shape[1]:
            if test < tests:
                is_routine = test >= _MAX_TESTS and test & (test - 1) == 0
                duals.measure_scales(parts, ascent.x, ascent.extras, everywhere=is_routine)
            is_done, error = duals.update(objective, constraints, predicted, allowed)
            predicted = predicted + error

        is_feasible = duals.holds(constraints)
        # An earlier point is kept only if it is better by more than the error of this one.
        is_best = (is_feasible & (objective >= best_value - allowed)) | best_value.isneginf()
        best_value = objective.where(is_best & is_feasible, best_value)
        result.x[rows] = ascent.x.where(is_best[:, None], result.x[rows])
        result.multipliers[rows] = duals.estimate
        result.predicted_improvement[rows] = predicted.nan_to_num(0, 0).masked_fill(is_done, 0)
        for kept, tensor in zip(result.extras, own_extras, strict=True):
            kept[rows] = tensor

        if rivals > 1:
            prospect = objective + (duals.estimate * constraints.clamp_max(0)).sum(1)
            # The given start may be an earlier optimum, so it counts with what it may still gain.
            is_waited_for = (rows % rivals == 0) & ~is_done
            prospects[rows] = prospect + predicted.nan_to_num(0).where(is_waited_for, 0)
            is_done = is_done | _has_fallen_behind(prospects.view(-1, rivals), test)[rows]

        continuing = (~is_done).nonzero()[:, 0]
        if len(continuing) == 0:
            break
        if len(continuing) < len(rows):
            rows, best_value = rows[continuing], best_value[continuing]
            last_progress = last_progress[continuing]
            ascent.select(continuing)
            duals.select(continuing)
            parts = parts_of_rows(rows)
    return result


def _has_fallen_behind(prospects: Tensor, test: int) -> Tensor:
    """Halve the rivals ``[problems, starts]`` at intervals, and tell ``[B]`` which of them go."""
    rivals = prospects.shape[1]
    kept = rivals >> test // _TESTS_TO_HALVE if test % _TESTS_TO_HALVE == 0 else rivals
    order = prospects.nan_to_num(-math.inf).argsort(dim=1, descending=True, stable=True)
    is_behind = order.argsort(1) >= max(kept, _MIN_RIVALS)
    is_behind[:, 0] &= test >= 4 * _TESTS_TO_HALVE
    return is_behind.flatten()


def _absolute_tolerance(tolerance: float, objective: Tensor) -> Tensor:
    """Make the tolerance relative below one, and keep it above the rounding of large values."""
    size = objective.abs().nan_to_num(0, 0)
    return (tolerance * size.clamp_max(1)).maximum(min(tolerance, 1e-3) * 1e-3 * size)


def _lagrangian(parts: Parts, penalty: Penalty) -> Function:
    """Make the function for BFGS. Its extras begin with the objective and the constraints."""

    def function(x: Tensor, extras: Extras) -> tuple[Tensor, Tensor, Extras]:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            objective, constraints, own = parts(leaf, extras[2:])
            value = objective - penalty(constraints) if constraints.shape[1] else objective
            gradient = torch.zeros_like(x)
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)
        value = value.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        return value, gradient.nan_to_num(0, 0, 0), (objective.detach(), constraints.detach(), *own)

    return function


class _Duals:
    """The multipliers and the penalties of each problem, and the rules that update them."""

    def __init__(
        self, parts: Parts, x: Tensor, multipliers: Tensor, extras: Extras, tolerance: float
    ) -> None:
        self._tolerance = tolerance
        self.multipliers = self.estimate = multipliers
        self.factors = torch.full_like(multipliers, _FIRST_FACTOR)
        self.errors = torch.full_like(multipliers, math.inf)
        self.tests = x.new_zeros(len(x), 1)
        self.objective_scale = x.new_ones(len(x), 1)
        self.scales = self.weights = self.margins = torch.ones_like(multipliers)
        self.is_movable = torch.ones_like(multipliers, dtype=torch.bool)
        self.has_changed: Tensor | None = None
        self.has_moved = self.has_changed_much = torch.zeros_like(self.tests, dtype=torch.bool)
        self.measured_at = x
        if multipliers.shape[1]:
            objective, constraints, extras = parts(x, extras)
            self.measure_scales(parts, x, (objective, constraints, *extras), everywhere=True)
            self.weights, self.margins = self._weights_and_margins(objective)

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.multipliers, self.weights, self.margins)

    def holds(self, constraints: Tensor) -> Tensor:
        """Tell ``[B]`` whether all constraints hold, up to rounding."""
        return (constraints >= -1e-9 * self.scales.clamp_max(1)).all(1)

    def measure_scales(self, parts: Parts, x: Tensor, results: Extras, everywhere: bool) -> None:
        """Estimate the norm of each function's gradient, at least where ``x`` has moved far.

        Args:
            results: The objective, the constraints and the extras at ``x``.
        """
        self.has_moved = (x - self.measured_at).norm(dim=1, keepdim=True) > _LARGE_MOVE
        is_measured = self.has_moved | everywhere
        if x.is_cpu and not is_measured.any():
            return
        objective, constraints, extras = *results[:2], results[2:]
        steps = _PROBE_SIZE * (RandomStream(0, x.device).uniform(_PROBES, x.shape[1]) - 0.5).sign()
        values = torch.cat([objective[:, None], constraints], 1)
        changes = []
        for step in steps:
            moved_objective, moved_constraints, _ = parts(x + step, extras)
            changes.append(torch.cat([moved_objective[:, None], moved_constraints], 1) - values)
        squares = torch.stack(changes).square().nan_to_num(math.nan, math.nan)
        scales = squares.nanmean(0).sqrt() / _PROBE_SIZE
        of_objective, norms = scales.where(scales > 0, math.nan).tensor_split([1], 1)
        # At first, all have the median norm. A function that does not change keeps its scale.
        wanted = (
            norms.nanmedian(1, keepdim=True).values if self.has_changed is None else self.scales
        )
        wanted = wanted.clamp(norms / _SCALE_RANGE, norms * _SCALE_RANGE)
        self.scales = wanted.where(is_measured & (wanted > 0), self.scales)
        self.objective_scale = of_objective.where(
            is_measured & (of_objective > 0), self.objective_scale
        )
        self.is_movable = (norms > 0).where(is_measured, self.is_movable)
        self.measured_at = x.where(is_measured, self.measured_at)

    def update(
        self, objective: Tensor, constraints: Tensor, predicted: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update the problems whose BFGS has settled, or has had its time.

        Returns:
            ``[B]`` which problems are done, and the error in the objective that their constraints
            still leave.
        """
        gaps, violations = (constraints - self.margins).nan_to_num(0, 0, 0), (-constraints).relu()
        # There, the estimate of a multiplier means nothing, and only a higher penalty helps.
        is_far = ~(violations <= _FAR * self.scales)
        estimate = self.penalty.updated_multipliers(constraints).nan_to_num(0, 0)
        self.estimate = estimate.where(self.is_movable & ~is_far, self.multipliers)
        error = (self.estimate * gaps.abs() * self.is_movable).sum(1)
        has_settled = ~(predicted > allowed.maximum(_SETTLED * error))
        is_due = has_settled[:, None] | (self.tests + 1 >= _MAX_TESTS)
        self.tests = (self.tests + 1).masked_fill(is_due, 0)
        self.has_changed = is_due | self.has_moved

        # A constraint is in error if it is missed, or if it has room to spare but still a price.
        errors = violations + gaps.relu() * (self.estimate * gaps > allowed[:, None])
        grows = is_due & ((errors > _WANTED_FALL * self.errors) | is_far)
        self.factors = (_GROWTH * self.factors).where(grows, self.factors)
        self.errors = errors.where(is_due & (errors > 0), self.errors)
        # A multiplier from a point where the scales were very different would mislead for long.
        limit = _MAX_PRICE * self.factors * self.objective_scale / self.scales
        multipliers = self.estimate.where(is_due, self.multipliers)
        self.multipliers = multipliers.masked_fill(self.has_moved & (multipliers > limit), 0)
        weights, margins = self._weights_and_margins(objective)
        weights = weights.where(self.has_changed, self.weights)
        is_felt = (violations > 0) | (self.multipliers > 0) | (gaps < _PROBE_SIZE * self.scales)
        change = (weights / self.weights).log().abs() * is_felt
        self.has_changed_much = change.amax(1, keepdim=True) > math.log(_LARGE_CHANGE)
        self.weights, self.margins = weights, margins.where(self.has_changed, self.margins)

        is_met = (constraints >= -1e-9 * self.scales.clamp_max(1)) | ~self.is_movable
        has_converged = is_met.all(1) & ~(predicted > allowed) & (error <= 3 * allowed)
        return has_converged | (self.factors.amax(1) > _MAX_FACTOR), error

    def select(self, rows: Tensor) -> None:
        """Keep the problems ``rows``."""
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        vars(self).update({name: tensor[rows] for name, tensor in tensors.items()})

    def _weights_and_margins(self, objective: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.factors * self.objective_scale / self.scales.square()
        # The margins together cost a share of the tolerance.
        cost = _MARGIN_COST * _absolute_tolerance(self._tolerance, objective)[:, None]
        price = (self.multipliers * self.scales).sum(1, keepdim=True).maximum(self.objective_scale)
        return weights.clamp(1e-300, 1e300), self.scales * (cost / price).clamp(1e-9, _MAX_MARGIN)
