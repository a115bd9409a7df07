"""The way from a point's variables to its scenes, its channels and its value."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.model import motion, packing
from ratorch.model.link import RX, TX, Link
from ratorch.model.scenes import Scenes
from ratorch.problem.augmented_lagrangian import Penalty
from ratorch.problem.constraints import merit
from ratorch.problem.lagrangian import Lagrangian
from ratorch.problem.objectives.base import Evaluation, Objective
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem, Realised
from ratorch.problem.program import (
    MULTIPLIERS,
    UNFINISHED,
    Program,
    place_scenes,
    values_by_scene,
)
from ratorch.problem.unknowns import Variables

# The factors on the penalties of a coordinate pass. If variables can follow it, they may be soft.
_SOFT_PENALTY, _HARD_PENALTY = 3.0, 300.0


@dataclass(frozen=True)
class ProgramProblem(TorchGeneralProblem):
    """A general problem with a :class:`Program`. Its subclass has the operations of the search.

    A point's values are the objective where it is feasible, and far lower elsewhere. Its
    boresights are in the frames of their subarrays.
    """

    program: Program = field(kw_only=True)

    @cached_property
    def batch_program(self) -> Program:
        """The program of the problems in this batch."""
        return self.program.select(self.rows, self.group)

    @property
    def reach(self) -> tuple[float, float]:
        tilts = {each.end: each.panel.max_tilt for each in self.program.motions}
        tx, rx = (self.panels[end].max_zenith + tilts.get(end, 0) for end in (TX, RX))
        return (torch.pi, torch.pi) if self.program.place else (tx, rx)

    # Between variables and scenes.

    def complete(self, point: Point) -> Point:
        """Tie the linked antennas of ``point``, and give it the start of any variable it lacks."""
        if UNFINISHED not in point.variables:
            starts = {key: each.start for key, each in self.batch_program.unknowns.items()}
            starts[MULTIPLIERS] = point.tx.new_zeros(
                len(self), self.group, self.program.constraint_count
            )
            starts[UNFINISHED] = point.tx.new_zeros(len(self), self.group, 1)
            point = replace(point, variables=starts | dict(point.variables))
        return self.tie(point)

    def start_from(self, tx: Tensor, rx: Tensor, given: Variables) -> Point:
        found: dict[Any, Tensor] = {}
        for name, unknown in self.program.unknowns.items():
            if isinstance(name, str) and name in given:
                by_cell = self.layout.view(unknown.variable.flatten(given[name]))[:, :, 0, 0]
                found[name] = by_cell if unknown.is_own else by_cell[:, :1]
        for each in self.program.motions:
            if (each.end, "elements") in given:
                stored = given[each.end, "elements"], given.get((each.end, "poses"))
                found |= each.from_solution(each.panel, *stored)
        variables = {}
        for key in found.keys() & self.program.unknowns.keys():
            projected = self.program.unknowns[key].variable.project(found[key].flatten(0, 1))
            variables[key] = projected.view(found[key].shape)
        if MULTIPLIERS in given and given[MULTIPLIERS].shape[1] == self.program.constraint_count:
            variables[MULTIPLIERS] = self.layout.view(given[MULTIPLIERS])[:, :, 0, 0].clone()
        orientations = [tx, rx]
        for each in self.program.motions:
            variables = dict(each.repaired(variables))
            if (rotations := each.rotations(variables)) is not None:
                turned = orientations[each.end]
                orientations[each.end] = motion.turn_orientations(
                    turned, rotations.mT, each.panel.mount
                )
        return replace(
            super().start_from(orientations[TX], orientations[RX], {}), variables=variables
        )

    def values_at(self, variables: Variables) -> dict[str, Tensor]:
        """Return the ``x`` of the task's functions: its data and its variables."""
        return {**self.batch_program.data, **self.program.named(variables)}

    def placed_scenes(self, variables: Variables) -> Scenes:
        """Return the scenes of this batch, as the task's ``place`` changes them."""
        if self.program.place is None:
            return self._scenes
        x = values_by_scene(self.values_at(variables), len(self), self.group, self.links)
        return place_scenes(self.program.place, self._scenes, x)

    def moved_scenes(self, variables: Variables) -> tuple[Scenes, dict[int, Tensor]]:
        """Return the scenes with their elements moved, and the rotations of the ends that turn."""
        scenes, rotations = copy.copy(self.placed_scenes(variables)), {}
        for each in self.program.motions:
            panel, turns = scenes.panels[each.end], each.rotations(variables)
            moved = copy.copy(panel)
            moved.elements = each.elements(panel, variables, turns)
            setattr(scenes, "tx" if each.end == TX else "rx", moved)
            if turns is not None:
                rotations[each.end] = turns
        return scenes, rotations

    def link_at(self, variables: Variables) -> Link:
        """Build the links ``[B, G, K]``, with each antenna's rays in the frame of its subarray."""
        if not (self.program.shared_keys or self.program.place):
            return self._link
        scenes, rotations = self.moved_scenes(variables)
        link = motion.link_in_subarray_frames(scenes.snr_link(), rotations)
        return link.map(lambda tensor: tensor.unflatten(0, (len(self), self.group, -1)))

    def channel(self, point: Point) -> Tensor:
        return self.link_at(point.variables).channel(*self.view_by_scene(point))

    def seen_from(self, point: Point) -> Problem:
        if not (self.program.shared_keys or self.program.place):
            return self
        variables = self.complete(point).variables
        scenes = copy.copy(self.placed_scenes(variables))
        for each in self.program.motions:
            if (rotations := each.rotations(variables)) is not None:
                # The search aims the antennas of all subarrays as those of the first see the paths.
                panel = copy.copy(scenes.panels[each.end])
                panel.rotation = panel.rotation.double() @ rotations[:, 0]
                setattr(scenes, "tx" if each.end == TX else "rx", panel)
        return replace(
            self, scenes=scenes, rows=torch.arange(len(self), device=self.rows.device), _cache={}
        )

    def realise(self, point: Point) -> Realised:
        scenes, rotations = self.moved_scenes(point.variables)
        realised = super().realise(point)
        orientations, poses = list(realised.orientations), {}
        for each in self.program.motions:
            if (by_panel := each.poses(point.variables)) is not None:
                poses[each.end], mount = each.for_scenes(by_panel), each.panel.mount
                turned = motion.turn_orientations(
                    orientations[each.end], rotations[each.end], mount
                )
                orientations[each.end] = turned
        elements = {each.end: scenes.panels[each.end].elements for each in self.program.motions}
        return Realised(scenes, (orientations[TX], orientations[RX]), elements, poses)

    # Values.

    def score(self, point: Point, optimise: bool = False) -> Point:
        """Give ``point`` its values, with its variables as they are."""
        h, objective = self.channel(point), self._objective_at(point.variables)
        evaluate = objective.optimise_precoders if optimise else objective.evaluate
        values, warm_start = evaluate(h, point.warm_start)
        violation = self.program.constraints.violation(h, self.values_at(point.variables))
        for each in self.program.motions:
            if (spacings := each.spacings(point.variables)) is not None:
                violation = violation + 2 * (spacings < -packing.ROUNDING).any(1, keepdim=True)
        return replace(point, values=merit(values, violation), warm_start=warm_start)

    def parts(self, point: Point) -> tuple[Evaluation, Tensor]:
        """Compute the objective and all constraints ``[B, G C + pairs]``, for autograd."""
        h, values = self.channel(point), self.values_at(point.variables)
        evaluation = self._objective.with_variables(values).for_autograd(h, point.warm_start)
        spacings = [each.spacings(point.variables) for each in self.program.motions]
        constraints = [self.program.constraints(h, values).flatten(1)]
        constraints += [part for part in spacings if part is not None]
        return evaluation, torch.cat(constraints, 1) if len(constraints) > 1 else constraints[0]

    def lagrangian(self, point: Point) -> Objective:
        """Return the objective at the variables of ``point``, less the constraints' penalties."""
        objective, constraints = self._objective_at(point.variables), self.program.constraints
        if not constraints.functions:
            return objective
        h, values = self.channel(point), self.values_at(point.variables)
        scales = constraints.sensitivity(h, values, constraints(h, values)).clamp_min(1e-100)
        multipliers = point.variables[MULTIPLIERS]
        price = (multipliers * scales).sum(-1, keepdim=True)
        factor = _SOFT_PENALTY if self.program.own_keys else _HARD_PENALTY
        weights = factor * price.where(price > 0, 1) / scales.square()
        return Lagrangian(objective, constraints, values, Penalty(multipliers, weights, 0 * scales))

    @cached_property
    def _scenes(self) -> Scenes:
        size = self.group * self.links
        rows = self.rows[:, None] * size + torch.arange(size, device=self.rows.device)
        return self.scenes.map(lambda tensor: tensor[rows.flatten()], batched_only=True)

    def _objective_at(self, variables: Variables) -> Objective:
        return self._objective.with_variables(self.program.named(variables))
