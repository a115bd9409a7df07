"""The channels between a base station and its users, in scratch memory.

A user has one port that does not turn. So the channel of :mod:`ratorch.backends.llvm.link` becomes

    h[n] = sum_r ray_coefficients[r, n] * gain(orientation of port n, ray r)
"""

from typing import Any

from ratorch.backends.llvm.cells.inputs import CellBatch
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, Vector
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop
from ratorch.backends.llvm.jit.values import Value, where
from ratorch.backends.llvm.ldl import lower_triangle
from ratorch.backends.llvm.link import ProblemLinks


class StationChannels:
    """The channels of one problem. Its scene ``g K + k`` is user ``k`` of cell ``g``.

    Attributes:
        channels: ``[G K, N]`` at the latest orientations.
        gram: ``[G, K, K]`` the lower triangle of ``H H^H``, where ``H`` has a row for each user.
    """

    def __init__(self, batch: CellBatch) -> None:
        self._batch, self._geometry = batch, batch.geometry
        self._links = ProblemLinks(batch.geometry)
        self._element = batch.geometry.tx.element
        self.scenes, self.users, self.n = self._links.count, batch.users, self._links.n
        self.cells = self.scenes // self.users
        max_rays = self._geometry.direct_components + self._links.max_paths
        self._ray_coefficients = scratch(self.scenes, max_rays, self.n, kind=Complex)
        self._grad_gains = scratch(max_rays, self.n)
        self._user_orientation = scratch(1, kind=batch.geometry.rx.element.orientation_type)
        self.channels = scratch(self.scenes, self.n, kind=Complex)
        self.gram = scratch(self.cells, self.users, self.users, kind=Complex)

    def build(self, b: Value, scale: Any = 1.0) -> None:
        """Build problem ``b`` of the batch, with its channels times ``scale``."""
        self._links.build(self._batch.rows[b], scale)
        orientations = self._batch.user_orientations.vectors(self._user_orientation.kind)[b]
        for scene in loop(self.scenes):
            self._user_orientation[0] = orientations[scene % self.users]
            self._compute_ray_coefficients(scene)

    def compute_channels(self, orientations: Array) -> None:
        """Set ``channels`` and ``gram`` for the ports' ``orientations`` ``[N]``."""
        for scene in loop(self.scenes):
            rays, ray_count = self._links[scene].tx, self._ray_count(scene)
            self._element.compute_gains(rays, orientations, ray_count)
            for n in lanes(self.n):
                channel = ComplexSum()
                for r in loop(ray_count):
                    channel.add(self._ray_coefficients[scene, r, n], rays.gains[r, n])
                self.channels[scene, n] = channel.where(n.real)
        for cell in loop(self.cells):
            channels = self.channels.after(cell * self.users)
            for i, j in lower_triangle(self.users):
                inner_product = ComplexSum()
                for n in lanes(self.n):
                    inner_product.add(channels[i, n], channels[j, n].conj())
                self.gram[cell, i, j] = inner_product.sum()

    def add_gradient(
        self, scene: Value, grad_channel: Array, orientations: Array, out: Array
    ) -> None:
        """Add to ``out`` ``[N]`` the gradient of ``Re sum(grad_channel * h)`` for one scene."""
        rays, ray_count = self._links[scene].tx, self._ray_count(scene)
        for r in loop(ray_count):
            for n in lanes(self.n):
                coefficient = self._ray_coefficients[scene, r, n]
                self._grad_gains[r, n] = grad_channel[n].real_of(coefficient)
        self._element.add_gradient(rays, orientations, ray_count, self._grad_gains, out)

    def write_port_channels(self, n: Value, orientations: Vector, out: Array, block: Lanes) -> None:
        """Write port ``n``'s channels at each lane's orientation to a block of ``[G K, C]``."""
        gain = self._element.gain_function(orientations, n)
        for scene in loop(self.scenes):
            rays, channel = self._links[scene].tx, ComplexSum()
            for r in loop(self._ray_count(scene)):
                ray_gain = gain(rays.direction(r, n), rays.axes[r])
                channel.add(self._ray_coefficients[scene, r, n], ray_gain)
            out[scene, block] = channel

    def _compute_ray_coefficients(self, scene: Value) -> None:
        """Multiply together all factors of each ray but the base station's gain."""
        link, coefficients = self._links[scene], self._ray_coefficients[scene]
        user_ray_count = link.rx_direct_rays + link.path_count
        self._geometry.rx.element.compute_gains(link.rx, self._user_orientation, user_ray_count)
        for component in loop(self._geometry.direct_components):
            _, user_gains = link.direct_gains(component)
            for n in lanes(self.n):
                user_gain = where(n.real, user_gains[n, 0], 0.0)
                coefficients[component, n] = link.direct[0, n] * user_gain
        for path in loop(link.path_count):
            user_gain = link.rx.gains[link.rx_direct_rays + path, 0]
            user_response = link.rx.array_response[path, 0] * user_gain
            ray = self._geometry.direct_components + path
            for n in lanes(self.n):
                coefficients[ray, n] = link.tx.array_response[path, n] * user_response

    def _ray_count(self, scene: Value) -> Value:
        return self._geometry.direct_components + self._links.path_counts[scene]
