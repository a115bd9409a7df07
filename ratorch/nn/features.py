"""The network's inputs. None depends on a path's phase, or on the azimuth of a panel's frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ratorch.model import cap
from ratorch.model.dominant_paths import DominantPaths, assign_paths, shuffled_quantiles
from ratorch.model.link import Link, Side
from ratorch.model.pattern import amplitude, slope

# The layers have no biases, so each kind of token has one input that is always one.
ANTENNA_INPUTS = 14
PATH_INPUTS = 16
EDGE_CUES, ANTENNA_CUES, PATH_CUES = 9, 7, 7


class Cues(NamedTuple):
    """How well the current boresights of one panel serve the paths."""

    edges: Tensor  # [B, A, P, EDGE_CUES]
    antennas: Tensor  # [B, A, ANTENNA_CUES]
    paths: Tensor  # [B, P, PATH_CUES]
    ascent: Tensor  # [B, A, 3], the way uphill


@dataclass(frozen=True)
class View:
    """The ``P`` dominant paths as one panel sees them."""

    directions: Tensor  # [B, P, 3]
    steering: Tensor  # [B, A, P], complex128
    crossed: Tensor  # [B, A, 2 P P], each antenna's outer product of that, as real numbers
    aimed: Tensor  # [B, P, P], the gains along all paths of an antenna aimed at each
    snr: Tensor  # [B, P], of one stream between two antennas at their peak gains
    share: Tensor  # [B, P], weights that sum to one over the paths in reach
    mask: Tensor  # [B, 1, P], added to scores to rule out the other paths
    along: Tensor  # [B, A, P], an element's offset from the centre along a path's direction
    start: Tensor  # [B, A, 3]
    antennas: Tensor  # [B, A, ANTENNA_INPUTS]
    paths: Tensor  # [B, P, PATH_INPUTS]
    pattern: nn.Module
    peak: Tensor
    max_zenith: float

    def coverage(self, boresights: Tensor) -> Tensor:
        """``[B, P]`` how many antennas' worth of gain each path gets."""
        gains = amplitude(self.pattern, boresights @ self.directions.mT) / self.peak
        return gains.square().sum(1)

    def cues(self, boresights: Tensor, far_coverage: Tensor) -> Cues:
        """The cues at ``boresights``, given the far panel's :meth:`coverage`."""
        cosines = boresights @ self.directions.mT
        gains = amplitude(self.pattern, cosines) / self.peak
        powers = gains.square()
        coverage, count = powers.sum(1), gains.shape[1]
        with torch.no_grad():
            snr = self.snr * (far_coverage + 1e-2)
            pull, jump, leverage, unresolved = self._stand_in(gains, snr)
            worth = torch.log1p(snr * unresolved)
            force = (pull * slope(self.pattern, cosines) / self.peak) @ self.directions
            ascent = cap.tangent(boresights, force) / (force.norm(dim=-1, keepdim=True) + 1e-3)
            pull, jump = (squash(count * value) for value in (pull, jump))

        edges = [cosines, gains, powers, pull, pull * gains, jump, self.along]
        edges += [worth[:, None] * (1 - gains), 2 * ascent @ self.directions.mT]
        antennas = [
            torch.ones_like(leverage),
            2 * leverage,
            torch.log(count * leverage + 0.03) / 2,
            2 * boresights[..., 2:] - 1,
            3 * ascent.norm(dim=-1, keepdim=True),
            (powers * (self.mask == 0)).sum(-1, keepdim=True).log1p(),
            (jump + self.mask).amax(-1, keepdim=True).clamp_min(-3),
        ]
        paths = [torch.ones_like(worth), worth, 3 * coverage / count]
        paths += [-unresolved.log() / 5, 1 - unresolved]
        paths += [torch.log(value + 0.03) / 2 for value in (coverage, far_coverage)]
        return Cues(torch.stack(edges, -1), torch.cat(antennas, -1), torch.stack(paths, -1), ascent)

    def _stand_in(self, gains: Tensor, snr: Tensor) -> tuple[Tensor, ...]:
        """Probe ``log det(I + V^H V)``, a stand-in for the capacity that needs no path phases.

        Column ``l`` of ``V`` is this panel's response to path ``l``, weighted by the ``snr`` that
        the far panel gives the path.

        Returns:
            ``[B, A, P]`` half its derivative in each gain; ``[B, A, P]`` its change if one antenna
            aimed at a path instead; ``[B, A, 1]`` each antenna's leverage; ``[B, P]`` the diagonal
            of the inverse, which is near one for a path that the panel cannot tell from others.
        """
        weight = snr.double().sqrt()[:, None]
        response = self.steering * weight
        served = response * gains
        eye = torch.eye(snr.shape[-1], dtype=torch.float64, device=snr.device)
        inverse = torch.linalg.inv_ex(eye + served.mH.contiguous() @ served).inverse
        overlap = response.conj() * (served @ inverse)
        leverage = (overlap.real * gains).sum(-1, keepdim=True).clamp(0, 1)

        aimed = self.aimed * weight
        forms = (aimed[..., None] * aimed[..., None, :]) * inverse[:, None]
        alone = self.crossed @ torch.view_as_real(forms).flatten(2).mT
        shared = sum((part @ self.aimed.mT).square() for part in (overlap.real, overlap.imag))
        jump = ((1 - leverage) * (1 + alone) + shared).clamp_min(1e-2).log()
        unresolved = inverse.diagonal(dim1=1, dim2=2).real.clamp(1e-12, 1)
        return tuple(value.to(gains.dtype) for value in (overlap.real, jump, leverage, unresolved))


def squash(values: Tensor) -> Tensor:
    """Nearly linear around zero, and logarithmic beyond."""
    return values.sign() * values.abs().log1p() * 0.6


def views(
    link: Link, dominant: DominantPaths, draws: Sequence[int], dtype: torch.dtype
) -> tuple[View, View]:
    """The transmitter's view and the receiver's. Each of ``draws`` has an equal run of the rows."""
    sides = (link.tx, link.rx)
    strength = dominant.strength.clamp_max(1e12).to(dtype)
    in_reach = strength > 1e-12
    probe = strength.new_tensor([1.0, math.cos(math.pi / 8), math.cos(math.pi / 4)])
    lobes = [amplitude(side.pattern, probe).abs() for side in sides]
    peaks = [lobe.amax().clamp_min(1e-6) for lobe in lobes]
    directions = [direction.to(dtype) for direction in dominant.directions]

    pairs = link.tx.count * link.rx.count
    rate = torch.log1p(pairs * strength)
    share = rate / rate.sum(-1, keepdim=True).clamp_min(1e-20)
    streams = (-torch.expm1(-rate / 4)).sum(-1, keepdim=True)
    streams = streams.clamp(1, min(link.tx.count, link.rx.count))
    snr = (dominant.power * (peaks[0] * peaks[1]).square()).clamp_max(1e12).to(dtype)
    snr = snr * in_reach / streams
    rank = torch.arange(1, rate.shape[-1] + 1, dtype=dtype, device=rate.device).expand_as(rate)
    relative = torch.log(strength / strength[:, :1].clamp_min(1e-12) + 1e-6) / 5
    both = [rate / 8, (pairs * snr).log1p() / 8, 3 * share, relative, 1 / rank]
    both += [streams.log().expand_as(rate), torch.ones_like(rate)]

    def view(near: int) -> View:
        side, far, direction = sides[near], sides[1 - near], directions[near]
        lobe = lobes[near] / peaks[near]
        setting = torch.cat(
            [
                lobe[1:],
                peaks[near].log()[None] - 1,
                lobe.new_tensor(
                    [side.max_zenith, math.log(side.count) - 2, math.log(far.count) - 2]
                ),
            ]
        )
        closeness = amplitude(side.pattern, direction @ direction.mT) / peaks[near]
        cosines = cap.project(direction, side.max_zenith) @ direction.mT
        reach = cosines.diagonal(dim1=1, dim2=2)[..., None]
        own = [direction[..., 2:], reach, 2 * closeness @ share[..., None]]
        paths = torch.cat([torch.stack(both, -1), *own, setting.expand(*rate.shape, -1)], -1)

        places = torch.stack(
            [shuffled_quantiles(side.count, 2 * draw + near) for draw in draws]
        ).to(rate)
        places = places.repeat_interleave(len(rate) // len(draws), 0)
        offsets, identity = _identity(side, places)
        start = assign_paths(direction, share, places, side.max_zenith)
        steering = dominant.steering[near].to(torch.complex128)
        return View(
            directions=direction,
            steering=steering,
            crossed=torch.view_as_real(steering.conj()[..., None] * steering[:, :, None]).flatten(
                2
            ),
            aimed=(amplitude(side.pattern, cosines) / peaks[near]).double(),
            snr=snr,
            share=share,
            mask=in_reach[:, None].to(dtype).sub(1).mul(1e4),
            along=offsets @ direction.mT,
            start=start,
            antennas=torch.cat([identity, setting.expand(len(rate), side.count, -1)], -1),
            paths=paths,
            pattern=side.pattern,
            peak=peaks[near],
            max_zenith=side.max_zenith,
        )

    return view(0), view(1)


def _identity(side: Side, places: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets from the centre in units of the panel's radius, and what tells antennas apart."""
    offsets = (side.offsets - side.offsets.mean(1, keepdim=True)).to(places.dtype)
    distance = offsets.norm(dim=-1, keepdim=True)
    radius = distance.square().mean(1, keepdim=True).sqrt() + 1e-3
    angles = 2 * math.pi * places[..., None] * places.new_tensor([1.0, 3.0])
    code = torch.cat([4 * places[..., None] - 2, angles.cos(), angles.sin()], -1)
    parts = [
        2 * distance / radius - 2,
        radius.log1p().expand_as(distance),
        torch.ones_like(distance),
    ]
    return offsets / radius, torch.cat([*parts, code], -1)
