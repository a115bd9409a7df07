"""The search for weights that prove a low bound. No proof rests on how well it goes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ratorch.bound.certificate import Weights, energy_forms, weighted
from ratorch.bound.descent import minimise
from ratorch.bound.factors import Factors
from ratorch.bound.gains import quadratic
from ratorch.bound.lobe import Array
from ratorch.bound.samples import Samples
from ratorch.bound.smoothed import SoftBound

# The k^2 / price at which a stream starts to be worth its share of the antennas and the power.
_THRESHOLD = 19.0
# Boresights that an antenna keeps from one stage to the next, so that it does not undo that stage.
_KEPT = 24


class Tuner:
    """Finds weights for one scene."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.samples = [Samples(factor) for factor in factors.panels]

    def first_guess(self) -> Weights:
        """Whitened factors, in which the modes too weak for a stream are made cheap."""
        rx, tx = (samples.whitener() for samples in self.samples)
        left, values, right = np.linalg.svd(Weights(rx, tx, 1, 1).core)
        price = float(np.clip((values**2 > _THRESHOLD).sum(), 1, self.factors.rank))
        marginal = math.sqrt(_THRESHOLD * price)
        shrink = np.sqrt(np.minimum(values / marginal, 1))
        guess = Weights(rx @ left * shrink, tx @ right.T * shrink, 0, price)
        rx, tx = (
            weight * math.sqrt(price / (energies.sum() + 1e-6))
            for weight, energies in zip(guess.panels, self.highest(guess), strict=True)
        )
        # The remainder starts just too weak for a stream, unless it would then swamp the energy.
        worst = self.factors.remainder + sum(factor.errors.sum() for factor in self.factors.panels)
        return Weights(rx, tx, min(1.5 / marginal, price / worst), price)

    def highest(self, weights: Weights) -> list[Array]:
        """For both panels, each antenna's highest energy among the samples."""
        panels = zip(self.samples, weighted(self.factors, weights), strict=True)
        return [samples.highest(energy_forms(*parts)) for samples, parts in panels]

    def improve(
        self, weights: Weights, stages: Sequence[tuple[float, int]], count: int | None = None
    ) -> Weights:
        """Better weights for ``count`` streams, or for any number.

        Args:
            stages: For each, the softness of the maxima and the evaluations allowed.
        """
        kept = [samples.likely[..., :0] for samples in self.samples]
        tolls = np.zeros(2)
        for softness, budget in stages:
            weights = _aligned(weights)
            shortlists = []
            for side, parts in enumerate(weighted(self.factors, weights)):
                forms = energy_forms(*parts)
                terms = np.concatenate([self.samples[side].shortlist(forms), kept[side]], -1)
                best = np.argsort(-quadratic(terms, forms), -1)[:, :_KEPT]
                kept[side] = np.take_along_axis(terms, best[:, None], -1)
                shortlists.append(terms)
            bound = SoftBound(self.factors, weights, shortlists, softness, count)
            # A square has no slope at zero.
            start = np.append(np.zeros(bound.scale.size + 2), [tolls[0], max(abs(tolls[1]), 0.1)])
            point = minimise(bound, start, budget)
            weights, tolls = bound.weights(point), point[-2:]
        return weights


def _aligned(weights: Weights) -> Weights:
    """Weights that prove the same, and whose core is diagonal."""
    left, _, right = np.linalg.svd(weights.core)
    return replace(weights, rx=weights.rx @ left, tx=weights.tx @ right.T)
