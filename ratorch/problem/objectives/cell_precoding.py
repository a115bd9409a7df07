"""The search for a cell's precoders on fixed channels.

By duality, a downlink achieves the rates of an uplink whose users share one power limit. So both
directions are optimised as an uplink, and differ only in how the precoders are scaled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.model.link import RX, TX
from ratorch.problem.constants import MAX_CHANNEL_NORM
from ratorch.problem.linalg import adjoint, real_diagonal, squared_magnitude
from ratorch.problem.objectives.base import (
    Evaluation,
    WarmStartState,
    rows_at,
)
from ratorch.problem.objectives.selection import MUTED_AMPLITUDE, select_streams
from ratorch.problem.objectives.starts import (
    THOROUGH_STAGES,
    THOROUGH_STARTS,
    Stage,
    Starts,
    keep_best_starts,
    perturb,
    random_precoders,
)
from ratorch.problem.objectives.uplink import Uplink

NAMES = ("sum-rate", "min-rate", "sum-capacity")

# The min rate is not smooth, so the search maximises the soft minimum (sum r^-p)^(-1/p) for each
# of these p in turn. On the downlink the powers equalise the rates anyway, and smaller p suffice.
_DOWNLINK_SHARPNESS = (4.0, 16.0, 64.0, 256.0)
UPLINK_SHARPNESS = (16.0, 64.0, 256.0, 1024.0)
# The soft minimum treats any lower rate as this one [nat/s/Hz].
MIN_RATE = 1e-100
# The line search of a precoder update tries these step lengths.
PRECODER_STEP_LENGTHS = (1.0, 0.25, 4.0, 16.0)
# The precoders have converged when the relative improvement of an update is below this.
PRECODER_TOLERANCE = 1e-11
# Precoders whose values have a smaller relative difference count as equally good.
PRECODER_TIE_TOLERANCE = 1e-13
# Where users have several ports, this many random starts join the selected sets in these stages.
_RANDOM_STARTS, _STAGES = 24, ((4, 8), (12, 2))
# On a GPU, convergence is tested once in this many updates, since the host must wait for it.
_UPDATES_BETWEEN_WAITS = 16


class PrecoderSearch(NamedTuple):
    """How much effort to spend on the precoders.

    The first two fields matter only where it can pay to leave users out.

    Attributes:
        add_starts: Also start from equal powers, and from the strongest user alone.
        reselects: Before the updates, try switching each user off and on.
        steps: The most precoder updates.
    """

    add_starts: bool
    reselects: bool
    steps: int


# At the start of a coordinate pass that is meant to leave a local optimum.
RESTART = PrecoderSearch(add_starts=False, reselects=False, steps=0)
# From the precoders of nearby channels, as in a gradient step.
WARM = PrecoderSearch(add_starts=False, reselects=False, steps=1)
# After a round of a coordinate pass, which may have changed the channels a lot.
AFTER_ROUND = PrecoderSearch(add_starts=False, reselects=True, steps=1)
# Without a warm start.
COLD = PrecoderSearch(add_starts=True, reselects=True, steps=4)
# For the solution.
FINAL = PrecoderSearch(add_starts=True, reselects=True, steps=400)


@dataclass(frozen=True, eq=False)
class CellPrecoding:
    """A cell's objective as a function of its uplink's precoders, and the search for them.

    Attributes:
        name: One of :data:`NAMES`.
        downlink: Whether the base station transmits.
        weights: ``[K]`` or ``[B, G, K]`` those of the rates; zero for a user without any path.
        power_control: Whether the users of an uplink may send with less than their full power.
        level: For the min rate, the index of the current exponent of the soft minimum.
        is_thorough: Whether the best precoders of the sum rate are sought from many more starts.
    """

    name: str
    downlink: bool
    weights: Tensor
    power_control: bool = False
    level: int = 0
    is_thorough: bool = False

    @property
    def sharpness(self) -> float:
        """The exponent ``p`` of the soft minimum."""
        return self._sharpness_schedule[self.level]

    @property
    def selects(self) -> bool:
        """Whether it can pay to serve only some of the users."""
        return (self.downlink or self.power_control) and self.name == "sum-rate"

    def optimise_precoders(self, h: Tensor, warm_start: WarmStartState) -> Evaluation:
        """Search from ``warm_start`` and from other starts, until the precoders converge."""
        if self._user_ports(h) == 1:
            starts = self.select_streams(h, tabu=self.power_control)[:1]
        elif self.name == "sum-rate":
            # The selection ranks its sets less reliably when users can also combine several ports.
            starts = self._promising_starts(h, self._varied_starts(h, _RANDOM_STARTS), _STAGES)
        else:
            starts = ()
        return self.search_further(h, self._search_precoders(h, warm_start + starts, FINAL))

    def search_further(self, h: Tensor, found: Evaluation) -> Evaluation:
        """Try to beat the precoders that were ``found`` from many more starts, if thorough."""
        if not (self.is_thorough and (self.selects or self._user_ports(h) > 1)):
            return found
        drawn, effort = self._varied_starts(h, THOROUGH_STARTS), FINAL._replace(add_starts=False)
        for is_local in (False, True):
            starts = (
                self._normalise_power(perturb(found.warm_start[0], drawn)) if is_local else drawn
            )
            best = self._promising_starts(h, starts, THOROUGH_STAGES)
            found = self._search_precoders(h, found.warm_start + best, effort)
        return found

    def select_streams(self, h: Tensor, tabu: bool = False) -> WarmStartState:
        """Find precoders for good sets of streams, the best first, if this objective selects."""
        if not self.selects:
            return ()
        antennas = self._stack_users(h).shape[-1]
        precoders = select_streams(self._gram(h), self.weights, antennas, tabu, self.downlink)
        return self._normalise_power(precoders).unbind()

    # The objective as a function of an uplink.

    @property
    def _user_end(self) -> int:
        return RX if self.downlink else TX

    @property
    def _successive(self) -> bool:
        return self.name == "sum-capacity"

    @property
    def _sharpness_schedule(self) -> tuple[float, ...]:
        return _DOWNLINK_SHARPNESS if self.downlink else UPLINK_SHARPNESS

    def _stack_users(self, h: Tensor) -> Tensor:
        """Stack the channels to ``Y`` ``[..., K M, N]``, with a row for each port of each user."""
        return rows_at(h, self._user_end).flatten(-3, -2)

    def _user_ports(self, h: Tensor) -> int:
        return rows_at(h, self._user_end).shape[-2]

    def _gram(self, h: Tensor) -> Tensor:
        channel = self._stack_users(h)
        return channel @ adjoint(channel)

    def _nats(self, uplink: Uplink) -> Tensor:
        """Compute the objective ``[...]`` [nat/s/Hz], with the soft minimum for the min rate."""
        if self.name == "sum-capacity":
            return uplink.capacity
        if self.name == "sum-rate":
            return (uplink.rates * self.weights).sum(-1)
        value, _ = self._soft_minimum(uplink.rates)
        return value

    def _grad_rates(self, uplink: Uplink) -> Tensor | None:
        """Compute the derivative ``[..., K]`` in each linear rate; None for the sum capacity."""
        if self.name == "sum-capacity":
            return None
        if self.name == "sum-rate":
            return self.weights
        _, gradient = self._soft_minimum(uplink.rates)
        return gradient

    def _soft_minimum(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """Compute ``(sum r^-p)^(-1/p)``, which is just below the lowest rate, and its gradient."""
        rates = rates.clamp_min(MIN_RATE)
        counts = self.weights > 0
        log_terms = (-self.sharpness * rates.log()).where(counts, -math.inf)
        log_sum = log_terms.logsumexp(-1, keepdim=True)
        value = (-log_sum / self.sharpness).exp().where(counts.any(-1, keepdim=True), 0)
        gradient = ((log_terms - log_sum).exp() * value / rates).where(counts, 0)
        return value[..., 0], gradient

    # The search for the precoders.

    def _search_precoders(
        self, h: Tensor, starts: WarmStartState, effort: PrecoderSearch
    ) -> Evaluation:
        """Improve the precoders ``starts`` and any that ``effort`` adds, and keep the best."""
        gram = self._gram(h)
        all_starts = list(starts)
        if effort.add_starts and self.selects:
            all_starts += [self._equal_powers(gram), self._strongest_user_alone(gram)]
        if not starts and self._user_ports(h) > 1:
            # Started with all streams of all users, the updates tend to end with one user.
            all_starts += self.select_streams(h)[:1]
        precoders = torch.stack(all_starts or [self._equal_powers(gram)])
        if effort.reselects and self.selects:
            precoders = self._reselect_users(gram, precoders)
        nats, precoders = _take_best(*self._iterate_updates(gram, precoders, effort.steps))
        return Evaluation((nats / math.log(2)).where(is_finite(h), math.nan), (precoders,))

    def _varied_starts(self, h: Tensor, count: int) -> Tensor:
        """Stack the selected sets of streams and ``count`` random starts."""
        users, ports, antennas = rows_at(h, self._user_end).shape[-3:]
        drawn = random_precoders(count, users, ports, antennas, like=h)
        drawn = self._normalise_power(drawn[:, None, None].expand(-1, *h.shape[:2], -1, -1, -1))
        return torch.stack([*self.select_streams(h, tabu=True), *drawn])

    def _promising_starts(self, h: Tensor, starts: Tensor, stages: Sequence[Stage]) -> Starts:
        """Return the best of the stacked ``starts``, after their updates in ``stages``."""
        gram = self._gram(h)

        def improve(block: Starts, steps: int) -> tuple[Tensor, Starts]:
            nats, precoders = self._iterate_updates(gram, block[0], steps)
            return nats, (precoders,)

        entries = gram.numel() * (1 + len(PRECODER_STEP_LENGTHS))
        return keep_best_starts(improve, (starts,), stages, entries)[0].unbind()

    def _sum_per_limit(self, values: Tensor) -> Tensor:
        """Sum ``[..., K, M, M]`` over one power limit: all users, or on an uplink, each."""
        return values.sum((-3, -2, -1) if self.downlink else (-2, -1), keepdim=True)

    def _normalise_power(self, precoders: Tensor) -> Tensor:
        """Scale ``precoders`` so that they use all of the power.

        With power control, only the strongest user need do so, and one of weight zero is silent.
        """
        if self.power_control:
            precoders = precoders * (self.weights > 0)[..., None, None]
        power = self._sum_per_limit(squared_magnitude(precoders))
        if self.power_control:
            power = power.maximum(power.amax(-3, keepdim=True).clamp_max(1))
        return precoders * power.clamp_min(1e-300).rsqrt()

    def _equal_powers(self, gram: Tensor) -> Tensor:
        ports = gram.shape[-1] // self.weights.shape[-1]
        identity = torch.eye(ports, dtype=gram.dtype, device=gram.device)
        return self._normalise_power(identity.expand(*self.weights.shape, -1, -1))

    def _strongest_user_alone(self, gram: Tensor) -> Tensor:
        users = self.weights.shape[-1]
        snr = real_diagonal(gram).unflatten(-1, (users, -1)).sum(-1)
        strongest = (snr.log1p() * self.weights).argmax(-1, keepdim=True)
        amplitudes = torch.where(
            torch.arange(users, device=gram.device) == strongest, 1.0, MUTED_AMPLITUDE
        )
        return self._normalise_power(self._equal_powers(gram) * amplitudes[..., None, None])

    def _reselect_users(self, gram: Tensor, precoders: Tensor) -> Tensor:
        """Let each user in turn keep its power, give it up, or take as much as any user has."""
        users = precoders.shape[-3]
        identity = torch.eye(precoders.shape[-1], dtype=gram.dtype, device=gram.device)
        unit_power = identity / len(identity) ** 0.5
        for user in range(users):
            powers = squared_magnitude(precoders).sum((-2, -1), keepdim=True)
            largest_amplitude = powers.amax(-3, keepdim=True).sqrt()
            trials = torch.stack([precoders] * 3)
            trials[1, ..., user : user + 1, :, :] = unit_power * MUTED_AMPLITUDE
            trials[2, ..., user : user + 1, :, :] = unit_power * largest_amplitude
            trials = self._normalise_power(trials)
            _, precoders = _take_best(self._nats(Uplink(gram, trials)), trials)
        return precoders

    def _iterate_updates(
        self, gram: Tensor, precoders: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        """Update ``precoders`` up to ``steps`` times, and return the objective and the result."""
        # A user with one port that transmits at full power has nothing to choose.
        if steps == 0 or (precoders.shape[-1] == 1 and not (self.downlink or self.power_control)):
            return self._nats(Uplink(gram, precoders)), precoders
        nats, precoders = self._update_precoders(Uplink(gram, precoders))
        active = torch.ones_like(nats, dtype=torch.bool)
        for step in range(1, steps):
            new_nats, new_precoders = self._update_precoders(Uplink(gram, precoders))
            active = active & (new_nats > nats * (1 + PRECODER_TOLERANCE))
            nats = new_nats.where(active, nats)
            precoders = new_precoders.where(active[..., None, None, None], precoders)
            if all_converged(active, step):
                break
        return nats, precoders

    def _update_precoders(self, uplink: Uplink) -> tuple[Tensor, Tensor]:
        """Take one preconditioned gradient step with a line search. It never lowers the objective.

        The direction is ``P (marginal - cost - price) (marginal + cost + |price|)^-1``, where the
        price is the Lagrange multiplier of the power limit. At high SNR this is Newton's step
        towards the water level.
        """
        precoders = uplink.precoders
        marginal, cost = uplink.marginal_rate_and_cost(self._grad_rates(uplink))
        price = self._sum_per_limit((precoders @ (marginal - cost) * precoders.conj()).real)
        if self.power_control:
            # A limit has a price only if the user has reached it, and would gain from more.
            is_at_limit = self._sum_per_limit(squared_magnitude(precoders)) > 1 - 1e-9
            price = price.relu() * is_at_limit
        identity = torch.eye(precoders.shape[-1], dtype=price.dtype, device=price.device)
        gradient = precoders @ (marginal - cost - price * identity)
        direction = gradient @ _invert(marginal + cost + (price.abs() + 1e-300) * identity)
        if self.name == "min-rate":
            # A user's weight in the soft minimum falls steeply as its rate rises.
            rates = uplink.rates.clamp_min(MIN_RATE)[..., None, None]
            direction = direction / (1 - (self.sharpness + 1) * (-rates).expm1() / rates)
        moved = [precoders + length * direction for length in PRECODER_STEP_LENGTHS]
        if self.name == "min-rate":
            moved.append(self._invert_channel(uplink))
        trials = torch.stack([precoders] + [self._normalise_power(trial) for trial in moved])
        return _take_best(self._nats(Uplink(uplink.gram, trials)), trials)

    def _invert_channel(self, uplink: Uplink) -> Tensor:
        """Set each power ``q`` to ``(q / SINR)^(p / (p + 1))``, which is optimal at low SNR."""
        sinr = uplink.sinr.real
        exponent = self.sharpness / (self.sharpness + 1) / 2
        amplitudes = (squared_magnitude(uplink.precoders) / sinr.clamp_min(MIN_RATE)) ** exponent
        amplitudes = amplitudes.where(sinr > MIN_RATE, 0)
        amplitudes = amplitudes / amplitudes.amax(-3, keepdim=True).clamp_min(1e-300)
        return amplitudes.where(sinr > MIN_RATE, MUTED_AMPLITUDE).to(uplink.precoders.dtype)


def _take_best(nats: Tensor, precoders: Tensor) -> tuple[Tensor, Tensor]:
    """Take the highest value along the first axis, and its precoders. The first of a tie wins."""
    comparable = nats.nan_to_num(-1)
    is_best = comparable >= comparable.amax(0) * (1 - PRECODER_TIE_TOLERANCE)
    index = is_best.byte().argmax(0, keepdim=True)
    return nats.gather(0, index)[0], precoders.take_along_dim(index[..., None, None, None], 0)[0]


def all_converged(active: Tensor, step: int, every: int = _UPDATES_BETWEEN_WAITS) -> bool:
    """Tell whether no problem is ``active``. On a GPU, most steps do not ask, and answer no."""
    may_wait = active.is_cpu or (step + 1) % every == 0
    return may_wait and not active.any()


def _invert(matrices: Tensor) -> Tensor:
    """Invert without a check, so that a singular matrix does not fail the whole batch."""
    return 1 / matrices if matrices.shape[-1] == 1 else torch.linalg.inv_ex(matrices).inverse


def is_finite(h: Tensor) -> Tensor:
    """Tell for each cell whether its channels ``[..., K, M, N]`` are safe to compute with."""
    return squared_magnitude(h).sum((-3, -2, -1)) < MAX_CHANNEL_NORM
