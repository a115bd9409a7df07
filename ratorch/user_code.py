"""Loading an object of the user's, such as a function or a task, from ``module:name``.

Python keeps one module for each name, and never reads its file again. A program that loads from two
folders, or after an edit, would so run the wrong ``helper.py``. The loader here prevents that.
"""

import importlib
import re
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from ratorch.errors import InputError
from ratorch.storage import reading

# Matches "package.module:name" and "folder/file.py:name".
_REFERENCE = re.compile(r"(?P<module>.+\.py|\w+(?:\.\w+)*):(?P<name>\w+(?:\.\w+)*)")
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages(),
    str(Path(__file__).parent),
)
# By name, the modules of the folder that was loaded from last, each with its source at that time.
_helpers: dict[str, tuple[ModuleType, bytes]] = {}


def is_reference(source: object) -> bool:
    """Tell whether ``source`` has the form ``module:name`` or ``file.py:name``."""
    return isinstance(source, str) and _REFERENCE.fullmatch(source) is not None


def resolve(source: Any, folder: Path) -> Any:
    """Give a reference an absolute path if its file is in ``folder``. Leave all else as it is."""
    reference = _REFERENCE.fullmatch(source) if isinstance(source, str) else None
    if reference is None:
        return source
    module = reference["module"]
    if module.endswith(".py"):
        file = folder / module
    elif "." not in module and (folder / f"{module}.py").is_file():
        file = folder / f"{module}.py"
    else:
        return source
    return f"{file.absolute()}:{reference['name']}"


def load(source: Any, kind: type | None = None) -> Any:
    """Run the module of ``module:name``, and return that object. Return any other source as it is.

    The module is looked for in the working folder, and then among the installed ones.

    Args:
        kind: The class that the object must have. By default it must be callable.

    Example:
        >>> load("math:sqrt")(4), load("math:pi", float)
        (2.0, 3.141592653589793)
    """
    if not is_reference(source):
        return source
    module, _, name = resolve(source, Path()).rpartition(":")
    is_script = module.endswith(".py")
    try:
        with _importing_from(Path(module).parent if is_script else Path.cwd()):
            found: Any = _run_file(Path(module)) if is_script else importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(f"{source}: {error}") from None
    for attribute in name.split("."):
        found = getattr(found, attribute, None)
    if not (isinstance(found, kind) if kind else callable(found)):
        wanted = kind.__name__ if kind else "function"
        raise InputError(f"{source}: the module has no {wanted} {name!r}")
    return found


def pickle_with_helpers(dumps: Callable[[Any], bytes], value: Any) -> bytes:
    """Call cloudpickle's ``dumps`` so that it includes the helpers, which a worker may lack."""
    hidden = {name: sys.modules.pop(name) for name in _helpers if name in sys.modules}
    try:
        return dumps(value)
    finally:
        sys.modules.update(hidden)


def is_library_module(module: ModuleType) -> bool:
    """Tell whether ``module`` is part of Python, of ratorch or of an installed package."""
    return module.__name__ != "__main__" and all(map(is_library_path, _locations(module)))


def is_library_path(path: str) -> bool:
    """Tell whether a file is part of Python, of ratorch or of an installed package."""
    return any(Path(path).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _locations(module: ModuleType) -> list[str]:
    """List a module's file. One without is built into Python, or is a folder with no __init__."""
    file = getattr(module, "__file__", None)
    return [file] if file else list(getattr(module, "__path__", ()))


def _run_file(file: Path) -> ModuleType:
    """Run a file as a new module."""
    with reading(file):
        code = compile(file.read_bytes(), str(file), "exec")
    module = ModuleType("_ratorch_algorithm")
    module.__file__ = str(file)
    # A dataclass looks up its module while it is being defined.
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
    finally:
        sys.modules.pop(module.__name__, None)
    return module


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let ``import`` find the modules in ``folder`` first, as their files are now.

    Those that are imported already and still current are kept, with any values set on them.
    """
    folder = folder.resolve()
    if any(_source(m) != source or not _is_in(m, folder) for m, source in _helpers.values()):
        for name in _helpers:
            sys.modules.pop(name, None)
    displaced = {
        name: sys.modules.pop(name)
        for name, module in _modules_named_in(folder).items()
        if not _is_in(module, folder) and _has_source(folder / name.partition(".")[0])
    }
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _SourceLoader)
    try:
        yield
    finally:
        sys.meta_path.remove(_SourceLoader)
        sys.path.remove(str(folder))
        sys.modules.update(displaced)
        _helpers.clear()
        for name, module in _modules_named_in(folder).items():
            if _is_in(module, folder):
                _helpers[name] = module, _source(module)


def _modules_named_in(folder: Path) -> dict[str, ModuleType]:
    """Return the user's imported modules whose names are also those of entries of ``folder``."""
    names = {path.stem for path in folder.glob("*")} - {"__main__"}
    return {
        name: module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in names and module and not is_library_module(module)
    }


def _has_source(stem: Path) -> bool:
    return stem.with_suffix(".py").is_file() or (stem / "__init__.py").is_file()


def _is_in(module: ModuleType, folder: Path) -> bool:
    """Tell whether ``module`` is the one that its name stands for in ``folder``."""
    stem = folder / module.__name__.partition(".")[0]
    places = stem.resolve(), stem.with_suffix(".py").resolve()
    paths = [Path(path).resolve() for path in _locations(module)]
    return any(path.is_relative_to(place) for path in paths for place in places)


def _source(module: ModuleType) -> bytes:
    file = Path(getattr(module, "__file__", None) or "")
    return file.read_bytes() if file.is_file() else b""


class _SourceLoader(SourceFileLoader):
    """Imports the user's files without cached bytecode, which misses an edit within a second."""

    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        """Find a file of the user's, and leave any other module to Python's own finders."""
        spec = PathFinder.find_spec(name, path)
        if not (spec and type(spec.loader) is SourceFileLoader):
            return None
        if not is_library_path(spec.loader.path):
            spec.loader = cls(name, spec.loader.path)
        return spec

    def get_code(self, fullname: str) -> CodeType:
        """Compile the file."""
        return self.source_to_code(self.get_data(self.path), self.path)
