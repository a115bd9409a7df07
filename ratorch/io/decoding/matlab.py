"""Reads MAT files of versions 5 to 7.

A file is a sequence of elements, each with a tag that gives its type and its size. SciPy's reader
trusts these tags: a wrong size allocates that much memory, and a wrong type crashes the
interpreter. Checking every tag is nearly all the work of reading, so this module does both.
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
    Shape,
    SizeCounter,
    Tree,
    cell_array,
    decode_characters,
    struct_array,
)

# The types of elements, and the classes of arrays, as the format numbers them.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _TEXT, _NUMBERS, _OPAQUE = 1, 2, 4, range(6, 16), 17
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024
OCTAVE_MARKS = (b"# Created by Octave", b"# name: ", b"Octave-1-")
"""The first bytes of the formats that only Octave reads."""


class _ArrayHeader(NamedTuple):
    """The start of an array. ``kind`` is its MATLAB class, such as ``_CELL``."""

    kind: int
    is_complex: bool
    shape: Shape
    name: str


class _ElementReader:
    """Reads the tagged elements of one array in turn. ``order`` is the byte order, < or >."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def read_element(self) -> tuple[int, memoryview]:
        """Return the type and the bytes of the next element."""
        kind, size = struct.unpack_from(f"{self.order}2I", self.data)
        start, end = 8, 8 + size + -size % 8
        if kind >> 16:  # In the short form, up to four bytes of data are inside the tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        content, self.data = self.data[start:end][:size], self.data[end:]
        if len(content) < size:
            raise ValueError("a variable's data do not fit its header")
        return kind, content

    def read_numbers(self) -> NDArray[Any]:
        kind, content = self.read_element()
        if kind not in _DTYPES:
            raise ValueError("a variable's data are of an unknown type")
        if kind == _UTF8:
            text = bytes(content).decode(errors="replace")
            return np.frombuffer(text.encode("utf-32-le"), "<u4")
        return np.frombuffer(content, self.order + _DTYPES[kind])

    def read_header(self) -> _ArrayHeader:
        flags = int(self.read_numbers()[0])
        # Objects, such as strings and tables, have no dimensions here.
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.read_numbers()))
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
        name = bytes(self.read_element()[1]).decode("latin-1")
        return _ArrayHeader(flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, name)

    def read_value(self, counter: SizeCounter, depth: int = 0) -> Tree:
        """Read the whole array, which is inside ``depth`` cells or structs."""
        kind, is_complex, shape, _ = self.read_header()
        count = math.prod(shape)
        if kind == _CELL:
            return cell_array(self._read_children(count, counter, depth), shape)
        if kind == _STRUCT:
            return self._read_struct(shape, counter, depth)
        if kind == _TEXT:
            codes = self.read_numbers()
            # Writers differ on whether the shape counts characters or their bytes.
            fits = codes.size == count
            return decode_characters(codes.reshape(shape, order="F") if fits else codes[None])
        if kind not in _NUMBERS:
            return None
        real = self.read_numbers()
        array = real.astype(
            np.result_type(real, 1j) if is_complex else real.dtype.newbyteorder("=")
        )
        if is_complex:
            array.imag = self.read_numbers().reshape(real.shape)
        return array.reshape(shape, order="F")

    def _read_struct(self, shape: Shape, counter: SizeCounter, depth: int) -> Tree:
        # The names of the fields are padded with zeros to one width.
        width = int(self.read_numbers()[0])
        _, content = self.read_element()
        packed = bytes(content)
        starts = range(0, len(packed), max(width, 1))
        items = self._read_children(math.prod(shape) * len(starts), counter, depth)
        names = [packed[at : at + width].split(b"\0")[0].decode("latin-1") for at in starts]
        if len(set(names)) < len(names):
            raise ValueError("a struct has two fields of one name")
        fields = {name: items[index :: len(names)] for index, name in enumerate(names)}
        return struct_array(fields, shape)

    def _read_children(self, count: int, counter: SizeCounter, depth: int) -> list[Tree]:
        counter.add(depth + 1, arrays=count)
        items = []
        for _ in range(count):
            kind, content = self.read_element()
            if kind != _MATRIX:
                raise ValueError("an entry of a cell or struct has an unknown tag")
            inner = _ElementReader(content, self.order)
            items.append(inner.read_value(counter, depth + 1) if content else EMPTY)
        return items


class MatlabFile:
    """The variables of a MAT file. Opening it reads only their headers.

    Attributes:
        variables: The name and the shape of each variable.
        nested: The names of the cells, structs and objects.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.variables: list[tuple[str, Shape]] = []
        self.nested: set[str] = set()
        self._offsets_and_shapes: dict[str, tuple[int, Shape]] = {}
        with path.open("rb") as file:
            self._order = _read_byte_order(file.read(128))
            while file.read(1):
                position = file.seek(-1, io.SEEK_CUR)
                elements, _ = self._read_variable(file, _HEADER_BYTES)
                kind, _, shape, name = elements.read_header()
                if name:
                    self.variables.append((name, shape))
                    self._offsets_and_shapes[name] = position, shape
                    if kind not in (_TEXT, *_NUMBERS):
                        self.nested.add(name)

    def load(self, name: str) -> Tree:
        """Read the variable ``name``."""
        position, shape = self._offsets_and_shapes[name]
        counter = SizeCounter(name)
        with self.path.open("rb") as file:
            file.seek(position)
            _, size = self._read_variable(file, _HEADER_BYTES)
            if name in self.nested:
                counter.add(0, size=size)
            else:
                limits.check_array(name, 8 * math.prod(shape))
                size = min(size, 16 * math.prod(shape) + _HEADER_BYTES)
            file.seek(position)
            elements, _ = self._read_variable(file, size)
            return elements.read_value(counter)

    def _read_variable(self, file: IO[bytes], limit: int) -> tuple[_ElementReader, int]:
        """Return up to ``limit`` bytes of the next variable and its full size, and move past it."""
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
        return _ElementReader(data[:size], self._order), size


def _read_byte_order(header: bytes) -> str:
    """Return < or > from the first 128 bytes of a MAT file, and refuse any other file."""
    if header.startswith(OCTAVE_MARKS):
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
