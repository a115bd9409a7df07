"""Running a scheme: design on the scenes as they are observed, and score on the true ones."""

import math
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from ratorch.bound.upper_bound import upper_bound
from ratorch.errors import InputError
from ratorch.io.scenarios.scenario import Scenario
from ratorch.model.channel import Channel
from ratorch.model.scenes import Scenes
from ratorch.solvers.evaluation import evaluate
from ratorch.solvers.options import ROTATIONS
from ratorch.solvers.solution import Solution, Status, cell_values, replace_fields
from ratorch.solvers.solve import solve
from ratorch.studies import algorithms
from ratorch.studies.linear_precoding import LinearPrecoding
from ratorch.studies.moved_elements import start_from_output
from ratorch.studies.random_orientations import RANDOM_DRAWS, best_of_random
from ratorch.studies.schemes import BUILT_IN, Scheme
from ratorch.tasks.cell_values import select_cells
from ratorch.tasks.objectives import combine_rates
from ratorch.tasks.task import Task

# The options of a scheme that are not passed on to solve.
_OWN_OPTIONS = ("precoding", "adapt", "draws", "realisations", "group")


class SchemeResult(NamedTuple):
    """The result of a scheme for each link or cell. A stored point has these arrays.

    Attributes:
        capacity: A link's capacity [bit/s/Hz], or the objective. It is not finite where it failed.
        single_stream_rate: The rate of a link's strongest eigenmode alone. It is NaN for a cell,
            and with errors of observation.
        history: ``capacity`` at the start and after each iteration, along the second axis.
        feasible: False where the constraints are not met.
    """

    capacity: Tensor
    single_stream_rate: Tensor
    iterations: Tensor
    history: Tensor
    feasible: Tensor


def check_scheme(scheme: Scheme, scenes: Scenes, task: Task, scenario: Scenario) -> None:
    """Refuse options or stored boresights that do not suit ``scenes``, without solving."""
    scenes, options = _prepare(scheme, scenes, task, scenario), _solve_options(scheme)
    if (task.is_cell or not task.is_link) and options.get("method") == "sepm":
        raise InputError(
            "it is for the capacity of single links; give this study its own list of schemes"
        )
    if scheme.kind == "robust" and scenario.errors is None:
        raise InputError("it needs the scenario's section errors")
    # An empty batch makes these functions check their arguments and do nothing else.
    scenario.observe(scenes[:0])
    solve(scenes[:0], task=task)
    if (precoding := scheme.options.get("precoding")) is not None:
        LinearPrecoding(precoding, task).check(scenes)
    if scheme.kind == "bound":
        upper_bound(scenes[:0], **options, task=task)
    else:
        solve(scenes[:0], **options, task=_design_task(scheme, task))
    if isinstance(scheme.algorithm, algorithms.BoresightFile):
        scheme.algorithm.check(scheme.label, scenes, task)


def run_scheme(
    scheme: Scheme | str,
    scenes: Scenes,
    seed: int,
    device: str = "cpu",
    task: Task | None = None,
    scenario: Scenario | None = None,
) -> dict[str, NDArray[Any]]:
    """Run a scheme, and return the fields of its :class:`SchemeResult` as NumPy arrays.

    Args:
        scenes: As the scenario gives them, so with the base station as ``tx``.
        task: The cells and their objective. The default is the capacity of single links.
        scenario: The one that made the scenes. It states the errors of observation.
    """
    scheme, task = BUILT_IN[scheme] if isinstance(scheme, str) else scheme, task or Task()
    truth = _prepare(scheme, scenes.to(device), task, scenario)
    if scheme.kind == "bound":
        result = _bound(truth, task, scheme)
    else:
        observed = scenario.observe(truth, seed) if scenario else truth
        design = _design(scheme, observed, task, scenario, seed)
        if observed is truth and scheme.kind != "robust":
            result = _result(design, _history(design), _single_stream_rate(truth, design))
        else:
            scored = _score(truth, observed, design, scheme.options.get("adapt", False))
            result = _result(replace_fields(scored, iterations=design.iterations))
    return {name: values.numpy(force=True) for name, values in result._asdict().items()}


def _prepare(scheme: Scheme, scenes: Scenes, task: Task, scenario: Scenario | None) -> Scenes:
    """Give a scenario's scenes the scheme's antennas, and the task's direction."""
    if scheme.hardware is not None:
        scenes = scheme.hardware(scenes, bool(scenario and scenario.users))
    return task.orient(scenes)


def _solve_options(scheme: Scheme) -> dict[str, Any]:
    return {key: value for key, value in scheme.options.items() if key not in _OWN_OPTIONS}


def _design_task(scheme: Scheme, task: Task) -> Task:
    """Return ``task`` with the scheme's precoding, if it has one."""
    if (precoding := scheme.options.get("precoding")) is None:
        return task
    objective = LinearPrecoding(precoding, task)
    return task.replace(objective=objective, weights=None, serving=None, power_control=False)


def _design(
    scheme: Scheme, scenes: Scenes, task: Task, scenario: Scenario | None, seed: int
) -> Solution:
    """Solve the observed ``scenes`` from the scheme's start."""
    options, design_task = _solve_options(scheme), _design_task(scheme, task)
    options.setdefault("seed", seed)
    if scheme.kind == "robust":
        assert scenario is not None
        count = scheme.options["realisations"]
        # With a row for each cell, the task's values cannot be taken for those of realisations.
        by_cell = select_cells(design_task, slice(None), len(scenes) // task.links)
        realisations = scenario.realisations(scenes, count, options["seed"])
        shared = solve(realisations, **options, task=by_cell.replace(group=count))
        design = evaluate(scenes, shared, adapt=True, task=design_task)
        iterations = shared.layout.view(shared.iterations)[:, 0].flatten()
        return replace_fields(design, iterations=iterations)
    if scheme.algorithm is not None:
        has_users = bool(scenario and scenario.users)
        output = algorithms.call_algorithm(scheme.algorithm, scenes, task, has_users)
        options["init"] = start_from_output(scheme.label, scenes, output, task)
    elif scheme.kind == "random":
        rotates, backend = ROTATIONS[options.get("rotate", "both")], options.get("backend", "auto")
        draws = scheme.options.get("draws", RANDOM_DRAWS)
        start = best_of_random(scenes, design_task, rotates, options["seed"], draws, backend)
        options["init"] = algorithms.as_init(*start)
    design = solve(scenes, history=True, **options, task=design_task)
    is_placed = getattr(options.get("init"), "variables", None) is not None
    if task.place and options.get("max_iterations") == 0 and not is_placed:
        # Variables that change the scenes need iterations, which the antennas must not take.
        return solve(scenes, init=design, rotate="none", history=True, task=design_task)
    return design


def _score(truth: Scenes, observed: Scenes, design: Solution, adapt: bool) -> Solution:
    """Evaluate on the ``truth`` a design that was made for the ``observed`` scenes."""
    scored = evaluate(truth, design, adapt=adapt)
    objective, layout = design.task.objective, design.layout
    if adapt or not isinstance(objective, LinearPrecoding):
        return scored
    # This objective computes its own precoders, so it must be told which channels they are for.
    h, known = (layout.by_user(_channels(scenes, design)) for scenes in (truth, observed))
    return replace_fields(scored, objective=layout.for_each_scene(objective.mismatched(h, known)))


def _channels(scenes: Scenes, design: Solution) -> Tensor:
    """Compute the channels ``[B, M, N]`` of a design, at unit power and noise."""
    scenes = design.apply(scenes)
    h = Channel(scenes)(
        design.tx.nan_to_num(1), design.rx.nan_to_num(1), design.tx_roll, design.rx_roll
    )
    return h * scenes.snr().sqrt().reshape(-1, 1, 1)


def _single_stream_rate(scenes: Scenes, design: Solution) -> Tensor | None:
    if design.layout.links > 1:
        return None
    h = _channels(scenes, design).nan_to_num(0, 0, 0)
    return torch.linalg.matrix_norm(h, 2).square().log1p() / math.log(2)


def _history(design: Solution) -> Tensor:
    """Return the objective ``[cells, T]`` after each iteration."""
    task, layout, history = design.task, design.layout, design.history
    assert history is not None
    if task.is_custom or task.minimises:
        return layout.by_cell(history)
    return combine_rates(task, layout.by_user(history).movedim(1, -1))


def _result(
    solution: Solution, history: Tensor | None = None, single_stream_rate: Tensor | None = None
) -> SchemeResult:
    layout, value = solution.layout, cell_values(solution)
    status = layout.by_link(solution.status).flatten(1)
    value = value.masked_fill((status == Status.FAILED).any(1) & value.isfinite(), math.nan)
    return SchemeResult(
        value,
        torch.full_like(value, math.nan) if single_stream_rate is None else single_stream_rate,
        layout.by_cell(solution.iterations),
        value[:, None] if history is None else history,
        feasible=(status != Status.INFEASIBLE).all(1),
    )


def _bound(scenes: Scenes, task: Task, scheme: Scheme) -> SchemeResult:
    bound = task.layout.by_cell(upper_bound(scenes, **scheme.options, task=task))
    return SchemeResult(
        capacity=bound,
        single_stream_rate=torch.full_like(bound, math.nan),
        iterations=torch.zeros_like(bound, dtype=torch.long),
        history=bound[:, None],
        feasible=torch.ones_like(bound, dtype=torch.bool),
    )
