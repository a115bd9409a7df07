"""Building the :class:`Program` of a task, and trying its functions before a search."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import RandomStream
from ratorch.problem.functions import UNNAMED, TaskFunction, Values
from ratorch.problem.geometry import PanelMotion
from ratorch.problem.program import Program, place_scenes, values_by_scene
from ratorch.problem.unknowns import Unknown
from ratorch.tasks.cell_values import bind, select_cells
from ratorch.tasks.objectives import custom_objective, data_by_problem, make_constraints
from ratorch.tasks.task import Task
from ratorch.variables import Real, Variable

# The functions are tried on at most this many problems.
_TRIED_PROBLEMS = 4
# On fixed channels, the variables get this many random starts beside their own.
_RANDOM_STARTS = 3
# Two results of a function that differ by less than this share are equal up to rounding.
_SAME_RESULT = 1e-4


def needs_program(task: Task) -> bool:
    """Tell whether the task has more to optimise or to meet than its objective covers."""
    return bool(task.variables or task.constraints or task.place)


def named_variables(task: Task) -> dict[str, Variable]:
    """Return the task's variables by name. A list of numbers is one that has no name."""
    if isinstance(task.variables, list):
        return {UNNAMED: Real(len(task.variables), init=task.variables)}
    return task.variables or {}


def make_program(
    task: Task, scenes: Scenes, moving_ends: list[int], tolerance: float, effort: int = 1
) -> Program:
    """Build the program of a ``task`` that is bound to ``scenes``.

    Args:
        moving_ends: The ends whose geometry is optimised.
        effort: A factor on the number of random starts.
    """
    trial = _Trial(task, scenes, 1)
    unknowns: dict[Any, Unknown] = {}
    for name, variable in named_variables(task).items():
        is_own, start = name not in trial.placed_by, _start(variable, task, scenes)
        start = start if is_own else start[:, :1]
        step_sizes = variable.step_sizes(start.flatten(0, 1)).unflatten(0, start.shape[:2])
        unknowns[name] = Unknown(variable, start, step_sizes, is_own)
    motions = tuple(PanelMotion.of(scenes, end, task.layout) for end in moving_ends)
    for each in motions:
        unknowns |= each.unknowns(scenes)
    constraints = make_constraints(task)
    return Program(
        unknowns=unknowns,
        data=data_by_problem(task, scenes.device),
        objective=custom_objective(task, scenes.device) if task.is_custom else None,
        constraints=constraints,
        constraint_count=constraints(trial.h, trial.values).shape[-1],
        place=task.place,
        motions=motions,
        tolerance=tolerance,
        random_starts=effort * _RANDOM_STARTS,
    )


def apply_place(task: Task, scenes: Scenes, variables: Mapping[str, Tensor]) -> Scenes:
    """Return ``scenes`` as the task's ``place`` changes them at a solution's ``variables``."""
    if (place := task.place) is None or len(scenes) == 0:
        return scenes
    task = task if len(scenes) % task.layout.size == 0 else task.replace(group=1)
    data = data_by_problem(bind(task, scenes), scenes.device)
    x = values_by_scene(data, len(scenes) // task.layout.size, task.group, task.links)
    for name, values in variables.items():
        x[name] = values.to(
            scenes.device, torch.promote_types(values.dtype, torch.float64), copy=True
        )
    return place_scenes(place, scenes, x)


def placing_variables(task: Task, scenes: Scenes) -> set[str]:
    """Return the names of the variables that the ``place`` of a bound task reads."""
    return _Trial(task, scenes, 1).placed_by


def check_functions(task: Task, scenes: Scenes) -> None:
    """Try a bound task's functions on a few problems, and refuse those that cannot be solved."""
    functions = dict(make_constraints(task).functions)
    objective = custom_objective(task, scenes.device).function if task.is_custom else None
    if not (functions or objective or task.place):
        return
    with torch.inference_mode(False), torch.enable_grad():
        trial = _Trial(task, scenes, _TRIED_PROBLEMS, differentiable=True)
        results = {name: function(trial.h, trial.values) for name, function in functions.items()}
        for name, result in results.items():
            if not result.requires_grad:
                raise InputError(f"{functions[name].label} has no gradient: compute it in torch")
            has_signal = trial.h.ne(0).flatten(-2).any(-1).all(-1)
            is_nan = result.isnan().reshape(*has_signal.shape, -1).any(-1)
            if is_nan.all() and has_signal.any():
                raise InputError(
                    f"{functions[name].label} is NaN at the start: check it for a division by "
                    "zero or the logarithm of a negative number, or give the variables another init"
                )
        outputs = [*results.values(), *([objective(trial.h, trial.values)] if objective else [])]
        _check_gradients(task, [trial.h.real, *outputs], trial.variables)
    with torch.inference_mode(False), torch.no_grad():
        for function in filter(None, (objective, *functions.values())):
            _check_rows_are_independent(function, trial)


def _start(variable: Variable, task: Task, scenes: Scenes) -> Tensor:
    """Return ``[problems or 1, G or 1, size]`` where a variable of a bound task starts."""
    if variable.init is None:
        return variable.default(scenes.device)[None]
    rows = variable.project(variable.flatten(variable.init.to(scenes.device)).clone())
    return rows[None] if len(rows) == 1 else rows.unflatten(0, (-1, task.group))


class _Recorder(Mapping[str, Tensor]):
    """A dict that notes which of its values were read."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self._values, self.read = values, set[str]()

    def __getitem__(self, name: str) -> Tensor:
        self.read.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _Trial:
    """The arguments of a task's functions for its first problems, with upright antennas."""

    def __init__(
        self, task: Task, scenes: Scenes, problems: int, differentiable: bool = False
    ) -> None:
        layout = task.layout
        problems = min(problems, len(scenes) // layout.size)
        task = select_cells(task, slice(problems * task.group), len(scenes) // task.links)
        scenes = scenes[: problems * layout.size].map(lambda tensor: tensor.detach().clone())
        self.variables = {}
        for name, variable in named_variables(task).items():
            start = _start(variable, task, scenes).expand(problems, task.group, -1)
            shaped = variable.unflatten(start.flatten(0, 1)).unflatten(0, start.shape[:2])
            self.variables[name] = shaped.requires_grad_(differentiable)
        self.values: Values = {**data_by_problem(task, scenes.device), **self.variables}
        self.placed_by: set[str] = set()
        if task.place:
            x = _Recorder(values_by_scene(self.values, problems, task.group, task.links))
            scenes = place_scenes(task.place, scenes, x)
            self.placed_by = x.read & self.variables.keys()
        upright = cap.normal(scenes.device)
        h = scenes.snr_link().channel(*(upright.expand(each.count, 3) for each in scenes.panels))
        h = layout.view(h).flatten(2, 3)
        self.h = h if h.requires_grad else h.requires_grad_(differentiable)


def _check_gradients(task: Task, outputs: list[Tensor], variables: Mapping[str, Tensor]) -> None:
    """Refuse a variable that none of the ``outputs`` depends on."""
    total = sum(output.sum() for output in outputs if output.requires_grad)
    if not variables or not isinstance(total, Tensor):
        return
    gradients = torch.autograd.grad(total, list(variables.values()), allow_unused=True)
    for name, gradient in zip(variables, gradients, strict=True):
        if gradient is None and name == UNNAMED:
            raise InputError("objective has no gradient in the variables: compute it in torch")
        if gradient is None:
            raise InputError(
                f"no function of the task has a gradient in the variable {name!r}: use it, in "
                "torch and without detach or item, or leave it out"
            )


def _check_rows_are_independent(function: TaskFunction, trial: _Trial) -> None:
    """Refuse a function whose result for one cell changes with the other cells of its batch."""
    random = RandomStream(0, trial.h.device)

    def batch(value: Tensor, factors: list[float | None]) -> Tensor:
        """Stack the first cell where the factor is None, and random changes of it elsewhere."""
        if value.ndim == 0:
            return value
        first = value[:1, :1].detach()
        if not (value.is_floating_point() or value.is_complex()):
            return first
        shares = [1 if f is None else f * (0.5 + random.uniform(*value.shape[2:])) for f in factors]
        return torch.cat([first * share for share in shares])

    def result(*factors: float | None) -> Tensor:
        values = {name: batch(value, [*factors]) for name, value in trial.values.items()}
        return function(batch(trial.h, [*factors]), values)[factors.index(None)]

    def differ(first: Tensor, second: Tensor) -> bool:
        return bool(((first - second).abs() > _SAME_RESULT * first.abs().max() + 1e-9).any())

    alone, *among_others = result(None, 1), result(0.3, 0.5, None), result(2, None, 3)
    # A function that draws random numbers differs from itself too.
    if any(differ(alone, other) for other in among_others):
        random = RandomStream(0, trial.h.device)
        if not differ(alone, result(None, 1)):
            raise InputError(
                f"{function.label} mixes the rows of its batch: a cell's value changes with the "
                "other cells. Name the axes of each sum, mean, norm or max, and leave out axis 0"
            )
