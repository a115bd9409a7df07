"""The matrix ``P_m`` of eq. (30), which gives the rate that one receive antenna adds.

Let ``y`` be a port's row of the effective channel ``H F``. By eq. (29), the port adds
``log(1 + y P y^H)`` to the capacity, where ``P`` is the inverse of ``I + sum y^H y`` over the other
antennas. Rank-one updates keep the inverse current as the antennas turn, as in eq. (32).

Each stream is scaled by ``1 / sqrt(1 + SNR)``, so the inverse over all antennas starts as the
identity. The torch twin, in :mod:`ratorch.backends.torch.coordinate_pass`, uses Cholesky factors.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import LANE, ZEROS, Value, Variable, maximum, where
from ratorch.backends.llvm.link import ProblemLinks
from ratorch.backends.llvm.water_filling import WaterFiller

# The sign of a rank-one update.
ADD, REMOVE = 1.0, -1.0


class InverseCovariance:
    """The rows of ``H F``, and the inverse of ``I + F^H H^H H F``, in each scene of a problem.

    Attributes:
        streams: ``[G]`` the number of streams.
        without_antenna: ``[G, S, S]`` the matrix ``P`` for the antenna that was last excluded.
    """

    def __init__(self, links: ProblemLinks, max_streams: Value) -> None:
        self._scenes, self._m = links.count, links.m
        self._antennas = links.geometry.rx.antenna_count
        self._ports = links.geometry.rx.element.ports
        self.streams = scratch(links.count, kind=int)
        self.without_antenna = scratch(links.count, max_streams, max_streams, kind=Complex)
        self._inverse = scratch(links.count, max_streams, max_streams, kind=Complex)
        self._rows = scratch(links.count, links.m, max_streams, kind=Complex)
        self._new_rows = scratch(2, max_streams, kind=Complex)
        self._product = scratch(max_streams, kind=Complex)

    def start(self, scene: Value, water_filler: WaterFiller) -> Value:
        """Start from a water-filled channel. Return the total leverage, ``sum SNR / (1 + SNR)``."""
        leverage = Variable(ZEROS)
        self.streams[scene] = water_filler.streams
        for s in lanes(water_filler.streams):
            scale = 1.0 / sqrt(1.0 + water_filler.stream_snr[s])
            leverage += water_filler.stream_snr[s] * scale**2
            for m in loop(self._m):
                row = water_filler.effective_channel[m, s] * scale
                self._rows[scene, m, s] = row.where(s.real)
            for j in loop(water_filler.streams):
                on_diagonal = (LANE + s.start).equals(j)
                self._inverse[scene, j, s] = Complex(where(on_diagonal, 1.0, 0.0), 0.0)
        return leverage.sum()

    def exclude(self, antenna: Value) -> None:
        """Set ``without_antenna`` to the inverse over all other antennas."""
        for scene, streams in self._each_scene():
            out, rows = self.without_antenna[scene], self._rows[scene]
            self._update(self._inverse[scene], REMOVE, rows[antenna], streams, out)
            for _ in each(self._ports - 1):
                self._update(out, REMOVE, rows[antenna + self._antennas], streams, out)

    def added_rate(self, rows: Array, blocks: Sequence[Lanes]) -> list[Value]:
        """Return the rate that the excluded antenna adds with each candidate [nat/s/Hz].

        That is the mean over the scenes of ``log det(I + Y P Y^H)``. ``Y`` has a row for each port.

        Args:
            rows: ``[G, ports, S, C]`` the candidates' rows.
            blocks: Which candidates to evaluate. Several blocks at once hide the CPU's latency.
        """
        totals = [Variable(ZEROS) for _ in blocks]
        for scene, streams in self._each_scene():
            inverse, ports = self.without_antenna[scene], rows[scene]
            snrs = [Variable(snr) for snr in _quadratic_forms(inverse, ports[0], streams, blocks)]
            for _ in each(self._ports - 1):
                # The determinant of [[1 + a, c], [conj(c), 1 + b]] is 1 + a + b + (a b - |c|^2).
                second_snrs = _quadratic_forms(inverse, ports[1], streams, blocks)
                for snr, second_snr, block in zip(snrs, second_snrs, blocks, strict=True):
                    coupling = _bilinear_form(inverse, ports[0], ports[1], streams, block)
                    snr += second_snr + maximum(snr * second_snr - coupling.energy(), 0.0)
            for total, snr in zip(totals, snrs, strict=True):
                total += log1p(snr)
        return [total * (1.0 / self._scenes) for total in totals]

    def replace(self, antenna: Value, rows: Array, candidate: Any) -> None:
        """Give ``antenna`` the rows of one ``candidate`` in ``rows`` ``[G, ports, S, C]``.

        The new rows are added before the old ones are removed. So no stream is ever without an
        antenna, and the inverse keeps its digits at any SNR.
        """
        for scene, streams in self._each_scene():
            inverse = self._inverse[scene]
            for port in each(self._ports):
                for s in lanes(streams):
                    self._new_rows[port, s] = rows[scene, port, s, candidate].where(s.real)
                self._update(inverse, ADD, self._new_rows[port], streams, inverse)
            for port in each(self._ports):
                row = self._rows[scene, antenna + port * self._antennas]
                self._update(inverse, REMOVE, row, streams, inverse)
                for s in lanes(streams):
                    row[s] = self._new_rows[port, s]

    def apply(self, scene: Value, row: Array) -> tuple[Array, Value]:
        """Return ``y P`` ``[S]`` and ``y P y^H``, for a ``row`` ``y`` of the excluded antenna."""
        return self._multiply(row, self.without_antenna[scene], self.streams[scene])

    def _each_scene(self) -> Iterator[tuple[Value, Value]]:
        for scene in loop(self._scenes):
            yield scene, self.streams[scene]

    def _multiply(self, row: Array, matrix: Array, streams: Value) -> tuple[Array, Value]:
        quadratic_form = Variable(ZEROS)
        for s in lanes(streams):
            entry = ComplexSum()
            for j in loop(streams):
                entry.add(matrix[j, s], row[j])
            self._product[s] = entry
            quadratic_form += where(s.real, entry.real_of(row[s].conj()), 0.0)
        return self._product, quadratic_form.sum()

    def _update(self, inverse: Array, sign: float, row: Array, streams: Value, out: Array) -> None:
        """Write ``(inverse^-1 + sign row^H row)^-1`` to ``out``, by Sherman and Morrison."""
        product, quadratic_form = self._multiply(row, inverse, streams)
        factor = -sign / maximum(1.0 + sign * quadratic_form, 1e-15)
        for s in lanes(streams):
            scaled = product[s] * factor
            for j in loop(streams):
                out[j, s] = inverse[j, s].plus(scaled, product[j].conj())


def _quadratic_forms(
    matrix: Array, rows: Array, streams: Value, blocks: Sequence[Lanes]
) -> list[Value]:
    """Return ``y matrix y^H`` for each candidate ``y`` in the ``blocks`` of ``rows`` ``[S, C]``."""
    # The matrix is Hermitian, so its upper triangle and half of its diagonal give half of the sum.
    halves = [Variable(ZEROS) for _ in blocks]
    for s in loop(streams):
        half_diagonal = 0.5 * matrix[s, s].real
        columns = [ComplexSum(rows[s, block] * half_diagonal) for block in blocks]
        for j in loop(s):
            for column, block in zip(columns, blocks, strict=True):
                column.add(rows[j, block], matrix[j, s])
        for half, column, block in zip(halves, columns, blocks, strict=True):
            half += column.real_of(rows[s, block].conj())
    return [maximum(2.0 * half, 0.0) for half in halves]


def _bilinear_form(
    matrix: Array, left: Array, right: Array, streams: Value, block: Lanes
) -> Complex:
    """Return ``x matrix y^H`` for one ``block`` of ``left`` and of ``right`` ``[S, C]``."""
    total = ComplexSum()
    for s in loop(streams):
        column = ComplexSum()
        for j in loop(streams):
            column.add(left[j, block], matrix[j, s])
        total.add(column, right[s, block].conj())
    return total
