"""Print the public names, arguments and flags of the installed ratorch, as JSON.

After a release: python -m tests.record_promises > tests/data/promises/VERSION.json
"""

import inspect
import json
from dataclasses import fields, is_dataclass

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


def field_names(public):
    """List the fields of a dataclass or of a YAML document. Some are no attributes of the class."""
    if is_dataclass(public):
        return {field.name for field in fields(public)}
    return set(getattr(public, "model_fields", ()))


def promises():
    """Collect the public names with their members and parameters, the flags, and the codes."""
    names = {}
    for name in ratorch.__all__:
        public = getattr(ratorch, name)
        names[name] = describe_parameters(public) if callable(public) else []
        classes = [cls for cls in getattr(public, "__mro__", ()) if "ratorch" in cls.__module__]
        members = {key for cls in classes for key in vars(cls) if not key.startswith("_")}
        for member in sorted(members | field_names(public)):
            value = getattr(public, member, None)
            names[f"{name}.{member}"] = (
                describe_parameters(value) if inspect.isroutine(value) else []
            )
    commands = typer.main.get_command(app).commands
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in commands.items()
    }
    flag_defaults = {
        f"{name} {p.opts[0]}": "required" if p.required else repr(p.default)
        for name, command in commands.items()
        for p in command.params
    }
    status = {status.name: status.value for status in ratorch.Status}
    return {"flags": flags, "flag_defaults": flag_defaults, "status": status, "names": names}


if __name__ == "__main__":
    sections = []
    for section, entries in promises().items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        sections.append(f'"{section}": {{\n' + ",\n".join(lines) + "}")
    print("{" + ",\n".join(sections) + "}")
