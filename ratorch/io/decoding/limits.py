"""Limits on the size of what a file holds. Readers check them before they allocate memory."""

from ratorch.errors import InputError

ANTENNAS = 4096
USERS = 1024
SCATTERERS = 10_000
# Sionna RT keeps at most this many paths for one source, at its default settings.
PATHS = 1_000_000
SCENES = 10_000_000
SCENES_TIMES_PATHS = 100_000_000
ARRAY_BYTES = 16 * 2**30
NESTED_BYTES = 2 * 2**30
NESTED_ARRAYS = 5_000_000
NESTED_DEPTH = 16
YAML_BYTES = 2**20
YAML_NODES = 100_000
YAML_DEPTH = 32
CSV_BYTES = 256 * 2**20
SHEET_CELLS = 20_000_000
PATTERN_BYTES = 64 * 2**20
PATTERN_GAINS = 2_000_000


def check(found: int, limit: int, what: str) -> None:
    """Refuse a count that is past its limit. ``what`` names the things that were counted."""
    if found > limit:
        raise InputError(f"{found:,} {what} are past the limit of {limit:,}")


def check_scenes(scenes: int, paths: int, scatterers: bool = False) -> None:
    """Refuse a batch of traced paths, or of ``scatterers``, that is past a limit."""
    kind = "scatterers" if scatterers else "paths"
    check(scenes, SCENES, "scenes")
    check(paths, SCATTERERS if scatterers else PATHS, f"{kind} a scene")
    check(scenes * paths, SCENES_TIMES_PATHS, f"{kind} over all scenes")


def check_array(name: str, size: int) -> None:
    """Refuse an array of ``size`` bytes if that is past the limit."""
    if size > ARRAY_BYTES:
        raise InputError(f"{name} is past the limit of {ARRAY_BYTES / 2**30:g} GB an array")
