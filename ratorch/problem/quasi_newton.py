"""BFGS ascent on a batch of independent functions, which may have kinks.

``torch.optim.LBFGS`` would treat the batch as one problem, so that a scene's result would depend on
the others. Here each problem has its own step length, and takes one evaluation in each step.

A step that fails updates the estimate of the curvature too. The estimate then learns the direction
across a kink, such as that of ``amin`` or ``relu``, and the next steps follow the kink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.problem.linalg import inner

Extras = tuple[Tensor, ...]
"""What a function returns beside its value, each ``[B, ...]``. It gets those of the best point."""
Function = Callable[[Tensor, Extras], tuple[Tensor, Tensor, Extras]]
"""Maps points ``[B, n]`` to their values ``[B]``, their gradients ``[B, n]`` and their extras."""

# With more numbers than this, a problem keeps only half as many updates, and then starts again.
MAX_COLUMNS = 256
# The constants of the Wolfe conditions: sufficient increase, and curvature.
_ARMIJO, _CURVATURE = 1e-4, 0.9
# The length of the first step, and of the longest. A large change in a number is about one.
_FIRST_LENGTH, _MAX_LENGTH = 0.2, 1.0
# The factors on the next step after one that failed, and after one that was too short.
_SHRINK, _GROW = 0.4, 3.0
# The most by which one step may enlarge the whole estimate.
_MAX_SCALING = 2.0


class _InverseHessian:
    """An estimate ``scale * (diag(d) + sum(s w^T + w s^T))`` of the inverse of minus the Hessian.

    The sum is one matrix if that is the smaller form. Otherwise it is the list of its terms.
    """

    def __init__(self, scale: Tensor, size: int) -> None:
        self.scale, self.diagonal = scale, scale.new_ones(len(scale), size)
        self.terms = scale.new_zeros(len(scale), min(size, MAX_COLUMNS), size)
        self._is_dense, self._count = size <= MAX_COLUMNS, 0

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each of ``vectors`` ``[B, 2, n]`` by the estimate."""
        if self._is_dense:
            product = vectors @ self.terms
        else:
            terms = self.terms[:, : self._count]
            # Each s is weighted by the product with its w, and each w by that with its s.
            weights = (vectors @ terms.mT).unflatten(-1, (-1, 2)).flip(-1).flatten(-2)
            product = weights @ terms
        return torch.addcmul(product, vectors, self.diagonal[:, None]) * self.scale[..., None]

    def add(self, s: Tensor, w: Tensor) -> None:
        """Add ``s w^T + w s^T`` to the estimate."""
        pair = torch.stack([s, w / self.scale], 1)
        if self._is_dense:
            self.terms.baddbmm_(pair.mT, pair.flip(1))
            return
        self.terms[:, self._count : self._count + 2] = pair
        self._count += 2
        if self._count == MAX_COLUMNS:
            diagonal = self.diagonal + 2 * (self.terms[:, ::2] * self.terms[:, 1::2]).sum(1)
            self.diagonal, self._count = diagonal.maximum(1e-3 * self.diagonal), 0

    def reset(self, rows: Tensor, scale: Tensor) -> None:
        """Make the estimate ``scale`` times the identity, where ``rows`` ``[B, 1]`` is true."""
        self.scale = scale.where(rows, self.scale)
        self.diagonal = self.diagonal.masked_fill(rows, 1)
        self.terms.masked_fill_(rows[..., None], 0)

    def select(self, rows: Tensor) -> None:
        """Keep the problems ``rows``."""
        self.scale, self.diagonal = self.scale[rows], self.diagonal[rows]
        self.terms = self.terms[rows]


@dataclass
class Ascent:
    """The state of BFGS: the best points so far, and the next step from each.

    Attributes:
        x: ``[B, n]``, like ``gradient`` and ``direction``.
        value: ``[B, 1]``, which is minus infinity where the function is NaN.
        length: ``[B, 1]`` the factor on ``direction`` for the next step.
    """

    x: Tensor
    value: Tensor
    gradient: Tensor
    extras: Extras
    direction: Tensor
    length: Tensor
    estimate: _InverseHessian

    @classmethod
    def start(cls, function: Function, x: Tensor, extras: Extras) -> "Ascent":
        """Evaluate ``x``, and prepare a short step along the gradient."""
        value, gradient, extras = function(x, extras)
        scale = _first_scale(gradient)
        estimate, length = _InverseHessian(scale, x.shape[1]), torch.ones_like(scale)
        return cls(x, value[:, None], gradient, extras, scale * gradient, length, estimate)

    @property
    def predicted_improvement(self) -> Tensor:
        """``[B]`` what the quadratic model expects of a full step."""
        return 0.5 * inner(self.gradient, self.direction)[:, 0]

    def advance(self, function: Function, has_changed: Tensor | None = None) -> None:
        """Try one step, move there if it is better, and update the estimate either way.

        Args:
            has_changed: ``[B, 1]`` where the function is another than before. Those problems only
                evaluate their point again.
        """
        norm = self.direction.norm(dim=1, keepdim=True)
        length = self.length.clamp_max(1) * (self.length.clamp_min(1)).minimum(_MAX_LENGTH / norm)
        if has_changed is not None:
            length = length.masked_fill(has_changed, 0)
        step = length * self.direction
        trial = self.x + step
        value, gradient, extras = function(trial, self.extras)

        fall, expected = self.gradient - gradient, inner(self.gradient, step)
        curvature = inner(step, fall)
        moves = value[:, None] >= self.value + _ARMIJO * expected
        if has_changed is not None:
            moves = moves | has_changed
        self.x, self.value = trial.where(moves, self.x), value[:, None].where(moves, self.value)
        self.gradient = gradient.where(moves, self.gradient)
        self.extras = tuple(
            new.where(moves.view(-1, *[1] * (new.ndim - 1)), old)
            for new, old in zip(extras, self.extras, strict=True)
        )
        is_too_short = moves & (curvature < (1 - _CURVATURE) * expected)
        learns = (curvature > 1e-6 * expected) & (expected > 0) & value[:, None].isfinite()
        self._update(step, fall.where(learns, 0), curvature, learns, moves)
        longer = (_GROW * self.length).where(is_too_short & ~learns, 1)
        self.length = longer.where(moves, _SHRINK * self.length.clamp_max(1)).clamp_max(1e12)

    def restart(self, rows: Tensor) -> None:
        """Forget the curvature of the problems where ``rows`` ``[B, 1]`` is true."""
        scale = _first_scale(self.gradient)
        self.estimate.reset(rows, scale)
        self.direction = (scale * self.gradient).where(rows, self.direction)
        self.length = self.length.masked_fill(rows, 1)

    def select(self, rows: Tensor) -> None:
        """Keep the problems ``rows``."""
        self.x, self.value, self.gradient = self.x[rows], self.value[rows], self.gradient[rows]
        self.direction, self.length = self.direction[rows], self.length[rows]
        self.extras = tuple(tensor[rows] for tensor in self.extras)
        self.estimate.select(rows)

    def _update(
        self, step: Tensor, fall: Tensor, curvature: Tensor, learns: Tensor, moves: Tensor
    ) -> None:
        """Apply the BFGS update for a ``step`` over which the gradient fell by ``fall``."""
        products = self.estimate.times(torch.stack([fall, self.gradient], 1))
        expected_curvature = inner(fall, products[:, 0])
        # BFGS corrects an estimate that is too small only slowly, so such a one is scaled up first.
        scaling = (curvature / expected_curvature).clamp(1, _MAX_SCALING).where(learns & moves, 1)
        self.estimate.scale = self.estimate.scale * scaling
        corrected, direction = (products * scaling[..., None]).unbind(1)
        rho = (1 / curvature).where(learns, 0)
        w = rho * (0.5 * (1 + rho * scaling * expected_curvature) * step - corrected)
        w = w.nan_to_num(0, 0, 0)
        self.estimate.add(step, w)
        direction = direction + step * inner(w, self.gradient) + w * inner(step, self.gradient)
        # Rounding may spoil the estimate. The gradient itself is always a direction of ascent.
        is_ascent = inner(direction, self.gradient) > 0
        self.direction = direction.where(is_ascent, 1e-6 * self.estimate.scale * self.gradient)
        self.direction = self.direction.nan_to_num(0, 0, 0)


def _first_scale(gradient: Tensor) -> Tensor:
    return _FIRST_LENGTH / gradient.norm(dim=1, keepdim=True).clamp_min(1e-150)
