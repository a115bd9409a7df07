"""The folder that keeps machine code from one process to the next.

Without a folder that can be written, each process compiles for itself.
"""

import hashlib
import os
import secrets
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from ratorch.errors import InputError
from ratorch.storage import atomic
from ratorch.version import source_changed

# An import contract keeps kernels from using these packages, so an edit there need not recompile
# them. All other source is part of the key, so that a new or a moved folder cannot be missed.
LAYERS_ABOVE_KERNELS = ("cli", "studies", "training", "plotting", "io", "bound", "solvers", "nn")

_PACKAGE = Path(__file__).parents[3]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# This stays set if the edit is undone, since modules may have been imported in the meantime.
_source_was_edited = threading.Event()


class CacheEntry:
    """The place in the cache for something that a module makes, such as a kernel's machine code.

    The key covers the source that kernels can depend on. If that source does not describe the code
    that is running, the entry is never read or written. That is so after an edit while the process
    was running, and for a module outside that source, such as a test.

    Args:
        label: The readable start of the name.
        module: The name of the module.
        identity: All else that the content depends on. Its ``repr`` is part of the key.

    Attributes:
        name: The label and the key, for the file and for the symbol in the machine code.
    """

    def __init__(self, label: str, module: str, identity: object) -> None:
        source_digest = _digest_of_running_source(module)
        self._path: Path | None = None
        if source_digest is None:
            self.name = f"{label}_{secrets.token_hex(12)}"
        else:
            key = hashlib.sha256(source_digest + repr((module, identity)).encode())
            self.name = f"{label}_{key.hexdigest()[:24]}"
            self._path = _folder() / f"{self.name}.bin"

    def read(self) -> bytes | None:
        """Return the content, or None if it is missing or damaged."""
        if self._path is None:
            return None
        try:
            stored = self._path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return content if checksum == hashlib.sha256(content).digest() else None

    def write(self, content: bytes) -> None:
        """Store ``content``, if the folder allows it. Of two racing processes, either may win."""
        if self._path is not None:
            with suppress(InputError), atomic(self._path) as temporary:
                temporary.write_bytes(hashlib.sha256(content).digest() + content)


def _folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen) / "ratorch" if chosen else user_cache_path("ratorch")


def _digest_of_running_source(module: str) -> bytes | None:
    """Return the hash of the kernels' source, if that is what runs and it includes ``module``."""
    try:
        modules, digest = _hash_kernel_source()
    except OSError:  # The files are being replaced.
        return None
    # This comes after the files are read, so that it also notices an edit just before that.
    if source_changed():
        _source_was_edited.set()
    return digest if module in modules and not _source_was_edited.is_set() else None


@cache
def _hash_kernel_source() -> tuple[set[str], bytes]:
    """Return the names of the modules that kernels can depend on, and a hash of their files."""
    modules, total = set(), hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        parts = path.relative_to(_PACKAGE).with_suffix("").parts
        if parts[0] not in LAYERS_ABOVE_KERNELS and path.stem.isidentifier():
            module = ".".join(["ratorch", *parts])
            modules.add(module)
            total.update(module.encode() + hashlib.sha256(path.read_bytes()).digest())
    return modules, total.digest()
