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

from ratorch.kernels.eager.modes import adjoint, log_det_plus, plus_identity


class Uplink:
    """A ``gram`` ``Y Y^H`` ``[..., K M, K M]`` under ``precoders`` ``[..., K, M, M]``. In nats."""

    def __init__(self, gram: Tensor, precoders: Tensor) -> None:
        self.gram, self.precoders, self.users = gram, precoders, precoders.shape[-3]
        self.sent = by_blocks(precoders, gram)
        self.loads = by_blocks(precoders, self.sent.mH)

    @cached_property
    def errors(self) -> Tensor:
        """``[..., K M, K M]`` the matrix ``E``."""
        return _inverse(plus_identity(self.loads))

    @cached_property
    def _certainty(self) -> Tensor:
        return _inverse(self._diagonal(self.errors))

    @cached_property
    def sinr(self) -> Tensor:
        """``[..., K, M, M]`` ``E_kk^-1 - I``, with all its digits at any low SNR."""
        rows, columns = (own.unflatten(-2, (self.users, -1)) for own in (self.errors, self.loads))
        if rows.shape[-2] == 1:
            return self._certainty * (columns.conj().resolve_conj() * rows).sum(-1, keepdim=True)
        return self._certainty @ (rows @ adjoint(columns))

    @property
    def rates(self) -> Tensor:
        """``[..., K]`` with MMSE combining."""
        return log_det_plus(self.sinr)[0].relu()

    @property
    def capacity(self) -> Tensor:
        """``[...]`` with successive cancellation."""
        return log_det_plus(self.loads)[0]

    def by_load(self, weights: Tensor | None) -> Tensor:
        """The gradient in ``P Y Y^H P^H`` of the weighted rates, or with none of the capacity."""
        return self.errors if weights is None else self.errors @ self._weighed(weights, self.errors)

    def gain_and_harm(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """``[..., K, M, M]`` what more of its covariance gives a user, and takes from others."""
        leaks = self.errors @ self.sent
        gain = self._diagonal(self.gram - adjoint(self.sent) @ leaks)
        if weights is None:
            return gain, torch.zeros_like(gain)
        ports = torch.arange(leaks.shape[-1], device=leaks.device) // gain.shape[-1]
        leaks = leaks * (ports[:, None] != ports)
        harm = self._diagonal(adjoint(leaks) @ self._weighed(weights, leaks))
        return gain * weights[..., None, None], harm

    def _weighed(self, weights: Tensor, rows: Tensor) -> Tensor:
        return by_blocks(self._certainty * weights[..., None, None], rows)

    def _diagonal(self, matrix: Tensor) -> Tensor:
        blocks = matrix.unflatten(-1, (self.users, -1)).unflatten(-3, (self.users, -1))
        return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def by_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """``rows`` ``[..., K M, X]`` times the block diagonal of ``blocks`` ``[..., K, M, M]``."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * rows
    return (blocks @ rows.unflatten(-2, (blocks.shape[-3], -1))).flatten(-3, -2)


def divided(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``numerator @ denominator^-1``."""
    return numerator @ _inverse(denominator)


def _inverse(matrices: Tensor) -> Tensor:
    """Unchecked, it needs no wait, and one singular matrix does not fail the batch."""
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices).inverse
