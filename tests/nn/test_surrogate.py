"""The surrogate of the capacity, against autograd, brute force and the true direct ray."""

import pytest
import torch

from ratorch.nn.surrogate import Surrogate, direct_ray_modes
from tests.helpers import random, scenario

ANTENNAS, PATHS = 5, 3


@pytest.mark.parametrize("path_of_column", [[0, 1, 2], [0, 1, 2, 1, 1]], ids=str)
def test_the_sensitivity_is_that_of_the_log_determinant(path_of_column):
    shape = (1, ANTENNAS, len(path_of_column))
    steering = torch.complex(random(*shape, seed=1), random(*shape, seed=2))
    aimed_gains, snr = random(1, PATHS, PATHS, seed=3).abs(), 100 * random(1, PATHS, seed=4).abs()
    gains = random(1, ANTENNAS, PATHS, seed=5).abs().requires_grad_()

    def log_determinant(gains):
        columns = steering * (gains * snr.sqrt())[..., path_of_column]
        return torch.logdet(torch.eye(shape[2]) + columns.mH @ columns).real[0]

    one_hot = torch.eye(PATHS).double()[None, :, path_of_column]
    surrogate = Surrogate(steering, aimed_gains, one_hot if shape[2] > PATHS else None)
    found = surrogate.sensitivity(gains, snr)
    (gradient,) = torch.autograd.grad(log_determinant(gains), gains)
    torch.testing.assert_close(2 * found.gradient, gradient)
    torch.testing.assert_close(2 * found.leverage, (gradient * gains).sum(-1, keepdim=True))
    for antenna in range(ANTENNAS):
        for path in range(PATHS):
            changed = gains.detach().clone()
            changed[0, antenna] = aimed_gains[0, path]
            change = log_determinant(changed) - log_determinant(gains)
            torch.testing.assert_close(found.improvement[0, antenna, path], change)


@pytest.mark.parametrize("tx_shape", [[8, 8], [3, 9], [1, 8]], ids=str)
def test_the_direct_rays_modes_have_the_power_of_its_singular_values(tx_shape):
    link = scenario("narrow", {"tx.shape": tx_shape, "rx.shape": [6, 8]}).sample(1).link()
    singular_values = torch.linalg.svdvals(link.direct)[0]
    for side in link.sides:
        modes = direct_ray_modes(side, side.offsets, second_order=False)[0]
        predicted = torch.linalg.svdvals(modes) / side.count**0.5
        expected = singular_values[1:3] / singular_values[0]
        torch.testing.assert_close(predicted, expected, rtol=0.02, atol=0.02 * expected[0])
