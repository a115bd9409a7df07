"""What orientations are worth in a study, the same way for every scheme."""

import warnings
from typing import Any, NamedTuple

from torch import Tensor

from ratorch.errors import InputError, InputWarning, unknown_name
from ratorch.io.scenarios.users import UserSection
from ratorch.model.channel import Channel
from ratorch.model.scenes import Scenes
from ratorch.solvers.solution import Solution
from ratorch.solvers.solve import solve
from ratorch.studies.precoding import PRECODINGS, user_rates


def with_fixed_antennas(scenes: Scenes, backend: str, **cell: Any) -> Solution:
    """The baseline for scenes that have been solved, which gave the warnings about them."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return solve(scenes, rotate="none", backend=backend, **cell)


class Scoring(NamedTuple):
    """The objective of each cell. A single link is a cell of one user.

    Attributes:
        precoding: One of ``PRECODINGS`` in place of the solver's own.
    """

    cell: UserSection
    precoding: str | None = None
    backend: str = "auto"

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that make :func:`ratorch.solve` search for the highest score."""
        own: dict[str, Any] = self.cell.options
        if self.precoding:
            own = {"users": self.cell.count, "direction": self.cell.direction}
            own["objective"] = self._precoded
        return own | {"backend": self.backend}

    def check(self, scenes: Scenes) -> None:
        """Refuse an objective or a precoding that ``scenes`` cannot have."""
        solve(scenes[:0], **self.cell.options)
        if self.precoding is not None and self.precoding not in tuple(PRECODINGS):
            raise unknown_name("precoding", self.precoding, PRECODINGS)
        downlink = self.cell.directed(scenes[:0])
        ports, streams = downlink.tx.by_port().count, self.cell.count * downlink.rx.by_port().count
        if self.precoding == "zf" and streams > ports:
            raise InputError(
                f"zero forcing cannot part {streams} streams, one for each port of each user, "
                f"with the base station's {ports} ports"
            )

    def at(self, scenes: Scenes, orientations: tuple[Tensor, ...]) -> Tensor:
        """``[cells]`` at ``(tx, rx, tx_roll, rx_roll)``."""
        if not self.precoding:
            rates = solve(scenes, init=orientations, rotate="none", **self.options).capacity
            return self.of_rates(rates[:, None])[:, 0]
        h = Channel(scenes)(*orientations) * scenes.snr().sqrt().reshape(-1, 1, 1)
        return self._precoded(h.unflatten(0, (-1, self.cell.count)))

    def of_rates(self, rates: Tensor) -> Tensor:
        """``[cells, T]`` from the rate ``[B, T]`` of each scene's user."""
        return self._total(rates.unflatten(0, (-1, self.cell.count)).mT)

    def _precoded(self, h: Tensor) -> Tensor:
        h = h if h.ndim == 4 else h[:, None]
        return self._total(user_rates(str(self.precoding), h, self.cell))

    def _total(self, rates: Tensor) -> Tensor:
        if self.cell.objective == "min-rate":
            return rates.amin(-1)
        return (rates * rates.new_tensor(self.cell.weights or 1)).sum(-1)
