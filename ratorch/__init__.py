"""Boresight and covariance optimisation for rotatable-antenna MIMO links, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ratorch.version import __version__

if TYPE_CHECKING:
    from ratorch.errors import InputError

# Names load on first use, so that the command's help does not wait for torch.
_HOMES = {
    "Capacity": "model.capacity",
    "Channel": "model.channel",
    "CosinePattern": "model.pattern",
    "InputError": "errors",
    "Panel": "model.panel",
    "Paths": "model.propagation",
    "Scatterers": "model.propagation",
    "Scenario": "files.scenario",
    "Scenes": "model.scenes",
    "Solution": "solvers.solution",
    "Status": "solvers.solution",
    "facing": "model.panel",
    "planar_array": "model.panel",
    "solve": "api.solve",
    "load_solution": "files.results",
    "save_solution": "files.results",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ratorch' has no attribute {name!r}")
    return getattr(import_module(f"ratorch.{_HOMES[name]}"), name)
