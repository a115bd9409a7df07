"""Programs that were written against the last release still find its names, arguments and flags."""

import json

import pytest

from tests.helpers import DATA
from tests.record_promises import promises

RELEASED = json.loads((DATA / "promises.json").read_text())
# The manual has always called what these take or return internal.
INTERNAL = {"Scatterers.link", "Paths.link"}
# Left out, the transmitter is still the first, unless the scenario names another.
SAME_MEANING = {("Scenario.read", "transmitter")}


@pytest.fixture(scope="module")
def today():
    return promises()


def test_flags(today):
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(today["flags"][command])


def test_names_and_arguments(today):
    for name in RELEASED["names"].keys() - INTERNAL:
        then, now = RELEASED["names"][name], today["names"][name]
        by_place = [[p[0] for p in own if p[1] != "KEYWORD_ONLY"] for own in (then, now)]
        assert by_place[1][: len(by_place[0])] == by_place[0], name
        defaults = {parameter: value for parameter, _, value in now}
        for parameter, _, value in then:
            kept = defaults.pop(parameter)
            assert kept == value or value == "required" or (name, parameter) in SAME_MEANING, name
        assert "required" not in defaults.values(), name
