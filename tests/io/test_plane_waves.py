"""The section ``paths``, against the closed forms of its statistics."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import ratorch
from tests.helpers import scenario
from tests.io.helpers import WARNINGS_ARE_ERRORS, channel, refused, warns

pytestmark = WARNINGS_ARE_ERRORS

ISOTROPIC = {"pattern": "isotropic", "max_zenith_deg": 0}
LINK = ratorch.Scenario(
    wavelength_m=0.1,
    power_dbm=20,
    noise_dbm=-90,
    tx={"shape": [1, 2], "spacing_wavelengths": 0.3, "normal": [1, 0, 0], **ISOTROPIC},
    rx={"shape": [1, 1], "position_m": [40.03, 0, 0], "normal": [0, -1, 0], **ISOTROPIC},
    paths={"count": 5, "path_loss_exponent": 3},
)
PATH_GAIN = (0.1 / (4 * math.pi)) ** 2 / 40.03**3
NETWORK = scenario("cell-free", {"scatterers": None, "paths": {"count": 3, "rician_factor_db": 3}})


def assert_distribution(samples, distribution):
    assert stats.kstest(samples.flatten().numpy(), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("factor_db", [None, 0, 10])
def test_the_channel_is_rician(factor_db):
    factor = 0 if factor_db is None else 10 ** (factor_db / 10)
    h = channel(LINK.with_values({"paths.rician_factor_db": factor_db}).sample(5000))[:, 0, 0]
    h = h / math.sqrt(PATH_GAIN)
    assert_distribution(h.abs(), stats.rice(math.sqrt(2 * factor), scale=(2 * factor + 2) ** -0.5))
    mean = math.sqrt(factor / (factor + 1)) * np.exp(-2j * math.pi * 400.3)
    assert h.mean().item() == pytest.approx(mean, abs=0.04)


def test_a_half_space_is_uniform_and_gives_the_sinc_correlation():
    scenes = LINK.sample(5000)
    # By Archimedes' theorem, each coordinate of a uniform direction is uniform.
    assert_distribution(scenes.paths.departure[..., 0], stats.uniform(0, 1))
    assert_distribution(scenes.paths.departure[..., 2], stats.uniform(-1, 2))
    assert_distribution(scenes.paths.arrival[..., 1], stats.uniform(-1, 1))
    h = channel(scenes)[:, 0]
    correlation = (h[:, 0] * h[:, 1].conj()).mean() / PATH_GAIN
    assert correlation.item() == pytest.approx(np.sinc(2 * 0.3), abs=0.04)


def test_an_angular_spread_is_gaussian_about_the_line_of_sight():
    paths = LINK.with_values({"paths.angular_spread_deg": [10, 25]}).sample(2000).paths
    assert_distribution(paths.departure[..., 0].acos().rad2deg(), stats.rayleigh(scale=10))
    assert_distribution((-paths.arrival[..., 0]).acos().rad2deg(), stats.rayleigh(scale=25))
    one_end = LINK.with_values({"paths.angular_spread_deg": [10, None]}).sample(3).paths
    assert one_end.departure.equal(paths.departure[:3])
    assert one_end.arrival.equal(LINK.sample(3).paths.arrival)


def test_each_link_of_a_network_has_its_own_distance_and_fading():
    keys = {"paths.reference_gain_db": -30, "paths.path_loss_exponent": 2.5}
    scenes = NETWORK.with_values(keys).sample(500)
    distance = (scenes.rx.position - scenes.tx.position).norm(dim=-1, keepdim=True)
    shares = scenes.paths.gains.abs().square() / (1e-3 * distance**-2.5)
    factor = 10**0.3
    np.testing.assert_allclose(shares[:, 0], factor / (factor + 1))
    assert_distribution(shares[:, 1:], stats.expon(scale=1 / (factor + 1) / 3))
    correlations = np.corrcoef(shares[:, 1:].reshape(500, 36).T)
    np.testing.assert_allclose(correlations, np.eye(36), atol=0.25)


def test_a_strong_direct_ray_is_that_of_free_space():
    panels = {"tx.shape": [2, 2], "rx.shape": [2, 1], "rx.position_m": [9e3, 4e3, 8e3]}
    spherical = scenario("paper", panels | {"scatterers.count": 0})
    keys = {"scatterers": None, "paths.count": 1, "paths.rician_factor_db": 200}
    expected = channel(spherical.sample(1))
    assert expected.ne(0).all()
    found = channel(spherical.with_values(keys).sample(1))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_more_cells_users_and_paths_only_add_to_the_earlier_ones():
    few = NETWORK.sample(2, seed=4)
    many = NETWORK.with_values({"users.count": 6, "paths.count": 4}).sample(3, seed=4)
    found = many.layout.by_link(many.paths.departure)[:2, :, :4, :4]
    torch.testing.assert_close(found, few.layout.by_link(few.paths.departure))
    assert not NETWORK.sample(2, seed=5).paths.gains.equal(few.paths.gains)


def test_networks_are_solved_and_links_are_labelled(tmp_path):
    assert NETWORK.version == 5
    assert NETWORK.solve(1, rotate="none").objective.min() > 0
    one_user = NETWORK.with_values({"users": {"count": 1, "low_m": None, "high_m": None}})
    assert [len(one_user.sample(count)) for count in (0, 1)] == [0, 3]
    dataset = ratorch.label(LINK, tmp_path, count=2, starts=1, max_iterations=1)
    torch.testing.assert_close(channel(dataset.scenes), channel(LINK.sample(2)), atol=0, rtol=1e-9)


def test_keys_that_do_not_go_with_it_are_named():
    with refused("only one of scatterers and paths"):
        scenario("paper", {"paths.count": 3})
    with refused("only if it has a rician_factor_db"):
        LINK.with_values({"direct_ray": False})
    with refused("stand in one place"):
        LINK.with_values({"rx.position_m": [0, 0, 0]}).sample(1)
    with warns("paths has no effect: these scenes are read"):
        scenario("street", {"paths.count": 3}).read("canyon")
