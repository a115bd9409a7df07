"""What boresights chosen for a group of realisations are worth on fresh ones."""

from typing import Any

from torch import Tensor

from ratorch.model.realisations import original_indices, realisations
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution, replace_fields
from ratorch.solvers.solve import solve
from ratorch.studies.statistics import objective_values

_SCORING = ("users", "objective", "direction", "weights", "backend")


def slow_rotation(
    scenes: Scenes, count: int, variation: dict[str, Any], **options: Any
) -> tuple[Solution, dict[str, Tensor]]:
    """Design for ``count`` realisations of each scene or cell, and score on as many others.

    Args:
        variation: Arguments of :func:`realisations`.
        options: Arguments of :func:`solve`.

    Returns:
        The design, with its rates and covariances on the scenes as given; and for it and three
        rivals, the mean :func:`objective_values` of each scene or cell over the fresh realisations.
    """
    seed, users = options.get("seed", 0), options.get("users", 1)
    seen, fresh = (
        realisations(scenes, count, seed=2 * seed + k, users=users, **variation) for k in (0, 1)
    )
    rows = original_indices(len(scenes), count, users, scenes.device)
    scoring: dict[str, Any] = {key: options[key] for key in _SCORING if key in options}

    def score(batch: Scenes, **how: Any) -> Solution:
        return solve(batch, max_iterations=0, **how, **scoring)

    def repeated(design: Solution) -> tuple[Tensor, ...]:
        return _orientations(design[rows])

    snapshot = solve(scenes, **options)
    if isinstance(options.get("init"), tuple | list | Solution):
        options = options | {"init": repeated(score(scenes, init=options["init"]))}
    # The scene as given is a better guide than any one of its realisations.
    onward: dict[str, Any] = options | {"init": repeated(snapshot)}
    first = rows.argsort(stable=True)[::count]
    shared = solve(seen, group=count, **onward)[first]
    outcomes = {
        "fixed antennas": score(fresh, rotate="none"),
        "designed for one snapshot": score(fresh, init=repeated(snapshot)),
        "designed for the group": score(fresh, init=repeated(shared)),
        "solved anew each time": solve(fresh, **options),
    }
    nominal = score(scenes, init=_orientations(shared))
    settings = snapshot.settings | {"group": count, "realisations": variation}
    design = replace_fields(
        nominal, iterations=shared.iterations, status=shared.status, settings=settings
    )
    return design, {
        name: objective_values(s)[::users].view(-1, count).mean(1) for name, s in outcomes.items()
    }


def _orientations(design: Solution) -> tuple[Tensor, ...]:
    return design.tx, design.rx, design.tx_roll, design.rx_roll
