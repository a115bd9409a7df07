"""Textbook rates and algorithms for several base stations and for power control, in NumPy.

Channels are in units of SNR, so each power limit and each noise power is one.
"""

import numpy as np


def downlink_rates(h: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """``[K]`` bit/s/Hz of channels ``[J, K, M, N]`` under precoders ``[J, K, N, S]``."""
    received = np.einsum("jkmn,jins->kims", h, precoder)
    covariances = received @ received.conj().swapaxes(-1, -2)
    is_signal = np.eye(h.shape[1], dtype=bool)[..., None, None]
    noise = np.eye(h.shape[2]) + np.where(is_signal, 0, covariances).sum(1)
    total = np.eye(h.shape[2]) + covariances.sum(1)
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(noise)[1]) / np.log(2)


def wmmse(
    h: np.ndarray, weights: np.ndarray, serves: np.ndarray, start: np.ndarray, iterations: int
) -> np.ndarray:
    """Improve the precoders ``start`` ``[J, K, N, M]`` by the weighted MMSE algorithm.

    Each iteration updates the receivers, their weights, and then one station after another, with
    a bisection for the multiplier of its power limit. ``serves`` is ``[J, K]``.
    """
    precoder = start * serves[..., None, None]
    identity = np.eye(h.shape[2])
    for _ in range(iterations):
        received = np.einsum("jkmn,jins->kims", h, precoder)
        total = identity + np.einsum("kims,kins->kmn", received, received.conj())
        signal = np.einsum("kkms->kms", received)
        receivers = np.linalg.solve(total, signal)
        mse_weights = np.linalg.inv(identity - receivers.conj().swapaxes(1, 2) @ signal)
        mse_weights *= weights[:, None, None]
        effective = receivers.conj().swapaxes(1, 2) @ h
        for station, rows in enumerate(effective):
            precoder[station] = 0
            errors = -np.einsum("jkmn,jins->kims", effective, precoder)
            errors[np.arange(len(rows)), np.arange(len(rows))] += identity
            weighted = rows.conj().swapaxes(1, 2) @ mse_weights
            targets = np.einsum("knm,kims->ins", weighted, errors) * serves[station, :, None, None]
            precoder[station] = _solve_within_limit((weighted @ rows).sum(0), targets)
    return precoder


def _solve_within_limit(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """``(matrix + mu I)^-1 targets``, for the least ``mu >= 0`` that keeps the power limit."""
    values, vectors = np.linalg.eigh(matrix)
    rotated = vectors.conj().T @ targets
    energies, values = (abs(rotated) ** 2).sum((0, 2)), values.clip(0)
    high = np.sqrt(energies.sum()) + 1e-100
    low = 1e-12 * high
    for _ in range(40):
        middle = np.sqrt(low * high)
        exceeds_limit = (energies / (values + middle) ** 2).sum() > 1
        low, high = (middle, high) if exceeds_limit else (low, middle)
    return vectors @ (rotated / (values + high)[:, None])


def uplink_sinr(h: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """``[K]`` with MMSE combining, for channels ``[K, N]`` of users who send with ``powers``."""
    sinr = np.empty(len(h))
    for user, channel in enumerate(h):
        others = np.delete(h * np.sqrt(powers)[:, None], user, 0)
        covariance = np.eye(h.shape[1]) + others.T @ others.conj()
        sinr[user] = powers[user] * (channel.conj() @ np.linalg.solve(covariance, channel)).real
    return sinr


def max_min_rate(h: np.ndarray, iterations: int = 500) -> float:
    """The highest min rate [bit/s/Hz] of an uplink: the fixed point of ``p <- p / SINR``."""
    powers = np.ones(len(h))
    for _ in range(iterations):
        balanced = powers / uplink_sinr(h, powers)
        # The plain iteration can alternate between two points for a long time.
        powers = powers + balanced / balanced.max()
        powers /= powers.max()
    return float(np.log2(1 + uplink_sinr(h, powers).min()))
