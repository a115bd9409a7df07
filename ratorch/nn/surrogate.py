"""A cheap surrogate of the capacity, from which the network learns how well each path is served.

For one panel with ``A`` antennas, the surrogate is

    log det(I + V^H V),    V[a, l] = sqrt(snr[l]) * steering[a, l] * gain[a, l],

where ``gain[a, l]`` is antenna ``a``'s gain along path ``l``. At high SNR the capacity is the sum
of two such terms, one for each panel. The surrogate needs no path phases, and its matrices have the
size of the number of paths, however large the arrays are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model.link import Side


class Sensitivity(NamedTuple):
    """How the surrogate responds to each of ``A`` antennas and ``P`` paths [nat].

    Attributes:
        gradient: ``[B, A, P]`` half its derivative in each gain.
        improvement: ``[B, A, P]`` its change if this antenna alone aimed at this path.
        leverage: ``[B, A, 1]`` how much of a stream depends on each antenna, from 0 to 1.
        unresolved: ``[B, P]`` the diagonal of ``(I + V^H V)^-1``. It is near one for a path that
            is too weak, or that the panel cannot tell from the others.
    """

    gradient: Tensor
    improvement: Tensor
    leverage: Tensor
    unresolved: Tensor


class Surrogate:
    """The surrogate of one panel. It works in float64, since ``V^H V`` is ill-conditioned.

    ``V`` has ``K`` columns: one for each of the ``P`` paths, then any further modes of those paths.

    Args:
        steering: ``[B, A, K]`` the array response of each column.
        aimed_gains: ``[B, P, P]`` the gains along all paths of an antenna that aims at each one.
        path_of_column: ``[B, P, K]`` one where a column belongs to a path; None if ``K = P``.
    """

    def __init__(
        self, steering: Tensor, aimed_gains: Tensor, path_of_column: Tensor | None = None
    ) -> None:
        self.path_of_column = path_of_column
        self.steering = steering.to(torch.complex128)
        self.conjugate_steering = self.steering.conj().resolve_conj()
        aimed_gains = self._by_column(aimed_gains).double()
        self.aimed_gains = aimed_gains.to(torch.complex128)
        self.aimed_products = _outer(aimed_gains, aimed_gains).flatten(2)
        # A Hermitian matrix is stored as its real part plus its imaginary part. One is symmetric
        # and the other antisymmetric, so inner products stay the same, at half the cost.
        real, imag = self.steering.real.contiguous(), self.steering.imag.contiguous()
        products = _outer(real, imag + real).addcmul_(imag[..., None], (imag - real)[..., None, :])
        self.steering_products = products.flatten(2)

    @torch.no_grad()
    def sensitivity(self, gains: Tensor, snr: Tensor) -> Sensitivity:
        """Differentiate the surrogate at the ``gains`` ``[B, A, P]`` and the ``snr`` ``[B, P]``."""
        dtype, paths = gains.dtype, gains.shape[-1]
        gains = self._by_column(gains)
        noise = self._by_column(snr[:, None])[:, 0].double().clamp_min(1e-30).reciprocal()
        response = self.steering * gains
        # With the SNR moved to the diagonal, this is the inverse of I + V^H V, scaled by the SNR.
        gram = (self.conjugate_steering * gains).mT @ response
        gram.diagonal(dim1=1, dim2=2).real.add_(noise)
        inverse = torch.linalg.inv_ex(gram).inverse
        overlap = self.conjugate_steering * (response @ inverse)
        leverage = (overlap.real * gains).sum(-1, keepdim=True).clamp(0, 1)

        # Replacing a row u of V by v multiplies the determinant by (1 - uu) (1 + vv) + |uv|^2,
        # where the products are taken through the inverse, and uu is the leverage.
        # The inverse is stored by columns, so its conjugate transpose flattens without a copy.
        packed_inverse = (inverse.real - inverse.imag).mT.flatten(1)
        new_with_new = self.steering_products @ (self.aimed_products * packed_inverse[:, None]).mT
        old_with_new = overlap @ self.aimed_gains.mT
        ratio = torch.addcmul(old_with_new.real.square(), old_with_new.imag, old_with_new.imag)
        ratio = ratio.addcmul_(1 - leverage, new_with_new.add_(1))

        gradient = overlap.real.to(dtype)
        if self.path_of_column is not None:
            gradient = gradient @ self.path_of_column.mT
        unresolved = (inverse.diagonal(dim1=1, dim2=2).real * noise)[:, :paths]
        return Sensitivity(
            gradient=gradient,
            improvement=ratio.to(dtype).clamp_min(1e-2).log(),
            leverage=leverage.to(dtype),
            unresolved=unresolved.clamp(1e-12, 1).to(dtype),
        )

    def _by_column(self, by_path: Tensor) -> Tensor:
        return by_path if self.path_of_column is None else by_path @ self.path_of_column


def direct_ray_modes(side: Side, offsets: Tensor, second_order: bool) -> Tensor:
    """Return ``[B, A, 2 or 5]`` the further modes of the direct ray, relative to its main mode.

    The direct ray is a spherical wave, so it carries more than one stream. Its phase holds the term
    ``2 pi x . d``, where ``x`` is an antenna's offset and ``d`` is the deviation of a far antenna's
    direction from their mean. The Taylor series of ``exp(j 2 pi x . d)`` gives two modes of first
    order and three of second order.

    Args:
        side: A panel of a link with a direct ray.
        offsets: ``[B, A, 3]`` element positions relative to the panel's centre [wavelengths].
        second_order: Whether to return the modes of second order too.
    """
    directions = side.rays[:, :2, :, : side.direct_rays].mean(2)
    deviations = directions - directions.mean(-1, keepdim=True)
    covariance = deviations @ deviations.mT * ((2 * math.pi) ** 2 / side.direct_rays)
    # The far array may be a line or a single antenna, whose covariance is singular.
    covariance.diagonal(dim1=1, dim2=2).add_(1e-12)
    modes = offsets[..., :2] @ torch.linalg.cholesky_ex(covariance).L
    # The series diverges for panels that are very near, where no mode exceeds the main one.
    modes = modes * (1 + modes.square().mean((1, 2), keepdim=True)).rsqrt()
    if not second_order:
        return modes
    return torch.cat([modes, modes.square() / math.sqrt(2), modes.prod(-1, keepdim=True)], -1)


def _outer(rows: Tensor, columns: Tensor) -> Tensor:
    return rows[..., :, None] * columns[..., None, :]
