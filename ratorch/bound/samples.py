"""A panel's energy at sampled boresights: the estimate that the choice of weights goes by."""

import numpy as np

from ratorch.bound.certificate import energy_forms
from ratorch.bound.factors import Factor
from ratorch.bound.gains import quadratic
from ratorch.bound.lobe import Array
from ratorch.bound.reading import Complex


class Samples:
    """Each antenna's terms at a few thousand boresights."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        antennas = len(factor.mix)
        self.regions, likely = factor.terms.samples(antennas)
        self.likely = np.broadcast_to(likely, (antennas, *likely.shape[1:]))

    def shortlist(self, weight: Complex) -> Array:
        """``[A, R, C]`` terms at the likely boresights, and at the best of each region."""
        owners, size, regions, _ = self.regions.shape
        values = self.energies(weight, self.regions.reshape(owners, size, -1))
        best = values.reshape(len(values), regions, -1).argmax(-1)
        leaders = self.regions[np.arange(owners)[:, None], :, np.arange(regions), best]
        return np.concatenate([self.likely, leaders.mT], -1)

    def energies(self, weight: Complex, terms: Array) -> Array:
        """``[A, C]`` squared lengths of the weighted factor's rows at ``terms`` ``[A, R, C]``."""
        return quadratic(terms, energy_forms(self.factor.mix @ weight))

    def highest(self, weight: Complex) -> Array:
        """``[A]`` each antenna's highest energy among all samples."""
        return self.energies(weight, self.shortlist(weight)).max(-1)

    def whitener(self) -> Complex:
        """A weight under which the factor's columns are orthonormal on average."""
        norms = self.factor.norms
        terms, mix = self.shortlist(np.diag(1 / norms + 0j)), self.factor.mix / norms
        gram = (mix.conj().mT @ (terms @ terms.mT) @ mix).sum(0) / terms.shape[-1]
        values, vectors = np.linalg.eigh(gram)
        # The floor serves columns that depend on others, as all do past the number of antennas.
        return vectors / np.sqrt(np.abs(values) + 1e-6) / norms[:, None]
