"""Print the public names, arguments and flags of the installed ratorch, as JSON.

After a release: python -m tests.record_promises > tests/data/promises/VERSION.json
"""

import inspect
import json

import typer

import ratorch
from ratorch.cli import app


def describe_parameters(function):
    """List the name, the kind and the default of each parameter of ``function``."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, describe_default(p.default)]
        for p in listed
        if "VAR" not in p.kind.name
    ]


def describe_default(value):
    """Return the text of a simple default value, or else "required" or "optional"."""
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | int | float | None) else "optional"


def promises():
    """Collect the public names with their members and parameters, and each command's flags."""
    names = {}
    for name in ratorch.__all__:
        public = getattr(ratorch, name)
        names[name] = describe_parameters(public) if callable(public) else []
        classes = [cls for cls in getattr(public, "__mro__", ()) if "ratorch" in cls.__module__]
        members = {key for cls in classes for key in vars(cls) if not key.startswith("_")}
        for member in sorted(members):
            value = getattr(public, member, None)
            names[f"{name}.{member}"] = (
                describe_parameters(value) if inspect.isroutine(value) else []
            )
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
