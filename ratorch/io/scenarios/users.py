"""The section ``users``, which makes cells of a scenario's scenes."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.scenarios.schema import Schema, Since
from ratorch.io.scenarios.sections import Decibels, Index, Vector, check_box
from ratorch.tasks.task import Task


class UserSection(Schema):
    """The users of a cell, what is optimised for them, and the box in which they are sampled.

    In a scenario, ``tx`` is the base station and ``rx`` is each user, whatever the direction.
    """

    count: Annotated[int, Field(ge=1, le=limits.USERS)] = 1
    objective: Annotated[
        Literal["sum-rate", "min-rate", "sum-capacity", "min-power"], Since(5, "min-power")
    ] = "sum-rate"
    direction: Literal["downlink", "uplink"] = "downlink"
    weights: list[Annotated[float, Field(ge=0, le=1e9)]] | None = None
    low_m: Vector | None = None
    high_m: Vector | None = None
    serving: Annotated[
        list[Index] | Literal["joint", "strongest"], Since(4), Since(5, "strongest")
    ] = "joint"
    power_control: Annotated[bool, Since(4)] = False
    sinr_db: Annotated[Decibels | list[Decibels] | None, Since(5)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_box(self.low_m, self.high_m)
        if self.objective == "min-power" and self.sinr_db is None:
            raise InputError(
                "min-power needs sinr_db (--sinr-db), the SINR that each user must get"
            )
        # Building a task checks the weights. The scenario checks what depends on stations.
        Task(self.count, self.objective, self.direction, self.weights, sinr_db=self.targets_db)
        return self

    @property
    def targets_db(self) -> float | list[float] | None:
        """``sinr_db`` if the objective uses it. It may stay while a study varies the objective."""
        return self.sinr_db if self.objective == "min-power" else None

    def to_task(self, stations: int = 1) -> Task:
        """Build the task that the section states."""
        keys = self.model_dump(exclude={"count", "low_m", "high_m", "sinr_db"})
        task = Task(users=self.count, stations=stations, sinr_db=self.targets_db, **keys)
        # With one user and no weight, each objective is the link's capacity.
        return task.replace(objective=None) if task.is_link and not task.is_cell else task
