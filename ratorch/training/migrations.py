"""What it takes to resume the labellings and trainings that earlier releases began."""

from pathlib import Path
from typing import Any

from ratorch import bundled_files
from ratorch.errors import warn
from ratorch.storage import data_files
from ratorch.training.dataset import shard_settings
from ratorch.training.inputs import content_of, names_file, recipe_entries
from ratorch.training.recipe import Recipe


def earlier_teacher_inits(folder: Path, starts: int) -> list[str] | None:
    """Return the teacher's starts if the dataset in ``folder`` predates the annealed start.

    The settings of such a dataset name no ``init``.
    """
    for settings in shard_settings(folder).values():
        if "init" not in settings.get("solver", ()):
            return ["line-of-sight"] + ["spread"] * (starts - 1)
    return None


def pin_shipped_weights(recipe: Recipe, stored_inputs: dict[str, Any] | None) -> Recipe:
    """Return ``recipe`` with the weights that ``learned`` meant when its training began.

    In the first release, those were the weights that are now ``base.safetensors``.

    Args:
        stored_inputs: Those of the training's checkpoint; None for one of version 1.
    """
    if recipe.fine_tune != "learned":
        return recipe
    base = str(bundled_files.BASE_WEIGHTS)
    if stored_inputs is None or stored_inputs.get("fine_tune") == content_of("fine_tune", base):
        return recipe.model_copy(update={"fine_tune": base})
    return recipe


def infer_inputs(
    checkpoint: Path, saved_recipe: Path, recipe: Recipe, inputs: dict[str, Any]
) -> dict[str, Any]:
    """Infer the inputs of a checkpoint of version 1, which knew them only by their paths.

    Args:
        saved_recipe: The file that was written when the training began.
        recipe: The one to resume with.
        inputs: Those of ``recipe``.
    """
    entries = recipe_entries(recipe)
    # No recipe lists the scenes that its scenarios name, so they are taken from today's.
    listed = recipe_entries(recipe, with_scenario_scenes=False)
    inferred = {key: value for key, value in entries.items() if key not in listed}
    old_recipe = pin_shipped_weights(Recipe.load(saved_recipe), None)
    inferred |= recipe_entries(old_recipe, with_scenario_scenes=False)
    saved_at = checkpoint.stat().st_mtime
    for key, name in inferred.items():
        if not names_file(key) or key not in inputs:
            continue
        moved = Path(name).is_absolute() and not Path(name).exists()
        if moved and Path(name).name != Path(entries[key]).name:
            continue
        inferred[key] = inputs[key] if moved else content_of(key, name)
        if moved or any(file.stat().st_mtime > saved_at for file in data_files(name)):
            warn(
                f"{checkpoint} is of a version that kept no record of its inputs, and "
                f"{entries[key]} has been moved or written since: it is taken to be unchanged"
            )
    return inferred
