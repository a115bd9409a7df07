"""Serve a blocked user through a reflecting surface, whose phases are variables."""

import torch
from torch import Tensor

import ratorch
from ratorch.variables import Phases

WAVELENGTH, POWER, NOISE, ELEMENTS = 0.05, 1.0, 1e-12, 64  # [m], [W], [W]

station = ratorch.Panel(
    ratorch.planar_array((2, 2), WAVELENGTH / 2), pattern=ratorch.CosinePattern(4), max_zenith=1.0
)
elements = ratorch.planar_array((8, 8), WAVELENGTH / 2)
surface = ratorch.Panel(elements, (20, 0, 20), ratorch.facing((-1, 0, -1)), max_zenith=0)
users = ratorch.Panel([[0, 0, 0]], [(10, y, 15) for y in (-6, 0, 6)], pattern="isotropic")

free_space = ratorch.Scatterers(torch.zeros(3, 0, 3, dtype=torch.float64), rcs=0)
budget = {"wavelength": WAVELENGTH, "power": POWER, "noise": NOISE}
scenes = ratorch.Scenes(station, surface, free_space, **budget)  # from the station to the surface
upright = torch.tensor([0.0, 0.0, 1.0])
onward = ratorch.Channel(ratorch.Scenes(surface, users, free_space, **budget))(upright, upright)


def rate(h: Tensor, x: dict[str, Tensor]) -> Tensor:
    """The rate of the cascaded channel, with maximum-ratio transmission."""
    cascaded = (x["onward"] * x["phases"][:, None]) @ h
    return (1 + cascaded.abs().square().sum((1, 2))).log2()


task = ratorch.Task(objective=rate, variables={"phases": Phases(ELEMENTS)}, data={"onward": onward})
for name, rotate in (("Fixed antennas", "none"), ("Rotatable antennas", "tx")):
    print(
        f"{name}: {ratorch.solve(scenes, task=task, rotate=rotate).objective.mean():.2f} bit/s/Hz"
    )
