"""Scatterers or traced paths from a ``.npz`` or ``.mat`` file."""

import math
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.files.decoding import limits
from ratorch.files.decoding.arrays import ArrayFile
from ratorch.files.readers.content import ANGLES, Points, Reading, check_radians, traced_paths

_SCATTERER_KEYS = ("scatterers", "rcs", "phases", "valid", "frequency")
_PATH_KEYS = ("a", *ANGLES, "valid", "tau", "frequency", "count")

# Names that people use for a key, and whose values must not be dropped without a word.
_ALIASES = {
    "frequency": ("f", "fc", "f_c", "freq", "wavelength", "lambda"),
    "rcs": ("sigma",),
    "phases": ("chi",),
    "valid": ("mask",),
}


def read_scene_arrays(path: Path) -> Reading:
    """Whichever of the two kinds the file's keys show."""
    file = ArrayFile(path)
    traced = "a" in file or any(name in file for name in ANGLES)
    if "scatterers" in file and "a" in file and "theta_t" in file:
        raise InputError("it holds both 'scatterers' and traced paths: keep one kind")
    if "scatterers" in file or not traced:
        _check_keys(file, _SCATTERER_KEYS)
        for name in file.shapes:
            if name.lower().startswith(("tx_pos", "rx_pos")):
                raise InputError(
                    f"{name} would be ignored: remove it, and set position_m in the scenario"
                )
        return Reading(_points(file), _scalar(file, "frequency"))

    _check_keys(file, _PATH_KEYS)
    shape = _path_shape(file)
    limits.check_scenes(*shape)
    gains = _fitted(file, "a", shape, np.complex128)
    if not gains.imag.any() and (gains.real < -1).any():
        raise InputError("a is real and below -1, so it looks like decibels: give amplitudes")
    angles = [_fitted(file, name, shape) for name in ANGLES]
    delays = _fitted(file, "tau", shape) if "tau" in file else None
    return Reading(
        traced_paths(gains, angles, _valid(file, shape), delays), _scalar(file, "frequency")
    )


def _check_keys(file: ArrayFile, keys: tuple[str, ...]) -> None:
    """Other keys are ignored, unless they look like a misspelling of one that is missing."""
    missing = [key for key in keys if key not in file]
    for name in file.shapes:
        meant = [key for key in missing if name.lower().startswith(f"{key}_") and len(key) > 1]
        meant += [key for key in missing if name.lower() in _ALIASES.get(key, ())]
        meant += get_close_matches(name.lower(), missing, n=1, cutoff=0.75)
        if name not in keys and meant:
            raise InputError(f"unknown key {name!r}: did you mean {meant[0]!r}?")
    if keys[0] in missing:
        raise InputError(
            "it needs the key 'scatterers', or 'a' with the angles of traced paths, "
            f"but has {', '.join(file.shapes) or 'none'}"
        )


def _points(file: ArrayFile) -> Points:
    stored = file.shapes["scatterers"]
    by_columns = len(stored) == 2 and stored[0] == 3 != stored[1]
    given = (0, 3) if stored in ((0,), (0, 0)) else stored[::-1] if by_columns else stored
    if not 1 <= len(given) <= 3 or given[-1] != 3:
        raise InputError(f"scatterers must have shape [B, D, 3] or [D, 3], not {list(stored)}")
    scenes, count, _ = (1, 1, *given)[-3:]
    limits.check_scenes(scenes, count)
    positions = file.numbers("scatterers")
    shape = (scenes, count)
    valid = _valid(file, shape)
    phases = _fitted(file, "phases", shape) if "phases" in file else np.zeros(shape)
    check_radians("phases", np.where(valid, phases, 0))
    rcs = _fitted(file, "rcs", shape) if "rcs" in file else None
    return Points((positions.T if by_columns else positions).reshape(*shape, 3), rcs, phases, valid)


def _path_shape(file: ArrayFile) -> tuple[int, int]:
    stored = file.shapes["a"]
    if len(stored) > 2:
        raise InputError(f"a must have shape [B, L] or [L], not {list(stored)}")
    size, count = math.prod(stored), _scalar(file, "count")
    if len(stored) == 2 and stored[1] != 1 and stored != (0, 0):
        return stored[0], stored[1]
    # A column may be one scene's paths or scenes of one path each, and so may a flat vector.
    if count is not None:
        if count not in (1, size):
            raise InputError(f"count is {count:g}, but a has shape {list(stored)}")
        return (1, size) if count == 1 else (size, 1)
    columns = all(file.shapes.get(name) == (size, 1) for name in ("a", *ANGLES))
    return (size, 1) if columns and file.path.suffix.lower() != ".mat" else (1, size)


def _fitted(
    file: ArrayFile, name: str, shape: tuple[int, int], dtype: type = np.float64
) -> NDArray[Any]:
    """The array ``name`` as ``[B, L]``, from that shape, one value, or one scene's vector."""
    stored = file.shapes.get(name, shape)
    size = math.prod(stored)
    vector = len(stored) <= 2 and size in stored
    if stored == (shape[0], 1) and shape[0] == shape[1] > 1:
        raise InputError(
            f"{name} could be one value a scene or one a path: give it shape {[*shape]}"
        )
    if stored == shape or (vector and size == math.prod(shape) and (1 in shape or size == 0)):
        layout = shape
    elif size == 1 and name not in ANGLES:
        layout = (1, 1)
    elif stored == (shape[0], 1) and name not in ANGLES:
        layout = (shape[0], 1)
    elif vector and size == shape[1]:
        layout = (1, size)
    else:
        raise InputError(f"{name} has shape {list(stored)}, but needs {list(shape)}")
    return np.broadcast_to(file.numbers(name, dtype).reshape(layout), shape).copy()


def _valid(file: ArrayFile, shape: tuple[int, int]) -> NDArray[np.bool_] | bool:
    if "valid" not in file:
        return True
    flags = _fitted(file, "valid", shape)
    if not np.isin(flags, (0, 1)).all():
        raise InputError("valid must hold only true and false, or 1 and 0")
    return flags == 1


def _scalar(file: ArrayFile, name: str) -> float | None:
    if name not in file:
        return None
    if math.prod(file.shapes[name]) != 1:
        raise InputError(f"{name} must be one number, but has shape {list(file.shapes[name])}")
    return file.numbers(name).item()
