"""A cheap surrogate of a cell's sum rate, which tells the network how well each user is served.

It is the sum rate of an uplink with MMSE combining, ``-sum_p log [(I + V^H V)^-1]_pp``, where

    V[a, p] = sqrt(snr[p]) * steering[a, p] * gain[a, p].

A column is one stream of one user, taken to arrive along one path. By duality the same formula
serves the downlink, whose streams share their power.
"""

import torch
from torch import Tensor

from ratorch.nn.surrogate import Sensitivity

_POWER_UPDATES = 4
# In one update a stream's power falls by no more than the square root of this.
_MIN_ELASTICITY = 0.01


class SumRateSurrogate:
    """The surrogate of a batch of panels. It works in float64, since ``V^H V`` is ill-conditioned.

    Args:
        steering: ``[B, A, P]`` the array response of each stream.
        aimed_gains: ``[B, P, P]`` the gains along all paths of an antenna that aims at each one.
        joint: So many consecutive panels receive the same streams jointly.
        shares_power: Whether the streams share their power, so that some may be switched off.
    """

    def __init__(
        self, steering: Tensor, aimed_gains: Tensor, joint: int, shares_power: bool
    ) -> None:
        self.steering = steering.to(torch.complex128)
        self.aimed_gains = aimed_gains.double()
        self.joint, self.shares_power = joint, shares_power

    @torch.no_grad()
    def sensitivity(self, gains: Tensor, snr: Tensor) -> Sensitivity:
        """Differentiate the surrogate at the ``gains`` ``[B, A, P]`` and the ``snr`` ``[B, P]``."""
        steering = self.steering * snr.double().sqrt()[:, None]
        response = steering * gains
        gram = (response.mH @ response).unflatten(0, (-1, self.joint)).sum(1)
        inverse, amplitudes = self._invert(gram)
        if amplitudes is not None:
            amplitudes = amplitudes.repeat_interleave(self.joint, 0)[:, None]
            steering, response = steering * amplitudes, response * amplitudes
        inverse = inverse.repeat_interleave(self.joint, 0)
        errors = inverse.diagonal(dim1=1, dim2=2).real.clamp(1e-15, 1)[:, None]
        filters = response @ inverse
        leverage = (filters * response.conj()).real.sum(-1, keepdim=True).clamp(0, 1)
        gradient = (steering.conj() * ((filters / errors) @ inverse)).real

        # Two steps of Sherman and Morrison remove an antenna's row u of V, and add its row v at a
        # candidate aim. The last two axes are the candidates and the streams.
        remainder = (1 - leverage).clamp_min(1e-12)
        rows = steering[:, :, None] * self.aimed_gains[:, None]
        new_filters = (rows.flatten(1, 2) @ inverse).view_as(rows)
        overlap = rows @ filters.conj()[..., None] / remainder[..., None]
        new_filters.addcmul_(overlap, filters[:, :, None])
        added = _real_dot(new_filters, rows).sum(-1, keepdim=True).clamp_min(0) + 1
        without = errors + _real_dot(filters, filters) / remainder
        new_errors = without[:, :, None] - _real_dot(new_filters, new_filters) / added
        ratios = (errors[:, :, None] / new_errors.clamp(1e-15, 1)).to(gains.dtype)
        return Sensitivity(
            gradient=gradient.to(gains.dtype),
            improvement=ratios.log().sum(-1).clamp(-5, 5),
            leverage=leverage.to(gains.dtype),
            unresolved=errors[:, 0].clamp_min(1e-12).to(gains.dtype),
        )

    def _invert(self, gram: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return ``(I + V^H V)^-1``, and the amplitudes ``[B, P]`` if the power was reallocated.

        At the best powers, each is proportional to the sum rate's derivative in its logarithm. A
        few damped steps of that fixed point fade out the streams that mostly interfere.
        """
        identity = torch.eye(gram.shape[-1], dtype=torch.float64, device=gram.device)
        inverse = torch.linalg.inv_ex(gram + identity).inverse
        if not self.shares_power or gram.shape[-1] == 1:
            return inverse, None
        powers = torch.ones_like(gram[:, 0].real)
        for _ in range(_POWER_UPDATES):
            errors = inverse.diagonal(dim1=1, dim2=2).real.clamp_min(1e-15)
            elasticity = 1 - (_real_dot(inverse, inverse) / errors[:, None]).sum(-1)
            powers = (powers * elasticity.clamp_min(_MIN_ELASTICITY)).sqrt()
            powers = powers / powers.mean(-1, keepdim=True)
            scale = (powers[:, :, None] * powers[:, None]).sqrt()
            inverse = torch.linalg.inv_ex(gram * scale + identity).inverse
        return inverse, powers.sqrt()


def _real_dot(first: Tensor, second: Tensor) -> Tensor:
    """Return ``Re(first conj(second))``, entry by entry."""
    return torch.addcmul(first.real * second.real, first.imag, second.imag)
