"""Seeded random numbers that do not touch torch's global generator."""

import math
from enum import IntEnum
from functools import cached_property, lru_cache

import torch
from torch import Tensor

# A stream repeats after this many numbers. The period is a prime, so that a repeated number falls
# at another position of an array.
_PERIOD = 16_381
# The increment and the two multipliers of the generator SplitMix64, as signed 64-bit integers.
_INCREMENT, _FIRST_FACTOR, _SECOND_FACTOR = (
    number - 2**64 for number in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


class Stream(IntEnum):
    """The uses of :func:`indexed_uniform`. With one seed, their numbers are independent."""

    OBSERVATION = 0
    REALISATIONS = 1
    PLANE_WAVES = 2
    RANDOM_SCHEME = 3


def generator(seed: int) -> torch.Generator:
    """Return a seeded generator on the CPU, so that every device gets the same numbers."""
    # Torch's CPU generator reads 32 bits of its seed. A prime modulus lets the others count too.
    return torch.Generator("cpu").manual_seed(seed % 4_294_967_291)


def indexed_uniform(seed: int, stream: Stream, *indices: Tensor) -> Tensor:
    """Draw numbers in ``(0, 1)``, in float64, each of which depends only on its own indices.

    The integer tensors ``indices`` are broadcast together. The generator is counter-based, so
    neither the size of an array nor its device changes an entry.
    """
    state = _mix(indices[0].new_full((), seed % 2**63))
    for index in (torch.full_like(state, stream.value), *indices):
        state = _mix(state + (index + 1) * _INCREMENT)
    return (_shift_right(state, 12).double() + 0.5) / 2**52


def _mix(state: Tensor) -> Tensor:
    """Scramble 64-bit integers with the output function of SplitMix64. Products wrap around."""
    state = (state ^ _shift_right(state, 30)) * _FIRST_FACTOR
    state = (state ^ _shift_right(state, 27)) * _SECOND_FACTOR
    return state ^ _shift_right(state, 31)


def _shift_right(state: Tensor, bits: int) -> Tensor:
    """Shift 64-bit integers as if they had no sign."""
    return (state >> bits) & (2 ** (64 - bits) - 1)


@lru_cache(maxsize=16)
def _draw_table(seed: int) -> Tensor:
    """Draw one period of a stream. Callers share the result, and must not change it."""
    with torch.inference_mode(False):
        table = torch.rand(_PERIOD, generator=generator(seed), dtype=torch.float64, device="cpu")
        return table.clamp_min_(1e-12)


@lru_cache(maxsize=16)
def _draw_gumbel_table(seed: int) -> Tensor:
    with torch.inference_mode(False):
        return -(-_draw_table(seed).log()).log()


class RandomStream:
    """A stream of uniform random numbers for a search.

    The numbers come from one table that is copied to the device on first use, so later draws do
    not make a GPU wait for the host.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed = seed
        self._device = device
        self._position = 0

    def substream(self, number: int = 1) -> "RandomStream":
        """Return an independent stream.

        Use one for draws that only some scenes need, so that they do not shift the numbers of the
        other scenes.
        """
        return RandomStream(self.seed + number * _PERIOD**2, self._device)

    @cached_property
    def _table(self) -> Tensor:
        return _draw_table(self.seed).to(self._device)

    @cached_property
    def _gumbel_table(self) -> Tensor:
        return _draw_gumbel_table(self.seed).to(self._device)

    def uniform(self, *shape: int) -> Tensor:
        """Draw numbers in ``(0, 1)``, in float64."""
        return self._take(self._table, shape)

    def gumbel(self, *shape: int) -> Tensor:
        """Draw numbers from the standard Gumbel distribution, in float64."""
        return self._take(self._gumbel_table, shape)

    def _take(self, table: Tensor, shape: tuple[int, ...]) -> Tensor:
        start, stop = self._position, self._position + math.prod(shape)
        self._position = stop % _PERIOD
        if stop > _PERIOD:
            table = table.repeat(stop // _PERIOD + 1)
        return table[start:stop].view(shape)

    def stratified(self, rows: int, count: int, shift: Tensor | None = None) -> Tensor:
        """Draw ``[rows, count]`` numbers, each row with one in each of ``count`` parts of (0, 1).

        Args:
            shift: ``[rows, 1]`` the position of a row's numbers inside their parts, from 0 to 1.
                The default is random.
        """
        if shift is None:
            shift = self.uniform(rows, 1)
        return (self.uniform(rows, count).argsort(1) + shift) / count
