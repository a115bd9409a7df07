"""A scene's link in scratch memory: building it, its channel, and the channel's gradient.

The equations are those of :mod:`ratorch.model.link`. Antennas lie along the lanes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ratorch.backends.llvm.cap import ZERO, unit
from ratorch.backends.llvm.element import Oriented
from ratorch.backends.llvm.geometry import End, Geometry
from ratorch.backends.llvm.jit.algebra import Complex, Vector, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import each, lanes, loop, tiles, when
from ratorch.backends.llvm.jit.functions import phasor, sqrt
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable, minimum, where


class Side(NamedTuple):
    """What one panel's ``A`` antennas see along ``R`` rays: the direct ones, then ``L`` paths.

    Ray ``r`` of antenna ``a`` is ``(targets[r] - origins[a]) * nearness[r, a]``, in the panel's
    frame. That is a third of the memory of the rays themselves.
    """

    offsets: Array  # [A] from the panel's position, in the global frame
    origins: Array  # [A]
    targets: Array  # [R]
    axes: Array  # [R]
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
        self.direct = scratch(
            scenes.group, self.m * minimum(scenes.direct, 1), self.n, kind=Complex
        )
        self.paths = scratch(scenes.group, kind=int)

    def _side(self, antennas: Value, far: Value) -> Side:
        group, paths = self.scenes.group, self.most_paths
        rays = far * self.scenes.direct + paths
        return Side(
            offsets=scratch(group, antennas, kind=Vector),
            origins=scratch(group, antennas, kind=Vector),
            targets=scratch(group, rays, kind=Vector),
            axes=scratch(group, rays, kind=Vector),
            nearness=scratch(group, rays, antennas),
            legs=scratch(group, paths, antennas, kind=Complex),
            gains=scratch(group, rays + WIDTH, antennas),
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
        for copy in loop(scenes.direct):
            axis = Vector(*(where(copy.equals(place), 1.0, 0.0) for place in range(3)))
            for m in loop(self.m):
                point, ray = rx.position - tx.position + self.rx.offsets[m], copy * self.m + m
                tx.aim(ray, point, self.direct[m], Complex(scenes.reference[scene] * scale, 0.0))
                tx.take_along(ray, axis)
            for n in loop(self.n):
                ray = copy * self.n + n
                self.rx.targets[ray] = rx.local(tx.position - rx.position + self.tx.offsets[n])
                rx.take_along(ray, axis)
            for n, rows in tiles(self.n, self.m):
                nearness = where(rows.real, self.tx.nearness[rows, n], 0.0)
                self.rx.nearness[copy * self.n + n, rows] = nearness
        count = Variable(0)
        for path in loop(scenes.weights.shape[1]):
            weight = scenes.weights[scene, path] * scale
            with when(~weight.energy().equals(0.0)):
                tx.add_path(path, self.tx_direct + count, self.tx.legs[count], Complex(1.0, 0.0))
                rx.add_path(path, self.rx_direct + count, self.rx.legs[count], weight)
                count += 1
        return count.get()

    def channel(self, tx: Array, rx: Array, h: Array) -> None:
        """Write ``H`` ``[M, N]`` at the orientations of its ``[N]`` columns and ``[M]`` rows."""
        self._look(self.tx, self.scenes.tx, tx, self.tx_direct)
        self._look(self.rx, self.scenes.rx, rx, self.rx_direct)
        sent, heard = self.tx.served, self.rx.served
        for m, n, total in product(self.m, self.paths, self.n, lambda m, p: heard[p, m], sent.at):
            h[m, n] = total
        for copy in loop(self.scenes.direct):
            tx_gains, rx_gains = self.direct_gains(copy)
            for m, n in tiles(self.m, self.n):
                gains = tx_gains[m, n] * where(n.real, rx_gains[n, m], 0.0)
                h[m, n] += self.direct[m, n] * gains

    def direct_gains(self, copy: Value) -> tuple[Array, Array]:
        """``[M, N]`` at the transmitter and ``[N, M]`` at the receiver, along one copy."""
        return self.tx.gains.after(copy * self.m), self.rx.gains.after(copy * self.n)

    def _look(self, side: Side, end: End, orientations: Array, direct: Value) -> None:
        end.element.look(side, orientations, direct + self.paths)
        for path in loop(self.paths):
            for a in lanes(orientations.shape[0]):
                side.served[path, a] = side.legs[path, a] * side.gains[direct + path, a]


def for_each_port(orientations: Array, ports: Any, rows: Array) -> None:
    """Repeat the antennas' ``orientations`` in the ``rows`` of their ports, with spare room."""
    count = orientations.shape[0]
    for port in each(ports):
        for a in lanes(count):
            rows[a + port * count] = orientations[a]


class Gradient:
    """The gradient of ``Re sum(pull * H)`` in the orientations, where the link last looked."""

    def __init__(self, links: Links) -> None:
        m, n, scenes = links.m, links.n, links.scenes
        self.pull = scratch(m, n, kind=Complex)
        self._turned = scratch(n, m, kind=Complex)
        self._direct = scratch(links.direct.shape[1], n)
        # The derivative in each gain.
        self._tx = scratch(m * scenes.direct + links.most_paths, n)
        self._rx = scratch(n * scenes.direct + links.most_paths, m)

    def add(self, link: Link, at: Sequence[Array], out: Sequence[Array]) -> None:
        """Add it to ``out``. That and the orientations ``at`` are for the columns and the rows."""
        for copy in loop(link.scenes.direct):
            self._along_direct_rays(link, copy)
        for n, m in tiles(link.n, link.m):
            self._turned[n, m] = self.pull[m, n]
        for end, (side, far, pull, direct, by_gain) in enumerate(
            (
                (link.tx, link.rx, self.pull, link.tx_direct, self._tx),
                (link.rx, link.tx, self._turned, link.rx_direct, self._rx),
            )
        ):
            for path, a, through in product(
                link.paths, pull.shape[0], pull.shape[1], far.served.at, pull.at
            ):
                by_gain[direct + path, a] = side.legs[path, a].real_of(through)
            link.scenes[end].element.pull(side, at[end], direct + link.paths, by_gain, out[end])

    def _along_direct_rays(self, link: Link, copy: Value) -> None:
        tx_gains, rx_gains = link.direct_gains(copy)
        for m, columns in tiles(link.m, link.n):
            both = self.pull[m, columns].real_of(link.direct[m, columns])
            self._tx[copy * link.m + m, columns] = both * rx_gains[columns, m]
            self._direct[m, columns] = both * tx_gains[m, columns]
        for n, rows in tiles(link.n, link.m):
            self._rx[copy * link.n + n, rows] = self._direct[rows, n]


class _Pose:
    """A panel in one scene, which fills its side of the link."""

    def __init__(self, scenes: Geometry, end: End, scene: Value, side: Side) -> None:
        self.side, self.count, self.spherical = side, end.elements.shape[1], scenes.spherical
        self.targets, self.position = end.targets.vectors()[scene], end.position.vectors()[scene]
        self.axes = end.axes.vectors()[scene] if isinstance(end.element, Oriented) else None
        self.rows = [end.rotation.vectors()[scene, row] for row in range(3)]
        self.cycles = 1.0 / scenes.wavelength[scene]
        for a in lanes(self.count):
            element = end.elements.vectors()[scene, a]
            side.offsets[a] = offset = Vector(*(row.dot(element) for row in self.rows))
            side.origins[a] = self.local(offset).where(self.spherical > 0, ZERO)

    def local(self, vector: Vector) -> Vector:
        """A global vector in the panel's frame."""
        return self.rows[0] * vector.x + self.rows[1] * vector.y + self.rows[2] * vector.z

    def take_along(self, ray: Value, axis: Vector) -> None:
        """Make a global ``axis`` that of ``ray``, unless the element has no use for one."""
        if self.axes is not None:
            self.side.axes[ray] = self.local(axis)

    def add_path(self, path: Value, ray: Value, legs: Array, weight: Complex) -> None:
        """Make ``path`` the side's ray number ``ray``."""
        if self.axes is not None:
            self.take_along(ray, self.axes[path])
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
