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

    def shortlist(self, forms: Array) -> Array:
        """``[A, R, C]`` terms at the likely boresights, and at each region's best for ``forms``."""
        owners, size, regions, _ = self.regions.shape
        values = quadratic(self.regions.reshape(owners, size, -1), forms)
        best = values.reshape(len(values), regions, -1).argmax(-1)
        leaders = self.regions[np.arange(owners)[:, None], :, np.arange(regions), best]
        return np.concatenate([self.likely, leaders.mT], -1)

    def highest(self, forms: Array) -> Array:
        """``[A]`` the highest value of each antenna's form among all samples."""
        return quadratic(self.shortlist(forms), forms).max(-1)

    def whitener(self) -> Complex:
        """A weight under which the factor's columns are orthonormal on average."""
        norms = self.factor.norms
        mix = self.factor.mix / norms
        terms = self.shortlist(energy_forms(mix, np.zeros(len(mix))))
        gram = (mix.conj().mT @ (terms @ terms.mT) @ mix).sum(0) / terms.shape[-1]
        values, vectors = np.linalg.eigh(gram)
        # The floor serves columns that depend on others, as all do past the number of antennas.
        return vectors / np.sqrt(np.abs(values) + 1e-6) / norms[:, None]
