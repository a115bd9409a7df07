"""BFGS on the boresights and the variables of a nonlinear problem together."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.torch.program_problem import ProgramProblem
from ratorch.model.link import RX, TX
from ratorch.model.linking import AntennaGroups
from ratorch.problem import augmented_lagrangian
from ratorch.problem.augmented_lagrangian import Parts
from ratorch.problem.geometry import Angles, Directions
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.problem.program import MULTIPLIERS, UNFINISHED, jitter
from ratorch.problem.quasi_newton import Extras
from ratorch.problem.unknowns import Chart, Unknown


def joint_ascent(
    problem: ProgramProblem,
    point: Point,
    evaluations: int,
    tolerance: float,
    turns: tuple[bool, bool],
) -> tuple[Point, Tensor]:
    """Maximise under the constraints from ``point``, which has all of its variables.

    Args:
        turns: Whether the boresights of each end move too.

    Returns:
        The point, which has not been evaluated, and ``[B]`` what more steps may add.
    """
    unknowns, variables = dict(problem.batch_program.unknowns), dict(point.variables)
    for end in (TX, RX):
        if turns[end]:
            antennas = _antenna_unknowns(problem, point, end)
            unknowns |= antennas
            variables |= {key: unknown.start for key, unknown in antennas.items()}
    if not unknowns:
        return point, point.tx.new_zeros(len(problem))
    chart = Chart(unknowns)

    def point_at(x: Tensor, held: Point, step_sizes: Tensor, warm_start: Extras) -> Point:
        values = chart.to_variables(x, step_sizes)
        tx, rx = (_orientations(problem, held, values, end) for end in (TX, RX))
        return Point(tx, rx, None, warm_start, values)

    def parts_of_rows(rows: Tensor) -> Parts:
        part, held, step_sizes = problem[rows], point[rows], chart.step_sizes[rows]

        def parts(x: Tensor, warm_start: Extras) -> tuple[Tensor, Tensor, Extras]:
            evaluation, constraints = part.parts(point_at(x, held, step_sizes, warm_start))
            return evaluation.values.mean(1), constraints, evaluation.warm_start

        return parts

    # The objective is the mean over a group, so the multipliers are those of one cell divided by G.
    multipliers = variables[MULTIPLIERS].flatten(1) / problem.group
    spacings = [each.spacings(variables) for each in problem.program.motions]
    multipliers = torch.cat([multipliers, *(0 * part for part in spacings if part is not None)], 1)
    start = jitter(chart.to_coordinates(variables))
    found = augmented_lagrangian.maximise(
        parts_of_rows, start, multipliers, point.warm_start, evaluations, tolerance
    )
    result = point_at(found.x, point, chart.step_sizes, found.extras)
    shape, predicted = variables[MULTIPLIERS].shape, found.predicted_improvement
    duals = {
        MULTIPLIERS: problem.group * found.multipliers[:, : shape[1:].numel()].reshape(shape),
        UNFINISHED: predicted[:, None, None].expand(-1, problem.group, 1),
    }
    return replace(result, variables={**result.variables, **duals}), predicted


def _antenna_unknowns(problem: Problem, point: Point, end: int) -> dict[Any, Unknown]:
    """Make variables of the orientations at ``end``, one for each group of linked antennas."""
    orientations = point.boresights[end]
    firsts, _ = problem.cached(_index_groups)[end]
    orientations = orientations if firsts is None else orientations[:, firsts]
    count, max_zenith = orientations.shape[1], problem.max_zeniths[end]
    unknowns = {}
    if max_zenith > 0:
        beam_width = problem.elements[end].width(orientations).sqrt()
        step_sizes = (beam_width / max_zenith).clamp_max(1).expand(len(problem), 1, 2 * count)
        boresights = orientations[..., :3].flatten(1)[:, None]
        unknowns[end, "boresights"] = Unknown(
            Directions(count, max_zenith), boresights, step_sizes, False
        )
    if problem.elements[end].rolls:
        rolls = orientations[:, None, :, 3]
        unknowns[end, "rolls"] = Unknown(Angles(count), rolls, torch.ones_like(rolls), False)
    return unknowns


def _orientations(problem: Problem, held: Point, values: dict[Any, Tensor], end: int) -> Tensor:
    """Take the orientations at ``end`` out of ``values``. What is not there is as in ``held``."""
    _, group_of_antenna = problem.cached(_index_groups)[end]
    parts = list(held.boresights[end].split(3, -1))
    for index, name in enumerate(("boresights", "rolls")):
        if (flat := values.pop((end, name), None)) is not None:
            by_group = flat.view(len(flat), -1, parts[index].shape[-1])
            parts[index] = by_group if group_of_antenna is None else by_group[:, group_of_antenna]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _index_groups(problem: Problem) -> list[tuple[Tensor | None, Tensor | None]]:
    """Find for each end the first antenna of each group, and the group of each antenna."""
    indices: list[tuple[Tensor | None, Tensor | None]] = []
    for end in (TX, RX):
        groups = AntennaGroups.concatenate(
            [problem.antenna_groups[end]] * problem.panel_counts[end]
        )
        firsts, inverse = torch.tensor(groups.group_index, device="cpu").unique(return_inverse=True)
        device = problem.scenes.device
        indices.append(
            (firsts.to(device), inverse.to(device)) if groups.is_linked else (None, None)
        )
    return indices
