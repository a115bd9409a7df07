"""Programs that were written against a release still find its names, arguments and flags."""

import json

import pytest

from tests.helpers import DATA
from tests.record_promises import promises

# These defaults are now None, which has the same effect as the old default.
CHANGED_TO_NONE = {
    # The transmitter is still the first, unless the scenario names another.
    ("Scenario.read", "transmitter"),
    # Phases are still random. None lets the function warn if a bandwidth is given too.
    ("realisations", "random_phases"),
}


@pytest.fixture(scope="module")
def today():
    return promises()


@pytest.fixture(params=sorted(DATA.glob("promises/*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_flags(released, today):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(today["flags"][command])


@pytest.mark.parametrize("section", ["flag_defaults", "status"])
def test_values(released, today, section):
    # The records of the first three releases lack these sections.
    assert released.get(section, {}).items() <= today[section].items()


def positional_names(parameters):
    return [name for name, kind, _ in parameters if kind != "KEYWORD_ONLY"]


def test_names_and_arguments(released, today):
    for name, old_parameters in released["names"].items():
        new_parameters = today["names"][name]
        old_order = positional_names(old_parameters)
        assert positional_names(new_parameters)[: len(old_order)] == old_order, name

        new_defaults = {parameter: default for parameter, _, default in new_parameters}
        for parameter, _, old_default in old_parameters:
            new_default = new_defaults.pop(parameter)
            if (name, parameter) in CHANGED_TO_NONE:
                assert new_default in (old_default, "None"), name
            elif old_default != "required":
                assert new_default == old_default, name
        assert "required" not in new_defaults.values(), f"{name} has a new required argument"
