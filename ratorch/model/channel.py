"""The channel as a torch module of the boresights. ``link.py`` has its formula."""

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
    """Computes the matrices ``H`` in ``y = H s + n``, equations (17) and (18) of the paper.

    The result is differentiable in the boresights, the scenes' tensors and the patterns'
    parameters. The geometry is read at each call, so an optimiser may change those tensors.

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
        """Return ``H`` ``[B, ports * M, ports * N]``, port-major, in the scenes' precision.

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
        h = self.scenes.link().channel(tx, rx)
        return h.to(torch.promote_types(self.scenes.dtype, torch.cfloat))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # This lets .to(), .cuda() and .float() reach the scenes, which are not buffers.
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
    """Check a caller's boresights and rolls, and return ``(tx, rx)`` orientations.

    Each result is ``[B, A, 3]`` without a roll or ``[B, A, 4]`` with one, in float64.

    Args:
        leading: Whether further axes may stand before ``B``.
    """
    tx_orientations = _parse_orientations("tx", tx, tx_roll, scenes, scenes.tx.count, leading)
    rx_orientations = _parse_orientations("rx", rx, rx_roll, scenes, scenes.rx.count, leading)
    _broadcast_shapes(tx_orientations.shape[:-2], rx_orientations.shape[:-2])
    return tx_orientations, rx_orientations


def _parse_orientations(
    end: str, boresights: object, roll: object, scenes: Scenes, antennas: int, leading: bool
) -> Tensor:
    shape = (len(scenes), antennas)
    vectors = _parse_tensor(f"{end} boresights", boresights, (*shape, 3), scenes.device, leading)
    require(vectors.ne(0).any(-1), f"{end} boresights hold a zero vector")
    vectors = cap.unit(vectors)
    if roll is None:
        return vectors.expand(*_broadcast_shapes(vectors.shape[:-1], shape), 3)
    angles = _parse_tensor(f"the angles of {end}_roll", roll, shape, scenes.device, leading)
    full_shape = _broadcast_shapes(vectors.shape[:-1], angles.shape, shape)
    return with_roll(vectors.expand(*full_shape, 3), angles)


def _parse_tensor(
    name: str, value: object, shape: tuple[int, ...], device: torch.device, leading: bool
) -> Tensor:
    """Convert ``value`` to a finite float64 tensor, and check that it broadcasts to ``shape``."""
    tensor = as_tensor(name, value).to(device, torch.float64)
    trailing_sizes = zip(tensor.shape[::-1], shape[::-1], strict=False)
    broadcasts = all(found in (1, size) for found, size in trailing_sizes)
    # The three coordinates of a boresight must all be given, and are never broadcast.
    lacks_coordinates = len(shape) == 3 and tensor.shape[-1:] != (3,)
    has_extra_axes = tensor.ndim > len(shape) and not leading
    if not broadcasts or lacks_coordinates or has_extra_axes:
        raise InputError(f"{name} have shape {[*tensor.shape]}, but need {[*shape]}")
    require(tensor.isfinite(), f"{name} hold NaN or infinity")
    return tensor


def _broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    try:
        # torch.broadcast_shapes would import SymPy, which takes a second.
        empty = torch.empty((), device="cpu")
        return torch.broadcast_tensors(*(empty.expand(shape) for shape in shapes))[0].shape
    except RuntimeError:
        listed = " and ".join(str([*shape]) for shape in shapes)
        raise InputError(f"the leading axes of the boresights and rolls differ: {listed}") from None
