"""What is averaged over scenes, and means with confidence intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from torch import Tensor

from ratorch.solvers.solution import Solution


def objective_values(solution: Solution) -> Tensor:
    """``[B]`` what was maximised: a link's capacity, or the objective of each scene's cell."""
    return solution.capacity if solution.objective is None else solution.objective


def mean_and_margin(values: ArrayLike) -> tuple[float, float]:
    """The mean over scenes, and half the width of its 95% Student-t interval (NaN for one)."""
    sample = np.asarray(values, dtype=np.float64)
    if len(sample) < 2:
        return float(sample.mean()), math.nan
    error = sample.std(ddof=1) / math.sqrt(len(sample))
    return float(sample.mean()), float(special.stdtrit(len(sample) - 1, 0.975) * error)
