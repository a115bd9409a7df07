"""Finds a user's file, and decodes text in the encodings that editors and spreadsheets write."""

import codecs
from pathlib import Path

from ratorch.errors import InputError, unknown_name
from ratorch.storage import PathLike

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SURROGATES_TO_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}


def locate(name: PathLike, what: str, folder: Path, suffix: str) -> Path:
    """Return the built-in file called ``name`` in ``folder``, or else ``name`` as a path.

    Args:
        what: The kind of file, such as ``"scenario"``, for the error message.
        suffix: The suffix of the built-in files.
    """
    built_in = {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}
    if isinstance(name, str) and name in built_in:
        return built_in[name]
    path = Path(name).expanduser()
    is_bare_word = not path.suffix and len(path.parts) <= 1
    if is_bare_word and not (path.parts and path.exists()):
        raise InputError(f"{unknown_name(what, str(name), built_in)}, or give the path of a file")
    return path


def read_text(path: Path, limit: int) -> str:
    """Read a text file of at most ``limit`` bytes. Every kind of line end becomes ``\\n``."""
    with path.open("rb") as file:
        # A pipe has no size, so the number of bytes read is checked too.
        size = path.stat().st_size
        data = b"" if size > limit else file.read(limit + 1)
    if max(len(data), size) > limit:
        raise InputError(f"the file is past the limit of {limit / 2**20:g} MB")
    text = _decode(data)
    if "\0" in text:
        raise InputError("the file holds binary data, not text")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return replace_typographic_signs(text)


def replace_typographic_signs(text: str) -> str:
    """Replace the minus signs and spaces of typeset text by those of a keyboard."""
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def _decode(data: bytes) -> str:
    encoding = _detect_encoding(data)
    if encoding == "utf-8":
        # Keys and numbers are ASCII, which the legacy encodings share. Only the bytes that are not
        # UTF-8 are read as Latin-1, so that a label pasted from another file still matches.
        return data.decode(errors="surrogateescape").translate(_SURROGATES_TO_LATIN_1)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"the file is not valid {encoding} text") from None


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
