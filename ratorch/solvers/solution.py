"""What a solve returns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ratorch.memory import require_memory


class Status(IntEnum):
    """Why the search for a scene ended. ``Solution.status`` holds these codes."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NO_SIGNAL = 2
    FAILED = 3

    @property
    def message(self) -> str:
        """What the code means, and what to change."""
        return {
            Status.CONVERGED: "converged",
            Status.MAX_ITERATIONS: "stopped at max_iterations; raise it to search on",
            Status.NO_SIGNAL: (
                "no path is in front of both panels' antennas; "
                "if the scene has one, use the default method, a wider cap or another pose"
            ),
            Status.FAILED: "the channel overflowed or is NaN; check the gains, power and pattern, "
            "and an objective of your own",
        }[self]


NO_ROLL: Any = None


def fill_rolls(record: Any) -> None:
    """Put zeros for the rolls that a frozen dataclass of ``tx`` and ``rx`` was not given."""
    for name, boresights in (("tx_roll", record.tx), ("rx_roll", record.rx)):
        roll = getattr(record, name)
        # dataclasses.replace may have given other boresights beside the rolls of none.
        if roll is NO_ROLL or (roll.shape != boresights.shape[:-1] and not roll.any()):
            object.__setattr__(record, name, boresights.new_zeros(boresights.shape[:-1]))


class Precoders(NamedTuple):
    """Covariances as ``root root^H``. ``root`` is ``[B, N, K]``, with a column for each stream."""

    precoder: Tensor


class _Covariance:
    """A field that may be given as :class:`Precoders`, and is multiplied out when first read.

    With thousands of antennas, the covariances are a thousand times the size of all the rest.
    """

    def __get__(self, solution: Any, owner: Any = None) -> Tensor:
        if solution is None:
            raise AttributeError("covariance")
        stored = vars(solution)["covariance"]
        if isinstance(stored, Precoders):
            precoder = stored.precoder
            size = len(precoder) * precoder.shape[1] ** 2 * precoder.element_size()
            require_memory(
                size, "the covariances", "take some scenes first, as solution[:8]", precoder.device
            )
            vars(solution)["covariance"] = stored = precoder @ precoder.mH
        return stored

    def __set__(self, solution: Any, value: Tensor | Precoders) -> None:
        vars(solution)["covariance"] = value


@dataclass(frozen=True, eq=False)
class Solution:
    """Boresights for ``B`` scenes, with the capacity and the covariance that belong to them.

    Attributes:
        tx: ``[B, N, 3]`` unit boresights in the transmit panel's frame.
        rx: ``[B, M, 3]`` unit boresights in the receive panel's frame.
        capacity: ``[B]`` [bit/s/Hz]; NaN where the status is ``FAILED``. In a cell, each user's
            rate.
        covariance: ``[B, ports * N, ports * N]`` water-filled, or in a cell what is sent to or by
            each user [W]. It takes its memory when it is first read.
        iterations: ``[B]`` iterations used.
        status: ``[B]`` codes of :class:`Status`.
        history: On request, ``[B, T + 1]`` capacity at the start and after each iteration. A scene
            that stopped early repeats its last value.
        settings: The options that :func:`ratorch.solve` ran with, as plain values.
        tx_roll: ``[B, N]`` right-handed turns about the boresights [rad]; zero where nothing rolls.
        rx_roll: ``[B, M]`` likewise.
        objective: With several users or an objective of your own, ``[B]`` its value for the cell
            that each scene is in.
    """

    tx: Tensor
    rx: Tensor
    capacity: Tensor
    covariance: Tensor
    iterations: Tensor
    status: Tensor
    history: Tensor | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    tx_roll: Tensor = field(default=NO_ROLL)
    rx_roll: Tensor = field(default=NO_ROLL)
    objective: Tensor | None = None

    def __post_init__(self) -> None:
        fill_rolls(self)

    def __len__(self) -> int:
        return len(self.capacity)

    def __getitem__(self, index: Any) -> "Solution":
        """Solutions by slice, indices or mask. One index gives a batch of one."""
        rows = torch.arange(len(self), device=self.capacity.device)[index].reshape(-1)
        return self._map(lambda value: value[rows])

    def tensors(self) -> dict[str, Tensor]:
        """The tensor fields by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Solution":
        changes = {
            name: Precoders(change(value.precoder))
            if isinstance(value, Precoders)
            else change(value)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | Precoders)
        }
        return replace_fields(self, **changes)

    def __repr__(self) -> str:
        mean = self.capacity.nanmean()
        return f"Solution({len(self)} scenes, mean capacity {mean:.3f} bit/s/Hz)"


Solution.covariance = _Covariance()  # type: ignore[assignment]


def lazy_covariance(precoder: Tensor) -> Any:
    """The covariances ``root root^H`` for a :class:`Solution`, which multiplies when asked."""
    return Precoders(precoder)


def precoders(solution: Solution) -> Tensor | None:
    """``[B, N, K]`` the roots of the covariances, unless those have been multiplied out."""
    stored = vars(solution)["covariance"]
    return stored.precoder if isinstance(stored, Precoders) else None


def replace_fields(solution: Solution, **changes: Any) -> Solution:
    """As ``dataclasses.replace``, which would read the covariances and so multiply them out."""
    return Solution(**vars(solution) | changes)


def concatenate(parts: Iterable[Solution], count: int, settings: dict[str, Any]) -> Solution:
    """The ``count`` solutions of ``parts`` as one. Each part is dropped once it is copied."""
    whole: dict[str, Any] = {}
    precoder, histories, done = None, [], 0
    for part in parts:
        size = len(part)
        if size == count:
            # Copies, since a tensor that was made in inference mode could never meet autograd.
            return replace_fields(part._map(Tensor.clone), settings=settings)
        values = dict(vars(part))
        own = values.pop("covariance").precoder
        precoder = own.new_zeros(count, *own.shape[1:]) if precoder is None else precoder
        if (missing := own.shape[2] - precoder.shape[2]) > 0:
            precoder = torch.nn.functional.pad(precoder, (0, missing))
        precoder[done : done + size, :, : own.shape[2]] = own
        histories.append(values.pop("history"))
        for name, value in values.items():
            if isinstance(value, Tensor):
                if name not in whole:
                    whole[name] = value.new_empty(count, *value.shape[1:])
                whole[name][done : done + size] = value
        done += size
    assert precoder is not None
    history = None if histories[0] is None else join_histories(histories)
    return Solution(
        **whole, covariance=lazy_covariance(precoder), history=history, settings=settings
    )


def join_histories(histories: Sequence[Tensor]) -> Tensor:
    """Concatenate histories ``[B_i, ..., T_i]``, repeating the last column of the shorter ones."""
    length = max(history.shape[-1] for history in histories)
    columns = torch.arange(length, device=histories[0].device)
    return torch.cat(
        [history[..., columns.clamp_max(history.shape[-1] - 1)] for history in histories]
    )
