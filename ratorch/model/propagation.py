"""The two propagation models: the paper's point scatterers, and a ray tracer's plane waves."""

import copy
import math
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown_name, warn
from ratorch.model import cap
from ratorch.model.batched import Batched, as_tensor, format_count, require, require_finite
from ratorch.model.link import Link
from ratorch.model.panel import Panel
from ratorch.model.waves import Waves, phasor

# Padding is given this coordinate [m], so that it is far from every antenna.
_PADDING_POSITION = 1.2345e12


class Scatterers(Batched):
    """Point scatterers and spherical waves: the paper's model, equations (7) to (16).

    Args:
        positions: ``[B, D, 3]`` in the global frame [m]. ``D`` may be 0.
        rcs: Radar cross sections, broadcast to ``[B, D]`` [m^2].
        phases: Phase that each scatterer adds, broadcast to ``[B, D]`` [rad].
        valid: ``[B, D]``, false for the padding of scenes with fewer scatterers.
        direct: Whether the direct ray is present.
        scattering: ``"radar"`` for the bistatic radar equation, or ``"printed"`` for the amplitude
            in equation (13), which is smaller by the factor ``wavelength / 4 pi``.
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
        self.positions = _add_batch_axis(self._parse_field("positions", positions), 3)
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

    def replace(self, **changes: Any) -> "Scatterers":
        """Return a checked copy with new values for some of the constructor's arguments.

        The other tensors are shared, and gradients reach both the old and the new ones.

        Example:
            >>> Scatterers([[0, 0, 5]], rcs=1).replace(rcs=2, direct=False)
            Scatterers(1 scene, 1 scatterer, no direct ray)
        """
        return Scatterers(**vars(self) | changes)

    def waves(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Waves:
        """List the terms of the channel at ``wavelength`` ``[B or 1, 1]`` [m]."""
        # This is the paper's sqrt(beta_0), the free-space amplitude gain at one metre.
        reference_amplitude = wavelength / (4 * math.pi)
        phases = self.phases.double().where(self.valid, 0.0)
        weights = phasor(phases, self._amplitudes(reference_amplitude))
        if self.matrices is not None:
            weights = weights[..., None, None] * self.matrices.where(self.valid[..., None, None], 0)
        targets = self.positions.double().where(self.valid[..., None], _PADDING_POSITION)
        direct = reference_amplitude if self.direct else None
        return Waves.from_paths(tx, rx, weights, (targets, targets), spherical=True, direct=direct)

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """Build the link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        return self.waves(tx, rx, wavelength.reshape(-1, 1)).link(tx, rx, wavelength)

    def reversed(self) -> Self:
        """Return the same scatterers for waves that travel from the receiver to the transmitter."""
        other = copy.copy(self)
        if self.matrices is not None:
            other.matrices = self.matrices.mT
        return other

    def __repr__(self) -> str:
        parts = [format_count(len(self.valid), "scene"), describe_path_count(self)]
        parts.append("direct ray" if self.direct else "no direct ray")
        if self.scattering != "radar":
            parts.append(f"{self.scattering} scattering")
        if self.matrices is not None:
            parts.append("polarised")
        return f"Scatterers({', '.join(parts)})"

    def _amplitudes(self, reference_amplitude: Tensor) -> Tensor:
        """Return the amplitude ``[B, D]`` of each path if both of its distances were one metre.

        The radar equation gives ``sqrt(beta_0 rcs / 4 pi)``. Equation (13) of the paper has one
        more factor ``sqrt(beta_0)``.
        """
        present = self.valid & (self.rcs > 0)
        # The square root must not see a zero, where its gradient is infinite.
        amplitudes = (self.rcs.double().where(present, 1.0) / (4 * math.pi)).sqrt() * present
        if self.scattering == "radar":
            return amplitudes * reference_amplitude
        return amplitudes * reference_amplitude**2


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
        self.gains = _add_batch_axis(given, 4 if polarised else 2)
        shape = self.gains.shape[:2]
        self.departure = _broadcast(
            "departure", self._parse_field("departure", departure), (*shape, 3)
        )
        self.arrival = _broadcast("arrival", self._parse_field("arrival", arrival), (*shape, 3))
        self.valid = _broadcast("valid", valid, shape, torch.bool)
        self.delays = None if delays is None else _broadcast("delays", delays, shape)
        require_finite(
            "gains", self.gains, self.valid[..., None, None] if polarised else self.valid
        )
        if _looks_like_decibels(gains, self.gains):
            warn("gains: all are large and negative, like decibels, but are read as amplitudes")
        if self.delays is not None:
            require_finite("delays", self.delays, self.valid)
        for name, vectors in (("departure", self.departure), ("arrival", self.arrival)):
            require_finite(name, vectors, self.valid[..., None])
            padding = ~self.valid.to(vectors.device)
            require(vectors.ne(0).any(-1) | padding, f"{name} holds a zero vector")

    def replace(self, **changes: Any) -> "Paths":
        """Return a checked copy with new values for some of the constructor's arguments.

        The other tensors are shared, and gradients reach both the old and the new ones.

        Example:
            >>> Paths([1e-4j], [[0, 0, 1]], [[0, 0, -1]]).replace(delays=[1e-7])
            Paths(1 scene, 1 path, with delays)
        """
        return Paths(**vars(self) | changes)

    def waves(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Waves:
        """List the terms of the channel. ``wavelength`` is unused, as the gains include it."""
        valid = self.valid[..., None, None] if self.gains.ndim == 4 else self.valid
        departure, arrival = (
            cap.unit(directions.double().where(self.valid[..., None], 1.0))
            for directions in (self.departure, self.arrival)
        )
        weights = self.gains.to(torch.complex128).where(valid, 0.0)
        return Waves.from_paths(tx, rx, weights, (departure, arrival), spherical=False)

    def link(self, tx: Panel, rx: Panel, wavelength: Tensor) -> Link:
        """Build the link between two panels, at ``wavelength`` ``[B or 1, 1, 1]`` [m]."""
        return self.waves(tx, rx, wavelength.reshape(-1, 1)).link(tx, rx, wavelength)

    def reversed(self) -> Self:
        """Return the same paths for waves that travel from the receiver to the transmitter."""
        other = copy.copy(self)
        other.departure, other.arrival = self.arrival, self.departure
        other.gains = self.gains.mT if self.gains.ndim == 4 else self.gains
        return other

    def __repr__(self) -> str:
        parts = [format_count(len(self.valid), "scene"), describe_path_count(self)]
        if self.gains.ndim == 4:
            parts.append("polarised")
        if self.delays is not None:
            parts.append("with delays")
        return f"Paths({', '.join(parts)})"


def describe_path_count(paths: Scatterers | Paths) -> str:
    """Return text such as ``"6 scatterers"`` or ``"0 to 25 paths"``, without counting padding."""
    noun = "scatterer" if isinstance(paths, Scatterers) else "path"
    if paths.valid.is_meta or len(paths.valid) == 0:
        return f"up to {format_count(paths.valid.shape[1], noun)}"
    counts = paths.valid.sum(1)
    fewest, most = int(counts.min()), int(counts.max())
    return format_count(most, noun) if fewest == most else f"{fewest:,} to {most:,} {noun}s"


def _add_batch_axis(tensor: Tensor, ndim: int) -> Tensor:
    return tensor if tensor.ndim == ndim else tensor[None]


def _broadcast(
    name: str, value: Any, shape: tuple[int, ...], dtype: torch.dtype = torch.float64
) -> Tensor:
    """Convert the argument ``name`` to a tensor, and broadcast it to ``shape``."""
    tensor = as_tensor(name, value, dtype)
    try:
        return tensor if tensor.shape == shape else tensor.expand(shape)
    except RuntimeError:
        raise InputError(f"{name} has shape {[*tensor.shape]}, but needs {[*shape]}") from None


def _looks_like_decibels(given: Any, gains: Tensor) -> bool:
    """Tell whether real numbers were ``given`` as ``gains``, and all of them are below -10."""
    is_complex = "complex" in str(getattr(given, "dtype", ""))
    return not is_complex and gains.numel() > 0 and bool((gains.real < -10).all())
