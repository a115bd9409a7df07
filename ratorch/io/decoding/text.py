"""Finding users' files, and decoding the ones that hold text."""

import codecs
from pathlib import Path

from ratorch.errors import InputError, unknown_name
from ratorch.storage import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}


def locate(name: PathLike, what: str, folder: Path, suffix: str) -> Path:
    """The built-in file that the string ``name`` stands for, or else the user's own."""
    built_in = {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}
    if isinstance(name, str) and name in built_in:
        return built_in[name]
    path = Path(name).expanduser()
    if not path.suffix and len(path.parts) <= 1 and not (path.parts and path.exists()):
        raise InputError(f"{unknown_name(what, str(name), built_in)}, or give the path of a file")
    return path


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most ``limit`` bytes, with ``\\n`` for every kind of line end."""
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > limit else file.read(limit + 1)
    if max(len(data), path.stat().st_size) > limit:
        raise InputError(f"the file is past the limit of {limit / 2**20:g} MB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"the file is not valid {encoding} text") from None
        # Keys and numbers are ASCII, which all the legacy code pages share. Only the bytes that
        # are not UTF-8 are taken for Latin-1, so that a label pasted from elsewhere still matches.
        text = data.decode(errors="surrogateescape").translate(_LATIN_1)
    if "\0" in text:
        raise InputError("the file holds binary data, not text")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return typed(text)


def typed(text: str) -> str:
    """``text`` with the keyboard's minus signs and spaces in place of a typesetter's."""
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
