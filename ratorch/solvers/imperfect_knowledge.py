"""Designing for scenes as they are observed, and scoring the design on the true ones."""

from typing import Any

from ratorch.model.scenes import Scenes
from ratorch.solvers.evaluation import evaluate
from ratorch.solvers.solution import Solution, Status, replace_fields
from ratorch.solvers.solve import solve


def solve_observed(truth: Scenes, observed: Scenes, **options: Any) -> Solution:
    """Solve ``observed`` with the ``options`` of :func:`solve`, and score that on ``truth``."""
    design = solve(observed, **options)
    return design if observed is truth else score_on_truth(truth, design)


def score_on_truth(truth: Scenes, design: Solution) -> Solution:
    """Evaluate ``design`` with its precoders held, and keep the record of its search."""
    scored = evaluate(truth, design)
    # Evaluation knows nothing of a search that was cut short, and says CONVERGED.
    is_search_status = (scored.status == Status.CONVERGED) & (design.status != Status.INFEASIBLE)
    status = design.status.where(is_search_status, scored.status)
    return replace_fields(
        scored, status=status, iterations=design.iterations, history=design.history
    )
