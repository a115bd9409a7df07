"""Random numbers that leave torch's global generator alone."""

import math
from functools import cached_property

import torch
from torch import Tensor

# A prime, so that numbers which come round again fall in other places of an array.
_TABLE = 16_381


def generator(seed: int) -> torch.Generator:
    """A generator on the CPU, so that every device gets the same numbers."""
    # Torch's CPU generator reads 32 bits of its seed, so the upper ones are folded in.
    return torch.Generator("cpu").manual_seed(seed % 4_294_967_291)


class RandomStream:
    """A stream of random numbers for a search. It is copied to the device once, when first used."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self._device, self._place = seed, device, 0

    def substream(self, number: int = 1) -> "RandomStream":
        """Another stream. What only some scenes draw must not shift the numbers of the rest."""
        return RandomStream(self.seed + number * _TABLE**2, self._device)

    @cached_property
    def _table(self) -> Tensor:
        table = torch.rand(
            _TABLE, generator=generator(self.seed), dtype=torch.float64, device="cpu"
        )
        return table.clamp_min_(1e-12).to(self._device)

    def uniform(self, *shape: int) -> Tensor:
        """Numbers in ``(0, 1)``."""
        start, stop = self._place, self._place + math.prod(shape)
        table = self._table if stop <= _TABLE else self._table.repeat(stop // _TABLE + 1)
        self._place = stop % _TABLE
        return table[start:stop].view(shape)

    def stratified(self, rows: int, count: int, shift: Tensor | None = None) -> Tensor:
        """``[rows, count]`` evenly spaced places in ``(0, 1)``, shuffled and shifted by row."""
        shift = self.uniform(rows, 1) if shift is None else shift
        return (self.uniform(rows, count).argsort(1) + shift) / count
