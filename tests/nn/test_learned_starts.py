"""The networks as initialisers of ``solve``: their draws, their precision and their GPU load."""

import math

import pytest
import torch

import ratorch
from ratorch import InputError, load_network, solve
from tests.helpers import capacity_at, scenario

NARROW = scenario("narrow")


def start(scenes, init="learned-fast", **options):
    solution = solve(scenes, init=init, max_iterations=0, **options)
    return torch.cat([solution.tx, solution.rx], 1)


def test_one_draw_is_the_networks_proposal_in_float32():
    scenes = NARROW.sample(3)
    proposal = torch.cat(load_network("learned-fast")(scenes, draw=5), 1)
    assert proposal.dtype == torch.float32
    torch.testing.assert_close(start(scenes, seed=5), proposal.double(), atol=1e-6, rtol=0)


def test_more_draws_give_the_best_of_their_proposals():
    scenes, network = NARROW.sample(4), load_network("learned-fast")
    network.draws = 3
    found = solve(scenes, init=network, max_iterations=0, seed=2).capacity
    assert next(network.parameters()).dtype == torch.float32
    each = [capacity_at(scenes, *network.double()(scenes, draw)) for draw in (6, 7, 8)]
    torch.testing.assert_close(found, torch.stack(each).amax(0).detach(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("draws", [0, 1.5, "many", 10**6])
def test_a_bad_number_of_draws_is_named(draws):
    with pytest.raises(InputError, match="draws must"):
        load_network("learned-fast").draws = draws


@pytest.mark.parametrize("name", ["narrow", "street"])
def test_a_start_does_not_depend_on_the_batch_or_its_padding(name):
    scenes = scenario(name).scenes_from(None, 6)
    together = start(scenes)
    torch.testing.assert_close(start(scenes, chunk_size=1), together, atol=1e-3, rtol=0)
    if name == "narrow":
        longer = scenario(name, {"scatterers.count": 20}).sample(1)
        padded = start(ratorch.Scenes.cat([scenes, longer]))[:-1]
        torch.testing.assert_close(padded, together, atol=1e-3, rtol=0)


def test_float32_scenes_and_autocast_give_the_same_start():
    scenes, network = NARROW.sample(3), load_network("learned-fast")
    expected, proposal = start(scenes), network(scenes)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(start(scenes.to(torch.float32)), expected.float())
        torch.testing.assert_close(network(scenes), proposal)


def test_turning_a_panels_frame_about_its_normal_turns_the_start_with_it():
    scenes = scenario("narrow", shape=[2, 5]).sample(2)
    cosine, sine = math.cos(0.7), math.sin(0.7)
    turn = torch.tensor([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]], dtype=torch.float64)
    tx = scenes.tx.replace(elements=scenes.tx.elements @ turn, rotation=scenes.tx.rotation @ turn)
    network = load_network("learned-fast").double()
    found, expected = network(scenes.replace(tx=tx)), network(scenes)
    torch.testing.assert_close(found, (expected[0] @ turn, expected[1]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"scatterers.count": 0},
        {"scatterers.count": 0, "direct_ray": False},
        {"tx.shape": [1, 1], "rx.shape": [1, 1]},
        {"tx.shape": [1, 64], "rx.shape": [40, 1], "rx.position_m": [0, 0, 0.5]},
        {"rx.position_m": [0, 0, -30], "scatterers.count": 20},
        {"power_dbm": 150},
        {"power_dbm": -250},
    ],
    ids=str,
)
def test_extreme_scenes_get_unit_boresights(changes):
    boresights = torch.cat(load_network("learned-fast")(scenario("narrow", changes).sample(2)), 1)
    torch.testing.assert_close(boresights.norm(dim=-1), torch.ones(boresights.shape[:2]))


def test_on_a_gpu_the_small_network_is_light_and_decomposes_no_channel(cuda):
    link = scenario("narrow", shape=[8, 8]).sample(2).to("cuda").snr_link()
    network = load_network("learned-fast").to("cuda")
    cuda.reset()
    with torch.no_grad():
        tx, _ = network.propose(link)
    assert tx.is_cuda
    assert cuda.kernels.total() <= 1250
    assert {kind for kind, _ in cuda.waits} == {"to device"}
    assert max(max(shape) for _, _, shape in cuda.decompositions) <= 13


def test_with_few_antennas_the_fast_start_is_never_below_spread():
    scenes = scenario("narrow", shape=[1, 2], directivity=60).sample(64)
    fast, spread, alone = (
        solve(scenes, init=init, max_iterations=0).capacity
        for init in ("learned-fast", "spread", load_network("learned-fast"))
    )
    assert (spread > alone + 0.1).any()
    torch.testing.assert_close(fast, spread.maximum(alone))
