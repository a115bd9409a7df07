"""The values that differ between a task's cells: weights, stations, targets, data and starts.

The user may give one row for all, or a row for each problem, cell or scene. :func:`bind` brings all
of them to a row for each cell, so that :func:`select_cells` can cut a task like its scenes.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model import cap
from ratorch.model.layout import Layout
from ratorch.model.scenes import Scenes
from ratorch.tasks.parsing import parse_data
from ratorch.tasks.task import Task
from ratorch.variables import Variable

TABLE_FIELDS = ("weights", "serving", "sinr_db")
# Scenes are scored this many at a time to find the strongest stations.
_SCENES_AT_ONCE = 4096

_Change = Callable[[str, Tensor], Tensor]


def bind(task: Task, scenes: Scenes) -> Task:
    """Return ``task`` for these ``scenes``: its functions of the scenes are replaced by values."""
    bound = copy.copy(task)
    fields, layout = vars(bound), task.layout
    if task.serving == "strongest":
        fields["serving"] = _strongest_stations(scenes, layout) if len(scenes) else None
    if task.data:
        fields["data"] = {
            name: _in_double_precision(parse_data(name, _call(value, scenes)), scenes.device)
            for name, value in task.data.items()
        }
    if isinstance(task.variables, dict):
        fields["variables"] = {
            name: _with_init(kind, kind.parse_init(kind.init(scenes)))
            if callable(kind.init)
            else kind
            for name, kind in task.variables.items()
        }
    cells = len(scenes) // layout.links
    if cells == 0:
        return bound
    return _map_rows(bound, lambda name, rows: _for_each_cell(name, rows, layout, cells))


def select_cells(task: Task, index: slice | Tensor, cells: int) -> Task:
    """Return the task of the cells that ``index`` chooses among ``cells``."""

    def select(name: str, rows: Tensor) -> Tensor:
        if len(rows) == 1:
            return rows
        on_device = index.to(rows.device) if isinstance(index, Tensor) else index
        return _for_each_cell(name, rows, task.layout, cells)[on_device]

    return _map_rows(task, select)


def tables(task: Task) -> dict[str, list[Any]]:
    """Return those of the fields with a value for each user that have a row for each cell."""
    fields = {name: getattr(task, name) for name in TABLE_FIELDS}
    return {
        name: value
        for name, value in fields.items()
        if isinstance(value, list) and value and isinstance(value[0], list)
    }


def _map_rows(task: Task, change: _Change) -> Task:
    """Copy ``task`` with ``change`` applied to each value that has rows. It gets the name too."""
    changed = copy.copy(task)
    fields = vars(changed)
    for name, rows in tables(task).items():
        dtype = torch.long if name == "serving" else torch.float64
        fields[name] = change(name, torch.tensor(rows, dtype=dtype, device="cpu")).tolist()
    if task.data:
        fields["data"] = {
            name: change(f"data: {name!r}", value) if getattr(value, "ndim", 0) else value
            for name, value in task.data.items()
        }
    if isinstance(task.variables, dict):
        fields["variables"] = {
            name: _with_init(kind, change(f"init of {name!r}", kind.init))
            if isinstance(kind.init, Tensor)
            else kind
            for name, kind in task.variables.items()
        }
    return changed


def _for_each_cell(name: str, rows: Tensor, layout: Layout, cells: int) -> Tensor:
    """Bring ``rows`` to one for each cell. A single row, which all cells share, stays single."""
    problems, scenes = cells // layout.group, cells * layout.links
    if len(rows) in (1, cells):
        return rows
    if len(rows) == problems:
        return rows.repeat_interleave(layout.group, 0)
    if len(rows) == scenes and name.startswith("data"):
        return with_channel_axes(layout.by_link(rows), layout)
    if len(rows) == scenes and name.startswith("init"):
        return layout.by_cell(rows)
    unit = "scenes" if layout.links == 1 else f"{layout.noun}s"
    groups = f", in {problems} groups" if layout.group > 1 else ""
    raise InputError(
        f"{name} has {len(rows)} rows, but there are {cells} {unit}{groups}. Give a row for each, "
        "or one row for all, as values[None]"
    )


def with_channel_axes(by_link: Tensor, layout: Layout) -> Tensor:
    """Drop those axes of ``[B, J, K, ...]`` that a task's functions do not get."""
    if layout.stations > 1:
        return by_link
    return by_link[:, 0] if layout.users > 1 else by_link[:, 0, 0]


@torch.no_grad()
def _strongest_stations(scenes: Scenes, layout: Layout) -> list[list[int]]:
    """Find for each user the station of the most received power, summed over a group."""
    upright, powers = cap.normal(scenes.device), []
    for first in range(0, len(scenes), _SCENES_AT_ONCE):
        link = scenes[first : first + _SCENES_AT_ONCE].snr_link()
        h = link.channel(upright.expand(scenes.tx.count, 3), upright.expand(scenes.rx.count, 3))
        powers.append(h.abs().square().sum((1, 2)))
    return layout.view(torch.cat(powers)).sum(1).argmax(1).tolist()


def _call(value: Any, scenes: Scenes) -> Any:
    return value(scenes) if callable(value) else value


def _in_double_precision(values: Tensor, device: torch.device) -> Tensor:
    if values.is_complex():
        return values.to(device, torch.complex128)
    return values.to(device, torch.float64 if values.is_floating_point() else values.dtype)


def _with_init(variable: Variable, init: Tensor) -> Variable:
    changed = copy.copy(variable)
    changed.init = init
    return changed
