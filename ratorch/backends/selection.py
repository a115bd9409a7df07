"""Choosing between the compiled kernels and torch."""

from ratorch.backends.torch.general_problem import TorchGeneralProblem
from ratorch.backends.torch.link_problem import TorchLinkProblem
from ratorch.errors import warn
from ratorch.model.directional import DipolePattern, TablePattern, Tr38901Pattern
from ratorch.model.scenes import Scenes
from ratorch.problem.problem import Problem

BACKENDS = ("auto", "compiled", "torch")
_DIRECTIONAL = (Tr38901Pattern, DipolePattern, TablePattern)


def select_backend(wanted: str, scenes: Scenes, obstacle: str = "") -> str:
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
    """The class of a backend that :func:`select_backend` names. LLVM loads only if needed.

    Args:
        general: Whether the problem has an objective.
    """
    if name == "torch":
        return TorchGeneralProblem if general else TorchLinkProblem
    if general:
        from ratorch.backends.llvm.cells.problem import CompiledCellProblem

        return CompiledCellProblem
    from ratorch.backends.llvm.link_problem import CompiledLinkProblem

    return CompiledLinkProblem


def _obstacle(scenes: Scenes) -> str:
    if scenes.device.type != "cpu":
        return f"the device {scenes.device}"
    if not all(
        p.element.symmetric or type(p.pattern) in _DIRECTIONAL for p in (scenes.tx, scenes.rx)
    ):
        return "a DirectionalPattern of your own, or for several patterns on a panel"
    return ""
