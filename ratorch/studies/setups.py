"""The scenario and the task at one value of a plot, after a study has changed their keys."""

from collections.abc import Mapping
from typing import Any

from ratorch.errors import InputError, expect, unknown_name, warn
from ratorch.io.scenarios.scenario import Scenario
from ratorch.io.scenarios.users import UserSection
from ratorch.tasks.cell_values import tables
from ratorch.tasks.task import Task

DATA_PREFIX = "data."
# For each key of a scenario's section users that a task has too, the name of that field.
_FIELDS = {"count": "users"} | {key: key for key in UserSection.model_fields if key in vars(Task())}


def with_users_of(scenario: Scenario, task: Task, sets_count: bool) -> Scenario:
    """Write a task into the section ``users``, as far as that can hold it.

    Args:
        sets_count: Whether the study goes on to set the number of users.
    """
    if scenario.users is None and task.users == 1:
        return scenario
    if task.users == 1 < scenario.task.users and not sets_count:
        warn(
            f"the task has one user, so the scenario's cells of {scenario.task.users} become "
            "single links; state users in the task, or set users.count"
        )
    unwritable = [*tables(task), *(["objective"] if task.is_custom or tables(task) else [])]
    keys = {}
    for key, field in _FIELDS.items():
        value, default = getattr(task, field), UserSection.model_fields[key].default
        keys[key] = default if value is None or field in unwritable else value
    return scenario.with_values({"users": keys})


def change_scenario(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """Apply those of the dotted ``changes`` that are not for a task's data."""
    return scenario.with_values(
        {key: value for key, value in changes.items() if not key.startswith(DATA_PREFIX)}
    )


def build_task(source: Any, scenario: Scenario, changes: Mapping[str, Any]) -> Task:
    """Return the task for a ``scenario`` that has had the dotted ``changes``.

    Args:
        source: A task, a function from the scenario to one, or None for the scenario's own.
    """
    if isinstance(source, Task):
        changed = {key.split(".")[1] for key in changes if key.startswith("users.")}
        stated = dict(scenario.users or ())
        task = source.replace(
            **{_FIELDS[k]: stated[k] for k in changed & stated.keys() & {*_FIELDS}}
        )
    else:
        task = scenario.task if source is None else source(scenario)
        expect("what the function task returns", task, Task, "scenario.task.replace(...)")
    if task.group > 1:
        raise InputError(
            f"the task has group={task.group}, so unrelated scenes would share their boresights; "
            "the scheme robust makes realisations of each scene itself"
        )
    if (task.users, task.stations) != (scenario.task.users, scenario.task.stations):
        raise InputError(
            f"the task is for {task.layout.members}, but the scenario has "
            f"{scenario.task.layout.members}"
        )
    return _with_data(task, changes)


def _with_data(task: Task, changes: Mapping[str, Any]) -> Task:
    data = dict(task.data or {})
    for key, value in changes.items():
        if key.startswith(DATA_PREFIX):
            if not data:
                raise InputError(f"{key}: the study has no task with data")
            if (name := key.removeprefix(DATA_PREFIX)) not in data:
                raise unknown_name("entry of the task's data", name, data)
            data[name] = value
    return task.replace(data=data) if data else task
