"""Reads and writes named arrays in ``.npz``, ``.npy`` and ``.mat`` files, without pickle."""

import json
import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.matlab import OCTAVE_MARKS, MatlabFile
from ratorch.io.decoding.nesting import Shape, Tree, require_array
from ratorch.storage import PathLike, atomic, check_format

Array = NDArray[Any]


class ArrayFile:
    """The arrays of a file. Opening it reads their headers only, so shapes can be checked first.

    Attributes:
        shapes: The shape of each array, by name. A ``.npy`` file has one, under ``npy_name``.
        nested: The names of MATLAB's cells, structs and objects, which only :meth:`tree` reads.
    """

    def __init__(self, path: Path, npy_name: str = "array") -> None:
        self.path = path
        self.shapes: dict[str, Shape] = {}
        self.nested: set[str] = set()
        self._load: Callable[[str], Tree]
        with path.open("rb") as file, self._report_damage():
            start = file.read(128)
            file.seek(0)
            if start.startswith(b"PK"):
                self._load = self._load_npz_member
                with zipfile.ZipFile(file) as archive:
                    for name in archive.namelist():
                        if name.endswith(".npy"):
                            with archive.open(name) as member:
                                shape, _ = _read_npy_header(member)
                            self._add(name.removesuffix(".npy"), shape)
            elif start.startswith(b"\x93NUMPY"):
                self._load = self._load_npy
                shape, _ = _read_npy_header(file)
                self._add(npy_name, shape)
            else:
                self._open_matlab(start)

    def __contains__(self, name: str) -> bool:
        return name in self.shapes

    def tree(self, name: str) -> Tree:
        """Read the variable ``name``, with cells as lists and structs as dicts."""
        if name not in self:
            raise InputError(
                f"the key {name!r} is missing; it has {', '.join(self.shapes) or 'none'}"
            )
        with self._report_damage():
            return self._load(name)

    def read(self, name: str) -> Array:
        """Read the array ``name``, which holds numbers or text."""
        return require_array(name, self.tree(name))

    def numbers(self, name: str, dtype: type = np.float64) -> Array:
        """Read the array ``name``, and convert it to ``dtype``."""
        return as_numbers(name, self.tree(name), dtype)

    def text(self, name: str) -> str:
        """Read the single value ``name`` as text. The text is empty if there is no such value."""
        if math.prod(self.shapes.get(name, (0,))) not in range(1, limits.YAML_BYTES):
            return ""
        array = self.read(name)
        return str(array.item()) if array.size == 1 else ""

    def require_format(self, wanted: str, newest: int) -> None:
        """Refuse a file of another format than ``wanted``, or of a version past ``newest``."""
        check_format(self.text("format"), self.text("format_version"), wanted, newest)

    def record(self, name: str, required: tuple[str, ...] = ()) -> dict[str, Any]:
        """Parse the text ``name`` as a JSON object, which must have the keys ``required``."""
        try:
            record = json.loads(self.text(name))
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict) or not record.keys() >= set(required):
            raise InputError(f"its {name} are missing or damaged")
        return record

    def _add(self, name: str, shape: Shape) -> None:
        if name in self.shapes:
            raise InputError(f"duplicate key {name!r}: keep one of them")
        self.shapes[name] = shape

    def _load_npz_member(self, name: str) -> Array:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            return _read_npy(member, name, archive.getinfo(f"{name}.npy").file_size)

    def _load_npy(self, name: str) -> Array:
        with self.path.open("rb") as file:
            return _read_npy(file, name, self.path.stat().st_size)

    def _open_matlab(self, start: bytes) -> None:
        from_hdf5 = start.startswith(b"MATLAB") and start[124:] in (b"\0\2IM", b"\2\0MI")
        if from_hdf5 or start.startswith(b"MATLAB 7.3"):
            from ratorch.io.decoding.matlab_hdf5 import Hdf5MatlabFile

            file: Hdf5MatlabFile | MatlabFile = Hdf5MatlabFile(self.path)
        else:
            file = MatlabFile(self.path)
        self._load, self.nested = file.load, file.nested
        for name, shape in file.variables:
            self._add(name, shape)

    @contextmanager
    def _report_damage(self) -> Iterator[None]:
        """Turn whatever a decoder raises for a damaged file into an ``InputError``."""
        format_errors = (
            zipfile.BadZipFile,
            zlib.error,
            struct.error,
            tokenize.TokenError,
            EOFError,
        )
        parser_errors = (
            ValueError,
            TypeError,
            LookupError,
            ArithmeticError,
            SyntaxError,
            RuntimeError,
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except (*format_errors, *parser_errors, OSError, AttributeError, MemoryError) as error:
            raise InputError(f"the file is damaged or cut short ({error})") from None


def is_array_file(path: Path) -> bool:
    """Tell from its first bytes whether NumPy, MATLAB or Octave wrote a file."""
    with path.open("rb") as file:
        start = file.read(128)
    marks = (b"PK", b"\x93NUMPY", b"MATLAB", *OCTAVE_MARKS)
    return start.startswith(marks) or start[126:] in (b"IM", b"MI")


def as_numbers(name: str, tree: Tree, dtype: type = np.float64) -> Array:
    """Convert ``tree``, which must be one array of numbers, to ``dtype``."""
    array = require_array(name, tree)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    if array.dtype.kind == "c" and dtype is not np.complex128:
        if array.imag.any():
            raise InputError(f"{name} must be real")
        array = array.real
    with np.errstate(all="ignore"):
        return np.array(array, dtype=dtype, order="C", copy=None)


def _read_npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError("negative size")
    return shape, dtype


def _read_npy(file: IO[bytes], name: str, file_size: int) -> Array:
    shape, dtype = _read_npy_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, which are never unpickled: save a plain array, "
            "and pad scenes of different sizes with NaN"
        )
    size = math.prod(shape) * max(dtype.itemsize, 1)
    limits.check_array(name, size)
    if size > file_size:
        raise EOFError(f"{name} has fewer values than its shape {list(shape)}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write a ``.mat`` file if that is the suffix of ``path``, and else a ``.npz`` file."""
    matlab = Path(path).suffix.lower() == ".mat"
    limit = 2**31 if matlab else limits.ARRAY_BYTES
    for name, value in arrays.items():
        if np.asarray(value).nbytes >= limit:
            raise InputError(f"{path} cannot hold {name}, of over {limit >> 30} GB: save in parts")
    with atomic(path) as scratch, scratch.open("wb") as file:
        if matlab:
            from scipy.io import savemat

            savemat(file, dict(arrays), oned_as="column")
        else:
            np.savez(file, allow_pickle=False, **arrays)
