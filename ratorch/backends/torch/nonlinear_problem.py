"""The torch backend for a task with variables or constraints, or whose geometry changes.

Boresights and variables are tightly coupled: a precoder that nulls a receiver must follow each turn
of an antenna. Plain gradient steps crawl along such a valley, so BFGS moves all of them together,
with gradients from autograd. A coordinate pass holds the variables fixed.
"""

from dataclasses import replace

from torch import Tensor

from ratorch.backends.torch.joint_ascent import joint_ascent
from ratorch.backends.torch.position_pass import move_antennas
from ratorch.backends.torch.program_problem import ProgramProblem
from ratorch.model.link import TX
from ratorch.model.seeds import RandomStream
from ratorch.problem.objectives.base import Outcome, SearchKind
from ratorch.problem.point import Point
from ratorch.problem.program import (
    MULTIPLIERS,
    UNFINISHED,
    draw_variables,
)
from ratorch.problem.updates import AntennaUpdate, BestCandidate

# Evaluations of BFGS on fixed channels: from each start, for the best of those, for the result of
# a search, and before a coordinate pass.
_FROM_EACH_START, _FOR_THE_BEST, _AFTER_SEARCH, _BEFORE_PASS = 600, 3000, 200, 10
# The variables alone are cheap to refine, so they end at this share of the tolerance.
_REFINEMENT = 1e-3
# After a coordinate pass of AO, the variables that change the scenes take this many evaluations.
_AFTER_PASS = 60


class TorchNonlinearProblem(ProgramProblem):
    """The operations of a backend, on a problem that has a program."""

    @property
    def search(self) -> SearchKind:
        if self.program.constraints.functions:
            return "constraints"
        return "variables" if self.program.own_keys else "geometry"

    @property
    def moving_antennas(self) -> list[int]:
        moving = [each for each in self.program.motions if each.panel.region]
        return [each.panel.count for each in moving for _ in range(self.panel_counts[each.end])]

    @property
    def searches(self) -> bool:
        return any(self.rotates) or bool(self.program.shared_keys)

    def evaluate(self, point: Point) -> Point:
        if point.values is not None:
            return point
        point, program = self.complete(point), self.batch_program
        if program.own_keys:
            point = self._optimise_cells(point, program.random_starts, _FROM_EACH_START, 1)
        return self.score(point)

    def optimise_precoders(self, point: Point) -> Point:
        return self.score(self.evaluate(point), optimise=True)

    def outcome(self, point: Point) -> tuple[Point, Outcome]:
        point, program = self.evaluate(point), self.batch_program
        # After a search, the multipliers of the boresights' optimum must stay as they are.
        if program.own_keys and not (program.constraint_count and self.searches):
            evaluations = _AFTER_SEARCH if self.searches else _FOR_THE_BEST
            point = self._optimise_cells(point, 0, evaluations, _REFINEMENT)
        point = self.score(point, optimise=True)
        h, values = self.channel(point), self.values_at(point.variables)
        outcome = self._objective_at(point.variables).outcome(h, point.warm_start)
        named, unfinished = program.named(point.variables), None
        # The geometry takes short ascents, whose convergence the loop of the search judges.
        if program.own_keys or program.constraint_count:
            unfinished = point.variables[UNFINISHED][..., 0] > program.tolerance
        return point, program.constraints.added_to(outcome, h, values)._replace(
            variables={name: x.expand(-1, self.group, *x.shape[2:]) for name, x in named.items()},
            multipliers=program.constraints.by_name(point.variables[MULTIPLIERS], h, values),
            unfinished=unfinished,
        )

    def gradient_ascent(self, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
        if steps == 0:
            return self.evaluate(point), point.tx.new_zeros(len(self))
        if point.values is None:
            # A hop's start may lie outside the caps, and must not win there.
            turned = self.project_start(point.tx, point.rx, held=point)
            point = replace(point, tx=turned.tx, rx=turned.rx)
        return self._ascend(point, steps, tolerance, self.rotates)

    def coordinate_pass(
        self, point: Point, rules: tuple[AntennaUpdate, AntennaUpdate], power: Tensor | None = None
    ) -> Point:
        point, program = self.complete(point), self.batch_program
        if power is not None and program.own_keys:
            # A hop has turned some antennas, which the variables do not suit yet.
            point = self._optimise_cells(point, 0, _BEFORE_PASS, 0)
        if any(self.rotates):
            link, objective = self.link_at(point.variables), self.lagrangian(point)
            turned = self.run_pass(link, objective, point, rules, power)
            point = replace(turned, variables=point.variables)
        # AO and a codebook take no gradient steps, so the geometry takes its own here.
        is_ao = not isinstance(rules[TX], BestCandidate)
        turns = self.rotates if is_ao and program.constraint_count else (False, False)
        if power is None and (program.shared_keys or any(turns)):
            return self._ascend(point, _AFTER_PASS, program.tolerance, turns)[0]
        return point

    def position_pass(
        self, point: Point, chains: int, temperatures: tuple[float, ...], random: RandomStream
    ) -> Point:
        moving = [each for each in self.program.motions if each.panel.region]
        if not moving:
            return point
        point = self.complete(point)
        return move_antennas(self, point, moving[::-1], chains, temperatures, random)

    def draw_variables(
        self, point: Point, count: int, is_drawn: Tensor, random: RandomStream, hop: bool = False
    ) -> Point:
        point, unknowns = self.complete(point), self.batch_program.unknowns
        if hop and any(self.rotates):
            # The candidates of a hop aim at the paths as the best point's geometry sees them.
            kept = [key for key in self.program.shared_keys if key[-1:] != ("positions",)]
            unknowns = {key: unknown for key, unknown in unknowns.items() if key not in kept}
        variables = draw_variables(unknowns, point.variables, count, is_drawn, random)
        return Point(point.tx, point.rx, variables=variables)

    def _optimise_cells(
        self, point: Point, random_starts: int, evaluations: int, share: float
    ) -> Point:
        program = self.batch_program
        variables = program.optimise_cells(
            self.channel(point),
            point.variables,
            random_starts,
            evaluations,
            share * program.tolerance,
        )
        return replace(point, values=None, variables=variables)

    def _ascend(
        self, point: Point, steps: int, tolerance: float, turns: tuple[bool, bool]
    ) -> tuple[Point, Tensor]:
        """Run BFGS on all variables, and on the boresights of the ends that ``turns`` names."""
        if self.program.constraint_count:
            # Only a run that has converged is feasible.
            steps = max(steps, _FROM_EACH_START)
        point = self.complete(point)
        start = point if point.values is not None else self.score(point)
        ascended, predicted = joint_ascent(self, start, steps, tolerance, turns)
        variables = ascended.variables
        for each in self.program.motions:
            variables = each.repaired(variables)
        ascended = self.score(replace(ascended, variables=variables))
        # The start, if it is better, still has to learn its multipliers.
        duals = {key: variables[key] for key in (MULTIPLIERS, UNFINISHED)}
        start = replace(start, variables={**start.variables, **duals})
        return start.better_of(ascended), predicted
