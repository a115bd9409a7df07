"""What to say about the arrays of a file that are not read."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding.headers import simplified
from ratorch.io.readers.doubts import doubt
from ratorch.io.readers.path_names import HARMLESS, last_part
from ratorch.io.readers.variables import Grid, Variables

# Names that people use for a key, but with other units or meanings too.
_ALIASES = {
    "frequency": ("f", "fc", "f_c", "freq", "wavelength", "lambda"),
    "rcs": ("sigma",),
    "phases": ("chi",),
    "valid": ("mask",),
}
_HARMLESS = {simplified(name) for name in HARMLESS}
_BEARING = re.compile(
    "power|noise|snr|gain|loss|offset|scal(e|ing)|shadow|phase|carrier|freq|^fc$|wavelength|lambda"
    "|orient|rotation|bearing|tilt|pattern|polari|unit|degree|convention|direct|db[imw]?$"
)
_PATH_COUNT = re.compile("(n|num|numberof)(paths|rays|scatterers)|(path|ray)counts?")
_SCENE_COUNT = re.compile("(n|num|numberof)(scenes|users|links|ues?|receivers)")


def check_spelling(
    names: Collection[str], unknown_name: Collection[str], missing: list[str]
) -> None:
    """Refuse one of ``names`` that looks like a misspelling of a key that is ``missing``."""
    for name in names:
        word = last_part(name).lower()
        meant = [key for key in missing if word in _ALIASES.get(key, ())]
        if name in unknown_name:
            meant += [key for key in missing if word.startswith(f"{key}_") and len(key) > 1]
            meant += get_close_matches(word, missing, n=1, cutoff=0.75)
        if meant:
            raise InputError(f"unknown key {name!r}: did you mean {meant[0]!r}?")


def check_unused(grid: Grid, names: Collection[str], live: NDArray[np.bool_]) -> None:
    """Warn of those ``names`` that may bear on the result, by their names or their shapes.

    Args:
        live: ``[B, L]``, true for the paths or scatterers that were read.
    """
    variables, suspects = grid.variables, []
    for name in names:
        word = simplified(last_part(name))
        if _PATH_COUNT.fullmatch(word):
            _check_count(variables, name, [live.sum(1), live.shape[1]], "paths or scatterers")
        elif _SCENE_COUNT.fullmatch(word):
            _check_count(variables, name, [len(live)], "scenes")
        elif word not in _HARMLESS and (_BEARING.search(word) or grid.fits(name)):
            suspects.append(name)
    if suspects:
        doubt(
            f"{', '.join(suspects)} may bear on the result, but {'are' if suspects[1:] else 'is'} "
            "not read: use the manual's names and the scenario's keys, or save the file without"
        )
    for name, error in variables.unread.items():
        doubt(f"{name} is not read: {error}")


def _check_count(variables: Variables, name: str, right: list[Any], what: str) -> None:
    try:
        stated = variables.vector(name)
    except InputError:
        return
    if not any(stated.size in (1, np.size(n)) and (stated == n).all() for n in right):
        doubt(
            f"{name} is not the number of {what} that were read: check the shapes and the padding"
        )
