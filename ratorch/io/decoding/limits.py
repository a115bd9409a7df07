"""Limits on what a file may ask for. Readers check them before they allocate."""

from ratorch.errors import InputError

ANTENNAS = 4096
USERS = 1024
SCATTERERS = 10_000
# The most that Sionna RT keeps for one source at its defaults.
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
    """Refuse a number of things that is past its limit."""
    if found > limit:
        raise InputError(f"{found:,} {what} are past the limit of {limit:,}")


def check_scenes(scenes: int, paths: int, scatterers: bool = False) -> None:
    """Refuse a batch of traced paths, or of ``scatterers``, that is past a limit."""
    kind, most = ("scatterers", SCATTERERS) if scatterers else ("paths", PATHS)
    check(scenes, SCENES, "scenes")
    check(paths, most, f"{kind} a scene")
    check(scenes * paths, SCENES_TIMES_PATHS, f"{kind} over all scenes")


def check_array(name: str, size: int) -> None:
    """Refuse an array of ``size`` bytes if that is past the limit."""
    if size > ARRAY_BYTES:
        raise InputError(f"{name} is past the limit of {ARRAY_BYTES / 2**30:g} GB an array")
