"""MAT files of versions 5 to 7.

SciPy's reader trusts a file's tags: a wrong byte count allocates that much, and a wrong type code
crashes the interpreter. Checking every tag is all the work of reading, so the values are taken on
the way.
"""

import io
import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.nesting import (
    EMPTY,
    Budget,
    Shape,
    Tree,
    cell_array,
    characters,
    struct_array,
)

# The types of elements, and the classes of arrays, as the format numbers them.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _TEXT, _NUMBERS, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024


class _Header(NamedTuple):
    kind: int
    is_complex: bool
    shape: Shape
    name: str


class _Elements:
    """The tagged elements of one array, read in turn."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def take(self) -> tuple[int, memoryview]:
        kind, size = struct.unpack_from(f"{self.order}2I", self.data)
        start, end = 8, 8 + size + -size % 8
        if kind >> 16:  # Up to four bytes of data share the tag's eight.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        content, self.data = self.data[start:end][:size], self.data[end:]
        if len(content) < size:
            raise ValueError("a variable's data do not fit its header")
        return kind, content

    def numbers(self) -> NDArray[Any]:
        kind, content = self.take()
        if kind not in _DTYPES:
            raise ValueError("a variable's data are of an unknown type")
        if kind == _UTF8:
            text = bytes(content).decode(errors="replace")
            return np.frombuffer(text.encode("utf-32-le"), "<u4")
        return np.frombuffer(content, self.order + _DTYPES[kind])

    def header(self) -> _Header:
        flags = int(self.numbers()[0])
        # Objects, such as strings and tables, have no dimensions here.
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers()))
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
        name = bytes(self.take()[1]).decode("latin-1")
        return _Header(flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, name)

    def value(self, budget: Budget, depth: int = 0) -> Tree:
        kind, is_complex, shape, _ = self.header()
        count = math.prod(shape)
        if kind == _CELL:
            return cell_array(self._children(count, budget, depth), shape)
        if kind == _STRUCT:
            width, packed = int(self.numbers()[0]), bytes(self.take()[1])
            starts = range(0, len(packed), max(width, 1))
            items = self._children(count * len(starts), budget, depth)
            names = [packed[at : at + width].split(b"\0")[0].decode("latin-1") for at in starts]
            if len(set(names)) < len(names):
                raise ValueError("a struct has two fields of one name")
            return struct_array({n: items[i :: len(names)] for i, n in enumerate(names)}, shape)
        if kind == _TEXT:
            codes = self.numbers()
            # Writers differ on whether the shape counts characters or their bytes.
            fits = codes.size == count
            return characters(codes.reshape(shape, order="F") if fits else codes[None])
        if kind not in _NUMBERS:
            return None
        real = self.numbers()
        array = real.astype(
            np.result_type(real, 1j) if is_complex else real.dtype.newbyteorder("=")
        )
        if is_complex:
            array.imag = self.numbers().reshape(real.shape)
        return array.reshape(shape, order="F")

    def _children(self, count: int, budget: Budget, depth: int) -> list[Tree]:
        budget.spend(depth + 1, arrays=count)
        items = []
        for _ in range(count):
            kind, content = self.take()
            if kind != _MATRIX:
                raise ValueError("an entry of a cell or struct has an unknown tag")
            inner = _Elements(content, self.order)
            items.append(inner.value(budget, depth + 1) if content else EMPTY)
        return items


class MatlabFile:
    """The variables of a file, of which opening it reads only the headers.

    Attributes:
        listed: The name and the shape of each variable.
        nested: The names of those that are no plain arrays.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.listed: list[tuple[str, Shape]] = []
        self.nested: set[str] = set()
        self._places: dict[str, tuple[int, Shape]] = {}
        with path.open("rb") as file:
            self._order = _byte_order(file.read(128))
            while file.read(1):
                position = file.seek(-1, io.SEEK_CUR)
                kind, _, shape, name = self._body(file, _HEADER_BYTES)[0].header()
                if name:
                    self.listed.append((name, shape))
                    self._places[name] = position, shape
                    if kind not in (_TEXT, *_NUMBERS):
                        self.nested.add(name)

    def load(self, name: str) -> Tree:
        """The variable ``name``."""
        position, shape = self._places[name]
        budget = Budget(name)
        with self.path.open("rb") as file:
            file.seek(position)
            size = self._body(file, _HEADER_BYTES)[1]
            if name in self.nested:
                budget.spend(0, size=size)
            else:
                limits.check_array(name, 8 * math.prod(shape))
                size = min(size, 16 * math.prod(shape) + _HEADER_BYTES)
            file.seek(position)
            return self._body(file, size)[0].value(budget)

    def _body(self, file: IO[bytes], limit: int) -> tuple[_Elements, int]:
        """Up to ``limit`` bytes of the next variable, and its size. The file moves past it."""
        kind, size = struct.unpack(f"{self._order}2I", file.read(8))
        end = file.tell() + size
        if end > self.path.stat().st_size:
            raise EOFError("a variable ends past the end of the file")
        data = memoryview(file.read(min(size, 2 * limit + _HEADER_BYTES)))
        file.seek(end)
        if kind == _COMPRESSED:
            # Room for one more byte takes zlib to the stream's end, where the checksum is.
            stream = zlib.decompressobj()
            data = memoryview(stream.decompress(data, 8 + limit + 1))
            (kind, size), data = struct.unpack_from(f"{self._order}2I", data), data[8:]
            if size <= limit and not stream.eof:
                raise EOFError("a compressed variable does not end where its tag says")
        if kind != _MATRIX:
            raise ValueError("a variable has an unknown tag")
        return _Elements(data[:size], self._order), size


def _byte_order(header: bytes) -> str:
    if header.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-")):
        raise InputError(
            "it is in Octave's own format. In Octave, load it and save it again with "
            "save('-v7', 'scenes.mat')"
        )
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None or header[124:126] != struct.pack(f"{order}H", 0x100) or 0 in header[:4]:
        raise InputError(
            "it is not a NumPy .npz file, nor a MATLAB file as save('scenes.mat', '-v7') or "
            "'-v7.3' writes them"
        )
    return order
