"""The result of :func:`ratorch.solve`."""

import copy
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.memory import require_memory
from ratorch.model.batched import format_count
from ratorch.model.capacity import decompose_in_batches
from ratorch.model.layout import Layout
from ratorch.model.panel import with_elements
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.tasks.cell_values import select_cells, tables
from ratorch.tasks.omitted_arguments import resolve_task
from ratorch.tasks.programs import apply_place
from ratorch.tasks.settings import from_settings, objective_name, objective_unit
from ratorch.tasks.task import Task

# The names of the two ends, which TX and RX index.
END_NAMES = ("tx", "rx")
# The default of a roll, which :func:`fill_rolls` replaces by zeros. Users always see a tensor.
NO_ROLL: Any = None
# The default of a field that follows from the others when it is first read.
_DERIVED: Any = None


class Status(IntEnum):
    """The reason why the search for a scene ended. ``Solution.status`` holds these codes."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NO_SIGNAL = 2
    FAILED = 3
    INFEASIBLE = 4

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
            "and any custom objective",
            Status.INFEASIBLE: "no point was found that meets the constraints; see solution.slack "
            "for those that fail, and relax them or try effort='thorough'",
        }[self]


class LazyCovariance:
    """Transmit covariances ``Q = F F^H`` and their precoders ``F``. At least one is given.

    The other is computed when it is first read. With thousands of antennas, the covariances take a
    thousand times the memory of the rest of a solution, and most programs never read them.
    """

    def __init__(self, precoder: Tensor | None = None, covariance: Tensor | None = None) -> None:
        self._precoder, self._covariance = precoder, covariance

    @property
    def precoder(self) -> Tensor:
        """``[B, N, S]`` [sqrt(W)]."""
        if self._precoder is None:
            self._precoder = _factorise(self.covariance)
        return self._precoder

    @property
    def covariance(self) -> Tensor:
        """``[B, N, N]`` [W]."""
        if self._covariance is None:
            advice = "take some scenes first, as solution[:8], or use solution.precoder"
            require_memory(self.pending_bytes, "the covariances", advice, self.precoder.device)
            self._covariance = self.precoder @ self.precoder.mH
        return self._covariance

    @property
    def pending_bytes(self) -> int:
        """The memory that reading :attr:`covariance` would allocate."""
        if self._covariance is not None:
            return 0
        count, ports, _ = self.precoder.shape
        return count * ports**2 * self.precoder.element_size()

    def map(self, change: Callable[[Tensor], Tensor]) -> "LazyCovariance":
        """Apply ``change`` to the tensors that exist, without computing the other."""
        precoder = None if self._precoder is None else change(self._precoder)
        covariance = None if self._covariance is None else change(self._covariance)
        return LazyCovariance(precoder, covariance)


def _factorise(covariance: Tensor) -> Tensor:
    """Compute ``F = V sqrt(L)`` from ``Q = V L V^H``, with the strongest stream first."""
    count, ports, _ = covariance.shape
    if count == 0:
        return covariance.new_zeros(0, ports, 1)
    # The NaN of one failed scene would make the eigensolver fail for all.
    is_finite = covariance.isfinite().flatten(1).all(1)[:, None, None]
    powers, vectors = decompose_in_batches(torch.linalg.eigh, covariance.where(is_finite, 0))
    powers, vectors = powers.flip(-1), vectors.flip(-1)
    is_used = powers > ports * torch.finfo(powers.dtype).eps * powers[:, :1]
    streams = max(int(is_used.sum(1).max()), 1)
    precoder = vectors * powers.where(is_used, 0).sqrt()[:, None]
    return precoder[..., :streams].where(is_finite, torch.nan)


class _CovarianceField:
    """The field ``Solution.covariance``, which stores a :class:`LazyCovariance`."""

    def __get__(self, solution: "Solution | None", owner: Any = None) -> Tensor:
        if solution is None:
            raise AttributeError("covariance")
        return stored_covariance(solution).covariance

    def __set__(self, solution: "Solution", value: Tensor | LazyCovariance) -> None:
        is_lazy = isinstance(value, LazyCovariance)
        vars(solution)["covariance"] = value if is_lazy else LazyCovariance(covariance=value)  # type: ignore[arg-type]


class _DerivedField:
    """A field of a solution that is computed when it is read, unless it was given."""

    def __init__(self, name: str, derive: Callable[["Solution"], Any]) -> None:
        self._name, self._derive = name, derive

    def __get__(self, solution: "Solution | None", owner: Any = None) -> Any:
        given = None if solution is None else vars(solution).get(self._name)
        return self._derive(solution) if given is None and solution is not None else given

    def __set__(self, solution: "Solution", value: Any) -> None:
        vars(solution)[self._name] = value


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimised boresights of ``B`` scenes, with their rates and their precoding.

    Attributes:
        tx: ``[B, N, 3]`` unit boresights in the transmit panel's frame.
        rx: ``[B, M, 3]`` unit boresights in the receive panel's frame.
        capacity: ``[B]`` the capacity of each link or, in a cell, the rate of each user
            [bit/s/Hz], which all scenes of that user repeat. It is NaN where the status is
            ``FAILED``. With a custom objective, it is the capacity of each scene by itself.
        covariance: ``[B, ports * N, ports * N]`` the water-filled transmit covariance or, in a
            cell, that of the signal for or from each user [W]. It is computed from
            :attr:`precoder` when it is first read.
        iterations: ``[B]`` the number of iterations used.
        status: ``[B]`` codes of :class:`Status`.
        history: On request, ``[B, T + 1]`` the capacity at the start and after each iteration. A
            scene that stopped early repeats its last value.
        settings: The options that :func:`ratorch.solve` ran with, as plain values.
        tx_roll: ``[B, N]`` right-handed turns about the boresights [rad]; zero where nothing rolls.
        rx_roll: ``[B, M]`` the same for the receive antennas.
        objective: With several users or a custom objective, ``[B]`` the value that was optimised.
            All scenes of a cell repeat the cell's value. It is NaN where a solve found no feasible
            point, so that no mean counts such a cell unnoticed.
        variables: The task's optimised variables ``[B, ...]`` by name, repeated like ``objective``.
            For variables that were given as a list of numbers, it is the tensor ``[B, V]``.
        slack: The value ``[B]`` or ``[B, C]`` of each constraint by name, repeated likewise.
        multipliers: Their Lagrange multipliers: how much the objective would gain if a constraint
            were relaxed by one.
        tx_elements: If a panel can tilt or its elements can move, ``[B, N, 3]`` where the transmit
            elements are, in float64 [m]. Like ``tx``, they are in the frame of the panel as it
            was given. See :meth:`apply`.
        rx_elements: ``[B, M, 3]`` the same for the receive elements.
        tx_pose: If the panel can tilt or spin, ``[B, subarrays, 4]`` each subarray's normal in that
            frame, followed by its spin [rad].
        rx_pose: The same for the receive panel.
        task: The :class:`Task` that was solved. In a file, its functions have only their names.
        layout: Views the rows by cell, station and user, as in
            ``solution.layout.by_user(solution.capacity)``.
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
    variables: Any = None
    slack: dict[str, Tensor] = field(default_factory=dict)
    multipliers: dict[str, Tensor] = field(default_factory=dict)
    tx_elements: Tensor | None = None
    rx_elements: Tensor | None = None
    tx_pose: Tensor | None = None
    rx_pose: Tensor | None = None
    task: Task = _DERIVED
    layout: Layout = _DERIVED

    def __post_init__(self) -> None:
        fill_rolls(self)

    @property
    def precoder(self) -> Tensor:
        """``[B, ports * N, S]`` with ``covariance = precoder @ precoder.mH`` [sqrt(W)].

        Each column is the beamforming vector of one stream. ``S`` is enough for every scene of
        the batch, and a scene with fewer streams has columns of zeros. On the downlink of several
        stations, it is what the scene's station sends for its user, in phase with the others.
        """
        return stored_covariance(self).precoder

    @property
    def feasible(self) -> Tensor:
        """``[B]`` whether a scene's cell has a solution that meets all of its constraints."""
        return (self.status != Status.INFEASIBLE) & (self.status != Status.FAILED)

    def apply(self, scenes: Scenes) -> Scenes:
        """Return ``scenes`` as this solution changes them, for :class:`Channel` and for plots.

        The task's ``place`` is applied, and the elements are moved. The panels keep their frames,
        so ``Channel(solution.apply(scenes))(solution.tx, solution.rx, solution.tx_roll,
        solution.rx_roll)`` is the optimised channel. They have no more freedom to tilt or move.
        """
        expect_scenes(scenes)
        _, scenes = resolve_task(scenes, {"task": self.task})
        counts = len(scenes), scenes.tx.count, scenes.rx.count
        if counts != (len(self), self.tx.shape[1], self.rx.shape[1]):
            raise InputError(
                f"solution is for {len(self)} scenes with {self.tx.shape[1]} transmit and "
                f"{self.rx.shape[1]} receive antennas, but scenes has {counts[0]} with "
                f"{counts[1]} and {counts[2]}"
            )
        applied = copy.copy(apply_place(self.task, scenes, self.variables or {}))
        for end, name in enumerate(END_NAMES):
            if (elements := getattr(self, f"{name}_elements")) is not None:
                moved = with_elements(applied.panels[end], elements.to(scenes.device))
                setattr(applied, name, moved)
        return applied

    def __len__(self) -> int:
        return len(self.capacity)

    def __getitem__(self, index: Any) -> "Solution":
        """Select scenes by a slice, indices or a mask. One index gives a batch of one."""
        rows = torch.arange(len(self), device=self.capacity.device)[index].reshape(-1)
        layout, task = self.layout.select(rows, len(self)), self.task
        links = layout.links
        if (
            len(rows)
            and self.layout.is_whole(len(self), links)
            and layout.is_whole(len(rows), links)
        ):
            task = select_cells(task, rows[::links] // links, len(self) // links)
        selected = map_tensors(self, lambda tensor: tensor[rows])
        settings = self.settings | tables(task)
        return replace_fields(selected, layout=layout, task=task, settings=settings)

    def __getstate__(self) -> dict[str, Any]:
        # A solution can be pickled even if its task cannot, as with a lambda. Its settings remain.
        try:
            pickle.dumps(vars(self).get("task"))
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"task": None}
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"slack": {}, "multipliers": {}} | state)

    def __copy__(self) -> "Solution":
        return replace_fields(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solution":
        copied: dict[str, Any] = copy.deepcopy(vars(self) | {"task": None}, memo)
        return replace_fields(Solution(**copied), task=vars(self).get("task"))

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """Return the solution on another device or in another precision, as ``Tensor.to`` does.

        The precoders stay complex, and the iterations and the status stay integers.
        """
        target = self.capacity.new_empty(0).to(*args, **kwargs)
        if target.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {target.dtype}")

        def convert(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                return tensor.to(target.device, target.dtype.to_complex())
            dtype = target.dtype if tensor.is_floating_point() else tensor.dtype
            return tensor.to(target.device, dtype)

        # Positions are never rounded, like those of scenes.
        names = [name for name in ("tx_elements", "rx_elements") if getattr(self, name) is not None]
        positions = {name: getattr(self, name).to(target.device) for name in names}
        return replace_fields(map_tensors(self, convert), **positions)

    def tensors(self) -> dict[str, Tensor]:
        """Return the tensors by name. Those in a dict have names such as ``"slack.sinr"``."""
        return _flatten({entry.name: getattr(self, entry.name) for entry in fields(self)})

    def to_dict(self) -> dict[str, list[Any]]:
        """Return a table with one row for each scene, for ``pandas.DataFrame(solution.to_dict())``.

        The columns are ``scene``, ``capacity``, ``iterations`` and ``status``. A solution with an
        ``objective`` also has ``cell``, ``user`` and ``objective``, and where they apply
        ``station``, the variables, the slacks and ``feasible``. Cells are numbered from 0, except
        that parts of cells keep the numbers that they had.

        Example:
            >>> import ratorch
            >>> table = ratorch.Scenario.load("cells").solve(count=2).to_dict()
            >>> table["cell"], table["user"]
            ([0, 0, 0, 0, 1, 1, 1, 1], [0, 1, 2, 3, 0, 1, 2, 3])
        """
        table: dict[str, list[Any]] = {"scene": list(range(len(self)))}
        if self.objective is not None:
            table |= self._index_columns() | {"objective": self.objective.tolist()}
        named = _flatten({"variables": self.variables, "slack": self.slack})
        table |= {name: values.tolist() for name, values in named.items()}
        if self.slack:
            table["feasible"] = self.feasible.tolist()
        table["capacity"] = self.capacity.tolist()
        table["iterations"] = self.iterations.tolist()
        table["status"] = [Status(code).name.lower() for code in self.status.tolist()]
        return table

    def __repr__(self) -> str:
        parts, task = [self._describe_batch()], self.task
        values = objective_values(self).detach()[self.status != Status.INFEASIBLE]
        if len(values):
            mean = float(values.nanmean())
            digits = f"{mean:.3f}" if mean == 0 or 0.1 <= abs(mean) < 1e6 else f"{mean:.4g}"
            text = f"mean {objective_name(task)} {digits} {objective_unit(task)}".rstrip()
            parts.append(text if len(values) == len(self) else f"{text} where feasible")
            if _maximised_something_else(self.settings):
                parts.append(f"optimised for {describe_objective(self)}")
        for status in Status:
            count = int((self.status == status).sum())
            if count and status != Status.CONVERGED:
                parts.append(f"{count} with status {status.name}")
        return f"Solution({', '.join(parts)})"

    def _describe_batch(self) -> str:
        layout = self.layout
        if layout.links == 1 or self.objective is None:
            return format_count(len(self), "scene")
        members = f"of {layout.members} on the {self.task.direction}"
        if self._has_whole_cells():
            return f"{format_count(len(self) // layout.links, layout.noun)} {members}"
        return f"{format_count(len(self), 'scene')} from {layout.noun}s {members}"

    def _index_columns(self) -> dict[str, list[Any]]:
        layout, is_whole = self.layout, self._has_whole_cells()
        rows = torch.arange(len(self), device="cpu") if is_whole else layout.row_numbers(len(self))
        _, _, station, user = layout.unravel(rows)
        indices = {"cell": rows // layout.links, "station": station, "user": user}
        if layout.stations == 1:
            del indices["station"]
        is_known = is_whole or layout.rows is not None
        return {name: i.tolist() if is_known else [None] * len(i) for name, i in indices.items()}

    def _has_whole_cells(self) -> bool:
        """Tell whether the rows form cells. The values count too, for the sake of old files."""
        layout, values = self.layout, objective_values(self).nan_to_num()
        if not layout.is_whole(len(self), layout.links):
            return False
        return values.equal(layout.for_each_scene(layout.by_cell(values)))


# Set here, since the dataclass would take a descriptor in its body for the field's default.
Solution.covariance = _CovarianceField()  # type: ignore[assignment]
Solution.task = _DerivedField("task", lambda solution: from_settings(solution.settings))  # type: ignore[assignment]
Solution.layout = _DerivedField("layout", lambda solution: solution.task.layout)  # type: ignore[assignment]


def objective_values(solution: Solution) -> Tensor:
    """Return ``[B]`` the capacity of each link, or the objective of each scene's cell."""
    return solution.capacity if solution.objective is None else solution.objective


def cell_values(solution: Solution) -> Tensor:
    """Return ``[cells]`` the capacity of each link, or the objective of each cell."""
    return solution.layout.by_cell(objective_values(solution))


def describe_objective(solution: Solution) -> str:
    """Say in words what the search for a solution optimised."""
    task, settings = solution.task, solution.settings
    text = f"the {objective_name(task)}"
    if settings.get("method") == "sepm":
        text = "the rate of the strongest eigenmode"
    elif task.links > 1:
        text += f" on the {task.direction}"
    if task.power_control:
        text += " with power control"
    if task.serving:
        text += " with one station for each user"
    group = settings.get("group", 1)
    return text if group == 1 else f"{text}, averaged over groups of {group}"


def _maximised_something_else(settings: dict[str, Any]) -> bool:
    """Tell whether the search maximised another quantity than :func:`objective_values`."""
    return settings.get("method") == "sepm" or settings.get("group", 1) != 1


def fill_rolls(record: Any) -> None:
    """Set the missing rolls of a frozen dataclass with boresights ``tx`` and ``rx`` to zero."""
    for name, boresights in (("tx_roll", record.tx), ("rx_roll", record.rx)):
        roll, shape = getattr(record, name), boresights.shape[:-1]
        # After dataclasses.replace with other boresights, zero rolls may have the old shape.
        if roll is NO_ROLL or (roll.shape != shape and not roll.any()):
            object.__setattr__(record, name, boresights.new_zeros(shape))


def lazy_covariance(precoder: Tensor, covariance: Tensor | None = None) -> Any:
    """Make the argument ``covariance`` of a :class:`Solution` from its precoders."""
    return LazyCovariance(precoder, covariance)


def stored_covariance(solution: Solution) -> LazyCovariance:
    """Return the solution's covariances as they are stored, without computing them."""
    return vars(solution)["covariance"]


def replace_fields(solution: Solution, **changes: Any) -> Solution:
    """Copy a solution with some fields changed.

    Unlike ``dataclasses.replace``, this does not read, and so compute, the covariances.
    """
    return Solution(**vars(solution) | changes)


def map_tensors(solution: Solution, change: Callable[[Tensor], Tensor]) -> Solution:
    """Copy a solution with ``change`` applied to each of its tensors."""
    changes = to_fields({name: change(value) for name, value in small_tensors(solution).items()})
    return replace_fields(solution, **changes, covariance=stored_covariance(solution).map(change))


def small_tensors(solution: Solution) -> dict[str, Tensor]:
    """Return the tensors other than the covariances, named as by :meth:`Solution.tensors`."""
    return _flatten(vars(solution))


def _flatten(values: Mapping[str, Any]) -> dict[str, Tensor]:
    tensors = {}
    for name, value in values.items():
        if isinstance(value, Tensor):
            tensors[name] = value
        elif isinstance(value, dict) and name != "settings":
            tensors |= {f"{name}.{key}": tensor for key, tensor in value.items()}
    return tensors


def to_fields(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Turn tensors with the names of :func:`small_tensors` into the fields of a solution."""
    values: dict[str, Any] = {}
    for path, tensor in tensors.items():
        name, is_in_dict, key = path.partition(".")
        values[name] = values.get(name, {}) | {key: tensor} if is_in_dict else tensor
    return values


def join_histories(histories: Sequence[Tensor]) -> Tensor:
    """Concatenate histories ``[B_i, ..., T_i]``, repeating the last column of the shorter ones."""
    length = max(history.shape[-1] for history in histories)
    columns = torch.arange(length, device=histories[0].device)
    return torch.cat(
        [history[..., columns.clamp_max(history.shape[-1] - 1)] for history in histories]
    )
