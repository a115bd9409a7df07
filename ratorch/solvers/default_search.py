"""The default method: a multistart, and then basin hopping for as long as it pays.

::

    x <- the best of gradient ascents from the start and from random starts
    predicted <- 0 if their values agree, else infinity
    while predicted > min(min_improvement * f(x), min_absolute_improvement):
        run chains of basin hopping: half from x, and half (the first time all) from random starts
        predicted <- decay * (best - median of the hops' optima), the first time, but no less
                     than min_first_prediction * f(x);
                     max(improvement over x, decay * predicted), later
        x <- gradient ascent from the best of x and the chains
        double the number of chains
    go on with gradient ascent until it converges

The first two lines are iteration 0 of :func:`step`, and each pass through the loop is one more.
:mod:`.loop` repeats the step, and carries ``predicted`` from one call to the next.
:mod:`.policy` holds the numbers. Links, cells and custom objectives all take these steps.
"""

import torch
from torch import Tensor

from ratorch.model.seeds import RandomStream
from ratorch.problem.point import Point
from ratorch.problem.problem import Problem
from ratorch.solvers.basin_hopping import basin_hop
from ratorch.solvers.loop import IterationState
from ratorch.solvers.multistart import multistart
from ratorch.solvers.policy import Policy, select_policy


def step(
    problem: Problem, point: Point, state: IterationState, policy: Policy | None = None
) -> tuple[Point, Tensor]:
    """Run one iteration of the default method, by default with the policy of a normal effort."""
    policy = policy or problem.cached(select_policy)
    if state.iteration == 0:
        return multistart(problem, point, policy, state.tolerance, state.seed)
    best, from_hopping = _hop_where_promising(problem, point, policy, state)
    best, from_ascent = _ascend(problem, best, policy.final_steps, state.tolerance)
    keeps_hopping = policy.is_worth_hopping(from_hopping, best)
    return best, from_hopping.where(keeps_hopping, from_ascent)


def local_step(problem: Problem, point: Point, state: IterationState) -> tuple[Point, Tensor]:
    """Run one iteration of gradient ascent alone."""
    point = problem.evaluate(point)
    ascended, _ = problem.gradient_ascent(point, 2 * Policy.final_steps, state.tolerance)
    best = point.better_of(ascended)
    return best, best.value - point.value


def _hop_where_promising(
    problem: Problem, point: Point, policy: Policy, state: IterationState
) -> tuple[Point, Tensor]:
    """Run basin hopping on the problems whose predicted improvement is large enough.

    Returns:
        The best points, and ``[B]`` the improvement that is predicted for more basin hopping.
    """
    before = state.predicted_improvement
    is_first = before.isinf()
    rows = (is_first | policy.is_worth_hopping(before, point)).nonzero()[:, 0]
    predicted = torch.zeros_like(before)
    if len(rows) == 0:
        return point, predicted

    incumbent, before, is_first = point[rows], before[rows], is_first[rows]
    chains = min(policy.chains * 2 ** (state.iteration - 1), policy.max_chains)
    in_second_half = torch.arange(chains, device=rows.device) >= chains / 2
    restarts = in_second_half | is_first[:, None]
    # Each iteration has its own stream, so that no problem's numbers depend on the others.
    random = RandomStream(state.seed, rows.device).substream(state.iteration)
    found, values = basin_hop(problem[rows], incumbent, restarts, policy, random)

    # The first improvement, over plain gradient ascent, says nothing about the next one.
    disagreement = found.value - values.sort(1).values[:, values.shape[1] // 2]
    first = (policy.decay * disagreement).maximum(policy.min_first_prediction * found.magnitude)
    later = (found.value - incumbent.value).maximum(policy.decay * before)
    predicted[rows] = first.where(is_first, later).nan_to_num(0, 0)
    return point.index_copy(rows, incumbent.better_of(found)), predicted


def _ascend(problem: Problem, point: Point, steps: int, tolerance: float) -> tuple[Point, Tensor]:
    """Take gradient steps, optimise the precoders, and predict the improvement of more steps."""
    ascended, predicted = problem.gradient_ascent(point, steps, tolerance)
    best = point.better_of(problem.optimise_precoders(ascended))
    # Better precoders, such as for another set of users, change the gradient too.
    predicted = predicted + (best.value - ascended.value).relu()
    improvement = (best.value - point.value).nan_to_num(0, 0)
    return best, predicted.minimum(improvement)
