"""The uplink to several base stations that receive jointly, which is a cell of one large array."""

from dataclasses import dataclass, replace

from torch import Tensor

from ratorch.model.link import RX
from ratorch.problem.objectives.base import (
    Evaluation,
    Objective,
    Outcome,
    RowUpdate,
    SearchKind,
    WarmStartState,
)
from ratorch.problem.rates import join_stations


@dataclass(frozen=True, eq=False)
class JointReception(Objective):
    """Applies the objective of a ``cell`` to channels ``[..., J K, M, N]``.

    The cell sees them as ``[..., K, J M, N]``, with the stations' ports one after another.
    """

    cell: Objective
    stations: int

    @property
    def search(self) -> SearchKind:
        return self.cell.search

    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return self.cell.evaluate(self._stack(h), warm_start)

    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        evaluation, gradient = self.cell.value_and_gradient(self._stack(h), warm_start)
        by_station = gradient.unflatten(-2, (self.stations, -1)).transpose(-4, -3)
        return evaluation, by_station.flatten(-4, -3)

    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        first = update.users.start
        if update.end == RX:
            station = first * self.stations // h.shape[-3]
            update = update._replace(users=slice(None), ports=update.ports + station * h.shape[-2])
        else:
            rows = update.rows.movedim(-3, -2).flatten(-2).unsqueeze(-3)
            update = update._replace(users=slice(first, first + 1), rows=rows)
        return self.cell.evaluate_candidates(self._stack(h), precoders, update)

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        return self._by_scene(self.cell.outcome(self._stack(h), warm_start))

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        return self._by_scene(self.cell.score(self._stack(h), self._by_user(precoder)))

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        values = self.cell.value_at_optimum(self._stack(h), self._by_user(precoder))
        return values.tile(self.stations)

    def select(self, rows: Tensor) -> "JointReception":
        return replace(self, cell=self.cell.select(rows))

    def restrict_to(self, reachable: Tensor) -> "JointReception":
        reaches_any_station = reachable.unflatten(-1, (self.stations, -1)).any(-2)
        return replace(self, cell=self.cell.restrict_to(reaches_any_station))

    def thorough(self) -> "JointReception":
        return replace(self, cell=self.cell.thorough())

    def working_memory(self, ports: int) -> int:
        return self.cell.working_memory(ports)

    def next_approximation(self) -> "JointReception | None":
        closer = self.cell.next_approximation()
        return replace(self, cell=closer) if closer else None

    def optimise_precoders(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        return self.cell.optimise_precoders(self._stack(h), warm_start)

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        return self.cell.start_pass(self._stack(h), warm_start, restart)

    def finish_round(self, h: Tensor, warm_start: WarmStartState) -> WarmStartState:
        return self.cell.finish_round(self._stack(h), warm_start)

    def _stack(self, h: Tensor) -> Tensor:
        return join_stations(h.unflatten(-3, (self.stations, -1)))

    def _by_user(self, precoder: Tensor) -> Tensor:
        """Take each user's precoder from its scene with the first station."""
        return precoder.chunk(self.stations, -3)[0]

    def _by_scene(self, outcome: Outcome) -> Outcome:
        """Repeat each user's results for every station."""
        precoder = outcome.precoder.tile(self.stations, 1, 1)
        return outcome._replace(rates=outcome.rates.tile(self.stations), precoder=precoder)
