"""L-BFGS ascent on a batch of independent problems, each with a separate line search.

``torch.optim.LBFGS`` would treat the batch as one problem, so that a scene's result would depend on
the others. The line search asks only for the weak Wolfe conditions, with which BFGS also makes
progress on functions that have kinks, such as a minimum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.linalg import inner

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points ``[B, n]`` to their values ``[B]`` and their gradients ``[B, n]``."""

# The number of past steps that make the estimate of the inverse Hessian.
_MEMORY = 32
# The constants of the Wolfe conditions: sufficient increase, and curvature.
_ARMIJO, _CURVATURE = 1e-4, 0.9
# The length of the first step, in units of ``scale``, and the growth of a step that was too short.
_FIRST_LENGTH, _GROWTH = 0.25, 4.0
# Convergence is tested after this many evaluations, which is also when the host waits for a GPU.
_TEST_INTERVAL = 10


class Maximum(NamedTuple):
    """The best points ``[B, n]``, their values ``[B]``, and what more steps may add ``[B]``."""

    x: Tensor
    value: Tensor
    predicted_improvement: Tensor


def maximise(
    function_of_rows: Callable[[Tensor], ValueAndGradient],
    start: Tensor,
    scale: Tensor,
    evaluations: int,
    tolerance: float,
) -> Maximum:
    """Maximise ``B`` functions of ``n`` unconstrained real numbers. No value ends below its start.

    Args:
        function_of_rows: Returns the function of the problems with the given indices.
        start: ``[B, n]``.
        scale: ``[n]`` the typical size of a change in each number. It need only be a rough guess.
        evaluations: The limit for each problem, which is rounded up to a multiple of ten.
        tolerance: A problem stops when ten evaluations improve it by less than this. Below a value
            of one, the tolerance is relative.
    """
    rows = torch.arange(len(start), device=start.device)
    function = function_of_rows(rows)
    search = _LineSearch.start(function, start, scale)
    result = Maximum(start.clone(), search.value[:, 0].clone(), start.new_zeros(len(start)))
    for _ in range(math.ceil(evaluations / _TEST_INTERVAL)):
        before = search.value
        for _ in range(_TEST_INTERVAL):
            search = search.advance(function)
        value = search.value[:, 0]
        # The second term keeps a problem going whose line search has not yet found its scale.
        predicted = (search.value - before + search.length * search.slope)[:, 0].nan_to_num(0)
        result.x[rows], result.value[rows] = search.x, value
        result.predicted_improvement[rows] = predicted

        continuing = (predicted > tolerance * value.abs().clamp_max(1)).nonzero()[:, 0]
        if len(continuing) == 0:
            break
        if len(continuing) < len(rows):
            rows, search = rows[continuing], search.select(continuing)
            function = function_of_rows(rows)
    return result


class _InverseHessian(NamedTuple):
    """The L-BFGS estimate of the inverse of minus the Hessian, in its compact matrix form.

    Attributes:
        steps: ``[B, m, n]`` the last steps ``s``, in a ring buffer. Unused rows are zero.
        changes: ``[B, m, n]`` by how much the gradient fell in each, ``y``.
        curvatures: ``[B, m, 1]`` the products ``s.y``.
        inverse: ``[B, m, m]`` the inverse of the matrix that has ``s_i.y_j`` where step ``i`` is
            not later than step ``j``, and zero elsewhere.
        diagonal: ``[B, n]`` the initial estimate, to which those steps are applied.
        taken: ``[B, 1]`` the number of steps so far.
    """

    steps: Tensor
    changes: Tensor
    curvatures: Tensor
    inverse: Tensor
    diagonal: Tensor
    taken: Tensor

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> "_InverseHessian":
        problems, size = diagonal.shape
        steps, changes, curvatures, inverse = (
            diagonal.new_zeros(problems, _MEMORY, width) for width in (size, size, 1, _MEMORY)
        )
        taken = diagonal.new_zeros(problems, 1, dtype=torch.long)
        return cls(steps, changes, curvatures, inverse, diagonal, taken)

    def times(self, gradient: Tensor) -> Tensor:
        """Multiply by ``gradient`` ``[B, n]``. Each triangular product is one of the two loops."""
        alpha = self.inverse @ (self.steps @ gradient[..., None])
        scaled = self.diagonal[..., None] * (gradient[..., None] - self.changes.mT @ alpha)
        beta = self.inverse.mT @ (self.curvatures * alpha - self.changes @ scaled)
        return (scaled + self.steps.mT @ beta)[..., 0]

    def updated(self, step: Tensor, change: Tensor, wanted: Tensor) -> "_InverseHessian":
        """Let ``step`` and ``change`` ``[B, n]`` replace the oldest where ``wanted`` ``[B, 1]``."""
        slots = torch.arange(_MEMORY, device=step.device)
        is_new = (wanted & (slots == self.taken % _MEMORY))[..., None]
        curvature = inner(step, change)
        kept = self.inverse.masked_fill(is_new, 0)
        column = (-kept @ (self.steps @ change[..., None])).masked_fill(is_new, 1)
        return _InverseHessian(
            step[:, None].where(is_new, self.steps),
            change[:, None].where(is_new, self.changes),
            curvature[:, None].where(is_new, self.curvatures),
            (column / curvature[:, None]).where(is_new.mT, kept),
            self._next_diagonal(step, change, curvature).where(wanted, self.diagonal),
            self.taken + wanted,
        )

    def _next_diagonal(self, step: Tensor, change: Tensor, curvature: Tensor) -> Tensor:
        """Scale the diagonal to the last step, and give it the diagonal of the BFGS update.

        In this way, each number comes to have a separate scale.
        """
        hessian = inner(change, self.diagonal * change) / curvature / self.diagonal
        shares = hessian * step.square()
        remaining = (1 - shares / shares.sum(-1, keepdim=True)).clamp_min(1e-6)
        return 1 / (hessian * remaining + change.square() / curvature)


class _LineSearch(NamedTuple):
    """The best points so far, and the next trial ``x + length * direction`` of each.

    Attributes:
        slope: ``[B, 1]`` the derivative along ``direction``. ``value`` and the lengths have the
            same shape, and the vectors are ``[B, n]``.
        max_length: The shortest length that is known to be too long.
    """

    x: Tensor
    value: Tensor
    gradient: Tensor
    direction: Tensor
    slope: Tensor
    length: Tensor
    max_length: Tensor
    inverse_hessian: _InverseHessian

    @classmethod
    def start(cls, function: ValueAndGradient, x: Tensor, scale: Tensor) -> "_LineSearch":
        value, gradient = function(x)
        norm = torch.linalg.vector_norm(scale * gradient, dim=-1, keepdim=True)
        diagonal = _FIRST_LENGTH * scale.square() / norm.clamp_min(1e-150)
        direction, one = diagonal * gradient, torch.ones_like(norm)
        slope, estimate = inner(gradient, direction), _InverseHessian.of_diagonal(diagonal)
        return cls(x, value[:, None], gradient, direction, slope, one, math.inf * one, estimate)

    def select(self, rows: Tensor) -> "_LineSearch":
        estimate = _InverseHessian(*(tensor[rows] for tensor in self.inverse_hessian))
        return _LineSearch._make([*(tensor[rows] for tensor in self[:-1]), estimate])

    def advance(self, function: ValueAndGradient) -> "_LineSearch":
        """Evaluate one trial. Move there if it is better, and turn if the slope has fallen too."""
        step = self.length * self.direction
        trial = self.x + step
        trial_value, trial_gradient = function(trial)
        improvement, expected = trial_value[:, None] - self.value, self.length * self.slope
        moves = improvement > _ARMIJO * expected
        turns = moves & (inner(trial_gradient, self.direction) < _CURVATURE * self.slope)

        estimate = self.inverse_hessian.updated(step, self.gradient - trial_gradient, turns)
        gradient = trial_gradient.where(moves, self.gradient)
        direction = estimate.times(gradient)
        # Rounding may spoil the estimate. Its diagonal always gives a direction of ascent.
        direction = direction.where(inner(gradient, direction) > 0, estimate.diagonal * gradient)
        direction = direction.where(turns, self.direction).nan_to_num(0, 0, 0)

        # After a failure, try the top of the parabola through both values and the slope.
        top = (0.5 * expected / (expected - improvement)).nan_to_num(0).clamp(0.02, 0.5)
        max_length = (self.max_length - self.length).where(moves, self.length)
        longer = (_GROWTH * self.length).minimum(0.5 * max_length)
        return _LineSearch(
            trial.where(moves, self.x),
            trial_value[:, None].where(moves, self.value),
            gradient,
            direction,
            inner(gradient, direction),
            longer.where(moves, top * self.length).masked_fill(turns, 1),
            max_length.masked_fill(turns, math.inf),
            estimate,
        )
