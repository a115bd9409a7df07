"""The value of given orientations in a study, computed in the same way for every scheme."""

from typing import Any, NamedTuple

from torch import Tensor

from ratorch.errors import InputError, unknown_name
from ratorch.model.channel import Channel
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import cell_values
from ratorch.solvers.solve import solve
from ratorch.studies.linear_precoding import PRECODINGS, user_rates
from ratorch.tasks.objectives import combine_rates, controls_power
from ratorch.tasks.task import Task


class Scoring(NamedTuple):
    """How a study evaluates each cell. A single link counts as a cell of one user.

    Attributes:
        task: The cell and its objective.
        precoding: A key of ``PRECODINGS``, to use in place of the objective's optimised precoders.
    """

    task: Task
    precoding: str | None = None
    backend: str = "auto"

    @property
    def solve_arguments(self) -> dict[str, Any]:
        """The arguments that make :func:`ratorch.solve` maximise this score."""
        task = self.task
        if self.precoding is not None:
            task = Task(task.users, self._precoded_objective, task.direction)
        return {"task": task, "backend": self.backend}

    def check(self, scenes: Scenes) -> None:
        """Refuse an objective or a precoding that ``scenes`` cannot have."""
        task = self.task
        solve(scenes[:0], task=task)
        if self.precoding is None:
            return
        if self.precoding not in tuple(PRECODINGS):
            raise unknown_name("precoding", self.precoding, PRECODINGS)
        if task.stations > 1:
            raise InputError(
                f"the precoding {self.precoding} is for one base station, but stations is "
                f"{task.stations}"
            )
        if task.is_custom or controls_power(task):
            other = "a custom objective" if task.is_custom else "power control"
            raise InputError(f"the precoding {self.precoding} does not go with {other}")
        downlink = task.orient(scenes[:0])
        ports = downlink.tx.by_port().count
        streams = task.users * downlink.rx.by_port().count
        if self.precoding == "zf" and streams > ports:
            raise InputError(
                f"zero forcing cannot separate {streams} streams, one for each port of each user, "
                f"with the base station's {ports} ports"
            )

    def evaluate(self, scenes: Scenes, orientations: tuple[Tensor, ...]) -> Tensor:
        """Return each cell's objective at ``(tx, rx, tx_roll, rx_roll)``."""
        if self.precoding is None:
            solution = solve(scenes, init=orientations, rotate="none", **self.solve_arguments)
            return cell_values(solution)
        h = Channel(scenes)(*orientations) * scenes.snr().sqrt().reshape(-1, 1, 1)
        return self._precoded_objective(self.task.layout.by_user(h))

    def combine_history(self, history: Tensor) -> Tensor:
        """Turn a solution's ``history`` ``[B, T]`` into the objective ``[cells, T]``."""
        task = self.task
        if self.precoding or task.is_custom:
            # The history of a function is the cell's value, repeated for each scene.
            return task.layout.by_cell(history)
        return combine_rates(task, task.layout.by_user(history).movedim(1, -1))

    def _precoded_objective(self, h: Tensor) -> Tensor:
        # For a single link, solve leaves out the axis of the users.
        by_user = h if h.ndim == 4 else h[:, None]
        rates = user_rates(str(self.precoding), by_user, self.task)
        return combine_rates(self.task, rates)
