"""The arrays of a file, wherever cells and structs put them, fitted to ``[scenes, paths]``."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile, as_numbers
from ratorch.io.decoding.nesting import Shape, Tree, by_field, leaves, plain
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.path_names import last_part, meaning

Array = NDArray[Any]


class Variables:
    """Every array of a file. A struct's fields have dotted names, such as ``users.paths.a``.

    Attributes:
        sizes: The number of values under each name.
        shapes: The shape of those that are one array. The others are cell arrays.
        unread: Why each of the other variables could not be read.
    """

    def __init__(self, file: ArrayFile) -> None:
        self.file = file
        self.shapes = {n: shape for n, shape in file.shapes.items() if n not in file.nested}
        self.sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        self.unread: dict[str, InputError] = {}
        self._trees: dict[str, Tree] = {}
        for name in (name for name in file.shapes if name in file.nested):
            try:
                self._trees |= by_field(name, file.tree(name))
            except InputError as error:
                self.unread[name] = error
        for name, tree in self._trees.items():
            while isinstance(tree, list) and len(tree) == 1:
                self._trees[name] = tree = tree[0]
            self.sizes[name] = sum(getattr(leaf, "size", 0) for leaf in leaves(tree))
            if not isinstance(tree, list):
                self.shapes[name] = getattr(tree, "shape", ())

    def find(self, key: str) -> str | None:
        """The name of the variable ``key``, or else of the one field that is called so."""
        names = [key] if key in self.sizes else [n for n in self.sizes if last_part(n) == key]
        if len(names) > 1:
            raise InputError(f"it has both {names[0]} and {names[1]}: save the one that is meant")
        return names[0] if names else None

    def tree(self, name: str) -> Tree:
        """One array, or nested lists of them."""
        if name not in self._trees:
            self._trees[name] = self.file.tree(name)
        return self._trees[name]

    def shape(self, name: str) -> Shape:
        """That of ``name``, which is no cell array."""
        return plain(name, self._trees[name]).shape if name in self._trees else self.shapes[name]

    def holds_matrices(self, name: str) -> bool:
        """Whether ``name`` is one array of shape ``[B, L, 2, 2]`` or ``[L, 2, 2]``."""
        shape = self.shapes.get(name, ())
        return len(shape) in (3, 4) and shape[-2:] == (2, 2)

    def vector(self, name: str) -> Array:
        """All the numbers under ``name``."""
        limits.check(self.sizes[name], limits.SCENES, f"values of {name}")
        return _joined(name, self.tree(name))

    def scalar(self, name: str) -> float:
        """The one number under ``name``, which each entry of a struct array may repeat."""
        if name in self.shapes and self.sizes[name] > 1:
            raise InputError(f"{name} must be one number, but has shape {list(self.shapes[name])}")
        values = np.unique(self.vector(name))
        if len(values) != 1:
            raise InputError(f"{name} must be one number, the same for all scenes")
        return float(values[0])


class Grid:
    """The scenes and the paths, or scatterers, that one leading array has, and the others fit.

    Attributes:
        shape: ``[B, L]``
        present: ``[B, L]``, false where a scene's cell has ended.
    """

    def __init__(
        self,
        variables: Variables,
        shape: tuple[int, int],
        lengths: list[int] | None = None,
        transposed: bool = False,
    ) -> None:
        self.variables, self.shape, self._transposed = variables, shape, transposed
        self._lengths = np.full(shape[0], shape[1]) if lengths is None else np.array(lengths)
        self.present = np.arange(shape[1]) < self._lengths[:, None]

    def values(self, name: str, dtype: type = np.float64) -> Array:
        """``name`` as ``[B, L]``: from that shape, one value, one scene's vector, or cells."""
        if name not in self.variables.shapes:
            return self.padded(self._rows(name, dtype), dtype)
        layout = self._layout(name)
        array = as_numbers(name, self.variables.tree(name), dtype)
        array = array.T if self._transposed else array
        return np.broadcast_to(array.reshape(layout), self.shape).copy()

    def padded(self, rows: list[Array], dtype: type = np.float64, tail: Shape = ()) -> Array:
        """One array ``[B, L, *tail]`` from that of each scene."""
        array: Array = np.zeros((*self.shape, *tail), dtype)
        for scene, length, row in zip(array, self._lengths, rows, strict=True):
            scene[:length] = row
        return array

    def fits(self, name: str) -> bool:
        """Whether ``name`` has a value, or a matrix, for each path."""
        size = self.variables.sizes[name] // (4 if self.variables.holds_matrices(name) else 1)
        return size > 1 and size in (self.present.sum(), self.present.size)

    def _layout(self, name: str) -> Shape:
        given, shape = self.variables.shape(name), self.shape
        stored = given[::-1] if self._transposed else given
        size, shared = math.prod(stored), not _is_angle(name)
        vector = len(stored) <= 2 and size in stored
        if stored == (shape[0], 1) and shape[0] == shape[1] > 1:
            raise InputError(
                f"{name} could be one value a scene or one a path: give it shape {[*shape]}"
            )
        if stored == shape or (vector and size == math.prod(shape) and (1 in shape or size == 0)):
            return shape
        if size == 1 and (shared or shape == (1, 1)):
            return 1, 1
        if stored == (shape[0], 1) and shared:
            return shape[0], 1
        if vector and size == shape[1]:
            return 1, size
        needed = shape[::-1] if self._transposed else shape
        raise InputError(f"{name} has shape {list(given)}, but needs {list(needed)}")

    def _rows(self, name: str, dtype: type) -> list[Array]:
        tree = self.variables.tree(name)
        cells = list(leaves(tree))
        cells = cells if len(cells) == self.shape[0] else _innermost(tree)
        if len(cells) != self.shape[0]:
            count = len(list(leaves(tree)))
            raise InputError(f"{name} has {count} cells, but there are {self.shape[0]} scenes")
        rows = [_joined(name, cell, dtype) for cell in cells]
        for scene, (row, length) in enumerate(zip(rows, self._lengths, strict=True)):
            if len(row) != length and (len(row) != 1 or _is_angle(name)):
                raise InputError(
                    f"{name} has {len(row)} values in scene {scene}, but needs {length}"
                )
        return rows


def ragged(
    variables: Variables, name: str, count: float | None, width: int = 1
) -> tuple[Grid, list[Tree]]:
    """The grid of the cell array ``name``, and the cells of each of its scenes.

    Args:
        count: The number of scenes, if the file states it.
        width: The values that one path or scatterer has in it.
    """
    tree = variables.tree(name)
    assert isinstance(tree, list)
    cells = list(leaves(tree))
    sizes = {getattr(cell, "size", 0) for cell in cells}
    flat = not any(isinstance(item, list) for item in tree)
    kind = "path" if width == 1 else "scatterer"
    if max(sizes) <= width and count != len(cells) and not (flat and 0 in sizes):
        cells = _innermost(tree)
        if flat and count is None:
            doubt(
                f"each of the {len(tree)} entries of {name} is taken for a {kind} of one scene: "
                f"save count = 1 to confirm it, or count = {len(tree)} if each is a scene"
            )
    if len(cells) > len(tree):
        doubt(
            f"{name} has {len(tree)} groups of scenes, which are read one after the other, "
            "and a matrix of cells row by row"
        )
    lengths = [sum(getattr(a, "size", 0) for a in leaves(cell)) // width for cell in cells]
    limits.check_scenes(len(cells), max(lengths), scatterers=width > 1)
    return Grid(variables, (len(cells), max(lengths)), lengths), cells


def _innermost(tree: Tree) -> list[Tree]:
    """The lists that hold no lists, and arrays that stand in the place of one."""
    if isinstance(tree, list) and any(isinstance(item, list) for item in tree):
        return [inner for item in tree for inner in _innermost(item)]
    return [tree]


def _joined(name: str, cells: Tree, dtype: type = np.float64) -> Array:
    """The vectors in ``cells``, end to end."""
    arrays = [as_numbers(name, cell, dtype) for cell in leaves(cells)]
    for array in arrays:
        if array.size > 1 and array.size not in array.shape:
            raise InputError(
                f"{name} has a cell of shape {list(array.shape)}: give each scene one vector"
            )
    return np.concatenate([array.ravel() for array in arrays])


def _is_angle(name: str) -> bool:
    return meaning(name).role.startswith(("theta", "phi"))
