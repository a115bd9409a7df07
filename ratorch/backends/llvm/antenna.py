"""The subproblem of one receive antenna, as in :mod:`ratorch.backends.torch.coordinate_pass`."""

from collections.abc import Iterator
from typing import Any

from ratorch.backends.llvm.cap import ZERO, normalised
from ratorch.backends.llvm.element import Oriented, steps
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, Vector, VectorVariable, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import LANE, WIDTH, ZEROS, Value, Variable, maximum, where
from ratorch.backends.llvm.link import Links
from ratorch.backends.llvm.reception import Reception
from ratorch.model.element import FINITE_DIFFERENCE_STEP

ALL = Lanes(0, WIDTH)


class Antenna:
    """The receive antenna in hand. Its row is ``mix @ gains``, with its gains along its rays."""

    def __init__(self, links: Links, reception: Reception) -> None:
        self.links, self.reception, self.group = links, reception, links.scenes.group
        self.element: Any = links.scenes.rx.element
        self.cap, self.count = links.scenes.rx.cap, links.scenes.rx.antennas
        self._index = Variable(0)
        self.direct_rays = links.n * links.scenes.direct
        rays, most = self.direct_rays + links.most_paths, reception.modes.most
        self.rays = scratch(self.group, rays, kind=Vector)
        self.mix = scratch(self.group, most, rays, kind=Complex)
        self.trials = scratch(self.group, self.element.ports, most, WIDTH, kind=Complex)
        self._basis = scratch(self.group, most, rays, kind=Complex, spare=WIDTH)
        self._weights = scratch(rays, kind=Complex, spare=WIDTH)
        self._row = scratch(most, kind=Complex)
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
            for copy in loop(link.scenes.direct):
                for n in lanes(link.n):
                    basis[k, n + copy * link.n] = modes.precoder[k, n] * scale
            for path in loop(link.paths):
                total = ComplexSum()
                for n in lanes(link.n):
                    total.add(link.tx.served[path, n], modes.precoder[k, n])
                basis[k, self.direct_rays + path] = total.sum() * scale

    def take(self, index: Value) -> None:
        """Take antenna ``index`` in hand."""
        self._index.set(index)
        for member, streams, count in self.members():
            link, weights = self.links[member], self._weights
            for copy in loop(link.scenes.direct):
                sent = link.direct_gains(copy)[0]
                for n in lanes(link.n):
                    weights[n + copy * link.n] = link.direct[index, n] * sent[index, n]
            for path in loop(link.paths):
                weights[self.direct_rays + path] = link.rx.legs[path, index]
            for r in lanes(count):
                self.rays[member, r] = link.rx.ray(r, index).where(r.real, ZERO)
                weight = weights[r].where(r.real)
                for k in loop(streams):
                    self.mix[member, k, r] = weight * self._basis[member, k, r]

    def listen(self, orientations: Vector, rows: Array, candidates: Lanes) -> None:
        """Write its rows at the orientation in each lane to ``rows`` ``[G, ports, K, C]``."""
        for port in each(self.element.ports):
            gain = self.element.gain(orientations, self._index + port * self.count)
            for member, streams, count in self.members():
                axes, mix = self.links[member].rx.axes, self.mix[member]
                for r in loop(count):
                    self._gains[r, ALL] = gain(self.rays[member, r], axes[r])
                for k, _, row in product(streams, count, WIDTH, mix.at, self._gains.at):
                    rows[member, port, k, candidates] = row

    def values(self, orientations: Vector) -> Value:
        """What it adds at the orientation in each lane [nat/s/Hz]. The rows stay in ``trials``."""
        self.listen(orientations, self.trials, ALL)
        return self.reception.worth(self.trials, [ALL])[0]

    def value_and_gradient(self, orientation: Vector) -> tuple[Value, Vector]:
        """The same at one orientation, with its gradient."""
        if not isinstance(self.element, Oriented):
            return self._value_and_slopes(orientation)
        # The first lanes take the small steps, and the last stays.
        step = steps(orientation, where(2 + self.element.rolls > LANE, LANE, WIDTH))
        values = self.values(normalised(orientation + step * FINITE_DIFFERENCE_STEP))
        value = values.lane(WIDTH - 1)
        return value, (step * ((values - value) / FINITE_DIFFERENCE_STEP)).map(Value.sum)

    def _value_and_slopes(self, boresight: Vector) -> tuple[Value, Vector]:
        total, gradient = Variable(0.0), VectorVariable(Vector(ZEROS, ZEROS, ZEROS))
        for member, streams, count in self.members():
            mix, rays = self.mix[member], self.rays[member]
            for r in lanes(count):
                cosines = boresight.dot(rays[r])
                self._own_gains[r], self._slopes[r] = self.element.gain_and_slope(cosines)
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
