"""Poses, positions and place, against NumPy, brute force and panels that were built so."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import ratorch
from benchmarks.geometry import ISOTROPIC, draw_paths, link
from ratorch import InputError, Panel, Task
from ratorch.model import packing
from ratorch.solvers.solution import objective_values
from ratorch.variables import Box, Phases
from tests.helpers import scenario

CELLS = scenario("cells", {"tx.shape": [2, 2], "users.count": 2})
POLARISED = {"tx.polarisation": "cross", "rx.polarisation": "V", "tx.pattern": "tr38901"}
POSE = {"max_tilt": 0.6, "max_spin": 1.0}
REGION = {"region": (0.15, 0.1), "min_spacing": 0.025}


def with_tx(scenes, **changes):
    return scenes.replace(tx=scenes.tx.replace(**changes))


def channel(scenes, solution):
    orientations = solution.tx, solution.rx, solution.tx_roll, solution.rx_roll
    return ratorch.Channel(solution.apply(scenes))(*orientations)


def assert_within_limits(panel, elements):
    assert (elements[..., :2].abs() <= elements.new_tensor(panel.region) / 2 + 1e-9).all()
    assert min(torch.pdist(each).min() for each in elements) >= panel.min_spacing * (1 - 1e-9)


def rotation_of(pose):
    """The shortest arc to the normal, after the spin about z."""
    arc = Rotation.align_vectors([pose[:3].numpy()], [[0, 0, 1]])[0]
    return (arc * Rotation.from_rotvec([0, 0, float(pose[3])])).as_matrix()


def test_moved_antennas_have_the_channel_of_plane_waves():
    scenes = link(draw_paths(3, 5, seed=0), (2, 2), 3, **ISOTROPIC)
    solution, paths = ratorch.solve(scenes), scenes.paths
    tx, rx = (
        np.exp(2j * np.pi * elements.numpy() @ directions.mT.numpy())
        for elements, directions in (
            (solution.tx_elements, paths.departure),
            (solution.rx_elements, paths.arrival),
        )
    )
    h = torch.from_numpy((rx * paths.gains.numpy()[:, None]) @ tx.transpose(0, 2, 1))
    torch.testing.assert_close(ratorch.Capacity(scenes.power, 1)(h), solution.capacity)
    assert_within_limits(scenes.tx, torch.cat([solution.tx_elements, solution.rx_elements]))
    assert (solution.capacity > ratorch.solve(scenes, rotate="none").capacity + 1).all()
    torch.testing.assert_close(
        ratorch.solve(scenes[1:2]).capacity, solution.capacity[1:2], atol=1e-3, rtol=0
    )


def test_moved_antennas_have_the_channel_of_a_near_scatterer():
    tx = Panel(ratorch.planar_array((1, 2), 0.05), **REGION, **ISOTROPIC)
    rx = Panel([[0, 0, 0]], position=(0, 0, 1), **ISOTROPIC)
    scatterer, wavelength = np.array([0.2, 0.1, 0.3]), 0.05
    scenes = ratorch.Scenes(
        tx,
        rx,
        ratorch.Scatterers([[scatterer.tolist()]], rcs=1),
        wavelength=wavelength,
        power=1,
        noise=1e-7,
    )
    solution = ratorch.solve(scenes)
    antennas, receiver = solution.tx_elements[0].numpy(), np.array([0, 0, 1.0])
    direct, out = (np.linalg.norm(antennas - point, axis=1) for point in (receiver, scatterer))
    back, k = np.linalg.norm(receiver - scatterer), 2 * np.pi / wavelength
    h = np.exp(-1j * k * direct) / direct + np.exp(-1j * k * (out + back)) / (
        out * back * math.sqrt(4 * np.pi)
    )
    snr = np.sum(np.abs(h * wavelength / (4 * np.pi)) ** 2) / 1e-7
    assert solution.capacity.item() == pytest.approx(np.log2(1 + snr))


def test_two_antennas_on_a_line_reach_the_best_of_a_fine_grid():
    paths, rx = draw_paths(4, 4, seed=1), Panel([[0, 0, 0]], **ISOTROPIC)
    tx = Panel(ratorch.planar_array((2, 1), 0.5), region=(4, 0), min_spacing=0.5, **ISOTROPIC)
    solution = ratorch.solve(ratorch.Scenes(tx, rx, paths, wavelength=1, power=10, noise=1))
    x = torch.linspace(-2, 2, 801).double()
    gains = (
        paths.gains[:, None] * (2j * math.pi * x[:, None] * paths.departure[:, None, :, 0]).exp()
    ).sum(-1).abs() ** 2
    pairs = (gains[:, :, None] + gains[:, None]) * ((x[:, None] - x).abs() >= 0.5)
    torch.testing.assert_close(
        solution.capacity, (1 + 10 * pairs.amax((1, 2))).log2(), atol=0.01, rtol=0
    )
    assert_within_limits(tx, solution.tx_elements)


@pytest.mark.parametrize("mount", ["arc", "pan-tilt"])
def test_a_tilted_polarised_subarray_is_the_panel_built_with_that_rotation(mount):
    scenes = scenario(
        "directive", POLARISED | {"tx.shape": [2, 2], "rx.shape": [1, 1], "scatterers.count": 0}
    ).sample(1)
    scenes = with_tx(scenes, max_zenith=0, mount=mount, subarrays=[[2, 3], [0, 1]], **POSE)
    scenes = scenes.replace(rx=scenes.rx.replace(position=(9, 4, 20)))
    solution = ratorch.solve(scenes, rotate="tx")
    h, given = channel(scenes, solution)[0, 0].view(2, 4), scenes.tx
    for members, pose in zip(given.subarrays, solution.tx_pose[0], strict=True):
        assert 0.1 < pose[2].acos() <= 0.6 + 1e-9
        assert abs(pose[3]) <= 1 + 1e-9
        elements, normal = given.elements[[*members]], torch.tensor([0, 0, 1.0])
        built = Panel(
            elements - elements.mean(0),
            elements.mean(0),
            rotation_of(pose),
            given.pattern,
            polarisation="cross",
        )
        expected = ratorch.Channel(scenes.replace(tx=built))(normal, normal)[0, 0].view(2, 2)
        torch.testing.assert_close(h[:, [*members]], expected, atol=1e-12, rtol=1e-7)
    assert ratorch.Capacity(scenes.power, scenes.noise)(h.view(1, 1, 8)).allclose(solution.capacity)


def test_a_pose_beats_a_grid_of_built_panels():
    scenes, task = with_tx(CELLS.sample(1), max_zenith=0), CELLS.task.replace(direction="uplink")
    normals = ratorch.Codebook.fibonacci(200).entries(0.6)
    turned = with_tx(scenes[[0, 1] * 200], rotation=ratorch.facing(normals).repeat_interleave(2, 0))
    best = ratorch.solve(turned, task=task, rotate="none").objective.max()
    assert (
        best - 0.01
        < ratorch.solve(with_tx(scenes, max_tilt=0.6), task=task).objective[0]
        < best + 0.3
    )


@pytest.mark.parametrize(
    ("setup", "freedom", "fields"),
    [
        (CELLS, POSE, {}),
        (CELLS, REGION | {"linked": "rows"}, {"objective": "min-power", "sinr_db": 5}),
        (CELLS, POSE | REGION | {"max_zenith": 0}, {"direction": "uplink", "group": 2}),
        (CELLS, POSE | {"max_zenith": 0}, {"objective": "min-rate"}),
        (CELLS, REGION | {"max_zenith": 0}, {"objective": lambda h: h.abs().sum((1, 2, 3)).log()}),
        (
            CELLS,
            POSE | {"max_zenith": 0},
            {"constraints": {"c": lambda h: h[:, 0].abs().sum((1, 2)) - 1}},
        ),
        (
            scenario("cell-free", {"users.count": 2, "tx.shape": [1, 2]}),
            POSE | {"max_zenith": 0},
            {},
        ),
        (
            scenario("directive", POLARISED, shape=[1, 2]),
            POSE | {"subarrays": "columns", "roll": True},
            {},
        ),
        (
            scenario("directive", POLARISED, shape=[1, 2]),
            {
                "region": (0.2, 0.2),
                "min_spacing": 0.04,
                "pattern": ["dipole", "tr38901"],
                "max_zenith": 0,
            },
            {},
        ),
    ],
    ids=[
        "cell",
        "least power",
        "group",
        "min-rate",
        "function",
        "constraint",
        "network",
        "polarised",
        "mixed",
    ],
)
def test_freedom_never_loses_and_is_held(setup, freedom, fields, tmp_path):
    task = setup.task.replace(**fields)
    scenes = with_tx(setup.sample(task.group), **freedom)
    plain = with_tx(scenes, max_tilt=0, max_spin=0, region=None, min_spacing=0)
    solution, without = (
        ratorch.solve(each, task=task, max_iterations=2) for each in (scenes, plain)
    )
    value = objective_values
    assert (-1 if task.minimises else 1) * (value(solution) - value(without)).mean() >= 0

    ratorch.save_solution(tmp_path / "r.npz", solution)
    stored = ratorch.load_solution(tmp_path / "r.npz")
    torch.testing.assert_close(value(ratorch.evaluate(plain, stored, task=task)), value(solution))
    for again in (
        ratorch.evaluate(plain, solution, adapt=True),
        ratorch.solve(scenes, task=task, init=stored, max_iterations=0),
    ):
        torch.testing.assert_close(value(again), value(solution), rtol=2e-3, atol=0)
        torch.testing.assert_close(
            channel(scenes, again), channel(scenes, solution), atol=1e-10, rtol=1e-5
        )


@pytest.mark.parametrize("options", [{"method": "ao"}, {"codebook": ratorch.Codebook.fibonacci(8)}])
def test_other_searches_move_the_geometry_too(options):
    scenes = with_tx(CELLS.sample(1), max_zenith=0.2)
    plain, tilted = (
        ratorch.solve(each, task=CELLS.task, max_iterations=3, **options)
        for each in (scenes, with_tx(scenes, **POSE))
    )
    assert (tilted.objective > plain.objective + 0.5).all()


def test_a_drone_flies_to_its_user_and_a_group_shares_its_place():
    def place(scenes, x):
        return scenes.replace(tx=scenes.tx.replace(position=torch.cat([x["p"], x["height"]], 1)))

    users = torch.tensor([[30.0, -20, 0], [-10, 40, 0]])
    tx, rx = Panel([[0, 0, 0]], (0, 0, 50), **ISOTROPIC), Panel([[0, 0, 0]], users, **ISOTROPIC)
    scenes = ratorch.Scenes(
        tx, rx, ratorch.Scatterers(torch.zeros(2, 0, 3), 1), wavelength=0.1, power=1, noise=1e-10
    )
    task = Task(
        variables={"p": Box([-25, -25], [25, 25])}, data={"height": [[50.0], [60.0]]}, place=place
    )
    solution = ratorch.solve(scenes, task=task, rotate="none", tolerance=1e-6)
    torch.testing.assert_close(
        solution.variables["p"], users[:, :2].clamp(-25, 25), atol=0.2, rtol=0
    )
    assert solution.apply(scenes).tx.position[:, 2].tolist() == [50, 60]
    for adapt in (False, True):
        assert ratorch.evaluate(scenes, solution, adapt=adapt).capacity.allclose(solution.capacity)
    shared = ratorch.solve(scenes, task=task.replace(group=2)).variables["p"]
    assert shared[0].equal(shared[1])


def test_the_phases_of_scatterers_align():
    def place(scenes, x):
        return scenes.replace(paths=scenes.paths.replace(phases=x["v"].angle()))

    scenes = scenario("paper", shape=[1, 1]).sample(2)
    task = Task(variables={"v": Phases(scenes.paths.valid.shape[1])}, place=place)
    placed, plain = ratorch.solve(scenes, task=task), ratorch.solve(scenes)
    assert (placed.capacity > plain.capacity).all()


@pytest.mark.parametrize("end", ["tx", "rx"])
def test_the_layer_differentiates_the_elements_beside_a_pose(end):
    scenes = with_tx(scenario("directive", shape=[1, 2]).sample(1), max_zenith=0, max_tilt=0.6)
    panel = getattr(scenes, end)
    direction = torch.tensor([[1.0, -2.0, 0.5], [0.3, 1.0, -1.0]], dtype=torch.float64)

    def optimum(x):
        changed = scenes.replace(**{end: panel.replace(elements=panel.elements + x * direction)})
        return ratorch.OptimalCapacity(rotate="tx", tolerance=1e-9)(changed)[0]

    x, step = torch.zeros((), dtype=torch.float64, requires_grad=True), torch.tensor(1e-4).double()
    expected = float(optimum(step) - optimum(-step)) / 2e-4
    assert abs(expected) > 0.01
    assert torch.autograd.grad(optimum(x), x)[0] == pytest.approx(expected, rel=0.03)


def test_a_start_without_its_pose_is_reported(tmp_path):
    scenes = with_tx(scenario("narrow", shape=[1, 2]).sample(1), max_zenith=0, **POSE)
    ratorch.save_solution(tmp_path / "result.csv", ratorch.solve(scenes, rotate="tx"), scenes)
    start = ratorch.load_boresights(tmp_path / "result.csv")
    with pytest.warns(ratorch.InputWarning) as caught:
        ratorch.solve(scenes, init=start, rotate="tx")
    assert any("has no pose" in str(warning.message) for warning in caught)


def test_the_layer_differentiates_through_a_pose():
    scenes = with_tx(scenario("narrow", shape=[1, 2]).sample(1), max_zenith=0, **POSE)
    layer, x = (
        ratorch.OptimalCapacity(rotate="tx"),
        torch.zeros((), dtype=torch.float64, requires_grad=True),
    )

    def optimum(x):
        return layer(scenes.replace(rx=scenes.rx.replace(position=scenes.rx.position + x)))[0]

    (gradient,) = torch.autograd.grad(optimum(x), x)
    step = torch.tensor(1e-4).double()
    assert gradient == pytest.approx(
        float(optimum(step) - optimum(-step)) / 2e-4, rel=0.03, abs=0.02
    )


@pytest.mark.parametrize(
    ("count", "region"), [(5, (0.75, 0.75)), (4, (1.5, 0)), (7, (1.3, 1.0)), (9, (1, 1))]
)
def test_a_tight_region_starts_from_a_lattice(count, region):
    lattice = packing.widest_lattice(count, region, 0.5)
    assert len(lattice) == count
    panel = Panel(torch.zeros(count, 3), region=region, min_spacing=0.5, **ISOTROPIC)
    scenes = ratorch.Scenes(
        panel, Panel([[0, 0, 0]], **ISOTROPIC), draw_paths(1, 3, 0), wavelength=1, power=1, noise=1
    )
    assert_within_limits(
        panel, torch.cat([lattice[None], ratorch.solve(scenes).tx_elements[..., :2]])
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"region": (0.4, 0.4), "min_spacing": 0.5}, "too small for 4 antennas"),
        ({"region": 3}, "two widths"),
        ({"min_spacing": 0.5}, "give a region"),
        ({"max_tilt": 45}, "radians"),
        ({"max_tilt": 1, "subarrays": [[0, 1], [2]]}, "element 3 is in none"),
        ({"max_tilt": 1, "subarrays": [[0, 1], [1, 2, 3]]}, "element 1 twice"),
    ],
)
def test_impossible_limits_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Panel(ratorch.planar_array((2, 2), 0.5), **arguments)


def test_the_bound_refuses_a_panel_that_moves_and_a_plot_shows_it():
    scenes = with_tx(scenario("narrow", shape=[1, 2]).sample(1), max_zenith=0, **POSE)
    with pytest.raises(InputError, match="tilts"):
        ratorch.upper_bound(scenes)
    figure = ratorch.plot_scene(scenes, ratorch.solve(scenes, rotate="tx"))
    assert any("elements" in axes.get_title() for axes in figure.axes)


def test_on_a_gpu(cuda):
    scenes = with_tx(
        scenario("narrow", shape=[1, 2]).sample(1),
        max_zenith=0,
        max_tilt=0.5,
        region=(0.3, 0),
        min_spacing=0.04,
    )
    on_gpu = ratorch.solve(scenes.to("cuda"), rotate="tx", max_iterations=2)
    assert on_gpu.tx_elements.is_cuda
    torch.testing.assert_close(
        ratorch.evaluate(scenes, on_gpu.to("cpu")).capacity, on_gpu.capacity.cpu()
    )
