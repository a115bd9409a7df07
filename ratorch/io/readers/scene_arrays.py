"""Scatterers or traced paths from a ``.npz`` or ``.mat`` file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.arrays import ArrayFile, as_numbers
from ratorch.io.decoding.nesting import Tree, leaves
from ratorch.io.readers.content import (
    ANGLES,
    Points,
    Reading,
    Traced,
    check_radians,
    strongest_entry,
)
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.other_keys import check_spelling, check_unused
from ratorch.io.readers.path_fields import flags, in_hertz, read_paths
from ratorch.io.readers.path_names import OURS, by_role, last_part
from ratorch.io.readers.variables import Grid, Variables, ragged

_SCATTERER_KEYS = ("scatterers", "rcs", "phases", "valid", "frequency")


def read_scene_arrays(path: Path) -> Reading:
    """Whichever of the two kinds the file's keys show."""
    variables = Variables(ArrayFile(path))
    named = by_role(variables.sizes)
    # What stands by itself in the file goes before the fields of its structs.
    loose_paths = {"a", "theta_t"} <= variables.sizes.keys()
    if loose_paths and "scatterers" in variables.sizes:
        raise InputError("it holds both 'scatterers' and traced paths: keep one kind")
    if not loose_paths and (lead := variables.find("scatterers")):
        if "." in lead and named.keys() >= {"a", *ANGLES}:
            raise InputError(f"it holds both {lead} and traced paths: keep one kind")
        return _scatterers(variables, lead, named.get("frequency", []))
    if "a" not in named:
        raise _nothing_to_read(variables, traced=any(role in named for role in ANGLES))
    return _paths(variables, named)


def _nothing_to_read(variables: Variables, traced: bool) -> InputError:
    if variables.unread:
        return next(iter(variables.unread.values()))
    check_spelling(variables.sizes, variables.sizes, ["a" if traced else "scatterers"])
    objects = [name for name in variables.file.nested if variables.shapes.get(name) == ()]
    hint = (
        f". If {objects[0]} is a table or an object, save its values as arrays" if objects else ""
    )
    return InputError(
        "it needs the key 'scatterers', or 'a' with the angles of traced paths, "
        f"but has {', '.join(list(variables.sizes)[:40]) or 'none'}{hint}"
    )


def _beside(variables: Variables, lead: str) -> list[str]:
    """The names in the same struct as ``lead``, or like it in none."""
    return [n for n in variables.sizes if n.rpartition(".")[0] == lead.rpartition(".")[0]]


def _own(variables: Variables, key: str, lead: str) -> str | None:
    """The name of ``key``. Where ``lead`` is in no struct, a struct's field is something else."""
    return variables.find(key) if "." in lead or key in variables.sizes else None


def _count(variables: Variables, lead: str) -> float | None:
    name = _own(variables, "count", lead)
    return None if name is None else variables.scalar(name)


class _PathArrays:
    """The arrays of a file, as ``path_fields.Fields``."""

    strict = False

    def __init__(self, grid: Grid, named: dict[str, list[str]]) -> None:
        self.named, self.present = named, grid.present
        self._grid = grid

    def values(self, name: str, dtype: type = np.float64) -> NDArray[Any]:
        return self._grid.values(name, dtype)

    def scalar(self, name: str) -> float:
        return self._grid.variables.scalar(name)


class _MatrixEntries(_PathArrays):
    """The same for 2 x 2 gains. Each entry passes for a path, and so meets every check of one."""

    def __init__(self, grid: Grid, named: dict[str, list[str]]) -> None:
        super().__init__(grid, named)
        self.present = grid.present.repeat(4, 1)

    def values(self, name: str, dtype: type = np.float64) -> NDArray[Any]:
        variables = self._grid.variables
        if variables.shapes.get(name) != variables.shapes[self.named["a"][0]]:
            return super().values(name, dtype).repeat(4, 1)
        return as_numbers(name, variables.tree(name), dtype).reshape(self.present.shape)

    def read(self) -> Reading:
        """The paths, with the entries put together again."""
        reading, shape = read_paths(self), (*self._grid.shape, 2, 2)
        flat = reading.content
        assert isinstance(flat, Traced)
        whole = flat._replace(
            gains=flat.gains.reshape(shape),
            angles=[angle[:, ::4] for angle in flat.angles],
            valid=flat.valid.reshape(shape).max((2, 3)),
            delays=None if flat.delays is None else flat.delays[:, ::4],
            phases=None if flat.phases is None else flat.phases.reshape(shape),
        )
        return reading._replace(content=whole)


def _paths(variables: Variables, named: dict[str, list[str]]) -> Reading:
    lead, counted = named["a"][0], _own(variables, "count", named["a"][0])
    if "." not in lead:
        # Beside loose paths, a struct is most likely the settings of the script that saved them.
        for role in named.keys() & {"valid", "tau", "phase", "imag"}:
            named[role] = [name for name in named[role] if "." not in name]
        named = {role: names for role, names in named.items() if names}
    known = {name for names in named.values() for name in names} | {counted}
    unknown_name = [name for name in variables.sizes if name not in known]
    has_frequency = any(last_part(name) == "frequency" for name in variables.sizes)
    missing = [key for key in OURS if key not in named and not (key == "count" and counted)]
    check_spelling(
        _beside(variables, lead), unknown_name, missing + ["frequency"] * (not has_frequency)
    )
    grid = _path_grid(variables, named)
    if variables.holds_matrices(lead):
        reading = _MatrixEntries(grid, named).read()
    else:
        reading = read_paths(_PathArrays(grid, named))
    assert isinstance(reading.content, Traced)
    gains = reading.content.gains
    shared = variables.sizes[named["theta_t"][0]] == grid.shape[1] > 1
    if grid.shape[0] == 2 and shared and not gains.imag.any() and reading.content.phases is None:
        doubt(
            f"the two rows of {lead} are taken for two scenes. If they are the real and the "
            "imaginary part, as in Sionna's Paths.a, save a[0] + 1j * a[1]"
        )
    check_unused(grid, unknown_name, reading.content.valid & (strongest_entry(gains) != 0))
    return reading


def _path_grid(variables: Variables, named: dict[str, list[str]]) -> Grid:
    lead = named["a"][0]
    count = _count(variables, lead)
    if lead not in variables.shapes:
        grid = ragged(variables, lead, count)[0]
        if count not in (None, grid.shape[0]):
            raise InputError(f"count is {count:g}, but {lead} holds {grid.shape[0]} scenes")
        return grid
    stored = variables.shape(lead)
    if variables.holds_matrices(lead):
        stored = stored[:-2]
        # Unlike a vector's, these axes cannot have been turned or added by MATLAB.
        scenes, paths = (
            stored if stored[1:] else (*stored, 1) if count == stored[0] else (1, *stored)
        )
        if count not in (None, scenes):
            raise InputError(f"count is {count:g}, but {lead} holds {scenes} scenes")
        limits.check_scenes(scenes, paths)
        return Grid(variables, (scenes, paths))
    if len(stored) > 2:
        raise InputError(
            f"{lead} must have shape [B, L] or [L], not {list(stored)}; "
            "with polarisation, [B, L, 2, 2] or [L, 2, 2]"
        )
    size, transposed = math.prod(stored), False
    if len(stored) == 2 and stored[1] != 1 and stored != (0, 0):
        transposed = count == stored[1] != stored[0]
        shape = (stored[1], stored[0]) if transposed else (stored[0], stored[1])
    else:
        # A column may be one scene's paths or scenes of one path each, and so may a flat vector.
        names = [lead, *(named[role][0] for role in ANGLES if role in named)]
        columns = all(variables.shapes.get(name) == (size, 1) for name in names)
        from_numpy = variables.file.path.suffix.lower() != ".mat"
        apart = (columns and from_numpy) if count is None else count == size
        shape = (size, 1) if apart else (1, size)
    if count not in (None, shape[0]):
        raise InputError(
            f"count is {count:g}, but {lead} has shape {list(stored)}: "
            "count is the number of scenes"
        )
    if transposed:
        doubt(f"count is {count:g}, so each column of {lead} is taken for a scene")
    limits.check_scenes(*shape)
    return Grid(variables, shape, transposed=transposed)


def _scatterers(variables: Variables, lead: str, carriers: list[str]) -> Reading:
    names = {key: name for key in _SCATTERER_KEYS[:-1] if (name := _own(variables, key, lead))}
    polarised = _own(variables, "matrices", lead)
    used = {*names.values(), *carriers[:1], polarised, _own(variables, "count", lead)}
    unknown_name = [name for name in variables.sizes if name not in used]
    has_frequency = any(last_part(name) == "frequency" for name in carriers)
    missing = [key for key in _SCATTERER_KEYS[:-1] if key not in names]
    beside = _beside(variables, lead)
    check_spelling(beside, unknown_name, missing + ["frequency"] * (not has_frequency))
    for name in variables.sizes:
        if last_part(name).lower().startswith(("tx_pos", "rx_pos")):
            message = f"{name} would be ignored: remove it, and set position_m in the scenario"
            if name in beside:
                raise InputError(message)
            doubt(message)

    grid, positions = _positions(variables, lead)
    if "valid" in names:
        valid = grid.present & flags("valid", grid.values(names["valid"]))
    else:
        padding = np.isnan(positions).all(-1)
        valid = grid.present & ~(padding & ~padding.all())
    phases = grid.values(names["phases"]) if "phases" in names else np.zeros(grid.shape)
    check_radians("phases", np.where(valid, phases, 0))
    rcs = grid.values(names["rcs"]) if "rcs" in names else None
    check_unused(grid, unknown_name, valid)
    frequency = in_hertz(carriers[0], variables.scalar(carriers[0])) if carriers else None
    matrices = _matrices(grid, polarised) if polarised else None
    return Reading(Points(positions, rcs, phases, valid, matrices), frequency)


def _matrices(grid: Grid, name: str) -> NDArray[np.complex128]:
    """``[B, D, 2, 2]``, from that shape, or from those of one scene or of one scatterer."""
    shape = (*grid.shape, 2, 2)
    if grid.variables.shapes.get(name) not in (shape, shape[1:], shape[2:]):
        raise InputError(f"{name} must be one array of shape {[*shape]}, {[*shape[1:]]} or [2, 2]")
    return np.broadcast_to(as_numbers(name, grid.variables.tree(name), np.complex128), shape).copy()


def _positions(variables: Variables, name: str) -> tuple[Grid, NDArray[np.float64]]:
    """The grid of the scatterers, and their positions ``[B, D, 3]``."""
    counted = _own(variables, "count", name)
    count = _count(variables, name) if counted and variables.sizes[counted] == 1 else None
    if name in variables.shapes:
        stored = variables.shape(name)
        by_columns = len(stored) == 2 and stored[0] == 3 != stored[1]
        given = (0, 3) if stored in ((0,), (0, 0)) else stored[::-1] if by_columns else stored
        if not 1 <= len(given) <= 3 or given[-1] != 3:
            raise InputError(f"{name} must have shape [B, D, 3] or [D, 3], not {list(stored)}")
        scenes, points, _ = (1, 1, *given)[-3:]
        limits.check_scenes(scenes, points, scatterers=True)
        grid, positions = Grid(variables, (scenes, points)), as_numbers(name, variables.tree(name))
        positions = (positions.T if by_columns else positions).reshape(scenes, points, 3)
    else:
        grid, cells = ragged(variables, name, count, width=3)
        positions = grid.padded(_positions_in_cells(name, cells), tail=(3,))
    if counted and count != grid.shape[0]:
        doubt(f"count is not used, and is not the number of scenes, which is {grid.shape[0]}")
    return grid, positions


def _positions_in_cells(name: str, scenes: list[Tree]) -> list[NDArray[np.float64]]:
    """``[D, 3]`` for each scene. The other cells tell whether a 3 x 3 one holds rows or columns."""
    arrays = [[as_numbers(name, cell) for cell in leaves(scene)] for scene in scenes]
    shapes = {array.shape for scene in arrays for array in scene if array.size}
    by_rows = all(len(shape) == 2 and (shape[1] == 3 or shape == (3, 1)) for shape in shapes)
    by_columns = all(len(shape) == 2 and (shape[0] == 3 or shape == (1, 3)) for shape in shapes)
    if not (by_rows or by_columns):
        raise InputError(f"the cells of {name} must all have shape [D, 3], or all [3, D]")
    if by_columns and (3, 1) in shapes and (1, 3) not in shapes:
        by_rows = False
    return [np.concatenate([(a if by_rows else a.T).reshape(-1, 3) for a in s]) for s in arrays]
