"""Checks the variables of a file that are not read, since one may have been meant to count."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.decoding.headers import normalise_name
from ratorch.io.readers.path_names import IRRELEVANT_NAMES, field_name
from ratorch.io.readers.shapes import SceneGrid
from ratorch.io.readers.variables import Variables

# People use these names for our keys, but also with other units or meanings.
_AMBIGUOUS_NAMES = {
    "frequency": ("f", "fc", "f_c", "freq", "wavelength", "lambda"),
    "rcs": ("sigma",),
    "phases": ("chi",),
    "valid": ("mask",),
}
_IRRELEVANT = {normalise_name(name) for name in IRRELEVANT_NAMES}
_MAY_BE_RELEVANT = re.compile(
    "power|noise|snr|gain|loss|offset|scal(e|ing)|shadow|phase|carrier|freq|^fc$|wavelength|lambda"
    "|orient|rotation|bearing|tilt|pattern|polari|unit|degree|convention|direct|db[imw]?$"
)
_PATH_COUNT = re.compile("(n|num|numberof)(paths|rays|scatterers)|(path|ray)counts?")
_SCENE_COUNT = re.compile("(n|num|numberof)(scenes|users|links|ues?|receivers)")


def check_spelling(names: Collection[str], unused: Collection[str], missing: list[str]) -> None:
    """Refuse any of ``names`` that looks like a misspelling of a key that is ``missing``."""
    for name in names:
        word = field_name(name).lower()
        meant = [key for key in missing if word in _AMBIGUOUS_NAMES.get(key, ())]
        if name in unused:
            meant += [key for key in missing if word.startswith(f"{key}_") and len(key) > 1]
            meant += get_close_matches(word, missing, n=1, cutoff=0.75)
        if meant:
            raise InputError(f"unknown key {name!r}: did you mean {meant[0]!r}?")


def warn_about_unused(grid: SceneGrid, unused: Collection[str], valid: NDArray[np.bool_]) -> None:
    """Warn about unused variables whose names or shapes suggest that they affect the channel.

    Args:
        valid: ``[B, L]``, true for the paths or scatterers that were read.
    """
    variables = grid.variables
    relevant = []
    for name in unused:
        word = normalise_name(field_name(name))
        if _PATH_COUNT.fullmatch(word):
            _check_count(variables, name, [valid.sum(1), valid.shape[1]], "paths or scatterers")
        elif _SCENE_COUNT.fullmatch(word):
            _check_count(variables, name, [len(valid)], "scenes")
        elif word not in _IRRELEVANT and (
            _MAY_BE_RELEVANT.search(word) or grid.has_value_per_path(name)
        ):
            relevant.append(name)
    if relevant:
        defer_warning(
            f"{', '.join(relevant)} may affect the result, but {'are' if relevant[1:] else 'is'} "
            "not read: use the manual's names and the scenario's keys, or save the file without"
        )
    for name, error in variables.errors.items():
        defer_warning(f"{name} is not read: {error}")


def _check_count(variables: Variables, name: str, accepted: list[Any], what: str) -> None:
    """Warn unless the variable equals one of the ``accepted`` numbers or vectors."""
    try:
        stated = variables.read_vector(name)
    except InputError:
        return
    for count in accepted:
        if stated.size in (1, np.size(count)) and (stated == count).all():
            return
    defer_warning(
        f"{name} is not the number of {what} that were read: check the shapes and the padding"
    )
