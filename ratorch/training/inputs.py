"""Knowing a training by the content of its inputs, wherever they and its folder are."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ratorch import bundled_files
from ratorch.errors import InputError, warn
from ratorch.io.decoding.text import locate
from ratorch.io.scenarios.scenario import Scenario
from ratorch.nn.weights import load_network
from ratorch.storage import data_files, reading
from ratorch.training.checkpoints import stored_inputs
from ratorch.training.dataset import shard_files
from ratorch.training.recipe import Recipe

_FILE_KEYS = ("scenario", "scenes", "dataset", "fine_tune")


def input_names(recipe: Recipe) -> list[str]:
    """The files, folders and built-in names that a training reads."""
    return [value for key, value in _entries(recipe).items() if _kind(key) in _FILE_KEYS]


def describe(recipe: Recipe) -> dict[str, Any]:
    """All that decides a training by dotted key, with a digest in place of each file's name.

    The section ``trainer`` is left out, since it may change between restarts.
    """
    return {key: _content(key, value) for key, value in _entries(recipe).items()}


def as_begun(recipe: Recipe, checkpoint: Path) -> Recipe:
    """``recipe``, with the weights that ``learned`` meant when ``checkpoint``'s training began."""
    if recipe.fine_tune != "learned" or not checkpoint.exists():
        return recipe
    base, before = str(bundled_files.BASE_WEIGHTS), stored_inputs(checkpoint)
    if before is None or before.get("fine_tune") == _content("fine_tune", base):
        return recipe.model_copy(update={"fine_tune": base})
    return recipe


def check_resumes(checkpoint: Path, saved: Path, recipe: Recipe, inputs: dict[str, Any]) -> None:
    """Refuse a ``checkpoint`` that was made from other ``inputs`` than those of ``recipe``."""
    before = stored_inputs(checkpoint)
    if before is None:
        before = _inferred(checkpoint, as_begun(Recipe.load(saved), checkpoint), recipe, inputs)
    for key in inputs | before:
        if before.get(key) != inputs.get(key):
            what = f"the content of {key}" if _kind(key) in _FILE_KEYS else key
            raise InputError(
                f"{checkpoint.parent} holds a training of another recipe ({what} differs): "
                "choose another folder, or undo the change"
            )


def _inferred(checkpoint: Path, old: Recipe, new: Recipe, inputs: dict[str, Any]) -> dict[str, Any]:
    """The inputs of a checkpoint of version 1, which knew them by the paths in its recipe."""
    names, listed, written = _entries(new), dict(_flat(_values(new))), checkpoint.stat().st_mtime
    # The scenes that a scenario names stand in no recipe.
    before = {key: names[key] for key in names if key not in listed} | dict(_flat(_values(old)))
    for key, name in before.items():
        if _kind(key) not in _FILE_KEYS or key not in inputs:
            continue
        moved = Path(name).is_absolute() and not Path(name).exists()
        if moved and Path(name).name != Path(names[key]).name:
            continue
        before[key] = inputs[key] if moved else _content(key, name)
        if moved or any(file.stat().st_mtime > written for file in data_files(name)):
            warn(
                f"{checkpoint} is of a version that kept no record of its inputs, and "
                f"{names[key]} has been moved or written since: it is taken to be unchanged"
            )
    return before


def _values(recipe: Recipe) -> dict[str, Any]:
    return recipe.model_dump(mode="json", exclude_none=True, exclude={"trainer"})


def _entries(recipe: Recipe) -> dict[str, Any]:
    """The recipe by dotted key, with the scenes that its scenarios name."""
    values = _values(recipe)
    for source in (*values["train"], *values["validation"]):
        if "scenario" in source and (scenes := Scenario.load(source["scenario"]).scenes):
            source.setdefault("scenes", scenes)
    return dict(_flat(values))


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}" if key else name)
    else:
        yield key, value


def _kind(key: str) -> str:
    return key.rpartition(".")[2]


def _content(key: str, value: Any) -> Any:
    """A digest of the file that ``value`` names, or ``value`` itself if it names none."""
    if (kind := _kind(key)) not in _FILE_KEYS:
        return value
    digest = hashlib.sha256()
    if kind == "scenario":
        # Its values, so that a comment or another order of keys changes nothing.
        digest.update(json.dumps(Scenario.load(value).record(), sort_keys=True).encode())
    elif kind == "fine_tune":
        for weights in load_network(None if value == "learned" else value).parameters():
            digest.update(weights.numpy(force=True).tobytes())
    else:
        for path in _files(kind, value):
            with reading(path), path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _files(kind: str, name: str) -> list[Path]:
    if kind == "dataset":
        return shard_files(Path(name))
    path = locate(name, "set of scenes", bundled_files.SCENES, ".npz")
    return data_files(path) if path.is_dir() else [path]
