"""Keeps the weights that validated best."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

from torch import nn


class Score(NamedTuple):
    """The result of a validation. The higher one is better, and ``feasible`` counts first.

    Attributes:
        feasible: The mean share of the problems in which all constraints hold.
    """

    feasible: float
    value: float


class BestWeights:
    """The best weights of ``network`` so far. At first they are its current ones.

    Attributes:
        score: Their validation score, or None before the first validation.
        epoch: The number of epochs that they were trained for. A checkpoint of version 3 does not
            record it.
    """

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.weights = deepcopy(network.state_dict())
        self.score: Score | None = None
        self.epoch: int | None = 0

    def update(self, score: Score, epoch: int) -> None:
        """Keep the current weights if their ``score`` is no worse."""
        weights = self.network.state_dict()
        if self.score is None or score >= self.score:
            if any(not value.equal(self.weights[key].to(value)) for key, value in weights.items()):
                self.epoch = epoch
            self.score, self.weights = score, deepcopy(weights)

    def restore(self) -> None:
        """Load the best weights into the network."""
        self.network.load_state_dict(self.weights)

    @contextmanager
    def loaded(self) -> Iterator[nn.Module]:
        """Load the best weights into the network, and afterwards its current ones again."""
        current = deepcopy(self.network.state_dict())
        self.restore()
        try:
            yield self.network
        finally:
            self.network.load_state_dict(current)

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint holds of them."""
        feasible, value = self.score or (1.0, None)
        return {"score": value, "feasible": feasible, "epoch": self.epoch, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Undo :meth:`state_dict`."""
        value, self.weights, self.epoch = state["score"], state["weights"], state.get("epoch")
        self.score = None if value is None else Score(state.get("feasible", 1.0), value)
