"""Searches for weights that prove a low bound. Only the bound's tightness depends on the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ratorch.bound.certificate import PanelEnergy, Weights, bound_by_stream_count, panel_energies
from ratorch.bound.factors import Factor, Factorisation
from ratorch.bound.gains import ComplexArray, RealArray, evaluate_forms
from ratorch.bound.smoothed import COUNT_MULTIPLIER, SQRT_RANK_MULTIPLIER, SmoothedBound


class TuningStage(NamedTuple):
    """One run of L-BFGS, at one relative temperature of the soft maxima."""

    temperature: float
    evaluations: int


_STAGES_FOR_ANY_COUNT = (TuningStage(0.05, 15), TuningStage(0.02, 15))
_STAGES_FOR_ONE_COUNT = (TuningStage(0.01, 15), TuningStage(0.005, 15))
_MAX_TUNED_COUNTS = 2
# Work is skipped if it can lower the bound by less than this fraction.
_MIN_IMPROVEMENT = 1e-3
# At this value of k^2 / multiplier, a stream starts to pay for its share of energy and power.
_STREAM_THRESHOLD = 19.0
# Each antenna keeps this many candidates for the next stage, which might otherwise undo this one.
_KEPT_CANDIDATES = 24


class TunedWeights(NamedTuple):
    """Weights, with what the sampled boresights say about them.

    Attributes:
        energies: For each factor, ``[A]`` the highest energy of each antenna among the samples.
        estimates: The bound for each number of active streams, if those were the true maxima.
    """

    weights: Weights
    energies: list[RealArray]
    estimates: RealArray


def find_weights(factorisation: Factorisation, known_bound: float) -> list[TunedWeights]:
    """Return the few sets of weights that are worth proving, given a ``known_bound``.

    The first set is tuned for any number of active streams. Each further set is tuned for the
    number whose bound is the highest so far.
    """
    tuner = WeightTuner(factorisation)
    general = tuner.improve(tuner.initial_weights(), _STAGES_FOR_ANY_COUNT)
    results = [tuner.estimate(general)]
    tuned_counts: list[int] = []
    for _ in range(_MAX_TUNED_COUNTS):
        estimates = np.min([result.estimates for result in results], 0)
        count = int(estimates.argmax())
        highest_tuned = estimates[tuned_counts].max(initial=0)
        if tuned_counts and estimates[count] <= highest_tuned * (1 + _MIN_IMPROVEMENT):
            break
        tuned_counts.append(count)
        results.append(tuner.estimate(tuner.improve(general, _STAGES_FOR_ONE_COUNT, count)))
    return _drop_redundant(results, known_bound)


def _drop_redundant(results: list[TunedWeights], known_bound: float) -> list[TunedWeights]:
    """Drop each set of weights without which the estimated bound is almost as low."""

    def estimated_bound(chosen: list[TunedWeights]) -> float:
        if not chosen:
            return known_bound
        return min(np.min([result.estimates for result in chosen], 0).max(), known_bound)

    target = estimated_bound(results) * (1 + _MIN_IMPROVEMENT)
    kept = results
    for result in results:
        others = [other for other in kept if other is not result]
        if estimated_bound(others) <= target:
            kept = others
    return kept


class SampledBasis:
    """The basis functions of one factor at a few thousand boresights.

    Attributes:
        regions: ``[A or 1, R, G, C]`` the values at ``C`` boresights in each of ``G`` regions.
        at_peaks: ``[A, R, S]`` the values at the boresights where single functions peak.
    """

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        antennas = len(factor.coefficients)
        self.regions, at_peaks = factor.basis.sample(antennas)
        self.at_peaks = np.broadcast_to(at_peaks, (antennas, *at_peaks.shape[1:]))

    def candidates(self, forms: RealArray) -> RealArray:
        """Return the values ``[A, R, S + G]`` at the peaks, and at each region's best sample."""
        rows, functions, regions, _ = self.regions.shape
        energies = evaluate_forms(self.regions.reshape(rows, functions, -1), forms)
        best = energies.reshape(len(energies), regions, -1).argmax(-1)
        at_best = self.regions[np.arange(rows)[:, None], :, np.arange(regions), best]
        return np.concatenate([self.at_peaks, at_best.mT], -1)

    def maximum(self, forms: RealArray) -> RealArray:
        """Return the highest value ``[A]`` of each antenna's form among all samples."""
        return evaluate_forms(self.candidates(forms), forms).max(-1)

    def whitening_matrix(self) -> ComplexArray:
        """Return a weight matrix that makes the factor's columns orthonormal on average."""
        norms = self.factor.column_norms
        coefficients = self.factor.coefficients / norms
        values = self.candidates(PanelEnergy(coefficients, np.zeros(len(coefficients))).forms())
        gram = (coefficients.conj().mT @ (values @ values.mT) @ coefficients).sum(0)
        eigenvalues, eigenvectors = np.linalg.eigh(gram / values.shape[-1])
        # The floor is for columns that are linear combinations of the others.
        return eigenvectors / np.sqrt(np.abs(eigenvalues) + 1e-6) / norms[:, None]


class WeightTuner:
    """Tunes the weights of one factorisation on sampled boresights."""

    def __init__(self, factorisation: Factorisation) -> None:
        self.factorisation = factorisation
        self.samples = [SampledBasis(factor) for factor in factorisation.factors]

    def initial_weights(self) -> Weights:
        """Whiten both factors, and shrink the modes that are too weak to carry a stream."""
        rx, tx = (samples.whitening_matrix() for samples in self.samples)
        left, singular_values, right = np.linalg.svd(Weights(rx, tx, 1, 1).core)
        streams = (singular_values**2 > _STREAM_THRESHOLD).sum()
        multiplier = float(np.clip(streams, 1, self.factorisation.max_streams))
        threshold = math.sqrt(_STREAM_THRESHOLD * multiplier)
        shrink = np.sqrt(np.minimum(singular_values / threshold, 1))
        rx, tx = rx @ left * shrink, tx @ right.T * shrink

        # At the optimum, the energy of each panel equals the multiplier.
        rx_energies, tx_energies = self._max_energies(Weights(rx, tx, 0, multiplier))
        rx = rx * math.sqrt(multiplier / (rx_energies.sum() + 1e-6))
        tx = tx * math.sqrt(multiplier / (tx_energies.sum() + 1e-6))
        # The residual starts just too weak for a stream, unless it would then dominate the energy.
        varying_error = sum(factor.varying_errors.sum() for factor in self.factorisation.factors)
        max_error = self.factorisation.fixed_error + varying_error
        return Weights(rx, tx, min(1.5 / threshold, multiplier / max_error), multiplier)

    def estimate(self, weights: Weights) -> TunedWeights:
        """Estimate the bound that ``weights`` will prove."""
        energies = self._max_energies(weights)
        total = sum(float(panel.sum()) for panel in energies)
        estimates = bound_by_stream_count(self.factorisation, weights, total)
        return TunedWeights(weights, energies, estimates)

    def improve(
        self, weights: Weights, stages: Sequence[TuningStage], stream_count: int | None = None
    ) -> Weights:
        """Return better weights for ``stream_count`` active streams, or for any number."""
        kept = [samples.at_peaks[..., :0] for samples in self.samples]
        count_multiplier = sqrt_rank_multiplier = 0.0
        for temperature, evaluations in stages:
            weights = _diagonalise_core(weights)
            candidates = []
            for index, energy in enumerate(panel_energies(self.factorisation, weights)):
                forms = energy.forms()
                values = np.concatenate([self.samples[index].candidates(forms), kept[index]], -1)
                best = np.argsort(-evaluate_forms(values, forms), -1)[:, :_KEPT_CANDIDATES]
                kept[index] = np.take_along_axis(values, best[:, None], -1)
                candidates.append(values)

            bound = SmoothedBound(
                self.factorisation, weights, candidates, temperature, stream_count
            )
            start = np.zeros(bound.size)
            start[COUNT_MULTIPLIER] = count_multiplier
            # A square has no gradient at zero, so this variable must start away from it.
            start[SQRT_RANK_MULTIPLIER] = max(abs(sqrt_rank_multiplier), 0.1)
            options = {"maxfun": evaluations}
            point = minimize(bound, start, method="L-BFGS-B", jac=True, options=options).x
            weights = bound.weights(point)
            count_multiplier = point[COUNT_MULTIPLIER]
            sqrt_rank_multiplier = point[SQRT_RANK_MULTIPLIER]
        return weights

    def _max_energies(self, weights: Weights) -> list[RealArray]:
        energies = panel_energies(self.factorisation, weights)
        return [
            samples.maximum(energy.forms())
            for samples, energy in zip(self.samples, energies, strict=True)
        ]


def _diagonalise_core(weights: Weights) -> Weights:
    """Return weights that prove the same bound, and whose core is diagonal."""
    left, _, right = np.linalg.svd(weights.core)
    return replace(weights, rx=weights.rx @ left, tx=weights.tx @ right.T)
