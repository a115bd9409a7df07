"""The one form of a channel that solvers and the network see.

With ``g`` an antenna's amplitude gain along one of its rays,

    H[m, n] = direct[m, n] g[m -> n] g[n -> m] + sum_l (rx.legs g)[m, l] (tx.legs g)[n, l].

With polarisation each port is a row of its own, port-major. A path is then four of these terms, one
for each entry of its matrix, and the direct term is a sum over the three axes of space.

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
    """What the antennas of one panel see.

    Attributes:
        rays: ``[..., 3, A, R]`` unit vectors in the panel's frame: one to each far antenna if the
            link has a direct term, then one for each path. Plane waves look the same from every
            antenna and have ``A = 1``.
        legs: ``[..., A, L]`` complex factor of each path at each antenna. The receiver's carry
            the path's own gain, which is zero for padding.
        offsets: ``[..., A, 3]`` element positions [wavelengths].
        axes: With polarisation, ``[..., 3, 1, R]`` the component of the field that each ray takes.
    """

    rays: Tensor
    array_response: Tensor
    offsets: Tensor
    element: Element
    max_zenith: float
    axes: Tensor | None = None

    @property
    def pattern(self) -> nn.Module:
        """The elements' pattern."""
        return self.element.pattern

    @property
    def port_attributes(self) -> Tensor:
        """``[A, 3]`` what tells the rows apart, as :meth:`Element.gains` takes it."""
        return self.element.port_attributes(self.count // self.element.ports, self.rays.device)

    @property
    def count(self) -> int:
        """Number of rows: of antennas times their ports."""
        return self.array_response.shape[-2]

    @property
    def direct_rays(self) -> int:
        """How many of an antenna's rays lead straight to a far antenna."""
        return self.rays.shape[-1] - self.array_response.shape[-1]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Side":
        """A copy with ``change`` applied to every tensor."""
        rays, array_response, offsets = (
            change(self.rays),
            change(self.array_response),
            change(self.offsets),
        )
        axes = None if self.axes is None else change(self.axes)
        return Side(rays, array_response, offsets, self.element, self.max_zenith, axes)

    def gains(self, orientations: Tensor) -> Tensor:
        """``[..., A, R]`` gains along the rays, at one orientation ``[..., 3 or 4]`` an antenna."""
        if self.element.plain:
            return amplitude(self.pattern, self.cosines(orientations[..., :3]))
        rows = torch.cat([orientations] * self.element.ports, -2)
        axes = None if self.axes is None else self.axes.transpose(-3, -2)
        return self.element.gains(rows, self.rays.transpose(-3, -2), axes, self.port_attributes)

    def cosines(self, boresights: Tensor) -> Tensor:
        """``[..., A, R]`` cosines between ``boresights`` ``[..., A, 3]`` and the rays."""
        if self.rays.shape[-2] == 1:
            return boresights @ self.rays[..., 0, :]
        x, y, z = self.rays.unbind(-3)
        fx, fy, fz = boresights.unsqueeze(-1).unbind(-2)
        return torch.addcmul(torch.addcmul(x * fx, y, fy), z, fz)

    def sum_rays(self, weights: Tensor) -> Tensor:
        """``[..., A, 3]`` sum of each antenna's rays under ``weights`` ``[..., A, R]``."""
        if self.rays.shape[-2] == 1:
            return weights @ self.rays[..., 0, :].mT
        return (self.rays * weights.unsqueeze(-3)).sum(-1).mT


class ForwardCache(NamedTuple):
    """The channel at some boresights, with the parts that its gradient needs again."""

    h: Tensor
    orientations: tuple[Tensor, Tensor]
    gains: tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Link:
    """Everything about a batch of scenes that does not depend on the boresights.

    Attributes:
        direct: ``[..., M, N]`` element-to-element term of the direct ray, if it has its own.
    """

    tx: Side
    rx: Side
    direct: Tensor | None

    @property
    def sides(self) -> tuple[Side, Side]:
        """``(tx, rx)``."""
        return self.tx, self.rx

    def __len__(self) -> int:
        return len(self.tx.array_response)

    def __getitem__(self, index: Any) -> "Link":
        return self.map(lambda tensor: tensor[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Link":
        """A copy with ``change`` applied to every tensor."""
        tx, rx = (side.map(change) for side in self.sides)
        return Link(tx, rx, None if self.direct is None else change(self.direct))

    def to(self, dtype: torch.dtype) -> "Link":
        """The link in the real precision ``dtype``."""
        return self.map(lambda t: t.to(dtype.to_complex() if t.is_complex() else dtype))

    def scaled(self, factor: Tensor) -> "Link":
        """The link whose channel is ``factor`` ``[...]`` times this one's."""
        factor = factor[..., None, None]
        direct = None if self.direct is None else self.direct * factor
        return Link(
            self.tx, replace(self.rx, array_response=self.rx.array_response * factor), direct
        )

    def transposed(self) -> "Link":
        """The link with its ends exchanged, whose channel is ``H^T``."""
        return Link(self.rx, self.tx, None if self.direct is None else self.direct.mT)

    def channel(self, tx: Tensor, rx: Tensor) -> Tensor:
        """``H`` ``[..., M, N]`` at the orientations of the transmit and receive antennas."""
        return self.forward(tx, rx).h

    def forward(self, tx: Tensor, rx: Tensor) -> ForwardCache:
        """The channel, and what its gradient needs."""
        tx_gains, rx_gains = self.tx.gains(tx), self.rx.gains(rx)
        m, n = self.tx.direct_rays, self.rx.direct_rays
        h = (self.rx.array_response * rx_gains[..., n:]) @ (
            self.tx.array_response * tx_gains[..., m:]
        ).mT
        if self.direct is not None:
            heard, sent = rx_gains[..., :n].split(self.tx.count, -1), self.direct_tx_gains(tx_gains)
            for own, far in zip(heard, sent, strict=True):
                h = torch.addcmul(h, self.direct, own * far)
        return ForwardCache(h, (tx, rx), (tx_gains, rx_gains))

    def direct_tx_gains(self, tx_gains: Tensor) -> tuple[Tensor, ...]:
        """``[..., M, N]`` the transmit gains along the direct rays: once, or for each axis."""
        return tx_gains[..., : self.tx.direct_rays].mT.split(self.rx.count, -2)
