"""Operations on the spherical cap for inner loops.

:mod:`ratorch.model.cap` accepts any vector. The inner loops know more about theirs, and so need
only a third of the kernels.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ratorch.model import cap
from ratorch.model.link import RX, TX, Link
from ratorch.problem.linalg import inner


def tangent(orientations: Tensor, vectors: Tensor) -> Tensor:
    """Project ``vectors`` on the tangent planes of the sphere at ``orientations`` ``[..., W]``."""
    if orientations.shape[-1] == 4:
        return cap.tangent(orientations, vectors)
    return torch.addcmul(vectors, orientations, inner(orientations, vectors), value=-1)


def normalise(orientations: Tensor) -> Tensor:
    """Scale the boresights of ``orientations`` ``[..., W]`` to length one. None may be zero."""
    if orientations.shape[-1] == 4:
        return cap.normalised(orientations)
    return orientations / vector_norm(orientations, dim=-1, keepdim=True)


def project(vectors: Tensor, max_zenith: float) -> Tensor:
    """Find the nearest boresights on the cap, like :func:`ratorch.model.cap.project`.

    The one difference is that a vector which points straight down may give the panel's normal.
    """
    if vectors.shape[-1] == 4 or max_zenith < 1e-9:
        return cap.project(vectors, max_zenith)
    horizontal, height = vectors[..., :2], vectors[..., 2:]
    radius = vector_norm(horizontal, dim=-1, keepdim=True)
    # Raising a vector to the cone of the cap's rim keeps its azimuth. The offset avoids 0 / 0.
    offset = torch.finfo(vectors.dtype).tiny ** 0.45
    rim_height = torch.add(offset, radius, alpha=1 / math.tan(max_zenith))
    return normalise(torch.cat([horizontal, height.maximum(rim_height)], -1))


class CapManifold:
    """The product of all antennas' caps. Its points are ``[..., N + M, W]``, transmit end first.

    Attributes:
        counts: The numbers ``N`` and ``M`` of antennas at the two ends, over all their panels.
    """

    def __init__(self, link: Link, panel_counts: tuple[int, int] = (1, 1)) -> None:
        self.counts: list[int] = []
        widths = []
        for side, panels in zip(link.sides, panel_counts, strict=True):
            self.counts.append(panels * side.count // side.element.ports)
            widths.append(side.element.width(side.rays).expand(self.counts[-1]))
        self._squared_beam_widths = torch.cat(widths)[:, None]
        self._max_zeniths = link.tx.max_zenith, link.rx.max_zenith

    def ascent(self, orientations: Tensor, gradient: Tensor) -> Tensor:
        """Compute the direction of a gradient step from the Euclidean ``gradient``."""
        norm = vector_norm(gradient, dim=-1, keepdim=True)
        return self.precondition(cap.tangent(orientations, gradient), gradient, norm)

    def precondition(self, riemannian_gradient: Tensor, gradient: Tensor, norm: Tensor) -> Tensor:
        """Scale each antenna's Riemannian gradient, so that all can share one step length.

        The scale is the squared beam width over the ``norm`` of its Euclidean ``gradient``.
        A step of length one then aims an antenna that has a single ray at that ray.
        """
        scale = self._squared_beam_widths
        if gradient.shape[-1] == 4:
            scale = self._scale_with_roll
            stretched = gradient * (scale / self._squared_beam_widths).sqrt()
            norm = vector_norm(stretched, dim=-1, keepdim=True)
        return riemannian_gradient * (scale / norm.clamp_min(torch.finfo(norm.dtype).tiny ** 0.3))

    def move(self, orientations: Tensor, step: Tensor) -> Tensor:
        """Add a tangent ``step`` to ``orientations``, and project the result on the caps."""
        return self.retract(orientations + step)

    def retract(self, moved: Tensor) -> Tensor:
        """Project orientations that have ``moved`` along their tangent planes on the caps."""
        if self._max_zeniths[TX] == self._max_zeniths[RX]:
            return project(moved, self._max_zeniths[TX])
        tx, rx = moved.split(self.counts, -2)
        return torch.cat(
            [project(tx, self._max_zeniths[TX]), project(rx, self._max_zeniths[RX])], -2
        )

    def join(self, tx: Tensor, rx: Tensor) -> Tensor:
        """Make a point of the manifold from any vectors at the two ends."""
        if self._max_zeniths[TX] == self._max_zeniths[RX]:
            return cap.project(torch.cat([tx, rx], -2), self._max_zeniths[TX])
        return torch.cat(
            [cap.project(tx, self._max_zeniths[TX]), cap.project(rx, self._max_zeniths[RX])], -2
        )

    @cached_property
    def _scale_with_roll(self) -> Tensor:
        """``[N + M, 4]``. The scale of a roll is one radian, however narrow the beam is."""
        widths = self._squared_beam_widths
        return torch.cat([widths, widths, widths, torch.ones_like(widths)], -1)
