"""Represents MATLAB's cell arrays as lists and its structs as dicts, for every MAT version."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits

# None stands for what only MATLAB can read: an object, a function, a sparse matrix.
Tree: TypeAlias = "NDArray[Any] | list[Tree] | dict[str, Tree] | None"
Shape = tuple[int, ...]
EMPTY = np.zeros((0, 0))


class SizeCounter:
    """Counts the arrays and bytes inside one variable, and refuses it once it is past a limit."""

    def __init__(self, name: str) -> None:
        self.name, self.arrays, self.size = name, 0, 0

    def add(self, depth: int, arrays: int = 0, size: int = 0) -> None:
        """Count ``arrays`` and ``size`` bytes that are about to be read, ``depth`` levels down."""
        self.arrays, self.size = self.arrays + arrays, self.size + size
        limits.check(depth, limits.NESTED_DEPTH, f"levels of cells and structs in {self.name}")
        limits.check(self.arrays, limits.NESTED_ARRAYS, f"arrays in {self.name}")
        limits.check(self.size, limits.NESTED_BYTES, f"bytes in {self.name}")


def cell_array(items: list[Tree], shape: Shape) -> Tree:
    """Arrange cells, which MATLAB stores column by column, as a list or as a list of rows."""
    if not items or len(items) in shape:
        return items
    return [items[row :: shape[0]] for row in range(shape[0])]


def struct_array(fields: dict[str, list[Tree]], shape: Shape) -> Tree:
    """Build one struct as a dict, or a struct array as a cell array of dicts."""
    items: list[Tree] = [
        dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)
    ]
    return items[0] if len(items) == 1 else cell_array(items, shape)


def decode_characters(codes: NDArray[Any]) -> NDArray[np.str_]:
    """Convert a matrix of character codes to one string for each row."""
    rows = codes.reshape(len(codes), -1) if codes.size else ()
    return np.array(
        [row.astype("<u4").tobytes().decode("utf-32-le", "replace") for row in rows], str
    )


def split_fields(name: str, tree: Tree) -> dict[str, Tree]:
    """Split a tree into its fields: each dotted name gets one array, or nested lists of arrays.

    A struct array thus becomes one cell array for each field. An entry that lacks a field has an
    empty array there.
    """
    if isinstance(tree, dict):
        parts = [split_fields(f"{name}.{field}", value) for field, value in tree.items()]
        return {key: value for part in parts for key, value in part.items()}
    if not isinstance(tree, list):
        return {name: tree}
    parts = [split_fields(name, item) for item in tree]
    keys = dict.fromkeys(key for part in parts for key in part)
    limits.check(len(keys) * len(parts), limits.NESTED_ARRAYS, f"arrays in {name}")
    return {key: [part.get(key, EMPTY) for part in parts] for key in keys}


def iter_leaves(tree: Tree) -> Iterator[Tree]:
    """Yield the items of nested lists, in order."""
    if isinstance(tree, list):
        for item in tree:
            yield from iter_leaves(item)
    else:
        yield tree


def require_array(name: str, tree: Tree) -> NDArray[Any]:
    """Return ``tree`` if it is one array, and otherwise say how to save it as one."""
    if tree is None:
        raise InputError(
            f"{name} is a sparse matrix or an object, which only MATLAB can read: save "
            "full(x) for a sparse matrix, table2struct(x) for a table, and struct(x) for an object"
        )
    if not isinstance(tree, np.ndarray):
        raise InputError(f"{name} is a cell or a struct: save a plain array")
    return tree
