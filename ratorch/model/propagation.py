"""The two descriptions of what lies between the panels."""

import copy
import math
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown_name
from ratorch.model import cap
from ratorch.model.batched import Batched, as_tensor, require, require_finite
from ratorch.model.panel import Panel
from ratorch.model.waves import Waves, phasor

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
        matrices: For polarised panels, complex and broadcast to ``[B, D, 2, 2]``, in the convention
            of :class:`Paths`. They multiply the scalar gain. The default is a direct ray's,
            ``diag(1, -1)``, which keeps each polarisation.
    """

    SHAPES: ClassVar = {
        "positions": ("D", 3),
        "rcs": ("D",),
        "phases": ("D",),
        "valid": ("D",),
        "matrices": ("D", 2, 2),
    }
    matrices: Tensor | None = None

    def __init__(
        self,
        positions: Any,
        rcs: Any,
        phases: Any = 0.0,
        valid: Any = True,
        direct: bool = True,
        scattering: Literal["radar", "printed"] = "radar",
        matrices: Any = None,
    ) -> None:
        self.positions = _with_batch(self._field("positions", positions), 3)
        shape = self.positions.shape[:2]
        self.rcs = _broadcast("rcs", rcs, shape)
        self.phases = _broadcast("phases", phases, shape)
        self.valid = _broadcast("valid", valid, shape, torch.bool)
        if scattering not in ("radar", "printed"):
            raise unknown_name("scattering", scattering, ("radar", "printed"))
        if getattr(direct, "ndim", 0) or direct not in (True, False):
            raise InputError(f"direct must be True or False, for all scenes, not {direct!r}")
        self.direct = bool(direct)
        self.scattering = scattering
        require_finite("positions of the scatterers", self.positions, self.valid[..., None])
        require_finite("rcs", self.rcs, self.valid)
        require_finite("phases", self.phases, self.valid)
        require((self.rcs >= 0) | ~self.valid.to(self.rcs.device), "rcs must not be negative")
        if matrices is not None:
            given = as_tensor("matrices", matrices, torch.complex128)
            if given.shape[-2:] != (2, 2):
                raise InputError(f"matrices must have shape [B, D, 2, 2], not {[*given.shape]}")
            self.matrices = _broadcast("matrices", given, (*shape, 2, 2), torch.complex128)
            require_finite("matrices", self.matrices, self.valid[..., None, None])

    def waves(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Waves:
        """The terms of the channel at ``wavelength`` ``[B or 1, 1]`` [m]."""
        weights = phasor(self.phases.double().where(self.valid, 0.0), self._strengths(wavelength))
        if self.matrices is not None:
            weights = weights[..., None, None] * self.matrices.where(self.valid[..., None, None], 0)
        targets = self.positions.double().where(self.valid[..., None], _FAR_AWAY)
        direct = wavelength / (4 * math.pi) if self.direct else None
        return Waves.of(tx, rx, weights, (targets, targets), spherical=True, direct=direct)

    def reversed(self) -> Self:
        """The same scatterers, for waves that go the other way."""
        other = copy.copy(self)
        if self.matrices is not None:
            other.matrices = self.matrices.mT
        return other

    def _strengths(self, wavelength: Tensor) -> Tensor:
        reference = wavelength / (4 * math.pi)
        present = self.valid & (self.rcs > 0)
        strength = (self.rcs.double().where(present, 1.0) / (4 * math.pi)).sqrt() * present
        return strength * (reference if self.scattering == "radar" else reference**2)


class Paths(Batched):
    """Plane waves, as a ray tracer gives them. A direct ray is one of the paths.

    Args:
        gains: ``[B, L]`` complex gain between isotropic antennas at the panels' origins, with the
            carrier phase. ``L`` may be 0. With polarisation ``[B, L, 2, 2]``: the receive by the
            transmit component, each the global theta and phi of its own direction. Scalar panels
            take the first entry. Polarised panels take a scalar gain times ``diag(1, -1)``.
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
        given = as_tensor("gains", gains, torch.complex128)
        polarised = given.ndim in (3, 4) and given.shape[-2:] == (2, 2)
        if not polarised and given.ndim not in (1, 2):
            raise InputError(
                f"gains must have shape [L], [B, L] or [B, L, 2, 2], not {[*given.shape]}"
            )
        self.gains = _with_batch(given, 4 if polarised else 2)
        shape = self.gains.shape[:2]
        self.departure = _broadcast("departure", self._field("departure", departure), (*shape, 3))
        self.arrival = _broadcast("arrival", self._field("arrival", arrival), (*shape, 3))
        self.valid = _broadcast("valid", valid, shape, torch.bool)
        self.delays = None if delays is None else _broadcast("delays", delays, shape)
        require_finite(
            "gains", self.gains, self.valid[..., None, None] if polarised else self.valid
        )
        if self.delays is not None:
            require_finite("delays", self.delays, self.valid)
        for name, vectors in (("departure", self.departure), ("arrival", self.arrival)):
            require_finite(name, vectors, self.valid[..., None])
            unused = ~self.valid.to(vectors.device)
            require(vectors.ne(0).any(-1) | unused, f"{name} holds a zero vector")

    def waves(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Waves:
        """The terms of the channel. The gains already hold the ``wavelength``."""
        valid = self.valid[..., None, None] if self.gains.ndim == 4 else self.valid
        departure, arrival = (
            cap.unit(directions.double().where(self.valid[..., None], 1.0))
            for directions in (self.departure, self.arrival)
        )
        weights = self.gains.to(torch.complex128).where(valid, 0.0)
        return Waves.of(tx, rx, weights, (departure, arrival), spherical=False)

    def reversed(self) -> Self:
        """The same paths, for waves that go the other way."""
        other = copy.copy(self)
        other.departure, other.arrival = self.arrival, self.departure
        other.gains = self.gains.mT if self.gains.ndim == 4 else self.gains
        return other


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
