"""Loading and calling the user's algorithm, which is a function or a file of boresights.

An algorithm only proposes boresights. ratorch checks them and computes every rate itself.
"""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ratorch import user_code
from ratorch.errors import InputError, warn
from ratorch.io.decoding.arrays import ArrayFile
from ratorch.model import cap
from ratorch.model.link import RX, TX
from ratorch.model.mount import roll_of
from ratorch.model.panel import Panel
from ratorch.model.scenes import Scenes
from ratorch.solvers.initialisers.custom import parse_boresights, warn_if_infeasible
from ratorch.storage import reading
from ratorch.tasks.task import Task

Algorithm = Callable[..., Any]
"""A function from scenes to ``(tx, rx)``, ``(tx, rx, tx_roll, rx_roll)`` or a solution."""

# Boresights that should be equal may differ by this much, as after rounding to float32.
_BORESIGHT_TOLERANCE = 1e-5


@dataclass(frozen=True)
class BoresightFile:
    """An algorithm that returns the arrays of a file, cut to the number of scenes."""

    tx: Tensor
    rx: Tensor
    tx_roll: Tensor | None = None
    rx_roll: Tensor | None = None

    def __call__(self, scenes: Scenes) -> tuple[Tensor | None, ...]:
        def cut(array: Tensor | None, batched_ndim: int) -> Tensor | None:
            is_batched = array is not None and array.ndim == batched_ndim
            return array[: len(scenes)] if array is not None and is_batched else array

        return cut(self.tx, 3), cut(self.rx, 3), cut(self.tx_roll, 2), cut(self.rx_roll, 2)

    def check(self, name: str, scenes: Scenes, task: Task) -> None:
        """Refuse a file that does not fit ``scenes``. This is cheap, so it precedes any solve."""
        feasible_orientations(name, scenes, self(scenes), task)
        if self.tx.ndim == 3 and len(self.tx) > len(scenes):
            warn(
                f"{name}: the file is for {len(self.tx)} scenes, and its first {len(scenes)} "
                "are used"
            )


def is_file(source: object) -> bool:
    """Tell whether ``source`` names a file of boresights."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".npz", ".mat")


def is_algorithm(source: object) -> bool:
    """Tell whether :func:`load_algorithm` accepts ``source``, without reading or running it."""
    return is_function(source) or is_file(source)


def is_function(source: object) -> bool:
    """Tell whether ``source`` is a callable, or has the form ``module:function``."""
    return callable(source) or user_code.is_reference(source)


def default_name(source: Any) -> str:
    """Name an algorithm after its function, its class or its file."""
    if callable(source):
        function = getattr(source, "func", source)  # Looks inside a functools.partial.
        return getattr(function, "__name__", type(function).__name__).strip("<>")
    return Path(source).stem if is_file(source) else source.rpartition(":")[2]


def resolve_path(source: Any, folder: Path) -> Any:
    """Return ``source`` with an absolute path if it refers to a file relative to ``folder``."""
    if is_file(source):
        return str((folder / Path(source).expanduser()).absolute())
    return user_code.resolve(source, folder)


def load_algorithm(source: Any) -> Algorithm:
    """Return the algorithm that a callable, ``module:function`` or a file name stands for."""
    if not is_algorithm(source):
        raise InputError(f"{source!r} is no function, module:function, .npz or .mat file")
    return _read_boresights(Path(source)) if is_file(source) else user_code.load(source)


def _read_boresights(path: Path) -> BoresightFile:
    with reading(path):
        file = ArrayFile(path)
        names = ["tx", "rx", *(name for name in ("tx_roll", "rx_roll") if name in file)]
        arrays = {name: torch.from_numpy(file.numbers(name).copy()) for name in names}
    return BoresightFile(**arrays)


def clone_scenes(scenes: Scenes) -> Scenes:
    """Copy the scenes, so that an algorithm which changes them cannot change its own score."""
    return scenes.map(lambda tensor: tensor.detach().clone())


def call_algorithm(algorithm: Algorithm, scenes: Scenes, available: dict[str, Any]) -> Any:
    """Call ``algorithm`` on a copy of the scenes, with the ``available`` keywords that it takes."""
    function = algorithm.forward if isinstance(algorithm, torch.nn.Module) else algorithm
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (ValueError, TypeError):  # Some built-in callables have no signature.
        parameters = []
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        keywords = available
    else:
        names = {parameter.name for parameter in parameters}
        keywords = {name: value for name, value in available.items() if name in names}
    return algorithm(clone_scenes(scenes), **keywords)


def feasible_orientations(
    name: str, scenes: Scenes, output: Any, task: Task
) -> tuple[Tensor, Tensor]:
    """Check an algorithm's ``output``, and project it on the caps.

    Returns:
        The orientations ``[B, A, 3]`` of each end, or ``[B, A, 4]`` with the roll.
    """
    tx, rx = parse_boresights(name, scenes, output)
    tx, rx = tx.detach(), rx.detach()
    warn_if_infeasible(name, scenes, (tx, rx))
    orientations = _project(tx, scenes.tx), _project(rx, scenes.rx)
    for end, key in ((TX, "tx"), (RX, "rx")):
        if not task.layout.shares_panel(orientations[end], end, _BORESIGHT_TOLERANCE):
            owner = "base station" if end == task.layout.station_end else "user"
            raise InputError(
                f"{name}: in a {task.layout.noun} of {task.layout.members}, the scenes that share "
                f"a {owner} need the same {key} boresights"
            )
    return orientations


def _project(orientations: Tensor, panel: Panel) -> Tensor:
    return cap.project(orientations if panel.roll else orientations[..., :3], panel.max_zenith)


def as_init(tx: Tensor, rx: Tensor) -> tuple[Tensor, ...]:
    """Split orientations into ``(tx, rx, tx_roll, rx_roll)``, as ``solve(init=)`` takes them."""
    return tx[..., :3], rx[..., :3], roll_of(tx), roll_of(rx)
