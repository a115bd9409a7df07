"""Choosing between the compiled backend and the torch backend."""

from functools import cache

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.errors import warn
from ratorch.model.directional import DipolePattern, TablePattern, Tr38901Pattern
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem

BACKENDS = ("auto", "compiled", "torch")
_COMPILED_DIRECTIONAL_PATTERNS = (Tr38901Pattern, DipolePattern, TablePattern)


def select_backend(wanted: str, scenes: Scenes, obstacle: str = "") -> str:
    """Return the name of the backend that will run: ``"compiled"`` or ``"torch"``.

    What cannot be compiled runs on torch, and is never refused.

    Args:
        wanted: The user's choice, one of ``BACKENDS``.
        obstacle: Names an option of the solve that has no compiled kernels, if there is one.
    """
    if wanted == "torch":
        return "torch"
    unsupported = _unsupported_feature(scenes) or obstacle
    if not unsupported:
        return "compiled" if _can_run_machine_code() else "torch"
    if wanted == "compiled":
        warn(f"backend: there are no compiled kernels for {unsupported}, so torch runs the search")
    return "torch"


def backend(name: str, general: bool = False) -> type[Problem]:
    """Return the ``Problem`` class of the backend that :func:`select_backend` has named.

    Args:
        general: Whether the objective is any other than the capacity of a single link.
    """
    if name == "torch":
        return TorchGeneralProblem if general else TorchLinkProblem
    # These imports load LLVM, which the torch backend must be able to do without.
    if general:
        from ratorch.backends.llvm.cells.problem import CompiledCellProblem

        return CompiledCellProblem
    from ratorch.backends.llvm.link_problem import CompiledLinkProblem

    return CompiledLinkProblem


def _unsupported_feature(scenes: Scenes) -> str:
    """Name what in ``scenes`` has no compiled kernels, or return an empty string."""
    if scenes.device.type != "cpu":
        return f"the device {scenes.device}"
    for panel in (scenes.tx, scenes.rx):
        if not (panel.element.symmetric or type(panel.pattern) in _COMPILED_DIRECTIONAL_PATTERNS):
            return "a DirectionalPattern of your own, or for several patterns on a panel"
    return ""


@cache
def _can_run_machine_code() -> bool:
    """Load LLVM and see whether it works in this process. If not, warn, once."""
    try:
        from ratorch.backends.llvm.jit.probe import find_fault

        fault = find_fault()
    except Exception as error:  # A broken installation can fail with almost any exception.
        fault = f"llvmlite does not load ({type(error).__name__}: {' '.join(str(error).split())})"
    if fault:
        warn(
            f"backend: {fault}, so torch runs the search, which is much slower on a CPU; "
            'choose the backend "torch" to silence this warning'
        )
    return not fault
