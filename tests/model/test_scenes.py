"""Copies, summaries and realisations of scenes and their parts."""

import math
import warnings

import pytest
import torch

import ratorch
from ratorch import Channel, InputError, InputWarning, Panel, Paths, Scatterers, realisations
from ratorch.model import cap
from tests.helpers import UPRIGHT, random, scenario

SCATTERERS = scenario("narrow", shape=[1, 2]).sample(3)
TRACED = scenario("street", shape=[1, 2]).read()[:3]
BOTH_MODELS = pytest.mark.parametrize("scenes", [SCATTERERS, TRACED], ids=["scatterers", "traced"])


@BOTH_MODELS
def test_the_paths_build_the_link_between_any_panels(scenes):
    tx_panel = scenes.tx.replace(pattern=ratorch.CosinePattern(2))
    wavelength = torch.tensor([0.05, 0.1, 0.2], dtype=torch.float64)
    tx, rx = (cap.unit(UPRIGHT + 0.2 * random(3, 2, 3, seed=seed)) for seed in (0, 1))
    link = scenes.paths.link(tx=tx_panel, rx=scenes.rx, wavelength=wavelength.view(3, 1, 1))
    for index, scene in enumerate(scenes):
        single = scene.replace(tx=tx_panel, wavelength=wavelength[index])
        expected = Channel(single)(tx[index], rx[index])[0]
        torch.testing.assert_close(link.channel(tx, rx)[index], expected, atol=0, rtol=1e-9)


@pytest.mark.parametrize("built_with", ["polarisation", "polarization"])
@pytest.mark.parametrize("replaced_with", ["polarisation", "polarization"])
@pytest.mark.parametrize("value", ["H", None])
def test_either_spelling_replaces_the_polarisation(built_with, replaced_with, value):
    panel = Panel([[0, 0, 0]], **{built_with: "V"})
    assert panel.replace(**{replaced_with: value}).polarisation == value
    assert panel.replace(max_zenith=0.1).polarisation == "V"


def test_two_spellings_that_disagree_are_refused():
    with pytest.raises(InputError, match="only one of"):
        Panel([[0, 0, 0]]).replace(polarisation="V", polarization="H")


def upright_channel(scenes, paths):
    return Channel(scenes.replace(paths=paths))(UPRIGHT, UPRIGHT)


def test_replaced_scatterers_keep_their_other_arguments():
    matrices = random(2, 2, dtype=torch.complex128)
    old = SCATTERERS.paths.replace(direct=False, scattering="printed", matrices=matrices)
    new = old.replace(rcs=4 * old.rcs, phases=old.phases + math.pi / 2)
    # The amplitude of a path is proportional to the root of its radar cross section.
    expected = 2j * upright_channel(SCATTERERS, old)
    torch.testing.assert_close(upright_channel(SCATTERERS, new), expected, atol=0, rtol=1e-9)
    assert SCATTERERS.paths.direct
    assert new.replace(matrices=None).matrices is None


@pytest.mark.parametrize("name", ["street", "street-polarised"])
def test_replaced_paths_keep_their_other_arguments(name):
    scenes = scenario(name, shape=[1, 2]).read()[:3]
    new = scenes.paths.replace(gains=3j * scenes.paths.gains)
    expected = 3j * upright_channel(scenes, scenes.paths)
    torch.testing.assert_close(upright_channel(scenes, new), expected, atol=0, rtol=1e-9)
    assert new.delays is scenes.paths.delays


@pytest.mark.parametrize(
    ("scenes", "first", "second"), [(SCATTERERS, "positions", "rcs"), (TRACED, "arrival", "gains")]
)
def test_gradients_reach_both_replaced_and_kept_tensors(scenes, first, second):
    def channel(first_scale, second_scale):
        paths = scenes.paths.replace(**{first: getattr(scenes.paths, first) * first_scale})
        paths = paths.replace(**{second: getattr(paths, second) * second_scale})
        return 1e4 * upright_channel(scenes, paths)

    scales = [torch.ones(size, dtype=torch.float64, requires_grad=True) for size in (3, 1)]
    assert torch.autograd.gradcheck(channel, scales, eps=1e-7)
    assert all(g.ne(0).all() for g in torch.autograd.grad(channel(*scales).norm(), scales))


@pytest.mark.parametrize(
    ("scenes", "changes", "message"),
    [
        (SCATTERERS, {"rcs": -1}, "rcs must not be negative"),
        (SCATTERERS, {"positions": random(3, 2, 3)}, r"rcs has shape \[3, 6\], but needs"),
        (TRACED, {"arrival": [[0, 0, 0]]}, "arrival holds a zero vector"),
        (TRACED, {"delays": math.nan}, "delays holds NaN"),
    ],
)
def test_replaced_values_are_checked(scenes, changes, message):
    with pytest.raises(InputError, match=message):
        scenes.paths.replace(**changes)


@BOTH_MODELS
def test_a_band_warns_unless_the_phases_are_chosen(scenes):
    def channels(**options):
        return Channel(realisations(scenes, 2, bandwidth=1e3, **options))(UPRIGHT, UPRIGHT)

    with pytest.warns(InputWarning, match="random_phases=False"):
        default = channels()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        realisations(scenes, 2)
        assert torch.equal(default, channels(random_phases=True))
        coherent = channels(random_phases=False)
    # Over 500 Hz, a delay of a microsecond turns the phase by 0.003 rad.
    assert (coherent[0::2] - coherent[1::2]).norm() < 0.01 * coherent[0::2].norm()


def test_a_panel_prints_one_line():
    elements = ratorch.planar_array((2, 2), 0.05)
    assert repr(Panel(elements)) == (
        "Panel(4 antennas, CosinePattern(directivity=1), max zenith 30 deg)"
    )
    options = {"polarisation": "VH", "mount": "pan-tilt", "roll": True, "linked": "rows"}
    nested = torch.nn.Sequential(torch.nn.ReLU())
    assert repr(Panel(elements[:1], pattern=nested, max_zenith=math.pi / 2, **options)) == (
        "Panel(1 antenna, Sequential, max zenith 90 deg, polarisation VH, pan-tilt mount, "
        "rolling, linked rows)"
    )


def test_paths_print_their_number_without_the_padding():
    valid = [[True, False, False], [True, True, False]]
    scatterers = Scatterers(random(2, 3, 3), 1, valid=valid, direct=False)
    assert repr(scatterers) == "Scatterers(2 scenes, 1 to 2 scatterers, no direct ray)"
    paths = Paths([1j], [[0, 0, 1]], [[0, 0, 1]], delays=[1e-7])
    assert repr(paths) == "Paths(1 scene, 1 path, with delays)"


def test_scenes_print_their_sizes_and_link_budget():
    power = torch.tensor([1e-3, 1e-2, 0.1], requires_grad=True)
    scenes = SCATTERERS.replace(power=power, noise=1e-11, wavelength=0.0857)
    assert repr(scenes) == (
        "Scenes(3 scenes, 2 tx and 2 rx antennas, 6 scatterers, 3.5 GHz, power 0 to 20 dBm, "
        "noise -80 dBm, float64, cpu)"
    )
    assert repr(scenes[:0]).startswith("Scenes(0 scenes")
    assert repr(scenes.to("meta")).endswith("float64, meta)")


def test_the_origin_follows_every_copy():
    scenes, unknown = SCATTERERS[:], SCATTERERS[:]
    scenes.origin, unknown.origin = ratorch.Task(), None
    copies = [scenes[1], scenes.to(torch.float32), scenes.replace(power=1), realisations(scenes, 2)]
    copies.append(ratorch.Scenes.cat([unknown, scenes, scenes.reversed()]))
    assert [copy.origin for copy in copies] == [ratorch.Task()] * 5
    assert scenes.reversed().origin == ratorch.Task()
    assert unknown.reversed().origin is None
