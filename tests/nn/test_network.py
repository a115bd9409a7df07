"""The network's invariances and features, and its weights files."""

import json
import math

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import ratorch
from ratorch import InputError, load_network, save_network, solve
from ratorch.bundled_files import BASE_WEIGHTS, WEIGHTS
from ratorch.model.capacity import water_fill
from ratorch.nn.channel_features import PanelChannel
from ratorch.nn.features import build_graphs
from tests.helpers import DATA, random, scenario


def proposal(scenes, weights=None, draw=0):
    with torch.no_grad():
        return torch.cat(load_network(weights).double()(scenes, draw), 1)


@pytest.mark.parametrize("name", ["learned", "learned-fast"])
def test_path_order_and_padding_do_not_matter(name):
    scenes = scenario("narrow").sample(4)
    order = [3, 0, 5, 1, 4, 2]
    positions, phases = (
        torch.cat([random(4, 2, *values.shape[2:]), values[:, order]], 1)
        for values in (scenes.paths.positions, scenes.paths.phases)
    )
    other = ratorch.Scatterers(positions, 5, phases, valid=torch.arange(8) >= 2)
    found = proposal(scenes.replace(paths=other), name)
    torch.testing.assert_close(found, proposal(scenes, name), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", [BASE_WEIGHTS, "learned-fast"], ids=["base", "fast"])
def test_without_channel_rounds_phases_do_not_matter(name):
    scenes = scenario("narrow").sample(4)
    other = scenes.replace(paths=ratorch.Scatterers(scenes.paths.positions, 5, random(4, 6)))
    torch.testing.assert_close(proposal(other, name), proposal(scenes, name))


def test_weights_of_format_1_give_the_proposals_that_their_release_gave():
    stored = np.load(DATA / "formats/proposals-1.npz")
    for name, scenes in (
        ("narrow", scenario("narrow").sample(1, seed=0)),
        ("street", scenario("street").read()[:1]),
    ):
        np.testing.assert_allclose(proposal(scenes, BASE_WEIGHTS, 3), stored[name], atol=1e-8)


def test_weights_of_format_2_give_the_proposals_that_their_release_gave():
    scenes = scenario("narrow", shape=[2, 3]).sample(2, seed=0)
    found = proposal(scenes, DATA / "formats/weights-2.safetensors", 3)
    np.testing.assert_allclose(found, np.load(DATA / "formats/proposals-2.npy"), atol=1e-8)


def test_weights_of_format_3_give_the_proposals_that_their_release_gave():
    stored = np.load(DATA / "formats/proposals-3.npz")
    for side in (2, 7):
        scenes = scenario("narrow", shape=[side, side]).sample(1, seed=0)
        found = proposal(scenes, DATA / "formats/weights-3.safetensors", 3)
        np.testing.assert_allclose(found, stored[f"side_{side}"], atol=1e-8)


def test_weights_are_saved_in_the_oldest_format_that_holds_them(tmp_path):
    for settings, version in (
        ({}, "1"),
        ({"channel_rounds": 1}, "2"),
        ({"draws": 2}, "3"),
        ({"extended_features": True}, "3"),
    ):
        network = ratorch.Network(4, 2, 1, **settings)
        save_network(tmp_path / version, network)
        loaded = load_network(tmp_path / version)
        assert (loaded.sizes, loaded.draws) == (network.sizes, settings.get("draws", 8))
        with safe_open(tmp_path / version, "pt") as file:
            assert file.metadata()["format_version"] == version


def test_the_channel_features_hold_the_capacitys_gradient_and_jumps():
    link = scenario("narrow", shape=[2, 2], directivity=2).sample(1).snr_link()
    tx_graph, rx_graph = build_graphs(link, [0], 4, torch.float64).values()
    tx, rx = tx_graph.start, rx_graph.start.clone().requires_grad_()
    channel, score = PanelChannel(link, rx_graph, [0]), ratorch.Capacity(1.0, 1.0)
    candidates, _ = channel.draw_candidates(rx.detach())
    sensitivity = channel.sensitivity(rx.detach(), tx, candidates)
    (gradient,) = torch.autograd.grad(score(link.channel(tx, rx)) * math.log(2), rx)
    torch.testing.assert_close(2 * link.rx.sum_rays(sensitivity.grad_cosines), gradient)

    h = link.channel(tx, rx.detach())
    _, values, modes = torch.linalg.svd(h)
    covariance = (modes.mH * water_fill(values.square())[:, None]) @ modes
    for index in (2, 5, -1):
        jumped = rx.detach().clone()
        jumped[0, 1] = candidates[0, 1, index]
        improvement = score(link.channel(tx, jumped), covariance) - score(h)
        torch.testing.assert_close(sensitivity.improvement[:, 1, index], improvement * math.log(2))


def test_draws_made_in_one_pass_are_those_made_apart():
    scenes = scenario("narrow", shape=[2, 2]).sample(2)
    together = load_network().double().proposals(scenes.snr_link(), [5, 2])
    for pair, draw in zip(together, (5, 2), strict=True):
        torch.testing.assert_close(torch.cat(pair, 1), proposal(scenes, draw=draw))
    assert not torch.allclose(together[0][0], together[1][0], atol=1e-3)


def test_equally_strong_paths_may_come_in_any_order():
    directions = torch.tensor([[1, 0, 2], [-1, 0, 2], [0, 1, 2], [0, -1, 2.0]])
    setup = scenario("street", rotation=torch.eye(3).tolist(), directivity=8)
    first, second = (
        proposal(setup.build(ratorch.Paths([1e-5] * 4, directions[order], directions[order])))
        for order in ([0, 1, 2, 3], [2, 0, 3, 1])
    )
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


@pytest.mark.parametrize("max_zenith_deg", [0, 25, 90])
def test_any_weights_stay_on_the_cap(max_zenith_deg):
    scenes = scenario("street", max_zenith_deg=max_zenith_deg, shape=[2, 3]).read()[:8]
    network = ratorch.Network(width=8, rounds=2, channel_rounds=2, extended_features=True)
    for seed, weights in enumerate(network.parameters()):
        weights.data = random(*weights.shape, seed=seed, dtype=torch.float32)
    for boresights in network(scenes):
        torch.testing.assert_close(boresights.norm(dim=-1), torch.ones(8, 6))
        assert boresights[..., 2].min() >= torch.tensor(scenes.tx.max_zenith).cos() - 1e-6


def test_weights_round_trip(tmp_path):
    save_network(tmp_path / "copy.safetensors", load_network())
    scenes = scenario("narrow").sample(2)
    starts = (load_network(tmp_path / "copy.safetensors"), "learned")
    found, expected = (solve(scenes, init=init, max_iterations=0).tx for init in starts)
    assert torch.equal(found, expected)


def rewrite(path, **changes):
    sizes = json.dumps(load_network().sizes)
    header = {"format": "ratorch-weights", "format_version": "2", "sizes": sizes}
    save_file(load_file(WEIGHTS), path, header | changes)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_bytes(WEIGHTS.read_bytes()[:-100]), "cut short"),
        (lambda path: torch.save({}, path), "not a safetensors file"),
        (lambda path: save_file({"w": torch.ones(2)}, path), "not a ratorch-weights file"),
        (lambda path: rewrite(path, format_version="5"), "upgrade ratorch"),
        (lambda path: rewrite(path, format_version="3", draws="0"), "do not fit"),
        (lambda path: rewrite(path, sizes='{"width": 7}'), "do not fit"),
        (lambda path: rewrite(path, sizes='{"rounds": 1000000000}'), "do not fit"),
    ],
)
def test_bad_weight_files_are_named(write, message, tmp_path):
    write(tmp_path / "weights.safetensors")
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "weights.safetensors")
