"""The objectives of a cell: sum rate, min rate and sum capacity.

A downlink reaches the rates of an uplink whose users share its power. So both directions are
searched as an uplink, and differ only in how the precoders are scaled.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.constants import MAX_CHANNEL_NORM
from ratorch.problem.objectives import duality, selection
from ratorch.problem.objectives.base import Objective, Outcome, RowUpdate, Score, WarmStartState
from ratorch.problem.objectives.uplink import Uplink, by_blocks, divided
from ratorch.problem.precoding import adjoint, squared_magnitude

NAMES = ("sum-rate", "min-rate", "sum-capacity")
# The min rate has kinks, so the search climbs a power mean of the rates, with ever more negative
# exponents. On the downlink, where the powers level the rates anyway, they are milder.
_SHARPNESS = {True: (4.0, 16.0, 64.0, 256.0), False: (16.0, 64.0, 256.0, 1024.0)}
# A rate of zero counts as this in the power mean [nat].
MIN_RATE = 1e-100
# The amplitude of a user who is not served. From zero it could never grow.
MUTED_AMPLITUDE = 1e-5
# A step of the precoders is tried at these lengths.
PRECODER_STEP_LENGTHS = (1.0, 0.25, 4.0, 16.0)
# Precoders have settled when a step gains this share. Values that are closer than SLACK tie.
PRECODER_TOLERANCE, PRECODER_TIE_TOLERANCE = 1e-11, 1e-13


class PrecoderSearch(NamedTuple):
    """How hard to look for precoders.

    Attributes:
        afresh: Where users may be left out, also start with all of them and with the best alone.
        reselects: There, first let each user in turn drop out or come in.
    """

    afresh: bool
    reselects: bool
    steps: int


OPENING, FOLLOWING = PrecoderSearch(False, False, 0), PrecoderSearch(False, False, 1)
RECONSIDERING, FRESH, SETTLING = (
    PrecoderSearch(False, True, 1),
    PrecoderSearch(True, True, 4),
    PrecoderSearch(True, True, 400),
)


@dataclass(frozen=True, eq=False)
class CellObjective(Objective):
    """One of :data:`NAMES`. Its one hint is the users' precoders ``[B, G, K, M, M]``.

    Attributes:
        weights: ``[B, G, K]`` of the rates in a sum; zero for a user whom nothing could reach.
        level: For the min rate, how often it has been sharpened.
    """

    name: str
    downlink: bool
    weights: Tensor
    level: int = 0

    @property
    def sharpness(self) -> float:
        """Minus the exponent of the power mean."""
        return _SHARPNESS[self.downlink][self.level]

    @property
    def selects(self) -> bool:
        """Whether it may pay to serve only some of the users."""
        return self.downlink and self.name == "sum-rate"

    def restrict_to(self, reached: Tensor) -> "CellObjective":
        return replace(self, weights=self.weights * reached)

    def next_approximation(self) -> "CellObjective | None":
        last = self.name != "min-rate" or self.level + 1 == len(_SHARPNESS[self.downlink])
        return None if last else replace(self, level=self.level + 1)

    def evaluate(self, h: Tensor, near: WarmStartState) -> Score:
        return self._improved(h, near, FOLLOWING if near else FRESH)

    def value_and_gradient(self, h: Tensor, near: WarmStartState) -> tuple[Score, Tensor]:
        score, rows = self.evaluate(h, near), self._rows(h)
        uplink = Uplink(self._gram(h), score.warm_start[0])
        by_sent = uplink.by_sent(self._slopes(uplink), by_blocks(uplink.precoders, rows))
        grad_channel = by_blocks(uplink.precoders.mH, by_sent).conj().resolve_conj() * (
            2 / math.log(2)
        )
        grad_channel = grad_channel.unflatten(-2, (uplink.users, -1))
        return score, grad_channel if self.downlink else grad_channel.mT

    def evaluate_candidates(
        self, h: Tensor, warm_start: WarmStartState, change: RowUpdate
    ) -> Tensor:
        if change.end == self.downlink:
            gram = self._gram(change.applied(h))
        else:
            # Each antenna of the base station adds its own term to the Gram matrix.
            others = self._rows(h).index_fill(-1, change.rows, 0)
            own = change.lines.mT.flatten(-3, -2)
            gram = others @ adjoint(others) + own @ adjoint(own)
        return self._nats(Uplink(gram, warm_start[0])) / math.log(2)

    def initial_precoders(self, h: Tensor) -> WarmStartState:
        return self._improved(h, (), OPENING).warm_start

    def reschedule(self, h: Tensor, near: WarmStartState) -> Score:
        return self._improved(h, near, RECONSIDERING)

    def optimise_precoders(self, h: Tensor, near: WarmStartState) -> Score:
        # A choice of streams says less about users who can also combine their ports.
        choices = self.choices(h)
        return self._improved(h, near + (choices if h.shape[-2] > 1 else choices[:1]), SETTLING)

    def choices(self, h: Tensor) -> WarmStartState:
        """Precoders for good choices of streams, the best first, if this objective has a choice."""
        if not self.selects:
            return ()
        found = selection.selected(self._gram(h), self.weights, h.shape[-1], MUTED_AMPLITUDE)
        return self._scaled(found).unbind()

    def outcome(self, h: Tensor, warm_start: WarmStartState) -> Outcome:
        uplink, successive = Uplink(self._gram(h), warm_start[0]), self.name == "sum-capacity"
        heard = squared_magnitude(h).sum((-2, -1)) > 0
        if self.downlink:
            uplink = _levelled(uplink, heard) if self.name == "min-rate" else uplink
            precoder = duality.downlink_precoder(self._rows(h), uplink, successive)
            nats = duality.downlink_rates(h, precoder, successive)
        else:
            precoder = uplink.precoders.mT * heard[..., None, None]
            nats = duality.successive_rates(uplink) if successive else uplink.rates
        rates = (nats / math.log(2)).where(_sound(h)[..., None], math.nan)
        if self.name != "min-rate":
            return Outcome((rates * self.weights).sum(-1), rates, precoder)
        lowest = rates.where(heard | (self.weights > 0), math.inf).amin(-1)
        return Outcome(lowest.masked_fill(lowest.isinf(), 0), rates, precoder)

    def value_at_optimum(self, h: Tensor, precoder: Tensor) -> Tensor:
        successive = self.name == "sum-capacity"
        if self.downlink:
            nats = duality.downlink_rates(h, precoder, successive)
        else:
            uplink = Uplink(self._gram(h), precoder.mT)
            nats = duality.successive_rates(uplink) if successive else uplink.rates
        if self.name == "min-rate":
            with torch.no_grad():
                prices = duality.prices(h, precoder) if self.downlink else _soft_prices(nats)
            least = (prices * nats).sum(-1, keepdim=True)
            nats = nats.detach() + (least - least.detach()) * (nats > 0)
        return nats / math.log(2)

    def _rows(self, h: Tensor) -> Tensor:
        """``[..., K M, N]`` with a row for each port of each user."""
        return (h if self.downlink else h.mT).flatten(-3, -2)

    def _gram(self, h: Tensor) -> Tensor:
        rows = self._rows(h)
        return rows @ adjoint(rows)

    def _nats(self, uplink: Uplink) -> Tensor:
        if self.name == "sum-capacity":
            return uplink.capacity
        if self.name == "sum-rate":
            return (uplink.rates * self.weights).sum(-1)
        return self._power_mean(uplink.rates)[0]

    def _slopes(self, uplink: Uplink) -> Tensor | None:
        """``[..., K]`` the derivative in each rate. The sum capacity is no function of them."""
        if self.name == "min-rate":
            return self._power_mean(uplink.rates)[1]
        return self.weights if self.name == "sum-rate" else None

    def _power_mean(self, rates: Tensor) -> tuple[Tensor, Tensor]:
        """``(sum r^-p)^(-1/p)``, which lies just under the least rate, and its derivatives."""
        rates, counted = rates.clamp_min(MIN_RATE), self.weights > 0
        terms = (-self.sharpness * rates.log()).where(counted, -math.inf)
        total = terms.logsumexp(-1, keepdim=True)
        mean = (-total / self.sharpness).exp().where(counted.any(-1, keepdim=True), 0)
        return mean[..., 0], ((terms - total).exp() * mean / rates).where(counted, 0)

    def _scaled(self, precoders: Tensor) -> Tensor:
        """At full power: of all together on the downlink, and of each on the uplink."""
        return precoders * self._total(squared_magnitude(precoders)).clamp_min(1e-300).rsqrt()

    def _total(self, values: Tensor) -> Tensor:
        return values.sum((-3, -2, -1) if self.downlink else (-2, -1), keepdim=True)

    def _even(self, gram: Tensor) -> Tensor:
        ports = gram.shape[-1] // self.weights.shape[-1]
        eye = torch.eye(ports, dtype=gram.dtype, device=gram.device)
        return self._scaled(eye.expand(*self.weights.shape, -1, -1))

    def _improved(self, h: Tensor, near: WarmStartState, effort: PrecoderSearch) -> Score:
        gram, starts = self._gram(h), list(near)
        if effort.afresh and self.selects:
            starts += [self._even(gram), self._lone(gram)]
        if not near and h.shape[-2] > 1:
            # From all streams at once, a climb tends to end with one user.
            starts += self.choices(h)[:1]
        precoders = torch.stack(starts or [self._even(gram)])
        if effort.reselects and self.selects:
            precoders = self._reselected(gram, precoders)
        nats, precoders = _best(*self._ascended(gram, precoders, effort.steps))
        return Score((nats / math.log(2)).where(_sound(h), math.nan), (precoders,))

    def _lone(self, gram: Tensor) -> Tensor:
        """All the power for the strongest user."""
        alone = gram.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, (self.weights.shape[-1], -1))
        best = (alone.sum(-1).log1p() * self.weights).argmax(-1, keepdim=True)
        others = torch.arange(alone.shape[-2], device=gram.device) != best
        return self._scaled(
            self._even(gram) * (MUTED_AMPLITUDE * others + ~others)[..., None, None]
        )

    def _ascended(self, gram: Tensor, precoders: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        uplink = Uplink(gram, precoders)
        if steps == 0 or (precoders.shape[-1] == 1 and not self.downlink):
            return self._nats(uplink), precoders
        nats, precoders = self._step(uplink)
        going = torch.ones_like(nats, dtype=torch.bool)
        for step in range(1, steps):
            higher, moved = self._step(Uplink(gram, precoders))
            going = going & (higher > nats * (1 + PRECODER_TOLERANCE))
            nats, precoders = (
                higher.where(going, nats),
                moved.where(going[..., None, None, None], precoders),
            )
            if _done(going, step):
                break
        return nats, precoders

    def _step(self, uplink: Uplink) -> tuple[Tensor, Tensor]:
        """The best of ``P`` and steps towards ``2 P gain (gain + harm + price)^-1``.

        With the price of power, that is a Newton step for the water level at high SNR.
        """
        gram, own = uplink.gram, uplink.precoders
        gain, harm = uplink.gain_and_harm(self._slopes(uplink))
        price = self._total((own @ (gain - harm) * own.conj()).real)
        eye = torch.eye(own.shape[-1], dtype=price.dtype, device=price.device)
        step = divided(
            own @ (gain - harm - price * eye), gain + harm + (price.abs() + 1e-300) * eye
        )
        if self.name == "min-rate":
            # A user's weight in the power mean falls steeply as its rate rises.
            rates = uplink.rates.clamp_min(MIN_RATE)[..., None, None]
            step = step / (1 - (self.sharpness + 1) * (-rates).expm1() / rates)
        moved = [own + length * step for length in PRECODER_STEP_LENGTHS]
        if self.name == "min-rate":
            moved.append(self._inverting(uplink))
        trials = torch.stack([own, *map(self._scaled, moved)])
        return _best(self._nats(Uplink(gram, trials)), trials)

    def _inverting(self, uplink: Uplink) -> Tensor:
        """The power mean's optimum at low SNR, ``q = (q / SINR)^(p / (p + 1))``."""
        sinr, exponent = uplink.sinr.real, self.sharpness / (self.sharpness + 1) / 2
        amplitudes = (squared_magnitude(uplink.precoders) / sinr.clamp_min(MIN_RATE)) ** exponent
        return amplitudes.where(sinr > MIN_RATE, MUTED_AMPLITUDE).to(uplink.precoders.dtype)

    def _reselected(self, gram: Tensor, precoders: Tensor) -> Tensor:
        """Each user in turn keeps its power, gives it up, or takes as much as the strongest has."""
        even = self._even(gram)[..., :1, :, :] * precoders.shape[-3] ** 0.5
        for user in range(precoders.shape[-3]):
            trials = torch.stack([precoders] * 3)
            most = (
                squared_magnitude(precoders)
                .sum((-2, -1), keepdim=True)
                .amax(-3, keepdim=True)
                .sqrt()
            )
            trials[1, ..., user : user + 1, :, :] = even * MUTED_AMPLITUDE
            trials[2, ..., user : user + 1, :, :] = even * most
            trials = self._scaled(trials)
            precoders = _best(self._nats(Uplink(gram, trials)), trials)[1]
        return precoders


def _best(nats: Tensor, precoders: Tensor) -> tuple[Tensor, Tensor]:
    """The best along the first axis; the first of those that tie."""
    ranked = nats.nan_to_num(-1)
    first = (ranked >= ranked.amax(0) * (1 - PRECODER_TIE_TOLERANCE)).byte().argmax(0, keepdim=True)
    return nats.gather(0, first)[0], precoders.take_along_dim(first[..., None, None, None], 0)[0]


def _done(going: Tensor, step: int) -> bool:
    """Whether all have stopped. A GPU is asked only now and then."""
    return (going.is_cpu or step % 16 == 15) and not going.any()


def _soft_prices(rates: Tensor) -> Tensor:
    """The share of each of an uplink's rates in the gradient of their sharpest power mean."""
    return (-_SHARPNESS[False][-1] * rates.log()).where(rates > 0, -1e300).softmax(-1)


def _sound(h: Tensor) -> Tensor:
    return squared_magnitude(h).sum((-3, -2, -1)) < MAX_CHANNEL_NORM


def _levelled(uplink: Uplink, heard: Tensor) -> Uplink:
    """The powers that give all users the same SINR, by the fixed point of ``q / SINR``."""
    for step in range(SETTLING.steps):
        sinr = uplink.sinr.real[..., 0, 0]
        powers = (squared_magnitude(uplink.precoders)[..., 0, 0] / sinr.clamp_min(1e-150)).where(
            heard, 0
        )
        amplitudes = (powers / powers.sum(-1, keepdim=True).clamp_min(1e-300)).sqrt()
        uplink = Uplink(uplink.gram, amplitudes[..., None, None].to(uplink.gram.dtype))
        apart = sinr.amax(-1) > sinr.where(heard, math.inf).amin(-1) * (1 + PRECODER_TOLERANCE)
        if _done(apart, step):
            break
    return uplink
