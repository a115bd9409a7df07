"""What boresights chosen for a group of realisations are worth on fresh ones."""

from typing import Any

from torch import Tensor

from ratorch.model.realisations import realisations
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution, altered
from ratorch.solvers.solve import solve


def slow_rotation(
    scenes: Scenes, count: int, variation: dict[str, Any], **options: Any
) -> tuple[Solution, dict[str, Tensor]]:
    """Design for ``count`` realisations of each scene, and score on as many others.

    Args:
        variation: Arguments of :func:`realisations`.
        options: Arguments of :func:`solve`.

    Returns:
        The design, with its capacity and covariance on the scenes as given; and for it and three
        rivals, each scene's mean capacity ``[B]`` over the fresh realisations.
    """
    seed = options.get("seed", 0)
    seen, fresh = (realisations(scenes, count, seed=2 * seed + k, **variation) for k in (0, 1))

    def repeated(design: Solution) -> tuple[Tensor, ...]:
        return tuple(own.repeat_interleave(count, 0) for own in _orientations(design))

    def held(design: Solution) -> Solution:
        return solve(fresh, init=repeated(design), max_iterations=0)

    snapshot = solve(scenes, **options)
    if isinstance(options.get("init"), tuple | list | Solution):
        start = solve(scenes, init=options["init"], max_iterations=0)
        options = options | {"init": repeated(start)}
    # The scene as given is a better guide than any one of its realisations.
    onward: dict[str, Any] = options | {"init": repeated(snapshot)}
    shared = solve(seen, group=count, **onward)[::count]
    outcomes = {
        "fixed antennas": solve(fresh, rotate="none"),
        "designed for one snapshot": held(snapshot),
        "designed for the group": held(shared),
        "solved anew each time": solve(fresh, **options),
    }
    nominal = solve(scenes, init=_orientations(shared), max_iterations=0)
    settings = snapshot.settings | {"group": count, "realisations": variation}
    design = altered(nominal, iterations=shared.iterations, status=shared.status, settings=settings)
    return design, {name: s.capacity.view(-1, count).mean(1) for name, s in outcomes.items()}


def _orientations(design: Solution) -> tuple[Tensor, ...]:
    return design.tx, design.rx, design.tx_roll, design.rx_roll
