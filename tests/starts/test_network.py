import json

import pytest
import torch
from safetensors.torch import load_file, save_file

import ratorch
from ratorch import InputError, load_network, save_network, solve
from ratorch.bundled_files import WEIGHTS
from tests.helpers import random, scenario


def proposal(scenes):
    with torch.no_grad():
        return torch.cat(load_network()(scenes), 1)


def test_the_shipped_network_is_small():
    assert sum(weights.numel() for weights in load_network().parameters()) <= 500_000


def test_path_order_padding_and_phases_do_not_matter():
    scenes = scenario("narrow").sample(4)
    order = [3, 0, 5, 1, 4, 2]
    positions = torch.cat([random(4, 2, 3), scenes.paths.positions[:, order]], 1)
    other = ratorch.Scatterers(positions, 5, random(4, 8), valid=torch.arange(8) >= 2)
    found = proposal(scenes.replace(paths=other))
    torch.testing.assert_close(found, proposal(scenes), atol=2e-3, rtol=0)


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
    network = ratorch.Network(width=8, rounds=2)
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
    header = {"format": "ratorch-weights", "format_version": "1", "sizes": sizes}
    save_file(load_file(WEIGHTS), path, header | changes)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_bytes(WEIGHTS.read_bytes()[:-100]), "cut short"),
        (lambda path: torch.save({}, path), "not a safetensors file"),
        (lambda path: save_file({"w": torch.ones(2)}, path), "not a ratorch-weights file"),
        (lambda path: rewrite(path, format_version="2"), "upgrade ratorch"),
        (lambda path: rewrite(path, sizes='{"width": 7}'), "do not fit"),
        (lambda path: rewrite(path, sizes='{"rounds": 1000000000}'), "do not fit"),
    ],
)
def test_bad_weight_files_are_named(write, message, tmp_path):
    write(tmp_path / "weights.safetensors")
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "weights.safetensors")
