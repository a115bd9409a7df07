"""The channel as a function of the boresights."""

from collections.abc import Callable, Sequence
from typing import Any, Self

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

        Further leading axes, such as of candidates, broadcast and stand before those of the result.
        """
        tx, rx = orientation_pair(self.scenes, tx, rx, tx_roll, rx_roll, leading=True)
        return (
            self.scenes.link()
            .channel(tx, rx)
            .to(torch.promote_types(self.scenes.dtype, torch.cfloat))
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Lets .to(), .cuda() and .float() reach the scenes, which are not buffers.
        probe = torch.empty(0, dtype=self.scenes.dtype, device=self.scenes.device)
        self.scenes = self.scenes.to(fn(probe))
        return super()._apply(fn, recurse)


def orientation_pair(
    scenes: Scenes,
    tx: object,
    rx: object,
    tx_roll: object = None,
    rx_roll: object = None,
    leading: bool = False,
) -> tuple[Tensor, Tensor]:
    """A caller's boresights and rolls, checked, as float64 orientations ``[B, A, 3 or 4]``.

    Args:
        leading: Whether further axes may stand before ``B``.
    """
    pair = []
    for name, boresights, roll, panel in (
        ("tx", tx, tx_roll, scenes.tx),
        ("rx", rx, rx_roll, scenes.rx),
    ):
        shape = (len(scenes), panel.count)
        own = _fitted(f"{name} boresights", boresights, (*shape, 3), scenes.device, leading)
        require(own.ne(0).any(-1), f"{name} boresights hold a zero vector")
        own = cap.unit(own)
        if roll is not None:
            angles = _fitted(f"the angles of {name}_roll", roll, shape, scenes.device, leading)
            shape = _common(own.shape[:-1], angles.shape, shape)
            own = with_roll(own.expand(*shape, 3), angles)
        pair.append(own.expand(*_common(own.shape[:-1], shape), -1))
    _common(pair[0].shape[:-2], pair[1].shape[:-2])
    return pair[0], pair[1]


def _fitted(name: str, value: object, shape: tuple[int, ...], device: Any, leading: bool) -> Tensor:
    """``value`` as a finite tensor that broadcasts to ``shape``. A boresight is never a scalar."""
    given = as_tensor(name, value).to(device, torch.float64)
    sizes = zip(given.shape[::-1], shape[::-1], strict=False)
    if (
        any(found not in (1, size) for found, size in sizes)
        or (len(shape) == 3 and given.shape[-1:] != (3,))
        or (given.ndim > len(shape) and not leading)
    ):
        raise InputError(f"{name} have shape {[*given.shape]}, but need {[*shape]}")
    require(given.isfinite(), f"{name} hold NaN or infinity")
    return given


def _common(*shapes: Sequence[int]) -> Any:
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        listed = " and ".join(str([*shape]) for shape in shapes)
        raise InputError(f"the leading axes of the boresights and rolls differ: {listed}") from None
