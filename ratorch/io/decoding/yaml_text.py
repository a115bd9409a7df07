"""Reads YAML as people mean it: ``3.5e9`` is a number, ``010`` is ten, and no key is repeated."""

import re
from pathlib import Path
from typing import Any

import yaml

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.text import read_text

_NUMBERS = {
    "tag:yaml.org,2002:int": r"[-+]?[0-9][0-9_]{0,30}$",
    "tag:yaml.org,2002:float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
    r"|[-+]?\.(inf|Inf|INF|nan|NaN|NAN)$",
}
_MERGE = "tag:yaml.org,2002:merge"
_UNDECODED = "\N{REPLACEMENT CHARACTER}"


class _StrictLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """PyYAML's safe loader, which also refuses duplicate keys and text that was not decoded."""

    def construct_scalar(self, node: yaml.ScalarNode) -> Any:
        if _UNDECODED in node.value:
            raise InputError(
                f"line {node.start_mark.line + 1} has text in a legacy encoding, such as "
                "Shift-JIS, GBK or Windows-1252: save the file as UTF-8"
            )
        return super().construct_scalar(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _MERGE:
                line = key.start_mark.line + 1
                if key.value in lines:
                    raise InputError(
                        f"duplicate key {key.value!r} on lines {lines[key.value]} and {line}: "
                        "keep one of them"
                    )
                lines[key.value] = line
        # Merging rewrites the node, after which an overridden key would look like a duplicate.
        copy = yaml.MappingNode(node.tag, list(node.value), node.start_mark, node.end_mark)
        return super().construct_mapping(copy, deep)


# Keep the rules for booleans, null and merges. Dates stay text, and numbers follow _NUMBERS.
_StrictLoader.yaml_implicit_resolvers = {
    first: [entry for entry in entries if entry[0].endswith(("bool", "null", "merge"))]
    for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in _NUMBERS.items():
    _StrictLoader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+0123456789."))
_StrictLoader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def read_yaml(path: Path) -> Any:
    """Read the one YAML document in a file."""
    # Shift-JIS, GBK and the Windows code pages use bytes that are control characters in Latin-1.
    # YAML refuses those even in a comment, where they do no harm.
    text = re.sub("[\x80-\x9f]", _UNDECODED, read_text(path, limits.YAML_BYTES))
    return parse_yaml(text)


def parse_yaml(text: str) -> Any:
    """Parse the one YAML document in ``text``."""
    try:
        _check_size(text)
        return yaml.load(text, _StrictLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f" on line {mark.line + 1}" if mark else ""
        tabs = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise InputError(f"not valid YAML{line}: {error.problem}{tabs}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, TypeError, AttributeError) as error:
        # An explicit tag on the wrong kind of value raises any of these.
        raise InputError(f"not valid YAML: {' '.join(str(error).split())}") from None


def _check_size(text: str) -> None:
    """Refuse a document that is too large or too deep with its aliases expanded.

    A few lines of aliases can expand to billions of values, so they are counted from the parser's
    events, before anything is built.
    """
    total = 0
    anchor_sizes: dict[str | None, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _StrictLoader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_collections):
                raise InputError(f"the alias {event.anchor!r} refers to itself")
            total += anchor_sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            anchor_sizes[anchor] = total - before
        if total > limits.YAML_NODES:
            raise InputError(
                f"with its aliases expanded, it is past the limit of {limits.YAML_NODES:,} values"
            )
        if len(open_collections) > limits.YAML_DEPTH:
            raise InputError(f"it is nested past the limit of {limits.YAML_DEPTH} levels")
