"""Choosing between the compiled kernels and torch."""

from ratorch.errors import warn
from ratorch.kernels.eager.general import GeneralProblem
from ratorch.kernels.eager.problem import EagerProblem
from ratorch.kernels.problem import Problem
from ratorch.model.directional import DipolePattern, TablePattern, Tr38901Pattern
from ratorch.model.scenes import Scenes

BACKENDS = ("auto", "compiled", "torch")
_DIRECTIONAL = (Tr38901Pattern, DipolePattern, TablePattern)


def chosen(wanted: str, scenes: Scenes, obstacle: str = "") -> str:
    """The backend that will run. What has no compiled twin runs on torch, and is never refused.

    Args:
        obstacle: What else than the scenes has no twin, if anything.
    """
    if wanted == "torch":
        return wanted
    if not (obstacle := _obstacle(scenes) or obstacle):
        return "compiled"
    if wanted == "compiled":
        warn(f"backend: there are no compiled kernels for {obstacle}, so torch runs the search")
    return "torch"


def backend(name: str, general: bool = False) -> type[Problem]:
    """The class of a backend that :func:`chosen` names. LLVM loads only for the compiled one.

    Args:
        general: Whether the problem has an objective.
    """
    if name == "torch":
        return GeneralProblem if general else EagerProblem
    if general:
        from ratorch.kernels.compiled.cells.problem import CompiledCells

        return CompiledCells
    from ratorch.kernels.compiled.problem import CompiledProblem

    return CompiledProblem


def _obstacle(scenes: Scenes) -> str:
    if scenes.device.type != "cpu":
        return f"the device {scenes.device}"
    if not all(
        p.element.symmetric or type(p.pattern) in _DIRECTIONAL for p in (scenes.tx, scenes.rx)
    ):
        return "a DirectionalPattern of your own, or for several patterns on a panel"
    return ""
