"""Cells and networks are assembled by a table's labels, and not by the order of its rows."""

import random
from itertools import product

import numpy as np
import pytest
import torch

import ratorch
from tests.helpers import scenario
from tests.io.helpers import CASES, STREET, WARNINGS_ARE_ERRORS, refused, saved, warns

pytestmark = WARNINGS_ARE_ERRORS

NET = ratorch.Scenario.load(CASES / "network.yaml")
TWO = NET.with_values({"users.count": 2, "users.serving": [0, 1]})
CELLS = TWO.with_values({"stations": None, "users.serving": "joint"})
LINKS = list(product(range(2), range(2), range(4)))
BLOCKED = None


@pytest.fixture
def read(tmp_path):
    """Write two paths for each link ``(drop, tx, rx)``, and see which link each scene becomes."""

    def write_and_read(setup, links, header="scene,tx,rx", name=None, shuffle=False, **options):
        name = name or (lambda *link: link)
        rows = [
            f"{','.join(map(str, name(*link)))},{(index + 1) * 1e-6},{path},90,{180 - path},90"
            for index, link in enumerate(links)
            for path in (10, 20)
        ]
        if shuffle:
            random.Random(0).shuffle(rows)
        heading = f"{header},amplitude,aod_deg,zod_deg,aoa_deg,zoa_deg"
        (tmp_path / "t.csv").write_text("\n".join([heading, *rows]))
        paths = setup.read(tmp_path / "t.csv", **options).paths
        numbers = (paths.gains.abs() * paths.valid)[:, 0].mul(1e6).round().long().tolist()
        return [links[number - 1] if number else BLOCKED for number in numbers]

    return write_and_read


def without(links, *blocked):
    return [link for link in links if link not in blocked]


def with_blocked(links, *blocked):
    return [BLOCKED if link in blocked else link for link in links]


@pytest.mark.parametrize(
    ("setup", "name", "count", "expected"),
    [
        (NET, "by-rx", None, [41.06]),
        (NET, "by-tx", None, [41.06]),
        (TWO, "by-tx", None, [28.30, 24.99]),
        (TWO, "blocked-link", 1, [28.71]),
    ],
)
def test_the_sum_rates_of_sample_tables(setup, name, count, expected):
    solution = setup.solve(count, scenes=CASES / f"{name}.csv", rotate="none")
    assert solution.layout.by_cell(solution.objective).tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "name",
    [
        lambda drop, tx, rx: (drop, tx, rx),
        lambda drop, tx, rx: (drop + 1, tx + 1, rx + 1),
        lambda drop, tx, rx: (drop + 9, tx + 9, rx + 8),
        lambda drop, tx, rx: (drop, tx + 2 * drop, rx + 4 * drop),
        lambda drop, tx, rx: (f"drop {drop + 9}", f"BS{tx + 9}", f"ue_{rx + 8}"),
        lambda drop, tx, rx: (f"{drop:e}", 101 + 104 * tx, f"{5 * rx}.0"),
    ],
)
@pytest.mark.parametrize("blocked", [(), ((0, 0, 0), (0, 1, 2), (1, 0, 3))])
def test_numbers_decide_in_any_order(read, name, blocked):
    links, expected = without(LINKS, *blocked), with_blocked(LINKS, *blocked)
    assert read(NET, links, name=name, shuffle=True) == expected
    assert read(NET, sorted(links, key=lambda link: link[::-1]), name=name) == expected
    halves = sorted(LINKS, key=lambda link: (link[0], link[2] // 2))
    assert read(TWO, links, name=name) == with_blocked(halves, *blocked)
    assert read(CELLS, links, name=name, shuffle=True)[:2] == expected[:2]


def test_reversed_rows_give_the_same_networks(read):
    assert read(NET, LINKS[::-1]) == LINKS


def test_names_are_in_the_order_of_the_rows_or_else_of_the_alphabet(read):
    def name(drop, tx, rx):
        return drop, ["west", "east"][tx], "abcd"[rx]

    assert read(NET, LINKS, name=name) == LINKS
    assert read(STREET, LINKS, name=name, transmitter=0) == LINKS[:4] + LINKS[8:12]
    by_receiver = sorted(without(LINKS, LINKS[0]), key=lambda link: link[::-1])
    assert read(NET, by_receiver, name=name) == with_blocked(LINKS, LINKS[0])
    assert read(NET, without(LINKS, LINKS[1]), name=name) == with_blocked(LINKS, LINKS[1])
    with warns("alphabetical order"):
        found = read(NET, LINKS, name=name, shuffle=True)
    assert found == [(drop, 1 - tx, rx) for drop, tx, rx in LINKS]


def test_positions_stand_for_missing_labels(read):
    by_receiver = sorted(LINKS[:8], key=lambda link: link[::-1])
    found = read(NET, by_receiver, "tx_x_m,rx_x_m", lambda _, tx, rx: (-tx, [7, 3, 4, 6][rx]))
    assert found == LINKS[:8]


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("link,tx,rx", lambda drop, tx, rx: (8 * drop + 4 * tx + rx, tx, rx)),
        ("link,tx", lambda drop, tx, rx: (8 * drop + 4 * tx + rx, tx)),
        ("scene,tx", lambda drop, tx, rx: (4 * drop + rx, tx)),
        ("link", lambda drop, tx, rx: (8 * drop + 4 * tx + rx,)),
    ],
)
def test_the_column_scene_may_count_links_or_users(read, header, name):
    assert read(NET, LINKS, header, name) == LINKS
    assert read(NET, LINKS, header, name, shuffle=True) == LINKS


def test_rows_that_already_form_cells_keep_them(read):
    later_drop_first = LINKS[8:] + LINKS[:8]
    assert read(NET, later_drop_first) == later_drop_first
    assert read(NET, LINKS, "scene,rx", lambda drop, tx, rx: (2 * drop + tx, rx)) == LINKS
    picked = [(0, 0, rx) for rx in (3, 0, 2, 1)]
    with warns("in the order of their rows"):
        assert read(CELLS, picked) == picked
    own_stations = [
        (0, tx, rx)
        for first in (0, 1)
        for tx in (first, 2)
        for rx in range(2 * first, 2 * first + 2)
    ]
    assert read(TWO, own_stations) == own_stations
    assert read(STREET, LINKS[::-1]) == LINKS[::-1]


def test_a_user_without_rows_keeps_its_place(read):
    links = [link for link in LINKS if link[1] == 0]
    four = CELLS.with_values({"users.count": 4})
    assert read(four, links[1:]) == with_blocked(links, links[0])
    assert read(NET, without(LINKS, (0, 0, 3), (0, 1, 3)))[:8] == with_blocked(
        LINKS[:8], (0, 0, 3), (0, 1, 3)
    )

    def numbered_through(drop, tx, rx):
        return (4 * drop + rx,)

    with warns("such as number 2, are taken to be blocked"):
        found = read(four, without(links, links[2]), "user", numbered_through)
    assert found == with_blocked(links, links[2])
    with warns("such as number 2, are left out"):
        read(CELLS, without(links, links[2], links[5]), "user", numbered_through)


def test_transmitters_are_chosen_by_their_numbers(read):
    links = without(product([0], [1, 2, 3], range(2)), (0, 3, 1))
    chosen = TWO.with_values({"stations": [{"transmitter": 3}, {"transmitter": 1}]})
    assert read(chosen, links) == [(0, 3, 0), BLOCKED, (0, 1, 0), (0, 1, 1)]
    assert read(CELLS, links, transmitter=3) == [(0, 3, 0), BLOCKED]
    assert read(STREET, links, transmitter=2) == [(0, 2, 0), (0, 2, 1)]
    assert read(CELLS, links[:2], transmitter=0) == links[:2]
    with refused("another one of the file's: 1, 2, 3"):
        read(CELLS, links, transmitter=0)
    with refused("has 3 transmitters, but the scenario has 2 stations"):
        read(TWO, links)
    with warns("more transmitters than the 2 stations"):
        read(TWO, list(product([0], range(4), range(2))))


def test_receivers_choose_whole_networks(read):
    second = [(0, 0, 2), (0, 0, 3), (0, 1, 2), (0, 1, 3)]
    assert read(TWO, LINKS, shuffle=True, receivers=slice(4, 8)) == second
    # These are the places of that network's links in the file.
    assert read(TWO, LINKS, receivers=[2, 3, 6, 7]) == second
    with refused("receivers must choose whole networks"):
        read(TWO, LINKS, receivers=slice(1, 5))


def test_what_cannot_be_assembled_is_refused(read):
    with refused("has 1 transmitter, but the scenario has 2 stations"):
        TWO.read(CASES / "one.paths.p2m")
    with refused("transmitter 0 of scene 0 has 4 receivers, which are not whole cells of 3"):
        read(CELLS.with_values({"users.count": 3}), LINKS)
    with refused("number the drops"):
        read(NET, LINKS[1:], "link,tx,rx", lambda drop, tx, rx: (8 * drop + 4 * tx + rx, tx, rx))
    with warns("no column tx"):
        read(NET, LINKS[:8], "user", lambda _, tx, rx: (4 * tx + rx,))


def test_the_transmitter_axis_of_sionnas_arrays_gives_the_stations(tmp_path):
    gains = 1e-5j * np.arange(1, 25).reshape(4, 2, 3)
    angles = dict.fromkeys(("theta_t", "theta_r"), np.ones((4, 2, 3)))
    angles |= {"phi_t": 1e4 * gains.imag, "phi_r": -1e4 * gains.imag}
    path = saved(tmp_path / "two.npz", a=gains[:, None, :, None, :, None], **angles)
    found = NET.read(path).paths
    np.testing.assert_allclose(found.gains, gains.transpose(1, 0, 2).reshape(8, 3))
    azimuths = torch.atan2(found.departure[..., 1], found.departure[..., 0])
    torch.testing.assert_close(azimuths, 1e4 * found.gains.imag)
    np.testing.assert_allclose(STREET.read(path, transmitter=1).paths.gains, gains[:, 1])
    with refused("2 transmitters: choose"):
        STREET.read(path)
    with refused("has 1 transmitter"):
        TWO.read(CASES / "sionna-shapes.npz")


def test_chosen_scenes_are_new_cells(tmp_path):
    positions = np.arange(24.0).reshape(8, 1, 3) + 5
    path = saved(tmp_path / "scatterers.npz", scatterers=positions)
    setup = scenario("cells", {"rx.position_m": [0, 0, 50]})
    with warns("holds scatterers and no users"):
        scenes = setup.read(path, receivers=[1, 2, 5, 7])
    setup.solve(scenes=scenes, rotate="none")
    traced = scenario("cells-air")
    traced.solve(scenes=traced.read(receivers=[1, 2, 5, 7]), rotate="none")
