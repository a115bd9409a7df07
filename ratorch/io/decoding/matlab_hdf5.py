"""Reads MAT files of version 7.3, which are HDF5 files with the axes of every array reversed."""

import math
from pathlib import Path
from typing import Any

import h5py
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

_ARRAY_CLASSES = {"double", "single", "logical", "char", ""}
_ARRAY_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Hdf5MatlabFile:
    """The variables of a MAT file of version 7.3, with the attributes of :class:`MatlabFile`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.variables: list[tuple[str, Shape]] = []
        self.nested: set[str] = set()
        with self._open() as file:
            # MATLAB keeps the contents of cells under "#refs#", and objects under "#subsystem#".
            for name in (name for name in file if not name.startswith("#")):
                node = _get_member(file, name)
                is_array = isinstance(node, h5py.Dataset)
                self.variables.append((name, _matlab_shape(node) if is_array else ()))
                if (
                    not is_array
                    or _matlab_class(node) not in _ARRAY_CLASSES
                    or _holds_references(node)
                ):
                    self.nested.add(name)

    def load(self, name: str) -> Tree:
        """Read the variable ``name``."""
        with self._open() as file:
            node = _get_member(file, name)
            if name in self.nested:
                return _NestedReader(file, name).read(node, 0)
            limits.check_array(name, _size_in_bytes(node))
            return _read_array(node)

    def _open(self) -> Any:
        # Locks fail on the network file systems of clusters, and a reader needs none.
        return h5py.File(self.path, "r", locking=False)


class _NestedReader:
    """Reads one cell array or struct, and all that it refers to."""

    def __init__(self, file: Any, name: str) -> None:
        self.file, self.counter = file, SizeCounter(name)
        self.visited: set[Any] = set()

    def read(self, node: Any, depth: int) -> Tree:
        kind = _matlab_class(node)
        if isinstance(node, h5py.Group):
            return self._read_struct(node, depth + 1) if kind in ("struct", "") else None
        if "MATLAB_empty" in node.attrs:
            return _read_array(node) if kind in _ARRAY_CLASSES else EMPTY
        if _holds_references(node):
            return cell_array(self._read_references(node, depth + 1), _matlab_shape(node))
        if kind not in _ARRAY_CLASSES:
            return None
        self.counter.add(depth, size=_size_in_bytes(node))
        return _read_array(node)

    def _read_struct(self, group: Any, depth: int) -> Tree:
        self._visit(group, depth, len(group))
        members = {name: _get_member(group, name) for name in group}
        # The fields of a struct array are references without a class; a cell has its class.
        if members and all(_holds_references(m) and not _matlab_class(m) for m in members.values()):
            fields = {
                name: self._read_references(member, depth) for name, member in members.items()
            }
            return struct_array(fields, _matlab_shape(next(iter(members.values()))))
        return {name: self.read(member, depth) for name, member in members.items()}

    def _read_references(self, node: Any, depth: int) -> list[Tree]:
        self._visit(node, depth, math.prod(node.shape))
        self.counter.add(depth, size=_size_in_bytes(node))
        return [self.read(self.file[reference], depth) for reference in _read_dataset(node).ravel()]

    def _visit(self, node: Any, depth: int, entries: int) -> None:
        """Count the entries of a cell or struct, and refuse one that was met before."""
        self.counter.add(depth, arrays=entries)
        address = h5py.h5o.get_info(node.id).addr
        if address in self.visited:
            raise ValueError("a cell or struct is inside itself, or in two places")
        self.visited.add(address)


def _get_member(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name} is a link, which MATLAB never writes: save the values")
    return group[name]


def _matlab_class(node: Any) -> str:
    if "MATLAB_sparse" in node.attrs:
        return "sparse"
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _matlab_shape(node: Any) -> Shape:
    if "MATLAB_empty" not in node.attrs:
        return tuple(node.shape[::-1])
    # An empty array stores its shape in place of values.
    shape = tuple(map(int, _read_dataset(node).ravel())) if _size_in_bytes(node) <= 256 else ()
    return shape if 0 in shape else EMPTY.shape


def _size_in_bytes(node: Any) -> int:
    """Return the memory that reading takes. HDF5 unpacks whole chunks, even of a small array."""
    return max(math.prod(node.shape), math.prod(node.chunks or ())) * node.dtype.itemsize


def _read_dataset(node: Any) -> NDArray[Any]:
    """Read the values of a dataset, in the order of axes that HDF5 has."""
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} has its values in another file: save them in this one")
    if node.size and not node.id.get_storage_size():
        raise EOFError(f"{node.name} has a shape but no values")
    return np.asarray(node[()])


def _read_array(node: Any) -> NDArray[Any]:
    if "MATLAB_empty" in node.attrs:
        array: Any = np.zeros(_matlab_shape(node))
    elif node.dtype.hasobject:
        raise ValueError(f"{node.name} holds no plain values")
    else:
        array = _read_dataset(node).T
    if array.dtype.names == ("real", "imag"):
        parts, array = array, array["real"].astype(np.result_type(array["real"], 1j))
        array.imag = parts["imag"]
    return decode_characters(np.atleast_2d(array)) if _matlab_class(node) == "char" else array
