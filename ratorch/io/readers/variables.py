"""Lists the arrays of a NumPy or MATLAB file, including those inside cell arrays and structs."""

import math

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array, ArrayFile, as_numbers
from ratorch.io.decoding.nesting import Shape, Tree, iter_leaves, require_array, split_fields
from ratorch.io.readers.path_names import field_name


class Variables:
    """The variables of a file. The fields of a struct have dotted names, such as ``users.rays.a``.

    A field of a struct array is treated as a cell array, with one cell for each struct.

    Attributes:
        sizes: The number of values of each variable.
        shapes: The shape of each variable that is one array. The others are cell arrays.
        errors: The error of each variable that could not be read.
    """

    def __init__(self, file: ArrayFile) -> None:
        self.file = file
        self.shapes = {n: shape for n, shape in file.shapes.items() if n not in file.nested}
        self.sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        self.errors: dict[str, InputError] = {}
        self._trees: dict[str, Tree] = {}
        for name in file.shapes:
            if name in file.nested:
                try:
                    self._trees |= split_fields(name, file.tree(name))
                except InputError as error:
                    self.errors[name] = error
        for name, tree in self._trees.items():
            while isinstance(tree, list) and len(tree) == 1:
                tree = tree[0]
            self._trees[name] = tree
            self.sizes[name] = count_values(tree)
            if not isinstance(tree, list):
                self.shapes[name] = getattr(tree, "shape", ())

    def find(self, key: str, beside: str | None = None) -> str | None:
        """Return the name of the variable ``key``, or else of the only field called ``key``.

        If the variable ``beside`` is in no struct, fields are not searched. A struct then usually
        holds the settings of the script that saved the file.
        """
        if key in self.sizes:
            return key
        if beside is not None and "." not in beside:
            return None
        names = [name for name in self.sizes if field_name(name) == key]
        if len(names) > 1:
            raise InputError(f"it has both {names[0]} and {names[1]}: save the one that is meant")
        return names[0] if names else None

    def siblings(self, name: str) -> list[str]:
        """Return the variables that are in the same struct as ``name``, or like it in none."""
        struct = name.rpartition(".")[0]
        return [other for other in self.sizes if other.rpartition(".")[0] == struct]

    def read(self, name: str) -> Tree:
        """Read a variable, as one array or as nested lists of arrays."""
        if name not in self._trees:
            self._trees[name] = self.file.tree(name)
        return self._trees[name]

    def array_shape(self, name: str) -> Shape:
        """Return the shape of a variable that must be one array, without reading its values."""
        if name in self._trees:
            return require_array(name, self._trees[name]).shape
        return self.shapes[name]

    def holds_matrices(self, name: str) -> bool:
        """Tell whether a variable is one array of shape ``[B, L, 2, 2]`` or ``[L, 2, 2]``."""
        shape = self.shapes.get(name, ())
        return len(shape) in (3, 4) and shape[-2:] == (2, 2)

    def read_vector(self, name: str) -> Array:
        """Read all the numbers of a variable as one vector."""
        limits.check(self.sizes[name], limits.SCENES, f"values of {name}")
        return join_vectors(name, self.read(name))

    def read_scalar(self, name: str) -> float:
        """Read a variable that is one number. Each struct of a struct array may repeat it."""
        if name in self.shapes and self.sizes[name] > 1:
            raise InputError(f"{name} must be one number, but has shape {list(self.shapes[name])}")
        values = np.unique(self.read_vector(name))
        if len(values) != 1:
            raise InputError(f"{name} must be one number, the same for all scenes")
        return float(values[0])


def count_values(tree: Tree) -> int:
    """Count the values of all the arrays in ``tree``."""
    return sum(getattr(leaf, "size", 0) for leaf in iter_leaves(tree))


def join_vectors(name: str, tree: Tree, dtype: type = np.float64) -> Array:
    """Concatenate the row or column vectors in ``tree``."""
    arrays = [as_numbers(name, leaf, dtype) for leaf in iter_leaves(tree)]
    for array in arrays:
        if array.size > 1 and array.size not in array.shape:
            raise InputError(
                f"{name} has a cell of shape {list(array.shape)}: give each scene one vector"
            )
    return np.concatenate([array.ravel() for array in arrays])
