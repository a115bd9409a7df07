"""A base station's channels to its users, in scratch memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop
from ratorch.backends.llvm.jit.values import Value, where
from ratorch.backends.llvm.link import Links


class Sets(NamedTuple):
    """The antennas that each motor turns: ``order[bounds[s] : bounds[s + 1]]``."""

    order: Any
    bounds: Any
    widest: Any

    @property
    def motors(self) -> Value:
        """How many there are."""
        return self.bounds.shape[0] - 1

    def size(self, index: Value) -> Value:
        """How many antennas one has."""
        return self.bounds[index + 1] - self.bounds[index]

    def members(self, index: Value) -> Iterator[Value]:
        """The antennas of one."""
        for place in loop(self.bounds[index + 1], start=self.bounds[index]):
            yield self.order[place]


class Station:
    """Scene ``g K + k`` of a problem is user ``k`` of cell ``g``.

    Attributes:
        channels: ``[G K, N]`` at the orientations last looked along.
        gram: ``[G, K, K]`` their Gram matrices, on and below the diagonal.
    """

    def __init__(self, scenes: Geometry, users: Value, sets: Sets) -> None:
        self.links, self.scenes, self.sets = Links(scenes), scenes, sets
        self.users, self.cells, self.element = users, scenes.group // users, scenes.tx.element
        rays, self.n = scenes.direct + self.links.most_paths, self.links.n
        # What each ray brings to a row of the channel for a gain of one, with the user's own gain.
        self._factors = scratch(scenes.group, rays, self.n, kind=Complex)
        self._by_gain = scratch(rays, self.n)
        self._user = scratch(1, kind=scenes.rx.element.kind)
        self.channels = scratch(scenes.group, self.n, kind=Complex)
        self.gram = scratch(self.cells, users, users, kind=Complex)

    def build(self, problem: Value, orientations: Array, scale: Any = 1.0) -> None:
        """Build one problem, whose users are at ``orientations`` ``[K, W]``."""
        self.links.build(problem, scale)
        for scene in loop(self.scenes.group):
            link, factors = self.links[scene], self._factors[scene]
            self._user[0] = orientations.vectors(self._user.kind)[scene % self.users]
            self.scenes.rx.element.look(link.rx, self._user, link.rx_direct + link.paths)
            for copy in loop(self.scenes.direct):
                for n in lanes(self.n):
                    gains = where(n.real, link.direct_gains(copy)[1][n, 0], 0.0)
                    factors[copy, n] = link.direct[0, n] * gains
            for path in loop(link.paths):
                own = link.rx.legs[path, 0] * link.rx.gains[link.rx_direct + path, 0]
                for n in lanes(self.n):
                    factors[self.scenes.direct + path, n] = link.tx.legs[path, n] * own

    def look(self, rows: Array) -> None:
        """Find the channels and the Gram matrices at the orientation of each of the ``rows``."""
        for scene in loop(self.scenes.group):
            side, rays = self.links[scene].tx, self._rays(scene)
            self.element.look(side, rows, rays)
            for n in lanes(self.n):
                total = ComplexSum()
                for r in loop(rays):
                    total.add(self._factors[scene, r, n], side.gains[r, n])
                self.channels[scene, n] = total.where(n.real)
        for cell in loop(self.cells):
            channels = self.channels.after(cell * self.users)
            for i, j in lower(self.users):
                total = ComplexSum()
                for n in lanes(self.n):
                    total.add(channels[i, n], channels[j, n].conj())
                self.gram[cell, i, j] = total.sum()

    def pull(self, scene: Value, pull: Array, rows: Array, out: Array) -> None:
        """Add to ``out`` the gradient of ``Re sum(pull * channel)`` of one scene."""
        for r in loop(self._rays(scene)):
            for n in lanes(self.n):
                self._by_gain[r, n] = pull[n].real_of(self._factors[scene, r, n])
        self.element.pull(self.links[scene].tx, rows, self._rays(scene), self._by_gain, out)

    def listen(self, row: Value, orientations: Vector, out: Array, candidates: Lanes) -> None:
        """Write to ``out`` ``[G K, C]`` the channels of a row at the orientation in each lane."""
        gain = self.element.gain(orientations, row)
        for scene in loop(self.scenes.group):
            side, total = self.links[scene].tx, ComplexSum()
            for r in loop(self._rays(scene)):
                total.add(self._factors[scene, r, row], gain(side.ray(r, row), side.axes[r]))
            out[scene, candidates] = total

    def rows(self, index: Value) -> Iterator[Value]:
        """The rows of the channel that a motor turns."""
        for antenna in self.sets.members(index):
            for port in each(self.element.ports):
                yield antenna + port * self.scenes.tx.antennas

    def _rays(self, scene: Value) -> Value:
        return self.scenes.direct + self.links.paths[scene]


def lower(size: Value) -> Iterator[tuple[Value, Value]]:
    """The places on and below the diagonal of a matrix."""
    for i in loop(size):
        for j in loop(i + 1):
            yield i, j
