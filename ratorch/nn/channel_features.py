"""The inputs of the network's channel rounds: how the true capacity responds to each antenna.

Unlike those in ``features.py``, they depend on the paths' phases, on every path however weak, and
on each antenna's own rays, which differ across a near panel. Weights of format 2 depend on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model import cap
from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.model.link import Link
from ratorch.model.pattern import amplitude, beam_width, slope
from ratorch.model.seeds import RandomStream
from ratorch.nn.features import View, squash

AIM_CUES, ANTENNA_CUES, WAYS = 8, 16, 5
# Shares of the panel's leverage, and angles in beam widths, below which a cue fades out.
_FAINT = 1e-3
# A jump that gains less than this share of an antenna's mean leverage is not worth making.
_WORTHWHILE = 0.01
# How many beam widths an antenna's further aims lie from its own boresight, and from a path.
# Unequal gains across a panel are what opens more streams on one spherical wave.
_FROM_OWN, _FROM_PATH = (0.25, 0.5, 1.0, 1.5), (1.0, 1.5, 2.0, 2.5)
# Just past a right angle, a path is behind even the broadest lobe [rad].
_BEHIND = 1.62
# The length that a step is taken to have had before the first, or after a jump [beam widths].
_FIRST_STRIDE = 0.1
# So many terms stay in the cache, and bound the memory that the aims take.
_TERMS_AT_ONCE = 100_000


class Trail(NamedTuple):
    """A panel's last round. All are ``[B, A, ...]``."""

    step: Tensor  # [B, A, 3], zero after a jump
    ascent: Tensor  # [B, A, 3], the way uphill before that step
    fresh: Tensor  # [B, A, 1], whether the antenna has made no step where it is


class ChannelCues(NamedTuple):
    """What the channel says about the current boresights of one panel, and about ``C`` aims."""

    aims: Tensor  # [B, A, C, 3], the dominant paths first
    open: Tensor  # [B, 1, C], false for padding and for paths out of reach
    merit: Tensor  # [B, A, C], of a jump there: positive if worthwhile, and at most one
    about_aims: Tensor  # [B, A, C, AIM_CUES]
    antennas: Tensor  # [B, A, ANTENNA_CUES]
    ways: Tensor  # [B, A, WAYS, 3], the directions that a round mixes into a step
    ascent: Tensor  # [B, A, 3]


class _Response(NamedTuple):
    """How ``log det(I + H Q H^H)`` responds to each antenna, at a fixed covariance ``Q``.

    With the whitened rows ``u`` of an antenna and ``v`` of its other aim, the jump is
    ``log((1 - |u|^2) (1 + |v|^2) + |u^H v|^2)``, and the leverage is ``|u|^2``.
    """

    weights: Tensor  # [B, A, R], half its derivative in the cosine to each ray
    jump: Tensor  # [B, A, C], its change if the antenna alone took another aim
    leverage: Tensor  # [B, A, 1], half its derivative in the antenna's log gain


@dataclass(frozen=True)
class ChannelView:
    """The true channel as one panel sees it. That panel is the receiver of ``link``."""

    link: Link
    view: View
    draws: list[RandomStream]  # each for an equal run of the rows
    terms: Tensor  # [B, A, R], the complex factor of each ray
    width: Tensor  # [1], of the beam [rad]

    @classmethod
    @torch.no_grad()
    def of(cls, link: Link, view: View, seeds: Sequence[int]) -> "ChannelView":
        """The view of the receiver of ``link``, whose dominant paths ``view`` holds."""
        side, like = link.rx, view.directions
        terms = (
            side.array_response
            if link.direct is None
            else torch.cat([link.direct, side.array_response], -1)
        )
        width = beam_width(side.pattern, like.double()).sqrt().to(like.dtype)
        return cls(link, view, [RandomStream(seed, like.device) for seed in seeds], terms, width)

    @torch.no_grad()
    def cues(self, boresights: Tensor, far: Tensor, trail: Trail | None, left: int) -> ChannelCues:
        """The cues at this panel's ``boresights`` and the ``far`` panel's.

        Args:
            trail: From this panel's last round, if it had one.
            left: How many rounds follow this one.
        """
        aims, open = self._aims(boresights)
        weights, jump, leverage = self._response(boresights, far, aims)
        # In units of an antenna's mean leverage, weak links give the same cues as strong ones.
        usual = leverage.mean(1, keepdim=True) + 1e-12
        pull = weights.abs().sum(-1, keepdim=True) / usual + _FAINT
        force = cap.tangent(boresights, self.link.rx.sum_rays(weights)) / (usual * pull)
        ascent = cap.project(boresights + force, self.view.max_zenith) - boresights
        gain = (jump / usual).where(open, -1e3)
        best = gain.amax((1, 2), keepdim=True).relu()
        merit = ((gain - _WORTHWHILE) / (best + _WORTHWHILE)).clamp_min(-3)

        trail = trail or Trail(0 * ascent, ascent, torch.ones_like(pull, dtype=torch.bool))
        ways, about_ways = self._ways(ascent, trail)
        levels = torch.cat([leverage / usual + 0.03, pull * self.width.square()], -1)
        setting = [(usual + 1e-3).log() / 3, self.width.log(), (best + _WORTHWHILE).log() / 2 + 1]
        setting += [self.width.new_full((1,), value) for value in (1, 2 / (left + 1))]
        antennas = [about_ways, 2 * leverage, levels.log() / 2, merit.amax(-1, keepdim=True)]
        antennas += [(force - ascent).norm(dim=-1, keepdim=True).div(self.width).mul(8).tanh()]
        antennas += [value.expand_as(leverage) for value in setting]
        about_aims = self._about_aims(boresights, aims, gain, merit)
        return ChannelCues(aims, open, merit, about_aims, torch.cat(antennas, -1), ways, ascent)

    def _aims(self, boresights: Tensor) -> tuple[Tensor, Tensor]:
        """The dominant paths, and pseudo-random aims around each boresight and beside paths."""
        view, count, near, beside = self.view, boresights.shape[1], len(_FROM_OWN), len(_FROM_PATH)
        random = torch.stack([own.uniform(count, near + beside, 5) for own in self.draws])
        random = random.to(boresights.dtype).repeat_interleave(len(boresights) // len(random), 0)
        places = random[:, :, near:, 4:].flatten(1, 2)
        path = (view.share.cumsum(-1)[:, None, :-1] < places).sum(-1)
        paths = view.directions.take_along_dim(path[..., None], 1).unflatten(1, (count, beside))
        centres = torch.cat([boresights[:, :, None].expand(-1, -1, near, -1), paths], 2)
        aside = cap.unit(cap.tangent(centres, random[..., :3] - 0.5))
        widths = torch.cat([self.width * own for own in (*_FROM_OWN, *_FROM_PATH)])
        angles = (widths[:, None] * (0.75 + random[..., 3:4] / 2)).clamp_max(_BEHIND)
        further = cap.project(centres * angles.cos() + aside * angles.sin(), view.max_zenith)
        at_paths = cap.project(view.directions, view.max_zenith)[:, None].expand(-1, count, -1, -1)
        in_reach = view.mask == 0
        open = torch.cat([in_reach, in_reach[..., :1].expand(-1, -1, near + beside)], -1)
        return torch.cat([at_paths, further], 2), open

    def _ways(self, ascent: Tensor, trail: Trail) -> tuple[Tensor, Tensor]:
        """The ways of a step, and ``[B, A, 6]`` their lengths and the angles between them."""
        vectors = torch.stack([ascent, trail.ascent.where(~trail.fresh, ascent), trail.step], 2)
        sizes = vectors.norm(dim=-1) / self.width + _FAINT
        headings = vectors / (sizes[..., None] * self.width)
        turning = (headings * headings.roll(1, 2)).sum(-1)
        stride = sizes[..., 2:].clamp_max(1).where(~trail.fresh, _FIRST_STRIDE) * self.width
        uphill, before = headings[:, :, 0], headings[:, :, 1]
        ways = [uphill * stride, before * stride, trail.step, ascent / 4, uphill * self.width / 32]
        return torch.stack(ways, 2), torch.cat([sizes.log() / 2 + 1.5, turning], -1)

    def _about_aims(self, boresights: Tensor, aims: Tensor, gain: Tensor, merit: Tensor) -> Tensor:
        apart = (aims - boresights[:, :, None]).norm(dim=-1)
        along = pad(self.view.along, (0, aims.shape[2] - self.view.along.shape[2]))
        parts = [2 * merit, (6 * merit).tanh(), 2 * merit.relu().square()]
        parts += [squash(gain).clamp_min(-3), apart, (apart / self.width).tanh()]
        return torch.stack([*parts, along, 2 * aims[..., 2] - 1], -1)

    def _response(self, boresights: Tensor, far: Tensor, aims: Tensor) -> _Response:
        side, far_side = self.link.rx, self.link.tx
        far_gains, direct = far_side.gains(far), side.direct_rays
        far_paths = far_side.array_response * far_gains[..., far_side.direct_rays :]
        far_direct = far_gains[..., : far_side.direct_rays].mT

        def rows(cosines: Tensor) -> Tensor:
            """Rows ``[B, A, K, F]`` of the channel at the cosines ``[B, A, K, R]`` to the rays."""
            terms = self.terms[:, :, None] * amplitude(side.pattern, cosines)
            total = terms[..., direct:].flatten(1, 2) @ far_paths.mT
            total = total.unflatten(1, terms.shape[1:3])
            return total + terms[..., :direct] * far_direct[:, :, None] if direct else total

        cosines = side.cosines(boresights)
        h = rows(cosines[:, :, None])[:, :, 0]
        root = _whitened_precoder(h)
        heard = h @ root
        leverage = _power(heard)[..., None].clamp_max(1)

        uphill = (heard @ root.mH).conj()
        by_ray = uphill @ far_paths
        by_ray = torch.cat([uphill * far_direct, by_ray], -1) if direct else by_ray
        weights = (self.terms * by_ray).real * slope(side.pattern, cosines)

        def jump(aims: Tensor) -> Tensor:
            others = rows(aims @ side.rays.transpose(1, 2)).flatten(1, 2) @ root
            others = others.unflatten(1, aims.shape[1:3])
            alone, shared = _power(others), _power(others @ heard.conj()[..., None])
            return (alone - leverage * (1 + alone) + shared).clamp_min(-0.99).log1p()

        some = aims.split(max(_TERMS_AT_ONCE // max(self.terms.numel(), 1), 1), 2)
        return _Response(weights, torch.cat([jump(own) for own in some], -1), leverage)


def _whitened_precoder(h: Tensor) -> Tensor:
    """``[B, F, S]`` a root of ``Q (I + H^H H Q)^-1`` for the water-filled covariance ``Q``."""
    precise = h.to(torch.complex128)
    gram = precise.mH @ precise
    # One scene that overflows must not stop the decomposition of the others.
    gram = gram.where(gram.isfinite().all((1, 2), keepdim=True), 0)
    energies, modes = (
        part.flip(-1)[..., : h.shape[-2]] for part in decompose_in_batches(torch.linalg.eigh, gram)
    )
    shares = water_fill(energies)
    return (modes * (shares / (1 + shares * energies.relu())).sqrt()[:, None]).to(h.dtype)


def _power(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2).square().sum(-1)
