"""Limited-memory BFGS with a fixed budget of evaluations.

SciPy's spends as long between evaluations as these small problems take to evaluate.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ratorch.bound.lobe import Array

_MEMORY = 12
# The variables are relative changes, so a longer step would leave the region they describe.
_LONGEST_STEP = 0.5


def minimise(function: Callable[[Array], tuple[float, Array]], point: Array, budget: int) -> Array:
    """A point no higher than ``point``, after ``budget`` values and gradients of ``function``."""
    value, gradient = function(point)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    step = _step(gradient, history)
    for _ in range(budget):
        promised = gradient @ step
        if not promised < -1e-7:
            break
        new_value, new_gradient = function(point + step)
        if not new_value <= value + 1e-4 * promised:
            step = step / 3
            continue
        change = new_gradient - gradient
        if (bend := float(step @ change)) > 0:
            history.append((step, change, bend))
        point, value, gradient = point + step, new_value, new_gradient
        step = _step(gradient, history)
    return point


def _step(gradient: Array, history: Sequence[tuple[Array, Array, float]]) -> Array:
    """The two-loop recursion."""
    step, shares = -gradient, []
    for move, change, bend in reversed(history):
        shares.append(move @ step / bend)
        step -= shares[-1] * change
    step *= history[-1][2] / (history[-1][1] @ history[-1][1]) if history else 0.05
    for (move, change, bend), share in zip(history, reversed(shares), strict=True):
        step += (share - change @ step / bend) * move
    return step * (_LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP))
