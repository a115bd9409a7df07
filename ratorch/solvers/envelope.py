"""The envelope theorem at an optimum that lies on the edge of an antenna's pattern.

Let ``V(x) = max_f F(f, x)`` be the optimal value, for boresights ``f`` and scene parameters ``x``.
Where ``F`` is smooth, ``dV/dx`` is the partial derivative of ``F`` at fixed boresights.

The cosine pattern with ``0 < p <= 1`` is not smooth where a ray ``u`` is at 90 degrees to the
boresight. If that ray lowers the objective, the optimum often lies exactly there. The edge then
acts as a constraint ``f . u(x) <= 0`` with a multiplier ``mu``, and

    dV/dx = dF/dx - mu f . du/dx.

The second term is what ``F`` gains when ``f`` moves with the edge. So autograd finds it if ``f`` is
written as a projection on the constraints, and that is what this module returns. The search stalls
near an edge, so projected gradient ascent first takes such a scene to its constrained optimum.

Here ``P`` counts problems, each a group of ``G`` cells of ``K`` users. At each end a problem has
``D`` independent boresights, and each of those sees ``R`` rays in all of its scenes and antennas.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.link import RX, TX, Link, Side
from ratorch.model.mount import with_roll
from ratorch.model.panel import Panel
from ratorch.model.pattern import CosinePattern, has_closed_form
from ratorch.model.scenes import Scenes
from ratorch.problem.augmented_lagrangian import Penalty
from ratorch.problem.lagrangian import Lagrangian
from ratorch.problem.objectives.base import Objective, WarmStartState
from ratorch.solvers.evaluation import design_by_problem
from ratorch.solvers.options import Options
from ratorch.solvers.solution import Solution, Status
from ratorch.tasks.objectives import data_by_problem, make_constraints, make_objective
from ratorch.tasks.programs import needs_program

# A boresight on an edge keeps this cosine behind it, where the gain and its slope are exactly zero.
_EDGE_MARGIN = 1e-9
# A harmful ray whose cosine is below this is taken to be on the edge, and is moved behind it.
_ON_EDGE = 1e-4
# A search that ends with a ray this near to the edge, in cosine, may have stalled there.
_NEAR_EDGE = 0.02
# The ascent ends at this projected gradient [bit/s/Hz/rad], or after so many steps.
_STATIONARY, _MAX_STEPS = 1e-3, 200
# A step that fails at this length has met a kink that is not among the constraints.
_MIN_LENGTH = 1e-6
# A solve with the tolerance t leaves a gradient of a few times sqrt(t) at a smooth optimum. A scene
# is reported if its projected gradient exceeds this multiple of sqrt(t), and the floor.
_RESIDUAL_FACTOR, _RESIDUAL_FLOOR = 30.0, 0.03
# The length of the step that finds the active constraints, relative to a full step.
_PROBE_LENGTH = 1e-4
_PROJECTION_ROUNDS = 5


class Optimum(NamedTuple):
    """Boresights at which the partial derivative of the objective is that of the optimal value.

    Attributes:
        tx: ``[B, N, 3]``. A boresight on an edge has the gradient of that edge.
        rx: ``[B, M, 3]``.
        moved: ``[B]`` true for the scenes whose boresights differ from the solution's.
        not_stationary: ``[B]`` true for the scenes in which the theorem still does not apply.
    """

    tx: Tensor
    rx: Tensor
    moved: Tensor
    not_stationary: Tensor


@dataclass(frozen=True)
class _End:
    """How the antennas at one end of a problem's ``G K`` scenes share their ``D`` boresights.

    Attributes:
        panel: The panel at this end.
        index: ``[G K, A]`` the boresight of each antenna in each scene.
        members: ``[D, S]`` the entries of the flattened ``index`` that have each boresight. Short
            rows repeat an entry.
        rotates: Whether the search chose these boresights.
        has_edges: Whether the edges of their pattern act as constraints.
    """

    panel: Panel
    index: Tensor
    members: Tensor
    rotates: bool
    has_edges: bool

    @classmethod
    def build(cls, scenes: Scenes, options: Options, end: int, has_geometry: bool) -> "_End":
        """Work out the sharing from the linked antennas, the users and the group."""
        panel, layout = scenes.panels[end], options.task.layout
        panels = layout.panel_indices(layout.size, end, torch.device("cpu"))
        members: dict[tuple[int, int], list[int]] = {}
        for scene, panel_index in enumerate(panels.tolist()):
            for antenna, first in enumerate(panel.antenna_groups.group_index):
                entry = scene * panel.count + antenna
                members.setdefault((panel_index, first), []).append(entry)
        width = max(map(len, members.values()))
        padded = [entries + entries[:1] * (width - len(entries)) for entries in members.values()]
        boresight_of = {e: place for place, entries in enumerate(padded) for e in entries}
        index = [boresight_of[entry] for entry in range(len(boresight_of))]
        rotates = has_geometry or (options.rotates[end] and panel.max_zenith > 0)
        return cls(
            panel,
            torch.tensor(index, device=scenes.device).view(-1, panel.count),
            torch.tensor(padded, device=scenes.device),
            rotates,
            rotates and scenes.plain and _has_sharp_edge(panel),
        )

    def gather(self, values: Tensor) -> Tensor:
        """Rearrange ``[P, G K, A, X, ...]`` by boresight, as ``[P, D, S X, ...]``."""
        return values.flatten(1, 2)[:, self.members].flatten(2, 3)

    def select(self, boresights: Tensor) -> Tensor:
        """Take the independent boresights ``[P, D, 3]`` from those of all scenes ``[B, A, 3]``."""
        return boresights.reshape(-1, self.index.numel(), 3)[:, self.members[:, 0]]

    def rays(self, side: Side) -> Tensor:
        """Return ``[P, D, R, 3]`` the rays that each boresight sees."""
        rays = side.rays.movedim(-3, -1)
        return self.gather(rays.expand(-1, -1, self.panel.count, -1, -1))


class _Iterate(NamedTuple):
    """The boresights of both ends, transmit end first, and what is known at them."""

    boresights: Tensor  # [P, D_tx + D_rx, 3]
    value: Tensor  # [P]
    gradient: Tensor  # [P, D_tx + D_rx, 3], Riemannian
    curvature: Tensor  # [P, D_tx + D_rx, 1], an estimate that scales each boresight's step
    blocked: tuple[Tensor | None, ...]  # For each end [P, D, R], the rays that are constraints
    near_edge: Tensor  # [P]
    warm_start: WarmStartState

    def where(self, condition: Tensor, other: "_Iterate") -> "_Iterate":
        """Take this iterate for the problems where ``condition`` holds, and else ``other``."""

        def choose(new: Any, old: Any) -> Any:
            if isinstance(new, tuple):
                return tuple(map(choose, new, old))
            return new if new is None else new.where(condition.view(-1, *[1] * (new.ndim - 1)), old)

        return _Iterate(*map(choose, self, other))


@dataclass(frozen=True)
class _ConstrainedProblem:
    """The objective over the independent boresights, with the caps and the edges as constraints.

    Attributes:
        link: ``[P, G K]`` links, with a transmit power and a noise power of one.
        rolls: For each end ``[P, G K, A]``. They stay as the search left them.
        objective: A function of channels ``[P, G, K, M, N]``.
        links: ``K``, the number of scenes in a cell.
        plain: Whether the scenes follow the paper's model, in which a roll changes nothing.
    """

    link: Link
    ends: tuple[_End, _End]
    rolls: tuple[Tensor, Tensor]
    objective: Objective
    links: int
    plain: bool

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Split ``[P, D_tx + D_rx, ...]`` into the two ends."""
        return values.split([len(end.members) for end in self.ends], 1)

    @torch.enable_grad()
    def evaluate(self, boresights: Tensor, warm_start: WarmStartState | None = None) -> _Iterate:
        """Compute the objective and its gradient, and find the rays that act as constraints."""
        leaf = boresights.detach().requires_grad_()
        orientations = []
        for end, part, roll in zip(self.ends, self.split(leaf), self.rolls, strict=True):
            by_antenna = part[:, end.index]
            orientations.append(by_antenna if self.plain else with_roll(by_antenna, roll))
        cache = self.link.forward(*orientations)
        h = cache.h.unflatten(1, (-1, self.links))
        with torch.no_grad():
            objective = self.objective.restrict_to(h.ne(0).flatten(-2).any(-1))
            if warm_start is None:
                warm_start = objective.optimise_precoders(h.detach(), ()).warm_start
            score, grad_channel = objective.value_and_gradient(h.detach(), warm_start)
            if objective.search == "power":
                # The thresholds here are absolute, and suit the logarithm of a power.
                grad_channel = grad_channel / score.values[..., None, None, None]
        # This has the gradient of the objective. The last term is for patterns that have none.
        first_order = (grad_channel * h).real.sum() / h.shape[1] + 0 * leaf.sum()
        gains = cache.gains if any(end.has_edges for end in self.ends) else ()
        gradient, *grad_gains = torch.autograd.grad(
            first_order, (leaf, *gains), materialize_grads=True
        )
        blocked, near_edge, curvature = self._find_edges(leaf.detach(), grad_gains)
        rotates = torch.cat([torch.full_like(e.members[:, :1], e.rotates) for e in self.ends])
        return _Iterate(
            boresights,
            score.values.mean(1),
            cap.tangent(boresights, gradient) * rotates,
            curvature + gradient.norm(dim=-1, keepdim=True) + 1e-12,
            blocked,
            near_edge,
            score.warm_start,
        )

    def project(self, vectors: Tensor, blocked: tuple[Tensor | None, ...]) -> Tensor:
        """Project on the caps, and behind the edges of the ``blocked`` rays."""
        parts = []
        for end, side, part, mask in zip(
            self.ends, self.link.sides, self.split(vectors), blocked, strict=True
        ):
            if mask is not None:
                part = _project_behind_edges(part, end.rays(side), mask, end.panel.max_zenith)
            elif end.rotates:
                part = cap.project(part, end.panel.max_zenith)
            parts.append(part)
        return torch.cat(parts, 1)

    def step(self, current: _Iterate, length: Tensor | float) -> Tensor:
        """Take a projected gradient step, scaled by each boresight's curvature."""
        ascent = current.gradient / current.curvature
        return self.project(current.boresights + length * ascent, current.blocked)

    def residual(self, current: _Iterate) -> Tensor:
        """Return ``[P]`` the norm of the projected gradient, which is zero at an optimum."""
        movement = self.step(current, _PROBE_LENGTH) - self.step(current, 0.0)
        return (movement * current.curvature / _PROBE_LENGTH).flatten(1).norm(dim=1)

    def _find_edges(
        self, boresights: Tensor, grad_gains: list[Tensor]
    ) -> tuple[tuple[Tensor | None, ...], Tensor, Tensor]:
        """Return the fields ``blocked`` and ``near_edge``, and the patterns' curvature."""
        blocked: list[Tensor | None] = []
        curvatures = []
        near_edge = boresights.new_zeros(len(boresights), dtype=torch.bool)
        for place, (end, part) in enumerate(zip(self.ends, self.split(boresights), strict=True)):
            if not end.has_edges:
                blocked.append(None)
                curvatures.append(torch.zeros_like(part[..., :1]))
                continue
            pattern, grad_gain = end.panel.pattern, end.gather(grad_gains[place])
            assert isinstance(pattern, CosinePattern)
            cosines = (end.rays(self.link.sides[place]) @ part[..., None])[..., 0]
            is_harmful = grad_gain < 0
            blocked.append(is_harmful & (cosines < _ON_EDGE))
            near_edge |= (is_harmful & (cosines.abs() < _NEAR_EDGE)).flatten(1).any(1)
            # For p < 1, a useful ray near the edge makes the objective strongly concave.
            bend = (1 - pattern.directivity) * pattern.slope(cosines) / cosines.clamp_min(_ON_EDGE)
            curvatures.append((grad_gain.relu() * bend).sum(-1, keepdim=True))
        return tuple(blocked), near_edge, torch.cat(curvatures, 1)


def locate_optimum(scenes: Scenes, solution: Solution, options: Options) -> Optimum:
    """Find the boresights at which to differentiate a ``solution`` of ``scenes``."""
    nowhere = torch.zeros_like(solution.status, dtype=torch.bool)
    unchanged = Optimum(solution.tx, solution.rx, nowhere, nowhere)
    # Boresights that were not searched, or come from a codebook, do not move with the scenes.
    if len(scenes) == 0 or options.codebook or options.iteration_limit == 0:
        return unchanged
    has_geometry = solution.tx_elements is not None or bool(options.task.place)
    panels = zip((scenes.tx, scenes.rx), options.rotates, strict=True)
    turning = [
        panel for panel, rotates in panels if has_geometry or (rotates and panel.max_zenith > 0)
    ]
    has_sharp_edge = any(map(_has_sharp_edge, turning))
    # The kinks of a table, of a user's module, or of a polarised element are only detected.
    may_have_other_kinks = has_sharp_edge and not scenes.plain
    may_have_other_kinks |= not all(has_closed_form(panel.pattern) for panel in turning)
    if not (has_sharp_edge or may_have_other_kinks):
        return unchanged

    layout = options.task.layout
    size = layout.size
    with torch.inference_mode(False), torch.no_grad():
        problem = _build_problem(scenes.map(Tensor.clone), solution, options, has_geometry)
        tx_end, rx_end = problem.ends
        start = torch.cat([tx_end.select(solution.tx), rx_end.select(solution.rx)], 1)
        current = problem.evaluate(cap.unit(start.double()))
        on_edge = current.near_edge & current.value.isfinite()
        # BFGS has followed the edges by itself, and a step here would leave its variables behind.
        is_refined = needs_program(options.task) or has_geometry
        if (any_on_edge := bool(on_edge.any())) and not is_refined:
            current = _ascend(problem, current, on_edge)
        residual = problem.residual(current)

    limit = max(_RESIDUAL_FACTOR * math.sqrt(options.tolerance), _RESIDUAL_FLOOR)
    converged = (solution.status != Status.MAX_ITERATIONS).view(-1, size).all(1)
    suspect = on_edge | may_have_other_kinks
    not_stationary = (converged & suspect & (residual > limit)).repeat_interleave(size)
    if has_geometry:
        # The geometry has edges to follow too, and the caps may have tilted.
        return unchanged._replace(not_stationary=on_edge.repeat_interleave(size))
    if not any_on_edge:
        return unchanged._replace(not_stationary=not_stationary)

    # The same projection once more, now on rays that carry the gradient of the scenes.
    tracked = replace(problem, link=_by_problem(scenes.snr_link(), size))
    following = tracked.step(current, _PROBE_LENGTH)
    boresights = current.boresights + (following - following.detach()) * on_edge[:, None, None]
    tx, rx = problem.split(boresights)
    tx, rx = tx[:, tx_end.index].flatten(0, 1), rx[:, rx_end.index].flatten(0, 1)
    return Optimum(tx, rx, (on_edge & (not is_refined)).repeat_interleave(size), not_stationary)


def _build_problem(
    scenes: Scenes, solution: Solution, options: Options, has_geometry: bool
) -> _ConstrainedProblem:
    task, size = options.task, options.task.layout.size
    _, _, variables = design_by_problem(scenes, solution, task)
    objective = make_objective(task, scenes).with_variables(variables)
    # The min rate is represented by the last of its smooth approximations, as in the search.
    while sharper := objective.next_approximation():
        objective = sharper
    if task.constraints:
        parts = [
            task.layout.view(part.double())[:, :, 0, 0] for part in solution.multipliers.values()
        ]
        multipliers = torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], -1)
        # So weak a penalty leaves the plain Lagrangian.
        penalty = Penalty(multipliers, 1e-9 * multipliers + 1e-200, 0 * multipliers)
        values = {**data_by_problem(task, scenes.device), **variables}
        objective = Lagrangian(objective, make_constraints(task), values, penalty)
    tx_roll, rx_roll = (
        roll.double().unflatten(0, (-1, size)) for roll in (solution.tx_roll, solution.rx_roll)
    )
    return _ConstrainedProblem(
        _by_problem(scenes.snr_link(), size),
        (
            _End.build(scenes, options, TX, has_geometry),
            _End.build(scenes, options, RX, has_geometry),
        ),
        (tx_roll, rx_roll),
        objective,
        options.task.links,
        scenes.plain,
    )


def _by_problem(link: Link, size: int) -> Link:
    return link.map(lambda tensor: tensor.unflatten(0, (-1, size)))


def _has_sharp_edge(panel: Panel) -> bool:
    """Tell whether the gain has a kink or an infinite slope at 90 degrees.

    With p = 0 the objective is constant between edges, so a boresight need not follow one.
    """
    return type(panel.pattern) is CosinePattern and 0 < panel.pattern.directivity <= 1


def _ascend(problem: _ConstrainedProblem, start: _Iterate, selected: Tensor) -> _Iterate:
    """Run projected gradient ascent with Barzilai-Borwein steps on the ``selected`` problems."""
    current = problem.evaluate(problem.step(start, 0.0), start.warm_start).where(selected, start)
    length = torch.ones_like(current.value)[:, None, None]
    active = selected
    for count in range(_MAX_STEPS):
        if count % 5 == 0:
            active = active & (problem.residual(current) > _STATIONARY)
            if not active.any():
                break
        trial = problem.evaluate(problem.step(current, length), current.warm_start)
        accepted = active & (trial.value >= current.value)
        change = trial.boresights - current.boresights
        distance = (change.square() * current.curvature).sum((1, 2), keepdim=True)
        bend = (change * (current.gradient - trial.gradient)).sum((1, 2), keepdim=True)
        longer = (distance / bend.clamp_min(1e-300)).clamp(length / 4, length * 4).clamp_max(1e3)
        length = longer.where(accepted[:, None, None], length / 4)
        length = length.clamp_min(_MIN_LENGTH)
        active = active & (length.flatten() > _MIN_LENGTH)
        current = trial.where(accepted, current)
    return current


def _project_behind_edges(
    vectors: Tensor, rays: Tensor, blocked: Tensor, max_zenith: float
) -> Tensor:
    """Find the nearest boresights on the cap that have each blocked ray behind them.

    Each constraint is a half-space ``f . normal <= 0``; for the cap, it is the tangent plane at
    the present azimuth. At most two are active on the sphere. Each round adds the most violated
    constraint, and keeps the best point that has it active, alone or with one of the last two.

    Args:
        vectors: ``[..., 3]``.
        rays: ``[..., R, 3]``. The result is differentiable in them.
        blocked: ``[..., R]``.
    """
    target = point = cap.unit(vectors)
    normals = rays + _EDGE_MARGIN * target[..., None, :]
    first = second = torch.zeros_like(target)
    for _ in range(_PROJECTION_ROUNDS):
        rim = _rim_normal(point.detach(), max_zenith)[..., None, :]
        candidates = torch.cat([normals * blocked[..., None], rim], -2)
        violation, worst = (candidates @ point[..., None]).max(-2, keepdim=True)
        is_violated = violation[..., 0] > 1e-14
        if not is_violated.any():
            break
        new = candidates.take_along_dim(worst, -2)[..., 0, :]
        options = torch.stack(
            [
                cap.unit(target - new * cap.dot(target, new)),
                _corner(new, first, target),
                _corner(new, second, target),
            ]
        )
        is_feasible = (cap.dot(options, first) < 1e-13) & (cap.dot(options, second) < 1e-13)
        distance = (options - target).square().sum(-1, keepdim=True)
        best = distance.where(is_feasible, math.inf).argmin(0, keepdim=True)
        point = options.take_along_dim(best, 0)[0].where(is_violated, point)
        partner = torch.stack([0 * new, first, second]).take_along_dim(best, 0)[0]
        first, second = new.where(is_violated, first), partner.where(is_violated, second)
    return point


def _rim_normal(boresights: Tensor, max_zenith: float) -> Tensor:
    """Return the outward normal of the cap's cone, at the azimuth of each boresight."""
    azimuth = cap.to_angles(boresights)[1]
    return cap.from_angles(torch.full_like(azimuth, max_zenith + math.pi / 2), azimuth)


def _corner(first: Tensor, second: Tensor, near: Tensor) -> Tensor:
    """Return the unit vector perpendicular to both normals, on the side of ``near``.

    It is zero if a normal is zero, and so is never the nearest option.
    """
    corner = cap.unit(torch.linalg.cross(first, second))
    return corner * cap.dot(corner, near).sign()
