"""One scene as plain arrays. Nothing else in the package reads a link or a pattern."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.continuous import Cap
from ratorch.bound.discrete import Entries
from ratorch.bound.gains import Reach
from ratorch.bound.lobe import Array
from ratorch.errors import InputError
from ratorch.model.link import Side
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern, IsotropicPattern, amplitude
from ratorch.model.scenes import Scenes
from ratorch.solvers.codebook import Codebook

Complex = NDArray[np.complex128]

# Products of amplitudes below this can be squared and summed without overflow.
_LOUDEST = 1e30


@dataclass(frozen=True)
class End:
    """One panel of a link, in its own frame.

    Attributes:
        direct_rays: ``[A, N, 3]`` to each far antenna. ``N = 0`` without a direct wave.
        path_rays: ``[A, L, 3]``, with ``A = 1`` for plane waves.
        legs: ``[A, L]`` factor of each path at each antenna.
    """

    reach: Reach
    direct_rays: Array
    path_rays: Array
    array_response: Complex

    def only_gains(self) -> tuple[Array, Array] | None:
        """The gains along the direct rays and along the paths, if the antennas have no choice."""
        if not isinstance(self.reach, Entries) or len(self.reach.boresights) > 1:
            return None
        direct, paths = (self.reach.gains(r, slice(1)) for r in (self.direct_rays, self.path_rays))
        return direct[..., 0], paths[..., 0]


@dataclass(frozen=True)
class Waves:
    """``H[m, n] = direct[m, n] g[m -> n] g[n -> m] + sum_l (rx.legs g)[m, l] (tx.legs g)[n, l]``.

    ``H`` is in units of SNR, and ``g`` is the gain under an end's reach.
    """

    rx: End
    tx: End
    direct: Complex | None

    def transposed(self) -> "Waves":
        """The waves of ``H^T``."""
        return Waves(self.tx, self.rx, None if self.direct is None else self.direct.T)

    def only_channel(self) -> Complex | None:
        """``H``, if no antenna has a choice of boresights."""
        rx, tx = self.rx.only_gains(), self.tx.only_gains()
        if rx is None or tx is None:
            return None
        h = (self.rx.array_response * rx[1]) @ (self.tx.array_response * tx[1]).T
        return h if self.direct is None else h + self.direct * rx[0] * tx[0].T


def reach(name: str, panel: Panel, turns: bool, codebook: Codebook | None) -> Reach:
    """What the antennas of ``panel`` may do, or an error if no proof covers it."""
    if panel.polarisation or (turns and panel.element.rolls):
        raise InputError(f"{name}: no bound is proven for polarisation, or for antennas that roll")
    pattern = partial(_gains, name, panel)
    turns = turns and type(panel.pattern) is not IsotropicPattern
    if turns and codebook is not None:
        return Entries(_array(codebook.entries(panel.max_zenith)), pattern)
    if not turns or panel.max_zenith == 0:
        return Entries(np.array([[0.0, 0.0, 1.0]]), pattern)
    # A subclass may have any gain.
    if type(panel.pattern) is not CosinePattern:
        raise InputError(
            f"{name}.pattern is a {type(panel.pattern).__name__}, but a bound over a whole cap is "
            "proven only for CosinePattern: give a codebook, or keep this panel still with rotate"
        )
    return Cap(panel.pattern.directivity, panel.max_zenith)


def read(scene: Scenes, rx_reach: Reach, tx_reach: Reach) -> Waves:
    """The waves of a batch of one scene, without its padding."""
    link = scene.to("cpu").snr_link()[0]
    parts = link.rx.array_response, link.tx.array_response, link.direct
    if not all((part.abs() < _LOUDEST).all() for part in parts if part is not None):
        raise InputError("scenes: the channel in units of SNR holds NaN or is too strong to bound")
    present = _array(link.rx.array_response.ne(0).any(0) & link.tx.array_response.ne(0).any(0))
    rx, rx_scale = _end(link.rx, rx_reach, present)
    tx, tx_scale = _end(link.tx, tx_reach, present)
    direct = None if link.direct is None else _array(link.direct) * rx_scale * tx_scale.T
    return Waves(rx, tx, direct)


def _end(side: Side, reach: Reach, present: NDArray) -> tuple[End, Array]:
    """An end, and the factor ``[A, N]`` that its reach leaves out of the direct wave's gains."""
    rays, far = np.moveaxis(_array(side.rays), 0, -1), side.direct_rays
    if len(side.element.kinds) > 1:
        rays = np.broadcast_to(rays, (side.count, *rays.shape[1:]))
    scale = np.ones(rays.shape[:2])
    if isinstance(reach, Cap):
        # A panel's rotation need only be orthonormal to 1e-4, and so may stretch the rays.
        lengths = np.linalg.norm(rays, axis=-1)
        rays = rays / np.where(lengths > 0, lengths, 1)[..., None]
        scale = CosinePattern(reach.exponent).peak * lengths**reach.exponent
    array_response = (_array(side.array_response) * scale[:, far:])[:, present]
    return End(reach, rays[:, :far], rays[:, far:][:, present], array_response), scale[:, :far]


def _gains(name: str, panel: Panel, rays: Array, boresights: Array) -> Array:
    """``[A, R, C]`` along ``rays`` ``[A, R, 3]``, of one panel, or of several in turn."""
    element = panel.element
    if rays.size == 0:
        return rays @ boresights.T
    if element.symmetric:
        gains = _array(amplitude(element.pattern, torch.from_numpy(rays @ boresights.T)))
    else:
        port_attributes = element.port_attributes(panel.count, torch.device("cpu"))
        port_attributes = port_attributes[torch.arange(len(rays)) % panel.count, None]
        seen = torch.tensor(rays)[:, None].mT
        gains = _array(element.gains(torch.tensor(boresights), seen, None, port_attributes).mT)
    if not (np.abs(gains) < _LOUDEST).all():
        raise InputError(f"{name}.pattern gives NaN or infinity")
    return gains


def _array(tensor: Tensor) -> NDArray:
    return tensor.numpy(force=True)
