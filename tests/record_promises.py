"""Print the public names, arguments and flags of the installed ratorch, as JSON.

After a release: python -m tests.record_promises > tests/data/promises/VERSION.json
"""

import inspect
import json

import typer

import ratorch
from ratorch.cli import app


def parameters(function):
    """Each parameter's name and kind, and its default where that is a plain value."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, default(p.default)] for p in listed if "VAR" not in p.kind.name]


def default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | int | float | None) else "optional"


def promises():
    names = {}
    for name in ratorch.__all__:
        thing = getattr(ratorch, name)
        names[name] = parameters(thing) if callable(thing) else []
        own = [kind for kind in getattr(thing, "__mro__", ()) if "ratorch" in kind.__module__]
        for member in sorted({key for kind in own for key in vars(kind) if key[0] != "_"}):
            value = getattr(thing, member, None)
            names[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    commands = typer.main.get_command(app).commands
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in commands.items()
    }
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    recorded = promises()
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in recorded["names"].items())
    print(
        '{"flags": ' + json.dumps(recorded["flags"]) + ',\n"names": {\n' + ",\n".join(lines) + "}}"
    )
