"""Reads one scene into NumPy arrays. No other part of the proof touches a link or a pattern."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.cap_gains import CapGains
from ratorch.bound.codebook_gains import CodebookGains
from ratorch.bound.gains import ComplexArray, GainModel, RealArray
from ratorch.errors import InputError
from ratorch.model.link import Side
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern, IsotropicPattern, amplitude
from ratorch.model.scenes import Scenes
from ratorch.solvers.codebook import Codebook

# The only boresight [1, 3] of an antenna that does not turn.
NORMAL_ONLY = np.array([[0.0, 0.0, 1.0]])
# Products of amplitudes below this can be squared and summed without overflow.
_MAX_AMPLITUDE = 1e30


@dataclass(frozen=True)
class NumpySide:
    """One end of a link, in its panel's frame.

    Attributes:
        direct_rays: ``[A, N, 3]`` towards each far antenna. ``N`` is 0 without a direct ray.
        path_rays: ``[A, L, 3]``, with ``A = 1`` for plane waves.
        array_response: ``[A, L]`` complex factor of each path at each antenna.
    """

    gain_model: GainModel
    direct_rays: RealArray
    path_rays: RealArray
    array_response: ComplexArray

    def fixed_gains(self) -> tuple[RealArray, RealArray] | None:
        """Return the gains along the direct rays and the paths, or None if the antennas turn."""
        model = self.gain_model
        if not isinstance(model, CodebookGains) or len(model.boresights) > 1:
            return None
        direct_gains = model.gains(self.direct_rays, slice(1))[..., 0]
        path_gains = model.gains(self.path_rays, slice(1))[..., 0]
        return direct_gains, path_gains


@dataclass(frozen=True)
class NumpyLink:
    """The channel of one scene in units of SNR, with the formula of :mod:`ratorch.model.link`."""

    tx: NumpySide
    rx: NumpySide
    direct: ComplexArray | None

    def transposed(self) -> "NumpyLink":
        """Return the link with its ends exchanged, whose channel is ``H^T``."""
        return NumpyLink(self.rx, self.tx, None if self.direct is None else self.direct.T)

    def fixed_channel(self) -> ComplexArray | None:
        """Return ``H``, or None if any antenna can turn."""
        tx_gains, rx_gains = self.tx.fixed_gains(), self.rx.fixed_gains()
        if tx_gains is None or rx_gains is None:
            return None
        (tx_direct, tx_paths), (rx_direct, rx_paths) = tx_gains, rx_gains
        h = (self.rx.array_response * rx_paths) @ (self.tx.array_response * tx_paths).T
        return h if self.direct is None else h + self.direct * rx_direct * tx_direct.T


def select_gain_model(name: str, panel: Panel, turns: bool, codebook: Codebook | None) -> GainModel:
    """Return the gain model of the panel ``name``, or raise an error if no proof covers it."""
    if panel.polarisation or (turns and panel.element.rolls):
        raise InputError(f"{name}: no bound is proven for polarisation, or for antennas that roll")
    pattern = partial(_pattern_gains, name, panel)
    turns = turns and type(panel.pattern) is not IsotropicPattern
    if turns and codebook is not None:
        return CodebookGains(_to_numpy(codebook.entries(panel.max_zenith)), pattern)
    if not turns or panel.max_zenith == 0:
        return CodebookGains(NORMAL_ONLY, pattern)
    exponent = panel.element.cosine_exponent
    if exponent is None:
        raise InputError(
            f"{name}.pattern is a {type(panel.pattern).__name__}, but a bound over a whole cap is "
            "proven only for CosinePattern: give a codebook, or keep this panel still with rotate"
        )
    return CapGains(exponent, panel.max_zenith)


def read_link(scene: Scenes, tx_model: GainModel, rx_model: GainModel) -> NumpyLink:
    """Convert a batch of one scene, and leave out its padding."""
    link = scene.to("cpu").snr_link()[0]
    for factor in (link.tx.array_response, link.rx.array_response, link.direct):
        if factor is not None and not (factor.abs() < _MAX_AMPLITUDE).all():
            raise InputError(
                "scenes: the channel in units of SNR holds NaN or is too strong to bound"
            )
    present = _to_numpy(link.tx.array_response.ne(0).any(0) & link.rx.array_response.ne(0).any(0))
    tx, tx_scale = _read_side(link.tx, tx_model, present)
    rx, rx_scale = _read_side(link.rx, rx_model, present)
    direct = None if link.direct is None else _to_numpy(link.direct) * rx_scale * tx_scale.T
    return NumpyLink(tx, rx, direct)


def _read_side(side: Side, model: GainModel, present: NDArray) -> tuple[NumpySide, RealArray]:
    """Convert one side, with the paths that are ``present``.

    :class:`CapGains` leaves out the pattern's peak gain, so that factor is moved into the array
    response. The second result ``[A, N]`` is the same factor for the direct rays.
    """
    rays = np.moveaxis(_to_numpy(side.rays), 0, -1)
    if len(side.element.kinds) > 1:
        rays = np.broadcast_to(rays, (side.count, *rays.shape[1:]))
    scale = np.ones(rays.shape[:2])
    if isinstance(model, CapGains):
        # A panel's rotation need only be orthonormal to 1e-4, so it may stretch the rays.
        lengths = np.linalg.norm(rays, axis=-1)
        rays = rays / np.where(lengths > 0, lengths, 1)[..., None]
        scale = CosinePattern(model.exponent).peak * lengths**model.exponent
    direct, paths = slice(side.direct_rays), slice(side.direct_rays, None)
    array_response = (_to_numpy(side.array_response) * scale[:, paths])[:, present]
    converted = NumpySide(model, rays[:, direct], rays[:, paths][:, present], array_response)
    return converted, scale[:, direct]


def _pattern_gains(name: str, panel: Panel, rays: RealArray, boresights: RealArray) -> RealArray:
    """Return the gains ``[A, R, C]`` along ``rays`` ``[A, R, 3]`` at ``boresights`` ``[C, 3]``.

    The ``A`` antennas are those of ``panel``, or of several copies of it, one after another.
    """
    element = panel.element
    if rays.size == 0:
        return rays @ boresights.T
    if element.symmetric:
        gains = amplitude(element.pattern, torch.from_numpy(rays @ boresights.T))
    else:
        port_attributes = element.port_attributes(panel.count, torch.device("cpu"))
        port_attributes = port_attributes[torch.arange(len(rays)) % panel.count, None]
        ray_columns = torch.tensor(rays)[:, None].mT
        gains = element.gains(torch.tensor(boresights), ray_columns, None, port_attributes).mT
    if not (gains.abs() < _MAX_AMPLITUDE).all():
        raise InputError(f"{name}.pattern gives NaN or infinity")
    return _to_numpy(gains)


def _to_numpy(tensor: Tensor) -> NDArray:
    return tensor.numpy(force=True)
