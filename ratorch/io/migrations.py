"""The versions of the result format, and how the arrays of an older one become today's.

- Version 1 has the boresights, the capacities, the covariances, the iterations and the status.
- Version 2 adds the rolls, and may hold ``precoders`` beside or in place of the covariances.
- Version 3 adds ``objective``, for cells and custom objectives.
- Version 4 may hold ``variables``, and its scenes may be networks of several base stations.
- Version 5 may hold named variables, slacks and multipliers, which ``named_arrays`` lists; the
  moved elements and the poses; and ``rows`` if its scenes are only parts of their cells. Its task
  may be one that earlier versions cannot state. ``weights``, ``serving`` and ``sinr_db`` are arrays
  if they have a row for each cell. It has ``objective`` only if the solution does.

Scenarios, studies and recipes need no migration: a later version only adds keys, each marked
with ``Since`` in its schema.
"""

from ratorch.solvers.solution import Solution
from ratorch.tasks.cell_values import tables

RESULT_FORMAT = "ratorch-result"
NEWEST_RESULT_VERSION = 5

# The arrays that each version added to those that a file must have, with their numbers of axes.
_ADDED_ARRAYS = {
    1: {"tx": 3, "rx": 3, "capacity": 1, "iterations": 1, "status": 1},
    2: {"tx_roll": 2, "rx_roll": 2},
    3: {"objective": 1},
}


def required_arrays(version: float) -> dict[str, int]:
    """List the arrays that a result of this ``version`` has, with their numbers of axes.

    Those that came later keep the defaults of :class:`Solution`: no roll, and no objective.
    """
    arrays: dict[str, int] = {}
    for added_in, added in _ADDED_ARRAYS.items():
        if added_in <= version:
            arrays |= added
    if version >= 5:
        del arrays["objective"]
    return arrays


def result_version(solution: Solution) -> int:
    """Choose the oldest version that can hold ``solution``, so that older releases open it."""
    task, layout = solution.task, solution.layout
    has_new_task = tables(task) or task.serving == "strongest" or task.minimises or task.place
    has_names = (
        solution.slack or isinstance(solution.variables, dict) or solution.tx_elements is not None
    )
    if has_new_task or has_names or not layout.is_whole(len(solution), layout.links):
        return 5
    if solution.variables is not None or solution.settings.get("stations", 1) > 1:
        return 4
    return 2 if solution.objective is None else 3
