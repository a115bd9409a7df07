"""Means over scenes, with confidence intervals."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def mean_and_margin(values: ArrayLike) -> tuple[float, float]:
    """Return the mean, and half the width of its 95% Student-t interval (NaN for one value)."""
    sample = np.asarray(values, dtype=np.float64)
    if len(sample) < 2 or not np.isfinite(sample).all():
        return sum(sample.tolist()) / len(sample) if len(sample) else math.nan, math.nan
    standard_error = sample.std(ddof=1) / math.sqrt(len(sample))
    quantile = special.stdtrit(len(sample) - 1, 0.975)
    return float(sample.mean()), float(quantile * standard_error)
