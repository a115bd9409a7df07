"""What one receive antenna adds to the others, as in :mod:`ratorch.backends.torch.coordinate_pass`.

With ``P`` the inverse of ``I + sum y^H y`` over the rows ``y`` of the other antennas, an antenna
adds ``log(1 + y P y^H)`` to the capacity. Streams are scaled so that the inverse over all antennas
starts as the identity, and rank-one updates keep it current.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from ratorch.backends.llvm.jit.algebra import Complex, ComplexSum
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import Lanes, each, lanes, loop
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import LANE, ZEROS, Value, Variable, maximum, where
from ratorch.backends.llvm.link import Links
from ratorch.backends.llvm.modes import Modes


class Reception:
    """The rows of ``H @ root`` for each member of a group, and what a changed row is worth."""

    def __init__(self, links: Links, modes: Modes) -> None:
        self.modes, self.group, most = modes, links.scenes.group, modes.most
        self.streams = scratch(self.group, kind=int)
        self.others = scratch(self.group, most, most, kind=Complex)
        self._rows = scratch(self.group, links.m, most, kind=Complex)
        self._inverse = scratch(self.group, most, most, kind=Complex)
        self._new, self._filtered = scratch(2, most, kind=Complex), scratch(most, kind=Complex)
        self.antennas, self.ports = links.scenes.rx.antennas, links.scenes.rx.element.ports

    def members(self) -> Iterator[tuple[Value, Value]]:
        """Each member of the group, with its number of streams."""
        for member in loop(self.group):
            yield member, self.streams[member]

    def prepare(self, member: Value) -> Value:
        """Take the rows from ``modes``, and return the antennas' total leverage."""
        modes, leverage = self.modes, Variable(ZEROS)
        self.streams[member] = modes.streams
        for k in lanes(modes.streams):
            scale = 1.0 / sqrt(1.0 + modes.load[k])
            leverage += modes.load[k] * scale**2
            for m in loop(modes.m):
                self._rows[member, m, k] = (modes.received[m, k] * scale).where(k.real)
            for j in loop(modes.streams):
                self._inverse[member, j, k] = Complex(
                    where((LANE + k.start).equals(j), 1.0, 0.0), 0.0
                )
        return leverage.sum()

    def single_out(self, antenna: Value) -> None:
        """Make ``others`` the inverse ``P`` without ``antenna``."""
        for member, streams in self.members():
            inverse, others = self._inverse[member], self.others[member]
            self._update(inverse, others, self._rows[member, antenna], streams, sign=-1.0)
            for port in each(self.ports - 1):
                row = self._rows[member, antenna + (port + 1) * self.antennas]
                self._update(others, others, row, streams, sign=-1.0)

    def worth(self, rows: Array, blocks: Sequence[Lanes]) -> list[Value]:
        """What that antenna adds with some blocks of the ``rows`` ``[G, ports, K, C]`` [nat/s/Hz].

        With two ports that is ``log det(I + Y P Y^H)``.
        """
        totals = [Variable(ZEROS) for _ in blocks]
        for member, streams in self.members():
            form, own = self.others[member], rows[member]
            snrs = [Variable(snr) for snr in _quadratic(form, own[0], streams, blocks)]
            for _ in each(self.ports - 1):
                seconds = _quadratic(form, own[1], streams, blocks)
                for snr, second, block in zip(snrs, seconds, blocks, strict=True):
                    shared = _bilinear(form, own[0], own[1], streams, block).energy()
                    snr += second + maximum(snr * second - shared, 0.0)
            for total, snr in zip(totals, snrs, strict=True):
                total += log1p(snr)
        return [total * (1.0 / self.group) for total in totals]

    def replace(self, antenna: Value, rows: Array, candidate: Any) -> None:
        """Give ``antenna`` one of the ``rows`` ``[G, ports, K, C]``.

        The new rows join before the old ones leave, so that no stream is ever left unserved and the
        inverse keeps its digits at any SNR.
        """
        for member, streams in self.members():
            inverse = self._inverse[member]
            for port in each(self.ports):
                for k in lanes(streams):
                    self._new[port, k] = rows[member, port, k, candidate].where(k.real)
                self._update(inverse, inverse, self._new[port], streams, sign=1.0)
            for port in each(self.ports):
                old = self._rows[member, antenna + port * self.antennas]
                self._update(inverse, inverse, old, streams, sign=-1.0)
                for k in lanes(streams):
                    old[k] = self._new[port, k]

    def filtered(self, inverse: Array, row: Array, streams: Value) -> tuple[Array, Value]:
        """``row @ inverse``, and ``row @ inverse @ row^H``."""
        size = Variable(ZEROS)
        for k in lanes(streams):
            total = ComplexSum()
            for j in loop(streams):
                total.add(inverse[j, k], row[j])
            self._filtered[k] = total
            size += where(k.real, total.real_of(row[k].conj()), 0.0)
        return self._filtered, size.sum()

    def _update(self, inverse: Array, out: Array, row: Array, streams: Value, sign: float) -> None:
        """Sherman and Morrison's inverse after ``row`` joins (+1) or leaves (-1)."""
        filtered, size = self.filtered(inverse, row, streams)
        factor = -sign / maximum(1.0 + sign * size, 1e-15)
        for k in lanes(streams):
            change = filtered[k] * factor
            for j in loop(streams):
                out[j, k] = inverse[j, k].plus(change, filtered[j].conj())


def _quadratic(form: Array, rows: Array, streams: Value, blocks: Sequence[Lanes]) -> list[Value]:
    """``y form y^H`` for each block of ``rows`` ``[K, C]``."""
    halves = [Variable(ZEROS) for _ in blocks]
    for k in loop(streams):
        # The form is Hermitian, so its upper half and half its diagonal give half the sum.
        sums = [ComplexSum(rows[k, block] * (0.5 * form[k, k].real)) for block in blocks]
        for j in loop(k):
            for total, block in zip(sums, blocks, strict=True):
                total.add(rows[j, block], form[j, k])
        for half, total, block in zip(halves, sums, blocks, strict=True):
            half += total.real_of(rows[k, block].conj())
    return [maximum(2.0 * half, 0.0) for half in halves]


def _bilinear(form: Array, left: Array, right: Array, streams: Value, block: Lanes) -> Complex:
    """``x form y^H`` for a block of ``left`` and of ``right`` ``[K, C]``."""
    total = ComplexSum()
    for k in loop(streams):
        column = ComplexSum()
        for j in loop(streams):
            column.add(left[j, block], form[j, k])
        total.add(column, right[k, block].conj())
    return total
