"""Antenna patterns that are symmetric about the boresight, such as the paper's cosine pattern.

A symmetric pattern is any ``nn.Module`` that maps the cosine of the angle off boresight to a real
amplitude gain, entry by entry. Only its ``forward`` is called, so its other attributes may have
any names.
"""

import math

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number

# The step in the cosine for the derivative of a pattern that autograd cannot differentiate.
_FINITE_DIFFERENCE_STEP = 5e-3
# For p < 1 the derivative is infinite at the edge of the lobe. This floor on the cosine bounds it.
MIN_COSINE = 1e-12


class CosinePattern(nn.Module):
    """The paper's pattern, equation (6), as an amplitude gain.

    The power gain is ``G_0 cos(angle)^(2p)`` in front of the antenna, and zero behind it. The peak
    gain ``G_0 = 2 (2p + 1)`` makes it average one over the sphere. ``forward`` returns its square
    root.

    Args:
        directivity: The exponent p, any real number from 0 up.

    Example:
        >>> CosinePattern(1)(torch.tensor([1.0, 0.5, -0.5])) ** 2
        tensor([6.0000, 1.5000, 0.0000])
    """

    def __init__(self, directivity: float = 1.0) -> None:
        super().__init__()
        self.directivity = real_number("directivity", directivity)

    @property
    def peak(self) -> float:
        """The amplitude gain on boresight, ``sqrt(G_0)``."""
        return math.sqrt(2 * (2 * self.directivity + 1))

    def forward(self, cosine: Tensor) -> Tensor:
        """Return the amplitude gains, in the shape of ``cosine``."""
        return self.peak * _clipped_power(cosine, self.directivity)

    def slope(self, cosine: Tensor) -> Tensor:
        """Return the derivative of the amplitude gain with respect to the cosine."""
        return self.peak * self.directivity * _clipped_power(cosine, self.directivity - 1)

    def extra_repr(self) -> str:
        return f"directivity={self.directivity:g}"


class IsotropicPattern(nn.Module):
    """A gain of one (0 dBi) in every direction, also behind the antenna."""

    def forward(self, cosine: Tensor) -> Tensor:
        """Return ones that stay in the autograd graph of ``cosine``."""
        return 0 * cosine + 1

    def slope(self, cosine: Tensor) -> Tensor:
        """Return the derivative of the amplitude gain with respect to the cosine, which is zero."""
        return 0 * cosine


def has_closed_form(pattern: nn.Module) -> bool:
    """Return whether ``pattern`` is one of the two above. A subclass may have another formula."""
    return type(pattern) in (CosinePattern, IsotropicPattern)


def _clipped_power(cosine: Tensor, exponent: float) -> Tensor:
    """Return the paper's ``[cosine]_+^exponent``, which is zero behind the antenna even for 0."""
    clipped = cosine.relu()
    if exponent == 0:
        return clipped.sign()
    if exponent % 1 != 0 or not 1 <= exponent <= 64:
        return clipped.clamp_min(MIN_COSINE).pow(exponent) * clipped.sign()
    if torch.compiler.is_compiling() or not cosine.is_cpu:
        return clipped.pow(exponent)
    # On the CPU, exponentiation by squaring is several times as fast as the general power.
    result = clipped
    for bit in f"{int(exponent):b}"[1:]:
        result = result * result
        if bit == "1":
            result = result * clipped
    return result


def amplitude(pattern: nn.Module, cosine: Tensor) -> Tensor:
    """Return the amplitude gains of a symmetric pattern, in the dtype and device of ``cosine``."""
    if type(pattern) is CosinePattern:
        return pattern.forward(cosine)
    # Rounding can take a cosine past one, where the arccosine in many patterns is NaN.
    limit = 1 - torch.finfo(cosine.dtype).eps
    return call_pattern(pattern, cosine.clamp(-limit, limit), cosine.shape, "cosine")


def call_pattern(pattern: nn.Module, inputs: Tensor, shape: torch.Size, input_name: str) -> Tensor:
    """Call ``pattern`` on ``inputs``, and check that it returns real gains of this ``shape``.

    The call uses copies of the pattern's parameters and buffers in the dtype and on the device of
    ``inputs``, so that the user need not move the module.
    """
    state = {
        name: value.to(inputs) if value.is_floating_point() else value.to(inputs.device)
        for name, value in module_state(pattern)
    }
    gains = torch.func.functional_call(pattern, state, inputs) if state else pattern(inputs)
    if not isinstance(gains, Tensor) or gains.shape != shape or gains.is_complex():
        raise InputError(f"pattern must return one real amplitude for each {input_name}")
    return gains.to(inputs.dtype)


def module_state(pattern: nn.Module) -> list[tuple[str, Tensor]]:
    """List the named tensors that :func:`call_pattern` replaces during a call.

    A built-in pattern has none, because its ``forward`` converts its tensors itself.
    """
    if type(pattern).__module__.startswith("ratorch.") and not list(pattern.children()):
        return []
    return [*pattern.named_parameters(), *pattern.named_buffers()]


def slope(pattern: nn.Module, cosine: Tensor) -> Tensor:
    """Return the derivative of :func:`amplitude` with respect to the cosine.

    It comes from the closed form, or else from autograd, or else from finite differences.
    """
    if has_closed_form(pattern):
        return pattern.slope(cosine)  # type: ignore[operator]
    keep_graph = cosine.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        inputs = cosine if keep_graph else cosine.detach().clone().requires_grad_()
        total = amplitude(pattern, inputs).sum()
        derivative = None
        if total.requires_grad:
            (derivative,) = torch.autograd.grad(
                total, inputs, create_graph=keep_graph, allow_unused=True
            )
    if derivative is None:
        # The pattern is a table look-up, or is computed outside torch.
        low = (cosine - _FINITE_DIFFERENCE_STEP).clamp(-1, 1)
        high = (cosine + _FINITE_DIFFERENCE_STEP).clamp(-1, 1)
        return (amplitude(pattern, high) - amplitude(pattern, low)) / (high - low)
    # Behind the antenna, the square root of a clamped cosine has the derivative 0 * inf.
    return derivative.nan_to_num(0.0, 0.0, 0.0)


def beam_width(pattern: nn.Module, like: Tensor) -> Tensor:
    """Return the squared width ``[1]`` of the main lobe [rad^2], limited to ``[1e-4, 1]``.

    It is the gain over its derivative on boresight, which is ``1 / p`` for the cosine pattern. The
    result has the dtype and device of ``like``.
    """
    on_boresight = like.new_full((1,), 1 - 1e-6)
    width = amplitude(pattern, on_boresight) / slope(pattern, on_boresight)
    return width.abs().nan_to_num(1).clamp(1e-4, 1)
