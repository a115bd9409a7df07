"""Identifies the running ratorch, by its version number and by a hash of its source."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

__version__ = "0.3.0"


def _hash_source_files() -> str:
    """Hash the package's Python files as they are on the disk now."""
    sources = []
    for path in Path(__file__).parent.rglob("*.py"):
        # This skips an editor's backup copies, and a file that was deleted a moment ago.
        if path.stem.isidentifier():
            with suppress(OSError):
                sources.append(path.read_bytes().replace(b"\r\n", b"\n"))
    return hashlib.sha256(b"".join(sorted(sources))).hexdigest()


_DIGEST_AT_IMPORT = _hash_source_files()
_DIGEST_OF_MIXED_SOURCE = os.urandom(32).hex()


def source_changed() -> bool:
    """Return whether the source files were edited after this process imported ratorch."""
    return _hash_source_files() != _DIGEST_AT_IMPORT


def source_digest() -> str:
    """Return a hash that is equal in two processes only if they run the same ratorch code.

    Modules load on first use. After an edit, a process may therefore run a mix of old and new
    modules. It then gets a digest that no other process has.
    """
    return _DIGEST_OF_MIXED_SOURCE if source_changed() else _DIGEST_AT_IMPORT
