"""The kernel that maximises a link's capacity by gradient steps of all its antennas at once.

This file has the objective and its gradient, and :mod:`.projected_gradient` has the steps. With no
steps, the kernel only water-fills. The torch twin is :mod:`ratorch.backends.torch.gradient_ascent`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.jit.algebra import Complex, product
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import loop, tiles, when
from ratorch.backends.llvm.jit.values import Value, Variable, minimum
from ratorch.backends.llvm.link import ProblemLinks, SceneLink
from ratorch.backends.llvm.projected_gradient import PanelAscent, ascend
from ratorch.backends.llvm.rays import PanelRays
from ratorch.backends.llvm.water_filling import WaterFiller


class AscentInputs(NamedTuple):
    """The problems of a gradient ascent, where they start, and when they stop. Flags are 0 or 1.

    Attributes:
        rows: ``[B]`` the index of each problem in the geometry.
        tx: ``[B, antennas, W]`` the transmit orientations.
        rx: ``[B, antennas, W]`` the receive orientations.
    """

    rows: Any
    tx: Any
    rx: Any
    steps: Any
    tolerance: Any
    tx_rotates: Any
    rx_rotates: Any
    single_stream: Any


class AscentResult(NamedTuple):
    """The tensors that a gradient ascent fills.

    Attributes:
        tx: ``[B, antennas, W]`` the final transmit orientations.
        rx: ``[B, antennas, W]`` the final receive orientations.
        rates: ``[B, G]`` [bit/s/Hz].
        streams: ``[B, G]`` the number of streams in use.
        predicted_improvement: ``[B]`` of one more step [bit/s/Hz].
        precoder: ``[B, G, N, S]``, which must start as zeros. It is for calls with no steps. Any
            tensor with ``S = 0`` means that no precoders are wanted.
    """

    tx: Any
    rx: Any
    rates: Any
    streams: Any
    predicted_improvement: Any
    precoder: Any


@kernel
def ascend_links(geometry: Geometry, inputs: AscentInputs, out: AscentResult) -> None:
    """Run the gradient ascent of each problem."""
    links = ProblemLinks(geometry)
    tx = PanelAscent(geometry.tx, rotates=inputs.tx_rotates > 0)
    rx = PanelAscent(geometry.rx, rotates=inputs.rx_rotates > 0)
    capacity = _MeanCapacity(links, (tx, rx), inputs, out)
    for b in problems(inputs.rows.shape[0]):
        links.build(inputs.rows[b])
        tx.load(inputs.tx[b], will_step=inputs.steps > 0)
        rx.load(inputs.rx[b], will_step=inputs.steps > 0)
        out.predicted_improvement[b] = ascend(capacity, b, inputs.steps, inputs.tolerance)
        tx.store(out.tx[b])
        rx.store(out.rx[b])


class _MeanCapacity:
    """The objective of :func:`ascend`: the capacity of eq. (19), averaged over the scenes."""

    def __init__(
        self,
        links: ProblemLinks,
        panels: Sequence[PanelAscent],
        inputs: AscentInputs,
        out: AscentResult,
    ) -> None:
        self.panels = panels
        self._links, self._inputs, self._out = links, inputs, out
        self._water_filler = WaterFiller(links.m, links.n)
        self._backward = _ChannelBackward(links)
        self._rates, self._streams = scratch(links.count), scratch(links.count, kind=int)

    def evaluate(self, b: Value, step: Value) -> Value:
        tx, rx = self.panels
        water_filler, scenes, total = self._water_filler, self._links.count, Variable(0.0)
        for scene in loop(scenes):
            link = self._links[scene]
            link.compute_channel(tx.port_orientations, rx.port_orientations, water_filler.channel)
            self._rates[scene] = water_filler.solve(self._inputs.single_stream)
            self._streams[scene] = water_filler.streams
            total += self._rates[scene]
            self._write_precoder(self._out.precoder[b, scene])
            with when(self._inputs.steps > 0):
                water_filler.write_grad_channel(self._backward.grad_channel)
                self._backward.add_gradient(link, tx, rx)
        for panel in self.panels:
            panel.compute_direction(scale=1.0 / scenes)
        return total / scenes

    def record(self, b: Value) -> None:
        for scene in loop(self._links.count):
            self._out.rates[b, scene] = self._rates[scene]
            self._out.streams[b, scene] = self._streams[scene]

    def _write_precoder(self, out: Array) -> None:
        for s in loop(minimum(self._water_filler.streams, out.shape[1])):
            for n in loop(self._links.n):
                out[n, s] = self._water_filler.precoder[s, n]


class _ChannelBackward:
    """The backward pass of :meth:`SceneLink.compute_channel`, which must have just run.

    Attributes:
        grad_channel: ``[M, N]`` for the caller to fill. The objective changes by
            ``Re sum(grad_channel * dH)``.
    """

    def __init__(self, links: ProblemLinks) -> None:
        m, n = links.m, links.n
        self.grad_channel = scratch(m, n, kind=Complex)
        self._grad_channel_transposed = scratch(n, m, kind=Complex)
        self._grad_tx_gains = scratch(links.tx_direct_rays + links.max_paths, n)
        self._grad_rx_gains = scratch(links.rx_direct_rays + links.max_paths, m)
        self._grad_rx_direct_transposed = scratch(links.direct.shape[1], n)

    def add_gradient(self, link: SceneLink, tx: PanelAscent, rx: PanelAscent) -> None:
        """Backpropagate to the gains and on to the orientations, and add to the ports' gradient."""
        for component in loop(link.geometry.direct_components):
            self._backpropagate_direct_rays(link, component)
        for n, m in tiles(link.n, link.m):
            self._grad_channel_transposed[n, m] = self.grad_channel[m, n]

        grad_paths = self._grad_tx_gains.after(link.tx_direct_rays)
        _backpropagate_paths(link.tx, link.rx, link.path_count, self.grad_channel, grad_paths)
        ray_count = link.tx_direct_rays + link.path_count
        link.geometry.tx.element.add_gradient(
            link.tx, tx.port_orientations, ray_count, self._grad_tx_gains, tx.port_gradient
        )

        grad_paths = self._grad_rx_gains.after(link.rx_direct_rays)
        transposed = self._grad_channel_transposed
        _backpropagate_paths(link.rx, link.tx, link.path_count, transposed, grad_paths)
        ray_count = link.rx_direct_rays + link.path_count
        link.geometry.rx.element.add_gradient(
            link.rx, rx.port_orientations, ray_count, self._grad_rx_gains, rx.port_gradient
        )

    def _backpropagate_direct_rays(self, link: SceneLink, component: Value) -> None:
        tx_gains, rx_gains = link.direct_gains(component)
        for m, n in tiles(link.m, link.n):
            grad_gain_product = self.grad_channel[m, n].real_of(link.direct[m, n])
            self._grad_tx_gains[component * link.m + m, n] = grad_gain_product * rx_gains[n, m]
            self._grad_rx_direct_transposed[m, n] = grad_gain_product * tx_gains[m, n]
        for column, rows in tiles(link.n, link.m):
            gradient = self._grad_rx_direct_transposed[rows, column]
            self._grad_rx_gains[component * link.n + column, rows] = gradient


def _backpropagate_paths(
    rays: PanelRays, far_rays: PanelRays, paths: Value, grad_channel: Array, out: Array
) -> None:
    """Write to ``out`` ``[L, A]`` the derivative in one panel's gains along the paths.

    Args:
        grad_channel: With a row for each port of the far panel, and a column for each of this one.
    """
    far_ports, ports = grad_channel.shape
    for path, a, grad_response in product(
        paths, far_ports, ports, far_rays.path_response.at, grad_channel.at
    ):
        out[path, a] = rays.array_response[path, a].real_of(grad_response)
