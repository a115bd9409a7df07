"""The network that a training starts from."""

from typing import Any, NamedTuple

from ratorch.errors import InputError, warn
from ratorch.io.scenarios.scenario import Scenario
from ratorch.nn.network import Network
from ratorch.nn.weights import load_network, record_training_scenes, shipped_weights, trained_on
from ratorch.tasks.task import Task
from ratorch.training.dataset import stored_scenario
from ratorch.training.observation import seeded
from ratorch.training.recipe import NetworkSettings, Recipe, Source
from ratorch.training.task_solver import TaskSolver
from ratorch.training.tasks import load_task

# The settings that a recipe leaves out, where the network is meant to answer by itself.
_SMALL = {"width": 32, "edge_width": 12, "rounds": 3, "max_paths": 8, "draws": 1}


def initial_network(recipe: Recipe, task: Task | None = None, observed: bool = False) -> Network:
    """Build a new network, or load the one to fine-tune and apply the recipe's changes to it.

    Args:
        task: It replaces the recipe's.
        observed: Whether the network sees scenes with errors, whatever the scenarios say.
    """
    settings: dict[str, Any] = (recipe.network or NetworkSettings()).model_dump(exclude_none=True)
    task = task or load_task(recipe.task)
    sources = [_describe(source) for source in recipe.train]
    has_cells = task.links > 1 if task else any(source.has_cells for source in sources)
    if not recipe.fine_tune:
        is_plain = (TaskSolver(task).is_plain if task else not has_cells) and not observed
        if not is_plain or any(source.has_errors for source in sources):
            settings = _SMALL | {"cells" if has_cells else "extended_features": True} | settings
        with seeded(recipe.seed):
            return Network(**settings)
    name = recipe.fine_tune
    given = load_pretrained("learned-cells" if has_cells and name == "learned-fast" else name)
    if has_cells and not given.sizes.get("cells"):
        warn(f"fine_tune: {name} sees each link of a cell by itself; learned-cells sees them all")
    if not settings:
        return given
    channel_rounds = given.sizes.get("channel_rounds", 0)
    if settings.get("channel_rounds", channel_rounds) < channel_rounds:
        raise InputError(
            f"network.channel_rounds can only add to the {channel_rounds} of fine_tune"
        )
    with seeded(recipe.seed):
        settings = given.sizes | {"draws": given.draws} | settings
        changed = Network(**settings)
    changed.load_state_dict(given.state_dict(), strict=False)
    record_training_scenes(changed, trained_on(given))
    return changed


def load_pretrained(name: str) -> Network:
    """Load the network that a recipe's ``fine_tune`` names: a shipped one, or a file."""
    return load_network(shipped_weights().get(name, name))


class _Kind(NamedTuple):
    has_cells: bool
    has_errors: bool


def _describe(source: Source) -> _Kind:
    if source.synthetic:
        return _Kind(source.synthetic.kind == "cells", False)
    if source.dataset:
        scenario = stored_scenario(source.dataset)
    else:
        scenario = Scenario.load(str(source.scenario))
    return _Kind(scenario.task.links > 1, scenario.errors is not None)
