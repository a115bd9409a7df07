"""The channel in the factored form that the solvers and the network work on.

A :class:`Link` holds everything that does not depend on the boresights. With ``g`` the amplitude
gain of an antenna along one of its rays, the channel of equations (16) and (17) of the paper is

    H[m, n] = direct[m, n] g_rx[m, to n] g_tx[n, to m]                  line of sight, (8)
            + sum_l a_rx[m, l] g_rx[m, l] a_tx[n, l] g_tx[n, l]         scattered paths, (13)

where ``a`` is the array response of a side. The sum over paths is one matrix product, so no tensor
of shape ``[B, M, N, L]`` is needed.

With polarisation, each port counts as an antenna, in port-major order. A path then has four terms,
one for each entry of its 2 x 2 matrix, and the direct ray has three, one for each axis of space.

All tensors may have any leading axes, written ``...``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ratorch.model.element import Element
from ratorch.model.pattern import amplitude

# The two ends of a link, as indices into pairs such as (tx, rx).
TX, RX = 0, 1


@dataclass(frozen=True)
class Side:
    """One end of a link: the rays and the array response of its ``A`` antennas.

    Attributes:
        rays: ``[..., 3, A, R]`` unit directions in the panel's frame. If the link has a direct
            term, the rays to the antennas of the other end come first. One ray for each path
            follows. Plane waves look the same from every antenna, and have ``A = 1`` here.
        array_response: ``[..., A, L]`` complex factor of each path at each antenna. At the
            receiver it includes the path's gain, which is zero for padding.
        offsets: ``[..., A, 3]`` element positions in the panel's frame [wavelengths].
        max_zenith: Half-angle of the cap [rad].
        axes: ``[..., 3, 1, R]`` the polarisation axis of each ray, or None in the scalar model.
    """

    rays: Tensor
    array_response: Tensor
    offsets: Tensor
    element: Element
    max_zenith: float
    axes: Tensor | None = None

    @property
    def pattern(self) -> nn.Module:
        """The pattern of the elements."""
        return self.element.pattern

    @property
    def port_attributes(self) -> Tensor:
        """The slant and the pattern of each port ``[A, 3]``, for :meth:`Element.gains`."""
        return self.element.port_attributes(self.count // self.element.ports, self.rays.device)

    @property
    def count(self) -> int:
        """The number of antennas times the number of ports that each has."""
        return self.array_response.shape[-2]

    @property
    def direct_rays(self) -> int:
        """The number of rays that lead from an antenna straight to the other end."""
        return self.rays.shape[-1] - self.array_response.shape[-1]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Side":
        """Return a copy with ``change`` applied to every tensor."""
        return Side(
            rays=change(self.rays),
            array_response=change(self.array_response),
            offsets=change(self.offsets),
            element=self.element,
            max_zenith=self.max_zenith,
            axes=None if self.axes is None else change(self.axes),
        )

    def gains(self, orientations: Tensor) -> Tensor:
        """Return the amplitude gains ``[..., A, R]`` of the antennas along their rays.

        With the cosine pattern, these are equations (9), (10), (14) and (15) times ``sqrt(G_0)``.

        Args:
            orientations: ``[..., antennas, 3 or 4]``. An antenna's ports turn together.
        """
        return self.gains_and_cosines(orientations)[0]

    def gains_and_cosines(self, orientations: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the :meth:`gains`, and in the paper's model also their :meth:`cosines`."""
        if self.element.plain:
            cosines = self.cosines(orientations[..., :3])
            return amplitude(self.pattern, cosines), cosines
        port_orientations = torch.cat([orientations] * self.element.ports, -2)
        rays = self.rays.transpose(-3, -2)
        axes = None if self.axes is None else self.axes.transpose(-3, -2)
        return self.element.gains(port_orientations, rays, axes, self.port_attributes), None

    def cosines(self, boresights: Tensor) -> Tensor:
        """Return the cosines ``[..., A, R]`` between ``boresights`` ``[..., A, 3]`` and rays."""
        if self.rays.shape[-2] == 1:
            return boresights @ self.rays[..., 0, :]
        x, y, z = self.rays.unbind(-3)
        fx, fy, fz = boresights.unsqueeze(-1).unbind(-2)
        return torch.addcmul(torch.addcmul(x * fx, y, fy), z, fz)

    def sum_rays(self, weights: Tensor) -> Tensor:
        """Return the sum ``[..., A, 3]`` of each antenna's rays times ``weights`` ``[..., A, R]``.

        This is the backward pass of :meth:`cosines`.
        """
        if self.rays.shape[-2] == 1:
            return weights @ self.rays[..., 0, :].mT
        return (self.rays * weights.unsqueeze(-3)).sum(-1).mT


class ForwardCache(NamedTuple):
    """A channel ``h``, with the ``(tx, rx)`` values that its gradient needs again.

    The ``cosines`` of a side are None outside the paper's model.
    """

    h: Tensor
    orientations: tuple[Tensor, Tensor]
    gains: tuple[Tensor, Tensor]
    cosines: tuple[Tensor | None, Tensor | None]


@dataclass(frozen=True)
class Link:
    """Everything about a batch of scenes that does not depend on the boresights.

    Attributes:
        direct: ``[..., M, N]`` the line-of-sight channel between isotropic antennas. It is None if
            there is no direct ray, or if that ray is one of the traced paths.
    """

    tx: Side
    rx: Side
    direct: Tensor | None

    @property
    def sides(self) -> tuple[Side, Side]:
        """The pair ``(tx, rx)``, which ``TX`` and ``RX`` index."""
        return self.tx, self.rx

    def __len__(self) -> int:
        return len(self.tx.array_response)

    def __getitem__(self, index: Any) -> "Link":
        return self.map(lambda tensor: tensor[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Link":
        """Return a copy with ``change`` applied to every tensor."""
        tx, rx = self.tx.map(change), self.rx.map(change)
        return Link(tx, rx, None if self.direct is None else change(self.direct))

    def to(self, dtype: torch.dtype) -> "Link":
        """Return the link in the precision of the real ``dtype``."""
        return self.map(lambda t: t.to(dtype.to_complex() if t.is_complex() else dtype))

    def scaled(self, factor: Tensor) -> "Link":
        """Return the link whose channel is ``factor`` ``[...]`` times this one's."""
        factor = factor[..., None, None]
        direct = None if self.direct is None else self.direct * factor
        rx = replace(self.rx, array_response=self.rx.array_response * factor)
        return Link(self.tx, rx, direct)

    def transposed(self) -> "Link":
        """Return the link with its ends exchanged, whose channel is ``H^T``."""
        return Link(self.rx, self.tx, None if self.direct is None else self.direct.mT)

    def channel(self, tx: Tensor, rx: Tensor) -> Tensor:
        """Return ``H`` ``[..., M, N]`` at these transmit and receive orientations."""
        return self.forward(tx, rx).h

    def forward(self, tx: Tensor, rx: Tensor) -> ForwardCache:
        """Compute the channel of equations (16) and (17), and keep what its gradient needs."""
        tx_gains, tx_cosines = self.tx.gains_and_cosines(tx)
        rx_gains, rx_cosines = self.rx.gains_and_cosines(rx)
        rx_factor = self.rx.array_response * rx_gains[..., self.rx.direct_rays :]
        tx_factor = self.tx.array_response * tx_gains[..., self.tx.direct_rays :]
        h = rx_factor @ tx_factor.mT
        if self.direct is not None:
            direct_rx_gains = rx_gains[..., : self.rx.direct_rays].split(self.tx.count, -1)
            direct_tx_gains = self.direct_tx_gains(tx_gains)
            for rx_gain, tx_gain in zip(direct_rx_gains, direct_tx_gains, strict=True):
                h = torch.addcmul(h, self.direct, rx_gain * tx_gain)
        return ForwardCache(h, (tx, rx), (tx_gains, rx_gains), (tx_cosines, rx_cosines))

    def direct_tx_gains(self, tx_gains: Tensor) -> tuple[Tensor, ...]:
        """Return the transmit gains ``[..., M, N]`` for each of the direct ray's terms."""
        return tx_gains[..., : self.tx.direct_rays].mT.split(self.rx.count, -2)
