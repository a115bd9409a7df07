"""The ``recipe.yaml`` in a training's folder, which must never replace one of the user's."""

from pathlib import Path
from typing import Any

import yaml

from ratorch.errors import InputError
from ratorch.io.decoding.yaml_text import read_yaml
from ratorch.storage import atomic, reading
from ratorch.training.recipe import Recipe

# Every release has written these keys, even where they have their default values.
_ALWAYS_WRITTEN = {"version", "seed", "losses", "learning_rate", "batch_size", "batches_per_epoch"}


class SavedRecipe:
    """The record at ``path`` of ``recipe``, from which its training can be resumed."""

    def __init__(self, path: Path, recipe: Recipe) -> None:
        self.path, self.recipe = path, recipe._beside(Path.cwd())
        try:
            self.values = self.recipe.model_dump(mode="json", exclude_none=True)
        except ValueError:
            raise InputError(
                "trainer must hold plain values: for Lightning's objects, fit ratorch.WarmStart "
                "with a Trainer of your own"
            ) from None

    def check_can_write(self, resuming: bool) -> None:
        """Refuse to overwrite a file that someone wrote or edited.

        A recipe does not know which file it came from, so the text shows who wrote it.
        """
        if (
            self.path.exists()
            and not self._is_unedited_record()
            and not (resuming and self._is_up_to_date())
        ):
            raise InputError(
                f"the training would overwrite {self.path}, which it did not write as it stands: "
                "choose another folder, or rename that file"
            )

    def write(self) -> None:
        """Write the record, unless it already says the same."""
        if not self._is_up_to_date():
            with atomic(self.path) as scratch:
                scratch.write_text(_to_yaml(self.values), encoding="utf-8")

    def has_another_trainer(self) -> bool:
        """Return whether the record's section ``trainer`` differs from the recipe's."""
        stored = self._load()
        return stored is not None and stored.trainer != self.values["trainer"]

    def _is_up_to_date(self) -> bool:
        stored = self._load()
        return (
            stored is not None and stored.model_dump(mode="json", exclude_none=True) == self.values
        )

    def _load(self) -> Recipe | None:
        try:
            return Recipe.load(self.path)
        except InputError:
            return None

    def _is_unedited_record(self) -> bool:
        if self._load() is None:
            return False
        with reading(self.path):
            values, text = read_yaml(self.path), self.path.read_text("utf-8", errors="replace")
        return values.keys() >= _ALWAYS_WRITTEN and text == _to_yaml(values)


def _to_yaml(values: dict[str, Any]) -> str:
    return yaml.safe_dump(values, sort_keys=False, default_flow_style=None)
