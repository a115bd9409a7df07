"""Keeping the weights that did best on the validation scenes."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

from torch import nn


class Best:
    """The best weights offered so far. The first are those that ``network`` has now.

    Attributes:
        score: Theirs, once they have been validated.
    """

    def __init__(self, network: nn.Module) -> None:
        self.network, self.weights = network, _copied(network)
        self.score: float | None = None

    def offer(self, capacities: Iterable[float]) -> None:
        """Keep the network's weights if the validation sources' mean ``capacities`` are no worse.

        The score is ``sum(log(capacities))``: a percent counts the same in every source.
        """
        score = sum(math.log(max(capacity, 1e-300)) for capacity in capacities)
        if self.score is None or score >= self.score:
            self.score, self.weights = score, _copied(self.network)

    def restore(self) -> None:
        """Give the network the best weights."""
        self.network.load_state_dict(self.weights)

    @contextmanager
    def in_place(self) -> Iterator[nn.Module]:
        """The network has the best weights for a while, and then its own again."""
        latest = _copied(self.network)
        self.restore()
        try:
            yield self.network
        finally:
            self.network.load_state_dict(latest)


def _copied(network: nn.Module) -> dict[str, Any]:
    return deepcopy(network.state_dict())
