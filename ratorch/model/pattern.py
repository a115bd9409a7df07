"""Element patterns that are symmetric about the boresight.

Such a pattern is any ``nn.Module`` that maps the cosine of the angle off boresight to a real
amplitude gain, element by element. Its slope comes from its own ``slope`` method, or else from
autograd, or else from finite differences.
"""

import math

import torch
from torch import Tensor, nn

from ratorch.errors import InputError, real_number

_STEP = 5e-3
# This floor on the cosine bounds the slope at the edge of the lobe, where it diverges for p < 1.
MIN_COSINE = 1e-12


class CosinePattern(nn.Module):
    """The amplitude ``sqrt(2 (2p + 1)) cos^p`` in front of the antenna, and zero behind it.

    The factor makes the power gain average one over the sphere.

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
        """The amplitude on boresight."""
        return math.sqrt(2 * (2 * self.directivity + 1))

    def forward(self, cosine: Tensor) -> Tensor:
        """Amplitude gains, shaped like ``cosine``."""
        return self.peak * _lobe(cosine, self.directivity)

    def slope(self, cosine: Tensor) -> Tensor:
        """Derivative of the amplitude in the cosine."""
        return self.peak * self.directivity * _lobe(cosine, self.directivity - 1)

    def extra_repr(self) -> str:
        return f"directivity={self.directivity:g}"


class IsotropicPattern(nn.Module):
    """The amplitude one in every direction, also behind the antenna."""

    def forward(self, cosine: Tensor) -> Tensor:
        return 0 * cosine + 1

    def slope(self, cosine: Tensor) -> Tensor:
        """Derivative of the amplitude in the cosine."""
        return 0 * cosine


def _lobe(cosine: Tensor, exponent: float) -> Tensor:
    """``cosine ** exponent`` where the cosine is positive, else zero."""
    front = cosine.relu()
    if exponent == 0:
        return front.sign()
    if exponent % 1 == 0 and 1 <= exponent <= 64:
        if torch.compiler.is_compiling() or not cosine.is_cpu:
            return front.pow(exponent)
        # On the CPU, a few products are several times as fast as the general power.
        result = front
        for bit in f"{int(exponent):b}"[1:]:
            result = result * result
            if bit == "1":
                result = result * front
        return result
    return front.clamp_min(MIN_COSINE).pow(exponent) * front.sign()


def amplitude(pattern: nn.Module, cosine: Tensor) -> Tensor:
    """Evaluate ``pattern`` on the device and in the dtype of ``cosine``, wherever its state is."""
    if type(pattern) is CosinePattern:
        return pattern.forward(cosine)
    # Rounding takes a cosine past one, where the arccosine in many patterns is NaN.
    edge = 1 - torch.finfo(cosine.dtype).eps
    return evaluated(pattern, cosine.clamp(-edge, edge), cosine.shape, "cosine")


def evaluated(pattern: nn.Module, given: Tensor, shape: torch.Size, what: str) -> Tensor:
    """``pattern(given)``, checked, with the pattern's state on the device of ``given``."""
    state = {
        name: value.to(given) if value.is_floating_point() else value.to(given.device)
        for name, value in module_state(pattern)
    }
    gains = torch.func.functional_call(pattern, state, given) if state else pattern(given)
    if not isinstance(gains, Tensor) or gains.shape != shape or gains.is_complex():
        raise InputError(f"pattern must return one real amplitude for each {what}")
    return gains.to(given.dtype)


def module_state(pattern: nn.Module) -> list[tuple[str, Tensor]]:
    """What is swapped in and out while ``pattern`` is evaluated. A built-in one moves its own."""
    if type(pattern).__module__.startswith("ratorch.") and not list(pattern.children()):
        return []
    return [*pattern.named_parameters(), *pattern.named_buffers()]


def slope(pattern: nn.Module, cosine: Tensor) -> Tensor:
    """Derivative of :func:`amplitude` in the cosine."""
    # An inherited slope would be wrong for a subclass that only replaces forward.
    if "slope" in vars(type(pattern)):
        return pattern.slope(cosine)  # type: ignore[operator]
    chained = cosine.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        point = cosine if chained else cosine.detach().clone().requires_grad_()
        total = amplitude(pattern, point).sum()
        derivative = None
        if total.requires_grad:
            (derivative,) = torch.autograd.grad(
                total, point, create_graph=chained, allow_unused=True
            )
    if derivative is None:
        # A table look-up, or a pattern computed outside torch.
        low, high = ((cosine + step).clamp(-1, 1) for step in (-_STEP, _STEP))
        return (amplitude(pattern, high) - amplitude(pattern, low)) / (high - low)
    # A root of a clamped cosine has the derivative 0 * inf behind the antenna.
    return derivative.nan_to_num(0.0, 0.0, 0.0)


def beam_width(pattern: nn.Module, like: Tensor) -> Tensor:
    """``[1]`` squared width of the main lobe [rad^2]: ``1 / p`` for a cosine; at most one."""
    near = like.new_full((1,), 1 - 1e-6)
    width = amplitude(pattern, near) / slope(pattern, near)
    return width.abs().nan_to_num(1).clamp(1e-4, 1)
