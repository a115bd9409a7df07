"""Step 1 of the proof: factorises the channel as ``H = R T^T + E``.

Each row of ``R`` or ``T`` depends on the boresight of one antenna only. The residual ``E`` is
small, and the proof needs only a bound on its nuclear norm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ratorch.bound.gains import BasisFunctions, ComplexArray, DirectExpansion, IndexArray, RealArray
from ratorch.bound.numpy_link import NumpyLink, NumpySide

# The time grows with the cube of the number of columns. Weaker paths and modes go into E.
_MAX_PATHS = 32
_MAX_DIRECT_MODES = 16
# An active stream has an amplitude of several units, so this much in E costs about 0.01 nat.
_NEGLIGIBLE_NORM = 0.05
# This fraction of the channel's norm is added to E, to cover the rounding of the factors.
FACTOR_ROUNDING = 1e-13
# A stream of this amplitude is just worth its power. A weaker link has the same best weights, and
# is scaled up to this norm, so that the search for weights works at its usual scale.
_MIN_NORM = 4.0


@dataclass(frozen=True)
class Factor:
    """The factor ``R`` or ``T`` ``[A, P]``. Its row ``a`` is ``basis[a] @ coefficients[a]``.

    Attributes:
        coefficients: ``[A, R, P]``.
        column_norms: ``[P]`` upper bounds on the norms of the factor's columns.
        varying_errors: ``[A]`` the most that each antenna's boresight can add to the nuclear norm
            of ``E``. It adds this times the square of its last basis function.
    """

    basis: BasisFunctions
    coefficients: ComplexArray
    column_norms: RealArray
    varying_errors: RealArray


@dataclass(frozen=True)
class Factorisation:
    """The equation ``scale H = R T^T + E``.

    The nuclear norm of ``E`` is at most ``fixed_error`` plus the antennas' varying errors.
    """

    rx: Factor
    tx: Factor
    fixed_error: float
    scale: float

    @property
    def factors(self) -> tuple[Factor, Factor]:
        """The pair ``(R, T)``, in the order of the product: the receiver comes first."""
        return self.rx, self.tx

    @property
    def max_streams(self) -> int:
        """The highest rank that ``H`` can have."""
        return min(len(self.rx.coefficients), len(self.tx.coefficients))


class _DirectModes(NamedTuple):
    """One panel's ``coefficients`` ``[A, J, P]`` and ``column_norms`` ``[P]`` of the direct ray."""

    coefficients: ComplexArray
    column_norms: RealArray


def max_channel_norm(link: NumpyLink) -> float:
    """Bound the Frobenius norm of ``H``, as if all paths added in phase at their best gains."""
    entries = _max_path_amplitudes(link.rx) @ _max_path_amplitudes(link.tx).T
    if link.direct is not None:
        entries += np.abs(link.direct) * _max_direct_gains(link.rx) * _max_direct_gains(link.tx).T
    return float(np.linalg.norm(entries))


def factorise(link: NumpyLink, max_norm: float) -> Factorisation:
    """Give a column to each strong mode of the direct ray, and to each strong path.

    Args:
        max_norm: The link's :func:`max_channel_norm`, which must be positive.
    """
    # A weak link still uses its strongest stream, so what is negligible depends on the norm.
    negligible = min(_NEGLIGIBLE_NORM, max_norm / 1e4)
    rx_norms = np.linalg.norm(_max_path_amplitudes(link.rx), axis=0)
    tx_norms = np.linalg.norm(_max_path_amplitudes(link.tx), axis=0)
    paths, weak_paths_norm = _select_columns(rx_norms * tx_norms, negligible, _MAX_PATHS)

    rx, tx = link.rx, link.tx
    rx_basis, rx_expansion = rx.gain_model.expand(rx.direct_rays, rx.path_rays[:, paths])
    tx_basis, tx_expansion = tx.gain_model.expand(tx.direct_rays, tx.path_rays[:, paths])
    rx_modes, tx_modes, truncation = _direct_modes(link, rx_expansion, tx_expansion)
    direct_error, rx_errors, tx_errors = _direct_errors(
        link, rx_expansion, tx_expansion, truncation
    )
    mode_norms = rx_modes.column_norms * tx_modes.column_norms
    modes, weak_modes_norm = _select_columns(mode_norms, negligible, _MAX_DIRECT_MODES)

    scale = max(_MIN_NORM / max_norm, 1)
    rx_factor = Factor(
        rx_basis,
        scale * _join_coefficients(rx_modes.coefficients[..., modes], rx.array_response[:, paths]),
        scale * np.append(rx_modes.column_norms[modes], rx_norms[paths]),
        scale * rx_errors,
    )
    tx_factor = Factor(
        tx_basis,
        _join_coefficients(tx_modes.coefficients[..., modes], tx.array_response[:, paths]),
        np.append(tx_modes.column_norms[modes], tx_norms[paths]),
        scale * tx_errors,
    )
    fixed_error = weak_paths_norm + weak_modes_norm + direct_error + FACTOR_ROUNDING * max_norm
    return Factorisation(rx_factor, tx_factor, scale * fixed_error, scale)


def _max_path_amplitudes(side: NumpySide) -> RealArray:
    return np.abs(side.array_response) * side.gain_model.max_gain(side.path_rays)


def _max_direct_gains(side: NumpySide) -> RealArray:
    return side.gain_model.max_gain(side.direct_rays)


def _select_columns(norms: RealArray, negligible: float, limit: int) -> tuple[IndexArray, float]:
    """Choose the strongest of some rank-one terms, until the others' ``norms`` are negligible.

    Returns:
        At most ``limit`` indices, and the sum of the other terms' norms.
    """
    order = np.argsort(-norms, kind="stable")
    tail_sums = norms[order][::-1].cumsum()
    count = min((tail_sums > negligible).sum(), limit)
    return order[:count], float(norms[order[count:]].sum())


def _direct_modes(
    link: NumpyLink, rx: DirectExpansion, tx: DirectExpansion
) -> tuple[_DirectModes, _DirectModes, RealArray]:
    """Write the expanded direct ray as a sum of a few rank-one modes.

    The expansion is bilinear in the basis functions of the two panels. The modes are the singular
    vectors of that bilinear form, after each function is scaled to a magnitude of at most one.

    Returns:
        The receiver's modes, the transmitter's, and bounds ``[M, N]`` on the truncation error.
    """
    if link.direct is None:
        rx_none = _DirectModes(np.zeros((len(link.rx.array_response), 0, 0), complex), np.zeros(0))
        tx_none = _DirectModes(np.zeros((len(link.tx.array_response), 0, 0), complex), np.zeros(0))
        return rx_none, tx_none, np.zeros(0)

    rx_scaled = rx.coefficients * rx.max_basis[..., None]
    tx_scaled = tx.coefficients * tx.max_basis[..., None]
    bilinear_form = np.einsum("mjn,mn,nkm->mjnk", rx_scaled, link.direct, tx_scaled)
    matrix = bilinear_form.reshape(rx.max_basis.size, tx.max_basis.size)
    left, right = _low_rank_factors(matrix)
    truncation = np.abs(matrix - left @ right.T).reshape(bilinear_form.shape).sum((1, 3))

    def unscale(vectors: ComplexArray, max_basis: RealArray) -> _DirectModes:
        scaled = vectors.reshape(*max_basis.shape, -1)
        # A basis function that is zero everywhere gets zero coefficients.
        coefficients = scaled / np.where(max_basis > 0, max_basis, np.inf)[..., None]
        return _DirectModes(coefficients, np.linalg.norm(np.abs(scaled).sum(1), axis=0))

    return unscale(left, rx.max_basis), unscale(right, tx.max_basis), truncation


def _direct_errors(
    link: NumpyLink, rx: DirectExpansion, tx: DirectExpansion, truncation: RealArray
) -> tuple[float, RealArray, RealArray]:
    """Bound the nuclear norm of the part of the direct ray that its modes leave to ``E``.

    The error of a product of two gains is ``|a b - a' b'| <= |a - a'| |b| + |a'| |b - b'|``. The
    nuclear norm of a matrix is at most the sum of its rows' norms, and of its columns' norms.

    Returns:
        The fixed part, and the varying parts of the receive antennas and the transmit antennas.
    """
    if link.direct is None:
        return 0.0, np.zeros(len(link.rx.array_response)), np.zeros(len(link.tx.array_response))
    max_rx_approximation = _max_direct_gains(link.rx) + rx.fixed_error + rx.varying_error
    rx_sensitivity = np.abs(link.direct) * _max_direct_gains(link.tx).T
    tx_sensitivity = np.abs(link.direct) * max_rx_approximation

    fixed = truncation + rx_sensitivity * rx.fixed_error + tx_sensitivity * tx.fixed_error.T
    fixed_norm = min(float(np.linalg.norm(fixed, axis=axis).sum()) for axis in (0, 1))
    rx_varying = np.linalg.norm(rx_sensitivity * rx.varying_error, axis=1)
    tx_varying = np.linalg.norm(tx_sensitivity.T * tx.varying_error, axis=1)
    return fixed_norm, rx_varying, tx_varying


def _low_rank_factors(matrix: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Approximate ``matrix`` as ``left @ right.T``, by a randomised SVD that suits large arrays."""
    test_matrix = np.random.default_rng(0).normal(size=(matrix.shape[1], 2 * _MAX_DIRECT_MODES))
    subspace = np.linalg.qr(matrix @ test_matrix).Q
    left, singular_values, right = np.linalg.svd(subspace.conj().T @ matrix, full_matrices=False)
    return subspace @ left * np.sqrt(singular_values), right.T * np.sqrt(singular_values)


def _join_coefficients(modes: ComplexArray, array_response: ComplexArray) -> ComplexArray:
    """Build block-diagonal coefficients ``[A, J + L + 1, P + L]`` from the modes and the paths."""
    antennas, direct_functions, mode_count = modes.shape
    paths = array_response.shape[1]
    coefficients = np.zeros((antennas, direct_functions + paths + 1, mode_count + paths), complex)
    coefficients[:, :direct_functions, :mode_count] = modes
    coefficients[:, direct_functions:-1, mode_count:] = array_response[..., None] * np.eye(paths)
    return coefficients
