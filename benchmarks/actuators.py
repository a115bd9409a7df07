"""Measures how much capacity is lost to finite rotation steps and to slow rotation.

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


def grid(zenith_step_deg: float, azimuth_step_deg: float) -> Codebook:
    return Codebook.grid(math.radians(zenith_step_deg), math.radians(azimuth_step_deg))


def codebook_rows() -> Iterator[list[str]]:
    """Compare rounding a continuous solution to a codebook with searching the codebook."""
    scenes = sets.load("narrow")[0][:64]
    continuous = ratorch.solve(scenes)
    codebooks = {
        "`grid:30,90`": grid(30, 90),
        "`fibonacci:32`": Codebook.fibonacci(32),
        "`grid:10,15`": grid(10, 15),
    }
    for name, codebook in codebooks.items():
        rounded = ratorch.solve(scenes, init=continuous, codebook=codebook, max_iterations=0)
        searched = ratorch.solve(scenes, codebook=codebook)
        size = len(codebook.entries(scenes.tx.max_zenith))
        means = [f"{solution.capacity.mean():.2f}" for solution in (rounded, searched, continuous)]
        yield [name, str(size), *means]


def brute_force_capacity(scene: ratorch.Scenes, codebook: Codebook) -> torch.Tensor:
    """Return the best capacity of one scene over all choices of entries. Its panels are alike."""
    entries = codebook.entries(scene.tx.max_zenith)
    choices = entries[torch.cartesian_prod(*[torch.arange(len(entries))] * scene.tx.count)]
    channels = scene.snr_link()[:, None, None].channel(choices[:, None], choices[None])
    return water_filled_capacity(torch.linalg.svdvals(channels).square()).max()


def brute_force_rows() -> Iterator[list[str]]:
    """Compare the codebook search with brute force, on arrays that are small enough for it."""
    for antennas, size in ((2, 16), (3, 7), (4, 4)):
        codebook = Codebook.fibonacci(size)
        row = [f"{antennas} antennas a side, {size} entries"]
        for name in ("paper", "narrow", "etoile"):
            scenes = sets.load(name)[0][:32]
            elements = ratorch.planar_array((1, antennas), scenes.wavelength.item() / 2)
            scenes = scenes.replace(
                tx=scenes.tx.replace(elements=elements), rx=scenes.rx.replace(elements=elements)
            )
            optimum = sum(brute_force_capacity(scene, codebook) for scene in scenes)
            found = ratorch.solve(scenes, codebook=codebook).capacity.sum()
            row.append(f"{found / optimum:.3%}")
        yield row


def slow_rotation_rows() -> Iterator[list[str]]:
    """Score boresights on realisations that they were not optimised for."""
    for name, description, variation in (
        ("narrow", "random phases", {}),
        ("narrow", "random phases, 1 m errors", {"position_error": 1.0}),
        ("narrow", "random phases, 3 m errors", {"position_error": 3.0}),
        ("canyon", "random phases", {}),
        ("canyon", "random phases, 100 MHz band", {"random_phases": True, "bandwidth": 1e8}),
    ):
        _, held_out = slow_rotation(sets.load(name)[0][:32], 32, variation)
        means = [f"{capacity.mean():.2f}" for capacity in held_out.values()]
        yield [f"`{name}`, {description}", *means]


if __name__ == "__main__":
    print_table(("Codebook", "Entries", "Rounded", "Searched", "Continuous"), codebook_rows())
    print_table(("Share of brute force", "`paper`", "`narrow`", "`etoile`"), brute_force_rows())
    print_table(
        ("Realisations", "Fixed", "One snapshot", "Group", "Solved anew"), slow_rotation_rows()
    )
