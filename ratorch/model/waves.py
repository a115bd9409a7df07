"""The terms that a channel is the sum of, and the link that they give.

Links are built in float64 whatever the working precision, since a carrier phase is thousands of
radians.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import Link, Side
from ratorch.model.panel import Panel


class Waves(NamedTuple):
    """``L`` terms for each of ``B`` scenes, in the global frame. Pairs are for tx and for rx.

    Attributes:
        weights: ``[B, L]`` each one's own complex factor; zero for padding.
        targets: ``[B, L, 3]`` points, or the unit directions of plane waves.
        direct: ``[B or 1, 1]`` the direct ray's amplitude at one metre, if it is a term of its own.
        axes: With polarisation, ``[B, L, 3]`` the component of the field that each one takes.
    """

    weights: Tensor
    targets: tuple[Tensor, Tensor]
    spherical: bool
    direct: Tensor | None
    axes: tuple[Tensor, Tensor] | None = None

    @classmethod
    def of(
        cls,
        tx: Panel,
        rx: Panel,
        weights: Tensor,
        targets: tuple[Tensor, Tensor],
        spherical: bool,
        direct: Tensor | None = None,
    ) -> Self:
        """The terms that these panels see of paths with ``weights`` ``[B, P]`` or ``[B, P, 2, 2]``.

        With polarisation, a path gives one for each entry of its matrix.
        """
        if not tx.polarisation:
            return cls(
                weights if weights.ndim == 2 else weights[..., 0, 0], targets, spherical, direct
            )
        if weights.ndim == 2:
            weights = torch.stack([weights, -weights], -1).diag_embed()
        sent, heard = (
            _transverse(own - _centre(panel) if spherical else own)
            for panel, own in zip((tx, rx), targets, strict=True)
        )
        axes = sent.repeat(1, 1, 2, 1).flatten(1, 2), heard.repeat_interleave(2, 2).flatten(1, 2)
        departure, arrival = (own.repeat_interleave(4, 1) for own in targets)
        return cls(weights.flatten(1), (departure, arrival), spherical, direct, axes)

    @property
    def copies(self) -> int:
        """How many direct rays lead to each far row: one, one for each axis, or none."""
        return 0 if self.direct is None else 3 if self.axes else 1

    def centre_paths(self, tx: Panel, rx: Panel) -> tuple[Tensor, Tensor, Tensor]:
        """The paths between the panels' centres, the direct ray first.

        Returns:
            Directions ``[B, P, 3]`` in the frame of each panel, and ``[B, P]`` power gains between
            isotropic antennas; with polarisation, the mean of the two that can be sent.
        """
        power, targets = self.weights.abs().square(), self.targets
        if self.axes:
            power = power.unflatten(1, (-1, 4)).sum(-1) / 2
            targets = targets[0][:, ::4], targets[1][:, ::4]
        if not self.spherical:
            return targets[0] @ tx.rotation.double(), targets[1] @ rx.rotation.double(), power
        centres, directions, squares = (_centre(tx), _centre(rx)), [], []
        for panel, points, own, far in zip((tx, rx), targets, centres, centres[::-1], strict=True):
            if self.direct is not None:
                points = torch.cat([far.expand(len(points), 1, 3), points], 1)
            offsets = (points - own) @ panel.rotation.double()
            # A centre is no antenna, so a point may lie on it.
            squares.append(offsets.square().sum(-1).clamp_min(1e-12))
            directions.append(offsets * squares[-1].rsqrt()[..., None])
        if self.direct is not None:
            power = torch.cat([squares[0][:, :1] * self.direct.square(), power], 1)
        return directions[0], directions[1], power / (squares[0] * squares[1])

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """The link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        panels, batch, wavenumber = (
            (tx.by_port(), rx.by_port()),
            len(self.weights),
            2 * math.pi / wavelength,
        )
        rays, array_response = zip(
            *(self._seen(*pair, wavenumber) for pair in zip(panels, self.targets, strict=True)),
            strict=True,
        )
        array_response, direct = (
            (array_response[0], array_response[1] * self.weights[:, None]),
            None,
        )
        if self.direct is not None:
            here, there = (_antennas(panel) for panel in panels)
            ray, distance = _split(here[:, :, None] - there[..., None])
            direct = phasor(-wavenumber * distance, self.direct[..., None] / distance)
            straight = _to_local(tx, -ray.mT), _to_local(rx, ray)
            rays = tuple(
                torch.cat([*[own.expand(batch, -1, -1, -1)] * self.copies, scattered], -1)
                for own, scattered in zip(straight, rays, strict=True)
            )
        sides = [
            Side(
                rays[end],
                array_response[end],
                (panel.elements / wavelength).expand(batch, -1, -1),
                panel.element,
                panel.max_zenith,
                self._local_axes(end, panel, panels[1 - end].count),
            )
            for end, panel in enumerate(panels)
        ]
        return Link(sides[0], sides[1], None if direct is None else direct.expand(batch, -1, -1))

    def _seen(self, panel: Panel, targets: Tensor, wavenumber: Tensor) -> tuple[Tensor, Tensor]:
        """The rays and the legs of a panel's antennas, without the weights."""
        if not self.spherical:
            lead = panel.to_global(panel.elements.double()) @ targets.mT
            return _to_local(panel, targets.mT[:, :, None]), phasor(wavenumber * lead, 1.0)
        ray, distance = _split(targets.mT.contiguous()[:, :, None] - _antennas(panel)[..., None])
        return _to_local(panel, ray), phasor(-wavenumber * distance, 1 / distance)

    def _local_axes(self, end: int, panel: Panel, far_rows: int) -> Tensor | None:
        if self.axes is None:
            return None
        axes = self.axes[end].mT
        if self.direct is not None:
            space = torch.eye(3, dtype=axes.dtype, device=axes.device).repeat_interleave(
                far_rows, 1
            )
            axes = torch.cat([space.expand(len(axes), -1, -1), axes], -1)
        return _to_local(panel, axes[:, :, None])


def phasor(phase: Tensor, size: Tensor | float) -> Tensor:
    """``size exp(j phase)``. It is several times as fast as ``torch.polar`` on the CPU."""
    return torch.complex(phase.cos() * size, phase.sin() * size)


def _transverse(directions: Tensor) -> Tensor:
    """``[..., 2, 3]`` the global theta and phi unit vectors. At a pole, the azimuth counts as 0."""
    directions = cap.unit(directions)
    x, y, _ = directions.unbind(-1)
    phi = cap.unit(torch.stack([-y, x + (x.abs() + y.abs() < 1e-30), torch.zeros_like(x)], -1))
    return torch.stack([torch.linalg.cross(phi, directions), phi], -2)


def _centre(panel: Panel) -> Tensor:
    return panel.positions().mean(-2, keepdim=True)


def _antennas(panel: Panel) -> Tensor:
    """``[B or 1, 3, A]`` in the global frame."""
    return panel.positions().reshape(-1, panel.count, 3).mT


def _to_local(panel: Panel, rays: Tensor) -> Tensor:
    """Global ``rays`` ``[B or 1, 3, A, R]`` in the panel's frame."""
    turn = panel.rotation.double().mT.reshape(-1, 3, 3)
    return (turn @ rays.flatten(2)).unflatten(2, rays.shape[2:]).contiguous()


def _split(offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Directions and lengths of vectors that lie along axis 1."""
    length = offsets.square().sum(1).sqrt()
    return offsets / length[:, None], length
