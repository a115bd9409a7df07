"""Building a scene's link in scratch memory, and computing its channel.

The torch twin is :mod:`ratorch.model.link`. With ``g`` for the pattern gains and ``a`` for the
array responses, the channel of eqs. (8), (13) and (16) is

    H[m, n] = direct[m, n] g_tx[m, n] g_rx[n, m] + sum_l a_rx[l, m] g_rx[l, m] a_tx[l, n] g_tx[l, n]

Only the gains depend on the orientations. The SIMD lanes hold ports.
"""

from typing import Any

from ratorch.backends.llvm.cap import ZERO, unit
from ratorch.backends.llvm.element import OrientedElement
from ratorch.backends.llvm.geometry import Geometry, PanelGeometry
from ratorch.backends.llvm.jit.algebra import Complex, Vector, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import each, lanes, loop, tiles, when
from ratorch.backends.llvm.jit.functions import phasor, sqrt
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable, minimum, where
from ratorch.backends.llvm.rays import PanelRays


class ProblemLinks:
    """Scratch memory for the links of one problem's ``G`` scenes. Index it to get one link."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.count = geometry.scenes_per_problem
        self.n, self.m = geometry.tx.port_count, geometry.rx.port_count
        self.max_paths = geometry.path_weights.shape[1]
        # A port has direct rays to every port of the other panel.
        self.tx_direct_rays = self.m * geometry.direct_components
        self.rx_direct_rays = self.n * geometry.direct_components
        self.tx = PanelRays.allocate(self.count, self.n, self.tx_direct_rays, self.max_paths)
        self.rx = PanelRays.allocate(self.count, self.m, self.rx_direct_rays, self.max_paths)
        direct_rows = self.m * minimum(geometry.direct_components, 1)
        self.direct = scratch(self.count, direct_rows, self.n, kind=Complex)
        self.path_counts = scratch(self.count, kind=int)
        self._built_problem, self._built_scale = Variable(-1), Variable(0.0)

    def __getitem__(self, scene: Value) -> "SceneLink":
        return SceneLink(self, scene)

    def build(self, problem: Value, scale: Any = 1.0) -> None:
        """Build the links of problem number ``problem``, with their channels times ``scale``.

        Several starts of one problem follow one another in a batch, and share the work.
        """
        is_built = self._built_problem.equals(problem) & self._built_scale.equals(scale)
        with when(~is_built):
            for scene in loop(self.count):
                self.path_counts[scene] = self[scene].build(problem * self.count + scene, scale)
        self._built_problem.set(problem)
        self._built_scale.set(scale)


class SceneLink:
    """The link of one scene. Paths of zero weight are left out, so padding changes nothing.

    Attributes:
        tx: The rays of the transmit ports.
        rx: The rays of the receive ports. Their array response includes the path weights.
        direct: ``[M, N]`` the line-of-sight channel between isotropic antennas.
    """

    def __init__(self, links: ProblemLinks, scene: Value) -> None:
        self.geometry, self.n, self.m = links.geometry, links.n, links.m
        self.tx, self.rx = links.tx.of_scene(scene), links.rx.of_scene(scene)
        self.tx_direct_rays, self.rx_direct_rays = links.tx_direct_rays, links.rx_direct_rays
        self.direct = links.direct[scene]
        self.path_count = links.path_counts[scene]

    def build(self, scene: Value, scale: Any) -> Value:
        """Fill the link from scene number ``scene`` of the batch. Return its number of paths."""
        geometry = self.geometry
        tx = _RayBuilder(geometry, geometry.tx, scene, self.tx)
        rx = _RayBuilder(geometry, geometry.rx, scene, self.rx)
        for component in loop(geometry.direct_components):
            self._build_direct_rays(tx, rx, component, geometry.direct_amplitude[scene] * scale)
        count = Variable(0)
        for path in loop(geometry.path_weights.shape[1]):
            weight = geometry.path_weights[scene, path] * scale
            with when(~weight.energy().equals(0.0)):
                one = Complex(1.0, 0.0)
                tx.add_path(path, self.tx_direct_rays + count, one, self.tx.array_response[count])
                rx.add_path(
                    path, self.rx_direct_rays + count, weight, self.rx.array_response[count]
                )
                count += 1
        return count.get()

    def compute_channel(self, tx: Array, rx: Array, out: Array) -> None:
        """Write ``H`` ``[M, N]`` to ``out``, for the ports' orientations ``[N]`` and ``[M]``."""
        self._compute_responses(self.tx, self.geometry.tx, tx, self.tx_direct_rays)
        self._compute_responses(self.rx, self.geometry.rx, rx, self.rx_direct_rays)
        tx_response, rx_response = self.tx.path_response, self.rx.path_response
        for m, n, scattered in product(
            self.m, self.path_count, self.n, lambda m, path: rx_response[path, m], tx_response.at
        ):
            out[m, n] = scattered
        for component in loop(self.geometry.direct_components):
            tx_gains, rx_gains = self.direct_gains(component)
            for m, n in tiles(self.m, self.n):
                gains = tx_gains[m, n] * where(n.real, rx_gains[n, m], 0.0)
                out[m, n] += self.direct[m, n] * gains

    def direct_gains(self, component: Value) -> tuple[Array, Array]:
        """Return the direct rays' gains: ``[M, N]`` to transmit, and ``[N, M]`` to receive."""
        return self.tx.gains.after(component * self.m), self.rx.gains.after(component * self.n)

    def _build_direct_rays(
        self, tx: "_RayBuilder", rx: "_RayBuilder", component: Value, amplitude: Value
    ) -> None:
        """Join each pair of ports by a ray that carries one component of the field."""
        axis = Vector(*(where(component.equals(index), 1.0, 0.0) for index in range(3)))
        for m in loop(self.m):
            ray = component * self.m + m
            target = rx.position - tx.position + self.rx.offsets[m]
            tx.add_spherical_wave(ray, target, Complex(amplitude, 0.0), self.direct[m])
            tx.set_axis(ray, axis)
        # The receiver's rays are the same ones reversed, so their lengths are known.
        for n in loop(self.n):
            ray = component * self.n + n
            self.rx.targets[ray] = rx.to_local(tx.position - rx.position + self.tx.offsets[n])
            rx.set_axis(ray, axis)
        for n, rows in tiles(self.n, self.m):
            inverse_distances = where(rows.real, self.tx.inverse_distances[rows, n], 0.0)
            self.rx.inverse_distances[component * self.n + n, rows] = inverse_distances

    def _compute_responses(
        self, rays: PanelRays, panel: PanelGeometry, orientations: Array, direct_rays: Value
    ) -> None:
        panel.element.compute_gains(rays, orientations, direct_rays + self.path_count)
        for path in loop(self.path_count):
            for a in lanes(panel.port_count):
                gain = rays.gains[direct_rays + path, a]
                rays.path_response[path, a] = rays.array_response[path, a] * gain


def allocate_port_orientations(panel: PanelGeometry) -> Array:
    """Reserve ``[A]`` orientations, with the spare room that :func:`repeat_for_ports` needs."""
    return scratch(panel.port_count, kind=panel.element.orientation_type, spare=WIDTH)


def repeat_for_ports(panel: PanelGeometry, orientations: Array, out: Array) -> None:
    """Give each port in ``out`` ``[A]`` the orientation of its antenna."""
    for port in each(panel.element.ports):
        for a in lanes(panel.antenna_count):
            out[a + port * panel.antenna_count] = orientations[a]


class _RayBuilder:
    """Fills the :class:`PanelRays` of one panel in one scene, starting with its ports, eq. (1)."""

    def __init__(
        self, geometry: Geometry, panel: PanelGeometry, scene: Value, rays: PanelRays
    ) -> None:
        self.position = panel.position.vectors()[scene]
        self._rays, self._ports = rays, panel.port_count
        self._spherical = geometry.spherical > 0
        self._targets = panel.targets.vectors()[scene]
        self._axes = panel.axes.vectors()[scene]
        self._needs_axes = isinstance(panel.element, OrientedElement)
        self._rotation_rows = [panel.rotation.vectors()[scene, row] for row in range(3)]
        self._cycles_per_metre = 1.0 / geometry.wavelength[scene]
        for a in lanes(self._ports):
            port_position = panel.port_positions.vectors()[scene, a]
            offset = Vector(*(row.dot(port_position) for row in self._rotation_rows))
            rays.offsets[a] = offset
            rays.origins[a] = self.to_local(offset).where(self._spherical, ZERO)

    def to_local(self, vector: Vector) -> Vector:
        """Rotate a vector from the global frame to the panel's frame."""
        first, second, third = self._rotation_rows
        return first * vector.x + second * vector.y + third * vector.z

    def set_axis(self, ray: Value, axis: Vector) -> None:
        """Set a ray's polarisation ``axis``, which is given in the global frame."""
        if self._needs_axes:
            self._rays.axes[ray] = self.to_local(axis)

    def add_path(self, path: Value, ray: Value, weight: Complex, response: Array) -> None:
        """Make the scene's ``path`` ray number ``ray``, and write its array ``response``."""
        self.set_axis(ray, self._axes[path])
        with when(self._spherical):
            self.add_spherical_wave(ray, self._targets[path] - self.position, weight, response)
        with when(~self._spherical):
            self._add_plane_wave(ray, unit(self._targets[path]), weight, response)

    def add_spherical_wave(
        self, ray: Value, target: Vector, weight: Complex, response: Array
    ) -> None:
        """Write ``weight exp(-j k r) / r``, for a ``target`` relative to the panel's position."""
        self._rays.targets[ray] = self.to_local(target)
        for a in lanes(self._ports):
            to_target = target - self._rays.offsets[a]
            distance = sqrt(to_target.dot(to_target))
            inverse_distance = where(a.real, 1.0 / distance, 0.0)
            self._rays.inverse_distances[ray, a] = inverse_distance
            response[a] = phasor(-distance * self._cycles_per_metre) * inverse_distance * weight

    def _add_plane_wave(
        self, ray: Value, direction: Vector, weight: Complex, response: Array
    ) -> None:
        """Write ``weight exp(j k offset . direction)``."""
        self._rays.targets[ray] = self.to_local(direction)
        for a in lanes(self._ports):
            mask = where(a.real, 1.0, 0.0)
            self._rays.inverse_distances[ray, a] = mask
            path_difference = self._rays.offsets[a].dot(direction)
            response[a] = phasor(path_difference * self._cycles_per_metre) * mask * weight
