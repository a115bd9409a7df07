"""The channel as a function of the boresights."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.batched import as_tensor, require
from ratorch.model.scenes import Scenes, expect_scenes


class Channel(nn.Module):
    """The matrices ``H`` of a batch of scenes, in ``y = H s + n``.

    Differentiable in the boresights, the scenes' tensors and the patterns' parameters. The geometry
    is read at each call, so one module serves while an optimiser changes those tensors.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(2, seed=0)
        >>> upright = torch.tensor([0.0, 0.0, 1.0])
        >>> Channel(scenes)(upright, upright).shape
        torch.Size([2, 16, 16])
    """

    def __init__(self, scenes: Scenes) -> None:
        super().__init__()
        expect_scenes(scenes)
        self.scenes = scenes
        self.patterns = nn.ModuleList([scenes.tx.pattern, scenes.rx.pattern])

    def forward(self, tx: Tensor, rx: Tensor) -> Tensor:
        """``[B, M, N]``, complex, in the scenes' precision.

        Args:
            tx: Transmit boresights in the panel's frame, broadcast to ``[B, N, 3]``. Only their
                directions count, and they may lie outside the cap.
            rx: Receive boresights, likewise to ``[B, M, 3]``.
        """
        tx, rx = boresight_pair(self.scenes, tx, rx)
        return self.scenes.link().channel(tx, rx).to(self.scenes.dtype.to_complex())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Lets .to(), .cuda() and .float() reach the scenes, which are not buffers.
        probe = torch.empty(0, dtype=self.scenes.dtype, device=self.scenes.device)
        self.scenes = self.scenes.to(fn(probe))
        return super()._apply(fn, recurse)


def boresight_pair(scenes: Scenes, tx: object, rx: object) -> tuple[Tensor, Tensor]:
    """A caller's boresights, checked, as float64 unit vectors ``[B, N, 3]`` and ``[B, M, 3]``."""
    pair = []
    for name, value, panel in (("tx", tx, scenes.tx), ("rx", rx, scenes.rx)):
        given = as_tensor(f"{name} boresights", value).to(scenes.device, torch.float64)
        shape = (len(scenes), panel.count, 3)
        if (
            given.shape[-1:] != (3,)
            or given.ndim > 3
            or any(
                found not in (1, size)
                for found, size in zip(given.shape[::-1], shape[::-1], strict=False)
            )
        ):
            raise InputError(f"{name} boresights have shape {[*given.shape]}, but need {[*shape]}")
        require(given.isfinite(), f"{name} boresights hold NaN or infinity")
        require(given.ne(0).any(-1), f"{name} boresights hold a zero vector")
        pair.append(cap.unit(given).expand(shape))
    return pair[0], pair[1]
