"""The folder that keeps compiled kernels from one process to the next.

Without a folder that can be written, each process compiles for itself.
"""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from ratorch.errors import InputError
from ratorch.storage import atomic

_PACKAGE = Path(__file__).parents[3]
_DIGEST_BYTES = hashlib.sha256().digest_size


def key(*identity: object) -> str:
    """A name that changes with ``identity``, and with any edit of the code that is traced."""
    return hashlib.sha256(_sources() + repr(identity).encode()).hexdigest()[:24]


def read(name: str) -> bytes | None:
    """The machine code kept under ``name``, unless it is missing or damaged."""
    try:
        content = _path(name).read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return code if digest == hashlib.sha256(code).digest() else None


def write(name: str, code: bytes) -> None:
    """Keep machine code, if the folder allows it. Of two processes that race, either may win."""
    with suppress(InputError), atomic(_path(name)) as scratch:
        scratch.write_bytes(hashlib.sha256(code).digest() + code)


def _path(name: str) -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return (Path(chosen) / "ratorch" if chosen else user_cache_path("ratorch")) / f"{name}.bin"


@cache
def _sources() -> bytes:
    """The kernels also compile in constants of the model."""
    parts = (_PACKAGE / part for part in ("backends", "problem", "model"))
    files = sorted(path for part in parts for path in part.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
