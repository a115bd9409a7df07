"""The subproblem of one receive antenna, eq. (35), with the precoder and all other antennas fixed.

The torch twin is :mod:`ratorch.backends.torch.subproblem`. The antenna's row of the
effective channel ``H F`` is linear in its gains along its rays, eqs. (24) and (37):

    y[s] = sum_r ray_coefficients[s, r] * gain(orientation, ray r)
"""

from collections.abc import Callable, Iterator
from typing import Any

from ratorch.backends.llvm.cap import ZERO
from ratorch.backends.llvm.element import OrientedElement, differentiate
from ratorch.backends.llvm.inverse_covariance import InverseCovariance
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum, Vector, VectorVariable, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import WIDTH, ZEROS, Value, Variable, maximum
from ratorch.backends.llvm.link import ProblemLinks
from ratorch.backends.llvm.water_filling import WaterFiller

ALL_LANES = Lanes(0, WIDTH)


class ReceiveSubproblem:
    """The rate that the selected receive antenna adds, as a function of its orientation.

    Call :meth:`start` for each scene. Then, for each antenna, call :meth:`select` and exclude the
    antenna from ``covariance``. Values are means over the problem's scenes [nat/s/Hz].

    Attributes:
        directions: ``[G, R]`` the directions of the selected antenna's rays.
        rows_shape: ``(G, ports, S)``, that of an antenna's rows at one orientation.
    """

    def __init__(self, links: ProblemLinks, max_streams: Value) -> None:
        self.links = links
        self.element: Any = links.geometry.rx.element
        self.cap = links.geometry.rx.cap
        self.covariance = InverseCovariance(links, max_streams)
        self._antenna = Variable(0)
        scenes, max_rays = links.count, links.rx_direct_rays + links.max_paths
        self.rows_shape = (scenes, self.element.ports, max_streams)
        self.directions = scratch(scenes, max_rays, kind=Vector)
        # A ray's coefficient is the product of a transmit factor, which all antennas share, and a
        # receive factor, which all streams share.
        self._tx_factors = scratch(scenes, max_streams, max_rays, kind=Complex, spare=WIDTH)
        self._rx_factors = scratch(max_rays, kind=Complex, spare=WIDTH)
        self._ray_coefficients = scratch(scenes, max_streams, max_rays, kind=Complex)
        # These are for one orientation in each lane.
        self._trial_gains = scratch(max_rays, WIDTH)
        self._trial_rows = scratch(*self.rows_shape, WIDTH, kind=Complex)
        # These are for a single orientation.
        self._gains, self._gain_slopes = scratch(max_rays), scratch(max_rays)
        self._row = scratch(max_streams, kind=Complex)

    def each_scene(self) -> Iterator[tuple[Value, Value]]:
        """Loop over the scenes of the problem, and yield each with its number of rays."""
        for scene in loop(self.links.count):
            yield scene, self._ray_count(scene)

    def start(self, scene: Value, water_filler: WaterFiller) -> Value:
        """Fix the precoder of a scene that was just water-filled. Return the total leverage."""
        link, precoder = self.links[scene], water_filler.precoder
        for s in loop(water_filler.streams):
            factors = self._tx_factors[scene, s]
            scale = 1.0 / sqrt(1.0 + water_filler.stream_snr[s])
            for r in lanes(self._ray_count(scene)):
                factors[r] = Complex(0.0, 0.0)
            for component in loop(link.geometry.direct_components):
                for n in lanes(link.n):
                    factors[n + component * link.n] = precoder[s, n] * scale
            for path in loop(link.path_count):
                beam = ComplexSum()
                for n in lanes(link.n):
                    beam.add(link.tx.path_response[path, n], precoder[s, n])
                factors[link.rx_direct_rays + path] = beam.sum() * scale
        return self.covariance.start(scene, water_filler)

    def select(self, antenna: Value) -> None:
        """Find the rays of ``antenna`` and their coefficients, eq. (26)."""
        self._antenna.set(antenna)
        for scene, ray_count in self.each_scene():
            link, factors = self.links[scene], self._rx_factors
            for component in loop(link.geometry.direct_components):
                tx_gains, _ = link.direct_gains(component)
                for n in lanes(link.n):
                    factors[n + component * link.n] = link.direct[antenna, n] * tx_gains[antenna, n]
            for path in loop(link.path_count):
                factors[link.rx_direct_rays + path] = link.rx.array_response[path, antenna]
            for r in lanes(ray_count):
                self.directions[scene, r] = link.rx.direction(r, antenna).where(r.real, ZERO)
                rx_factor = factors[r].where(r.real)
                for s in loop(self.covariance.streams[scene]):
                    self._ray_coefficients[scene, s, r] = rx_factor * self._tx_factors[scene, s, r]

    def tabulate(self, antenna: Value, orientations: Array, out: Array) -> None:
        """Select ``antenna``, and write its rows at ``orientations`` ``[C]`` to ``out``."""
        self.select(antenna)
        for c in lanes(orientations.shape[0]):
            self._write_rows(orientations[c], out, c)

    def evaluate(self, orientations: Vector) -> Value:
        """Return the value of the orientation in each lane."""
        self._write_rows(orientations, self._trial_rows, ALL_LANES)
        return self.covariance.added_rate(self._trial_rows, [ALL_LANES])[0]

    def accept(self, lane: Value) -> None:
        """Turn the antenna to the orientation in one lane of the last :meth:`evaluate`."""
        self.covariance.replace(self._antenna, self._trial_rows, lane)

    def value_and_gradient(self, orientation: Vector) -> tuple[Value, Vector]:
        """Return the value of one orientation, and its Euclidean gradient, eq. (38)."""
        if isinstance(self.element, OrientedElement):
            return differentiate(self.evaluate, orientation, self.element.rolls)
        value, gradient = Variable(0.0), VectorVariable(Vector(ZEROS, ZEROS, ZEROS))
        for scene, ray_count in self.each_scene():
            directions = self.directions[scene]
            for r in lanes(ray_count):
                cosines = orientation.dot(directions[r])
                self._gains[r], self._gain_slopes[r] = self.element.gain_and_slope(cosines)
            product_row, snr = self.covariance.apply(scene, self.compute_row(scene, self._gains.at))
            value += log1p(maximum(snr, 0.0))
            for r in lanes(ray_count):
                grad_cosines = self.backpropagate(scene, product_row, r) * self._gain_slopes[r]
                gradient += directions[r] * (grad_cosines * (2.0 / (1.0 + snr)))
        per_scene = 1.0 / self.links.count
        return value * per_scene, gradient.map(Value.sum) * per_scene

    def compute_row(self, scene: Value, gains: Callable[[Lanes], Value]) -> Array:
        """Return the row ``y`` ``[S]`` of an antenna whose gains along rays ``r`` are gains(r)."""
        for s in loop(self.covariance.streams[scene]):
            entry = ComplexSum()
            for r in lanes(self._ray_count(scene)):
                entry.add(self._ray_coefficients[scene, s, r], gains(r))
            self._row[s] = entry.sum()
        return self._row

    def backpropagate(self, scene: Value, product_row: Array, rays: Lanes) -> Value:
        """Return half the derivative of ``y P y^H`` in the gains of ``rays``, given ``y P``."""
        derivative = Variable(ZEROS)
        for s in loop(self.covariance.streams[scene]):
            derivative += self._ray_coefficients[scene, s, rays].real_of(product_row[s].conj())
        return derivative.get()

    def _write_rows(self, orientations: Vector, out: Array, block: Lanes) -> None:
        """Write the rows for the orientation in each lane to a block of ``[G, ports, S, C]``."""
        antennas, gains = self.links.geometry.rx.antenna_count, self._trial_gains
        for port in each(self.element.ports):
            gain = self.element.gain_function(orientations, self._antenna + port * antennas)
            for scene, ray_count in self.each_scene():
                axes = self.links[scene].rx.axes
                for r in loop(ray_count):
                    gains[r, ALL_LANES] = gain(self.directions[scene, r], axes[r])
                streams = self.covariance.streams[scene]
                coefficients = self._ray_coefficients[scene]
                for s, _, entry in product(streams, ray_count, WIDTH, coefficients.at, gains.at):
                    out[scene, port, s, block] = entry

    def _ray_count(self, scene: Value) -> Value:
        return self.links.rx_direct_rays + self.links.path_counts[scene]
