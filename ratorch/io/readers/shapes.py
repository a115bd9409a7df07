"""Brings the variables of a NumPy or MATLAB file to the shape ``[B, L]``.

Every decision about shapes is made here, in two steps. First one variable, the gains or the
scatterers' positions, fixes the number of scenes ``B`` and the number of paths or scatterers in
each. The result is a :class:`SceneGrid`. Then ``SceneGrid.read`` fits each other variable to it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import Array, as_numbers
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.nesting import Shape, Tree, iter_leaves
from ratorch.io.readers.content import ANGLES, mask_from_lengths, pad_scenes
from ratorch.io.readers.path_names import parse_name
from ratorch.io.readers.variables import Variables, count_values, join_vectors


@dataclass(frozen=True)
class SceneGrid:
    """The scenes of a file, and the paths or scatterers that each has.

    Attributes:
        present: ``[B, L]``, false after the end of a scene.
        transposed: Whether the file's arrays are ``[L, B]``.
        matrix_shape: The shape that the gains have in the file, if they are 2 x 2 matrices.
        transmitters: If the arrays have Sionna's axes, the length of that of the transmitters.
    """

    variables: Variables
    present: NDArray[np.bool_]
    transposed: bool = False
    matrix_shape: Shape | None = None
    transmitters: int | None = None

    @property
    def shape(self) -> Shape:
        """``[B, L]``"""
        return self.present.shape

    def read(self, name: str, dtype: type = np.float64) -> Array:
        """Read a variable as ``[B, L]``, or as ``[B, L, 2, 2]`` if it has the ``matrix_shape``."""
        if name not in self.variables.shapes:
            return pad_scenes(self._read_cells(name, dtype), self.present)
        if self.variables.shapes[name] == self.matrix_shape:
            return as_numbers(name, self.variables.read(name), dtype).reshape(*self.shape, 2, 2)
        broadcast_shape = self._broadcast_shape(name)
        array = as_numbers(name, self.variables.read(name), dtype)
        array = array.T if self.transposed else array
        return np.broadcast_to(array.reshape(broadcast_shape), self.shape).copy()

    def has_value_per_path(self, name: str) -> bool:
        """Tell whether a variable has one value, or one matrix, for each path."""
        size = self.variables.sizes[name] // (4 if self.variables.holds_matrices(name) else 1)
        return size > 1 and size in (self.present.sum(), self.present.size)

    def _broadcast_shape(self, name: str) -> Shape:
        """Return which of ``[B, L]``, ``[1, 1]``, ``[B, 1]`` and ``[1, L]`` an array stands for."""
        stored = self.variables.array_shape(name)
        shape = stored[::-1] if self.transposed else stored
        scenes, paths = self.shape
        size = math.prod(shape)
        is_vector = len(shape) <= 2 and size in shape
        grid_is_vector = 1 in self.shape or self.present.size == 0
        if shape == (scenes, 1) and scenes == paths > 1:
            raise InputError(
                f"{name} could be one value a scene or one a path: give it shape {[*self.shape]}"
            )
        if shape == self.shape or (is_vector and grid_is_vector and size == scenes * paths):
            return self.shape
        if self.transmitters and self.transmitters > 1:
            links = scenes // self.transmitters, self.transmitters, paths
            if len(shape) > 2 and _long_axes(shape) == _long_axes(links):
                return self.shape
        # With one long axis, only its place shows whether it counts scenes or paths.
        is_in_place = 1 not in self.shape or shape[-1:] == (paths,) or shape[-2:] == (paths, 1)
        if len(shape) > 2 and _long_axes(shape) == _long_axes(self.shape) and is_in_place:
            return self.shape
        if size == 1 and (_may_be_shared(name) or self.shape == (1, 1)):
            return 1, 1
        if shape == (scenes, 1) and _may_be_shared(name):
            return scenes, 1
        if is_vector and size == paths:
            return 1, paths
        needed = self.shape[::-1] if self.transposed else self.shape
        raise InputError(f"{name} has shape {list(stored)}, but needs {list(needed)}")

    def _read_cells(self, name: str, dtype: type) -> Array:
        """Read a cell array as one vector, which holds the scenes one after the other."""
        tree = self.variables.read(name)
        leaves = list(iter_leaves(tree))
        cells = leaves if len(leaves) == len(self.present) else _innermost_lists(tree)
        if len(cells) != len(self.present):
            raise InputError(
                f"{name} has {len(leaves)} cells, but there are {len(self.present)} scenes"
            )
        rows = []
        for scene, (cell, length) in enumerate(zip(cells, self.present.sum(1), strict=True)):
            row = join_vectors(name, cell, dtype)
            if len(row) != length and not (len(row) == 1 and _may_be_shared(name)):
                raise InputError(
                    f"{name} has {len(row)} values in scene {scene}, but needs {length}"
                )
            rows.append(row if len(row) == length else row.repeat(length))
        return np.concatenate(rows)


def find_path_grid(
    variables: Variables, gains: str, angles: list[str], count: float | None
) -> SceneGrid:
    """Find the scenes and their paths from the shape of the variable ``gains``.

    Args:
        angles: The names of the angles.
        count: The number of scenes, if the file states it.
    """
    if gains in variables.shapes:
        grid = _grid_of_gain_array(variables, gains, angles, count)
    else:
        grid, _ = _grid_of_cells(variables, gains, count, scatterers=False)
    if count not in (None, grid.shape[0]):
        found = f"holds {grid.shape[0]} scenes"
        if gains in variables.shapes:
            found = f"has shape {list(variables.shapes[gains])}"
        raise InputError(f"count is {count:g}, but {gains} {found}: count is the number of scenes")
    return grid


def read_positions(variables: Variables, name: str, count: float | None) -> tuple[SceneGrid, Array]:
    """Find the scenes and their scatterers, and read the positions ``[B, D, 3]``."""
    if name not in variables.shapes:
        grid, scenes = _grid_of_cells(variables, name, count, scatterers=True)
        return grid, pad_scenes(_join_positions(name, scenes), grid.present)
    stored = variables.array_shape(name)
    transposed = len(stored) == 2 and stored[0] == 3 != stored[1]
    shape = stored[::-1] if transposed else stored
    if stored in ((0,), (0, 0)):
        shape = (0, 3)
    if not 1 <= len(shape) <= 3 or shape[-1] != 3:
        raise InputError(f"{name} must have shape [B, D, 3] or [D, 3], not {list(stored)}")
    shape = (1, 1, *shape)[-3:]
    grid = SceneGrid(variables, _full_mask(shape[:2], scatterers=True))
    positions = as_numbers(name, variables.read(name))
    return grid, (positions.T if transposed else positions).reshape(shape)


def read_scatterer_matrices(grid: SceneGrid, name: str) -> Array:
    """Read matrices as ``[B, D, 2, 2]``. Those of one scene, or a single one, are repeated."""
    shape = (*grid.shape, 2, 2)
    if grid.variables.shapes.get(name) not in (shape, shape[1:], shape[2:]):
        raise InputError(f"{name} must be one array of shape {[*shape]}, {[*shape[1:]]} or [2, 2]")
    return np.broadcast_to(as_numbers(name, grid.variables.read(name), np.complex128), shape).copy()


def _grid_of_gain_array(
    variables: Variables, gains: str, angles: list[str], count: float | None
) -> SceneGrid:
    stored = variables.array_shape(gains)
    if variables.holds_matrices(gains):
        shape = stored[:-2]
        if len(shape) == 1:
            shape = (*shape, 1) if count == shape[0] else (1, *shape)
        return SceneGrid(variables, _full_mask(shape), matrix_shape=stored)
    if len(stored) > 2:
        angle_shape = variables.shapes.get(angles[0], ()) if angles else ()
        if len(stored) < 5:
            return SceneGrid(variables, _full_mask(_drop_unit_axes(gains, stored, angle_shape)))
        receivers, transmitters, paths = _sionna_axes(gains, stored, angle_shape)
        present = _full_mask((receivers * transmitters, paths))
        return SceneGrid(variables, present, transmitters=transmitters)
    if len(stored) == 2 and stored[1] != 1 and stored != (0, 0):
        if count == stored[1] != stored[0]:
            defer_warning(f"count is {count:g}, so each column of {gains} is taken for a scene")
            return SceneGrid(variables, _full_mask(stored[::-1]), transposed=True)
        return SceneGrid(variables, _full_mask(stored))
    # A vector holds the paths of one scene, or scenes of one path each. In MATLAB a column is an
    # ordinary vector, but in NumPy the shape [n, 1] is made on purpose.
    size = math.prod(stored)
    if count is None:
        all_columns = all(variables.shapes.get(name) == (size, 1) for name in (gains, *angles))
        one_path_each = all_columns and variables.file.path.suffix.lower() != ".mat"
    else:
        one_path_each = count == size
    return SceneGrid(variables, _full_mask((size, 1) if one_path_each else (1, size)))


def _drop_unit_axes(gains: str, stored: Shape, angle_shape: Shape) -> Shape:
    """Return ``[B, L]`` for gains that have further axes of length one."""
    paths = angle_shape[-1] if angle_shape else 1
    if len(_long_axes(stored)) == 2:
        paths = _long_axes(stored)[1]
    shape = math.prod(stored) // paths if paths > 0 else stored[0], paths
    _check_axes(gains, stored, shape, angle_shape, "with polarisation, [B, L, 2, 2] or [L, 2, 2]")
    return shape


def _sionna_axes(gains: str, stored: Shape, angle_shape: Shape) -> Shape:
    """Return ``[rx, tx, L]`` of gains with Sionna's axes ``[rx, rx_ant, tx, tx_ant, L]``.

    Its ``cir`` adds the time steps at the end, and before version 1 also a batch at the start.
    """
    axes = stored[1:] if len(stored) == 7 else stored
    shape = math.prod(stored[:2]) if len(stored) == 7 else stored[0], axes[2], axes[4]
    advice = (
        "of Sionna's axes [rx, rx_ant, tx, tx_ant, L, time], only rx, tx and L may be longer than "
        "one. Trace with one antenna at each end, and save the complex gains"
    )
    _check_axes(gains, stored, shape, angle_shape, advice)
    return shape


def _check_axes(gains: str, stored: Shape, shape: Shape, angle_shape: Shape, advice: str) -> None:
    # Angles that are shared by all scenes would let an axis of antennas pass for the scenes.
    if not _long_axes(stored) == _long_axes(shape) == _long_axes(angle_shape):
        raise InputError(
            f"{gains} must have shape [B, L] or [L] as the angles do, not {list(stored)}; {advice}"
        )


def _long_axes(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _grid_of_cells(
    variables: Variables, name: str, count: float | None, scatterers: bool
) -> tuple[SceneGrid, list[Tree]]:
    """Return the grid of a cell array, and the cell or the list of cells of each scene.

    Each cell is a scene, unless no cell holds more than one path or scatterer. In that case each
    innermost list of cells is a scene.
    """
    item, values_per_item = ("scatterer", 3) if scatterers else ("path", 1)
    tree = variables.read(name)
    assert isinstance(tree, list)
    scenes = list(iter_leaves(tree))
    sizes = {count_values(cell) for cell in scenes}
    is_flat = not any(isinstance(entry, list) for entry in tree)
    # An empty cell can only be a scene with no path.
    cells_are_scenes = count == len(scenes) or (is_flat and 0 in sizes)
    if max(sizes) <= values_per_item and not cells_are_scenes:
        scenes = _innermost_lists(tree)
        if is_flat and count is None:
            defer_warning(
                f"each of the {len(tree)} entries of {name} is taken for a {item} of one scene: "
                f"save count = 1 to confirm it, or count = {len(tree)} if each is a scene"
            )
    if len(scenes) > len(tree):
        defer_warning(
            f"{name} has {len(tree)} groups of scenes, which are read one after the other, "
            "and a matrix of cells row by row"
        )
    lengths = [count_values(scene) // values_per_item for scene in scenes]
    return SceneGrid(variables, mask_from_lengths(lengths, scatterers)), scenes


def _join_positions(name: str, scenes: list[Tree]) -> Array:
    """Join all cells to ``[total, 3]``. The other cells show how a 3 x 3 one is meant."""
    arrays = [as_numbers(name, cell) for cell in iter_leaves(scenes)]
    shapes = {array.shape for array in arrays if array.size}
    in_rows = all(len(shape) == 2 and (shape[1] == 3 or shape == (3, 1)) for shape in shapes)
    in_columns = all(len(shape) == 2 and (shape[0] == 3 or shape == (1, 3)) for shape in shapes)
    if not (in_rows or in_columns):
        raise InputError(f"the cells of {name} must all have shape [D, 3], or all [3, D]")
    if in_columns and (3, 1) in shapes and (1, 3) not in shapes:
        in_rows = False
    return np.concatenate([(array if in_rows else array.T).reshape(-1, 3) for array in arrays])


def _innermost_lists(tree: Tree) -> list[Tree]:
    """Return the lists that hold no lists, and the arrays that stand in place of such a list."""
    if isinstance(tree, list) and any(isinstance(entry, list) for entry in tree):
        return [inner for entry in tree for inner in _innermost_lists(entry)]
    return [tree]


def _full_mask(shape: Shape, scatterers: bool = False) -> NDArray[np.bool_]:
    limits.check_scenes(shape[0], shape[1], scatterers)
    return np.ones(shape, bool)


def _may_be_shared(name: str) -> bool:
    """Tell whether one value may stand for all paths of a scene. For an angle it is a mistake."""
    return parse_name(name).role not in ANGLES
