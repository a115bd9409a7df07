"""Linear MMSE receivers for several users' streams, and the rates that they achieve [nat/s/Hz].

Each of the ``K`` users has ``S`` streams of unit power, and the noise has unit power too.
"""

from functools import cached_property

import torch
from torch import Tensor

from ratorch.problem.linalg import (
    adjoint,
    cholesky_upper,
    diagonal_blocks,
    inverse_factor,
    log_det_plus_identity,
    log_pivots,
    mutual_information,
    plus_identity,
    real_diagonal,
    squared_magnitude,
)

# Below this rate, E_kk is so close to I that -log det E_kk loses digits [nat/s/Hz].
_LOW_RATE = 1e-3


class DownlinkReceivers:
    """The receivers of a downlink's users. Each quantity is computed when it is first needed.

    Args:
        received: ``[..., K M, K S]`` the gain from each stream to each port of each user.
        successive: With dirty-paper coding, only the users after a user interfere with it.
    """

    def __init__(self, received: Tensor, users: int, successive: bool = False) -> None:
        self._blocks = received.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
        index = torch.arange(users, device=received.device)
        self._interferes = index[:, None] < index if successive else index[:, None] != index

    @property
    def rates(self) -> Tensor:
        """``[..., K]`` each user's rate, with the interference taken as noise."""
        if self._blocks.shape[-3] > 1:
            return mutual_information(self._whitened)[0]
        powers = squared_magnitude(self._blocks).sum((-3, -1))
        interference = (powers * self._interferes).sum(-1)
        return (powers.diagonal(dim1=-2, dim2=-1) / (1 + interference)).log1p()

    @property
    def weighted_filters(self) -> Tensor:
        """``[..., K, M, S]`` each user's MMSE filter, times a root of its inverse MSE matrix."""
        factor = inverse_factor(plus_identity(self._whitened.mH @ self._whitened))
        return self._whitening @ self._whitened @ factor

    @cached_property
    def _whitening(self) -> Tensor:
        """``[..., K, M, M]`` a root of the inverse covariance of interference and noise."""
        interference = (self._blocks * self._interferes[:, None, :, None]).flatten(-2)
        return inverse_factor(plus_identity(interference @ adjoint(interference)))

    @cached_property
    def _whitened(self) -> Tensor:
        """``[..., K, M, S]`` each user's own streams after that whitening."""
        signal = self._blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        return signal if len(self._interferes) == 1 else self._whitening.mH @ signal


class UplinkReceiver:
    """The receiver of an uplink's base station. Each quantity is computed when it is first needed.

    Everything follows from its error covariance ``E = (I + G)^-1``. With linear combining, user
    ``k`` has the rate ``-log det E_kk``. With successive interference cancellation, the sum of the
    rates is ``-log det E``.

    Args:
        precoded_gram: ``[..., K S, K S]`` the Gram matrix ``G`` of the streams as they arrive.
    """

    def __init__(self, precoded_gram: Tensor, users: int) -> None:
        self.precoded_gram = precoded_gram
        self.users = users

    @property
    def rates(self) -> Tensor:
        """``[..., K]`` each user's rate with linear MMSE combining."""
        low_rates, _ = log_det_plus_identity(self.sinr.where(self._has_low_rate, 0))
        return low_rates.relu().where(self._has_low_rate[..., 0, 0], self._rates_from_errors)

    @property
    def successive_rates(self) -> Tensor:
        """``[..., K]`` the rates with cancellation: only the users before a user interfere."""
        factor = cholesky_upper(plus_identity(self.precoded_gram))
        return log_pivots(self.precoded_gram, factor).unflatten(-1, (self.users, -1)).sum(-1)

    @property
    def capacity(self) -> Tensor:
        """``[...]`` the sum of those."""
        nats, _ = log_det_plus_identity(self.precoded_gram)
        return nats

    @cached_property
    def error_covariance(self) -> Tensor:
        """``[..., K S, K S]`` the matrix ``E``. As a product, it keeps its small eigenvalues."""
        factor = inverse_factor(plus_identity(self.precoded_gram))
        return factor @ adjoint(factor)

    @cached_property
    def sinr(self) -> Tensor:
        """``[..., K, S, S]`` each user's SINR matrix ``E_kk^-1 - I``.

        At a low rate that difference cancels, so the equal ``E_kk^-1 (E G)_kk`` is used.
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

    @cached_property
    def precision_factor(self) -> Tensor:
        """``[..., K, S, S]`` a triangular ``C`` with ``C C^H = E_kk^-1``."""
        return inverse_factor(diagonal_blocks(self.error_covariance, self.users))

    @cached_property
    def _rates_from_errors(self) -> Tensor:
        """``[..., K]`` ``-log det E_kk``."""
        return 2 * real_diagonal(self.precision_factor).log().sum(-1)

    @cached_property
    def _has_low_rate(self) -> Tensor:
        """``[..., K, 1, 1]`` where that formula is not precise enough."""
        return (self._rates_from_errors < _LOW_RATE)[..., None, None]
