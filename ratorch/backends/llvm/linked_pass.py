"""The kernel of :mod:`.coordinate_pass` for a receive panel whose antennas are linked in groups.

With the precoder fixed, the rate is ``log det(I + sum y^H y)`` over the ports' rows ``y`` of
``H F``, eq. (28). A group has many rows, so each of its candidates factorises this matrix anew. The
torch twin is :class:`ratorch.problem.objectives.link.LinkCapacity`.
"""

from collections.abc import Iterator
from typing import Any

from ratorch.backends.llvm.coordinate_pass import LinkPass, PassInputs
from ratorch.backends.llvm.geometry import Geometry
from ratorch.backends.llvm.group_pass import make_group_update
from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import Lanes, each, loop
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable
from ratorch.backends.llvm.ldl import LaneFactorisation, lower_triangle
from ratorch.backends.llvm.link import ProblemLinks
from ratorch.backends.llvm.subproblem import ALL_LANES, ReceiveSubproblem
from ratorch.backends.llvm.water_filling import WaterFiller
from ratorch.problem.updates import AntennaUpdate


@kernel
def update_receive_groups(
    geometry: Geometry, inputs: PassInputs, rule: AntennaUpdate, out: Array
) -> None:
    """Water-fill each problem, update its groups of receive antennas, and write them to ``out``."""
    setup = LinkPass(geometry, inputs)
    rate = _LinkRate(setup.links, setup.water_filler.max_streams)
    update = make_group_update(rate, rule)
    for b in problems(inputs.rows.shape[0]):
        for scene in setup.water_fill_scenes(b):
            rate.start(scene, setup.water_filler)
        for round_index in loop(update.rounds):
            update.run_round(b, round_index, setup.rx.antennas)
        setup.rx.store(out[b])


class _LinkRate:
    """The :class:`GroupObjective` of a link: the sum of its scenes' rates [nat/s/Hz].

    An antenna's entry of the channels is its rows ``[G, ports, S, C]``. As everywhere in
    :class:`ReceiveSubproblem`, each stream of these is divided by ``sqrt(1 + SNR)``.
    """

    def __init__(self, links: ProblemLinks, max_streams: Value) -> None:
        self._antenna = ReceiveSubproblem(links, max_streams)
        self.panel = links.geometry.rx
        self.entry_shape: tuple[Any, ...] = self._antenna.rows_shape
        self._scenes, self._streams = links.count, self._antenna.covariance.streams
        self._stream_scales = scratch(links.count, max_streams)
        # The lower triangle of the scaled rows' Gram matrix.
        self._gram = scratch(links.count, max_streams, max_streams, kind=Complex)
        self._factors = LaneFactorisation(max_streams)

    def start(self, scene: Value, water_filler: WaterFiller) -> None:
        """Fix the precoder of a scene that was just water-filled."""
        self._antenna.start(scene, water_filler)
        rows, scales = water_filler.effective_channel, self._stream_scales[scene]
        for s in loop(water_filler.streams):
            scales[s] = sqrt(1.0 + water_filler.stream_snr[s])
        for i, j in lower_triangle(water_filler.streams):
            entry = ComplexSum(Complex(0.0, 0.0))
            for m in loop(self.panel.port_count):
                entry.add(rows[m, i], rows[m, j].conj())
            self._gram[scene, i, j] = entry * (1.0 / (scales[i] * scales[j]))

    def write_channels(self, antenna: Value, orientations: Array, out: Array) -> None:
        self._antenna.tabulate(antenna, orientations, out)

    def update(self, sign: float, channels: Array, size: Value, candidate: Any) -> None:
        for scene in loop(self._scenes):
            for y in self._each_port(channels, size, scene):
                for i, j in lower_triangle(self._streams[scene]):
                    self._gram[scene, i, j] += y[i, candidate] * y[j, candidate].conj() * sign

    def evaluate(self, channels: Array, size: Value, block: Lanes) -> Value:
        total = Variable(ZEROS)
        for scene in loop(self._scenes):
            streams, scales = self._streams[scene], self._stream_scales[scene]
            for i, j in lower_triangle(streams):
                entry = ComplexSum(self._gram[scene, i, j] + Complex(ZEROS, ZEROS))
                for y in self._each_port(channels, size, scene):
                    entry.add(y[i, block], y[j, block].conj())
                self._factors.gram[i, j, ALL_LANES] = entry * (scales[i] * scales[j])
            self._factors.factorise(streams)
            total += self._factors.log_det(streams)
        return total.get()

    def _each_port(self, channels: Array, size: Value, scene: Value) -> Iterator[Array]:
        """Loop over a group's ports, and yield each one's rows ``[S, C]`` in one scene."""
        for member in loop(size):
            for port in each(self.panel.element.ports):
                yield channels[member, scene, port]
