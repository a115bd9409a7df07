"""What the search asks of an objective."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

WarmStartState = tuple[Tensor, ...]


class Score(NamedTuple):
    """``[B, G]`` values, and the precoders that reach them, in the objective's own form."""

    values: Tensor
    warm_start: WarmStartState = ()


class Outcome(NamedTuple):
    """What a solution reports.

    Attributes:
        values: ``[B, G]`` the objective.
        rates: ``[B, G, K]`` each user's [bit/s/Hz].
        root: ``[B, G, K, N, S]`` a root of each covariance, ``Q = root root^H``.
    """

    values: Tensor
    rates: Tensor
    precoder: Tensor


class RowUpdate(NamedTuple):
    """``C`` candidates for the antennas that one motor turns.

    Attributes:
        end: Whether they transmit (0) or receive (1).
        users: Whose channels they are in.
        rows: ``[r]`` their rows of :meth:`facing`.
        lines: ``[C, B, G, users, r, far antennas]`` what those rows would be.
    """

    end: int
    users: slice
    rows: Tensor
    lines: Tensor

    def facing(self, h: Tensor) -> Tensor:
        """``h`` with a row for each antenna of this end."""
        return h if self.end else h.mT

    def applied(self, h: Tensor) -> Tensor:
        """``[C, B, G, K, M, N]`` the channels with each candidate."""
        many = h.expand(len(self.lines), *h.shape).clone()
        self.facing(many)[..., self.users, :, :].index_copy_(-2, self.rows, self.lines)
        return many


class Objective(ABC):
    """A value to maximise, and the precoding that goes with it."""

    @abstractmethod
    def evaluate(self, h: Tensor, near: WarmStartState) -> Score:
        """The values after a step from the precoders of ``near`` channels, or afresh."""

    @abstractmethod
    def value_and_gradient(self, h: Tensor, near: WarmStartState) -> tuple[Score, Tensor]:
        """The same, and the gradient ``pull``: the values change by ``Re sum(pull * dH)``."""

    @abstractmethod
    def evaluate_candidates(
        self, h: Tensor, warm_start: WarmStartState, change: RowUpdate
    ) -> Tensor:
        """``[C, B, G]`` the values with each candidate, under the same precoders."""

    @abstractmethod
    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        """What precoders that have :meth:`optimise_precoders` achieve."""

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        """``[..., K]`` what :class:`ratorch.OptimalCapacity` gives, at an optimum's ``root``."""
        raise NotImplementedError

    def restrict_to(self, reached: Tensor) -> "Objective":
        """The objective where only the users ``reached`` ``[B, G, K]`` have paths."""
        return self

    def optimise_precoders(self, h: Tensor, near: WarmStartState) -> Score:
        """As :meth:`evaluate`, with the best precoders that can be found."""
        return self.evaluate(h, near)

    def initial_precoders(self, h: Tensor) -> WarmStartState:
        """The precoders for the first round of a sweep that is to leave a local optimum."""
        return self.evaluate(h, ()).warm_start

    def reschedule(self, h: Tensor, near: WarmStartState) -> Score:
        """As :meth:`evaluate`, but it may also start or stop serving a user."""
        return self.evaluate(h, near)

    def next_approximation(self) -> "Objective | None":
        """If this is the smooth stand-in for one with kinks, the next stand-in nearer to that."""
        return None
