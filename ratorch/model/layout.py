"""The meaning of a batch's rows: which cell, base station and user each one is."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ratorch.errors import InputError
from ratorch.model.batched import format_count
from ratorch.model.link import RX, TX


@dataclass(frozen=True)
class Layout:
    """Views the rows of scenes or of a solution as ``[problems, G, J, K]``.

    A row is the link between one of ``J`` base stations and one of ``K`` users. Those ``J K`` rows
    are a cell, which is called a network if it has several stations. A problem is a group of ``G``
    cells that share their boresights, such as realisations of one cell.

    Example:
        >>> import ratorch
        >>> solution = ratorch.Scenario.load("cells").solve(count=3)
        >>> solution.layout.by_user(solution.capacity).shape
        torch.Size([3, 4])
        >>> solution.layout.by_cell(solution.objective).shape
        torch.Size([3])

    Attributes:
        station_end: The end of each link at which the base station is: 0 for tx, or 1 for rx.
        rows: None if the rows are whole problems, in order. After a selection that breaks them
            up, ``[B]`` the number that each row had before, on the CPU.
    """

    users: int = 1
    stations: int = 1
    group: int = 1
    station_end: int = TX
    rows: Tensor | None = field(default=None, compare=False, repr=False)

    # Views of tensors that have one row for each scene.

    def view(self, values: Tensor) -> Tensor:
        """View ``[B, ...]`` as ``[problems, G, J, K, ...]``."""
        self._require_whole(len(values), self.size)
        shape = len(values) // self.size, self.group, self.stations, self.users
        return values.unflatten(0, shape)

    def by_cell(self, values: Tensor) -> Tensor:
        """Return ``[cells, ...]`` of ``values`` that each cell repeats, such as the objective."""
        return self.by_link(values)[:, 0, 0]

    def by_user(self, values: Tensor) -> Tensor:
        """Return ``[cells, K, ...]`` of ``values`` that each user repeats, such as its rate."""
        return self.by_link(values)[:, 0]

    def by_station(self, values: Tensor) -> Tensor:
        """Return ``[cells, J, ...]`` of ``values`` that each station repeats, like boresights."""
        return self.by_link(values)[:, :, 0]

    def by_link(self, values: Tensor) -> Tensor:
        """View ``[B, ...]`` as ``[cells, J, K, ...]``."""
        self._require_whole(len(values), self.links)
        return values.unflatten(0, (len(values) // self.links, self.stations, self.users))

    def by_panel(self, values: Tensor, end: int) -> Tensor:
        """View ``[B, ...]`` as ``[cells, panels at that end, scenes of one panel, ...]``."""
        by_link = self.by_link(values)
        return by_link if end == self.station_end else by_link.transpose(1, 2)

    def for_each_scene(self, values: Tensor) -> Tensor:
        """Repeat ``[cells, ...]`` for the scenes of each cell. This undoes :meth:`by_cell`."""
        return values if self.links == 1 else values.repeat_interleave(self.links, 0)

    def panel_indices(self, count: int, end: int, device: torch.device) -> Tensor:
        """Return ``[count]`` which of its cell's panels each scene has at ``end``."""
        _, _, stations, users = self.unravel(torch.arange(count, device=device))
        return stations if end == self.station_end else users

    def shares_panel(self, values: Tensor, end: int, tolerance: float = 1e-6) -> bool:
        """Tell whether the scenes that share a panel at ``end`` give it the same ``values``."""
        by_panel = self.by_panel(values, end)
        return bool(((by_panel - by_panel[:, :, :1]).abs() <= tolerance).all())

    # Sizes and names.

    @property
    def links(self) -> int:
        """The number ``J K`` of rows in a cell."""
        return self.stations * self.users

    @property
    def size(self) -> int:
        """The number ``G J K`` of rows in a problem."""
        return self.group * self.links

    @property
    def user_end(self) -> int:
        """The end of each link at which the user is."""
        return RX if self.station_end == TX else TX

    @property
    def panel_counts(self) -> tuple[int, int]:
        """The number of transmit panels and of receive panels in one cell."""
        counts = self.stations, self.users
        return counts if self.station_end == TX else counts[::-1]

    @property
    def noun(self) -> str:
        """What a message calls one cell."""
        return "cell" if self.stations == 1 else "network"

    @property
    def members(self) -> str:
        """What one cell consists of, such as ``"3 stations and 4 users"``."""
        users = format_count(self.users, "user")
        return users if self.stations == 1 else f"{self.stations} stations and {users}"

    # Following the rows when a batch is sliced, reversed or joined.

    def row_numbers(self, count: int) -> Tensor:
        """Return ``[count]`` each row's place in ``[problems, G, J, K]``, flattened, on the CPU."""
        return torch.arange(count, device="cpu") if self.rows is None else self.rows

    def unravel(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Split row numbers into the indices of their problem, cell in it, station and user."""
        cells, links = rows // self.links, rows % self.links
        return cells // self.group, cells % self.group, links // self.users, links % self.users

    def is_whole(self, count: int, size: int) -> bool:
        """Tell whether ``count`` rows are whole blocks of ``size``: cells, or problems."""
        if self.rows is None or count % size or count == 0:
            return count % size == 0
        blocks = self.rows.view(-1, size)
        first = blocks[:, :1] // size * size
        return blocks.equal(first + torch.arange(size, device="cpu"))

    def select(self, index: Any, count: int) -> Self:
        """Return the layout of the rows that a slice or indices choose among ``count``."""
        if self.size == 1:
            return self
        on_host = index.cpu() if isinstance(index, Tensor) else index
        return self._with_rows(self.row_numbers(count)[on_host])

    def reversed(self) -> Self:
        """Return the layout of the same rows with their ends exchanged."""
        return replace(self, station_end=self.user_end)

    @classmethod
    def cat(cls, layouts: Sequence[Self], counts: Sequence[int]) -> Self:
        """Join the layouts of batches of ``counts`` rows. If they differ, rows are single links."""
        first = layouts[0]
        if any(layout != first for layout in layouts):
            return cls()
        # Parts of problems keep their numbers, so that they can meet again. Others get new ones.
        parts = [layout.rows for layout in layouts if layout.rows is not None]
        if not parts:
            return first
        unused = (max(int(rows.max()) for rows in parts) // first.size + 1) * first.size
        rows = [
            layout.row_numbers(count) + (unused + sum(counts[:index]) * first.size)
            if layout.rows is None
            else layout.rows
            for index, (layout, count) in enumerate(zip(layouts, counts, strict=True))
        ]
        return first._with_rows(torch.cat(rows))

    def _with_rows(self, rows: Tensor) -> Self:
        layout = replace(self, rows=rows)
        return replace(self, rows=None) if layout.is_whole(len(rows), self.size) else layout

    def _require_whole(self, count: int, size: int) -> None:
        if self.rows is not None and count != len(self.rows):
            raise InputError(f"the layout is for {len(self.rows)} rows, not for {count}")
        if not self.is_whole(count, size):
            whole = "whole" if size == self.links else f"whole groups of {self.group}"
            raise InputError(
                f"these {count} rows are not {whole} {self.noun}s of {self.members}, in order"
            )
