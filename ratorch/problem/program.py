"""What a task adds to its objective: variables, constraints, and changes of the scenes.

Together they make a nonlinear program. This module has the part of it that needs only channels.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model.scenes import Scenes
from ratorch.model.seeds import RandomStream
from ratorch.problem import augmented_lagrangian
from ratorch.problem.augmented_lagrangian import Parts
from ratorch.problem.constraints import Constraints, merit
from ratorch.problem.functions import Values, rows_like, select_values
from ratorch.problem.geometry import PanelMotion
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.point import best_indices
from ratorch.problem.quasi_newton import Extras
from ratorch.problem.unknowns import Chart, Unknown, Variables

# Beside its variables, a point keeps the multipliers ``[B, G, C]``, and ``[B, G, 1]`` what more
# steps would have added when its last ascent ended.
MULTIPLIERS, UNFINISHED = ("multipliers",), ("unfinished",)

# A start is perturbed by this share of a large change, since it may be a saddle point.
JITTER = 0.01


@dataclass(frozen=True, eq=False)
class Program:
    """The variables, the data and the constraints of a batch of problems.

    Attributes:
        unknowns: The task's variables, and those of the panels' geometry.
        objective: The task's objective, if it is a function. A built-in one uses no variables.
        constraint_count: The number ``C`` of constraints in one cell.
        motions: The ends whose geometry changes.
        tolerance: The error allowed in the objective.
        random_starts: How many random starts the variables get on fixed channels.
    """

    unknowns: Mapping[Any, Unknown]
    data: Values
    objective: CustomObjective | None
    constraints: Constraints
    constraint_count: int
    place: Callable[..., Scenes] | None
    motions: tuple[PanelMotion, ...]
    tolerance: float
    random_starts: int

    @property
    def own_keys(self) -> list[Any]:
        """The variables of which each cell has its own. They cannot change the channels."""
        return [key for key, unknown in self.unknowns.items() if unknown.is_own]

    @property
    def shared_keys(self) -> list[Any]:
        """The variables that change the channels, and that a group shares."""
        return [key for key, unknown in self.unknowns.items() if not unknown.is_own]

    def select(self, rows: Tensor, group: int) -> Self:
        """Return the program of the problems ``rows``."""
        unknowns = {key: unknown.select(rows, group) for key, unknown in self.unknowns.items()}
        return replace(self, unknowns=unknowns, data=select_values(self.data, rows))

    def named(self, variables: Variables) -> dict[str, Tensor]:
        """Return the task's own among ``variables``, in their shapes ``[B, G or 1, ...]``."""
        named = {}
        for name, flat in variables.items():
            if isinstance(name, str):
                shaped = self.unknowns[name].variable.unflatten(flat.flatten(0, 1))
                named[name] = shaped.unflatten(0, flat.shape[:2])
        return named

    def optimise_cells(
        self,
        h: Tensor,
        variables: Variables,
        random_starts: int,
        evaluations: int,
        tolerance: float,
    ) -> dict[Any, Tensor]:
        """Optimise each cell's own variables on fixed channels. No cell ends worse than it began.

        Args:
            h: ``[B, G, J K, M, N]``.
            variables: One start, with its multipliers.
        """
        count, shape = 1 + random_starts, h.shape[:2]
        cells = torch.arange(shape.numel(), device=h.device).repeat_interleave(count)

        def by_cell(value: Tensor) -> Tensor:
            return rows_like(value, shape)[:, None] if value.ndim else value

        own = {
            key: Unknown(u.variable, by_cell(u.start), by_cell(u.step_sizes), True)
            for key, u in self.unknowns.items()
            if u.is_own
        }
        own = {key: unknown.select(cells, 1) for key, unknown in own.items()}
        given = {key: by_cell(value)[cells] for key, value in variables.items()}
        fixed = self.named({key: value for key, value in variables.items() if key not in own})
        fixed = {name: by_cell(value) for name, value in {**self.data, **fixed}.items()}
        channels, chart = by_cell(h), Chart(own)

        def parts_of_rows(rows: Tensor) -> Parts:
            part, held = channels[cells[rows]], select_values(fixed, cells[rows])
            step_sizes = chart.step_sizes[rows]

            def parts(x: Tensor, extras: Extras) -> tuple[Tensor, Tensor, Extras]:
                values = {**held, **self.named(chart.to_variables(x, step_sizes))}
                return self._value(part, values)[:, 0], self.constraints(part, values)[:, 0], ()

            return parts

        starts = draw_variables(
            own, given, count, cells.roll(1) == cells, RandomStream(0, h.device)
        )
        start = jitter(chart.to_coordinates(starts))
        found = augmented_lagrangian.maximise(
            parts_of_rows, start, starts[MULTIPLIERS][:, 0], (), evaluations, tolerance
        )
        results = chart.to_variables(found.x, chart.step_sizes)
        results[MULTIPLIERS] = found.multipliers[:, None]
        results[UNFINISHED] = found.predicted_improvement[:, None, None]
        # The given values compete too, exactly as they are. They take the others' multipliers.
        runs = {
            key: _with_first(given[key] if key in own else value, value, count)
            for key, value in results.items()
        }
        rows = torch.arange(len(channels), device=h.device).repeat_interleave(count + 1)
        values = {**select_values(fixed, rows), **self.named(runs)}
        ranks = merit(
            self._value(channels[rows], values), self.constraints.violation(channels[rows], values)
        )
        best = best_indices(ranks[:, 0], count + 1)
        return {**variables, **{key: run[best].view(*shape, -1) for key, run in runs.items()}}

    def _value(self, h: Tensor, values: Values) -> Tensor:
        if self.objective is None:
            return h.real.new_zeros(h.shape[:2])
        return replace(self.objective, values=values).for_autograd(h, ()).values


def _with_first(first: Tensor, others: Tensor, count: int) -> Tensor:
    """Put the first of each ``count`` rows of ``first`` after each ``count`` rows of ``others``."""
    by_cell = [rows.unflatten(0, (-1, count)) for rows in (others, first)]
    return torch.cat([by_cell[0], by_cell[1][:, :1]], 1).flatten(0, 1)


def draw_variables(
    unknowns: Mapping[Any, Unknown],
    variables: Variables,
    count: int,
    is_drawn: Tensor,
    random: RandomStream,
) -> dict[Any, Tensor]:
    """Give random values to the rows ``is_drawn`` of a batch that has ``count`` for each problem.

    Every problem gets the same random numbers.
    """
    drawn, where = dict(variables), is_drawn[:, None, None]
    for key, unknown in unknowns.items():
        uniform = random.uniform(count, unknown.variable.size).repeat(len(is_drawn) // count, 1)
        drawn[key] = unknown.draw(uniform).where(where, variables[key])
    drawn[MULTIPLIERS] = variables[MULTIPLIERS].masked_fill(where, 0)
    return drawn


def jitter(coordinates: Tensor) -> Tensor:
    """Perturb a start slightly. At a saddle point, such as a zero precoder, no step helps."""
    noise = RandomStream(1, coordinates.device).uniform(coordinates.shape[1])
    return coordinates + JITTER * (2 * noise - 1)


def place_scenes(place: Callable[..., Scenes], scenes: Scenes, x: Mapping[str, Tensor]) -> Scenes:
    """Call a task's ``place`` with a row of ``x`` for each scene, and check its result."""
    try:
        placed = place(scenes[:], x)
    except KeyError as error:
        known = ", ".join(map(repr, x)) or "none"
        raise InputError(
            f"place asks for {error}, but the variables and data are {known}"
        ) from error
    if not isinstance(placed, Scenes):
        raise InputError(f"place must return scenes, not {type(placed).__name__}")
    sizes = [(len(each), each.tx.count, each.rx.count) for each in (scenes, placed)]
    if sizes[0] != sizes[1]:
        raise InputError(
            "place got {} scenes of {} and {} antennas, but returned {} of {} and {}; it is called "
            "on batches of any size, so give it any other tensors as data".format(
                *sizes[0], *sizes[1]
            )
        )
    return placed


def values_by_scene(values: Values, problems: int, group: int, links: int) -> dict[str, Tensor]:
    """Copy ``values`` with a row for each scene, as ``place`` gets them."""
    by_cell = {name: rows_like(value, (problems, group)) for name, value in values.items()}
    return {name: x.repeat_interleave(links, 0) if x.ndim else x for name, x in by_cell.items()}
