"""The two descriptions of what lies between the panels, and the link that each gives.

Links are built in float64 whatever the working precision, since a carrier phase is thousands of
radians.
"""

import math
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown
from ratorch.model import cap
from ratorch.model.batched import Batched, as_tensor, require, require_finite
from ratorch.model.link import Link, Side
from ratorch.model.panel import Panel

# Where padding is put [m], so that no antenna is on top of it.
_FAR_AWAY = 1.2345e12


class Scatterers(Batched):
    """Point scatterers under spherical waves: the paper's model.

    Args:
        positions: ``[B, D, 3]`` in the global frame [m]. ``D`` may be 0.
        rcs: Radar cross sections, broadcast to ``[B, D]`` [m^2].
        phases: Phase that each scatterer adds, broadcast to ``[B, D]`` [rad].
        valid: ``[B, D]``, false for the padding of scenes with fewer scatterers.
        direct: Whether the direct ray is present.
        scattering: ``"radar"`` for the bistatic radar equation, or ``"printed"`` for the paper's
            amplitude, which is smaller by the factor ``wavelength / 4 pi``.
    """

    SHAPES: ClassVar = {"positions": ("D", 3), "rcs": ("D",), "phases": ("D",), "valid": ("D",)}

    def __init__(
        self,
        positions: Any,
        rcs: Any,
        phases: Any = 0.0,
        valid: Any = True,
        direct: bool = True,
        scattering: Literal["radar", "printed"] = "radar",
    ) -> None:
        self.positions = _with_batch(self._field("positions", positions), 3)
        shape = self.positions.shape[:2]
        self.rcs = _broadcast("rcs", rcs, shape)
        self.phases = _broadcast("phases", phases, shape)
        self.valid = _broadcast("valid", valid, shape, torch.bool)
        if scattering not in ("radar", "printed"):
            raise unknown("scattering", scattering, ("radar", "printed"))
        if getattr(direct, "ndim", 0) or direct not in (True, False):
            raise InputError(f"direct must be True or False, for all scenes, not {direct!r}")
        self.direct = bool(direct)
        self.scattering = scattering
        require_finite("positions of the scatterers", self.positions, self.valid[..., None])
        require_finite("rcs", self.rcs, self.valid)
        require_finite("phases", self.phases, self.valid)
        require((self.rcs >= 0) | ~self.valid.to(self.rcs.device), "rcs must not be negative")

    def weights(self, wavelength: Tensor) -> Tensor:
        """``[B, D]`` each one's own factor at ``wavelength`` ``[B or 1, 1]``; 0 for padding."""
        return _phasor(self.phases.double().where(self.valid, 0.0), self._strengths(wavelength))

    def _strengths(self, wavelength: Tensor) -> Tensor:
        reference = wavelength / (4 * math.pi)
        present = self.valid & (self.rcs > 0)
        strength = (self.rcs.double().where(present, 1.0) / (4 * math.pi)).sqrt() * present
        return strength * (reference if self.scattering == "radar" else reference**2)

    def central(self, tx: Panel, rx: Panel, wavelength: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The paths between the panels' centres, the direct ray first.

        Returns:
            Directions ``[B, P, 3]`` in the frame of each panel, and ``[B, P]`` power gains between
            isotropic antennas.
        """
        centres = [panel.positions().mean(-2, keepdim=True) for panel in (tx, rx)]
        targets = self.positions.double().where(self.valid[..., None], _FAR_AWAY)
        directions, distances = [], []
        for panel, own, far in zip((tx, rx), centres, centres[::-1], strict=True):
            points = (
                torch.cat([far.expand(len(targets), 1, 3), targets], 1) if self.direct else targets
            )
            offsets = (points - own) @ panel.rotation.double()
            # A centre is no antenna, so a point may lie on it.
            distances.append(torch.linalg.vector_norm(offsets, dim=-1).maximum(1e-3 * wavelength))
            directions.append(offsets / distances[-1][..., None])
        sizes = self._strengths(wavelength)
        if self.direct:
            sizes = torch.cat([distances[0][:, :1] * wavelength / (4 * math.pi), sizes], 1)
        return directions[0], directions[1], (sizes / (distances[0] * distances[1])).square()

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """The link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        batch, valid = len(self.valid), self.valid[:, None]
        reference = wavelength / (4 * math.pi)
        wavenumber = 2 * math.pi / wavelength
        here, there = (_with_batch(panel.positions(), 3).mT for panel in (tx, rx))
        targets = self.positions.double().mT.where(valid, _FAR_AWAY).contiguous()

        rays, legs = [], []
        for panel, antennas in ((tx, here), (rx, there)):
            offsets = targets[:, :, None] - antennas[..., None]
            ray, distance = _split(offsets)
            rays.append(_to_local(panel, ray))
            legs.append(_phasor(-wavenumber * distance, 1 / distance))

        legs[1] = legs[1] * self.weights(wavelength[:, 0])[:, None]

        direct = None
        if self.direct:
            ray, distance = _split(here[:, :, None] - there[..., None])
            direct = _phasor(-wavenumber * distance, reference / distance).expand(batch, -1, -1)
            straight = _to_local(tx, -ray.mT), _to_local(rx, ray)
            rays = [
                torch.cat([own.expand(batch, -1, -1, -1), scattered], -1)
                for own, scattered in zip(straight, rays, strict=True)
            ]
        return Link(
            _side(tx, rays[0], legs[0], wavelength), _side(rx, rays[1], legs[1], wavelength), direct
        )


class Paths(Batched):
    """Plane waves, as a ray tracer gives them. A direct ray is one of the paths.

    Args:
        gains: ``[B, L]`` complex gain between isotropic antennas at the panels' origins, with the
            carrier phase. ``L`` may be 0.
        departure: ``[B, L, 3]`` global directions, pointing away from the transmitter.
        arrival: ``[B, L, 3]`` global directions, pointing away from the receiver.
        valid: ``[B, L]``, false for the padding of scenes with fewer paths.
        delays: ``[B, L]`` [s]. Only the subcarriers of a band need them.
    """

    SHAPES: ClassVar = {
        "gains": ("L",),
        "departure": ("L", 3),
        "arrival": ("L", 3),
        "valid": ("L",),
        "delays": ("L",),
    }

    def __init__(
        self, gains: Any, departure: Any, arrival: Any, valid: Any = True, delays: Any = None
    ) -> None:
        self.gains = _with_batch(self._field("gains", gains, torch.complex128), 2)
        shape = self.gains.shape
        self.departure = _broadcast("departure", self._field("departure", departure), (*shape, 3))
        self.arrival = _broadcast("arrival", self._field("arrival", arrival), (*shape, 3))
        self.valid = _broadcast("valid", valid, shape, torch.bool)
        self.delays = None if delays is None else _broadcast("delays", delays, shape)
        require_finite("gains", self.gains, self.valid)
        if self.delays is not None:
            require_finite("delays", self.delays, self.valid)
        for name, vectors in (("departure", self.departure), ("arrival", self.arrival)):
            require_finite(name, vectors, self.valid[..., None])
            unused = ~self.valid.to(vectors.device)
            require(vectors.ne(0).any(-1) | unused, f"{name} holds a zero vector")

    def weights(self, wavelength: Tensor) -> Tensor:
        """``[B, L]`` the gains, with zero for padding."""
        return self.gains.to(torch.complex128).where(self.valid, 0.0)

    def central(self, tx: Panel, rx: Panel, wavelength: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As :meth:`Scatterers.central`."""
        departure, arrival = (
            cap.unit(directions.double().where(self.valid[..., None], 1.0))
            @ panel.rotation.double()
            for panel, directions in ((tx, self.departure), (rx, self.arrival))
        )
        return departure, arrival, self.weights(wavelength).abs().square()

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """The link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        gains = self.weights(wavelength[:, 0])[:, None]
        sides = []
        for panel, directions, weight in ((tx, self.departure, 1), (rx, self.arrival, gains)):
            rays = cap.unit(directions.double().where(self.valid[..., None], 1.0)).mT
            lead = panel.to_global(panel.elements.double()) @ rays
            legs = _phasor(2 * math.pi / wavelength * lead, 1.0) * weight
            sides.append(_side(panel, _to_local(panel, rays[:, :, None]), legs, wavelength))
        return Link(sides[0], sides[1], None)


def _side(panel: Panel, rays: Tensor, legs: Tensor, wavelength: Tensor) -> Side:
    offsets = (panel.elements / wavelength).expand(len(legs), -1, -1)
    return Side(rays, legs, offsets, panel.pattern, panel.max_zenith)


def _to_local(panel: Panel, rays: Tensor) -> Tensor:
    """Global ``rays`` ``[B or 1, 3, A, R]`` in the panel's frame."""
    turn = _with_batch(panel.rotation.double().mT, 3)
    return (turn @ rays.flatten(2)).unflatten(2, rays.shape[2:]).contiguous()


def _split(offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Directions and lengths of vectors that lie along axis 1."""
    length = offsets.square().sum(1).sqrt()
    return offsets / length[:, None], length


def _phasor(phase: Tensor, size: Tensor | float) -> Tensor:
    # Several times as fast as torch.polar, which is not vectorised on the CPU.
    return torch.complex(phase.cos() * size, phase.sin() * size)


def _with_batch(tensor: Tensor, ndim: int) -> Tensor:
    return tensor if tensor.ndim == ndim else tensor[None]


def _broadcast(
    name: str, value: Any, shape: tuple[int, ...], dtype: torch.dtype = torch.float64
) -> Tensor:
    tensor = as_tensor(name, value, dtype)
    try:
        return tensor if tensor.shape == shape else tensor.expand(shape)
    except RuntimeError:
        raise InputError(f"{name} has shape {[*tensor.shape]}, but needs {[*shape]}") from None
