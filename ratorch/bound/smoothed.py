"""The bound with soft maxima and sampled boresights, and its gradient in the weights."""

import math

import numpy as np

from ratorch.bound import streams
from ratorch.bound.certificate import Weights, energy_forms, weighted
from ratorch.bound.factors import Factors
from ratorch.bound.gains import quadratic
from ratorch.bound.lobe import Array
from ratorch.bound.reading import Complex

# A stream is worth some nats, where an antenna's energy is compared with its own size.
_STREAM_SOFTNESS = 3.0
# Unused streams have no energy, but the threshold that they wait at still bends the bound.
_LEAST_CURVATURE = 0.2


def soft_maximum(values: Array, temperature: float) -> tuple[Array, Array]:
    """``T log sum exp(values / T)`` over the last axis, and its gradient."""
    highest = values.max(-1, keepdims=True)
    # The floor keeps denormal numbers, which are slow, out of later products.
    shares = np.exp(np.maximum((values - highest) / temperature, -50))
    total = shares.sum(-1, keepdims=True)
    return (highest + temperature * np.log(total))[..., 0], shares / total


class SoftEnergy:
    """The soft maximum of each antenna's energy over its ``terms``, summed over a panel."""

    def __init__(self, mix: Complex, penalty: Array, terms: Array, softness: float) -> None:
        self.shape, self.terms, self.rows = mix.shape, terms.copy(), terms.mT.copy()
        self.mix, self.penalty = mix.reshape(-1, mix.shape[-1]), penalty
        self.adjoint = self.mix.conj().T
        highest = quadratic(terms, energy_forms(mix, penalty)).max(-1)
        self.temperature = softness * highest.mean() + 1e-12

    def __call__(self, change: Complex, growth: float) -> tuple[float, Complex, float]:
        """The value, and its gradients in ``change`` and in the logarithm of ``growth``.

        Args:
            change: ``[P, P]`` factor on the mix.
            growth: Factor on the penalty.
        """
        mix, penalty = (self.mix @ change).reshape(self.shape), growth * self.penalty
        energies = quadratic(self.terms, energy_forms(mix, penalty))
        value, shares = soft_maximum(energies, self.temperature)
        moments = (self.terms * shares[:, None]) @ self.rows
        pull = (moments @ mix.view(float)).view(complex).reshape(self.mix.shape)
        return value.sum(), 2 * self.adjoint @ pull, float(penalty @ moments[:, -1, -1])


class SoftBound:
    """``energies + price + sum worth(log(k^2 / price))``, with ``k`` the core's singular values.

    A point holds a Hermitian change to each panel's weight, the changes to the logarithms of the
    remainder's weight and of the price, and two multipliers. One keeps the number of counted
    streams at ``count``, if that is given. The square of the other keeps all within the rank.
    """

    def __init__(
        self,
        factors: Factors,
        origin: Weights,
        shortlists: list[Array],
        softness: float,
        count: int | None,
    ) -> None:
        self.factors, self.origin, self.softness, self.count = factors, origin, softness, count
        self.core = origin.core
        self.eye = np.eye(len(self.core), dtype=complex)
        self.energies = [
            SoftEnergy(*parts, terms, softness)
            for parts, terms in zip(weighted(factors, origin), shortlists, strict=True)
        ]
        # The curvature in an entry grows with the energies of its row's and its column's streams.
        used = np.stack([energy(self.eye, 1)[1].diagonal().real / 2 for energy in self.energies])
        self.scale = 1 / np.sqrt(used[:, None] + used[..., None] + _LEAST_CURVATURE)

    def weights(self, point: Array) -> Weights:
        """The weights at ``point``."""
        rx, tx = np.stack(self.origin.panels) @ self._changes(point)
        return Weights(rx, tx, *self._scalars(point))

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value at ``point``, and the gradient."""
        changes, (weight, price) = self._changes(point), self._scalars(point)
        inverses = np.linalg.inv(changes)
        left, values, right = np.linalg.svd(inverses[0] @ self.core @ inverses[1].T)
        levels = 2 * np.log(np.append(values, 1 / weight) + 1e-300) - math.log(price)
        worth, loads, slack = self._worth(levels, *point[-2:])
        growth = weight / self.origin.remainder
        panels = [
            energy(change, growth) for energy, change in zip(self.energies, changes, strict=True)
        ]
        energies, pulls, penalties = zip(*panels, strict=True)
        spill = 2 * weight * self.factors.remainder

        vectors = np.stack([left, right.T])
        usage = (vectors * loads[:-1]) @ vectors.conj().mT
        pull = np.stack(pulls) - 2 * inverses @ usage
        gradient = (pull.real + pull.imag + (pull.real - pull.imag).mT) * (self.scale / 2)
        scalars = [spill + sum(penalties) - 2 * loads[-1], price - loads.sum(), *slack]
        return sum(energies) + spill + price + worth, np.append(gradient, scalars)

    def _changes(self, point: Array) -> Complex:
        entries = point[:-4].reshape(self.scale.shape) * self.scale
        return self.eye + (0.5 + 0.5j) * entries + (0.5 - 0.5j) * entries.mT

    def _scalars(self, point: Array) -> tuple[float, float]:
        return self.origin.remainder * math.exp(point[-4]), self.origin.price * math.exp(point[-3])

    def _worth(
        self, levels: Array, count_toll: float, root_toll: float
    ) -> tuple[float, Array, tuple[float, float]]:
        """All streams' worth, and its slopes in the levels and in the two multipliers."""
        rank, count = self.factors.rank, self.count or 0
        marginal, (strong, load) = streams.marginal_worth(levels), streams.strong_worth(levels)
        # A stream is off, marginal, marginal and counted, or strong.
        options = np.zeros((len(levels), 4))
        options[:, 1:3], options[:, 3] = marginal[:, None], strong
        options[:, 1:] -= root_toll**2
        options[:, 2:] -= count_toll
        worth, shares = soft_maximum(options, _STREAM_SOFTNESS * self.softness)
        # The remainder's level stands for as many streams as the rank allows.
        worth[-1] *= rank
        shares[-1] *= rank
        loads = streams.COUNTED * (shares[:, 1] + shares[:, 2]) + load * shares[:, 3]
        uncounted = 0.0 if self.count is None else count - shares[:, 2:].sum()
        slack = uncounted, 2 * root_toll * (rank - shares[:, 1:].sum())
        return worth.sum() + count_toll * count + root_toll**2 * rank, loads, slack
