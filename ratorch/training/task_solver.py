"""The solver of a task, as it scores, differentiates and corrects the boresights of a network."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.scenes import Scenes
from ratorch.solvers.codebook import codebook_pair
from ratorch.solvers.codebook_search import nearest_entries
from ratorch.solvers.layers import values_at_optimum
from ratorch.solvers.options import rotation_matters
from ratorch.solvers.solution import Solution, objective_values, replace_fields
from ratorch.solvers.solve import solve
from ratorch.solvers.unrolled import take_turns
from ratorch.tasks.cell_values import bind
from ratorch.tasks.objectives import combine_rates
from ratorch.tasks.settings import objective_name, objective_unit
from ratorch.tasks.task import Task

Boresights = tuple[Tensor, Tensor]


class Scores(NamedTuple):
    """``[problems]`` the objective of each link, cell or group, and whether it is feasible."""

    values: Tensor
    feasible: Tensor

    @classmethod
    def of(cls, solution: Solution) -> "Scores":
        """Take them from a solution."""
        return cls.of_scenes(solution.task, objective_values(solution), solution.feasible)

    @classmethod
    def of_scenes(cls, task: Task, objective: Tensor, feasible: Tensor) -> "Scores":
        """Take them from rows for each scene. A power is in dBm, so no outlier rules a mean."""
        values = task.layout.view(objective).double()[:, :, 0, 0].mean(1)
        if task.objective == "min-power":
            values = 10 * values.log10() + 30
        return cls(values, task.layout.view(feasible).flatten(1).all(1) & values.isfinite())

    def mean(self) -> float:
        """Return the mean of the feasible problems, or NaN if there are none."""
        return self.values[self.feasible].mean().item() if self.feasible.any() else math.nan


def unit_of_scores(task: Task) -> str:
    """Return the unit of :class:`Scores`. That of a function is not known, and is empty."""
    return "dBm" if task.objective == "min-power" else objective_unit(task)


def describe_mean(task: Task) -> str:
    """Name the mean of :class:`Scores`, such as ``"Mean sum rate (bit/s/Hz)"``."""
    unit = unit_of_scores(task)
    return f"Mean {objective_name(task)}" + (f" ({unit})" if unit else "")


def format_mean(mean: float) -> str:
    """Write a mean with two decimals, or with four digits if it is small or huge."""
    return f"{mean:.2f}" if 1 <= abs(mean) < 1e6 or mean == 0 else f"{mean:.4g}"


class TaskSolver:
    """Calls :func:`solve` for one task, on scenes that have its direction.

    A network gives only boresights, so the precoders and the variables are always optimised.
    """

    def __init__(self, task: Task, codebook: Any = None, backend: str = "auto") -> None:
        self.task, self.codebook, self.backend = task, codebook, backend

    @property
    def is_plain(self) -> bool:
        """Whether it maximises the capacity of single links, with no limit but the caps."""
        task = self.task
        is_limited = task.constraints or task.place or self.codebook is not None
        return task.is_link and not (task.is_cell or task.group > 1 or is_limited)

    @property
    def has_gradient(self) -> bool:
        """Whether :meth:`gradient` applies."""
        return not (self.task.power_control and self.task.objective == "min-rate")

    def solve(self, scenes: Scenes, **options: Any) -> Solution:
        """Solve ``scenes`` with further ``options`` of :func:`solve`."""
        fixed = {"task": self.task, "codebook": self.codebook, "backend": self.backend}
        return solve(scenes, **fixed | options)

    def share(self, boresights: Boresights) -> Boresights:
        """Give the scenes that share a panel one set of boresights, as a solve's start does."""
        layout = self.task.layout
        return take_turns(boresights[TX], layout, TX), take_turns(boresights[RX], layout, RX)

    def hold(self, scenes: Scenes, boresights: Boresights) -> Solution:
        """Solve with the antennas held at ``boresights``, rounded to any codebook."""
        return self.solve(scenes, init=self.round(scenes, boresights), rotate="none", codebook=None)

    def round(self, scenes: Scenes, boresights: Boresights) -> Boresights:
        """Return the codebook's nearest entries, if there is one."""
        if self.codebook is None:
            return boresights
        rounded = []
        for ends, book, panel in zip(
            boresights, codebook_pair(self.codebook), scenes.panels, strict=True
        ):
            turns = rotation_matters(panel)
            rounded.append(
                nearest_entries(book.entries(panel.max_zenith).to(ends), ends) if turns else ends
            )
        return rounded[TX], rounded[RX]

    def correct(self, scenes: Scenes, boresights: Boresights, seed: int) -> Boresights:
        """Run one iteration of AO from ``boresights``. That is the teacher."""
        options = {"method": "ao", "max_iterations": 1, "seed": seed, "codebook": None}
        corrected = self.solve(scenes, init=boresights, **options)
        # Where the solver fails, as at an objective of minus infinity, nothing is corrected.
        tx, rx = (
            new.where(new.isfinite(), old.to(new))
            for new, old in zip((corrected.tx, corrected.rx), boresights, strict=True)
        )
        return self.round(scenes, (tx, rx))

    @torch.enable_grad()
    def gradient(self, scenes: Scenes, held: Solution) -> Boresights:
        """Compute the direction in which the objective improves, at a result of :meth:`hold`.

        By the envelope theorem, the optimal precoders, variables and multipliers are constants. Of
        the scenes that share an antenna, only the one that :meth:`share` reads gets its gradient.
        """
        task = bind(self.task, scenes)
        tx, rx = (ends.detach().double().clone().requires_grad_() for ends in (held.tx, held.rx))
        shared_tx, shared_rx = self.share((tx, rx))
        design = replace_fields(held, tx=shared_tx, rx=shared_rx)
        values = values_at_optimum(held.apply(scenes), design, task)
        if task.objective == "sum-rate":
            values = combine_rates(task, task.layout.by_user(values))
        total = -values.sum() if task.minimises else values.sum()
        gradients = torch.autograd.grad(total, (tx, rx), materialize_grads=True)
        grad_tx, grad_rx = (
            cap.tangent(ends.detach(), gradient.nan_to_num(0, 0, 0)) * (panel.max_zenith > 0)
            for ends, gradient, panel in zip((tx, rx), gradients, scenes.panels, strict=True)
        )
        return grad_tx, grad_rx
