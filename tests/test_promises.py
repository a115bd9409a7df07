"""Programs that were written against a release still find its names, arguments and flags."""

import json

import pytest

from tests.helpers import DATA
from tests.record_promises import promises

# The manual has always called what these take or return internal.
INTERNAL = {"Scatterers.link", "Paths.link"}
# Left out, the transmitter is still the first, unless the scenario names another.
SAME_MEANING = {("Scenario.read", "transmitter")}


@pytest.fixture(scope="module")
def today():
    return promises()


@pytest.fixture(params=sorted(DATA.glob("promises/*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_flags(released, today):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(today["flags"][command])


def test_names_and_arguments(released, today):
    for name in released["names"].keys() - INTERNAL:
        then, now = released["names"][name], today["names"][name]
        by_place = [[p[0] for p in own if p[1] != "KEYWORD_ONLY"] for own in (then, now)]
        assert by_place[1][: len(by_place[0])] == by_place[0], name
        defaults = {parameter: value for parameter, _, value in now}
        for parameter, _, value in then:
            kept = defaults.pop(parameter)
            assert kept == value or value == "required" or (name, parameter) in SAME_MEANING, name
        assert "required" not in defaults.values(), name
