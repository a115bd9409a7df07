"""The bound of a link against brute force, the solver and closed forms."""

import math

import pytest
import torch
from torch import nn

import ratorch
from ratorch import Codebook, InputError, Panel, Paths, upper_bound
from ratorch.bound import cap_gains, codebook_gains, gains
from ratorch.model.capacity import water_filled_capacity
from tests.bound.helpers import small_scene
from tests.helpers import UPRIGHT, capacity_at, random, scenario

ROTATIONS = ("both", "tx", "both", "rx")


class Ripple(nn.Module):
    """A pattern with a parameter, jumps, negative gains and a back lobe."""

    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(9.0))

    def forward(self, cosine):
        return 2 * (self.rate * cosine).sin() + (cosine > 0.8)


def with_pattern(scenes, pattern):
    tx, rx = (panel.replace(pattern=pattern) for panel in (scenes.tx, scenes.rx))
    return scenes.replace(tx=tx, rx=rx)


@torch.no_grad()
def brute_force(scene, rotate, codebook):
    """Return the highest capacity of all choices of entries."""
    choices = []
    for name, panel in (("tx", scene.tx), ("rx", scene.rx)):
        entries = codebook.entries(panel.max_zenith) if rotate in ("both", name) else UPRIGHT[None]
        picks = torch.cartesian_prod(*[torch.arange(len(entries))] * panel.count)
        choices.append(entries[picks.view(-1, panel.count)])
    h = scene.snr_link()[:, None, None].channel(choices[0][:, None], choices[1][None])
    return water_filled_capacity(torch.linalg.svdvals(h).square()).max()


def small_scenes(count=2, **keys):
    return scenario("directive", {"scatterers.count": 2}, shape=[1, 2], **keys).sample(
        count, seed=3
    )


@pytest.mark.parametrize("seed", range(12))
def test_above_brute_force_in_a_codebook_for_any_pattern(seed):
    scene = small_scene(seed, shapes=[(1, 1), (1, 2), (1, 3)], max_zeniths_deg=[20, 60, 90])
    scene = with_pattern(scene, Ripple()) if seed % 3 == 0 else scene
    rotate, codebook = ROTATIONS[seed // 2 % 4], Codebook.fibonacci(5)
    assert upper_bound(scene, rotate, codebook) >= brute_force(scene, rotate, codebook)


@pytest.mark.parametrize("pattern", ["tr38901", ["dipole", Ripple()]])
@pytest.mark.parametrize("seed", range(4))
def test_above_brute_force_for_patterns_of_a_direction(seed, pattern):
    scene = with_pattern(small_scene(seed, shapes=[(1, 2)], max_zeniths_deg=[70]), pattern)
    scene = scene.replace(tx=scene.tx.replace(mount=("arc", "pan-tilt")[seed // 2]))
    book = Codebook.fibonacci(5)
    assert 1 <= upper_bound(scene, codebook=book) / brute_force(scene, "both", book) < 2
    assert 1 <= upper_bound(scene, "none") / capacity_at(scene, UPRIGHT, UPRIGHT) < 1 + 1e-8


@pytest.mark.parametrize("seed", range(100, 112))
def test_above_brute_force_and_the_solver_on_whole_caps(seed):
    scene, rotate = small_scene(seed, shapes=[(1, 1), (1, 2)]), ROTATIONS[seed // 2 % 4]
    dense = Codebook.fibonacci(round(8e3 ** (1 / (scene.tx.count + scene.rx.count))))
    bound = upper_bound(scene, rotate)
    assert bound >= brute_force(scene, rotate, dense)
    assert bound >= ratorch.solve(scene, rotate=rotate).capacity


@pytest.mark.parametrize("name", ["paper", "narrow"])
def test_close_above_the_solver_on_full_arrays(name):
    scenes = scenario(name).sample(2, seed=11)
    gap = upper_bound(scenes) / ratorch.solve(scenes).capacity - 1
    assert 0 < gap.min() <= gap.max() < 0.05


def test_a_fine_codebook_is_bounded_like_the_whole_cap():
    scenes = scenario("narrow").sample(1, seed=5)
    ratio = upper_bound(scenes, codebook=Codebook.fibonacci(3000)) / upper_bound(scenes)
    assert 0.99 < ratio < 1.02


def test_the_edge_of_a_lobe_costs_little():
    scenes = scenario(max_zenith_deg=90).sample(1, seed=11)
    assert 1 < upper_bound(scenes) / ratorch.solve(scenes).capacity < 1.04


@pytest.mark.parametrize(("directivity", "seed"), [(0.5, 19), (1, 34), (1, 26)])
def test_close_paths_on_a_wide_cap_are_bounded_like_a_fine_codebook(directivity, seed):
    # In a street most paths have a ground reflection beside them, and the two nearly cancel.
    ranges = {"shapes": [(4, 4)], "counts": [12, 25, 40], "max_zeniths_deg": [60, 80, 90]}
    scene = small_scene(seed, kind="city", directivities=[directivity], snr_db=(15, 50), **ranges)
    ratio = upper_bound(scene) / upper_bound(scene, codebook=Codebook.fibonacci(4000))
    assert 0.995 < ratio < 1.04


@pytest.mark.parametrize("distance", [0.02, 0.3, 2])
def test_above_the_solver_in_the_near_field(distance):
    changes = {"rx.position_m": [0.01, 0.01, distance]}
    scenes = scenario("directive", changes, shape=[2, 3]).sample(1, seed=0)
    assert 1 <= upper_bound(scenes) / ratorch.solve(scenes).capacity < 1.6


@pytest.mark.parametrize("power", [1e-9, 1e3])
@pytest.mark.parametrize("directivity", [0, 0.5, 3, 5000])
def test_one_path_gives_the_closed_form(directivity, power):
    # A rotation that is 4e-5 too long is accepted, and changes a pencil beam's gain by a fifth.
    stretch, pattern = 1.00004, ratorch.CosinePattern(directivity)
    tx = Panel(ratorch.planar_array((2, 2), 0.05), pattern=pattern)
    rx = tx.replace(rotation=stretch * torch.eye(3, dtype=torch.float64))
    paths = Paths([[1.0]], [[[0.1, 0.2, 1]]], [[[0.3, 0, 1]]])
    scenes = ratorch.Scenes(tx, rx, paths, wavelength=0.1, power=power, noise=1.0)
    exact = math.log2(1 + 16 * power * (pattern.peak**2 * stretch**directivity) ** 2)
    assert exact <= upper_bound(scenes) < 1.002 * exact


def test_exact_when_nothing_turns():
    scenes = with_pattern(small_scenes(), Ripple())
    still = with_pattern(small_scenes(max_zenith_deg=0), Ripple())
    exact = capacity_at(scenes, UPRIGHT, UPRIGHT).detach()
    for bound in (upper_bound(scenes, "none"), upper_bound(still)):
        assert ((exact <= bound) & (bound < exact * (1 + 1e-8))).all()


def test_a_pair_of_codebooks_is_for_the_transmitter_and_the_receiver():
    scenes, book = small_scenes(1), Codebook.fibonacci(30)
    scenes = scenes.replace(tx=scenes.tx.replace(rotation=ratorch.facing([1, 0, 1])))
    pair = upper_bound(scenes, codebook=(book, UPRIGHT[None]))
    assert torch.allclose(pair, upper_bound(scenes, "tx", book))
    assert not torch.allclose(pair, upper_bound(scenes, "rx", book), rtol=1e-3)


def test_thousands_of_weak_paths_are_all_counted():
    count = 20_000
    rays = UPRIGHT + 1e-3 * random(1, count, 3)
    scenes = small_scenes(1).replace(
        paths=Paths(torch.full((1, count), 1e-7).cdouble(), rays, -rays)
    )
    scenes = scenes.replace(rx=scenes.rx.replace(elements=[[0, 0, 0]]))
    # They add in phase, so the paths in the residual carry nearly all the power.
    assert 1 <= upper_bound(scenes) / capacity_at(scenes, UPRIGHT, UPRIGHT) < 1.01


def test_nothing_to_receive_gives_zero():
    scenes, none = small_scenes(), torch.zeros(2, 0, 3, dtype=torch.float64)
    behind = -UPRIGHT.expand(2, 1, 3)
    for paths in (
        Paths(none[..., 0], none, none),
        Paths(torch.ones(2, 1).double(), behind, behind),
    ):
        assert upper_bound(scenes.replace(paths=paths)).tolist() == [0, 0]
        assert upper_bound(scenes.replace(paths=paths), "none").tolist() == [0, 0]
    assert upper_bound(scenes.replace(power=0.0)).tolist() == [0, 0]
    assert upper_bound(scenes[:0]).shape == (0,)


def test_a_scene_does_not_depend_on_its_batch_or_its_padding():
    scenes = small_scenes().replace(power=[1e-3, 1e-1])
    paths, together = scenes.paths, upper_bound(scenes)
    assert torch.equal(upper_bound(scenes[1]), together[1:])
    index = [0, 0, 1]
    padded = ratorch.Scatterers(
        paths.positions[:, index], paths.rcs[:, index], paths.phases[:, index], [False, True, True]
    )
    assert torch.allclose(upper_bound(scenes.replace(paths=padded)), together, rtol=1e-7)


@pytest.mark.parametrize("codebook", [None, Codebook.fibonacci(12)])
def test_working_in_blocks_misses_nothing(codebook, monkeypatch):
    scenes = small_scenes(1)
    for module in (gains, cap_gains, codebook_gains):
        monkeypatch.setattr(module, "BLOCK_SIZE", 40)
    found = brute_force(scenes, "both", codebook or Codebook.fibonacci(12))
    assert 1 <= upper_bound(scenes, codebook=codebook) / found < 1.5


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_follows_device_and_dtype_without_a_gradient(mode, device):
    scenes = small_scenes(1).replace(power=torch.tensor(1e-2, requires_grad=True))
    expected = upper_bound(scenes)
    with mode():
        bound = upper_bound(scenes.to(device, torch.float32))
    assert (bound.device.type, bound.dtype, bound.requires_grad) == (device, torch.float32, False)
    assert expected.item() < bound.item() < expected.item() * (1 + 2e-6)


def test_refuses_what_it_cannot_prove():
    class Doubled(ratorch.CosinePattern):
        def forward(self, cosine):
            return 2 * super().forward(cosine)

    class Broken(nn.Module):
        def forward(self, cosine):
            return (cosine - 2).sqrt()

    scenes = small_scenes(1)
    doubled = scenes.replace(rx=scenes.rx.replace(pattern=Doubled()))
    assert upper_bound(doubled, "tx") >= ratorch.solve(doubled, rotate="tx").capacity
    for arguments, message in (
        ((doubled,), "rx.pattern is a Doubled.*give a codebook"),
        ((with_pattern(scenes, Broken()), "none"), "pattern gives NaN"),
        ((with_pattern(scenes, "dipole"),), "is a DipolePattern"),
        ((scenes.replace(tx=scenes.tx.replace(roll=True, pattern="dipole")),), "that roll"),
        ((scenes, "bth"), "did you mean 'both'"),
        ((scenes, "both", [[1, 0, 0]]), "outside the cap"),
        ((scenes, "both", "grid"), "codebook must be"),
        ((scenes.replace(power=1e300, noise=1e-300),), "too strong"),
        ((scenario(),), "must be a Scenes"),
    ):
        with pytest.raises(InputError, match=message):
            upper_bound(*arguments)


def test_exact_for_a_vanishing_power_and_for_isotropic_antennas():
    for scenes, rotate in (
        (small_scenes().replace(power=1e-90), "none"),
        (small_scenes(pattern="isotropic"), "both"),
    ):
        ratio = upper_bound(scenes, rotate) / ratorch.solve(scenes, rotate=rotate).capacity
        assert ((ratio >= 1) & (ratio < 1 + 1e-8)).all()
