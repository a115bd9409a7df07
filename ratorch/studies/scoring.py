"""The value of given orientations in a study, computed in the same way for every scheme."""

from typing import Any, NamedTuple

from torch import Tensor

from ratorch.errors import InputError, unknown_name
from ratorch.model.channel import Channel
from ratorch.model.scenes import Scenes
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.solution import objective_values
from ratorch.solvers.solve import solve
from ratorch.studies.linear_precoding import PRECODINGS, user_rates


class Scoring(NamedTuple):
    """How a study evaluates each cell. A single link counts as a cell of one user.

    Attributes:
        multi_user: The cell and its objective.
        precoding: A key of ``PRECODINGS``, to use in place of the objective's optimised precoders.
    """

    multi_user: MultiUserConfig
    precoding: str | None = None
    backend: str = "auto"

    @property
    def solve_arguments(self) -> dict[str, Any]:
        """The arguments that make :func:`ratorch.solve` maximise this score."""
        if self.precoding is None:
            return self.multi_user.solve_arguments | {"backend": self.backend}
        return {
            "users": self.multi_user.users,
            "direction": self.multi_user.direction,
            "objective": self._precoded_objective,
            "backend": self.backend,
        }

    def check(self, scenes: Scenes) -> None:
        """Refuse an objective or a precoding that ``scenes`` cannot have."""
        config = self.multi_user
        solve(scenes[:0], **config.solve_arguments)
        if self.precoding is None:
            return
        if self.precoding not in tuple(PRECODINGS):
            raise unknown_name("precoding", self.precoding, PRECODINGS)
        config.require_one_station(f"the precoding {self.precoding}")
        if config.is_custom or config.controls_power:
            other = "a custom objective" if config.is_custom else "power control"
            raise InputError(f"the precoding {self.precoding} does not go with {other}")
        downlink = config.orient(scenes[:0])
        ports = downlink.tx.by_port().count
        streams = config.users * downlink.rx.by_port().count
        if self.precoding == "zf" and streams > ports:
            raise InputError(
                f"zero forcing cannot separate {streams} streams, one for each port of each user, "
                f"with the base station's {ports} ports"
            )

    def evaluate(self, scenes: Scenes, orientations: tuple[Tensor, ...]) -> Tensor:
        """Return each cell's objective at ``(tx, rx, tx_roll, rx_roll)``."""
        if self.precoding is None:
            solution = solve(scenes, init=orientations, rotate="none", **self.solve_arguments)
            return objective_values(solution)[:: self.multi_user.links]
        h = Channel(scenes)(*orientations) * scenes.snr().sqrt().reshape(-1, 1, 1)
        return self._precoded_objective(h.unflatten(0, (-1, self.multi_user.users)))

    def combine_history(self, history: Tensor) -> Tensor:
        """Turn a solution's ``history`` ``[B, T]`` into the objective ``[cells, T]``."""
        config = self.multi_user
        if self.precoding or config.is_custom:
            # The history of a function is the cell's value, repeated for each scene.
            return history[:: config.links]
        return config.combine_rates(config.user_rates(history))

    def _precoded_objective(self, h: Tensor) -> Tensor:
        # For a single link, solve leaves out the axis of the users.
        by_user = h if h.ndim == 4 else h[:, None]
        rates = user_rates(str(self.precoding), by_user, self.multi_user)
        return self.multi_user.combine_rates(rates)
