"""Scenarios of several users, their realisations, and their result files."""

import csv

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, Scenario
from tests.helpers import UPRIGHT, scenario
from tests.io.helpers import WARNINGS_ARE_ERRORS, warns

pytestmark = WARNINGS_ARE_ERRORS


def test_users_are_drawn_in_their_region_and_share_the_scatterers():
    scenes = scenario("cells").sample(200, seed=1)
    places = scenes.rx.position.view(200, 4, 3)
    np.testing.assert_allclose(places.amin((0, 1)), [-100, -100, 30], atol=2)
    np.testing.assert_allclose(places.amax((0, 1)), [100, 100, 80], atol=2)
    assert abs(np.corrcoef(places.flatten(1).T) - np.eye(12)).max() < 0.25
    for values in (scenes.paths.positions, scenes.paths.phases):
        by_cell = values.unflatten(0, (200, 4))
        assert by_cell.eq(by_cell[:, :1]).all()
        assert by_cell[0].ne(by_cell[1]).all()
    fewer = scenario("cells", {"users.count": 2}).sample(3, seed=1)
    assert torch.equal(fewer.rx.position.view(3, 2, 3), places[:3, :2])


def test_a_sampled_user_has_the_link_of_a_receiver_in_its_place():
    keys = {"rx.pattern": "cosine", "rx.look_at": [0, 0, 0], "scatterers.xpr_db": 8}
    cells = scenario("cells", keys | {"rx.up": [0, 0, 1]}, polarisation="V")
    scenes = cells.sample(2)
    alone = cells.with_values({"users": None, "rx.position_m": scenes.rx.position[6].tolist()})
    found, expected = (
        ratorch.Channel(link)(UPRIGHT, UPRIGHT) for link in (scenes[6], alone.sample(2)[1])
    )
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-9)


def test_without_its_users_a_scenario_must_place_its_receiver(tmp_path):
    links = scenario("cells", {"users": None})
    np.savez(tmp_path / "points.npz", scatterers=[[1.0, 2, 10]])
    with warns("stand in one place"):
        links.sample(1)
    with warns("stand in one place"):
        links.read(tmp_path / "points.npz")
    assert len(links.with_values({"direct_ray": False}).sample(1)) == 1
    again = scenario("cells", {"users": None, "users.count": 2})
    assert (again.users.count, again.users.low_m) == (2, None)


@pytest.mark.parametrize("linked", ["rows", [[0, 5], [1, 2]]])
def test_linked_reaches_the_panel_and_raises_the_version(linked):
    plain, tied = scenario(), scenario(changes={"tx.linked": linked})
    assert (plain.version, tied.version) == (1, 3)
    assert Scenario(**tied.record()) == tied
    assert tied.sample(1).tx.linked == plain.sample(1).tx.replace(linked=linked).linked


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("cells", {"tx.linked": "row"}, "did you mean 'rows'"),
        ("cells", {"tx.linked": [[0, 8]]}, "element 8"),
        ("cells", {"users.weights": [1, 2]}, "2 values for 4 users"),
        ("cells", {"users.weights": [1] * 4, "users.objective": "min-rate"}, "for the sum-rate"),
        ("cells", {"users.high_m": None}, "both low_m and high_m"),
        ("cells", {"tx.look_at": [0, 0, 0]}, "look_at must differ"),
        ("narrow", {"users.count": 2}, "give the region"),
        ("cells-air", {"users.count": 5}, "192 scenes are not whole cells of 5"),
    ],
)
def test_mistakes_are_named(name, keys, message):
    with pytest.raises(InputError, match=message):
        scenario(name, keys).scenes_from()


def test_the_users_of_a_realisation_follow_each_other():
    scenes = scenario("cells", {"users.count": 3}).sample(2)
    many = ratorch.realisations(
        scenes, 5, position_error=1, bandwidth=1e8, random_phases=True, users=3
    )
    assert many.rx.position.view(2, 5, 3, 3).eq(scenes.rx.position.view(2, 1, 3, 3)).all()
    for values, shared in (
        (many.paths.positions, True),
        (many.wavelength, True),
        (many.paths.phases, False),
    ):
        by_user = values.unflatten(0, (2, 5, 3))
        assert by_user[:, 0].ne(by_user[:, 1]).all()
        assert by_user[:, :, 0].eq(by_user[:, :, 1]).eq(shared).all()
    with pytest.raises(InputError, match="does not divide the 6 scenes"):
        ratorch.realisations(scenes, 5, users=4)


def test_results_keep_the_objective_and_the_cell(tmp_path):
    scenes = scenario("cells-air").scenes_from(count=2)
    solution = ratorch.solve(scenes, users=4, weights=[2, 1, 1, 0], rotate="none")
    for suffix in ("npz", "mat"):
        ratorch.save_solution(tmp_path / f"r.{suffix}", solution)
        again = ratorch.load_solution(tmp_path / f"r.{suffix}")
        torch.testing.assert_close(again.tensors(), solution.tensors(), atol=0, rtol=0)
        assert again.settings == solution.settings
    ratorch.save_solution(tmp_path / "r.csv", solution, scenes)
    assert ratorch.load_boresights(tmp_path / "r.csv").settings == solution.settings
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    for row in rows:
        assert divmod(scene := int(row["scene"]), 4) == (int(row["cell"]), int(row["user"]))
        assert float(row["objective"]) == solution.objective[scene]
    assert len(rows) == 8 * 9


def test_a_table_needs_the_scenes_as_solved_and_numbers_the_users(tmp_path):
    down, path = scenario("cells-air").scenes_from(count=2), tmp_path / "r.csv"
    up = down.reversed()
    solution = ratorch.solve(up, users=4, direction="uplink", rotate="none")
    with pytest.raises(InputError, match="the reversed ones"):
        ratorch.save_solution(path, solution, down)
    for chosen, users in ((slice(4, 8), {*"0123"}), (slice(1, 3), {*"12"}), (slice(3, 5), {*"30"})):
        ratorch.save_solution(path, solution[chosen], up[chosen])
        assert {row["user"] for row in csv.DictReader(path.read_text().splitlines())} == users
