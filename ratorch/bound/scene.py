"""The least of the bounds that hold for one scene, in nats."""

from typing import NamedTuple

import numpy as np

from ratorch.bound.certificate import Weights, bound_by_count, proven_energy
from ratorch.bound.factors import FACTOR_ROUNDING, Factors, factorise, norm_limit
from ratorch.bound.lobe import Array
from ratorch.bound.reading import Waves
from ratorch.bound.streams import capacity_by_norm, water_filled
from ratorch.bound.tuning import Tuner

# Softness and evaluations of each stage, for any number of streams and then for one count.
_COMMON_STAGES = ((0.05, 15), (0.02, 15))
_COUNT_STAGES = ((0.01, 15), (0.005, 15))
_MOST_COUNTS = 2
# Work that can lower the bound by less than this share is not done.
_WORTHWHILE = 2e-3
# Parts of a channel fainter than this could underflow when squared.
_FAINT = 1e-100


class Trial(NamedTuple):
    """Weights, with the energies and the bounds for each count that the samples suggest."""

    weights: Weights
    energies: list[Array]
    estimates: Array


def scene_bound(waves: Waves) -> float:
    """A capacity that no boresights within the ends' reach exceed."""
    if (norm := norm_limit(waves)) < _FAINT:
        return norm**2
    if (h := waves.only_channel()) is not None:
        return water_filled((np.linalg.svd(h, compute_uv=False) + FACTOR_ROUNDING * norm) ** 2)
    factors = factorise(waves, norm)
    by_norm = capacity_by_norm(norm, factors.rank)
    if len(factors.rx.norms) == 0:
        return by_norm
    bounds = np.full(factors.rank + 1, by_norm)
    for weights, seen, _ in _needed(_trials(factors), by_norm):
        energy = proven_energy(factors, weights, seen)
        bounds = np.fmin(bounds, bound_by_count(factors, weights, energy))
    return float(bounds.max())


def _trials(factors: Factors) -> list[Trial]:
    """Weights for all counts of streams, and then for whichever count has the highest bound."""
    tuner = Tuner(factors)

    def trial(weights: Weights) -> Trial:
        energies = tuner.highest(weights)
        total = sum(float(panel.sum()) for panel in energies)
        return Trial(weights, energies, bound_by_count(factors, weights, total))

    trials = [trial(tuner.improve(tuner.first_guess(), _COMMON_STAGES))]
    tuned: list[int] = []
    for _ in range(_MOST_COUNTS):
        estimates = np.min([t.estimates for t in trials], 0)
        if tuned and estimates.max() <= estimates[tuned].max() * (1 + _WORTHWHILE):
            break
        tuned.append(int(estimates.argmax()))
        trials.append(trial(tuner.improve(trials[0].weights, _COUNT_STAGES, tuned[-1])))
    return trials


def _needed(trials: list[Trial], known: float) -> list[Trial]:
    """Those of ``trials`` that are worth the cost of a proof, beside a ``known`` bound."""

    def estimate(chosen: list[Trial]) -> float:
        return min(np.min([t.estimates for t in chosen], 0).max(), known) if chosen else known

    enough = estimate(trials) * (1 + _WORTHWHILE)
    for trial in trials.copy():
        others = [other for other in trials if other is not trial]
        if estimate(others) <= enough:
            trials = others
    return trials
