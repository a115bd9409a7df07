"""General-purpose optimisers on the same problem, given every fair advantage.

Both run on ratorch's own link, built once, and differentiate eigenvalues alone, so that neither
pays for an SVD. They may also use its simple starts. Their settings are tuned on sampled scenes,
never on the benchmark's.
"""

import math
from itertools import product

import geoopt
import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

import ratorch
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.model import cap
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.link import Link
from ratorch.problem.linalg import adjoint
from ratorch.solvers.initialisers import INITIALISERS

STARTS = ("upright", "line-of-sight", "spread")


def capacity(link: Link, boresights: Tensor) -> Tensor:
    """Water-filled capacity at ``[B, N + M, 3]``; eigenvalues alone keep its gradient cheap."""
    h = link.channel(*boresights.split([link.tx.count, link.rx.count], 1))
    return water_filled_capacity(torch.linalg.eigvalsh(adjoint(h) @ h).flip(-1).relu())


def initial_boresights(scenes: ratorch.Scenes, init: str) -> Tensor:
    problem = TorchLinkProblem.of(scenes)
    return torch.cat(problem.project_start(*INITIALISERS[init](problem, 0)).boresights, -2)


def adam(
    scenes: ratorch.Scenes, steps: int, init: str, rate: float, momentum: float, decay: bool
) -> Tensor:
    """Capacities from Geoopt's RiemannianAdam on the sphere, batched and clamped to the cap."""
    found = []
    for offset in range(0, len(scenes), 512):
        chunk = scenes[offset : offset + 512]
        link = chunk.snr_link()
        point = geoopt.ManifoldParameter(initial_boresights(chunk, init), manifold=geoopt.Sphere())
        optimiser = geoopt.optim.RiemannianAdam([point], rate, betas=(momentum, 0.99))
        best = point.new_zeros(len(chunk))
        for step in range(steps):
            optimiser.param_groups[0]["lr"] = rate * (1 - decay * step / steps)
            optimiser.zero_grad()
            value = capacity(link, point)
            (-value.sum()).backward()
            optimiser.step()
            with torch.no_grad():
                best = torch.maximum(best, value)
                point.copy_(cap.project(point, scenes.tx.max_zenith))
        with torch.no_grad():
            found.append(torch.maximum(best, capacity(link, point)))
    return torch.cat(found)


def tuned_adam(scenes: ratorch.Scenes, steps: int, plain: bool = False) -> dict:
    """The best start, learning rate and momentum for this many steps, with a falling rate.

    ``plain`` tunes only a constant rate, from upright and with Adam's usual momentum.
    """
    rates = (0.05, 0.15, 0.3, 0.6)
    grid = product(STARTS, rates, (0.0, 0.7), [True])
    if plain:
        grid = product(["upright"], (0.02, *rates), [0.9], [False])
    settings = [dict(zip(("init", "rate", "momentum", "decay"), row, strict=True)) for row in grid]
    return max(settings, key=lambda setting: adam(scenes, steps, **setting).mean().item())


def lbfgs(scenes: ratorch.Scenes, init: str, tolerance: float = 1e-6) -> Tensor:
    """Capacities from SciPy's L-BFGS-B on zenith and azimuth, one scene at a time."""
    limit = scenes.tx.max_zenith
    links = scenes.snr_link()
    guesses = torch.stack(cap.to_angles(initial_boresights(scenes, init)), -1)
    # A signed zenith lets an antenna pass through the normal, where the azimuth has no gradient.
    bounds = [(-limit, limit), (-math.inf, math.inf)] * guesses.shape[1]

    def negative(angles: np.ndarray, link: Link) -> tuple[float, np.ndarray]:
        point = torch.tensor(angles.reshape(1, -1, 2), requires_grad=True)
        value = -capacity(link, cap.from_angles(*point.unbind(-1))).sum()
        value.backward()
        return value.item(), point.grad.numpy().ravel()

    options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": {"ftol": tolerance}}
    runs = (
        minimize(negative, start.numpy().ravel(), (links[index : index + 1],), **options)
        for index, start in enumerate(guesses)
    )
    return torch.tensor([-run.fun for run in runs], dtype=torch.float64)


def tuned_lbfgs(scenes: ratorch.Scenes) -> dict:
    """The best start."""
    return {"init": max(STARTS, key=lambda init: lbfgs(scenes, init).mean().item())}
