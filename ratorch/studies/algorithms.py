"""The user's own boresights, from a function or a file. Only ratorch scores them."""

import inspect
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ratorch.errors import InputError, warn
from ratorch.io.decoding.arrays import ArrayFile
from ratorch.io.scenarios.users import UserSection
from ratorch.model import cap
from ratorch.model.channel import orientation_pair
from ratorch.model.mount import roll_of
from ratorch.model.scenes import Scenes
from ratorch.solvers.initialisers.resolve import check_caps
from ratorch.solvers.solution import Solution
from ratorch.storage import reading

Algorithm = Callable[..., Any]
"""From scenes to ``(tx, rx)``, ``(tx, rx, tx_roll, rx_roll)`` or a solution."""

_FIELDS = ("tx", "rx", "tx_roll", "rx_roll")
# Orientations that should be one may differ by this much, as after float32.
_SAME = 1e-5
_FUNCTION = re.compile(r"(.+\.py|\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")


@dataclass(frozen=True)
class Stored:
    """The algorithm that answers with the arrays of a file."""

    arrays: tuple[Tensor | None, ...]

    def __call__(self, scenes: Scenes) -> tuple[Tensor | None, ...]:
        return tuple(
            own[: len(scenes)] if own is not None and own.ndim == rank else own
            for own, rank in zip(self.arrays, (3, 3, 2, 2), strict=True)
        )


def is_file(source: object) -> bool:
    """Whether ``source`` names stored boresights."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".npz", ".mat")


def is_algorithm(source: object) -> bool:
    """Whether :func:`load` takes ``source``. Nothing is read or run."""
    named = isinstance(source, str) and _FUNCTION.fullmatch(source)
    return callable(source) or is_file(source) or bool(named)


def name_of(source: Any) -> str:
    """What to call an algorithm that was given no name."""
    if callable(source):
        function = getattr(source, "func", source)
        return getattr(function, "__name__", type(function).__name__).strip("<>")
    return Path(source).stem if is_file(source) else source.rpartition(":")[2]


def located(source: Any, folder: Path) -> Any:
    """``source`` with the path of its file, if that is in ``folder``."""
    if is_file(source):
        return str((folder / Path(source).expanduser()).absolute())
    if isinstance(source, str) and (match := _FUNCTION.fullmatch(source)):
        module, function = match.groups()
        file = folder / (module if module.endswith(".py") else module.replace(".", "/") + ".py")
        in_package = not module.endswith(".py") and "." in module
        if module.endswith(".py") or (file.is_file() and not in_package):
            return f"{file.absolute()}:{function}"
    return source


def load(source: Any) -> Algorithm:
    """The algorithm that a callable, ``module:function`` or a file's name stands for."""
    if not is_algorithm(source):
        raise InputError(f"{source!r} is no function, module:function, .npz or .mat file")
    if callable(source):
        return source
    if is_file(source):
        with reading(source):
            file = ArrayFile(Path(source))
            wanted = [name for name in _FIELDS if name in file or name in _FIELDS[:2]]
            arrays = {name: torch.from_numpy(file.numbers(name).copy()) for name in wanted}
        return Stored(tuple(map(arrays.get, _FIELDS)))
    place, _, name = located(source, Path()).rpartition(":")
    try:
        function: Any = _module(place)
    except ModuleNotFoundError as error:
        raise InputError(f"{source}: {error}") from None
    for part in name.split("."):
        function = getattr(function, part, None)
    if not callable(function):
        raise InputError(f"{source}: the module has no function {name!r}")
    return function


def _module(place: str) -> ModuleType:
    """A file is run afresh: an import may give its last edit, or another folder's namesake."""
    file = Path(place) if place.endswith(".py") else None
    folder, module = str(file.parent if file else Path.cwd()), ModuleType("_ratorch_algorithm")
    sys.path.insert(0, folder)
    try:
        if file is None:
            return import_module(place)
        with reading(file):
            code = compile(file.read_bytes(), place, "exec")
        # Dataclasses look for their module while they are made.
        module.__file__, sys.modules[module.__name__] = place, module
        exec(code, vars(module))
        return module
    finally:
        sys.path.remove(folder)
        sys.modules.pop(module.__name__, None)


def private_copy(scenes: Scenes) -> Scenes:
    """Scenes for an algorithm, whose changes to their tensors must not reach the scoring."""
    return scenes.map(lambda tensor: tensor.detach().clone())


def ask(algorithm: Algorithm, scenes: Scenes, cell: UserSection | None) -> Any:
    """Call an algorithm, with those of the cell's arguments of ``solve`` that it names."""
    known, wanted = cell.arguments if cell else {}, {}
    # Some callables have no signature.
    with suppress(ValueError, TypeError):
        function = algorithm.forward if isinstance(algorithm, torch.nn.Module) else algorithm
        named = list(inspect.signature(function).parameters.values())[1:]
        takes_all = any(own.kind is own.VAR_KEYWORD for own in named)
        wanted = known if takes_all else {p.name: known[p.name] for p in named if p.name in known}
    return algorithm(private_copy(scenes), **wanted)


def orientations(
    name: str, scenes: Scenes, answer: Any, cell: UserSection | None = None
) -> tuple[Tensor, Tensor]:
    """An algorithm's ``answer``, checked and on the caps, as two tensors ``[B, A, 3 or 4]``."""
    if isinstance(answer, Solution):
        answer = [getattr(answer, field) for field in _FIELDS]
    if not isinstance(answer, tuple | list) or len(answer) not in (2, 4):
        raise InputError(
            f"{name} must give (tx, rx), (tx, rx, tx_roll, rx_roll) or a solution, "
            f"not {type(answer).__name__}"
        )
    rolls = answer[2:] or [getattr(answer, field, None) for field in _FIELDS[2:]]
    try:
        tx, rx = orientation_pair(scenes, answer[0], answer[1], *rolls)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    check_caps(name, scenes, (tx.detach(), rx.detach()))
    tx, rx = (
        cap.project(own.detach() if panel.roll else own.detach()[..., :3], panel.max_zenith)
        for own, panel in ((tx, scenes.tx), (rx, scenes.rx))
    )
    for end, own, panel in (("tx", tx, scenes.tx), ("rx", rx, scenes.rx)):
        if not own.allclose(panel.antenna_groups.tie(own), atol=_SAME):
            warn(f"{name}: linked {end} antennas differ, and each set is turned as its first")
    if cell is not None:
        base = (tx if cell.downlink else rx).unflatten(0, (-1, cell.count))
        if not base.allclose(base[:, :1], atol=_SAME):
            raise InputError(
                f"{name}: the users of a cell share the base station, so each {cell.count} scenes "
                f"need the same {'tx' if cell.downlink else 'rx'} boresights"
            )
    return tx, rx


def as_init(tx: Tensor, rx: Tensor) -> tuple[Tensor, ...]:
    """Orientations in the form that ``solve(init=)`` takes."""
    return tx[..., :3], rx[..., :3], roll_of(tx), roll_of(rx)


def check_stored(
    name: str, algorithm: Algorithm, scenes: Scenes, cell: UserSection | None = None
) -> None:
    """Look at a file's boresights before any work is done."""
    if isinstance(algorithm, Stored):
        orientations(name, scenes, algorithm(scenes), cell)
        tx = algorithm.arrays[0]
        if tx is not None and tx.ndim == 3 and len(tx) > len(scenes):
            warn(f"{name}: the file is for {len(tx)} scenes, and its first {len(scenes)} are used")
