"""The best precoder for one channel, and its rate: eqs. (21) to (23).

The torch twin is :func:`ratorch.problem.precoding.water_filling`.
"""

import math

from ratorch.backends.llvm.eigenmodes import Eigenmodes
from ratorch.backends.llvm.jit.algebra import Complex, product
from ratorch.backends.llvm.jit.arrays import Array, scratch
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import log1p, sqrt
from ratorch.backends.llvm.jit.values import ZEROS, Value, Variable, maximum, minimum, where
from ratorch.problem.constants import GRAM_ROUNDOFF, MAX_CHANNEL_NORM


class WaterFiller:
    """Water-fills one channel at a time. Write ``channel``, and then call :meth:`solve`.

    Attributes:
        channel: ``[M, N]`` the matrix ``H``.
        streams: The number ``S`` of streams that get power.
        precoder: ``[S, N]`` the transpose of ``F``, where the covariance is ``Q = F F^H``.
        effective_channel: ``[M, S]`` the product ``H F``, whose columns are orthogonal.
        stream_snr: ``[S]`` the squared norms of those columns.
    """

    def __init__(self, m: Value, n: Value) -> None:
        self._m, self._n = m, n
        self.max_streams = minimum(m, n)
        self.channel = scratch(m, n, kind=Complex)
        self.streams = Variable(0)
        self.precoder = scratch(self.max_streams, n, kind=Complex)
        self.effective_channel = scratch(m, self.max_streams, kind=Complex)
        self.stream_snr = scratch(self.max_streams)
        self._modes = Eigenmodes(self.channel)
        self._noise_floors = scratch(self.max_streams)
        self._precoder_columns = scratch(n, self.max_streams, kind=Complex)

    def solve(self, single_stream: Value) -> Value:
        """Set the attributes, and return the rate [bit/s/Hz], or NaN if the channel overflows.

        Args:
            single_stream: 1 to give all power to the strongest mode, as in eq. (63); otherwise 0.
        """
        energy = self._modes.decompose()
        self._compute_noise_floors(energy)
        self._compute_precoder(self._find_water_level(single_stream), single_stream)
        self._compute_effective_channel()
        return where(energy < MAX_CHANNEL_NORM**2, self._compute_rate(), math.nan)

    def write_grad_channel(self, out: Array) -> None:
        """Write the rate's gradient to ``out`` ``[M, N]``: the rate changes by ``Re sum(out dH)``.

        At the optimum, the precoder may be held fixed. The gradient is then
        ``2 / ln(2) conj(H F) (I + diag(stream_snr))^-1 F^T``. This overwrites ``H F``.
        """
        scaled = self.effective_channel
        for s in lanes(self.streams):
            weight = 2 / math.log(2) / (1.0 + self.stream_snr[s])
            for m in loop(self._m):
                scaled[m, s] = scaled[m, s].conj() * weight
        for m, n, gradient in product(self._m, self.streams, self._n, scaled.at, self.precoder.at):
            out[m, n] = gradient

    def _compute_noise_floors(self, energy: Value) -> None:
        """Find each mode's ``1 / SNR``. Subtract the smallest, to avoid cancellation at low SNR."""
        shares, largest_share = self._modes.energy_shares, Variable(0.0)
        for k in loop(self._modes.rank):
            largest_share.set(maximum(shares[k], largest_share))
        lowest_floor = 1.0 / (largest_share * energy)
        for modes in lanes(self._modes.rank):
            floor = (largest_share / shares[modes] - 1.0) * lowest_floor
            is_above_roundoff = shares[modes] > GRAM_ROUNDOFF * largest_share
            self._noise_floors[modes] = where(is_above_roundoff, floor, math.inf)

    def _find_water_level(self, single_stream: Value) -> Value:
        """Solve ``sum_k max(level - floor_k, 0) = 1``, eq. (22).

        The level starts at one, which is right for a single stream. Each iteration spreads the
        power over the floors that are below it, until the same modes stay active.
        """
        floors, rank = self._noise_floors, self._modes.rank
        level, previous_active = Variable(1.0), Variable(0)
        for _ in loop(where(single_stream > 0, 0, rank)):
            power_and_floors, active = Variable(1.0), Variable(0)
            for k in loop(rank):
                is_active = floors[k] < level
                power_and_floors += where(is_active, floors[k], 0.0)
                active += where(is_active, 1, 0)
            level.set(power_and_floors / active)
            leave_if(active.equals(previous_active))
            previous_active.set(active)
        return level.get()

    def _compute_precoder(self, level: Value, single_stream: Value) -> None:
        """Give each active mode a stream of power ``level - floor``, eq. (21)."""
        modes = self._modes
        self.streams.set(0)
        for k in loop(modes.rank):
            floor = self._noise_floors[k]
            is_first_strongest = floor.equals(0.0) & self.streams.equals(0)
            with when(where(single_stream > 0, is_first_strongest, floor < level)):
                scale = sqrt((level - floor) / modes.energy_shares[k])
                for n in lanes(self._n):
                    self.precoder[self.streams, n] = modes.vectors[k, n] * scale
                self.streams += 1

    def _compute_effective_channel(self) -> None:
        columns = self._precoder_columns
        for n in loop(self._n):
            for s in lanes(self.streams):
                columns[n, s] = self.precoder[s, n]
        for m, s, entry in product(self._m, self._n, self.streams, self.channel.at, columns.at):
            self.effective_channel[m, s] = entry

    def _compute_rate(self) -> Value:
        """Return ``sum_s log2(1 + SNR_s)``, eq. (23).

        The SNRs come from ``H F``, because a weak mode of ``H^H H`` has lost half of its digits.
        """
        nats = Variable(ZEROS)
        for s in lanes(self.streams):
            snr = Variable(ZEROS)
            for m in loop(self._m):
                snr += self.effective_channel[m, s].energy()
            self.stream_snr[s] = where(s.real, snr, 0.0)
            nats += log1p(self.stream_snr[s])
        return nats.sum() / math.log(2)
