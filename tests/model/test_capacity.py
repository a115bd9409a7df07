"""Water-filling and capacity against the NumPy baseline and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import baseline
from ratorch import Capacity, InputError
from ratorch.model.capacity import water_fill
from tests.helpers import random

COMPLEX = torch.complex128


@given(st.lists(st.floats(-60, 90), min_size=1, max_size=8))
def test_water_filling_matches_the_baseline(decibels):
    snr = 10 ** (np.sort(decibels)[::-1] / 10)
    np.testing.assert_allclose(
        water_fill(torch.tensor(snr)), baseline.water_fill(snr, 1), atol=1e-8
    )


@pytest.mark.parametrize("snr", [1e-20, 1, 1e12])
def test_a_rank_one_channel_has_the_beamforming_capacity(snr):
    h = random(3, 1, dtype=COMPLEX) @ random(1, 4, dtype=COMPLEX)
    expected = math.log1p(snr * h.abs().square().sum()) / math.log(2)
    assert Capacity(snr, 1)(h).item() == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_given_covariance_is_used_and_never_beats_water_filling():
    h, precoder = random(20, 3, 4, dtype=COMPLEX), random(20, 4, 4, seed=1, dtype=COMPLEX)
    covariance = 2 * precoder @ precoder.mH / precoder.abs().square().sum((1, 2), keepdim=True)
    capacity = Capacity(2, 0.1)
    expected = np.log2(np.linalg.det(np.eye(3) + (h @ covariance @ h.mH).numpy() / 0.1).real)
    np.testing.assert_allclose(capacity(h, covariance), expected)
    assert (capacity(h, covariance) < capacity(h)).all()


@pytest.mark.parametrize(
    "h",
    [
        random(2, 3, 4, dtype=COMPLEX),
        random(3, 1, dtype=COMPLEX) @ random(1, 3, dtype=COMPLEX),
        torch.eye(3, dtype=COMPLEX),
        torch.zeros(2, 3, dtype=COMPLEX),
    ],
    ids=["full", "rank-one", "repeated", "zero"],
)
def test_gradients_match_finite_differences(h):
    budget = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (2.0, 0.5)]
    inputs = (h.clone().requires_grad_(), *budget)
    assert torch.autograd.gradcheck(lambda h, power, noise: Capacity(power, noise)(h), inputs)
    precoder = random(h.shape[-1], 2, dtype=COMPLEX).requires_grad_()
    assert torch.autograd.gradcheck(lambda h, r: Capacity(1, 1)(h, r @ r.mH), (inputs[0], precoder))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.full((2, 2), math.nan),), "h holds NaN"),
        ((torch.ones(3),), "h must have shape"),
        ((torch.eye(2), torch.eye(3)), "covariance has shape"),
        ((torch.eye(2), -torch.eye(2)), "positive semidefinite"),
        ((torch.eye(2), torch.ones(2, 2).triu()), "Hermitian"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Capacity(1, 1)(*arguments)
