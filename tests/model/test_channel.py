"""The scalar channel against the NumPy baseline, Sionna's matrices and closed forms."""

import math

import numpy as np
import pytest
import torch

import ratorch
from benchmarks import sets
from ratorch import Channel, InputError, Panel, Paths, Scatterers, Scenes
from ratorch.io.readers.content import ANGLES, traced_paths
from ratorch.model.scenes import SPEED_OF_LIGHT
from tests.helpers import DATA, UPRIGHT, capacity_at, random, scenario

ELEMENTS = ratorch.planar_array((2, 1), 0.05)
BUDGET = {"wavelength": 0.1, "power": 1e-2, "noise": 1e-11}


def relative_error(found, expected):
    return np.linalg.norm(found - expected, axis=(-2, -1)) / np.linalg.norm(expected, axis=(-2, -1))


def small_scenes(paths, **changes):
    rx = Panel(ELEMENTS, (1, 2, 20), ratorch.facing((0, 0, -1)))
    return Scenes(**{"tx": Panel(ELEMENTS), "rx": rx, "paths": paths} | BUDGET | changes)


@pytest.mark.parametrize("name", sets.SCENARIOS)
def test_benchmark_channels_and_upright_capacities(name, device):
    scenes, expected = sets.load(name)
    h = Channel(scenes[:8].to(device))(expected["probe_tx"], expected["probe_rx"]).cpu().numpy()
    error = np.linalg.norm(h - expected["probe_channel"], axis=(1, 2))
    assert (error <= 1e-5 * np.linalg.norm(expected["probe_channel"], axis=(1, 2))).all()
    upright = capacity_at(scenes.to(device), UPRIGHT, UPRIGHT).cpu()
    np.testing.assert_allclose(upright, expected["upright_capacity"], atol=1e-3)


@pytest.mark.parametrize("case", ["unrotated", "yaw", "rotated_world_pol", "per_element"])
def test_channel_matches_sionna(case):
    stored = np.load(DATA / "sionna-channels.npz")
    for link in stored["links"]:
        angles = [stored[f"{link}/{name}"][None] for name in ANGLES]
        paths = traced_paths(stored[f"{link}/a"][None], angles, True, None)
        pattern = ratorch.CosinePattern(stored["p"].item())
        tx, rx = (
            Panel(stored[f"{link}/{case}/{e}_offsets"], pattern=pattern) for e in ("tx", "rx")
        )
        wavelength = SPEED_OF_LIGHT / stored["frequency"]
        scenes = Scenes(tx, rx, paths, wavelength=wavelength, power=1, noise=1)
        h = Channel(scenes)(*(stored[f"{link}/{case}/{e}_boresights"] for e in ("tx", "rx")))
        limit = 1e-3 if link == "canyon_los0" else 1e-5
        assert relative_error(h[0].numpy(), stored[f"{link}/{case}/H"]) < limit


@pytest.mark.parametrize("scattering", ["radar", "printed"])
@pytest.mark.parametrize("directivity", [0, 0.5, 3])
def test_posed_unequal_arrays_match_the_baseline(scattering, directivity):
    changes = {"scattering": scattering, "tx.normal": [1, -2, 3], "rx.look_at": [9, 0, 0]}
    scenes = scenario("narrow", changes | {"rx.shape": [3, 3]}, directivity=directivity).sample(1)
    start = ratorch.solve(scenes, init="random", max_iterations=0)
    expected = sets.baseline_link(scenes).channel(start.tx[0].numpy(), start.rx[0].numpy())
    assert relative_error(Channel(scenes)(start.tx, start.rx)[0].numpy(), expected) < 1e-10


def test_a_lone_direct_ray_obeys_friis():
    rx = Panel([[0, 0, 0]], (0, 0, 20), ratorch.facing((0, 0, -1)))
    scenes = small_scenes(
        Scatterers(torch.zeros(1, 0, 3).double(), 1), tx=Panel([[0, 0, 0]]), rx=rx
    )
    gain = Channel(scenes)(UPRIGHT, UPRIGHT).abs().square().item()
    assert gain == pytest.approx(6 * 6 * (0.1 / (4 * math.pi * 20)) ** 2)


def test_direct_and_scattered_parts_add_up():
    parts = ({}, {"direct_ray": False}, {"scatterers.count": 0})
    whole, *rest = (Channel(scenario("paper", part).sample(2))(UPRIGHT, UPRIGHT) for part in parts)
    torch.testing.assert_close(whole, sum(rest), atol=1e-15, rtol=0)


def test_padding_changes_neither_values_nor_gradients():
    positions = torch.tensor([[[3, 0, 9], [math.nan] * 3]], dtype=torch.float64, requires_grad=True)
    padded = small_scenes(Scatterers(positions, [[2, math.nan]], [[1, math.nan]], [[True, False]]))
    capacity = capacity_at(padded, UPRIGHT, UPRIGHT)
    unpadded = small_scenes(Scatterers([[3, 0, 9]], 2, 1))
    torch.testing.assert_close(capacity, capacity_at(unpadded, UPRIGHT, UPRIGHT))
    capacity.backward()
    assert positions.grad[0, 0].ne(0).all()
    assert positions.grad[0, 1].eq(0).all()


@pytest.mark.parametrize("directivity", [0.5, 1, 2.5])
def test_gradients_reach_every_tensor(directivity):
    def capacity(tx, rx, elements, position, normal, points, rcs, phases, power):
        pattern = ratorch.CosinePattern(directivity)
        tx_panel = Panel(elements, pattern=pattern)
        rx_panel = Panel(
            ratorch.planar_array((3, 1), 0.05), position, ratorch.facing(normal), pattern
        )
        scenes = small_scenes(
            Scatterers(points, rcs, phases), tx=tx_panel, rx=rx_panel, power=power / 100
        )
        return capacity_at(scenes, tx, rx)

    inputs = [
        *(UPRIGHT + 0.2 * random(2, count, 3, seed=count) for count in (2, 3)),
        ELEMENTS.clone(),
        20 * UPRIGHT + random(2, 3),
        random(3) / 5 - UPRIGHT,
        10 * UPRIGHT + 2 * random(2, 2, 3, seed=1),
        1 + random(2, 2).abs(),
        random(2, 2),
        1 + random(2).abs(),
    ]
    assert torch.autograd.gradcheck(capacity, [value.requires_grad_() for value in inputs])


def test_gradients_reach_traced_paths():
    def capacity(gains, departure, arrival):
        return capacity_at(small_scenes(Paths(gains * 1e-4, departure, arrival)), UPRIGHT, UPRIGHT)

    inputs = [random(1, 3, dtype=torch.complex128), random(1, 3, 3) / 3 + UPRIGHT]
    inputs.append(random(1, 3, 3, seed=1) / 3 - UPRIGHT)
    assert torch.autograd.gradcheck(capacity, [value.requires_grad_() for value in inputs])


def test_one_module_follows_an_optimisers_updates():
    positions = torch.tensor([[[3.0, 0, 9]]], requires_grad=True)
    channel = Channel(small_scenes(Scatterers(positions, 2)))
    before = channel(UPRIGHT, UPRIGHT)
    with torch.no_grad():
        positions += 1
    moved = Channel(small_scenes(Scatterers(positions.detach(), 2)))(UPRIGHT, UPRIGHT)
    assert torch.equal(channel(UPRIGHT, UPRIGHT), moved)
    assert not torch.equal(before, moved)
    assert moved.dtype == torch.complex64
    assert channel.double()(UPRIGHT, UPRIGHT).dtype == torch.complex128


def test_slices_keep_what_is_per_scene():
    scenes = scenario().sample(3).replace(power=[1e-3, 1e-2, 1e-1])
    whole = capacity_at(scenes, UPRIGHT, UPRIGHT)
    for index in (slice(1, None), [2, 0], -1, torch.tensor([True, False, True])):
        part = capacity_at(scenes[index], UPRIGHT, UPRIGHT)
        torch.testing.assert_close(part, whole[index].reshape(-1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Scatterers([[0, math.nan, 1]], 1), "positions of the scatterers holds NaN"),
        (lambda: Scatterers([[0, 0, 1]], -1), "rcs must not be negative"),
        (lambda: Scatterers([[0, 0, 1]], [1, 2]), r"rcs has shape \[2\]"),
        (lambda: Scatterers([[0, 1]], 1), r"positions must have shape \[D, 3\]"),
        (lambda: Scatterers([[0, 0, 1]], 1, scattering="rader"), "did you mean 'radar'"),
        (lambda: Paths([math.inf], [[0, 0, 1]], [[0, 0, 1]]), "gains holds NaN"),
        (lambda: Paths([1], [[0, 0, 0]], [[0, 0, 1]]), "departure holds a zero vector"),
        (lambda: Panel(ELEMENTS, rotation=2 * np.eye(3)), "rotation is not a rotation"),
        (lambda: Panel(ELEMENTS, rotation=-np.eye(3)), "rotation is a reflection"),
        (lambda: Panel(ELEMENTS, max_zenith=30), "max_zenith must be 0 to pi / 2 radians"),
        (lambda: Panel(ELEMENTS, max_zenith="wide"), "max_zenith must be"),
        (lambda: ratorch.CosinePattern(-1), "directivity must be"),
        (lambda: ratorch.CosinePattern(None), "directivity must be"),
        (lambda: ratorch.planar_array(4, 0.1), "shape must be"),
        (lambda: small_scenes(Scatterers(ELEMENTS[1:], 1)), "on top of a transmit antenna"),
        (
            lambda: small_scenes(Scatterers([[5, 5, 5]], 1), rx=Panel(ELEMENTS)),
            "different positions",
        ),
        (lambda: small_scenes(Scatterers([[5, 5, 5]], 1), noise=0), "noise must be positive"),
        (
            lambda: small_scenes(Scatterers([[[5, 5, 5]]] * 3, 1), power=[1, 2]),
            "power is for 2 scenes",
        ),
        (lambda: Channel(scenario().sample(1))(UPRIGHT * math.nan, UPRIGHT), "tx boresights hold"),
        (lambda: Channel(scenario().sample(1))(UPRIGHT, torch.ones(3, 3)), "rx boresights have"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_one_set_of_scatterers_serves_many_receivers():
    positions = [[1, 2, 20], [4, 0, 25]]
    panels = [
        Panel(ELEMENTS, position, ratorch.facing((0, 0, -1)))
        for position in (positions, *positions)
    ]
    both, *each = (
        capacity_at(small_scenes(Scatterers([[3, 0, 9]], 2), rx=rx), UPRIGHT, UPRIGHT)
        for rx in panels
    )
    torch.testing.assert_close(both, torch.cat(each))
