"""The rates of users who send to one base station at once, and how they depend on the precoders.

The base station's channel has a row for each of the ``M`` ports of ``K`` users, ``Y``. With the
users' precoders on the diagonal of ``P``, everything follows from the MMSE matrix

    E = (I + P Y Y^H P^H)^-1.

Linear combining gives user ``k`` the rate ``-log det E_kk``, and successive cancellation gives all
of them ``-log det E``.
"""

from functools import cached_property

import torch
from torch import Tensor

from ratorch.problem.precoding import (
    adjoint,
    cholesky_upper,
    log_det_plus,
    plus_identity,
    whitened,
)

# Below this rate, ``-log det E_kk`` starts to lose digits [nat].
_FAINT = 1e-3


class Uplink:
    """A ``gram`` ``Y Y^H`` ``[..., K M, K M]`` under ``precoders`` ``[..., K, M, M]``. In nats."""

    def __init__(self, gram: Tensor, precoders: Tensor) -> None:
        self.gram, self.precoders, self.users = gram, precoders, precoders.shape[-3]
        self.sent = by_blocks(precoders, gram)
        self.loads = by_blocks(precoders, self.sent.mH)

    @cached_property
    def errors(self) -> Tensor:
        """``[..., K M, K M]`` the matrix ``E``. As a square, it keeps its small eigenvalues."""
        root = _inverse_root(plus_identity(self.loads))
        return root @ adjoint(root)

    @cached_property
    def _certainty(self) -> Tensor:
        """``[..., K, M, M]`` a triangular ``C`` with ``C C^H = E_kk^-1``."""
        return _inverse_root(diagonal_blocks(self.errors, self.users))

    @cached_property
    def _clear_rates(self) -> Tensor:
        return 2 * self._certainty.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)

    @cached_property
    def _faint(self) -> Tensor:
        """``[..., K, 1, 1]`` where ``E_kk`` is so near to ``I`` that a rate would lose digits."""
        return (self._clear_rates < _FAINT)[..., None, None]

    @cached_property
    def sinr(self) -> Tensor:
        """``[..., K, M, M]`` ``E_kk^-1 - I``, or for a faint user ``E_kk^-1 (E loads)_kk``."""
        rows, columns = (own.unflatten(-2, (self.users, -1)) for own in (self.errors, self.loads))
        if rows.shape[-2] == 1:
            inverse = self._certainty.square()
            faint = inverse * (columns.conj().resolve_conj() * rows).sum(-1, keepdim=True)
        else:
            inverse = self._certainty @ adjoint(self._certainty)
            faint = inverse @ (rows @ adjoint(columns))
        return faint.where(self._faint, -plus_identity(-inverse))

    @property
    def rates(self) -> Tensor:
        """``[..., K]`` with MMSE combining."""
        faint = log_det_plus(self.sinr.where(self._faint, 0))[0].relu()
        return faint.where(self._faint[..., 0, 0], self._clear_rates)

    @property
    def capacity(self) -> Tensor:
        """``[...]`` with successive cancellation."""
        return log_det_plus(self.loads)[0]

    def by_sent(self, weights: Tensor | None, sent: Tensor) -> Tensor:
        """Half the gradient in ``P Y`` of the weighted rates, or with none of the capacity."""
        filters = self.errors @ sent
        return filters if weights is None else self.errors @ self._weighed(weights, filters)

    def gain_and_harm(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """``[..., K, M, M]`` what more of its covariance gives a user, and takes from others."""
        leaks = self.errors @ self.sent
        gain = diagonal_blocks(self.gram - adjoint(self.sent) @ leaks, self.users)
        if weights is None:
            return gain, torch.zeros_like(gain)
        ports = torch.arange(leaks.shape[-1], device=leaks.device) // gain.shape[-1]
        leaks = leaks * (ports[:, None] != ports)
        harm = diagonal_blocks(adjoint(leaks) @ self._weighed(weights, leaks), self.users)
        return gain * weights[..., None, None], harm

    def _weighed(self, weights: Tensor, rows: Tensor) -> Tensor:
        return by_blocks(
            self._certainty * weights[..., None, None], by_blocks(self._certainty.mH, rows)
        )


def diagonal_blocks(matrix: Tensor, users: int) -> Tensor:
    """``[..., K, M, M]`` from ``[..., K M, K M]``."""
    blocks = matrix.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def by_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """``rows`` ``[..., K M, X]`` times the block diagonal of ``blocks`` ``[..., K, M, M]``."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * rows
    return (blocks @ rows.unflatten(-2, (blocks.shape[-3], -1))).flatten(-3, -2)


def divided(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``numerator @ denominator^-1``."""
    return numerator @ _inverse(denominator)


def _inverse_root(matrices: Tensor) -> Tensor:
    """The upper triangular ``R`` with ``R R^H = matrices^-1``, for positive definite ones."""
    if matrices.shape[-1] == 1:
        return matrices.real.rsqrt().to(matrices.dtype)
    return whitened(plus_identity(torch.zeros_like(matrices)), cholesky_upper(matrices))


def _inverse(matrices: Tensor) -> Tensor:
    """Unchecked, it needs no wait, and one singular matrix does not fail the batch."""
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices).inverse
