"""Identifies a training by the content of its inputs, so that its files may be moved."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from ratorch import bundled_files
from ratorch.io.decoding.text import locate
from ratorch.io.scenarios.scenario import Scenario
from ratorch.storage import data_files, reading
from ratorch.tasks.task import Task, function_name
from ratorch.training.dataset import shard_files
from ratorch.training.initial_network import load_pretrained
from ratorch.training.recipe import Recipe
from ratorch.training.tasks import describe

_FILE_KEYS = ("scenario", "scenes", "dataset", "fine_tune")
# The task and the codebook count by what they stand for, in describe_arguments.
_NOT_ENTRIES = {"trainer", "task", "codebook"}


def describe_inputs(recipe: Recipe) -> dict[str, Any]:
    """Return all that decides a training by dotted key, with a digest in place of each file."""
    return {key: content_of(key, value) for key, value in recipe_entries(recipe).items()}


def describe_arguments(
    task: Task | None, codebook: Any, network: nn.Module | None, **functions: Any
) -> dict[str, Any]:
    """Do the same for the objects that a training is given. Functions have only their names."""
    values = {f"task.{key}": value for key, value in describe(task, codebook).items()}
    values |= {name: function_name(given) for name, given in functions.items() if given is not None}
    if network is not None:
        # A module is built anew for each restart, so its weights say nothing.
        tensors = network.state_dict().items()
        shapes = {name: [] if nn.parameter.is_lazy(t) else [*t.shape] for name, t in tensors}
        values["network"] = [type(network).__name__, shapes]
    return values


def input_names(recipe: Recipe) -> list[str]:
    """Return the files, folders and built-in names that a training reads."""
    return [value for key, value in recipe_entries(recipe).items() if names_file(key)]


def recipe_entries(recipe: Recipe, with_scenario_scenes: bool = True) -> dict[str, Any]:
    """Return the recipe by dotted key, without ``trainer``, which may change between restarts.

    Args:
        with_scenario_scenes: Also list the files of scenes that the recipe's scenarios name.
    """
    values = recipe.model_dump(mode="json", exclude_none=True, exclude=_NOT_ENTRIES)
    for source in (*values["train"], *values["validation"]):
        if with_scenario_scenes and "scenario" in source:
            scenes = Scenario.load(source["scenario"]).scenes
            if scenes:
                source.setdefault("scenes", scenes)
    return dict(_flatten(values))


def names_file(key: str) -> bool:
    """Return whether the value of a recipe's dotted ``key`` is the name of a file or a folder."""
    return _last_part(key) in _FILE_KEYS


def content_of(key: str, value: Any) -> Any:
    """Return a digest of the file that ``value`` names, or ``value`` itself if it names none."""
    if not names_file(key):
        return value
    kind, digest = _last_part(key), hashlib.sha256()
    if kind == "scenario":
        # Only its values count, so that a comment or another order of keys changes nothing.
        digest.update(json.dumps(Scenario.load(value).record(), sort_keys=True).encode())
    elif kind == "fine_tune":
        for weights in load_pretrained(value).parameters():
            digest.update(weights.numpy(force=True).tobytes())
    else:
        for path in shard_files(Path(value)) if kind == "dataset" else _scene_files(value):
            with reading(path), path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flatten(inner, f"{key}.{name}" if key else name)
    else:
        yield key, value


def _last_part(key: str) -> str:
    return key.rpartition(".")[2]


def _scene_files(name: str) -> list[Path]:
    path = locate(name, "set of scenes", bundled_files.SCENES, ".npz")
    return data_files(path) if path.is_dir() else [path]
