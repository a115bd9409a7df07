"""The rates of users who transmit to one base station at the same time, and their derivatives.

Here a channel ``Y`` ``[K M, N]`` has one row for each of the ``M`` ports of the ``K`` users, and
one column for each port of the base station. The block-diagonal matrix ``P`` holds the users'
transposed precoders. All rates are in nat/s/Hz.
"""

import torch
from torch import Tensor

from ratorch.problem.linalg import adjoint, block_matmul, diagonal_blocks
from ratorch.problem.receivers import UplinkReceiver


class Uplink(UplinkReceiver):
    """An uplink under given precoders, whose streams have the Gram matrix ``P Y Y^H P^H``.

    Args:
        gram: ``[..., K M, K M]`` the Gram matrix ``Y Y^H`` of the channel.
        precoders: ``[..., K, M, M]`` the diagonal blocks of ``P``.
    """

    def __init__(self, gram: Tensor, precoders: Tensor) -> None:
        self.gram = gram
        self.precoders = precoders
        # P Y Y^H, the inner products between the streams and the users' ports.
        self._cross_gram = block_matmul(precoders, gram)
        super().__init__(block_matmul(precoders, self._cross_gram.mH), precoders.shape[-3])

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

    def _apply_mse_weights(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Multiply each user's ``rows`` by ``weight_k E_kk^-1``, as the WMMSE algorithm does."""
        factor = self.precision_factor
        return block_matmul(factor * weights[..., None, None], block_matmul(factor.mH, rows))
