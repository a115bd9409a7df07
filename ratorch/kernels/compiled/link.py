"""A scene's link in scratch memory: building it, its channel, and the channel's gradient.

The equations are those of :mod:`ratorch.model.link`. Antennas lie along the lanes.
"""

from typing import Any, NamedTuple

from ratorch.jit.algebra import Complex, Vector, VectorVariable, product
from ratorch.jit.arrays import Array, scratch
from ratorch.jit.flow import lanes, loop, when
from ratorch.jit.functions import phasor, sqrt
from ratorch.jit.values import Value, Variable, where
from ratorch.kernels.compiled.cap import ZERO, unit
from ratorch.kernels.compiled.geometry import End, Geometry


class Side(NamedTuple):
    """What one panel's ``A`` antennas see along ``R`` rays: the direct ones, then ``L`` paths.

    Ray ``r`` of antenna ``a`` is ``(targets[r] - origins[a]) * nearness[r, a]``, in the panel's
    frame. That is a third of the memory of the rays themselves.
    """

    offsets: Array  # [A] from the panel's position, in the global frame
    origins: Array  # [A]
    targets: Array  # [R]
    nearness: Array  # [R, A]
    legs: Array  # [L, A]
    gains: Array  # [R, A], at the boresights last looked along
    slopes: Array  # [R, A], their derivatives in the cosines
    served: Array  # [L, A], legs times gains

    def ray(self, ray: Any, antenna: Any) -> Vector:
        """A unit vector. Either index may be lanes."""
        return (self.targets[ray] - self.origins[antenna]) * self.nearness[ray, antenna]


class Links:
    """Room for the link of each member of a group."""

    def __init__(self, scenes: Geometry) -> None:
        self.scenes = scenes
        self.n, self.m = scenes.tx.elements.shape[1], scenes.rx.elements.shape[1]
        self.most_paths = scenes.weights.shape[1]
        self.sides = self._side(self.n, self.m), self._side(self.m, self.n)
        self.direct = scratch(scenes.group, self.m * scenes.direct, self.n, kind=Complex)
        self.paths = scratch(scenes.group, kind=int)

    def _side(self, antennas: Value, far: Value) -> Side:
        group, paths = self.scenes.group, self.most_paths
        rays = far * self.scenes.direct + paths
        return Side(
            offsets=scratch(group, antennas, kind=Vector),
            origins=scratch(group, antennas, kind=Vector),
            targets=scratch(group, rays, kind=Vector),
            nearness=scratch(group, rays, antennas),
            legs=scratch(group, paths, antennas, kind=Complex),
            gains=scratch(group, rays, antennas),
            slopes=scratch(group, rays, antennas),
            served=scratch(group, paths, antennas, kind=Complex),
        )

    def __getitem__(self, member: Value) -> "Link":
        return Link(self, member)

    def build(self, problem: Value, scale: Any = 1.0) -> None:
        """Build the links of one problem, with their channels times ``scale``."""
        for member in loop(self.scenes.group):
            self.paths[member] = self[member].build(problem * self.scenes.group + member, scale)


class Link:
    """One member of :class:`Links`. Padded paths are left out of it."""

    def __init__(self, links: Links, member: Value) -> None:
        self.scenes, self.n, self.m = links.scenes, links.n, links.m
        self.tx, self.rx = (Side(*(array[member] for array in side)) for side in links.sides)
        self.direct, self.paths = links.direct[member], links.paths[member]
        # How many rays of a transmit and of a receive antenna lead straight to the far panel.
        self.tx_direct, self.rx_direct = self.m * self.scenes.direct, self.n * self.scenes.direct

    def build(self, scene: Value, scale: Any) -> Value:
        """Fill the link from the geometry of ``scene``, and return its number of paths."""
        scenes = self.scenes
        tx, rx = _Pose(scenes, scenes.tx, scene, self.tx), _Pose(scenes, scenes.rx, scene, self.rx)
        for m in loop(self.tx_direct):
            point = rx.position - tx.position + self.rx.offsets[m]
            tx.aim(m, point, self.direct[m], Complex(scenes.reference[scene] * scale, 0.0))
        for n in loop(self.rx_direct):
            self.rx.targets[n] = rx.local(tx.position - rx.position + self.tx.offsets[n])
            for antennas in lanes(self.m):
                self.rx.nearness[n, antennas] = self.tx.nearness[antennas, n]
        count = Variable(0)
        for path in loop(scenes.weights.shape[1]):
            weight = scenes.weights[scene, path] * scale
            with when(~weight.energy().equals(0.0)):
                tx.add_path(path, self.tx_direct + count, self.tx.legs[count], Complex(1.0, 0.0))
                rx.add_path(path, self.rx_direct + count, self.rx.legs[count], weight)
                count += 1
        return count.get()

    def channel(self, tx: Array, rx: Array, h: Array) -> None:
        """Write ``H`` ``[M, N]`` at the boresights ``[N]`` and ``[M]``."""
        self._look(self.tx, self.scenes.tx, tx, self.tx_direct)
        self._look(self.rx, self.scenes.rx, rx, self.rx_direct)
        sent, heard = self.tx.served, self.rx.served
        for m, n, total in product(self.m, self.paths, self.n, lambda m, p: heard[p, m], sent.at):
            h[m, n] = total
        for m in loop(self.tx_direct):
            for n in lanes(self.n):
                h[m, n] += self.direct[m, n] * (self.tx.gains[m, n] * self.rx.gains[n, m])

    def _look(self, side: Side, end: End, boresights: Array, direct: Value) -> None:
        count = end.elements.shape[1]
        for ray in loop(direct + self.paths):
            target = side.targets[ray]
            for a in lanes(count):
                cosine = boresights[a].dot(target - side.origins[a]) * side.nearness[ray, a]
                side.gains[ray, a], side.slopes[ray, a] = end.pattern.gain_and_slope(cosine)
        for path in loop(self.paths):
            for a in lanes(count):
                side.served[path, a] = side.legs[path, a] * side.gains[direct + path, a]


class Gradient:
    """The gradient of ``Re sum(pull * H)`` in the boresights, where the link last looked."""

    def __init__(self, links: Links) -> None:
        m, n, scenes = links.m, links.n, links.scenes
        self.pull = scratch(m, n, kind=Complex)
        self._turned = scratch(n, m, kind=Complex)
        self._direct = scratch(m * scenes.direct, n)
        # The derivative in each gain.
        self._tx = scratch(m * scenes.direct + links.most_paths, n)
        self._rx = scratch(n * scenes.direct + links.most_paths, m)

    def add(self, link: Link, tx: Array, rx: Array) -> None:
        """Add it to ``tx`` ``[N]`` and ``rx`` ``[M]``."""
        m: Any
        n: Any
        for m in loop(link.tx_direct):
            for n in lanes(link.n):
                self._direct[m, n] = both = self.pull[m, n].real_of(link.direct[m, n])
                self._tx[m, n] = both * link.rx.gains[n, m]
        for n in loop(link.rx_direct):
            for m in lanes(link.m):
                self._rx[n, m] = self._direct[m, n] * link.tx.gains[m, n]
        for n in loop(link.n):
            for m in lanes(link.m):
                self._turned[n, m] = self.pull[m, n]
        _pull_side(link.tx, link.rx, self.pull, link.tx_direct, link.paths, self._tx, tx)
        _pull_side(link.rx, link.tx, self._turned, link.rx_direct, link.paths, self._rx, rx)


def _pull_side(
    side: Side, far: Side, pull: Array, direct: Value, paths: Value, by_gain: Array, total: Array
) -> None:
    """Complete ``by_gain`` with the paths' rows, and sum each antenna's rays under it."""
    far_count, count = pull.shape
    for path, a, through in product(paths, far_count, count, far.served.at, pull.at):
        by_gain[direct + path, a] = side.legs[path, a].real_of(through)
    for a in lanes(count):
        gradient = VectorVariable(total[a])
        for ray in loop(direct + paths):
            gradient += side.ray(ray, a) * where(a.real, by_gain[ray, a] * side.slopes[ray, a], 0.0)
        total[a] = gradient


class _Pose:
    """A panel in one scene, which fills its side of the link."""

    def __init__(self, scenes: Geometry, end: End, scene: Value, side: Side) -> None:
        self.side, self.count, self.spherical = side, end.elements.shape[1], scenes.spherical
        self.targets, self.position = end.targets.vectors()[scene], end.position.vectors()[scene]
        self.rows = [end.rotation.vectors()[scene, row] for row in range(3)]
        self.cycles = 1.0 / scenes.wavelength[scene]
        for a in lanes(self.count):
            element = end.elements.vectors()[scene, a]
            side.offsets[a] = offset = Vector(*(row.dot(element) for row in self.rows))
            side.origins[a] = self.local(offset).where(self.spherical > 0, ZERO)

    def local(self, vector: Vector) -> Vector:
        """A global vector in the panel's frame."""
        return self.rows[0] * vector.x + self.rows[1] * vector.y + self.rows[2] * vector.z

    def add_path(self, path: Value, ray: Value, legs: Array, weight: Complex) -> None:
        """Make ``path`` the side's ray number ``ray``."""
        with when(self.spherical > 0):
            self.aim(ray, self.targets[path] - self.position, legs, weight)
        with when(self.spherical.equals(0)):
            direction = unit(self.targets[path])
            self.side.targets[ray] = self.local(direction)
            for a in lanes(self.count):
                self.side.nearness[ray, a] = present = where(a.real, 1.0, 0.0)
                lead = self.side.offsets[a].dot(direction)
                legs[a] = phasor(lead * self.cycles) * present * weight

    def aim(self, ray: Value, point: Vector, legs: Array, weight: Complex) -> None:
        """A spherical wave ``weight exp(-j k r) / r``, to a ``point`` from the panel's position."""
        self.side.targets[ray] = self.local(point)
        for a in lanes(self.count):
            gap = point - self.side.offsets[a]
            distance = sqrt(gap.dot(gap))
            self.side.nearness[ray, a] = nearness = where(a.real, 1.0 / distance, 0.0)
            legs[a] = phasor(-distance * self.cycles) * nearness * weight
