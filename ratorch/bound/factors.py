"""The channel as ``H = R T^T + E``: each row of a factor turns with one antenna, ``E`` is small."""

from dataclasses import dataclass

import numpy as np

from ratorch.bound.gains import Expansion, Terms
from ratorch.bound.lobe import Array, Indices
from ratorch.bound.reading import Complex, End, Waves

# The time grows with the cube of the columns. What is weaker goes into E.
_MOST_PATHS = 32
_MOST_DIRECT_MODES = 16
# A stream in use has an amplitude of several units, so this much in E costs a hundredth of a nat.
_NEGLIGIBLE = 0.05
# The share of the whole channel that E holds for the rounding of the factors.
FACTOR_ROUNDING = 1e-13
# The amplitude of a stream that is just worth having. Weaker links have the same best weights, and
# are raised to it so that the search for those keeps its scale.
_ONE_STREAM = 4.0


@dataclass(frozen=True)
class Factor:
    """``R`` or ``T``, whose row ``a`` is antenna ``a``'s terms times ``mix[a]``.

    Attributes:
        mix: ``[A, R, P]``.
        norms: ``[P]`` bounds on the lengths of the columns.
        errors: ``[A]`` what each antenna adds to the nuclear norm of ``E``, at its full share.
    """

    terms: Terms
    mix: Complex
    norms: Array
    errors: Array


@dataclass(frozen=True)
class Factors:
    """``boost H = R T^T + E``, with ``remainder`` and the errors bounding ``E``'s nuclear norm."""

    rx: Factor
    tx: Factor
    remainder: float
    boost: float

    @property
    def panels(self) -> tuple[Factor, Factor]:
        """The receiver's factor, and the transmitter's."""
        return self.rx, self.tx

    @property
    def rank(self) -> int:
        """The most streams that ``H`` can carry."""
        return min(len(self.rx.mix), len(self.tx.mix))


def norm_limit(waves: Waves) -> float:
    """Bound the Frobenius norm of ``H``, as if all waves peaked at once and in phase."""
    entries = _peaks(waves.rx) @ _peaks(waves.tx).T
    if waves.direct is not None:
        entries += np.abs(waves.direct) * _direct_peaks(waves.rx) * _direct_peaks(waves.tx).T
    return float(np.linalg.norm(entries))


def factorise(waves: Waves, norm: float) -> Factors:
    """Give a column to each strong path, and to each strong mode of the direct wave.

    Args:
        norm: The :func:`norm_limit`, above zero.
    """
    ends = waves.rx, waves.tx
    # In a weak link only the strongest stream is used, however weak.
    negligible = min(_NEGLIGIBLE, norm / 1e4)
    path_norms = [np.linalg.norm(_peaks(end), axis=0) for end in ends]
    paths, weak_paths = _strongest(path_norms, negligible, _MOST_PATHS)
    terms, expansions = zip(
        *(end.reach.terms(end.direct_rays, end.path_rays[:, paths]) for end in ends), strict=True
    )
    mixes, mode_norms, cut = _direct_modes(waves, expansions[0], expansions[1])
    missed, errors = _direct_errors(waves, expansions[0], expansions[1], cut)
    modes, weak_modes = _strongest(mode_norms, negligible, _MOST_DIRECT_MODES)

    boost = max(_ONE_STREAM / norm, 1)
    rx, tx = (
        Factor(
            terms[side],
            scale * _mix(mixes[side][..., modes], ends[side].array_response[:, paths]),
            scale * np.append(mode_norms[side][modes], path_norms[side][paths]),
            boost * errors[side],
        )
        for side, scale in enumerate((boost, 1))
    )
    remainder = weak_paths + weak_modes + missed + FACTOR_ROUNDING * norm
    return Factors(rx, tx, boost * remainder, boost)


def _peaks(end: End) -> Array:
    return np.abs(end.array_response) * end.reach.ceiling(end.path_rays)


def _direct_peaks(end: End) -> Array:
    return end.reach.ceiling(end.direct_rays)


def _strongest(norms: list[Array], negligible: float, most: int) -> tuple[Indices, float]:
    """The columns to keep, and the nuclear norm that the others can reach."""
    strengths = norms[0] * norms[1]
    order = np.argsort(-strengths, kind="stable")
    tails = strengths[order][::-1].cumsum()
    count = min((tails > negligible).sum(), most)
    return order[:count], float(strengths[order[count:]].sum())


def _direct_modes(
    waves: Waves, rx: Expansion, tx: Expansion
) -> tuple[list[Complex], list[Array], Array]:
    """The direct wave's mixes ``[A, J, P]``, their columns' norms, and bounds on what they miss.

    The expanded wave is bilinear in the two panels' terms. Its modes are those of its matrix, for
    terms scaled to at most one.
    """
    if waves.direct is None:
        nothing = [
            np.zeros((len(end.array_response), 0, 0), complex) for end in (waves.rx, waves.tx)
        ]
        return nothing, [np.zeros(0)] * 2, np.zeros(0)
    rx_shapes, tx_shapes = (side.shapes * side.sizes[..., None] for side in (rx, tx))
    coupling = np.einsum("mjn,mn,nkm->mjnk", rx_shapes, waves.direct, tx_shapes)
    matrix = coupling.reshape(rx.sizes.size, tx.sizes.size)
    left, right = _low_rank(matrix)
    cut = np.abs(matrix - left @ right.T).reshape(coupling.shape).sum((1, 3))
    mixes, norms = [], []
    for vectors, side in ((left, rx), (right, tx)):
        mix = vectors.reshape(*side.sizes.shape, -1)
        # A term of size zero is zero, whatever its factor.
        mixes.append(mix / np.where(side.sizes > 0, side.sizes, np.inf)[..., None])
        norms.append(np.linalg.norm(np.abs(mix).sum(1), axis=0))
    return mixes, norms, cut


def _direct_errors(
    waves: Waves, rx: Expansion, tx: Expansion, cut: Array
) -> tuple[float, list[Array]]:
    """The nuclear norm that the direct wave leaves to ``E``: a constant, and each antenna's part.

    A product of gains is off by ``|a b - a' b'| <= |a - a'| |b| + |a'| |b - b'|``. A matrix is the
    sum of its rows, and of its columns, and the nuclear norm of each of those is its length.
    """
    if waves.direct is None:
        return 0.0, [np.zeros(len(end.array_response)) for end in (waves.rx, waves.tx)]
    per_rx_error = np.abs(waves.direct) * _direct_peaks(waves.tx).T
    per_tx_error = np.abs(waves.direct) * (_direct_peaks(waves.rx) + rx.error + rx.varying)
    constant = cut + per_rx_error * rx.error + per_tx_error * tx.error.T
    varying = per_rx_error * rx.varying, per_tx_error.T * tx.varying
    missed = min(float(np.linalg.norm(constant, axis=axis).sum()) for axis in (0, 1))
    return missed, [np.linalg.norm(rows, axis=1) for rows in varying]


def _low_rank(matrix: Complex) -> tuple[Complex, Complex]:
    """``left @ right.T`` near ``matrix``, from a sketch that keeps large arrays affordable."""
    probe = np.random.default_rng(0).normal(size=(matrix.shape[1], 2 * _MOST_DIRECT_MODES))
    span = np.linalg.qr(matrix @ probe).Q
    left, values, right = np.linalg.svd(span.conj().T @ matrix, full_matrices=False)
    return span @ left * np.sqrt(values), right.T * np.sqrt(values)


def _mix(modes: Complex, array_response: Complex) -> Complex:
    """``[A, J + L + 1, P + L]`` with the modes as one block, and the legs as a diagonal one."""
    (antennas, terms, count), paths = modes.shape, array_response.shape[1]
    mix = np.zeros((antennas, terms + paths + 1, count + paths), complex)
    mix[:, :terms, :count] = modes
    mix[:, terms:-1, count:] = array_response[..., None] * np.eye(paths)
    return mix
