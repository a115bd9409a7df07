"""Boresights that turn more slowly than the channel changes, and what they achieve."""

import math
from typing import Any

from torch import Tensor

from ratorch.model.realisations import original_indices, realisations
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution, Status, cell_values, replace_fields
from ratorch.solvers.solve import solve
from ratorch.tasks.task import Task


def slow_rotation(
    scenes: Scenes, count: int, variation: dict[str, Any], **options: Any
) -> tuple[Solution, dict[str, Tensor]]:
    """Optimise one set of boresights for ``count`` realisations, and test it on as many others.

    Args:
        variation: Arguments of :func:`realisations`.
        options: Arguments of :func:`solve`.

    Returns:
        The design, with its rates and covariances on the scenes as given. Then, for that design and
        three baselines, the mean objective of each scene or cell over the test realisations. It is
        NaN if one of them is infeasible.
    """
    task, seed = options.setdefault("task", Task()), options.get("seed", 0)
    design_set = realisations(scenes, count, seed=2 * seed, task=task, **variation)
    test_set = realisations(scenes, count, seed=2 * seed + 1, task=task, **variation)
    scene_of_realisation = original_indices(len(scenes), count, task.links, scenes.device)
    first_realisation = scene_of_realisation.argsort(stable=True)[::count]
    scoring: dict[str, Any] = {"task": task, "backend": options.get("backend", "auto")}

    def score(batch: Scenes, **arguments: Any) -> Solution:
        return solve(batch, max_iterations=0, **arguments, **scoring)

    def for_each_realisation(design: Solution) -> Solution:
        return _as_start(design[scene_of_realisation])

    snapshot = solve(scenes, **options)
    if isinstance(options.get("init"), tuple | list | Solution):
        options = options | {"init": for_each_realisation(score(scenes, init=options["init"]))}
    # The solution of the scene as given is a better start than that of any one realisation.
    group_options: dict[str, Any] = options | {"init": for_each_realisation(snapshot)}
    shared = solve(design_set, group=count, **group_options)[first_realisation]

    tested = {
        "fixed antennas": score(test_set, rotate="none"),
        "designed for one snapshot": score(test_set, init=for_each_realisation(snapshot)),
        "designed for the group": score(test_set, init=for_each_realisation(shared)),
        "solved anew each time": solve(test_set, **options),
    }
    means = {
        name: feasible_values(solution).view(-1, count).mean(1) for name, solution in tested.items()
    }
    design = score(scenes, init=_as_start(shared))
    design = replace_fields(
        design,
        iterations=shared.iterations,
        status=design.status.where(design.status == Status.INFEASIBLE, shared.status),
        settings=snapshot.settings | {"group": count, "realisations": variation},
    )
    return design, means


def feasible_values(solution: Solution) -> Tensor:
    """Return ``[cells]`` the objective of each cell, with NaN where it is infeasible."""
    is_infeasible = solution.layout.by_cell(solution.status == Status.INFEASIBLE)
    return cell_values(solution).masked_fill(is_infeasible, math.nan)


def _as_start(design: Solution) -> Solution:
    """Mark a design as a group's, which ``solve`` expects to start other scenes than its own."""
    return replace_fields(design, settings={"group": 0})
