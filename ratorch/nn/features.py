"""The network's inputs. None depends on a path's phase, or on the choice of a panel's x axis.

Shapes use ``A`` for a panel's antennas and ``P`` for the dominant paths. The constant factors and
offsets bring each feature to the order of one. Stored weights depend on every feature and on their
order, so a change needs a new version of the weights format.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ratorch.model import cap
from ratorch.model.dominant_paths import DominantPaths, dominant_paths, shuffled_quantiles
from ratorch.model.link import RX, TX, Link, Side
from ratorch.model.pattern import amplitude, slope
from ratorch.nn.sum_rate import SumRateSurrogate
from ratorch.nn.surrogate import Surrogate, direct_ray_modes

# How many features never change. The layers have no biases, so one of each kind is always one.
STATIC_ANTENNA_FEATURES, STATIC_PATH_FEATURES = 14, 16
# How many are computed in each round. The extended set has one more for edges and for paths.
EDGE_FEATURES, ANTENNA_FEATURES, PATH_FEATURES = 9, 7, 7

# With more pairs of antennas than this, the direct ray's modes of second order carry streams.
_SECOND_ORDER_PAIRS = 2048
# Power gains are kept between these limits, so that their logarithms fit in float32.
MIN_POWER, MAX_POWER = 1e-12, 1e12


class PathGains(NamedTuple):
    """The gains of a panel's antennas along the paths, relative to the pattern's peak.

    Attributes:
        cosines: ``[B, A, P]`` between each boresight and each path.
        amplitudes: ``[B, A, P]``.
        powers: ``[B, A, P]`` their squares.
        coverage: ``[B, P]`` the sum of the powers: in effect, how many antennas aim at a path.
    """

    cosines: Tensor
    amplitudes: Tensor
    powers: Tensor
    coverage: Tensor


class RoundFeatures(NamedTuple):
    """How well the current boresights of one panel serve the paths.

    Attributes:
        edges: ``[B, A, P, F]`` for each pair of an antenna and a path.
        antennas: ``[B, A, F]``.
        paths: ``[B, P, F]``.
        ascent: ``[B, A, 3]`` the surrogate's Riemannian gradient, scaled to at most unit length.
    """

    edges: Tensor
    antennas: Tensor
    paths: Tensor
    ascent: Tensor


@dataclass(frozen=True)
class PanelGraph:
    """One panel's antennas and the dominant paths: all that does not depend on the boresights.

    Attributes:
        directions: ``[B, P, 3]`` of the paths, in the panel's frame.
        snr: ``[B, P]`` of one stream between two antennas at their peak gains.
        share: ``[B, P]`` each path's share of the total rate.
        reachable: ``[B, 1, P]`` one for a path that some boresight receives, and else zero.
        mask: ``[B, 1, P]`` zero for reachable paths and very negative for others, to add to scores.
        offset_along_path: ``[B, A, P]`` an element's offset from the centre, along each direction.
        start: ``[B, A, 3]`` the boresights before the first round.
        antenna_features: ``[B, A, STATIC_ANTENNA_FEATURES]``.
        path_features: ``[B, P, STATIC_PATH_FEATURES]``.
        peak: The pattern's amplitude gain on boresight.
        one: The constant feature.
        extended: Whether the network takes the extended features.
    """

    directions: Tensor
    snr: Tensor
    share: Tensor
    reachable: Tensor
    mask: Tensor
    offset_along_path: Tensor
    start: Tensor
    antenna_features: Tensor
    path_features: Tensor
    surrogate: Surrogate | SumRateSurrogate
    pattern: nn.Module
    peak: Tensor
    one: Tensor
    max_zenith: float
    extended: bool

    def path_gains(self, boresights: Tensor) -> PathGains:
        """Evaluate the pattern along every path, for ``boresights`` ``[B, A, 3]``."""
        cosines = boresights @ self.directions.mT
        amplitudes = amplitude(self.pattern, cosines) / self.peak
        powers = amplitudes.square()
        return PathGains(cosines, amplitudes, powers, powers.sum(1))

    def round_features(
        self, boresights: Tensor, gains: PathGains, far_coverage: Tensor
    ) -> RoundFeatures:
        """Compute the features at ``boresights``, from the gains of this panel and the far one."""
        count = boresights.shape[1]
        with torch.no_grad():
            snr = self.snr * (far_coverage + 1e-2)
            gradient, improvement, leverage, unresolved = self.surrogate.sensitivity(
                gains.amplitudes, snr
            )
            # What a path would add if the panel could tell it from the others [nat].
            missed_rate = torch.log1p(snr * unresolved)
            euclidean = (gradient * slope(self.pattern, gains.cosines)) @ self.directions
            length = euclidean.norm(dim=-1, keepdim=True).add_(self.peak, alpha=1e-3)
            ascent = cap.tangent(boresights, euclidean) / length
            gradient, improvement = signed_log(count * torch.stack([gradient, improvement]))

        missed_by_edge = missed_rate[:, None]
        edges = [
            gains.cosines,
            gains.amplitudes,
            gains.powers,
            gradient,
            gradient * gains.amplitudes,
            improvement,
            self.offset_along_path,
            torch.addcmul(missed_by_edge, missed_by_edge, gains.amplitudes, value=-1),
            torch.baddbmm(self.one, ascent, self.directions.mT, beta=0, alpha=2),
        ]
        antennas = [
            self.one.expand_as(leverage),
            2 * leverage,
            _affine(leverage, count, 0.03).log() / 2,
            _affine(boresights[..., 2:], 2, -1),
            3 * ascent.norm(dim=-1, keepdim=True),
            (gains.powers @ self.reachable.mT).log1p(),
            (improvement + self.mask).amax(-1, keepdim=True).clamp_min(-3),
        ]
        paths = [
            self.one.expand_as(missed_rate),
            missed_rate,
            gains.coverage * (3 / count),
            unresolved.log() / -5,
            1 - unresolved,
            *(torch.stack([gains.coverage, far_coverage]) + 0.03).log() / 2,
        ]
        if self.extended:
            # All antennas move at once. Knowing its rank keeps each from taking the same path.
            best_improvement = improvement.amax(1, keepdim=True)
            edges.append(torch.exp(4 * (improvement - best_improvement)))
            paths.append(best_improvement[:, 0])
        # Stacking along the first axis copies whole blocks, which is several times as fast.
        stacked_edges = torch.stack(edges).flatten(1).mT.unflatten(0, gradient.shape)
        return RoundFeatures(stacked_edges, torch.cat(antennas, -1), torch.stack(paths, -1), ascent)


def signed_log(values: Tensor) -> Tensor:
    """Compress ``values``: the result is nearly linear around zero, and logarithmic beyond."""
    return 0.6 * values.abs().log1p().copysign(values)


def sample_paths(share: Tensor, quantiles: Tensor) -> Tensor:
    """Return the indices of the paths at ``quantiles`` ``[B, S, 1]`` of ``share`` ``[B, P]``."""
    return (share.cumsum(-1)[:, None, :-1] < quantiles).sum(-1, keepdim=True)


def _affine(values: Tensor, scale: float, offset: float) -> Tensor:
    """Return ``scale * values + offset``, in one kernel."""
    return torch.add(offset, values, alpha=scale)


def build_graphs(
    link: Link, draws: Sequence[int], max_paths: int, dtype: torch.dtype, extended: bool = False
) -> dict[int, PanelGraph]:
    """Build the graphs of the transmit and the receive panel.

    Args:
        link: ``[B]`` in units of SNR.
        draws: Seeds of the antennas' random codes. Each serves an equal block of the ``B`` scenes.
        max_paths: How many of the strongest paths to keep.
        dtype: The network's precision.
        extended: Whether to build the extended features.
    """
    builder = _GraphBuilder(link, dominant_paths(link, max_paths), dtype, extended)
    return {end: builder.build(end, draws) for end in (TX, RX)}


class _GraphBuilder:
    """Holds what the graphs of the two panels share."""

    def __init__(
        self, link: Link, dominant: DominantPaths, dtype: torch.dtype, extended: bool
    ) -> None:
        self.link, self.dominant, self.dtype, self.extended = link, dominant, dtype, extended
        self.pairs = link.tx.count * link.rx.count
        self.offsets = [side.offsets - side.offsets.mean(1, keepdim=True) for side in link.sides]
        strength = dominant.strength.clamp_max(MAX_POWER).to(dtype)
        self.reachable = (strength > MIN_POWER).to(dtype)
        self.mask = _affine(self.reachable[:, None], 1e4, -1e4)
        self.one = strength.new_ones(())

        self.lobes = [lobe_samples(side, dtype) for side in link.sides]
        self.peaks = [lobe.amax().clamp_min(1e-6) for lobe in self.lobes]

        # Each path's rate if all antennas aimed at it [nat].
        full_snr = self.pairs * strength
        rate = full_snr.log1p()
        self.direct_modes: list[Tensor] = []
        if extended and link.direct is not None:
            self.is_direct = (dominant.index == 0).to(dtype)
            self.direct_modes = [
                direct_ray_modes(side, offsets, self.pairs > _SECOND_ORDER_PAIRS)
                for side, offsets in zip(link.sides, self.offsets, strict=True)
            ]
            mode_power = self.direct_modes[TX][..., :2].square().mean((1, 2))[:, None].to(dtype)
            rate = rate.add(torch.log1p(full_snr * mode_power * self.is_direct), alpha=2)
        self.share = rate / rate.sum(-1, keepdim=True).clamp_min(1e-20)

        # The power is divided among the streams, of which a weak path counts as only a part.
        streams = -torch.expm1(rate / -4).sum(-1, keepdim=True)
        streams = streams.clamp(1, min(link.tx.count, link.rx.count))
        peak_power = dominant.power * (self.peaks[TX] * self.peaks[RX]).square()
        self.snr = peak_power.clamp_max(MAX_POWER).to(dtype) * self.reachable / streams
        self.shared_path_features = self._shared_path_features(strength, rate, streams)

    def build(self, end: int, draws: Sequence[int]) -> PanelGraph:
        """Build the graph of the panel at ``end``."""
        side, peak = self.link.sides[end], self.peaks[end]
        directions = self.dominant.directions[end].to(self.dtype)
        batch, paths = self.share.shape
        setting = self._setting_features(end)

        # The gains along all paths of an antenna that aims at each path: as well as its cap allows,
        # and exactly.
        aimed = cap.project(directions, side.max_zenith)
        cosines = torch.cat([aimed, directions], 1) @ directions.mT
        aimed_gains, closeness = (amplitude(side.pattern, cosines) / peak).chunk(2, 1)
        path_features = [
            self.shared_path_features,
            directions[..., 2:],
            cosines.diagonal(dim1=1, dim2=2)[..., None],
            2 * (closeness @ self.share[..., None]),
            setting.expand(batch, paths, -1),
        ]

        quantiles = torch.stack([shuffled_quantiles(side.count, 2 * draw + end) for draw in draws])
        codes = _code_features(quantiles.to(self.dtype))
        # One copy to the device carries both.
        codes = torch.cat([quantiles[..., None].to(self.dtype), codes], -1).to(directions.device)
        codes = codes[:, None].expand(-1, batch // len(draws), -1, -1).flatten(0, 1)
        offsets, positions = position_features(self.offsets[end].to(self.dtype))
        antenna_features = [
            positions,
            codes[..., 1:],
            setting.expand(batch, side.count, -1),
        ]

        return PanelGraph(
            directions=directions,
            snr=self.snr,
            share=self.share,
            reachable=self.reachable[:, None],
            mask=self.mask,
            offset_along_path=offsets @ directions.mT,
            start=self._start(aimed, quantiles=codes[..., :1]),
            antenna_features=torch.cat(antenna_features, -1),
            path_features=torch.cat(path_features, -1),
            surrogate=self._surrogate(end, aimed_gains),
            pattern=side.pattern,
            peak=peak,
            one=self.one,
            max_zenith=side.max_zenith,
            extended=self.extended,
        )

    def _start(self, aimed: Tensor, quantiles: Tensor) -> Tensor:
        """Spread the antennas over the paths by their shares. With no path, they stay upright."""
        boresights = aimed.take_along_dim(sample_paths(self.share, quantiles), 1)
        upright = torch.eye(3, dtype=self.dtype, device=aimed.device)[2]
        return boresights.where(self.share[:, :1, None] > 0, upright)

    def _shared_path_features(self, strength: Tensor, rate: Tensor, streams: Tensor) -> Tensor:
        """Return ``[B, P, 7]`` how strong each path is, by itself and beside the others."""
        rank = torch.arange(1, rate.shape[-1] + 1, dtype=self.dtype, device=rate.device)
        features = [
            rate / 8,
            (self.pairs * self.snr).log1p() / 8,
            3 * self.share,
            torch.log(strength / strength[:, :1].clamp_min(MIN_POWER) + 1e-6) / 5,
            rank.reciprocal().expand_as(rate),
            streams.log().expand_as(rate),
            self.one.expand_as(rate),
        ]
        return torch.stack(features, -1)

    def _setting_features(self, end: int) -> Tensor:
        """Return ``[6]`` the panel's pattern and cap, and the sizes of both arrays."""
        side, far_side = self.link.sides[end], self.link.sides[RX if end == TX else TX]
        lobe, peak = self.lobes[end], self.peaks[end]
        numbers = [side.max_zenith, math.log(side.count) - 2, math.log(far_side.count) - 2]
        return torch.cat([lobe[1:] / peak, peak.log()[None] - 1, lobe.new_tensor(numbers)])

    @torch.no_grad()
    def _surrogate(self, end: int, aimed_gains: Tensor) -> Surrogate:
        steering = self.dominant.steering[end]
        if not self.direct_modes:
            return Surrogate(steering, aimed_gains)
        modes = self.direct_modes[end]
        batch, paths = self.is_direct.shape
        direct_steering = (steering * self.is_direct[:, None]).sum(-1, keepdim=True)
        main_columns = torch.eye(paths, dtype=self.dtype, device=modes.device).expand(batch, -1, -1)
        mode_columns = self.is_direct[..., None].expand(-1, -1, modes.shape[-1])
        return Surrogate(
            torch.cat([steering, direct_steering * modes], -1),
            aimed_gains,
            torch.cat([main_columns, mode_columns], -1),
        )


def lobe_samples(side: Side, dtype: torch.dtype) -> Tensor:
    """Describe a pattern by its amplitudes on boresight, and 22.5 and 45 degrees off it."""
    cosines = torch.linspace(0, math.pi / 4, 3, dtype=dtype, device=side.rays.device).cos()
    return amplitude(side.pattern, cosines).abs()


def position_features(offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``offsets`` in units of the panel's radius, and ``[B, A, 3]`` features of them."""
    distance = offsets.norm(dim=-1, keepdim=True)
    radius = distance.square().mean(1, keepdim=True).sqrt() + 1e-3
    features = [
        _affine(distance / radius, 2, -2),
        radius.log1p().expand_as(distance),
        torch.ones_like(distance),
    ]
    return offsets / radius, torch.cat(features, -1)


def _code_features(quantiles: Tensor) -> Tensor:
    """Return ``[..., A, 5]`` the random code that tells each antenna from its neighbours."""
    angles = 2 * math.pi * torch.stack([quantiles, 3 * quantiles], -1)
    return torch.cat([4 * quantiles[..., None] - 2, angles.cos(), angles.sin()], -1)
