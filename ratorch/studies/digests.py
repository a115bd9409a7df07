"""Hashes that change whenever a result could, so that a sweep never reuses a stale point.

The hard case is the user's function. It is hashed with its code and with everything that it refers
to: helpers, constants, arrays and weights. The hash must also be the same in another process, which
rules out ``pickle`` and ``hash``.
"""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratorch.cluster import source_digest
from ratorch.nn.weights import shipped_weights
from ratorch.user_code import is_library_module, is_library_path


@cache
def solver_digest() -> str:
    """Hash ratorch's own code and all of its shipped weights."""
    return digest(source_digest(), [file.read_bytes() for file in shipped_weights().values()])


def digest(*values: Any) -> str:
    """Hash ``values`` and everything that they refer to, to 20 hexadecimal digits."""
    total = hashlib.sha256()
    for chunk in _serialise(values, {}):
        total.update(hashlib.sha256(chunk).digest())
    return total.hexdigest()[:20]


def _serialise(value: Any, visited: dict[int, tuple[int, Any]]) -> Iterator[bytes]:
    """Yield bytes that describe ``value``, depth first.

    Args:
        visited: By ``id``, the number of each object met so far, which ends cycles. It also holds
            the object, so that its ``id`` is not given to another.
    """
    if isinstance(value, Tensor):
        value = (value.double() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
        return
    if id(value) in visited:
        number, _ = visited[id(value)]
        yield f"again {number}".encode()
        return
    members = _members(value)
    if members is None:
        yield repr(value).encode()
        return
    yield f"{type(value).__name__} of {len(members)}".encode()
    # Whether equal constants are one object depends on how their module was loaded.
    if not isinstance(value, tuple | frozenset | CodeType):
        visited[id(value)] = len(visited), value
    for member in members:
        yield from _serialise(member, visited)


def _members(value: Any) -> list[Any] | None:
    """List the objects that decide how ``value`` behaves, or return None to use its ``repr``."""
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return None
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, FunctionType):
        return _function_members(value)
    if isinstance(value, type | ModuleType):
        return _namespace_members(value)
    return _object_members(value)


def _object_members(value: Any) -> list[Any] | None:
    """List what ``copy.copy`` would rebuild the object from, or failing that its attributes."""
    # An object that cannot be copied may raise any kind of error.
    with suppress(Exception):
        reduced = value.__reduce_ex__(4)
        if not isinstance(reduced, str):
            constructor_and_state, item_iterators = reduced[:3], reduced[3:5]
            return [*constructor_and_state, *(list(items or ()) for items in item_iterators)]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [type(value), vars(value)] if getattr(value, "__dict__", None) else None


def _function_members(function: FunctionType) -> list[Any]:
    """List a function's code, the values that it captures, and the globals that it uses."""
    code = function.__code__
    captured = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            captured.append(cell.cell_contents)
    if is_library_path(code.co_filename):
        return [code, captured, sys.modules.get(function.__module__)]
    return [code, captured, [function.__globals__.get(name) for name in _global_names(code)]]


def _namespace_members(value: type | ModuleType) -> list[Any]:
    """List all of a user's class or module, but only the source and version of a library's."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    if module is not None and is_library_module(module):
        package = sys.modules.get(module.__name__.partition(".")[0])
        file = getattr(module, "__file__", None)
        source = Path(file).read_bytes() if file and file.endswith(".py") else b""
        return [module.__name__, value.__name__, str(getattr(package, "__version__", "")), source]
    attributes = {
        name: attribute
        for name, attribute in vars(value).items()
        if callable(attribute) or not name.startswith(("__", "_abc"))
    }
    return [attributes, getattr(value, "__bases__", ())]


def _global_names(code: CodeType) -> list[str]:
    """List the names that ``code`` and the functions nested in it may look up as globals."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _global_names(constant)
    return names
