"""MAT files of version 7.3, which are HDF5 with every array's axes reversed."""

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
    Budget,
    Shape,
    Tree,
    cell_array,
    characters,
    struct_array,
)

_PLAIN = {"double", "single", "logical", "char", ""}
_PLAIN |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Hdf5MatlabFile:
    """The variables of a file, with the attributes of :class:`MatlabFile`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.listed: list[tuple[str, Shape]] = []
        self.nested: set[str] = set()
        with self._open() as file:
            # MATLAB keeps the contents of cells under "#refs#", and objects under "#subsystem#".
            for name in (name for name in file if not name.startswith("#")):
                node = _member(file, name)
                stored = isinstance(node, h5py.Dataset)
                self.listed.append((name, _shape(node) if stored else ()))
                if not stored or _class(node) not in _PLAIN or _holds_references(node):
                    self.nested.add(name)

    def load(self, name: str) -> Tree:
        """The variable ``name``."""
        with self._open() as file:
            node = _member(file, name)
            if name in self.nested:
                return _Walk(file, name).value(node, 0)
            limits.check_array(name, _bytes(node))
            return _array(node)

    def _open(self) -> Any:
        # Locks fail on the network file systems of clusters, and a reader needs none.
        return h5py.File(self.path, "r", locking=False)


class _Walk:
    """The reading of one variable that holds others."""

    def __init__(self, file: Any, name: str) -> None:
        self.file, self.budget = file, Budget(name)
        self.entered: set[Any] = set()

    def value(self, node: Any, depth: int) -> Tree:
        kind = _class(node)
        if isinstance(node, h5py.Group):
            return self._struct(node, depth + 1) if kind in ("struct", "") else None
        if "MATLAB_empty" in node.attrs:
            return _array(node) if kind in _PLAIN else EMPTY
        if _holds_references(node):
            return cell_array(self._referred(node, depth + 1), _shape(node))
        if kind not in _PLAIN:
            return None
        self.budget.spend(depth, size=_bytes(node))
        return _array(node)

    def _struct(self, group: Any, depth: int) -> Tree:
        self._enter(group, depth, len(group))
        members = {name: _member(group, name) for name in group}
        # The fields of a struct array are references without a class; a cell has its class.
        if members and all(_holds_references(m) and not _class(m) for m in members.values()):
            fields = {name: self._referred(member, depth) for name, member in members.items()}
            return struct_array(fields, _shape(next(iter(members.values()))))
        return {name: self.value(member, depth) for name, member in members.items()}

    def _referred(self, node: Any, depth: int) -> list[Tree]:
        self._enter(node, depth, math.prod(node.shape))
        self.budget.spend(depth, size=_bytes(node))
        return [self.value(self.file[reference], depth) for reference in _stored(node).ravel()]

    def _enter(self, node: Any, depth: int, entries: int) -> None:
        self.budget.spend(depth, arrays=entries)
        address = h5py.h5o.get_info(node.id).addr
        if address in self.entered:
            raise ValueError("a cell or struct is inside itself, or in two places")
        self.entered.add(address)


def _member(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name} is a link, which MATLAB never writes: save the values")
    return group[name]


def _class(node: Any) -> str:
    if "MATLAB_sparse" in node.attrs:
        return "sparse"
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _shape(node: Any) -> Shape:
    if "MATLAB_empty" not in node.attrs:
        return tuple(node.shape[::-1])
    # An empty array stores its shape in place of values.
    shape = tuple(map(int, _stored(node).ravel())) if _bytes(node) <= 256 else ()
    return shape if 0 in shape else EMPTY.shape


def _bytes(node: Any) -> int:
    """Of the array in memory. HDF5 unpacks whole chunks, which may be larger than it."""
    return max(math.prod(node.shape), math.prod(node.chunks or ())) * node.dtype.itemsize


def _stored(node: Any) -> NDArray[Any]:
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} has its values in another file: save them in this one")
    if node.size and not node.id.get_storage_size():
        raise EOFError(f"{node.name} has a shape but no values")
    return np.asarray(node[()])


def _array(node: Any) -> NDArray[Any]:
    if "MATLAB_empty" in node.attrs:
        array: Any = np.zeros(_shape(node))
    elif node.dtype.hasobject:
        raise ValueError(f"{node.name} holds no plain values")
    else:
        array = _stored(node).T
    if array.dtype.names == ("real", "imag"):
        parts, array = array, array["real"].astype(np.result_type(array["real"], 1j))
        array.imag = parts["imag"]
    return characters(np.atleast_2d(array)) if _class(node) == "char" else array
