"""The ranges that training scenes are drawn from."""

import math

import pytest
import torch

from ratorch import InputError, Recipe
from ratorch.training.synthetic import Synthetic

RANGES = {
    "shapes": [[1, 2]],
    "counts": [7],
    "directivities": [2],
    "max_zeniths_deg": [60],
    "snr_db": [20, 20],
}


def test_anywhere_keeps_to_its_ranges():
    changes = {"distance_m": [1, 2], "off_axis_deg": [95, 120], "direct_ray": 0}
    scenes = Synthetic(kind="anywhere", **RANGES, **changes).sample(64, seed=0)
    distance = scenes.rx.position.norm(dim=-1)
    off_axis = (scenes.rx.position[:, 2] / distance).acos().rad2deg()
    assert 1 <= distance.min() < distance.max() <= 2
    assert 95 <= off_axis.min() < off_axis.max() <= 120
    assert not scenes.paths.direct
    friis = scenes.snr() * (scenes.wavelength / (4 * math.pi * distance)) ** 2
    torch.testing.assert_close(friis, torch.full_like(friis, 100))


def test_a_ground_bounce_arrives_from_below_and_no_stronger_than_its_route():
    paths = Synthetic(kind="city", **RANGES | {"counts": [8]}).sample(64, seed=0).paths
    levels = paths.gains.abs()
    torch.testing.assert_close(levels.amax(1), torch.ones(64).double())
    assert (levels[:, 1::2] <= levels[:, ::2]).all()
    assert (paths.departure[..., 2] < 0).all()
    assert (paths.arrival[:, 1::2, 2] < 0).all()
    torch.testing.assert_close(paths.arrival[:, ::2, 2], -paths.departure[:, ::2, 2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "city", "distance_m": [1, 2]}, "distance_m needs the kind anywhere"),
        ({"kind": "anywhere", "off_axis_deg": [9, 2]}, r"off_axis_deg must be \[lowest, highest\]"),
    ],
)
def test_bad_ranges_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Synthetic(**RANGES, **changes)


@pytest.mark.parametrize(("kind", "version"), [("paths", 1), ("city", 2)])
def test_a_recipe_has_the_oldest_version_that_knows_its_kinds(kind, version):
    sources = [{"synthetic": RANGES | {"kind": kind}}]
    assert Recipe(train=sources, validation=sources).version == version
