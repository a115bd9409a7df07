"""Finite sets of boresights, for motors that move in steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, whole_number
from ratorch.model import cap
from ratorch.model.batched import as_tensor, require, require_finite

MAX_ENTRIES = 100_000


class Codebook:
    """The boresights that an antenna can take, in its panel's frame.

    Args:
        directions: ``[C, 3]`` of any length. They must lie within the panel's cap.

    Example:
        >>> len(Codebook.grid(math.radians(15), math.radians(90)).entries(math.radians(30)))
        9
    """

    def __init__(self, directions: Any) -> None:
        given = as_tensor("codebook", directions).detach().to("cpu", torch.float64)
        if given.ndim != 2 or given.shape[1] != 3 or len(given) == 0:
            raise InputError(f"codebook must have shape [C, 3], not {[*given.shape]}")
        require_finite("codebook", given)
        require(given.ne(0).any(-1), "codebook holds a zero vector")
        self._make: Callable[[float], Tensor] = partial(_within_cap, cap.unit(given))
        self._name = f"{len(given)} given directions"

    @classmethod
    def grid(cls, zenith_step: float, azimuth_step: float) -> Self:
        """Make a grid: the normal, and a ring at each multiple of ``zenith_step`` in the cap.

        Args:
            zenith_step: The angle between rings [rad].
            azimuth_step: The angle between the boresights of a ring [rad].
        """
        _check_step("zenith_step", zenith_step, max_degrees=90)
        _check_step("azimuth_step", azimuth_step, max_degrees=360)
        steps = f"{math.degrees(zenith_step):g} and {math.degrees(azimuth_step):g} degrees"
        return cls._for_any_cap(
            partial(_grid, zenith_step, azimuth_step), f"grid with steps of {steps}"
        )

    @classmethod
    def fibonacci(cls, count: int) -> Self:
        """Spread ``count`` boresights evenly over the cap, the normal among them."""
        _check_size(whole_number("count", count, least=1))
        return cls._for_any_cap(partial(cap.fibonacci, count), f"Fibonacci set of {count}")

    @classmethod
    def _for_any_cap(cls, make: Callable[[float], Tensor], name: str) -> Self:
        codebook = cls.__new__(cls)
        codebook._make, codebook._name = make, name
        return codebook

    def entries(self, max_zenith: float) -> Tensor:
        """Return the unit boresights ``[C, 3]`` for a cap of this half-angle [rad], on the CPU."""
        return self._make(max_zenith)

    def __repr__(self) -> str:
        return f"Codebook({self._name})"


def codebook_pair(given: Any) -> tuple[Codebook, Codebook]:
    """Return the codebooks of tx and rx, from one or a pair of codebooks or their directions."""

    def is_codebook(value: Any) -> bool:
        return isinstance(value, Codebook) or getattr(value, "ndim", 0) == 2

    is_pair = isinstance(given, tuple | list) and len(given) == 2 and all(map(is_codebook, given))
    pair = given if is_pair else (given, given)
    tx, rx = (book if isinstance(book, Codebook) else Codebook(book) for book in pair)
    return tx, rx


def _within_cap(directions: Tensor, max_zenith: float) -> Tensor:
    require(
        cap.to_angles(directions)[0] <= max_zenith + 1e-6,
        f"codebook holds a direction outside the cap of {math.degrees(max_zenith):g} degrees",
    )
    return directions


def _grid(zenith_step: float, azimuth_step: float, max_zenith: float) -> Tensor:
    rings = math.floor(max_zenith / zenith_step + 1e-9)
    if rings == 0 and max_zenith > 0:
        raise InputError(
            f"codebook: a zenith step of {math.degrees(zenith_step):g} degrees is past the cap of "
            f"{math.degrees(max_zenith):g}, so no antenna could turn"
        )
    azimuths = math.ceil(2 * math.pi / azimuth_step - 1e-9)
    _check_size(max(rings, 1) * azimuths)
    # Ring 0 is the normal, of which one copy is enough.
    index = torch.arange(azimuths - 1, (rings + 1) * azimuths, device="cpu")
    return cap.from_angles(
        (index // azimuths).double() * zenith_step, (index % azimuths).double() * azimuth_step
    )


def _check_step(name: str, step: float, max_degrees: float) -> None:
    limit = math.radians(max_degrees)
    wanted = f"above 0 and at most {max_degrees} degrees ({limit:.4f} radians)"
    if real_number(name, step, limit + 1e-9, wanted) == 0:
        raise InputError(f"{name} must be {wanted}, not 0")


def _check_size(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(
            f"codebook would have {count:,} entries, past the limit of {MAX_ENTRIES:,}"
        )
