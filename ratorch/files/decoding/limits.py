"""Limits on what a file may ask for. Readers check them before they allocate."""

from ratorch.errors import InputError

ANTENNAS = 4096
PATHS = 10_000
SCENES = 10_000_000
SCENES_TIMES_PATHS = 100_000_000
ARRAY_BYTES = 16 * 2**30
YAML_BYTES = 2**20
YAML_NODES = 100_000
YAML_DEPTH = 32
CSV_BYTES = 256 * 2**20


def check_scenes(scenes: int, paths: int) -> None:
    """Refuse a batch that is past a limit."""
    for what, found, limit in (
        ("scenes", scenes, SCENES),
        ("paths or scatterers a scene", paths, PATHS),
        ("paths over all scenes", scenes * paths, SCENES_TIMES_PATHS),
    ):
        if found > limit:
            raise InputError(f"{found:,} {what} are past the limit of {limit:,}")
