"""The rates under given precoders: the module ``Rates``, and each objective's ``score``."""

import itertools

import numpy as np
import pytest
import torch

from benchmarks import multiuser_reference, network_reference
from ratorch.errors import InputError
from ratorch.problem.linalg import cholesky_upper
from ratorch.problem.objectives.cell import CellObjective
from ratorch.problem.objectives.cell_precoding import NAMES
from ratorch.problem.objectives.joint_reception import JointReception
from ratorch.problem.objectives.link import LinkCapacity
from ratorch.problem.objectives.network import NetworkSumRate
from ratorch.problem.rates import DIRECTIONS, Rates
from tests.cells import helpers
from tests.helpers import random

KINDS = list(itertools.product(DIRECTIONS, (False, True)))
# Users, receive ports, transmit ports and streams.
SIZES = [(3, 1, 4, 1), (3, 4, 1, 1), (3, 1, 2, 2), (2, 2, 3, 1), (3, 2, 1, 3), (1, 3, 2, 2)]


def draw(*shape, seed=0):
    return random(*shape, seed=seed, dtype=torch.complex128)


@pytest.mark.parametrize(("direction", "successive"), KINDS)
def test_rates_match_the_textbook_formula(direction, successive):
    for users, m, n, streams in SIZES:
        h, precoder = 3 * draw(users, m, n), draw(users, n, streams, seed=1)
        covariance = (precoder @ precoder.mH).numpy()
        expected = helpers.rates(h.numpy(), covariance, direction, successive)
        rates = Rates(direction, successive=successive)(h, precoder)
        np.testing.assert_allclose(rates, expected, atol=1e-11)


@pytest.mark.parametrize(("direction", "successive"), KINDS)
def test_gradients_are_right_and_finite_at_zero(direction, successive):
    rates = Rates(direction, successive=successive)
    for users, m, n, streams in [(2, 1, 2, 1), (2, 2, 1, 1), (2, 2, 2, 2)]:
        h, precoder = draw(users, m, n), draw(users, n, streams, seed=1)
        one_silent = precoder * torch.tensor([0, 1])[:, None, None]
        for pair in ((h, precoder), (h, one_silent), (0 * h, precoder), (h, 0 * precoder)):
            leaves = [tensor.clone().requires_grad_() for tensor in pair]
            assert torch.autograd.gradcheck(rates, leaves, fast_mode=True)


@pytest.mark.parametrize(("direction", "successive"), KINDS)
def test_weak_channels_keep_their_digits(direction, successive):
    for users, m, n, streams in SIZES:
        h, precoder = 1e-12 * draw(users, m, n), draw(users, n, streams, seed=1)
        expected = (h @ precoder).abs().square().sum((1, 2)) / np.log(2)
        rates = Rates(direction, successive=successive)(h, precoder)
        np.testing.assert_allclose(rates, expected, rtol=1e-9)


def test_single_precision_survives_a_high_snr():
    h = (1e4 * draw(4, 2, 1)).to(torch.complex64)
    rates = Rates("uplink")(h, torch.ones(4, 1, 1, dtype=torch.float32))
    expected = multiuser_reference.uplink_rates(h[..., 0].numpy().astype(complex))
    assert rates.dtype == torch.float32
    np.testing.assert_allclose(rates, expected, rtol=1e-5)


def test_stations_transmit_coherently_and_leading_axes_broadcast():
    h, precoder = draw(2, 1, 3, 4, 2, 2), draw(5, 3, 4, 2, 1, seed=1)
    rates = Rates(stations=3)(h, precoder)
    assert rates.shape == (2, 5, 4)
    expected = network_reference.downlink_rates(h[1, 0].numpy(), precoder[3].numpy())
    np.testing.assert_allclose(rates[1, 3], expected, atol=1e-11)


def test_stations_receive_jointly():
    h, amplitudes = draw(2, 2, 3, 2, 1), draw(2, 3, 1, 1, seed=1)
    stacked = torch.cat(list(h[1] * amplitudes[1]), 1)[..., 0]
    rates = Rates("uplink", stations=2)
    repeated = amplitudes[:, None].expand(2, 2, 3, 1, 1)
    for precoder in (amplitudes, repeated):
        expected = multiuser_reference.uplink_rates(stacked.numpy())
        np.testing.assert_allclose(rates(h, precoder)[1], expected, atol=1e-11)
    with pytest.raises(InputError, match="differs between the stations"):
        rates(h[0], amplitudes)


@pytest.mark.parametrize(
    ("options", "h", "precoder", "message"),
    [
        ({"direction": "down"}, None, None, "did you mean 'downlink'"),
        ({"stations": 0}, None, None, "stations must be a whole number"),
        ({"successive": "no"}, None, None, "successive must be True or False"),
        ({}, np.ones((2, 1, 3)), torch.ones(2, 3, 1), "h must be a complex or floating-point"),
        ({}, torch.ones(2, 3), torch.ones(2, 3, 1), "h must have the shape"),
        ({}, torch.ones(2, 1, 3), torch.ones(3, 2), r"precoder must .* \[..., 2, 3, streams\]"),
        ({}, torch.ones(2, 1, 3), torch.ones(1, 3, 1), "precoder must have the shape"),
        ({}, torch.ones(4, 2, 1, 3), torch.ones(5, 2, 3, 1), "must broadcast"),
        ({"stations": 2}, torch.ones(3, 2, 1, 3), torch.ones(3, 2, 3, 1), r"h must .* \[..., 2, "),
        ({"stations": 2}, torch.ones(2, 2, 1, 3), torch.ones(2, 3, 1), "precoder must have"),
    ],
)
def test_wrong_arguments_are_named(options, h, precoder, message):
    with pytest.raises(InputError, match=message):
        Rates(**options)(h, precoder)


def objectives(weights, serving):
    """Make each kind of objective for four scenes: two stations and two users, if it has them."""
    four = weights.tile(2)
    cells = [CellObjective(name, down, four) for name in NAMES[::2] for down in (False, True)]
    joint = JointReception(CellObjective("sum-rate", False, weights), 2)
    return [*cells, joint, *(NetworkSumRate.of(weights, 2, given) for given in (None, serving))]


def test_an_objective_scores_its_own_precoders_as_its_search_does():
    h, reachable = 3 * draw(2, 1, 4, 2, 2), torch.ones(2, 1, 4, dtype=torch.bool)
    for objective in objectives(torch.ones(2, dtype=torch.float64), [1, 0]):
        objective = objective.restrict_to(reachable)
        values, warm_start = objective.optimise_precoders(h, ())
        precoder = objective.outcome(h, warm_start).precoder
        np.testing.assert_allclose(objective.score(h, precoder).values, values, rtol=1e-6)
    link = LinkCapacity()
    scored = link.score(h[:, :, :1], link.outcome(h[:, :, :1], ()).precoder)
    np.testing.assert_allclose(scored.values, link.evaluate(h[:, :, :1], ()).values)


def test_each_problem_may_have_its_own_weights_and_serving():
    h, reachable = 3 * draw(1, 1, 4, 1, 2), torch.ones(1, 1, 4, dtype=torch.bool)
    weights = torch.tensor([[[1.0, 1.0]], [[0.5, 2.0]]], dtype=torch.float64)
    serving, rows = torch.tensor([[[0, 1]], [[1, 1]]]), torch.tensor([1])
    for pair in zip(objectives(weights, serving), objectives(weights[1, 0], [1, 1]), strict=True):
        of_many, alone = (o.select(rows).restrict_to(reachable).evaluate(h, ()) for o in pair)
        assert of_many.values.equal(alone.values)


def test_a_matrix_that_is_not_positive_definite_gives_nan_for_itself_alone():
    matrices = torch.tensor([[[1, 1], [1, 1]], [[4, 0], [0, 9]], [[1, 2], [2, 1]]]) + 0j
    factors = cholesky_upper(matrices)
    assert factors[[0, 2]].isnan().all()
    assert factors[1].equal(matrices[1].sqrt())


@pytest.mark.parametrize(("direction", "successive"), KINDS)
def test_the_host_never_waits(direction, successive, cuda):
    h, precoder = draw(2, 3, 2, 2).to("cuda"), draw(3, 2, 2).expand(2, -1, -1, -1).to("cuda")
    cuda.reset()
    assert Rates(direction, stations=2, successive=successive)(h, precoder).is_cuda
    assert cuda.waits.total() == 0
