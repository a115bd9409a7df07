"""Water-filling and the MIMO capacity: equations (19) and (21) to (23) of the paper."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model.batched import as_tensor, require, require_finite

# CUDA's batched decompositions take gigabytes of workspace at 16,000 matrices, and then fail.
_MAX_MATRICES = 4096


def decompose_in_batches(
    decompose: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor
) -> list[Tensor]:
    """Apply ``decompose`` to ``matrices`` ``[..., M, N]``, a limited number of them at a time."""
    batch_shape = matrices.shape[:-2]
    if batch_shape.numel() <= _MAX_MATRICES:
        return list(decompose(matrices))
    results = [decompose(batch) for batch in matrices.flatten(0, -3).split(_MAX_MATRICES)]
    return [torch.cat(parts).unflatten(0, batch_shape) for parts in zip(*results, strict=True)]


def water_fill(snr: Tensor) -> Tensor:
    """Return the fraction of the power that each eigenmode gets: equation (22) of the paper.

    The fractions ``max(0, water_level - 1 / snr)`` add up to one, and maximise
    ``sum(log(1 + fraction * snr))``.

    Args:
        snr: ``[..., K]`` the SNR that each mode would have with all the power, strongest first.

    Example:
        >>> water_fill(torch.tensor([4.0, 2.0, 0.1]))
        tensor([0.6250, 0.3750, 0.0000])
    """
    inverse_snr = 1 / snr.clamp_min(torch.finfo(snr.dtype).tiny ** 0.25)
    # Subtracting the smallest 1 / SNR first avoids cancellation at low SNR.
    inverse_snr = inverse_snr - inverse_snr[..., :1]
    active_modes = torch.arange(1, snr.shape[-1] + 1, dtype=snr.dtype, device=snr.device)
    # Each number of active modes implies a water level, and the true level is the lowest of them.
    water_level = ((1 + inverse_snr.cumsum(-1)) / active_modes).amin(-1, keepdim=True)
    return (water_level - inverse_snr).relu()


def water_filled_capacity(snr: Tensor) -> Tensor:
    """Return the capacity ``[...]`` [bit/s/Hz] of equation (23), for ``snr`` as in water_fill."""
    return torch.log1p(water_fill(snr) * snr).sum(-1) / math.log(2)


class Capacity(nn.Module):
    """Computes ``log2 det(I + H Q H^H / noise)`` [bit/s/Hz], equation (19) of the paper.

    The transmit covariance ``Q`` is a given one, or else the water-filling one of equation (21).

    The result is differentiable in ``H``, ``Q``, power and noise. It uses singular values and no
    singular vectors, so the gradient is also finite for rank-one and all-zero channels.

    Args:
        power: Limit on the trace of ``Q``, one or ``[B]`` [W].
        noise: Noise power at each receive antenna, one or ``[B]`` [W].

    Example:
        >>> Capacity(power=6.0, noise=1.0)(torch.eye(2, dtype=torch.complex64))
        tensor(4.)
    """

    def __init__(self, power: Any, noise: Any) -> None:
        super().__init__()
        # These are not buffers, because .half() would round a noise power to zero. The two methods
        # below store them in the state dict instead.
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
        # An old state dict has neither value, and must still load.
        for name in ("power", "noise"):
            current = getattr(self, name)
            if not isinstance(current, nn.Parameter) and prefix + name in state:
                setattr(self, name, state.pop(prefix + name).detach().to(current.device).clone())
        super()._load_from_state_dict(*arguments, **more)

    def forward(self, h: Tensor, covariance: Tensor | None = None) -> Tensor:
        """Return the capacities ``[B]`` in the precision of ``h``.

        Args:
            h: ``[B, M, N]`` channels. Other leading axes work too.
            covariance: ``[B, N, N]`` or ``[N, N]`` [W], Hermitian and positive semidefinite. It is
                used as it is, whatever its trace. The default is water-filling.
        """
        h = as_tensor("h", h, torch.complex128)
        if h.ndim < 2 or 0 in h.shape[-2:]:
            raise InputError(f"h must have shape [B, M, N], not {[*h.shape]}")
        require_finite("h", h)
        for name, value in (("power", self.power), ("noise", self.noise)):
            if value.numel() != 1 and value.shape != h.shape[:-2][-value.ndim :]:
                raise InputError(f"{name} has shape {[*value.shape]}, but h {[*h.shape]}")
        dtype = h.real.dtype
        h = h.to(torch.complex128)
        noise = self.noise.to(h.device, torch.float64)[..., None]
        if covariance is None:
            snr = self.power.to(noise)[..., None] / noise
            (singular_values,) = decompose_in_batches(lambda part: [torch.linalg.svdvals(part)], h)
            capacity = water_filled_capacity(singular_values.square() * snr)
        else:
            received = h @ _parse_covariance(covariance, h) @ h.mH / noise[..., None]
            identity = torch.eye(h.shape[-2], dtype=torch.float64, device=h.device)
            capacity = torch.linalg.slogdet(identity + received).logabsdet / math.log(2)
        return capacity.to(dtype)


def _parse_covariance(covariance: Tensor, h: Tensor) -> Tensor:
    """Convert ``covariance`` to the dtype of ``h``, and check its shape and its definiteness."""
    covariance = as_tensor("covariance", covariance, torch.complex128).to(h)
    n = h.shape[-1]
    if covariance.shape[-2:] != (n, n) or covariance.shape[:-2] not in ((), (1,), h.shape[:-2]):
        raise InputError(f"covariance has shape {[*covariance.shape]}, but h {[*h.shape]}")
    require_finite("covariance", covariance)
    q = covariance.detach()
    tolerance = 1e-3 * q.abs().amax((-2, -1))
    require((q - q.mH).abs().amax((-2, -1)) <= tolerance, "covariance must be Hermitian")
    (eigenvalues,) = decompose_in_batches(lambda part: [torch.linalg.eigvalsh(part)], q)
    require(eigenvalues[..., 0] >= -tolerance, "covariance must be positive semidefinite")
    return covariance
