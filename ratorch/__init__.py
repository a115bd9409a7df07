"""Boresight and covariance optimisation for rotatable-antenna MIMO links, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

from ratorch.version import __version__

# Names load on first use, so that the command's help does not wait for torch, nor a solve for
# Lightning and matplotlib.
_HOMES = {
    "Capacity": "model.capacity",
    "Channel": "model.channel",
    "Codebook": "solvers.codebook",
    "CosinePattern": "model.pattern",
    "Dataset": "learn.dataset",
    "InputError": "errors",
    "Network": "starts.network",
    "OptimalCapacity": "api.layers",
    "Panel": "model.panel",
    "Paths": "model.propagation",
    "Recipe": "learn.recipe",
    "Scatterers": "model.propagation",
    "Scenario": "files.scenario",
    "SceneData": "learn.data",
    "Scenes": "model.scenes",
    "Solution": "solvers.solution",
    "Status": "solvers.solution",
    "Study": "studies.study",
    "UnrolledSteps": "api.layers",
    "WarmStart": "learn.module",
    "compare": "studies.compare",
    "facing": "model.panel",
    "label": "learn.teacher",
    "load_boresights": "files.results",
    "load_network": "starts.weights",
    "load_solution": "files.results",
    "planar_array": "model.panel",
    "realisations": "model.realisations",
    "save_network": "starts.weights",
    "save_solution": "files.results",
    "solve": "api.solve",
    "sweep": "studies.sweep",
    "train": "learn.train",
}

__all__ = [
    "Capacity",
    "Channel",
    "Codebook",
    "CosinePattern",
    "Dataset",
    "InputError",
    "Network",
    "OptimalCapacity",
    "Panel",
    "Paths",
    "Recipe",
    "Scatterers",
    "Scenario",
    "SceneData",
    "Scenes",
    "Solution",
    "Status",
    "Study",
    "UnrolledSteps",
    "WarmStart",
    "__version__",
    "compare",
    "facing",
    "label",
    "load_boresights",
    "load_network",
    "load_solution",
    "planar_array",
    "realisations",
    "save_network",
    "save_solution",
    "solve",
    "sweep",
    "train",
]

if TYPE_CHECKING:
    from ratorch.api.layers import OptimalCapacity, UnrolledSteps
    from ratorch.api.solve import solve
    from ratorch.errors import InputError
    from ratorch.files.results import load_boresights, load_solution, save_solution
    from ratorch.files.scenario import Scenario
    from ratorch.learn.data import SceneData
    from ratorch.learn.dataset import Dataset
    from ratorch.learn.module import WarmStart
    from ratorch.learn.recipe import Recipe
    from ratorch.learn.teacher import label
    from ratorch.learn.train import train
    from ratorch.model.capacity import Capacity
    from ratorch.model.channel import Channel
    from ratorch.model.panel import Panel, facing, planar_array
    from ratorch.model.pattern import CosinePattern
    from ratorch.model.propagation import Paths, Scatterers
    from ratorch.model.realisations import realisations
    from ratorch.model.scenes import Scenes
    from ratorch.solvers.codebook import Codebook
    from ratorch.solvers.solution import Solution, Status
    from ratorch.starts.network import Network
    from ratorch.starts.weights import load_network, save_network
    from ratorch.studies.compare import compare
    from ratorch.studies.study import Study
    from ratorch.studies.sweep import sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'ratorch' has no attribute {name!r}")
        return getattr(import_module(f"ratorch.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
