"""The network for cells, the interleaved start, and the public features of paths."""

import itertools
import math

import numpy as np
import pytest
import torch

import ratorch
from ratorch import InputError, load_network, solve
from ratorch.nn.sum_rate import SumRateSurrogate
from tests.helpers import DATA, random, scenario

TURNING_USERS = {"rx.shape": [1, 2], "rx.pattern": "cosine", "rx.max_zenith_deg": 60}
SET_UPS = {
    "downlink": scenario("cells", {"users.count": 5}),
    "uplink": scenario("cells", {"users.direction": "uplink"}),
    "network": scenario("cell-free"),
    "turning users": scenario("cell-free", TURNING_USERS | {"users.count": 2}),
}


def start(scenes, task, init="learned-fast", **options):
    solution = solve(scenes, init=init, max_iterations=0, task=task, **options)
    return torch.cat([solution.tx, solution.rx], 1)


def test_the_surrogate_gives_the_sum_rates_gradient_and_jumps():
    steering, aimed = random(2, 3, 4, dtype=torch.complex128), random(2, 4, 4, seed=1).abs()
    gains, snr = random(2, 3, 4, seed=2).abs().requires_grad_(), 9 * random(2, 4, seed=3).square()

    def sum_rate(gains):
        """That of two stations which receive jointly [nat]."""
        h = (steering * gains * snr.sqrt()[:, None]).mT[..., None]
        return ratorch.Rates("uplink", stations=2)(h, torch.ones(4, 1, 1)).sum() * math.log(2)

    found = SumRateSurrogate(steering, aimed, 2, False).sensitivity(gains.detach(), snr)
    torch.testing.assert_close(2 * found.gradient, torch.autograd.grad(sum_rate(gains), gains)[0])
    for station, antenna, path in itertools.product(range(2), range(3), range(4)):
        jumped = gains.detach().clone()
        jumped[station, antenna] = aimed[station, path]
        expected = (sum_rate(jumped) - sum_rate(gains)).item()
        assert found.improvement[station, antenna, path].item() == pytest.approx(expected)


@pytest.mark.parametrize("init", ["learned-fast", "spread"])
@pytest.mark.parametrize("name", SET_UPS)
def test_a_start_depends_neither_on_the_batch_nor_on_the_order_of_users(name, init):
    setup = SET_UPS[name]
    scenes, task = setup.sample(3, seed=4), setup.task
    together = start(scenes, task, init)
    torch.testing.assert_close(start(scenes, task, init, chunk_size=1), together, atol=1e-3, rtol=0)
    if name != "turning users":
        rows = task.layout.by_link(torch.arange(len(scenes))).flip(2).flatten()
        torch.testing.assert_close(
            start(scenes[rows], task, init)[rows], together, atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("name", SET_UPS)
def test_the_shipped_network_serves_a_whole_cell(name):
    setup = SET_UPS[name]
    scenes, task = setup.task.orient(setup.sample(16, seed=4)), setup.task
    proposal = torch.cat(load_network("learned-cells")(scenes), 1).double()
    init = load_network("learned-cells") if name == "turning users" else "learned-fast"
    torch.testing.assert_close(start(scenes, task, init), proposal, atol=1e-5, rtol=0)
    spread, fast, drawn = (
        solve(scenes, init=init, max_iterations=0, task=task).objective.mean()
        for init in ("spread", "learned-fast", "learned")
    )
    assert spread < fast < drawn


def test_a_crowded_cell_gains_from_more_rounds():
    setup = scenario("cells", {"users.count": 12, "users.direction": "uplink"})
    plain, repeated = (
        setup.solve(32, init=init, max_iterations=0).objective.mean()
        for init in (load_network("learned-cells"), "learned-fast")
    )
    assert repeated > plain + 1


@pytest.mark.parametrize("init", ["learned-fast", "spread"])
def test_a_user_without_a_path_gets_no_antenna(init):
    setup = scenario("cells-air")
    scenes = setup.read()[:8]
    valid = scenes.paths.valid.clone()
    valid[1:] = False
    found = solve(
        scenes.replace(paths=scenes.paths.replace(valid=valid)),
        init=init,
        max_iterations=0,
        task=setup.task,
    )
    alone = solve(scenes[:1], users=1).capacity.item()
    assert found.objective[0].item() == pytest.approx(alone, abs=0.3)
    assert found.tx.isfinite().all()


def test_spread_gives_each_user_equally_many_antennas_across_the_array():
    setup = scenario("cells", {"tx.shape": [4, 4], "tx.max_zenith_deg": 90, "scatterers.count": 0})
    scenes = setup.sample(1)
    boresights = solve(scenes, init="spread", max_iterations=0, task=setup.task).tx[0]
    users = (boresights @ scenes.rx.position.T / scenes.rx.position.norm(dim=1)).argmax(1)
    assert users.bincount().tolist() == [4] * 4
    for user in range(4):
        rows, columns = (users.view(4, 4) == user).nonzero().T
        assert min(len(rows.unique()), len(columns.unique())) >= 2


def test_stored_weights_of_version_4_give_the_same_proposals():
    network = load_network(DATA / "formats/weights-4.safetensors").double()
    stored = np.load(DATA / "formats/proposals-4.npz")
    for name, setup in SET_UPS.items():
        with torch.no_grad():
            found = torch.cat(network(setup.task.orient(setup.sample(1)), 3), 1)
        np.testing.assert_allclose(found, stored[name], atol=1e-8)


def test_channel_rounds_are_for_links():
    with pytest.raises(InputError, match="channel_rounds are for single links"):
        ratorch.Network(channel_rounds=1, cells=True)


@pytest.mark.parametrize("name", ["learned-fast", "learned-cells"])
def test_reduced_matrix_precision_does_not_reach_the_network(name):
    scenes = (
        scenario("narrow").sample(2) if name == "learned-fast" else SET_UPS["network"].sample(2)
    )
    expected = load_network(name).double()(scenes)[0].float()
    torch.set_float32_matmul_precision("medium")
    try:
        assert load_network(name)(scenes)[0].equal(expected)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_path_features_follow_from_the_geometry():
    tx = ratorch.Panel([[0, 0, 0]], rotation=ratorch.facing([1, 0, 0]))
    rx = ratorch.Panel([[0, 0, 0]], position=[40, 0, 0], rotation=ratorch.facing([0, 0, -1]))
    paths = ratorch.Scatterers([[[9, 9, 9], [40, 0, -30]]], rcs=5, valid=[[False, True]])
    scenes = ratorch.Scenes(tx, rx, paths, wavelength=0.1, power=1, noise=1)
    found = ratorch.path_features(scenes, count=4)
    assert found.mask.tolist() == [[True, True, False, False]]
    free_space = (0.1 / 4 / math.pi) ** 2
    radar = free_space * 5 / (4 * math.pi * 50**2 * 30**2)
    np.testing.assert_allclose(found.gain[0], [free_space / 40**2, radar, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(found.departure[0, :, 2], [1, 0.8, 0, 0], atol=1e-6)
    np.testing.assert_allclose(found.arrival[0, :2], [[-1, 0, 0], [0, 0, 1]], atol=1e-6)
    assert ratorch.path_features(scenes, count=1).gain.equal(found.gain[:, :1])
    traced = scenario("street").read()[:4]
    assert ratorch.path_features(traced).mask.sum(1).equal(traced.paths.valid.sum(1))
