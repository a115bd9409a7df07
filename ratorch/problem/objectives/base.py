"""The interface of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ratorch.model.link import RX

WarmStartState = tuple[Tensor, ...]
"""The variables that an objective optimises for itself, such as precoders, each ``[B, ...]``.

The search stores them with each point, and passes them back when it evaluates a nearby one.
"""

SearchKind = Literal[
    "general", "network", "power", "function", "variables", "constraints", "geometry"
]
"""The kinds of search that :mod:`ratorch.solvers.policy` has numbers for."""


class Evaluation(NamedTuple):
    """The values ``[B, G]`` of an objective, and the state that achieves them."""

    values: Tensor
    warm_start: WarmStartState = ()


class Outcome(NamedTuple):
    """The results that a solution reports.

    Attributes:
        values: ``[B, G]`` the objective.
        rates: ``[B, G, K]`` each user's rate [bit/s/Hz].
        precoder: ``[B, G, K, N, S]`` each user's precoder ``F``, with the covariance ``Q = F F^H``.
        variables: The task's variables, if it has any: ``[B, G, ...]`` by name, or ``[B, G, V]``.
        slack: ``[B, G, ...]`` the value of each constraint, by name.
        feasible: ``[B, G]`` whether all constraints hold, if there are any.
        multipliers: The Lagrange multipliers of the task's constraints, like ``slack``.
        unfinished: ``[B, G]`` whether the variables were still improving when their steps ran out.
    """

    values: Tensor
    rates: Tensor
    precoder: Tensor
    variables: Any = None
    slack: dict[str, Tensor] | None = None
    feasible: Tensor | None = None
    multipliers: dict[str, Tensor] | None = None
    unfinished: Tensor | None = None


def rows_at(h: Tensor, end: int) -> Tensor:
    """View channels with one row for each port at ``end``: ``H`` for RX, and ``H^T`` for TX."""
    return h if end == RX else h.mT


class RowUpdate(NamedTuple):
    """How the channels would change at ``C`` candidate orientations of one group of antennas.

    Attributes:
        end: ``TX`` or ``RX``, where the antennas are.
        users: The users whose channels contain them.
        ports: ``[r]`` the antennas' rows in :func:`rows_at`.
        rows: ``[C, B, G, users, r, ports of the other end]`` the new contents of those rows.
    """

    end: int
    users: slice
    ports: Tensor
    rows: Tensor

    def apply(self, h: Tensor) -> Tensor:
        """Make new channels ``[C, B, G, K, M, N]`` from ``h``, one for each candidate."""
        updated = h.expand(len(self.rows), *h.shape).clone()
        rows_at(updated, self.end)[..., self.users, :, :].index_copy_(-2, self.ports, self.rows)
        return updated


class Objective(ABC):
    """A function of the channels to maximise, together with the precoding that it assumes.

    A new objective needs the four abstract methods. The two properties are its traits, and their
    defaults suit any objective. Most other methods are for objectives that improve their precoders
    step by step, and keep them in a warm start.
    """

    @property
    def search(self) -> SearchKind:
        """The kind of search that suits this objective."""
        return "general"

    @property
    def has_kernels(self) -> bool:
        """Whether the compiled cells implement it, for users with one antenna that is fixed."""
        return False

    @abstractmethod
    def evaluate(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        """Compute the values, from the ``warm_start`` of nearby channels unless it is empty."""

    @abstractmethod
    def value_and_gradient(
        self, h: Tensor, warm_start: WarmStartState
    ) -> tuple[Evaluation, Tensor]:
        """Evaluate, and also return the gradient ``D``: the values change by ``Re sum(D * dH)``."""

    @abstractmethod
    def evaluate_candidates(
        self, h: Tensor, precoders: WarmStartState, update: RowUpdate
    ) -> Tensor:
        """Compute the values ``[C, B, G]`` after ``update``, under :meth:`fix_precoders`."""

    @abstractmethod
    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        """Compute the results for a solution, from the state of :meth:`optimise_precoders`."""

    def score(self, h: Tensor, precoder: Tensor) -> Outcome:
        """Compute the results that a given ``precoder`` achieves, differentiably in both."""
        raise NotImplementedError

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        """Compute the result ``[..., K]`` of :class:`ratorch.OptimalCapacity`, for autograd.

        ``precoder`` is that of an :class:`Outcome` at the optimum, and is held fixed.
        """
        return self.score(h, precoder).rates

    def for_autograd(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        """Evaluate, with values that carry their gradient in ``h``."""
        if not h.requires_grad:
            return self.evaluate(h, warm_start)
        (values, warm_start), gradient = self.value_and_gradient(h.detach(), warm_start)
        change = (gradient * (h - h.detach())).real.sum((-3, -2, -1))
        return Evaluation(values + change, warm_start)

    def reported(self, values: Tensor) -> Tensor:
        """Convert the ``values`` that the search maximises to those that a solution reports."""
        return values

    def with_variables(self, variables: Mapping[str, Tensor]) -> "Objective":
        """Return the objective at these values of a task's variables, if it depends on them."""
        return self

    def select(self, rows: Tensor) -> "Objective":
        """Return the objective of the problems ``rows``, if it has values for each problem."""
        return self

    def restrict_to(self, reachable: Tensor) -> "Objective":
        """Return the objective for a batch in which only some users ``[B, G, K]`` have a path."""
        return self

    def thorough(self) -> "Objective":
        """Return the objective whose :meth:`optimise_precoders` searches longer, and no worse."""
        return self

    def working_memory(self, ports: int) -> int:
        """Estimate the bytes that one chain of a cell needs, if its users have ``ports`` in all."""
        return 0

    def next_approximation(self) -> "Objective | None":
        """If this objective approximates one that is not smooth, return a closer approximation."""
        return None

    def optimise_precoders(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        """Evaluate with the best precoders that can be found, however long that takes."""
        return self.evaluate(h, warm_start)

    def start_pass(self, h: Tensor, warm_start: WarmStartState, restart: bool) -> WarmStartState:
        """Return the state with which a coordinate pass starts.

        With ``restart``, the pass is meant to leave a local optimum, so it should not favour the
        users whom ``warm_start`` serves.
        """
        return warm_start

    def fix_precoders(self, h: Tensor, warm_start: WarmStartState, end: int) -> WarmStartState:
        """Return the precoders that stay fixed during one round over the antennas at ``end``."""
        return warm_start

    def finish_round(self, h: Tensor, warm_start: WarmStartState) -> WarmStartState:
        """Return the state after such a round, which has changed the channels to ``h``."""
        return warm_start
