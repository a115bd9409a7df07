"""Networks in scenarios, readers, result files and the command."""

import shutil

import numpy as np
import pytest
import torch

import ratorch
from tests.helpers import DATA, scenario
from tests.io.helpers import STREET, WARNINGS_ARE_ERRORS, channel, recorded_sionna, refused, warns

pytestmark = WARNINGS_ARE_ERRORS
CELL_FREE = scenario("cell-free")


def test_each_station_of_a_sampled_network_is_a_cell_of_the_same_users():
    networks = channel(CELL_FREE.sample(2, seed=3)).unflatten(0, (2, 3, 4))
    for index, station in enumerate(CELL_FREE.stations):
        cell = CELL_FREE.with_values({"stations": None, "tx.position_m": station.position_m})
        torch.testing.assert_close(networks[:, index].flatten(0, 1), channel(cell.sample(2, 3)))


def test_each_station_has_its_power_limit():
    stations = [{"position_m": [80, 0, 10], "power_dbm": 0}, {"position_m": [0, 80, 10]}]
    solution = CELL_FREE.with_values({"stations": stations}).solve(1, rotate="none")
    watts = solution.precoder.abs().square().view(2, -1).sum(1)
    assert watts.tolist() == pytest.approx([1e-3, 1e-2], rel=1e-3)


def test_the_transmitters_of_a_sionna_trace_form_one_network():
    trace = recorded_sionna(np.load(DATA / "sionna-paths.npz"))
    cells = [channel(STREET.read(trace, transmitter=index)) for index in (1, 0)]
    keys = {"stations": [{"transmitter": 1}, {"transmitter": 0}], "users.count": len(cells[0])}
    torch.testing.assert_close(channel(STREET.with_values(keys).read(trace)), torch.cat(cells))


def test_the_transmitters_of_a_deepmimo_folder_form_networks(tmp_path):
    folder = shutil.copytree(DATA / "deepmimo-canyon", tmp_path / "two")
    for path in sorted(folder.glob("*.npz")):
        ((name, values),) = np.load(path).items()
        np.savez(str(path).replace("tx000", "tx001"), **{name: values[::-1]})
    networks = STREET.with_values({"stations": [{}, {}], "users.count": 2})
    found = channel(networks.read(folder, receivers=slice(6))).unflatten(0, (3, 2, 2))
    for index in range(2):
        cells = STREET.read(folder, transmitter=index, receivers=slice(6))
        torch.testing.assert_close(found[:, index].flatten(0, 1), channel(cells))
    with refused("not whole networks of 2 users"):
        networks.read(folder, receivers=slice(5))


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_the_command_solves_and_stores_networks(command, suffix):
    solve = "solve cell-free --count 2 --serving 0,1,2,0"
    printed = command(f"{solve} --max-iterations 1 --out first.{suffix} --plot first.png")
    expected = CELL_FREE.solve(2, serving=[0, 1, 2, 0], max_iterations=1)
    assert "3 stations and 4 users" in printed
    assert f"{expected.objective.mean():.2f}" in printed
    torch.testing.assert_close(ratorch.load_boresights(f"first.{suffix}")[0], expected.tx)
    command(f"{solve} --init first.{suffix} --max-iterations 0 --out second.npz")
    again = ratorch.load_solution("second.npz")
    torch.testing.assert_close(again.objective, expected.objective, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve cell-free --count 1 --bound", "one base station"),
        ("solve cell-free --count 1 --objective min-rate", "has no min-rate"),
        ("solve cells --count 1 --serving 0,1,2,0", "stations is 1"),
    ],
)
def test_the_command_refuses_what_is_not_offered(command, line, message):
    assert message in " ".join(command(line, code=2).split())


def test_the_stations_may_give_the_normals_for_an_upright_panel():
    stations = [{"position_m": [x, 0, 10], "normal": [-x, 0, 0]} for x in (-60, 60)]
    keys = CELL_FREE.record() | {"tx": {"shape": [1, 4], "up": [0, 0, 1]}, "stations": stations}
    networks = ratorch.Scenario(**keys)
    assert networks.sample(1).tx.rotation[::4, :, 2].tolist() == [[1, 0, 0], [-1, 0, 0]]
    with warns("tx.normal has no effect"):
        networks.with_values({"tx.normal": [0, 1, 0]}).sample(1)


def test_a_study_does_not_regroup_the_rows_of_a_file_of_networks(tmp_path):
    plots = [{"name": "users", "vary": "users.count", "values": [2, 4]}]
    study = ratorch.Study(scenario="cell-free", scenes="canyon", schemes=["foa"], plots=plots)
    with refused("in the order of one number of stations and users"):
        ratorch.sweep(study, tmp_path)
