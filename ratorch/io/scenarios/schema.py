"""The base of scenarios, studies and recipes: strict keys, and errors that name the field."""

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
    """Marks a key that a later version of the format added: ``Annotated[int, Since(2)]``.

    While such a key has its default, it is left out of dumps and does not raise the document's
    version. So what older releases stored about a document still matches it.
    """

    version: int


class Schema(BaseModel):
    """A section of a YAML file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _explained(error) from None

    # Keeps pydantic from calling this for nested sections, so that errors hold the whole path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        for key, value in values.items() if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                meant = [name for name in cls.model_fields if name.startswith(str(key).lower())]
                meant += get_close_matches(str(key).lower(), cls.model_fields, n=1)
                if meant:
                    raise InputError(f"unknown key {key!r}: did you mean {meant[0]!r}?")
                raise unknown_name("key", key, cls.model_fields)
            kind = str(cls.model_fields[key].annotation)
            if _holds_bool(value) and "bool" not in kind and "Any" not in kind:
                raise InputError(f"{key} cannot be true or false")
        return values

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = {key for key, version in self._later_keys().items() if version is None}
        return {key: value for key, value in dump(self).items() if key not in unused}

    def _later_keys(self) -> dict[str, int | None]:
        """The version that added each key marked ``Since``, or None if it has its default."""
        versions = {}
        for key, info in type(self).model_fields.items():
            for mark in (mark for mark in info.metadata if isinstance(mark, Since)):
                unused = getattr(self, key) == info.get_default(call_default_factory=True)
                versions[key] = None if unused else mark.version
        return versions

    def one_of(self, *names: str, required: bool = False) -> None:
        """Refuse more than one of the keys ``names``, or none if one is ``required``."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")
        if required and not given:
            raise InputError(f"give {' or '.join(names)}")


@dataclass
class _History:
    """The dotted keys that ``with_values`` has set. Documents are equal whatever this holds."""

    changed: frozenset[str] = field(default=frozenset(), compare=False)


class Document(Schema):
    """A whole YAML file, built in or the user's.

    Its ``version`` is the oldest that has all the keys it uses, whichever one its file states.
    """

    BUILT_IN: ClassVar[Path]
    NEWEST: ClassVar[int] = 1

    version: int = 1
    _history: _History = PrivateAttr(default_factory=_History)

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if not 1 <= version <= cls.NEWEST:
            raise InputError(
                f"this release reads up to version {cls.NEWEST}, not {version}: upgrade ratorch"
            )
        return version

    @model_validator(mode="after")
    def _settle_version(self) -> Self:
        vars(self)["version"] = _version_of(self)
        return self

    @classmethod
    def load(cls, name: PathLike) -> Self:
        """Read a built-in file by its name, or a YAML file by its path."""
        path = locate(name, cls.__name__.lower(), cls.BUILT_IN, ".yaml")
        with reading(path):
            values = read_yaml(path)
            if not isinstance(values, dict):
                raise InputError("it must hold lines of the form 'key: value'")
            cls._known_version(values["version"] if type(values.get("version")) is int else 1)
            return cls(**{str(key): value for key, value in values.items()})._beside(path.parent)

    def _beside(self, folder: Path) -> Self:
        """The document with its relative paths taken from ``folder``, where its file is."""
        return self

    def with_values(self, changes: Mapping[str, Any]) -> Self:
        """A checked copy in which dotted keys have new values.

        A key such as ``"tx.directivity"`` or ``"train.0.count"`` changes that one value. A section
        given as a mapping changes only the keys that it holds.
        """
        values = self.model_dump(mode="json", exclude_none=True)
        assigned = []
        for key, value in flattened(changes):
            # The keys within a study's section "set" are dotted themselves.
            head, *rest = re.split(r"(?<=\bset)\.", key, maxsplit=1)
            *sections, last = head.split(".") + rest
            try:
                section: Any = values
                for name in sections:
                    section = _inner(section, name)
                if isinstance(section, list):
                    section[int(last)] = value
                else:
                    self._assign(section, last, value)
                    assigned.append((key, section, last))
            except (ValueError, IndexError, TypeError, AttributeError):
                raise InputError(f"{key}: there is no such section or entry") from None
        changed = type(self)(**values)
        for key, section, last in assigned:
            if last not in section:
                warn(f"{key} has no effect: a later change gives the same thing in another way")
        changed._history = _History(self._history.changed | dict(flattened(changes)).keys())
        return changed

    def _was_set(self, key: str) -> bool:
        """Whether :meth:`with_values` has set the dotted ``key``, or a part of it."""
        return any(f"{changed}.".startswith(f"{key}.") for changed in self._history.changed)

    @staticmethod
    def _assign(section: dict[str, Any], key: str, value: Any) -> None:
        section[key] = value


def beside(folder: Path, name: str, built_in: Path | None = None) -> str:
    """The path that ``name`` means in a file in ``folder``; a built-in name stays as it is."""
    if built_in is not None and any(path.stem == name for path in built_in.iterdir()):
        return name
    return str((folder / Path(name).expanduser()).absolute())


def _inner(section: Any, name: str) -> Any:
    """An entry of a list, or a section. One that is absent or was set to null begins empty."""
    if isinstance(section, list):
        return section[int(name)]
    if section.get(name) is None:
        section[name] = {}
    return section[name]


def _version_of(value: Any) -> int:
    """The oldest version that has all the keys that ``value`` and its sections use."""
    if isinstance(value, list | tuple):
        return max(map(_version_of, value), default=1)
    if not isinstance(value, Schema):
        return 1
    own = filter(None, value._later_keys().values())
    return max(_version_of(list(vars(value).values())), *own, 1)


def flattened(changes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key in nested mappings, and its value."""
    for key, value in changes.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _holds_bool(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_holds_bool, value)))


def _explained(error: ValidationError) -> InputError:
    # Of the branches of a union, the one that got furthest is the one that was meant.
    problems = error.errors()
    problem = max(problems, key=lambda p: (p["loc"][:2] == problems[0]["loc"][:2], len(p["loc"])))
    parts = [str(part) for part in problem["loc"]]
    place = ".".join(part for part in parts if "[" not in part and part not in ("float", "str"))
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
