"""What every stored file has in common: it is written whole, and it states its format."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ratorch.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block has ended without an error."""
    target = Path(path)
    scratch = target.parent / f".{target.name}.{secrets.token_hex(4)}.part"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error


def check_format(name: object, version: object, wanted: str, newest: int) -> None:
    """Refuse a file of another kind than ``wanted``, or of a version past ``newest``."""
    if name != wanted:
        raise InputError(f"it is not a {wanted} file")
    if str(version).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"it has {wanted} format version {version}, and this release reads up to {newest}: "
            "upgrade ratorch"
        )


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put the file's name before each complaint about it, the operating system's included."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
