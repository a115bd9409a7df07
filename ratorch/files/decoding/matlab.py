"""A look at a MAT file's tags before SciPy reads it.

SciPy trusts them: a wrong byte count allocates that much, and a wrong type code crashes the
interpreter.
"""

import io
import math
import struct
import zlib
from typing import IO, NamedTuple

from ratorch.errors import InputError
from ratorch.files.decoding import limits

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_TEXT_CLASS, _NUMBER_CLASSES = 4, range(6, 16)
_COMPLEX_FLAG = 0x800


class Variable(NamedTuple):
    """The header of one variable."""

    name: str
    shape: tuple[int, ...]
    flags: int
    position: int
    order: str


def list_variables(file: IO[bytes]) -> list[Variable]:
    """The headers of the variables in a MAT file of version 5 to 7."""
    header = file.read(128)
    if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            "MATLAB v7.3 (HDF5) files are not read. In MATLAB, load it and save it again with "
            "save('scenes.mat', '-v7')"
        )
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None or header[124:126] != struct.pack(f"{order}H", 0x100) or 0 in header[:4]:
        raise InputError("it is not a NumPy .npz file, nor a MATLAB file as save -v7 writes them")
    variables = []
    while file.read(1):
        position = file.seek(-1, io.SEEK_CUR)
        body = _body(file, order, limit=1024)
        flags = _numbers(_element(body, order), order)[0]
        # Objects, such as strings and tables, have no dimensions here.
        shape = () if flags & 0xFF == 17 else _numbers(_element(body, order), order)
        name = _element(body, order).decode("latin-1")
        if name:
            variables.append(Variable(name, shape, flags, position, order))
    return variables


def check_variable(file: IO[bytes], variable: Variable) -> None:
    """Refuse a variable that is no plain array, or whose data disagree with its header."""
    if variable.flags & 0xFF not in (_TEXT_CLASS, *_NUMBER_CLASSES):
        raise InputError(
            f"{variable.name} is a cell, struct, sparse or object array: save a plain numeric "
            "array, and a struct's fields with save('scenes.mat', '-struct', 's')"
        )
    size = 16 * math.prod(variable.shape)
    if size > 2 * limits.ARRAY_BYTES:
        raise InputError(f"{variable.name} is past the limit on the size of an array")
    file.seek(variable.position)
    body = _body(file, variable.order, limit=size + 2048)
    # Flags, dimensions and name come first, then the real part and perhaps the imaginary.
    for _ in range(5 if variable.flags & _COMPLEX_FLAG else 4):
        _element(body, variable.order)


def _body(file: IO[bytes], order: str, limit: int) -> io.BytesIO:
    """Up to ``limit`` bytes of the variable at the file's position, which moves past it."""
    kind, size = _tag(file, order)
    end = file.tell() + size
    data = file.read(min(size, 2 * limit))
    if end > file.seek(0, io.SEEK_END):
        raise EOFError("a variable ends past the end of the file")
    file.seek(end)
    body = io.BytesIO(zlib.decompressobj().decompress(data, limit) if kind == _COMPRESSED else data)
    if kind == _COMPRESSED:
        kind, size = _tag(body, order)
    if kind != _MATRIX:
        raise ValueError("a variable has an unknown tag")
    return body


def _element(body: IO[bytes], order: str) -> bytes:
    kind, size = _tag(body, order)
    if kind >> 16:  # Up to four bytes of data share the tag's eight.
        kind, size, data = kind & 0xFFFF, kind >> 16, struct.pack(f"{order}I", size)
    else:
        data = body.read(size + -size % 8)
    if kind not in _DATA_TYPES or len(data) < size:
        raise ValueError("a variable's data do not fit its header")
    return data[:size]


def _tag(file: IO[bytes], order: str) -> tuple[int, ...]:
    if len(data := file.read(8)) < 8:
        raise EOFError("a tag is cut short")
    return _numbers(data, order)


def _numbers(data: bytes, order: str) -> tuple[int, ...]:
    return struct.unpack_from(f"{order}{len(data) // 4}I", data)
