"""What finite steps and slow rotation cost.

python -m benchmarks.actuators
"""

import math
from collections.abc import Iterator

import torch

import ratorch
from benchmarks import sets
from benchmarks.report import print_table
from ratorch import Codebook
from ratorch.model.capacity import water_filled_capacity
from ratorch.studies.slow_rotation import slow_rotation


def grid(zenith: float, azimuth: float) -> Codebook:
    return Codebook.grid(math.radians(zenith), math.radians(azimuth))


def finite_steps() -> Iterator[list[str]]:
    scenes = sets.load("narrow")[0][:64]
    free = ratorch.solve(scenes)
    books = {
        "`grid:30,90`": grid(30, 90),
        "`fibonacci:32`": Codebook.fibonacci(32),
        "`grid:10,15`": grid(10, 15),
    }
    for name, book in books.items():
        rounded = ratorch.solve(scenes, init=free, codebook=book, max_iterations=0)
        means = (s.capacity.mean() for s in (rounded, ratorch.solve(scenes, codebook=book), free))
        yield [
            name,
            str(len(book.entries(scenes.tx.max_zenith))),
            *(f"{mean:.2f}" for mean in means),
        ]


def brute_force() -> Iterator[list[str]]:
    for antennas, size in ((2, 16), (3, 7), (4, 4)):
        book, shares = Codebook.fibonacci(size), []
        for name in ("paper", "narrow", "etoile"):
            scenes = sets.load(name)[0][:32]
            elements = ratorch.planar_array((1, antennas), scenes.wavelength.item() / 2)
            tx, rx = (
                ratorch.Panel(elements, p.position, p.rotation, p.pattern, p.max_zenith)
                for p in (scenes.tx, scenes.rx)
            )
            scenes = scenes.replace(tx=tx, rx=rx)
            every = book.entries(tx.max_zenith)[
                torch.cartesian_prod(*[torch.arange(size)] * antennas)
            ]
            channels = (
                s.snr_link()[:, None, None].channel(every[:, None], every[None]) for s in scenes
            )
            best = sum(
                water_filled_capacity(torch.linalg.svdvals(h).square()).max() for h in channels
            )
            shares.append(ratorch.solve(scenes, codebook=book).capacity.sum() / best)
        yield [f"{antennas} antennas a side, {size} entries", *(f"{share:.3%}" for share in shares)]


def slow_motors() -> Iterator[list[str]]:
    for name, words, variation in (
        ("narrow", "random phases", {}),
        ("narrow", "random phases, 1 m errors", {"position_error": 1.0}),
        ("narrow", "random phases, 3 m errors", {"position_error": 3.0}),
        ("canyon", "random phases", {}),
        ("canyon", "random phases, 100 MHz band", {"bandwidth": 1e8}),
    ):
        _, fresh = slow_rotation(sets.load(name)[0][:32], 32, variation)
        yield [f"`{name}`, {words}", *(f"{values.mean():.2f}" for values in fresh.values())]


if __name__ == "__main__":
    print_table(("Codebook", "Entries", "Rounded", "Searched", "Continuous"), finite_steps())
    print_table(("Share of brute force", "`paper`", "`narrow`", "`etoile`"), brute_force())
    print_table(("Realisations", "Fixed", "One snapshot", "Group", "Solved anew"), slow_motors())
