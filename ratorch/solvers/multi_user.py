"""The arguments of :func:`ratorch.solve` that make cells of scenes, and what they ask for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, real_number, unknown_name, warn, whole_number
from ratorch.model.scenes import Scenes
from ratorch.problem.objectives.base import Objective
from ratorch.problem.objectives.cell import NAMES, CellObjective
from ratorch.problem.objectives.custom import CustomObjective
from ratorch.problem.objectives.link import LinkCapacity

DIRECTIONS = ("downlink", "uplink")
# Values of a cell that differ by this share are the same one, rounded.
_SAME = 1e-6


@dataclass
class MultiUserConfig:
    """Who is served, and to what end; :func:`ratorch.solve` describes each field."""

    users: int = 1
    objective: str | Callable[[Tensor], Tensor] | None = None
    direction: str = "downlink"
    weights: Any = None

    def __post_init__(self) -> None:
        self.users = whole_number("users", self.users, least=1)
        if not isinstance(self.direction, str) or self.direction not in DIRECTIONS:
            raise unknown_name("direction", self.direction, DIRECTIONS)
        if self.objective is None and (self.users > 1 or self.weights is not None):
            self.objective = "sum-rate"
        if not (self.objective is None or self.is_custom):
            if not isinstance(self.objective, str):
                found = type(self.objective).__name__
                raise InputError(f"objective must be a name or a function of channels, not {found}")
            if self.objective not in NAMES:
                raise unknown_name("objective", self.objective, NAMES)
        if self.weights is not None:
            self.weights = self._checked_weights()

    @property
    def is_custom(self) -> bool:
        """Whether the objective is a function."""
        return callable(self.objective)

    @property
    def is_link(self) -> bool:
        """Whether the capacity of single links is wanted, under any name."""
        return self.users == 1 and not self.is_custom

    @property
    def station_end(self) -> int:
        """Whether the base station transmits (0) or receives (1)."""
        return DIRECTIONS.index(self.direction)

    @property
    def panel_counts(self) -> tuple[int, int]:
        """How many panels a cell has at each end."""
        return (self.users, 1) if self.station_end else (1, self.users)

    def make_objective(self, scenes: Scenes, single_stream: bool) -> Objective | None:
        """The objective as the search takes it; none for a link of free antennas."""
        if callable(self.objective):
            return CustomObjective(self.objective)
        if self.users == 1:
            return (
                LinkCapacity(single_stream)
                if scenes.tx.antenna_groups.is_linked or scenes.rx.antenna_groups.is_linked
                else None
            )
        like: dict[str, Any] = {"dtype": torch.float64, "device": scenes.device}
        weights = torch.tensor(self.weights, **like) if self.weights else torch.ones(1, **like)
        return CellObjective(str(self.objective), not self.station_end, weights)

    def to_dict(self) -> dict[str, Any]:
        """The fields as values that JSON can hold; none for the usual link."""
        if self.objective is None:
            return {}
        name = getattr(self.objective, "__name__", type(self.objective).__name__)
        return vars(self) | ({"objective": f"the function {name}"} if self.is_custom else {})

    def check(self, scenes: Scenes, group: int) -> None:
        """Refuse scenes that do not make such cells."""
        count, users = len(scenes), self.users
        if count % users:
            raise InputError(f"users is {users}, which does not divide the {count} scenes")
        if count // users % group:
            what = f"{count} scenes" if users == 1 else f"{count // users} cells of {users} users"
            raise InputError(f"group is {group}, which does not divide the {what}")
        if users == 1:
            return
        ports = (scenes.tx if self.station_end else scenes.rx).by_port().count
        if self.objective == "min-rate" and ports > 1:
            raise InputError(
                f"objective: min-rate is for users with one antenna of one port, but those of this "
                f"{self.direction} have {ports}; use sum-rate with weights"
            )
        self._check_base(scenes)
        base, user = (scenes.rx, scenes.tx) if self.station_end else (scenes.tx, scenes.rx)
        if count and base.count == 1 < user.count:
            warn(
                f"users: on this {self.direction} the base station has one antenna, and each user "
                f"{user.count}. An uplink needs both direction='uplink' and scenes whose rx is the "
                "base station, as from scenes.reversed()"
            )

    def _check_base(self, scenes: Scenes) -> None:
        end, shared = ("rx", "noise") if self.station_end else ("tx", "power")
        for name, value, batched in scenes.tensors():
            if not batched or not (name in (shared, "wavelength") or name.startswith(f"{end}.")):
                continue
            each = value.detach().reshape(-1, self.users, value.shape[1:].numel())
            gaps = (each - each[:, :1]).abs().amax((1, 2)) > _SAME * each.abs().amax((1, 2))
            if gaps.any():
                first = int(gaps.nonzero()[0]) * self.users
                raise InputError(
                    f"users: scenes {first} to {first + self.users - 1} are one cell, but differ "
                    f"in {name}. On the {self.direction} they share {end}, {shared} and "
                    "wavelength; check their order, and the direction"
                )

    def _checked_weights(self) -> list[float]:
        if self.objective != "sum-rate":
            raise InputError("weights are for the objective sum-rate alone")
        given = self.weights.tolist() if hasattr(self.weights, "tolist") else self.weights
        if not isinstance(given, list | tuple) or len(given) != self.users:
            raise InputError(f"weights must be {self.users} numbers, one for each user of a cell")
        if not any(weights := [real_number("weights", weight) for weight in given]):
            raise InputError("weights must not all be zero")
        return weights
