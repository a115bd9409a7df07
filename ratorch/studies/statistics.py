"""Means with confidence intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def mean_and_margin(values: ArrayLike) -> tuple[float, float]:
    """The mean over scenes, and half the width of its 95% Student-t interval (NaN for one)."""
    sample = np.asarray(values, dtype=np.float64)
    if len(sample) < 2:
        return float(sample.mean()), math.nan
    error = sample.std(ddof=1) / math.sqrt(len(sample))
    return float(sample.mean()), float(stats.t.ppf(0.975, len(sample) - 1) * error)
