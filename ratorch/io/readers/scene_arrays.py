"""Reads scatterers or traced paths from a ``.npz`` or ``.mat`` file."""

from pathlib import Path

import numpy as np

from ratorch.errors import InputError
from ratorch.io.decoding.arrays import Array, ArrayFile
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import (
    ANGLES,
    LinkLabels,
    PathData,
    ScattererData,
    SourceData,
    as_booleans,
    check_radians,
    path_magnitudes,
)
from ratorch.io.readers.path_fields import PathFields, convert_paths, to_hertz
from ratorch.io.readers.path_names import STANDARD_NAMES, field_name, group_by_role
from ratorch.io.readers.shapes import (
    SceneGrid,
    find_path_grid,
    read_positions,
    read_scatterer_matrices,
)
from ratorch.io.readers.unused_variables import check_spelling, warn_about_unused
from ratorch.io.readers.variables import Variables


def read_scene_arrays(path: Path) -> SourceData:
    """Read scatterers or paths, whichever the names of the file's variables show."""
    variables = Variables(ArrayFile(path))
    names = group_by_role(variables.sizes)
    # Variables at the top level take precedence over the fields of structs.
    has_top_level_paths = {"a", "theta_t"} <= variables.sizes.keys()
    if has_top_level_paths and "scatterers" in variables.sizes:
        raise InputError("it holds both 'scatterers' and traced paths: keep one kind")
    positions_name = None if has_top_level_paths else variables.find("scatterers")
    if positions_name:
        if "." in positions_name and names.keys() >= {"a", *ANGLES}:
            raise InputError(f"it holds both {positions_name} and traced paths: keep one kind")
        return _read_scatterers(variables, positions_name, names.get("frequency", []))
    if "a" not in names:
        raise _explain_missing_keys(variables, has_angles=any(role in names for role in ANGLES))
    return _read_paths(variables, names)


def _explain_missing_keys(variables: Variables, has_angles: bool) -> InputError:
    if variables.errors:
        return next(iter(variables.errors.values()))
    check_spelling(variables.sizes, variables.sizes, ["a" if has_angles else "scatterers"])
    message = (
        "it needs the key 'scatterers', or 'a' with the angles of traced paths, "
        f"but has {', '.join(list(variables.sizes)[:40]) or 'none'}"
    )
    objects = [name for name in variables.file.nested if variables.shapes.get(name) == ()]
    if objects:
        message += f". If {objects[0]} is a table or an object, save its values as arrays"
    return InputError(message)


def _read_paths(variables: Variables, names: dict[str, list[str]]) -> SourceData:
    gains_name = names["a"][0]
    count_name = variables.find("count", beside=gains_name)
    if "." not in gains_name:
        # Beside paths at the top level, a struct usually holds the settings of a script.
        for role in names.keys() & {"valid", "tau", "phase", "imag"}:
            names[role] = [name for name in names[role] if "." not in name]
        names = {role: candidates for role, candidates in names.items() if candidates}
    used = {name for candidates in names.values() for name in candidates} | {count_name}
    unused = [name for name in variables.sizes if name not in used]
    missing = [key for key in STANDARD_NAMES if key not in names]
    if count_name:
        missing.remove("count")
    if not any(field_name(name) == "frequency" for name in variables.sizes):
        missing.append("frequency")
    check_spelling(variables.siblings(gains_name), unused, missing)

    count = variables.read_scalar(count_name) if count_name else None
    angle_names = [names[role][0] for role in ANGLES if role in names]
    grid = find_path_grid(variables, gains_name, angle_names, count)
    if grid.matrix_shape:
        data = _convert_polarised_paths(grid, names)
    else:
        data = convert_paths(PathFields(names, grid.present, grid.read, variables.read_scalar))
    paths = data.content
    assert isinstance(paths, PathData)
    scenes_share_angles = variables.sizes[names["theta_t"][0]] == grid.shape[1] > 1
    is_real = not paths.gains.imag.any() and paths.phases is None
    if grid.shape[0] == 2 and scenes_share_angles and is_real:
        defer_warning(
            f"the two rows of {gains_name} are taken for two scenes. If they are the real and the "
            "imaginary part, as in Sionna's Paths.a, save a[0] + 1j * a[1]"
        )
    warn_about_unused(grid, unused, paths.valid & (path_magnitudes(paths.gains) != 0))
    if not grid.transmitters:
        return data
    receivers = grid.shape[0] // grid.transmitters
    return data._replace(labels=LinkLabels.of_grid(receivers, grid.transmitters))


def _convert_polarised_paths(grid: SceneGrid, names: dict[str, list[str]]) -> SourceData:
    """Convert 2 x 2 gains. Each entry is treated as a path, so that it gets all the same checks."""
    present = grid.present.repeat(4, 1)

    def read_entries(name: str, dtype: type) -> Array:
        values = grid.read(name, dtype)
        return values.reshape(present.shape) if values.ndim == 4 else values.repeat(4, 1)

    data = convert_paths(PathFields(names, present, read_entries, grid.variables.read_scalar))
    entries, shape = data.content, (*grid.shape, 2, 2)
    assert isinstance(entries, PathData)
    paths = entries._replace(
        gains=entries.gains.reshape(shape),
        angles=[angle[:, ::4] for angle in entries.angles],
        valid=entries.valid.reshape(shape).max((2, 3)),
        delays=None if entries.delays is None else entries.delays[:, ::4],
        phases=None if entries.phases is None else entries.phases.reshape(shape),
    )
    return data._replace(content=paths)


def _read_scatterers(
    variables: Variables, positions_name: str, frequency_names: list[str]
) -> SourceData:
    names = {
        key: variables.find(key, beside=positions_name)
        for key in ("rcs", "phases", "valid", "matrices", "count")
    }
    used = {positions_name, *names.values(), *frequency_names[:1]}
    unused = [name for name in variables.sizes if name not in used]
    missing = [key for key in ("rcs", "phases", "valid") if not names[key]]
    if not any(field_name(name) == "frequency" for name in frequency_names):
        missing.append("frequency")
    check_spelling(variables.siblings(positions_name), unused, missing)
    _check_no_panel_positions(variables, positions_name)

    count = None
    if names["count"] and variables.sizes[names["count"]] == 1:
        count = variables.read_scalar(names["count"])
    grid, positions = read_positions(variables, positions_name, count)
    if names["count"] and count != len(positions):
        defer_warning(
            f"count is not used, and is not the number of scenes, which is {len(positions)}"
        )
    if names["valid"]:
        valid = grid.present & as_booleans("valid", grid.read(names["valid"]))
    else:
        # A file of nothing but NaN is a mistake, and is refused later.
        padding = np.isnan(positions).all(-1)
        valid = grid.present if padding.all() else grid.present & ~padding
    phases = grid.read(names["phases"]) if names["phases"] else np.zeros(grid.shape)
    check_radians("phases", phases[valid])
    rcs = grid.read(names["rcs"]) if names["rcs"] else None
    warn_about_unused(grid, unused, valid)
    frequency = None
    if frequency_names:
        frequency = to_hertz(frequency_names[0], variables.read_scalar(frequency_names[0]))
    matrices = read_scatterer_matrices(grid, names["matrices"]) if names["matrices"] else None
    return SourceData(ScattererData(positions, rcs, phases, valid, matrices), frequency)


def _check_no_panel_positions(variables: Variables, positions_name: str) -> None:
    """Object to the panels' positions in a file of scatterers, since the scenario sets them."""
    for name in variables.sizes:
        if field_name(name).lower().startswith(("tx_pos", "rx_pos")):
            message = f"{name} would be ignored: remove it, and set position_m in the scenario"
            if name in variables.siblings(positions_name):
                raise InputError(message)
            defer_warning(message)
