"""The order of a table's transmitters or receivers, and the places of those that have no rows."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.table import NUMBER, to_float

Label = Any
"""A number or a name. The labels of one column are all of one kind."""
# A name such as "UE 12".
_NUMBERED_NAME = re.compile(r"((?:[^\W\d]|[ #-])+)(\d{1,15})")


def parse_labels(cells: Sequence[str]) -> list[Label]:
    """Convert a column to numbers if it holds numbers, or one word with a number."""
    texts = set(cells)
    matches = [_NUMBERED_NAME.fullmatch(cell) for cell in texts]
    numbers: dict[str, float] = {}
    if all(NUMBER.fullmatch(cell) for cell in texts):
        numbers = {cell: to_float(cell) for cell in texts}
    elif all(matches) and len({match[1] for match in matches if match}) == 1:
        numbers = {match[0]: float(match[2]) for match in matches if match}
    if len(set(numbers.values())) < len(texts):
        return list(cells)
    return [int(numbers[cell]) if numbers[cell].is_integer() else numbers[cell] for cell in cells]


def sort_key(label: Label) -> list[Any]:
    """Order numbers by value, and names alphabetically with ``a9`` before ``a10``."""
    if not isinstance(label, str):
        return [label]
    parts = re.split(r"(\d{1,15})", label.casefold())
    return [[int(part) if index % 2 else part for index, part in enumerate(parts)], label]


def distinct(labels: Iterable[Label]) -> list[Label]:
    """Return each label once, in the order of its first appearance."""
    return list(dict.fromkeys(labels))


class Column:
    """The transmitters or the receivers of a table, which form blocks of ``size`` in each drop.

    Args:
        name: What messages call one of them.
        drops: For each drop, the labels in the order of the rows, in a list for each label of the
            other column.
        size: The stations or the users of one cell.
        rows_have_order: Whether the order of the rows may say anything, as shuffled rows do not.
        rows_form_cells: Whether the rows are whole cells in the order that they have.
    """

    def __init__(
        self,
        name: str,
        drops: list[list[list[Label]]],
        size: int,
        rows_have_order: bool,
        rows_form_cells: bool,
    ) -> None:
        self.name, self.size, self.rows_form_cells = name, size, rows_form_cells
        self.rows_have_order = rows_have_order
        lists = [distinct(chain(*drop)) for drop in drops]
        self.known = set(chain(*lists))
        self.recur = len(self.known) < sum(map(len, lists))
        self.have_no_gaps = _span(self.known) == len(self.known)
        self.are_names = isinstance(lists[0][0], str)
        # All labels that a drop may have, with those that no drop has.
        self.expected: list[Label] = []
        if _span(self.known) < 2 * len(self.known):
            self.expected = list(range(min(self.known), max(self.known) + 1))
        elif self.recur:
            of_rows = self._order_of_rows(list(chain(*drops))) if self.are_names else None
            self.expected = of_rows or sorted(self.known, key=sort_key)
        self.block_of = {label: index // size for index, label in enumerate(self.expected)}

    def blocks(self, drop: list[list[Label]]) -> list[list[Label]]:
        """Order the labels of one ``drop``, and cut them into blocks. The last may be short."""
        return self._cut(self._add_absent(self.order(drop)))

    def order(self, drop: list[list[Label]]) -> list[Label]:
        """Order numbers by their values, and names as the rows list them.

        Rows that already form cells were probably ordered on purpose, and keep their cells.
        """
        by_label, by_rows = sorted(set(chain(*drop)), key=sort_key), self._order_of_rows(drop)
        if self.size == 1 or by_rows == by_label:
            return by_label
        if self.are_names:
            if by_rows is None and len(by_label) > 1:
                defer_warning(
                    f"its rows show no order of the {self.name}s, so their names are taken in "
                    "alphabetical order: to choose another, number them"
                )
            return by_rows or by_label
        if by_rows is None or not self.rows_form_cells:
            return by_label
        has_same_blocks = sorted(map(sorted, self._cut(by_rows))) == self._cut(by_label)
        if has_same_blocks and self.have_no_gaps:
            return by_label
        defer_warning(
            f"its {self.name}s are taken in the order of their rows, which is not that of their "
            "numbers: sort the rows, or number them in the order that is meant"
        )
        return by_rows

    def _order_of_rows(self, lists: list[list[Label]]) -> list[Label] | None:
        """Return the order of the labels that all ``lists`` agree with, if they show one."""
        order, longest = distinct(chain(*lists)), max(lists, key=len)
        if len(longest) == len(order):
            order = longest
        elif any(len(labels) != self.size for labels in lists):
            return None
        place = {label: index for index, label in enumerate(order)}
        agree = all(labels == sorted(labels, key=place.__getitem__) for labels in lists)
        return order if agree and self.rows_have_order else None

    def _add_absent(self, labels: list[Label]) -> list[Label]:
        """Complete the blocks with labels that have no rows, as other drops or gaps show them."""
        size, own = self.size, set(labels)
        blocks = sorted({self.block_of[label] for label in own}) if self.expected else []
        completed = [label for i in blocks for label in self.expected[i * size : (i + 1) * size]]
        absent = set(completed) - own
        # Labels from all over the range were picked from a larger set, and nothing is absent.
        are_picked = len(blocks) > 1 and len(absent) > len(own)
        if not absent or are_picked or (absent & self.known and not self.recur):
            return labels
        if len(labels) % size and len(completed) % size == 0:
            if absent - self.known:
                defer_warning(
                    f"{self._describe_absence()} taken to be blocked: to confirm that, give each "
                    "a row of NaN"
                )
            return completed
        if len(labels) > size or len(completed) % size == 0:
            defer_warning(
                f"{self._describe_absence()} left out, so later ones take their places: if they "
                "are blocked, give each a row of NaN"
            )
        return labels

    def _describe_absence(self) -> str:
        gap = next((label for label in self.expected if label not in self.known), None)
        which = "in some drops" if gap is None else f"at all, such as number {gap},"
        return f"{self.name}s that have no rows {which} are"

    def _cut(self, labels: list[Label]) -> list[list[Label]]:
        return [labels[start : start + self.size] for start in range(0, len(labels), self.size)]


def _span(labels: Iterable[Label]) -> float:
    """Count the whole numbers from the least label to the greatest. Other labels have no span."""
    numbers = list(labels)
    are_whole = all(isinstance(label, int) for label in numbers)
    return max(numbers) - min(numbers) + 1 if are_whole else float("inf")
