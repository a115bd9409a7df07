"""The base classes of scenarios, studies and recipes.

They accept no unknown key, their errors name the key, and they work out the version of the format.
"""

import re
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from ratorch.errors import InputError, unknown_name, warn
from ratorch.io.decoding.text import locate
from ratorch.io.decoding.yaml_text import read_yaml
from ratorch.storage import PathLike, reading

Seed = Annotated[int, Field(ge=0, lt=2**63)]


@dataclass(frozen=True)
class Since:
    """A mark on a key that a later version of the format added: ``Annotated[int, Since(2)]``.

    While such a key has its default, it is left out of dumps and does not raise the document's
    version. So the record that an older release stored of a document still matches it.

    Attributes:
        value: If given, the later version added only this value to an older key.
    """

    version: int
    value: str | None = None


class Schema(BaseModel):
    """A section of a YAML file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _to_input_error(error) from None

    # With this mark, pydantic does not call __init__ for nested sections, so an error names the
    # whole dotted key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for key, value in values.items():
            if key not in cls.model_fields:
                raise _unknown_key(key, list(cls.model_fields))
            # Pydantic would take true for 1, and YAML reads "yes" and "on" as true.
            kind = str(cls.model_fields[key].annotation)
            if _contains_bool(value) and "bool" not in kind and "Any" not in kind:
                raise InputError(f"{key} cannot be true or false")
        return values

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = {key for key, version in self._later_keys().items() if version is None}
        return {key: value for key, value in dump(self).items() if key not in unused}

    def _later_keys(self) -> dict[str, int | None]:
        """Map each key marked ``Since`` to its version, or to None if it has its default."""
        versions = {}
        for key, info in type(self).model_fields.items():
            value, marks = getattr(self, key), [m for m in info.metadata if isinstance(m, Since)]
            if applying := [mark.version for mark in marks if mark.value in (None, value)]:
                is_default = value == info.get_default(call_default_factory=True)
                versions[key] = None if is_default else max(applying)
        return versions

    def one_of(self, *names: str, required: bool = False) -> None:
        """Raise an error if several of these keys are given, or none when one is ``required``."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
        if required and not given:
            raise InputError(f"give {' or '.join(names)}")


@dataclass
class _ChangeLog:
    """The dotted keys that ``with_values`` has set. Documents are equal whatever this holds."""

    keys: frozenset[str] = field(default=frozenset(), compare=False)


class Document(Schema):
    """A whole YAML file, built in or the user's.

    Its ``version`` is the oldest that has all the keys it uses, whichever one its file states.
    A subclass sets ``BUILT_IN``, the folder of its built-in files, and ``NEWEST``, the latest
    version of its format.
    """

    BUILT_IN: ClassVar[Path]
    NEWEST: ClassVar[int] = 1

    version: int = 1
    _change_log: _ChangeLog = PrivateAttr(default_factory=_ChangeLog)

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if not 1 <= version <= cls.NEWEST:
            raise InputError(
                f"this release reads up to version {cls.NEWEST}, not {version}: upgrade ratorch"
            )
        return version

    @model_validator(mode="after")
    def _set_version(self) -> Self:
        vars(self)["version"] = _required_version(self)
        return self

    @classmethod
    def load(cls, name: PathLike) -> Self:
        """Read a built-in file by its name, or a YAML file by its path."""
        path = locate(name, cls.__name__.lower(), cls.BUILT_IN, ".yaml")
        with reading(path):
            values = read_yaml(path)
            if not isinstance(values, dict):
                raise InputError("it must hold lines of the form 'key: value'")
            # A newer file should be reported for its version, and not for its unknown keys.
            if type(values.get("version")) is int:
                cls._check_version(values["version"])
            document = cls(**{str(key): value for key, value in values.items()})
            return document._beside(path.parent)

    def _beside(self, folder: Path) -> Self:
        """Resolve the document's relative paths from ``folder``, where its file is."""
        return self

    def with_values(self, changes: Mapping[str, Any]) -> Self:
        """Return a checked copy in which dotted keys have new values.

        A key such as ``"tx.directivity"`` or ``"train.0.count"`` changes that one value. A section
        given as a mapping changes only the keys that it holds.
        """
        values = self.model_dump(mode="json", exclude_none=True)
        assignments = list(flattened(changes))
        places = []
        for key, value in assignments:
            try:
                section, name = _find_section(values, key)
                if isinstance(section, list):
                    section[int(name)] = value
                else:
                    self._assign(section, name, value)
                    places.append((key, section, name))
            except (ValueError, IndexError, TypeError, AttributeError):
                raise InputError(f"{key}: there is no such section or entry") from None
        document = type(self)(**values)
        for key, section, name in places:
            if name not in section:
                warn(f"{key} has no effect: a later change gives the same thing in another way")
        document._change_log = _ChangeLog(self._change_log.keys | {key for key, _ in assignments})
        return document

    @staticmethod
    def _assign(section: dict[str, Any], key: str, value: Any) -> None:
        """Set one key of a section. A subclass may also remove the keys that this one replaces."""
        section[key] = value


def changed_keys(document: Document, *keys: str) -> list[str]:
    """List those of the dotted ``keys`` that ``with_values`` has set, wholly or in part."""
    changed = [f"{key}." for key in document._change_log.keys]
    return [key for key in keys if any(entry.startswith(f"{key}.") for entry in changed)]


def beside(folder: Path, name: str, built_in: Path | None = None) -> str:
    """Resolve a path that a file in ``folder`` gives. A built-in name stays as it is."""
    if built_in is not None and any(path.stem == name for path in built_in.iterdir()):
        return name
    return str((folder / Path(name).expanduser()).absolute())


def _find_section(values: dict[str, Any], key: str) -> tuple[Any, str]:
    """Return the section or list that holds a dotted ``key``, and the key's name in it."""
    # The keys within a study's section "set" are dotted themselves, and are not split.
    head, *inside_set = re.split(r"(?<=\bset)\.", key, maxsplit=1)
    *path, name = head.split(".") + inside_set
    section: Any = values
    for step in path:
        section = _subsection(section, step)
    return section, name


def _subsection(section: Any, name: str) -> Any:
    """Return an entry of a list, or a section. An absent or null section is created empty."""
    if isinstance(section, list):
        return section[int(name)]
    if section.get(name) is None:
        section[name] = {}
    return section[name]


def _required_version(value: Any) -> int:
    """Return the oldest version that has all the keys that ``value`` and its sections use."""
    if isinstance(value, list | tuple):
        return max(map(_required_version, value), default=1)
    if not isinstance(value, Schema):
        return 1
    of_keys = [version for version in value._later_keys().values() if version is not None]
    of_sections = _required_version(list(vars(value).values()))
    return max([of_sections, *of_keys])


def flattened(changes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each dotted key of nested mappings, with its value."""
    for key, value in changes.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _contains_bool(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_contains_bool, value)))


def _unknown_key(key: Any, known: list[str]) -> InputError:
    """Build the error for an unknown key. The usual mistake is to leave out its unit."""
    text = str(key).lower()
    suggestions = [name for name in known if name.startswith(text)]
    suggestions += get_close_matches(text, known, n=1)
    if suggestions:
        return InputError(f"unknown key {key!r}: did you mean {suggestions[0]!r}?")
    return unknown_name("key", key, known)


def _to_input_error(error: ValidationError) -> InputError:
    """Reduce pydantic's report to one line, with the dotted key and the cause."""
    problems = error.errors()
    # A union reports each of its types. The one whose check got furthest is the one that was meant.
    first_key = problems[0]["loc"][:2]
    same_key = [problem for problem in problems if problem["loc"][:2] == first_key]
    problem = max(same_key, key=lambda problem: len(problem["loc"]))
    # The location also names the union's types, which mean nothing to a user.
    parts = [str(part) for part in problem["loc"]]
    place = ".".join(
        part for part in parts if "[" not in part and part not in ("float", "int", "str")
    )
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        cause = "this value is missing"
    elif problem["type"] == "model_type":
        cause = f"must be a section of keys, not {reprlib.repr(problem['input'])}"
    else:
        text = problem["msg"].removeprefix("Input ").replace(" after validation", "")
        cause = f"{text[0].lower()}{text[1:]} (found {reprlib.repr(problem['input'])})"
    return InputError(f"{place}: {cause}" if place else cause)
