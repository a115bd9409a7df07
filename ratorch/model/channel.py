"""The channel as a function of the boresights."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.batched import as_tensor, require
from ratorch.model.mount import with_roll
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

    def forward(
        self, tx: Tensor, rx: Tensor, tx_roll: Tensor | None = None, rx_roll: Tensor | None = None
    ) -> Tensor:
        """``[B, ports * M, ports * N]``, port-major, complex, in the scenes' precision.

        Args:
            tx: Transmit boresights in the panel's frame, broadcast to ``[B, N, 3]``. Only their
                directions count, and they may lie outside the cap.
            rx: Receive boresights, likewise to ``[B, M, 3]``.
            tx_roll: Right-handed turns about the boresights, broadcast to ``[B, N]`` [rad]. They
                apply whether or not the solvers may roll the panel's elements.
            rx_roll: Likewise to ``[B, M]``.
        """
        tx, rx = orientation_pair(self.scenes, tx, rx, tx_roll, rx_roll)
        return self.scenes.link().channel(tx, rx).to(self.scenes.dtype.to_complex())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Lets .to(), .cuda() and .float() reach the scenes, which are not buffers.
        probe = torch.empty(0, dtype=self.scenes.dtype, device=self.scenes.device)
        self.scenes = self.scenes.to(fn(probe))
        return super()._apply(fn, recurse)


def orientation_pair(
    scenes: Scenes, tx: object, rx: object, tx_roll: object = None, rx_roll: object = None
) -> tuple[Tensor, Tensor]:
    """A caller's boresights and rolls, checked, as float64 orientations ``[B, A, 3 or 4]``."""
    pair = list(boresight_pair(scenes, tx, rx))
    for end, (name, value) in enumerate((("tx_roll", tx_roll), ("rx_roll", rx_roll))):
        if value is not None:
            roll, shape = (
                as_tensor(name, value).to(scenes.device, torch.float64),
                pair[end].shape[:2],
            )
            _require_fit(f"the angles of {name}", roll, shape)
            require(roll.isfinite(), f"{name} holds NaN or infinity")
            pair[end] = with_roll(pair[end], roll)
    return pair[0], pair[1]


def _require_fit(name: str, given: Tensor, shape: Sequence[int]) -> None:
    sizes = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(found not in (1, size) for found, size in sizes):
        raise InputError(f"{name} have shape {[*given.shape]}, but need {[*shape]}")


def boresight_pair(scenes: Scenes, tx: object, rx: object) -> tuple[Tensor, Tensor]:
    """A caller's boresights, checked, as float64 unit vectors ``[B, N, 3]`` and ``[B, M, 3]``."""
    pair = []
    for name, value, panel in (("tx", tx, scenes.tx), ("rx", rx, scenes.rx)):
        given = as_tensor(f"{name} boresights", value).to(scenes.device, torch.float64)
        shape = (len(scenes), panel.count, 3)
        if given.shape[-1:] != (3,):
            raise InputError(f"{name} boresights have shape {[*given.shape]}, but need {[*shape]}")
        _require_fit(f"{name} boresights", given, shape)
        require(given.isfinite(), f"{name} boresights hold NaN or infinity")
        require(given.ne(0).any(-1), f"{name} boresights hold a zero vector")
        pair.append(cap.unit(given).expand(shape))
    return pair[0], pair[1]
