"""Water-filling and the log-det capacity."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model.batched import as_tensor, require, require_finite

# CUDA's batched decompositions take gigabytes of workspace at 16,000 matrices, and then fail.
_MATRICES_AT_ONCE = 4096


def decompose_in_batches(
    decompose: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor
) -> list[Tensor]:
    """The results of ``decompose`` for ``matrices`` ``[..., M, N]``, a bounded number at a time."""
    leading = matrices.shape[:-2]
    if leading.numel() <= _MATRICES_AT_ONCE:
        return list(decompose(matrices))
    parts = map(decompose, matrices.flatten(0, -3).split(_MATRICES_AT_ONCE))
    return [torch.cat(alike).unflatten(0, leading) for alike in zip(*parts, strict=True)]


def water_fill(snr: Tensor) -> Tensor:
    """The shares of the power that maximise ``sum(log(1 + share * snr))``.

    Args:
        snr: ``[..., K]`` SNR that each mode would have with all the power, strongest first.

    Example:
        >>> water_fill(torch.tensor([4.0, 2.0, 0.1]))
        tensor([0.6250, 0.3750, 0.0000])
    """
    floor = 1 / snr.clamp_min(torch.finfo(snr.dtype).tiny ** 0.25)
    # Measured from the lowest floor, the level keeps its digits at any low SNR.
    floor = floor - floor[..., :1]
    count = torch.arange(1, snr.shape[-1] + 1, dtype=snr.dtype, device=snr.device)
    water_level = ((1 + floor.cumsum(-1)) / count).amin(-1, keepdim=True)
    return (water_level - floor).relu()


def water_filled_capacity(snr: Tensor) -> Tensor:
    """Capacity ``[...]`` [bit/s/Hz] of modes with the full-power SNRs ``[..., K]``."""
    return torch.log1p(water_fill(snr) * snr).sum(-1) / math.log(2)


class Capacity(nn.Module):
    """``log2 det(I + H Q H^H / noise)`` [bit/s/Hz], for the best covariance ``Q`` or a given one.

    Differentiable in ``H``, ``Q``, power and noise. Only singular values enter, never singular
    vectors, so the gradient is finite for rank-one and all-zero channels too.

    Args:
        power: Limit on the trace of ``Q``, one or ``[B]`` [W].
        noise: Noise power at each receive antenna, one or ``[B]`` [W].

    Example:
        >>> Capacity(power=6.0, noise=1.0)(torch.eye(2, dtype=torch.complex64))
        tensor(4.)
    """

    def __init__(self, power: Any, noise: Any) -> None:
        super().__init__()
        # Plain attributes unless they are parameters: .half() would flush a noise power to zero.
        self.power = as_tensor("power", power)
        self.noise = as_tensor("noise", noise)
        require((self.power >= 0) & self.power.isfinite(), "power must be finite and not negative")
        require((self.noise > 0) & self.noise.isfinite(), "noise must be positive and finite")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name in ("power", "noise"):
            value = getattr(self, name)
            destination[prefix + name] = value if keep_vars else value.detach()

    def _load_from_state_dict(self, *arguments: Any, **more: Any) -> None:
        state, prefix = arguments[:2]
        # A state from before these were stored has neither, and still loads.
        for name in ("power", "noise"):
            if name not in self._parameters and prefix + name in state:
                setattr(
                    self,
                    name,
                    state.pop(prefix + name).detach().to(getattr(self, name).device).clone(),
                )
        super()._load_from_state_dict(*arguments, **more)

    def forward(self, h: Tensor, covariance: Tensor | None = None) -> Tensor:
        """Capacities ``[B]`` in the precision of ``h``.

        Args:
            h: ``[B, M, N]`` channels. Other leading axes work too.
            covariance: ``[B, N, N]`` or ``[N, N]`` [W], Hermitian and positive semidefinite. It is
                scored as it is, whatever its trace. The default is water-filling.
        """
        h = as_tensor("h", h, torch.complex128)
        if h.ndim < 2 or 0 in h.shape[-2:]:
            raise InputError(f"h must have shape [B, M, N], not {[*h.shape]}")
        require_finite("h", h)
        for name, value in (("power", self.power), ("noise", self.noise)):
            if value.numel() != 1 and value.shape != h.shape[:-2][-value.ndim :]:
                raise InputError(f"{name} has shape {[*value.shape]}, but h {[*h.shape]}")
        precise = h.to(torch.complex128)
        noise = self.noise.to(h.device, torch.float64)[..., None]
        if covariance is None:
            snr = self.power.to(noise)[..., None] / noise
            (values,) = decompose_in_batches(lambda part: [torch.linalg.svdvals(part)], precise)
            capacity = water_filled_capacity(values.square() * snr)
        else:
            received = precise @ _checked(covariance, precise) @ precise.mH / noise[..., None]
            eye = torch.eye(h.shape[-2], dtype=torch.float64, device=h.device)
            capacity = torch.linalg.slogdet(eye + received).logabsdet / math.log(2)
        return capacity.to(h.real.dtype)


def _checked(covariance: Tensor, h: Tensor) -> Tensor:
    given = as_tensor("covariance", covariance, torch.complex128).to(h)
    n = h.shape[-1]
    if given.shape[-2:] != (n, n) or given.shape[:-2] not in ((), (1,), h.shape[:-2]):
        raise InputError(f"covariance has shape {[*given.shape]}, but h {[*h.shape]}")
    require_finite("covariance", given)
    values = given.detach()
    slack = 1e-3 * values.abs().amax((-2, -1))
    require((values - values.mH).abs().amax((-2, -1)) <= slack, "covariance must be Hermitian")
    lowest = decompose_in_batches(lambda part: [torch.linalg.eigvalsh(part)], values)[0][..., 0]
    require(lowest >= -slack, "covariance must be positive semidefinite")
    return given
