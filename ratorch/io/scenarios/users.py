"""The section ``users``, which makes cells of a scenario's scenes."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.scenarios.schema import Schema
from ratorch.io.scenarios.sections import Vector, check_box
from ratorch.model.scenes import Scenes


class UserSection(Schema):
    """The panel ``tx`` is the base station and ``rx`` each user's, whatever the direction."""

    count: Annotated[int, Field(ge=1, le=limits.USERS)] = 1
    objective: Literal["sum-rate", "min-rate", "sum-capacity"] = "sum-rate"
    direction: Literal["downlink", "uplink"] = "downlink"
    weights: list[Annotated[float, Field(ge=0, le=1e9)]] | None = None
    low_m: Vector | None = None
    high_m: Vector | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_box(self.low_m, self.high_m)
        if self.weights is not None:
            if self.objective != "sum-rate":
                raise InputError(f"weights are for the sum-rate, not for the {self.objective}")
            if len(self.weights) != self.count:
                raise InputError(f"weights has {len(self.weights)} values for {self.count} users")
            if not any(self.weights):
                raise InputError("weights must not all be zero")
        return self

    @property
    def downlink(self) -> bool:
        """Whether the base station sends."""
        return self.direction == "downlink"

    @property
    def title(self) -> str:
        """What is maximised, for a heading."""
        name = "weighted " * bool(self.weights) + self.objective.replace("-", " ")
        return name.capitalize() if self.options else "Capacity"

    @property
    def arguments(self) -> dict[str, Any]:
        """The section as arguments of :func:`ratorch.solve`."""
        return {"users": self.count} | self.model_dump(
            include={"objective", "direction", "weights"}
        )

    @property
    def options(self) -> dict[str, Any]:
        """The same, or none for a single link: every objective of one user is its capacity."""
        return self.arguments if self.count > 1 or self.weights else {}

    def bound_options(self) -> dict[str, Any]:
        """The arguments of :func:`ratorch.upper_bound`, or an error if it bounds something else."""
        if self.weights or (self.objective == "min-rate" and self.count > 1):
            raise InputError(
                f"no bound is proven for the {self.title.lower()}, only for plain sums"
            )
        return {"users": self.count, "direction": self.direction}

    def directed(self, scenes: Scenes) -> Scenes:
        """A scenario's ``scenes`` the way that the signals go."""
        return scenes if self.downlink else scenes.reversed()

    def positions(self, cells: int, seed: int) -> NDArray[np.float64]:
        """``[cells * count, 3]`` uniform in the region [m].

        Each user has a stream of its own, so more users or cells only add to those before.
        """
        streams = (np.random.SeedSequence(seed, spawn_key=[2, user]) for user in range(self.count))
        draws = np.stack([np.random.default_rng(own).random((cells, 3)) for own in streams], 1)
        low, high = np.array([self.low_m, self.high_m])
        return (low + (high - low) * draws).reshape(-1, 3)
