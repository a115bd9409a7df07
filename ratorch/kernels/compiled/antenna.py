"""The subproblem of one receive antenna, as in :mod:`ratorch.kernels.eager.turning`.

With ``P`` the inverse of ``I + sum y^H y`` over the rows ``y`` of the other antennas, an antenna
adds ``log(1 + y P y^H)`` to the capacity. Streams are scaled so that the inverse over all antennas
starts as the identity, and rank-one updates keep it current.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from ratorch.jit.algebra import Complex, ComplexSum, Vector, VectorVariable, product
from ratorch.jit.arrays import Array, scratch
from ratorch.jit.flow import Lanes, lanes, loop
from ratorch.jit.functions import log1p, sqrt
from ratorch.jit.values import LANE, WIDTH, ZEROS, Value, Variable, maximum, where
from ratorch.kernels.compiled.cap import ZERO
from ratorch.kernels.compiled.link import Links
from ratorch.kernels.compiled.modes import Modes

ALL = Lanes(0, WIDTH)


class Reception:
    """The rows of ``H @ root`` for each member of a group, and what a changed row is worth."""

    def __init__(self, links: Links, modes: Modes) -> None:
        self.modes, self.group, most = modes, links.scenes.group, modes.most
        self.streams = scratch(self.group, kind=int)
        self.others = scratch(self.group, most, most, kind=Complex)
        self._rows = scratch(self.group, links.m, most, kind=Complex)
        self._inverse = scratch(self.group, most, most, kind=Complex)
        self._new, self._filtered = (scratch(most, kind=Complex) for _ in range(2))

    def members(self) -> Iterator[tuple[Value, Value]]:
        """Each member of the group, with its number of streams."""
        for member in loop(self.group):
            yield member, self.streams[member]

    def prepare(self, member: Value) -> Value:
        """Take the rows from ``modes``, and return the antennas' total leverage."""
        modes, leverage = self.modes, Variable(ZEROS)
        self.streams[member] = modes.streams
        for k in lanes(modes.streams):
            scale = 1.0 / sqrt(1.0 + modes.load[k])
            leverage += modes.load[k] * scale**2
            for m in loop(modes.m):
                self._rows[member, m, k] = (modes.received[m, k] * scale).where(k.real)
            for j in loop(modes.streams):
                self._inverse[member, j, k] = Complex(
                    where((LANE + k.start).equals(j), 1.0, 0.0), 0.0
                )
        return leverage.sum()

    def single_out(self, antenna: Value) -> None:
        """Make ``others`` the inverse ``P`` without ``antenna``."""
        for member, streams in self.members():
            row = self._rows[member, antenna]
            self._update(self._inverse[member], self.others[member], row, streams, sign=-1.0)

    def worth(self, rows: Array, blocks: Sequence[Lanes]) -> list[Value]:
        """What that antenna adds with some blocks of the ``rows`` ``[G, K, C]`` [nat/s/Hz]."""
        totals = [Variable(ZEROS) for _ in blocks]
        for member, streams in self.members():
            form, y, snrs = self.others[member], rows[member], [Variable(ZEROS) for _ in blocks]
            for k in loop(streams):
                # The form is Hermitian, so its upper half and half its diagonal give half the sum.
                sums = [ComplexSum(y[k, block] * (0.5 * form[k, k].real)) for block in blocks]
                for j in loop(k):
                    for total, block in zip(sums, blocks, strict=True):
                        total.add(y[j, block], form[j, k])
                for snr, total, block in zip(snrs, sums, blocks, strict=True):
                    snr += total.real_of(y[k, block].conj())
            for worth, snr in zip(totals, snrs, strict=True):
                worth += log1p(maximum(2.0 * snr, 0.0))
        return [total * (1.0 / self.group) for total in totals]

    def replace(self, antenna: Value, rows: Array, candidate: Any) -> None:
        """Give ``antenna`` one of the ``rows`` ``[G, K, C]``.

        The new row joins before the old one leaves, so that no stream is ever left unserved and the
        inverse keeps its digits at any SNR.
        """
        for member, streams in self.members():
            inverse, old = self._inverse[member], self._rows[member, antenna]
            for k in lanes(streams):
                self._new[k] = rows[member, k, candidate].where(k.real)
            self._update(inverse, inverse, self._new, streams, sign=1.0)
            self._update(inverse, inverse, old, streams, sign=-1.0)
            for k in lanes(streams):
                old[k] = self._new[k]

    def filtered(self, inverse: Array, row: Array, streams: Value) -> tuple[Array, Value]:
        """``row @ inverse``, and ``row @ inverse @ row^H``."""
        size = Variable(ZEROS)
        for k in lanes(streams):
            total = ComplexSum()
            for j in loop(streams):
                total.add(inverse[j, k], row[j])
            self._filtered[k] = total
            size += where(k.real, total.real_of(row[k].conj()), 0.0)
        return self._filtered, size.sum()

    def _update(self, inverse: Array, out: Array, row: Array, streams: Value, sign: float) -> None:
        """Sherman and Morrison's inverse after ``row`` joins (+1) or leaves (-1)."""
        filtered, size = self.filtered(inverse, row, streams)
        factor = -sign / maximum(1.0 + sign * size, 1e-15)
        for k in lanes(streams):
            change = filtered[k] * factor
            for j in loop(streams):
                out[j, k] = inverse[j, k].plus(change, filtered[j].conj())


class Antenna:
    """The receive antenna in hand. Its row is ``mix @ gains``, with its gains along its rays."""

    def __init__(self, links: Links, reception: Reception) -> None:
        self.links, self.reception, self.group = links, reception, links.scenes.group
        self.pattern, self.cap = links.scenes.rx.pattern, links.scenes.rx.cap
        self.direct_rays = links.n * links.scenes.direct
        rays, most = self.direct_rays + links.most_paths, reception.modes.most
        self.rays = scratch(self.group, rays, kind=Vector)
        self.mix = scratch(self.group, most, rays, kind=Complex)
        self.trials = scratch(self.group, most, WIDTH, kind=Complex)
        self._basis = scratch(self.group, most, rays, kind=Complex)
        self._weights, self._row = scratch(rays, kind=Complex), scratch(most, kind=Complex)
        self._gains = scratch(rays, WIDTH)
        self._own_gains, self._slopes = scratch(rays), scratch(rays)

    def members(self) -> Iterator[tuple[Value, Value, Value]]:
        """Each member of the group, with its numbers of streams and of rays."""
        for member, streams in self.reception.members():
            yield member, streams, self.direct_rays + self.links.paths[member]

    def prepare(self, member: Value) -> None:
        """Find what each stream brings along each ray, under the precoder in ``modes``."""
        link, modes, basis = self.links[member], self.reception.modes, self._basis[member]
        for k in loop(modes.streams):
            scale = 1.0 / sqrt(1.0 + modes.load[k])
            for r in lanes(self.direct_rays + link.paths):
                basis[k, r] = Complex(0.0, 0.0)
            for n in lanes(self.direct_rays):
                basis[k, n] = modes.root[k, n] * scale
            for path in loop(link.paths):
                total = ComplexSum()
                for n in lanes(link.n):
                    total.add(link.tx.served[path, n], modes.root[k, n])
                basis[k, self.direct_rays + path] = total.sum() * scale

    def take(self, index: Value) -> None:
        """Take antenna ``index`` in hand."""
        for member, streams, count in self.members():
            link, weights = self.links[member], self._weights
            for n in lanes(self.direct_rays):
                weights[n] = link.direct[index, n] * link.tx.gains[index, n]
            for path in loop(link.paths):
                weights[self.direct_rays + path] = link.rx.legs[path, index]
            for r in lanes(count):
                self.rays[member, r] = link.rx.ray(r, index).where(r.real, ZERO)
                weight = weights[r].where(r.real)
                for k in loop(streams):
                    self.mix[member, k, r] = weight * self._basis[member, k, r]

    def listen(self, boresights: Vector, rows: Array, candidates: Lanes) -> None:
        """Write its row at the boresight in each lane to ``rows`` ``[G, K, C]``."""
        for member, streams, count in self.members():
            for r in loop(count):
                cosines = boresights.dot(self.rays[member, r])
                self._gains[r, ALL] = self.pattern.gain_and_slope(cosines)[0]
            for k, _, row in product(streams, count, WIDTH, self.mix[member].at, self._gains.at):
                rows[member, k, candidates] = row

    def values(self, boresights: Vector) -> Value:
        """What it adds at the boresight in each lane [nat/s/Hz]. The rows stay in ``trials``."""
        self.listen(boresights, self.trials, ALL)
        return self.reception.worth(self.trials, [ALL])[0]

    def value_and_gradient(self, boresight: Vector) -> tuple[Value, Vector]:
        """The same at one boresight, with its gradient."""
        total, gradient = Variable(0.0), VectorVariable(Vector(ZEROS, ZEROS, ZEROS))
        for member, streams, count in self.members():
            mix, rays = self.mix[member], self.rays[member]
            for r in lanes(count):
                cosines = boresight.dot(rays[r])
                self._own_gains[r], self._slopes[r] = self.pattern.gain_and_slope(cosines)
            row = self.row(member, self._own_gains.at)
            filtered, snr = self.reception.filtered(self.reception.others[member], row, streams)
            total += log1p(maximum(snr, 0.0))
            for r in lanes(count):
                pull = Variable(ZEROS)
                for k in loop(streams):
                    pull += mix[k, r].real_of(filtered[k].conj())
                gradient += rays[r] * (pull * self._slopes[r] * (2.0 / (1.0 + snr)))
        share = 1.0 / self.group
        return total * share, gradient.map(Value.sum) * share

    def row(self, member: Value, gains: Any) -> Array:
        """``[K]`` its row if ``gains(rays)`` were its gains."""
        for k in loop(self.reception.streams[member]):
            total = ComplexSum()
            for r in lanes(self.direct_rays + self.links.paths[member]):
                total.add(self.mix[member, k, r], gains(r))
            self._row[k] = total.sum()
        return self._row
