"""The rates of users who transmit to one base station at the same time, and their derivatives.

Here a channel ``Y`` ``[K M, N]`` has one row for each of the ``M`` ports of the ``K`` users, and
one column for each port of the base station. The block-diagonal matrix ``P`` holds the users'
transposed precoders. Everything follows from the error covariance of the MMSE receiver,

    E = (I + P Y Y^H P^H)^-1.

With linear combining, user ``k`` has the rate ``-log det E_kk``. With successive interference
cancellation, the sum of the rates is ``-log det E``. All rates are in nat/s/Hz.
"""

from functools import cached_property

import torch
from torch import Tensor

from ratorch.problem.linalg import (
    adjoint,
    cholesky_upper,
    log_det_plus_identity,
    plus_identity,
    real_diagonal,
    whiten,
)

# Below this rate, E_kk is so close to I that -log det E_kk loses digits [nat/s/Hz].
_LOW_RATE = 1e-3


class Uplink:
    """An uplink under given precoders. Each quantity is computed when it is first needed.

    Args:
        gram: ``[..., K M, K M]`` the Gram matrix ``Y Y^H`` of the channel.
        precoders: ``[..., K, M, M]`` the diagonal blocks of ``P``.

    Attributes:
        precoded_gram: ``P Y Y^H P^H``, the Gram matrix of the streams.
    """

    def __init__(self, gram: Tensor, precoders: Tensor) -> None:
        self.gram = gram
        self.precoders = precoders
        self.users = precoders.shape[-3]
        # P Y Y^H, the inner products between the streams and the users' ports.
        self._cross_gram = block_matmul(precoders, gram)
        self.precoded_gram = block_matmul(precoders, self._cross_gram.mH)

    @property
    def rates(self) -> Tensor:
        """``[..., K]`` each user's rate with linear MMSE combining."""
        low_rates, _ = log_det_plus_identity(self.sinr.where(self._has_low_rate, 0))
        return low_rates.relu().where(self._has_low_rate[..., 0, 0], self._rates_from_errors)

    @property
    def capacity(self) -> Tensor:
        """``[...]`` the sum rate with successive interference cancellation."""
        nats, _ = log_det_plus_identity(self.precoded_gram)
        return nats

    @cached_property
    def error_covariance(self) -> Tensor:
        """``[..., K M, K M]`` the matrix ``E``. As a product, it keeps its small eigenvalues."""
        factor = inverse_factor(plus_identity(self.precoded_gram))
        return factor @ adjoint(factor)

    @cached_property
    def sinr(self) -> Tensor:
        """``[..., K, M, M]`` each user's SINR matrix ``E_kk^-1 - I``.

        At a low rate that difference cancels, so the equal ``E_kk^-1 (E P Y Y^H P^H)_kk`` is used.
        """
        errors = self.error_covariance.unflatten(-2, (self.users, -1))
        streams = self.precoded_gram.unflatten(-2, (self.users, -1))
        if errors.shape[-2] == 1:
            precision = self.precision_factor.square()
            low_sinr = precision * (streams.conj().resolve_conj() * errors).sum(-1, keepdim=True)
        else:
            precision = self.precision_factor @ adjoint(self.precision_factor)
            low_sinr = precision @ (errors @ adjoint(streams))
        return low_sinr.where(self._has_low_rate, -plus_identity(-precision))

    def grad_precoded_channel(self, weights: Tensor | None, precoded_channel: Tensor) -> Tensor:
        """Compute half the gradient of the objective in ``P Y`` ``[..., K M, N]``.

        The objective is the sum of the rates under ``weights`` ``[..., K]``, or for None, the
        sum capacity.
        """
        filters = self.error_covariance @ precoded_channel
        if weights is None:
            return filters
        return self.error_covariance @ self._apply_mse_weights(weights, filters)

    def marginal_rate_and_cost(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """Split the same objective's derivative in each user's covariance into two parts.

        Returns:
            ``[..., K, M, M]`` what more power adds to that user's term, and ``[..., K, M, M]``
            what its interference takes from the other users' terms.
        """
        filtered = self.error_covariance @ self._cross_gram
        marginal = diagonal_blocks(self.gram - adjoint(self._cross_gram) @ filtered, self.users)
        if weights is None:
            return marginal, torch.zeros_like(marginal)
        user_of_port = (
            torch.arange(filtered.shape[-1], device=filtered.device) // marginal.shape[-1]
        )
        interference = filtered * (user_of_port[:, None] != user_of_port)
        cost = adjoint(interference) @ self._apply_mse_weights(weights, interference)
        return marginal * weights[..., None, None], diagonal_blocks(cost, self.users)

    @cached_property
    def precision_factor(self) -> Tensor:
        """``[..., K, M, M]`` a triangular ``C`` with ``C C^H = E_kk^-1``."""
        return inverse_factor(diagonal_blocks(self.error_covariance, self.users))

    @cached_property
    def _rates_from_errors(self) -> Tensor:
        """``[..., K]`` ``-log det E_kk``."""
        return 2 * real_diagonal(self.precision_factor).log().sum(-1)

    @cached_property
    def _has_low_rate(self) -> Tensor:
        """``[..., K, 1, 1]`` where that formula is not precise enough."""
        return (self._rates_from_errors < _LOW_RATE)[..., None, None]

    def _apply_mse_weights(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Multiply each user's ``rows`` by ``weight_k E_kk^-1``, as the WMMSE algorithm does."""
        factor = self.precision_factor
        return block_matmul(factor * weights[..., None, None], block_matmul(factor.mH, rows))


def diagonal_blocks(matrix: Tensor, users: int) -> Tensor:
    """View the diagonal blocks ``[..., K, M, M]`` of ``matrix`` ``[..., K M, K M]``."""
    blocks = matrix.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def block_matmul(blocks: Tensor, rows: Tensor) -> Tensor:
    """Multiply the block-diagonal matrix of ``blocks`` ``[..., K, M, M]`` by ``[..., K M, X]``."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * rows
    return (blocks @ rows.unflatten(-2, (blocks.shape[-3], -1))).flatten(-3, -2)


def inverse_factor(matrices: Tensor) -> Tensor:
    """Compute the upper triangular ``R`` with ``R R^H = matrices^-1``, if positive definite."""
    if matrices.shape[-1] == 1:
        return matrices.real.rsqrt().to(matrices.dtype)
    return whiten(plus_identity(torch.zeros_like(matrices)), cholesky_upper(matrices))
