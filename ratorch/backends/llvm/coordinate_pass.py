"""The kernel that updates each receive antenna in turn: one half of the paper's Algorithm 2.

The other half is the same kernel on the transposed link, by the reciprocity of eq. (55). The torch
twin is :mod:`ratorch.backends.torch.coordinate_pass`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ratorch.backends.llvm.candidates import CandidateTable
from ratorch.backends.llvm.frank_wolfe import frank_wolfe, try_closed_forms
from ratorch.backends.llvm.geometry import Geometry, PanelGeometry
from ratorch.backends.llvm.jit.algebra import Vector
from ratorch.backends.llvm.jit.arrays import Array, problems, scratch
from ratorch.backends.llvm.jit.compiler import kernel
from ratorch.backends.llvm.jit.flow import Lanes, lanes, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import WIDTH, Value, Variable
from ratorch.backends.llvm.link import ProblemLinks, allocate_port_orientations, repeat_for_ports
from ratorch.backends.llvm.subproblem import ReceiveSubproblem
from ratorch.backends.llvm.water_filling import WaterFiller
from ratorch.problem.updates import AntennaUpdate, BestCandidate


class PassInputs(NamedTuple):
    """The problems of a coordinate pass, and where they start.

    Attributes:
        rows: ``[B]`` the index of each problem in the geometry.
        tx: ``[B, antennas, W]`` the transmit orientations, which stay fixed.
        rx: ``[B, antennas, W]`` the receive orientations.
        power: ``[B]`` the transmit power to assume, as a multiple of the true one.
        single_stream: 1 to use the strongest mode alone, and otherwise 0.
    """

    rows: Any
    tx: Any
    rx: Any
    power: Any
    single_stream: Any


@kernel
def update_receive_antennas(
    geometry: Geometry, inputs: PassInputs, rule: AntennaUpdate, out: Array
) -> None:
    """Water-fill each problem, update its receive antennas, and write them to ``out``."""
    setup = LinkPass(geometry, inputs)
    subproblem = ReceiveSubproblem(setup.links, setup.water_filler.max_streams)
    table = None
    if isinstance(rule, BestCandidate):
        table = CandidateTable(rule, geometry.rx, 1, subproblem.rows_shape)
    for b in problems(inputs.rows.shape[0]):
        mean_leverage = Variable(0.0)
        for scene in setup.water_fill_scenes(b):
            leverage = subproblem.start(scene, setup.water_filler)
            mean_leverage += leverage / (setup.links.count * geometry.rx.antenna_count)
        if table is None:
            _run_frank_wolfe(subproblem, setup.rx.antennas)
        else:
            _choose_candidates(subproblem, table, b, mean_leverage.get(), setup.rx.antennas)
        setup.rx.store(out[b])


class LinkPass:
    """The scratch memory and the first step of a pass over single or linked receive antennas."""

    def __init__(self, geometry: Geometry, inputs: PassInputs) -> None:
        self._inputs = inputs
        self.links = ProblemLinks(geometry)
        self.water_filler = WaterFiller(self.links.m, self.links.n)
        self.tx, self.rx = PanelOrientations(geometry.tx), PanelOrientations(geometry.rx)

    def water_fill_scenes(self, b: Value) -> Iterator[Value]:
        """Load problem ``b``, and loop over its scenes, each just after it is water-filled."""
        inputs, links = self._inputs, self.links
        links.build(inputs.rows[b], sqrt(inputs.power[b]))
        self.tx.load(inputs.tx[b])
        self.rx.load(inputs.rx[b])
        for scene in loop(links.count):
            links[scene].compute_channel(self.tx.ports, self.rx.ports, self.water_filler.channel)
            self.water_filler.solve(inputs.single_stream)
            yield scene


class PanelOrientations:
    """The orientations of one panel in scratch memory, for its ``antennas`` and its ``ports``."""

    def __init__(self, panel: PanelGeometry) -> None:
        self._panel = panel
        self.antennas = scratch(panel.antenna_count, kind=panel.element.orientation_type)
        self.ports = allocate_port_orientations(panel)

    def load(self, orientations: Array) -> None:
        """Read both from ``orientations`` ``[antennas, W]``."""
        for a in lanes(self._panel.antenna_count):
            self.antennas[a] = orientations.vectors(self.antennas.kind)[a]
        repeat_for_ports(self._panel, self.antennas, self.ports)

    def store(self, out: Array) -> None:
        """Write those of the antennas to ``out`` ``[antennas, W]``."""
        for antenna in loop(self._panel.antenna_count):
            out.vectors(self.antennas.kind)[antenna] = self.antennas[antenna]


def _run_frank_wolfe(subproblem: ReceiveSubproblem, orientations: Array) -> None:
    """Run Algorithm 1 on each antenna, from the best of its orientation and the closed forms."""
    for antenna in loop(orientations.shape[0]):
        subproblem.select(antenna)
        subproblem.covariance.exclude(antenna)
        if orientations.kind is Vector:
            try_closed_forms(subproblem, orientations, antenna)
        frank_wolfe(subproblem, orientations, antenna)


def _choose_candidates(
    subproblem: ReceiveSubproblem,
    table: CandidateTable,
    problem: Value,
    temperature: Value,
    orientations: Array,
) -> None:
    """In each round, give each antenna in turn its best candidate under the noise."""
    covariance, antennas = subproblem.covariance, orientations.shape[0]
    table.load_candidates(problem)
    for round_index in loop(table.rounds):
        for antenna in loop(antennas):
            rows = table.entries_from(antenna)[0]
            with when(round_index.equals(0)):
                table.start_antenna(antenna, orientations[antenna])
                subproblem.tabulate(antenna, table.orientations, rows)
            covariance.exclude(antenna)
            _evaluate_candidates(subproblem, rows, table.values)
            best = table.noisy_argmax(problem, round_index, antenna, temperature)
            with when(~best.equals(table.chosen[antenna])):
                covariance.replace(antenna, rows, best)
                table.chosen[antenna] = best
    for antenna in loop(antennas):
        with when(table.chosen[antenna] > 0):
            orientations[antenna] = table.orientations[table.chosen[antenna]]


def _evaluate_candidates(subproblem: ReceiveSubproblem, rows: Array, out: Array) -> None:
    """Write to ``out`` ``[C]`` the rate that each candidate adds, two blocks at a time."""
    count = out.shape[0]
    for start in loop(count, step=2 * WIDTH):
        first, second = Lanes(start, count), Lanes(start + WIDTH, count)
        out[first], out[second] = subproblem.covariance.added_rate(rows, [first, second])
