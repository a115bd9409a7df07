"""Studies of cells, and their baselines against plain NumPy."""

import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.spatial.transform import Rotation

import ratorch
from ratorch import InputError, InputWarning, Study, sweep
from ratorch.model import cap
from ratorch.model.seeds import generator
from ratorch.studies.linear_precoding import user_rates
from ratorch.studies.running import run_scheme
from ratorch.studies.schemes import BUILT_IN
from ratorch.tasks.task import Task
from tests.helpers import UPRIGHT, random, scenario

AIR = scenario("cells-air", {"users.direction": "uplink"})


def run(name, setup=AIR, scenes=None, **options):
    scenes = setup.scenes_from(count=2) if scenes is None else scenes
    scheme = BUILT_IN[name].with_options(options)
    return run_scheme(scheme, scenes, 0, task=setup.task, scenario=setup)["capacity"]


def study(*schemes, **keys):
    plot = {"name": "users", "vary": "users.count", "values": [1, 3]}
    return Study(scenario="cells", set=keys, count=2, schemes=list(schemes), plots=[plot])


def channels(cell, body=None, boresight=(0, 0, 1), p=4):
    """Compute the channels ``[..., K, N]`` of an upward panel that is turned by ``body``."""
    body = np.eye(3) if body is None else body
    gains = (cell.paths.gains * cell.paths.valid * cell.snr().sqrt()).numpy()
    local = cell.paths.departure.numpy() @ body[..., None, :, :]
    cosines = (local * np.asarray(boresight)[..., None, None, :]).sum(-1)
    pattern = np.sqrt(2 * (2 * p + 1)) * np.maximum(cosines, 0) ** p * (cosines > 0)
    phases = np.exp(2j * np.pi * local @ (cell.tx.elements / cell.wavelength).numpy().T)
    return ((gains * pattern)[..., None] * phases).sum(-2)


def mmse_sum_rate(h):
    errors = np.linalg.inv(np.eye(h.shape[-2]) + h.conj() @ h.mT).diagonal(0, -2, -1).real
    return -np.log2(errors).sum(-1)


def linear_rates(h, name, downlink, powers):
    """Compute the rate of each row of ``h`` from explicit beamforming vectors."""
    beams = np.linalg.pinv(h) if name == "zf" else h.conj().T
    power_gains = abs(h @ (beams / np.linalg.norm(beams, axis=0))) ** 2
    received = (power_gains if downlink else power_gains.T) * powers
    signal = received.diagonal()
    return np.log2(1 + signal / (1 + received.sum(1) - signal))


def precoded(h, name, **arguments):
    cell, given = Task(len(h), **arguments), torch.as_tensor(h)[None]
    return user_rates(name, given if cell.downlink else given.mT, cell)[0].numpy()


@pytest.mark.parametrize("ports", [1, 2])
def test_precoders_and_combiners(ports):
    h = (
        random(3, ports, 7, dtype=torch.complex128) * torch.tensor([[[2]], [[1]], [[0.1]]])
    ).numpy()
    rows, weights = h.reshape(-1, 7), [1, 3, 1]

    def expected(name, downlink, powers):
        return linear_rates(rows, name, downlink, powers).reshape(3, ports).sum(1)

    for name in ("zf", "mrt"):
        found = precoded(h, name, direction="uplink")
        np.testing.assert_allclose(found, expected(name, False, 1 / ports))
    np.testing.assert_allclose(precoded(h, "mrt"), expected("mrt", True, 1 / len(rows)))
    best = optimize.minimize(
        lambda powers: -expected("zf", True, powers) @ weights,
        np.full(len(rows), 1 / len(rows)),
        bounds=[(0, 1)] * len(rows),
        constraints={"type": "eq", "fun": lambda powers: powers.sum() - 1},
        tol=1e-12,
    )
    found = precoded(h, "zf", weights=weights)
    np.testing.assert_allclose(found, expected("zf", True, best.x), atol=1e-4)
    assert found[2] == 0


def test_zero_forcing_equalises_the_rates_with_all_the_power():
    h = random(3, 1, 4, dtype=torch.complex128).numpy()
    rates = precoded(h, "zf", objective="min-rate")
    powers = (2**rates - 1) * np.linalg.norm(np.linalg.pinv(h[:, 0]), axis=0) ** 2
    assert (np.ptp(rates), powers.sum()) == pytest.approx((0, 1), abs=1e-9)


def test_zero_forcing_serves_neither_identical_users_nor_a_user_without_a_channel():
    a, b = 100 * random(2, 1, 4, dtype=torch.complex128).numpy()
    rates = precoded(np.stack([a, b, b, 0 * a]), "zf", direction="uplink")
    alone = linear_rates(np.concatenate([a, b]), "zf", False, 1)[0]
    np.testing.assert_allclose(rates, [alone, 0, 0, 0], atol=1e-6)


def test_fixed_hemispherical_and_precoded_schemes():
    scenes = AIR.scenes_from(count=2)
    cells = [scenes[:4], scenes[4:]]
    np.testing.assert_allclose(run("foa"), [mmse_sum_rate(channels(cell)) for cell in cells])
    np.testing.assert_allclose(run("isotropic"), [mmse_sum_rate(channels(c, p=0)) for c in cells])
    for name in ("zf", "mrt"):
        fixed = [linear_rates(channels(cell), name, False, 1).sum() for cell in cells]
        np.testing.assert_allclose(run("foa", precoding=name), fixed)
    assert (run("mrt", max_iterations=1) > 1.2 * np.array(fixed)).all()


def test_whole_panels_reach_the_best_of_a_fine_grid():
    cell = AIR.scenes_from(count=1)
    zenith, azimuth = (angle.ravel() for angle in np.radians(np.mgrid[0:61:1.5, 0:360:2]))
    axes = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * azimuth], -1)
    bodies = Rotation.from_rotvec(zenith[:, None] * axes).as_matrix()
    for name, h in (
        ("rigid", channels(cell, body=bodies)),
        ("linked", channels(cell, boresight=bodies[..., 2])),
    ):
        assert run(name, scenes=cell)[0] == pytest.approx(mmse_sum_rate(h).max(), abs=0.02)


def test_rigid_panels_of_a_link_face_and_roll_towards_each_other():
    link = scenario("narrow", shape=[1, 1], polarisation="V", roll=True)
    scenes = link.sample(1)
    scenes.paths.valid = ~scenes.paths.valid
    gain = (34 * 0.0857 / (4 * np.pi * np.linalg.norm([6, 6, 30]))) ** 2
    assert run("rigid", link, scenes, backend="torch")[0] == pytest.approx(
        np.log2(1 + 1e9 * gain), abs=1e-3
    )


def test_random_keeps_each_cells_best_draw(monkeypatch):
    monkeypatch.setattr("ratorch.studies.random_orientations.RANDOM_DRAWS", 20)
    monkeypatch.setattr("ratorch.studies.random_orientations._BATCH_ELEMENTS", 1000)
    source = generator(0)
    _, draws = (cap.sample((20, 1, count), np.pi / 3, source) for count in (4, 8))
    scenes = AIR.scenes_from(count=2)
    found = run("random", scenes=scenes, draws=20)
    h = ratorch.Channel(scenes)(draws, UPRIGHT) * scenes.snr().sqrt()
    np.testing.assert_allclose(found, mmse_sum_rate(h.numpy().reshape(20, 2, 4, 8)).max(0))


def test_a_min_rate_counts_a_user_behind_the_panel_and_one_without_a_path():
    setup = AIR.with_values({"users.objective": "min-rate", "tx.max_zenith_deg": 0})
    scenes = setup.scenes_from(count=2)
    scenes.paths.valid[0] = False
    scenes.paths.departure[4] *= -1
    with pytest.warns(InputWarning):
        assert not run("foa", setup, scenes).any()
    np.testing.assert_allclose(run("foa", setup, scenes, precoding="zf"), 0, atol=1e-9)


@pytest.mark.usefixtures("unrendered")
def test_an_algorithm_is_told_about_the_cell_and_may_be_called_zf(tmp_path):
    def zf(scenes, users):
        aims = scenes.tx.project(scenes.rx.position[::users]).repeat_interleave(users, 0)
        return aims[:, None], UPRIGHT

    rows = sweep(study(zf, "auto", ratorch.solve), tmp_path)
    assert [row["scenes"] for row in rows] == [2] * 6
    scenes = scenario("cells", {"users.count": 3}).sample(2)
    fixed = ratorch.solve(scenes, users=3, init=zf(scenes, 3), rotate="none")
    assert rows[3]["capacity_mean"] == pytest.approx(fixed.capacity.sum().item() / 2)
    assert rows[4]["capacity_mean"] == pytest.approx(rows[5]["capacity_mean"], abs=1e-3)
    drawn = rows.figures["users"]
    assert drawn.legends[0].texts[0].get_text() == "zf"
    assert (drawn.axes[0].get_xlabel(), drawn.axes[0].get_ylabel()[:8]) == ("Users", "Sum rate")


def aim_at_each_user(scenes):
    return scenes.tx.project(scenes.rx.position)[:, None], UPRIGHT


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("sepm", "capacity of single links"),
        ("zf", "cannot separate 3 streams"),
        ({"use": "foa", "options": {"precoding": "mmse"}}, "unknown precoding"),
        ({"use": "rigid", "options": {"draws": 2}}, "unknown option"),
        (aim_at_each_user, "share a base station"),
    ],
)
def test_what_a_cell_cannot_have_is_refused(scheme, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(study(scheme, **{"tx.shape": [1, 2]}), tmp_path)
