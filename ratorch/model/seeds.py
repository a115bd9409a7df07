"""Random numbers that leave torch's global generator alone."""

import torch


def generator(seed: int) -> torch.Generator:
    """A generator on the CPU, so that every device gets the same numbers."""
    # Torch's CPU generator reads 32 bits of its seed, so the upper ones are folded in.
    return torch.Generator("cpu").manual_seed(seed % 4_294_967_291)
