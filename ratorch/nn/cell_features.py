"""The network's inputs for whole cells, and networks of stations.

A panel's graph is that of a link, but has the paths of all scenes that share the panel: those of
every user at a base station, and those of every station at a user. A path stands for one stream.
Stored weights depend on every feature, as they do on those of :mod:`.features`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ratorch.model import cap
from ratorch.model.dominant_paths import dominant_paths
from ratorch.model.interleaving import assign_by_azimuth, interleaved_quantiles
from ratorch.model.layout import Layout
from ratorch.model.link import RX, TX, Link, Side
from ratorch.model.pattern import IsotropicPattern, amplitude
from ratorch.nn.features import MAX_POWER, MIN_POWER, PanelGraph, lobe_samples, position_features
from ratorch.nn.sum_rate import SumRateSurrogate


def build_cell_graphs(
    link: Link, layout: Layout, draws: Sequence[int], max_paths: int, dtype: torch.dtype
) -> dict[int, PanelGraph]:
    """Build the graphs of the panels at each end whose antennas turn.

    The arguments are those of :func:`.features.build_graphs`. Each scene of a cell is one stream,
    along its strongest path. Only a single link has up to ``max_paths``.
    """
    builder = _CellGraphBuilder(link, layout, max_paths, dtype)
    return {end: builder.build(end, draws) for end in (TX, RX) if _turns(link.sides[end])}


def swap_ends(values: Tensor, layout: Layout, end: int) -> Tensor:
    """Regroup ``[panels, paths, ...]`` of the far end by the panels at ``end``."""
    if layout.links == 1:
        return values
    panels = layout.panel_counts[end]
    by_pair = values.unflatten(1, (panels, -1)).unflatten(0, (-1, layout.links // panels))
    return by_pair.transpose(1, 2).flatten(2, 3).flatten(0, 1)


def _turns(side: Side) -> bool:
    return side.max_zenith > 0 and type(side.pattern) is not IsotropicPattern


class _CellGraphBuilder:
    """Holds the streams of each scene, which the graphs of the two ends share."""

    def __init__(self, link: Link, layout: Layout, max_paths: int, dtype: torch.dtype) -> None:
        self.link, self.layout, self.dtype = link, layout, dtype
        limit = min(max_paths, link.tx.count, link.rx.count) if layout.links == 1 else 1
        self.paths = dominant_paths(link, limit)
        self.aims = [
            cap.project(directions, side.max_zenith)
            for directions, side in zip(self.paths.directions, link.sides, strict=True)
        ]
        # For each path, the whole channel [B, P, M, N] when all antennas at both ends aim at it.
        # So a stream has the weaker paths beside its own, and the true phases between stations.
        by_path = link.map(lambda tensor: tensor[:, None])
        self.channels = by_path.channel(*(aims[:, :, None] for aims in self.aims))

    def build(self, end: int, draws: Sequence[int]) -> PanelGraph:
        """Build the graph of the panels at ``end``."""
        layout, side, dtype = self.layout, self.link.sides[end], self.dtype
        exact_directions = self._pool(self.paths.directions[end], end)
        directions, aimed = exact_directions.to(dtype), self._pool(self.aims[end], end).to(dtype)
        lobe = lobe_samples(side, dtype)
        peak = lobe.amax().clamp_min(1e-6)
        cosines = torch.cat([aimed, directions], 1) @ directions.mT
        aimed_gains, closeness = (amplitude(side.pattern, cosines) / peak).chunk(2, 1)

        steering, power = self._streams(end)
        strength = power.clamp_max(MAX_POWER).to(dtype)
        has_path = self._pool(self.paths.strength, end) > MIN_POWER
        reachable = (has_path & (strength > MIN_POWER)).to(dtype)
        strength = strength * reachable
        rate = (side.count * strength).log1p()
        share = rate / rate.sum(-1, keepdim=True).clamp_min(1e-20)
        joint = layout.stations if end == layout.station_end else 1
        by_station = strength.unflatten(0, (-1, joint))
        station_share = by_station / by_station.sum(1, keepdim=True).clamp_min(MIN_POWER)
        batch, paths = share.shape
        setting = self._setting_features(end, lobe / peak, peak, paths)
        path_features = [
            torch.ones_like(rate),
            rate / 8,
            torch.log(strength / strength.amax(1, keepdim=True).clamp_min(MIN_POWER) + 1e-6) / 5,
            2 * station_share.flatten(0, 1),
            directions[..., 2],
            cosines.diagonal(dim1=1, dim2=2),
            2 * (closeness @ share[..., None])[..., 0],
        ]

        elements = layout.by_panel(side.offsets, end)[:, :, 0].flatten(0, 1)
        blocks = zip(elements.tensor_split(len(draws)), draws, strict=True)
        quantiles = torch.cat(
            [interleaved_quantiles(part, 2 * draw + end) for part, draw in blocks]
        )
        chosen = assign_by_azimuth(exact_directions, share.double(), quantiles)[..., None]
        start = aimed.take_along_dim(chosen, 1)
        offsets, positions = position_features((elements - elements.mean(1, True)).to(dtype))
        codes = torch.stack([4 * quantiles - 2, (6 * math.pi * quantiles).cos()], -1).to(dtype)

        # The surrogate multiplies by this end's gains, and by the far end's if those change.
        own_gain = aimed_gains.diagonal(dim1=1, dim2=2).square().clamp_min(MIN_POWER)
        shares_power = layout.station_end == TX and end == TX
        return PanelGraph(
            directions=directions,
            snr=(strength / own_gain / self._far_coverage(end)).clamp_max(MAX_POWER),
            share=share,
            reachable=reachable[:, None],
            mask=1e4 * (reachable[:, None] - 1),
            offset_along_path=offsets @ directions.mT,
            start=start.where(reachable.any(1)[:, None, None], cap.normal(start.device).to(dtype)),
            antenna_features=torch.cat(
                [positions, codes, setting.expand(batch, side.count, -1)], -1
            ),
            path_features=torch.cat(
                [torch.stack(path_features, -1), setting.expand(batch, paths, -1)], -1
            ),
            surrogate=SumRateSurrogate(steering, aimed_gains, joint, shares_power),
            pattern=side.pattern,
            peak=peak,
            one=peak.new_ones(()),
            max_zenith=side.max_zenith,
            extended=True,
        )

    def _streams(self, end: int) -> tuple[Tensor, Tensor]:
        """Return the streams' array responses ``[B, A, P]``, of mean square one, and their SNRs."""
        layout, far_steering = self.layout, self.paths.steering[1 - end].mT
        channels = self.channels if end == RX else self.channels.mT
        responses = (channels * far_steering[:, :, None].conj()).sum(-1)
        responses = self._pool(responses, end) / math.sqrt(far_steering.shape[-1])
        power = responses.abs().square().mean(-1)
        streams: float = far_steering.shape[1]
        if layout.station_end == TX:
            streams *= layout.users / layout.stations
        return (responses * power.clamp_min(1e-300).rsqrt()[..., None]).mT, power / streams

    def _far_coverage(self, end: int) -> Tensor | float:
        """Return what the graph reports as the far end's coverage when all of it aims at a path."""
        far_side = self.link.sides[1 - end]
        if not _turns(far_side):
            return 1.0
        cosines = cap.dot(self.aims[1 - end], self.paths.directions[1 - end])[..., 0]
        peak = lobe_samples(far_side, cosines.dtype).amax().clamp_min(1e-6)
        coverage = far_side.count * (amplitude(far_side.pattern, cosines) / peak).square()
        return self._pool(coverage, end).to(self.dtype) + 1e-2

    def _setting_features(self, end: int, lobe: Tensor, peak: Tensor, paths: int) -> Tensor:
        """Return ``[9]`` the panel's pattern and cap, its load, and its role."""
        side, layout = self.link.sides[end], self.layout
        numbers = [
            side.max_zenith,
            math.log(side.count) - 2,
            math.log(paths / side.count),
            math.log(layout.stations),
            1 if end == TX else -1,
            1 if end == layout.station_end else -1,
        ]
        return torch.cat([lobe[1:], peak.log()[None] - 1, lobe.new_tensor(numbers)])

    def _pool(self, values: Tensor, end: int) -> Tensor:
        """Join ``[scenes, P, ...]`` for the scenes of each panel, as ``[panels, S P, ...]``."""
        return self.layout.by_panel(values, end).flatten(2, 3).flatten(0, 1)
