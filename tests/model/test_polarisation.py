"""The polarised channel against Sionna's matrices, the NumPy reference and closed forms."""

import math

import numpy as np
import pytest
import torch

import ratorch
from benchmarks import polarised_reference as reference
from ratorch import Channel, InputError, Panel, Paths, Scatterers, Scenes
from ratorch.model import cap
from ratorch.model.directional import along, efficiency, sphere
from ratorch.model.mount import frames, pan_and_tilt
from tests.helpers import DATA, UPRIGHT, random

SIONNA = dict(np.load(DATA / "sionna-polarised.npz"))
WAVELENGTH = 299_792_458 / float(SIONNA["frequency"])
CASES = {
    "cosine_v": (ratorch.CosinePattern(2), "V"),
    "tr38901_v": ("tr38901", "V"),
    "tr38901_cross": ("tr38901", "cross"),
    "hw_dipole_v": ("dipole", "V"),
}


def sionna_scenes(pattern, polarisation, mount="arc", **poses):
    tx, rx = (
        Panel(
            SIONNA[f"{end}_offsets"],
            rotation=poses.get(end, SIONNA[f"{end}_pose"]),
            pattern=pattern,
            polarisation=polarisation,
            mount=mount,
        )
        for end in ("tx", "rx")
    )
    departure, arrival = (
        cap.from_angles(
            *(torch.tensor(SIONNA[f"{key}_{end}"]).double() for key in ("theta", "phi"))
        )
        for end in "tr"
    )
    paths = Paths(SIONNA["a"], departure, arrival, SIONNA["valid"])
    return Scenes(tx, rx, paths, wavelength=WAVELENGTH, power=1, noise=1e-12)


def facing_panels(pattern, polarisation, paths=None, **settings):
    elements = ratorch.planar_array((1, 2), 0.05)
    options = {"pattern": pattern, "polarisation": polarisation} | settings
    tx = Panel(elements, rotation=ratorch.facing((1, 0, 0), up=(0, 0, 1)), **options)
    rx = Panel(elements, (300, 0, 0), ratorch.facing((-1, 0, 0), up=(0, 0, 1)), **options)
    paths = paths or Scatterers(torch.zeros(1, 0, 3).double(), 1)
    return Scenes(tx, rx, paths, wavelength=0.1, power=1, noise=1e-12)


@pytest.mark.parametrize("mount", range(4), ids=SIONNA["mounts"].tolist())
@pytest.mark.parametrize("case", CASES)
def test_channel_matches_sionna(case, mount):
    scenes = sionna_scenes(*CASES[case], "pan-tilt" if "pan" in SIONNA["mounts"][mount] else "arc")
    given = [SIONNA[f"{end}_boresights"] for end in ("tx", "rx")]
    given += [SIONNA[f"{end}_rolls"][mount] for end in ("tx", "rx")]
    found, expected = Channel(scenes)(*given).numpy(), SIONNA[f"h_{case}"][mount]
    errors = np.linalg.norm(found - expected, axis=(1, 2))
    assert (errors <= 1e-4 * np.linalg.norm(expected, axis=(1, 2)) + 1e-20).all()


@pytest.mark.parametrize(("name", "slants"), [("H", (math.pi / 2,)), ("VH", (0, math.pi / 2))])
def test_the_other_ports_match_the_reference(name, slants):
    tx, rx = (
        reference.Panel(
            SIONNA[f"{end}_offsets"],
            SIONNA[f"{end}_pose"][0],
            reference.shortest_arc(SIONNA[f"{end}_boresights"][0]),
            reference.tr38901,
            slants,
        )
        for end in ("tx", "rx")
    )
    found = Channel(sionna_scenes("tr38901", name))(
        SIONNA["tx_boresights"], SIONNA["rx_boresights"]
    )[0]
    np.testing.assert_allclose(found, reference.channel(SIONNA, 0, tx, rx), rtol=1e-4, atol=1e-12)


def test_a_direct_ray_follows_malus_law_and_two_ports_carry_two_streams():
    scalar = Channel(facing_panels("isotropic", None))(UPRIGHT, UPRIGHT)
    rolled = Channel(facing_panels("isotropic", "V"))(UPRIGHT, UPRIGHT, tx_roll=1.0)
    torch.testing.assert_close(rolled, scalar * math.cos(1), rtol=1e-6, atol=0)
    both = Channel(facing_panels("isotropic", "VH"))(UPRIGHT, UPRIGHT)[0]
    torch.testing.assert_close(both, torch.block_diag(scalar[0], -scalar[0]), rtol=0, atol=1e-11)


@pytest.mark.parametrize("polarisation", ["V", "cross"])
def test_a_far_scatterer_is_the_plane_wave_of_its_matrix(polarisation):
    point, matrix = torch.tensor([150.0, 90, 60]).double(), random(2, 2, dtype=torch.complex128)
    near = facing_panels(
        "tr38901", polarisation, Scatterers(point[None], 1, direct=False, matrices=matrix)
    )
    departure, arrival = point, point - near.rx.position
    gain = 0.1 / (4 * math.pi) ** 1.5 / (departure.norm() * arrival.norm())
    gain = gain * torch.exp(-20j * math.pi * (departure.norm() + arrival.norm()))
    far = near.replace(paths=Paths((gain * matrix)[None], departure[None], arrival[None]))
    turned = (UPRIGHT + 0.3 * random(2, 3), UPRIGHT, random(2), 0.4)
    torch.testing.assert_close(Channel(near)(*turned), Channel(far)(*turned), rtol=2e-3, atol=2e-11)


@pytest.mark.parametrize("mount", ["arc", "pan-tilt"])
@pytest.mark.parametrize("case", CASES)
def test_gradients_in_boresight_roll_and_pose(case, mount):
    def channel(boresights, roll, normal):
        scenes = sionna_scenes(*CASES[case], mount, tx=ratorch.facing(normal, up=(0.1, 0, 1)))[:1]
        return 1e5 * Channel(scenes)(boresights, UPRIGHT, roll, roll[:3])

    inputs = UPRIGHT + 0.3 * random(4, 3), random(4), torch.tensor([1, 0.2, 0.1]).double()
    assert torch.autograd.gradcheck(channel, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("mount", ["arc", "pan-tilt"])
@pytest.mark.parametrize("name", ["cosine", "isotropic", "tr38901", "dipole", "table"])
@pytest.mark.parametrize("boresight", [(0.0, 0, 1), (-1.0, 0, 0)])
def test_gradients_are_finite_at_the_poles(name, mount, boresight):
    pattern = ratorch.TablePattern(-3 - random(5, 4).abs()) if name == "table" else name
    vertical = torch.tensor([[0.0, 0, 1], [0, 0, -1]], dtype=torch.float64, requires_grad=True)
    scenes = facing_panels(pattern, "cross", Paths([1.0, 1j], vertical, vertical), mount=mount)
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (boresight, 0.0)]
    h = Channel(scenes)(inputs[0], inputs[0], inputs[1], inputs[1])
    assert h.isfinite().all()
    assert all(g.isfinite().all() for g in torch.autograd.grad(h.real.sum(), [*inputs, vertical]))


def test_a_table_of_a_pattern_is_that_pattern():
    zenith, azimuth = np.meshgrid(np.radians(range(181)), np.radians(range(360)), indexing="ij")
    gains = reference.tr38901(zenith - 0.2, (azimuth + np.pi) % (2 * np.pi) - np.pi - 0.5)
    table, directions = ratorch.TablePattern(20 * np.log10(gains)), sphere(500)
    zenith, azimuth = (angle.numpy() for angle in table.angles(directions))
    expected = reference.tr38901(zenith - 0.2, azimuth - 0.5)
    np.testing.assert_allclose(table(directions), expected, atol=2e-3)

    element = Panel([[0, 0, 0]], pattern=table, mount="pan-tilt").element
    wanted = cap.fibonacci(20, 0.6)
    seen = frames(element.steer(wanted), "pan-tilt") @ wanted[..., None]
    assert along(table, seen[..., 0]).min() > 0.99 * 10 ** (8 / 20)


def test_a_pattern_that_radiates_too_much_gets_a_warning():
    assert efficiency(Panel([[0, 0, 0]], pattern="dipole").pattern) == pytest.approx(1, abs=2e-3)
    with pytest.warns(ratorch.InputWarning, match="radiates 2.00 times"):
        ratorch.TablePattern(torch.full((3, 4), 10 * math.log10(2)))


def test_each_element_can_have_a_different_pattern():
    kinds, turned = ["dipole", ratorch.CosinePattern(3)], UPRIGHT + 0.3 * random(2, 3)
    mixed, *alone = (Channel(facing_panels(p, "VH"))(turned, turned)[0] for p in (kinds, *kinds))
    for index, single in enumerate(alone):
        torch.testing.assert_close(
            mixed[index::2, index::2], single[index::2, index::2], atol=0, rtol=1e-9
        )


def test_pan_and_tilt_angles_give_the_boresight_back():
    boresights = cap.fibonacci(30, 1.4)
    pan, tilt = pan_and_tilt(boresights)
    rebuilt = torch.stack([-tilt.sin(), tilt.cos() * pan.sin(), tilt.cos() * pan.cos()], -1)
    torch.testing.assert_close(rebuilt, boresights)


@pytest.mark.parametrize("azimuth", [0.0, 1.0, math.pi / 2, 3.0])
def test_up_keeps_a_masts_row_level(azimuth):
    rotation = ratorch.facing((math.cos(azimuth), math.sin(azimuth), -0.2), up=(0, 0, 1))
    assert rotation[2, 1].abs() < 1e-12
    assert rotation[2, 0] < -0.9
    assert torch.linalg.det(rotation).item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: facing_panels("cosine", "X"), "unknown polarisation"),
        (lambda: facing_panels("diple", None), "did you mean 'dipole'"),
        (lambda: facing_panels(["dipole"], None), "1 patterns for 2 elements"),
        (lambda: facing_panels(None, None, mount="gimbal"), "unknown mount"),
        (
            lambda: facing_panels(None, "V").replace(tx=facing_panels(None, None).tx),
            "both panels, or for neither",
        ),
        (lambda: ratorch.facing((0, 0, 1), up=(0, 0, 2)), "along the normal"),
        (lambda: Paths(np.ones((1, 2, 3)), [[0, 0, 1]], [[0, 0, 1]]), r"\[B, L, 2, 2\]"),
        (
            lambda: Channel(facing_panels(None, "V"))(UPRIGHT, UPRIGHT, [0, 1, 2]),
            "tx_roll have shape",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
