"""Lists the terms that a channel is the sum of, and builds a :class:`Link` from them.

Scatterers and traced paths both reduce to :class:`Waves`, so the rest of the code has one form of
geometry to read. Links are built in float64 whatever the working precision, because a carrier
phase is thousands of radians.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX, Link, Side
from ratorch.model.panel import Panel


class Waves(NamedTuple):
    """The ``L`` terms of the channel of each of ``B`` scenes, in the global frame.

    Attributes:
        weights: ``[B, L]`` the complex gain of each term, which is zero for padding. For spherical
            waves it leaves out the loss and the phase that come from distance.
        targets: For ``(tx, rx)``, ``[B, L, 3]`` what that end sees: the positions of scatterers
            [m], or the unit directions of plane waves.
        spherical: Whether ``targets`` are positions.
        direct: ``[B or 1, 1]`` the amplitude of the direct ray at one metre, ``sqrt(beta_0)``. It
            is None if there is no direct ray, or if that ray is one of the plane waves.
        axes: For ``(tx, rx)``, ``[B, L, 3]`` the polarisation axes. None in the scalar model.
    """

    weights: Tensor
    targets: tuple[Tensor, Tensor]
    spherical: bool
    direct: Tensor | None
    axes: tuple[Tensor, Tensor] | None = None

    @classmethod
    def from_paths(
        cls,
        tx: Panel,
        rx: Panel,
        weights: Tensor,
        targets: tuple[Tensor, Tensor],
        spherical: bool,
        direct: Tensor | None = None,
    ) -> Self:
        """Build the terms of ``P`` paths whose ``weights`` are ``[B, P]`` or ``[B, P, 2, 2]``.

        Scalar panels see one term for each path. Polarised panels see four, one for each entry of
        the path's matrix.
        """
        if not tx.polarisation:
            scalar_weights = weights if weights.ndim == 2 else weights[..., 0, 0]
            return cls(scalar_weights, targets, spherical, direct)
        if weights.ndim == 2:
            weights = torch.stack([weights, -weights], -1).diag_embed()
        departure, arrival = targets
        if spherical:
            departure, arrival = departure - _centre(tx), arrival - _centre(rx)
        # The four terms follow the matrix row by row, so the transmit axis alternates fastest.
        tx_axes = _theta_phi_basis(departure).repeat(1, 1, 2, 1).flatten(1, 2)
        rx_axes = _theta_phi_basis(arrival).repeat_interleave(2, 2).flatten(1, 2)
        targets = targets[TX].repeat_interleave(4, 1), targets[RX].repeat_interleave(4, 1)
        return cls(weights.flatten(1), targets, spherical, direct, (tx_axes, rx_axes))

    @property
    def copies(self) -> int:
        """The number of terms of the direct ray: none, one, or three with polarisation."""
        if self.direct is None:
            return 0
        return 3 if self.axes else 1

    def centre_paths(self, tx: Panel, rx: Panel) -> tuple[Tensor, Tensor, Tensor]:
        """Return the paths as the centres of the panels see them, with the direct ray first.

        Returns:
            The departure and the arrival directions ``[B, P, 3]``, each in its panel's frame, and
            the power gains ``[B, P]`` between isotropic antennas. With polarisation, a power gain
            is the mean over the two transmit polarisations.
        """
        power = self.weights.abs().square()
        tx_targets, rx_targets = self.targets
        if self.axes:
            power = power.unflatten(1, (-1, 4)).sum(-1) / 2
            tx_targets, rx_targets = tx_targets[:, ::4], rx_targets[:, ::4]
        if not self.spherical:
            return tx_targets @ tx.rotation.double(), rx_targets @ rx.rotation.double(), power

        tx_centre, rx_centre = _centre(tx), _centre(rx)
        if self.direct is not None:
            tx_targets = torch.cat([rx_centre.expand(len(power), 1, 3), tx_targets], 1)
            rx_targets = torch.cat([tx_centre.expand(len(power), 1, 3), rx_targets], 1)
        departure, tx_distance_squared = _local_directions(tx, tx_targets - tx_centre)
        arrival, rx_distance_squared = _local_directions(rx, rx_targets - rx_centre)
        if self.direct is not None:
            # The direct ray covers its distance once, and the division below counts it twice.
            power = torch.cat([tx_distance_squared[:, :1] * self.direct.square(), power], 1)
        return departure, arrival, power / (tx_distance_squared * rx_distance_squared)

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """Build the link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        tx, rx = tx.by_port(), rx.by_port()
        batch = len(self.weights)
        wavenumber = 2 * math.pi / wavelength
        tx_rays, tx_response = self._rays_and_response(tx, self.targets[TX], wavenumber)
        rx_rays, rx_response = self._rays_and_response(rx, self.targets[RX], wavenumber)
        rx_response = rx_response * self.weights[:, None]

        direct = None
        if self.direct is not None:
            offsets = _antenna_positions(tx)[:, :, None] - _antenna_positions(rx)[..., None]
            rx_to_tx, distance = _directions_and_lengths(offsets)
            # Equation (8) without the antenna gains: sqrt(beta_0) exp(-j k r) / r.
            direct = phasor(-wavenumber * distance, self.direct[..., None] / distance)
            direct = direct.expand(batch, -1, -1)
            tx_rays = self._prepend_direct_rays(_to_local(tx, -rx_to_tx.mT), tx_rays)
            rx_rays = self._prepend_direct_rays(_to_local(rx, rx_to_tx), rx_rays)

        def build_side(panel: Panel, rays: Tensor, response: Tensor, axes: Tensor | None) -> Side:
            offsets = (panel.elements / wavelength).expand(batch, -1, -1)
            return Side(rays, response, offsets, panel.element, panel.max_zenith, axes)

        return Link(
            build_side(tx, tx_rays, tx_response, self._local_axes(TX, tx, rx.count)),
            build_side(rx, rx_rays, rx_response, self._local_axes(RX, rx, tx.count)),
            direct,
        )

    def _rays_and_response(
        self, panel: Panel, targets: Tensor, wavenumber: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a panel's rays ``[B, 3, A or 1, L]`` and its array response ``[B, A, L]``.

        The response to a plane wave from ``u`` is ``exp(j k position . u)``. The response to a
        scatterer at the distance ``r`` is ``exp(-j k r) / r``, as in equation (13).
        """
        if not self.spherical:
            path_difference = panel.to_global(panel.elements.double()) @ targets.mT
            rays = _to_local(panel, targets.mT[:, :, None])
            return rays, phasor(wavenumber * path_difference, 1.0)
        offsets = targets.mT.contiguous()[:, :, None] - _antenna_positions(panel)[..., None]
        rays, distance = _directions_and_lengths(offsets)
        return _to_local(panel, rays), phasor(-wavenumber * distance, 1 / distance)

    def _prepend_direct_rays(self, direct_rays: Tensor, path_rays: Tensor) -> Tensor:
        direct_rays = direct_rays.expand(len(self.weights), -1, -1, -1)
        return torch.cat([direct_rays] * self.copies + [path_rays], -1)

    def _local_axes(self, end: int, panel: Panel, far_ports: int) -> Tensor | None:
        """Return the polarisation axes ``[B, 3, 1, R]`` of one end's rays, in its panel's frame."""
        if self.axes is None:
            return None
        axes = self.axes[end].mT
        if self.direct is not None:
            xyz = torch.eye(3, dtype=axes.dtype, device=axes.device)
            direct_axes = xyz.repeat_interleave(far_ports, 1).expand(len(axes), -1, -1)
            axes = torch.cat([direct_axes, axes], -1)
        return _to_local(panel, axes[:, :, None])


def phasor(phase: Tensor, magnitude: Tensor | float) -> Tensor:
    """Return ``magnitude exp(j phase)``, several times as fast as ``torch.polar`` on the CPU."""
    return torch.complex(phase.cos() * magnitude, phase.sin() * magnitude)


def _theta_phi_basis(directions: Tensor) -> Tensor:
    """Return the global unit vectors theta and phi ``[..., 2, 3]``. A pole has the azimuth 0."""
    directions = cap.unit(directions)
    x, y, _ = directions.unbind(-1)
    at_pole = x.abs() + y.abs() < 1e-30
    phi = cap.unit(torch.stack([-y, x + at_pole, torch.zeros_like(x)], -1))
    return torch.stack([torch.linalg.cross(phi, directions), phi], -2)


def _centre(panel: Panel) -> Tensor:
    """Return the mean position ``[..., 1, 3]`` of a panel's antennas, in the global frame."""
    return panel.positions().mean(-2, keepdim=True)


def _antenna_positions(panel: Panel) -> Tensor:
    """Return the positions ``[B or 1, 3, A]`` of a panel's antennas, in the global frame."""
    return panel.positions().reshape(-1, panel.count, 3).mT


def _local_directions(panel: Panel, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Return the panel-frame directions and squared lengths of global ``offsets`` ``[B, P, 3]``."""
    local = offsets @ panel.rotation.double()
    # A scatterer may lie exactly on a panel's centre, if no antenna is there.
    length_squared = local.square().sum(-1).clamp_min(1e-12)
    return local * length_squared.rsqrt()[..., None], length_squared


def _to_local(panel: Panel, rays: Tensor) -> Tensor:
    """Rotate global ``rays`` ``[B or 1, 3, A, R]`` into the panel's frame."""
    rotation = panel.rotation.double().mT.reshape(-1, 3, 3)
    return (rotation @ rays.flatten(2)).unflatten(2, rays.shape[2:]).contiguous()


def _directions_and_lengths(offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Split vectors ``[B, 3, A, R]`` into unit directions and lengths ``[B, A, R]``."""
    length = offsets.square().sum(1).sqrt()
    return offsets / length[:, None], length
