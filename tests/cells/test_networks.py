"""Several base stations, against rates and WMMSE in NumPy, one cell, and Adam."""

import numpy as np
import pytest
import torch

import ratorch
from benchmarks import network_reference
from benchmarks.networks import adam, draw_networks
from tests.cells.helpers import draw_cells, rates
from tests.helpers import random, scenario

STATIONS, USERS = 3, 4
LINKS = STATIONS * USERS
NETWORK = {"stations": STATIONS, "users": USERS}
SERVED = [0, 1, 2, 0]

each_serving = pytest.mark.parametrize("serving", ["joint", SERVED], ids=["joint", "served"])


def by_network(scenes, solution):
    """Return ``[networks, J, K, ...]`` channels in units of SNR, and precoders at unit power."""
    h = ratorch.Channel(scenes)(solution.tx, solution.rx, solution.tx_roll, solution.rx_roll)
    h = h * scenes.snr().sqrt().reshape(-1, 1, 1)
    precoder = solution.precoder / scenes.power.sqrt().reshape(-1, 1, 1)
    return (x.unflatten(0, (-1, STATIONS, USERS)).resolve_conj().numpy() for x in (h, precoder))


def serves(serving):
    if serving == "joint":
        return np.ones((STATIONS, USERS))
    return np.arange(STATIONS)[:, None] == np.array(serving)


@each_serving
@pytest.mark.parametrize("user_antennas", [1, 2])
def test_precoders_give_the_rates_within_each_limit(serving, user_antennas):
    users = {"rx.shape": [1, user_antennas], "rx.pattern": "cosine", "rx.max_zenith_deg": 30}
    scenes = draw_networks(0, 2, **(users if user_antennas > 1 else {}))
    limits = torch.tensor([0.001, 0.02, 0.3], dtype=torch.float64)
    scenes = scenes.replace(power=limits.repeat_interleave(USERS).repeat(2))
    weights = [1, 2, 0.5, 1]
    solution = ratorch.solve(scenes, **NETWORK, serving=serving, weights=weights, max_iterations=2)

    h, precoder = by_network(scenes, solution)
    expected = np.array(list(map(network_reference.downlink_rates, h, precoder)))
    for station in range(STATIONS):
        found = solution.capacity.view(2, STATIONS, USERS)[:, station]
        np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(solution.objective, (expected @ weights).repeat(LINKS))
    powers = (abs(precoder) ** 2).sum((-2, -1))
    assert powers.sum(-1).max() <= 1 + 1e-9
    assert not (powers * (1 - serves(serving))).any()
    torch.testing.assert_close(solution.covariance, solution.precoder @ solution.precoder.mH)
    tx, rx = (x.unflatten(0, (2, STATIONS, USERS)) for x in (solution.tx, solution.rx))
    assert tx.eq(tx[:, :, :1]).all()
    assert rx.eq(rx[:, :1]).all()


@each_serving
@pytest.mark.parametrize("seed", range(2))
def test_fixed_antennas_match_wmmse(serving, seed):
    scenes = draw_networks(seed, 2, **{"rx.shape": [1, 1 + seed]})
    solution = ratorch.solve(scenes, **NETWORK, serving=serving, rotate="none")

    def wmmse_rate(h, start, iterations):
        found = network_reference.wmmse(h, np.ones(USERS), serves(serving), start, iterations)
        return network_reference.downlink_rates(h, found).sum()

    h, precoder = by_network(scenes, solution)
    for channel, ours, value in zip(h, precoder, solution.objective[::LINKS], strict=True):
        matched = channel.conj().swapaxes(-1, -2) / np.linalg.norm(channel)
        assert value > 0.99 * wmmse_rate(channel, matched, 100)
        # A stationary point is one that WMMSE cannot leave.
        assert value == pytest.approx(wmmse_rate(channel, ours, 10), rel=1e-4)


@each_serving
def test_the_search_reaches_adam(serving):
    scenes = draw_networks(1, 2)
    runs = adam(scenes[torch.arange(len(scenes)).repeat(6)], STATIONS, USERS, serving, seed=0)
    found = ratorch.solve(scenes, **NETWORK, serving=serving).objective[::LINKS]
    assert (found > 0.99 * runs.view(6, -1).amax(0)).all()


def test_one_station_is_a_cell():
    scenes = draw_cells(6)
    cell = ratorch.solve(scenes, users=3)
    for serving in ("joint", [0, 0, 0]):
        network = ratorch.solve(scenes, stations=1, users=3, serving=serving)
        assert torch.equal(network.objective, cell.objective)


def test_a_station_that_reaches_nobody_leaves_a_cell():
    cell = draw_cells(3)
    paths = cell.paths
    silent = cell.replace(paths=ratorch.Paths(0 * paths.gains, paths.departure, paths.arrival))
    network = ratorch.solve(ratorch.Scenes.cat([cell, silent]), stations=2, users=3, rotate="none")
    expected = ratorch.solve(cell, users=3, rotate="none")
    torch.testing.assert_close(network.objective[0], expected.objective[0], rtol=1e-3, atol=0)


@pytest.mark.parametrize("objective", ["sum-rate", "min-rate", "sum-capacity"])
def test_an_uplink_is_received_jointly(objective):
    scenes = draw_networks(2, 1).reversed()
    options = NETWORK | {"direction": "uplink", "objective": objective}
    solution = ratorch.solve(scenes, **options, max_iterations=2)

    (h,), (precoder,) = by_network(scenes, solution)
    stacked = h.swapaxes(0, 1).reshape(USERS, -1, 1)
    covariances = precoder[0] @ precoder[0].conj().mT
    expected = rates(stacked, covariances, "uplink", objective == "sum-capacity")
    np.testing.assert_allclose(solution.capacity, np.tile(expected, STATIONS), atol=1e-7)
    assert solution.objective[0] > ratorch.solve(scenes, **options, rotate="none").objective[0]


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_ao_improves_on_fixed_antennas(direction):
    scenes = draw_networks(3, 1)
    scenes = scenes.reversed() if direction == "uplink" else scenes
    options = NETWORK | {"direction": direction}
    solution = ratorch.solve(scenes, "ao", **options, max_iterations=3)
    fixed = ratorch.solve(scenes, **options, rotate="none")
    assert solution.objective[0] > 1.01 * fixed.objective[0]


def test_a_network_does_not_depend_on_its_batch():
    scenes = draw_networks(4, 3)
    together = ratorch.solve(scenes, **NETWORK, max_iterations=2)
    alone = ratorch.solve(scenes[LINKS : 2 * LINKS], **NETWORK, max_iterations=2)
    torch.testing.assert_close(alone.objective, together.objective[LINKS : 2 * LINKS])


def test_a_custom_objective_gets_every_link():
    scenes, shapes = draw_networks(5, 2), set()

    def energy(h):
        shapes.add(h.shape[1:])
        return h[:, 1, 2].abs().square().sum((1, 2)).log2()

    solution = ratorch.solve(scenes, **NETWORK, objective=energy)
    assert shapes == {(STATIONS, USERS, 1, scenes.tx.count)}
    # Station 1 then serves user 2 alone, as on a single link.
    link = ratorch.solve(scenes[USERS + 2 :: LINKS], users=1, stations=1)
    torch.testing.assert_close(
        solution.objective[::LINKS], (link.capacity.exp2() - 1).log2(), atol=0.02, rtol=0
    )


@each_serving
def test_the_gradient_in_a_power_limit_matches_finite_differences(serving):
    scenes = draw_networks(6, 1)
    layer = ratorch.OptimalCapacity(**NETWORK, serving=serving, rotate="none")

    def sum_rate(factor):
        factors = torch.cat([factor.expand(USERS), factor.new_ones(LINKS - USERS)])
        return layer(scenes.replace(power=scenes.power * factors))[:USERS].sum()

    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(sum_rate(one), one)
    with torch.no_grad():
        expected = (sum_rate(one + 0.01) - sum_rate(one - 0.01)) / 0.02
    torch.testing.assert_close(gradient, expected, rtol=0.02, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stations": 5}, r"stations \* users is 20"),
        ({"stations": 4, "users": 3}, "are those of station"),
        ({"objective": "min-rate"}, "has no min-rate"),
        ({"serving": [0, 1, 2]}, "one for each user"),
        ({"serving": [0, 1, 2, 3]}, "names station 3"),
        ({"serving": SERVED, "direction": "uplink"}, "serving is for the downlink"),
        ({"method": "sepm"}, "sepm"),
    ],
)
def test_what_is_not_offered_is_refused(options, message):
    with pytest.raises(ratorch.InputError, match=message):
        ratorch.solve(draw_networks(0, 1), **NETWORK | options)


def test_a_network_that_is_solved_as_cells_by_omission_warns():
    with pytest.warns(ratorch.InputWarning, match="stations"):
        ratorch.solve(scenario("cell-free").sample(1), users=USERS, max_iterations=0)


@each_serving
def test_users_and_networks_without_a_path_leave_the_others_alone(serving):
    gains = 1e-4 * random(2 * LINKS, 2, dtype=torch.complex128)
    gains[:LINKS] = gains[LINKS + 1 :: USERS] = 0
    paths = ratorch.Paths(gains, *random(2, 2 * LINKS, 2, 3))
    solution = ratorch.solve(scenario("cell-free").build(paths), **NETWORK, serving=serving)
    has_no_signal = solution.status == ratorch.Status.NO_SIGNAL
    assert has_no_signal.tolist() == [True] * LINKS + [False, True, False, False] * STATIONS
    assert solution.objective[0] == 0 < solution.objective[LINKS]


@pytest.mark.parametrize(
    "options",
    [
        {"serving": SERVED},
        {"direction": "uplink", "objective": "min-rate", "power_control": True},
        {"objective": lambda h, x: h.abs().sum((1, 2, 3, 4)) - x[:, 0] ** 2, "variables": [1]},
    ],
    ids=["served", "power control", "variables"],
)
def test_a_network_is_solved_on_its_device(options, cuda):
    scenes = draw_networks(1, 1)
    scenes = scenes.reversed() if "direction" in options else scenes
    on_device, on_host = (
        ratorch.solve(batch, **NETWORK, **options, max_iterations=1)
        for batch in (scenes.to("cuda"), scenes)
    )
    assert all(tensor.is_cuda for tensor in on_device.tensors().values())
    torch.testing.assert_close(on_device.objective.cpu(), on_host.objective, rtol=1e-4, atol=0)
