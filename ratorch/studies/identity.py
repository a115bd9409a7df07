"""Digests that change with whatever decides a result, a function's code and data included."""

import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ratorch import bundled_files
from ratorch.cluster import source_digest

_LIBRARIES = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages(),
    str(Path(__file__).parent.parent),
)


@cache
def solver_digest() -> str:
    """Tells apart two states of ratorch's code, or of its shipped weights."""
    return digest(source_digest(), bundled_files.WEIGHTS.read_bytes())


def digest(*values: Any) -> str:
    """Of ``values`` and all that they refer to."""
    total = hashlib.sha256()
    for part in _parts(values, {}):
        total.update(hashlib.sha256(part).digest())
    return total.hexdigest()[:20]


def _parts(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        value = (value.double() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif id(value) in seen:
        yield f"again {seen[id(value)][0]}".encode()
    elif (members := _members(value)) is None:
        yield repr(value).encode()
    else:
        yield f"{type(value).__name__} of {len(members)}".encode()
        # Whether equal constants are one object depends on how their module was loaded.
        if not isinstance(value, tuple | frozenset | CodeType):
            seen[id(value)] = len(seen), value
        for member in members:
            yield from _parts(member, seen)


def _members(value: Any) -> list[Any] | None:
    """What decides how ``value`` behaves; None if its ``repr`` is all that can be had."""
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
        return _function(value)
    if isinstance(value, type | ModuleType):
        return _namespace(value)
    return _state(value)


def _state(value: Any) -> list[Any] | None:
    """What a copy of the object would be made from."""
    # Objects refuse to be copied with any kind of error.
    with suppress(Exception):
        if not isinstance(recipe := value.__reduce_ex__(4), str):
            return [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [type(value), vars(value)] if getattr(value, "__dict__", None) else None


def _function(function: FunctionType) -> list[Any]:
    code, held = function.__code__, [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            held.append(cell.cell_contents)
    if _installed(code.co_filename):
        return [code, held, sys.modules.get(function.__module__)]
    return [code, held, [function.__globals__.get(name) for name in _names(code)]]


def _namespace(value: type | ModuleType) -> list[Any]:
    """The user's own in full. An installed one counts by its file and its package's version."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    file = getattr(module, "__file__", None)
    if (
        module
        and module.__name__ != "__main__"
        and (_installed(file) if file else _built_in(module))
    ):
        package = sys.modules.get(module.__name__.partition(".")[0])
        source = Path(file).read_bytes() if file and file.endswith(".py") else b""
        return [module.__name__, value.__name__, str(getattr(package, "__version__", "")), source]
    own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith(("__", "_abc"))}
    return [own, getattr(value, "__bases__", ())]


def _names(code: CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, CodeType))
    return [*code.co_names, *(name for own in inner for name in _names(own))]


def _installed(file: str) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


def _built_in(module: ModuleType) -> bool:
    """Of the modules with no file, all but the user's folders without an ``__init__.py``."""
    return all(map(_installed, getattr(module, "__path__", ())))
