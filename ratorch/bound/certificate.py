"""Steps 2 to 6 of the proof: the bound that a choice of weights proves. Any choice proves one.

Weights turn the factorisation into ``H = X K Y^T``. The *energy* ``|X|^2 + |Y|^2`` is a sum of one
quadratic form for each antenna, so its maximum is easy to bound. The singular values of the *core*
``K`` then limit what the streams can carry.

A stream of SNR ``z`` has the *signal fraction* ``w = z / (1 + z)``. In the Lagrangian of step 4, a
stream with the log-gain ``g`` contributes

    value(w) = w (g - 3) + 2 w log w - (1 - w) log(1 - w),

which is convex in ``w`` up to 2/3, and concave from there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratorch.bound.factors import Factorisation
from ratorch.bound.gains import ComplexArray, RealArray

# A stream with a higher signal fraction than this is *active*. Each number of active streams gets
# a separate bound. Any threshold up to 2/3 gives a proof, and this one about balances the slack
# on its two sides.
ACTIVE_FRACTION = 0.35

# On each piece between two knots, 2 w log w lies below its chord, by less than 2e-4.
_KNOTS = np.linspace(2 / 3, 1, 17)
_CHORD_SLOPES = np.diff(2 * _KNOTS * np.log(_KNOTS)) / np.diff(_KNOTS)
_CHORD_INTERCEPTS = _KNOTS[1:] * (2 * np.log(_KNOTS[1:]) - _CHORD_SLOPES)


@dataclass(frozen=True)
class Weights:
    """The free parameters of the proof, with ``R T^T = (R rx) core (T tx)^T``.

    Attributes:
        rx: The invertible matrix ``F_r`` ``[P, P]``.
        tx: The invertible matrix ``F_t`` ``[P, P]``.
        residual: The weight ``c``: each panel's energy grows by ``c`` times the nuclear norm of E.
        multiplier: The Lagrange multiplier of the transmit power.
    """

    rx: ComplexArray
    tx: ComplexArray
    residual: float
    multiplier: float

    @property
    def matrices(self) -> tuple[ComplexArray, ComplexArray]:
        """The pair ``(rx, tx)``, in the order of :attr:`Factorisation.factors`."""
        return self.rx, self.tx

    @property
    def core(self) -> ComplexArray:
        """The matrix ``rx^-1 tx^-T``."""
        return np.linalg.inv(self.rx) @ np.linalg.inv(self.tx).T


class PanelEnergy(NamedTuple):
    """The energy ``|t coefficients|^2 + penalty t[-1]^2`` of an antenna whose basis values are t.

    Attributes:
        coefficients: ``[A, R, P]`` of the weighted factor.
        penalty: ``[A]`` the weighted varying errors.
    """

    coefficients: ComplexArray
    penalty: RealArray

    def forms(self) -> RealArray:
        """Return each antenna's energy as a real quadratic form ``[A, R, R]``."""
        real_and_imaginary = self.coefficients.view(float)
        forms = real_and_imaginary @ real_and_imaginary.mT
        forms[:, -1, -1] = self.penalty
        return forms


def panel_energies(factorisation: Factorisation, weights: Weights) -> list[PanelEnergy]:
    """Return the energy functions of the receiver and of the transmitter."""
    return [
        PanelEnergy(factor.coefficients @ matrix, 2 * weights.residual * factor.varying_errors)
        for factor, matrix in zip(factorisation.factors, weights.matrices, strict=True)
    ]


def bound_energy(
    factorisation: Factorisation, weights: Weights, attained: list[RealArray]
) -> float:
    """Bound the sum of all antennas' energies over all boresights: step 3.

    Args:
        attained: For each factor, ``[A]`` energies that its antennas are known to reach.
    """
    energies = panel_energies(factorisation, weights)
    total = 0.0
    for factor, energy, known in zip(factorisation.factors, energies, attained, strict=True):
        total += float(factor.basis.maximise(energy.forms(), known).sum())
    return total


def bound_by_stream_count(
    factorisation: Factorisation, weights: Weights, energy: float
) -> RealArray:
    """Bound the capacity for each number of active streams, if the total energy is ``energy``.

    With ``c`` the residual's weight, ``E = U S V^H = (U sqrt(c S)) (I / c) (sqrt(c S) V^H)``. So
    ``E`` adds ``c`` times its nuclear norm to the energy of each panel, and singular values
    ``1 / c`` to the core. For a given sum, the product of the two panels' energies is largest when
    they are equal.
    """
    core, max_streams = weights.core, factorisation.max_streams
    # The inverses in the core are rounded. What they miss of R T^T becomes part of E.
    inversion_error = np.abs(weights.rx @ core @ weights.tx.T - np.eye(len(core)))
    rx_norms, tx_norms = factorisation.rx.column_norms, factorisation.tx.column_norms
    fixed_error = factorisation.fixed_error + rx_norms @ inversion_error @ tx_norms

    singular_values = np.linalg.svd(core, compute_uv=False)
    # The rounding error of each singular value is relative to the largest.
    singular_values = singular_values + 1e-14 * singular_values[0]
    singular_values = np.append(singular_values, np.full(max_streams, 1 / weights.residual))
    panel_energy = energy / 2 + weights.residual * fixed_error
    amplitudes = panel_energy * np.sort(singular_values)[::-1][:max_streams]
    log_snr = 2 * (np.log(amplitudes) - math.log(factorisation.scale))
    return bound_streams(log_snr, weights.multiplier)


def bound_streams(log_snr: RealArray, multiplier: float) -> RealArray:
    """Bound ``sum log(1 + snr_i x_i^3)`` subject to ``sum x = 1``: steps 4 to 6.

    Each stream takes a share of three budgets: the power and the two energies. Every multiplier
    ``m > 0`` gives the bound ``3 m + sum value`` at the log-gains ``log(snr / m^3)``.

    Args:
        log_snr: ``[K]``, highest first.
        multiplier: A good multiplier. Those near it and a wide grid are tried.

    Returns:
        ``[K + 1]`` a bound for each number of active streams.
    """
    wide_grid = np.geomspace(0.1, len(log_snr), 128)
    multipliers = np.append(wide_grid, multiplier * np.geomspace(0.9, 1 / 0.9, 33))
    log_gains = log_snr - 3 * np.log(multipliers)[:, None]
    at_threshold = threshold_value(log_gains)
    # A convex function has its maximum at an end of its range.
    inactive = np.maximum(at_threshold, 0)
    active = np.maximum(at_threshold, max_concave_value(log_gains)[0])
    all_inactive = 3 * multipliers + inactive.sum(-1)
    increase_by_count = np.pad(active - inactive, ((0, 0), (1, 0))).cumsum(-1)
    bounds = (increase_by_count + all_inactive[:, None]).min(0)
    # log(1 + s^3) / s rises up to s^3 = 15.8. Below that, it is best to give one stream everything.
    if log_snr[0] < math.log(15):
        return np.minimum(bounds, math.log1p(math.exp(log_snr[0])))
    return bounds


def threshold_value(log_gains: RealArray) -> RealArray:
    """Return the value of streams whose signal fraction is ``ACTIVE_FRACTION``."""
    w = ACTIVE_FRACTION
    return w * (log_gains - 3) + (2 * w * math.log(w) - (1 - w) * math.log1p(-w))


def max_concave_value(log_gains: RealArray) -> tuple[RealArray, RealArray]:
    """Bound the value for signal fractions from 2/3 to 1, and return the best fraction too.

    With the chord in place of ``2 w log w``, each piece has its maximum in closed form.
    """
    slopes = log_gains[..., None] + (_CHORD_SLOPES - 3)
    # The noise fraction 1 - w at the stationary point, limited to each piece.
    noise = np.exp(np.minimum(-1 - slopes, 0))
    noise = np.maximum(np.minimum(noise, 1 - _KNOTS[:-1]), 1 - _KNOTS[1:] + 1e-300)
    values = (1 - noise) * slopes + _CHORD_INTERCEPTS - noise * np.log(noise)
    best = values.max(-1)
    return best, 1 - (noise * (values == best[..., None])).max(-1)


def bound_by_norm(norm: float, max_streams: int) -> float:
    """Bound the capacity of any channel with this Frobenius norm. It needs no weights.

    The streams' amplitudes ``s_i = sqrt(q_i) sigma_i`` add up to at most ``norm``. The ratio
    ``log(1 + s^2) / s`` peaks at ``s = 1.9803``, where it is just under 0.80475. So the best case
    is one stream, or several streams of that amplitude, or all streams with equal amplitudes.
    """
    if norm <= 1.98:
        return math.log1p(norm**2)
    if norm <= 1.99 * max_streams:
        return 0.80475 * norm
    return max_streams * math.log1p((norm / max_streams) ** 2)
