"""The inputs of the network's channel rounds: how the true capacity responds to each antenna.

Unlike the features in ``features.py``, they depend on the paths' phases, on every path however
weak, and on each antenna's own rays, which differ across a near panel. Shapes use ``A`` for the
panel's antennas, ``R`` for an antenna's rays and ``C`` for its candidate boresights. Stored weights
depend on every feature and on their order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.model import cap
from ratorch.model.capacity import decompose_in_batches, water_fill
from ratorch.model.link import Link
from ratorch.model.pattern import amplitude, beam_width, slope
from ratorch.model.seeds import RandomStream
from ratorch.nn.features import PanelGraph, sample_paths, signed_log

CANDIDATE_FEATURES, ANTENNA_FEATURES, STEP_DIRECTIONS = 8, 16, 5
# A feature fades out below this share of the mean leverage, or this angle in beam widths.
_EPSILON = 1e-3
# A jump must improve the capacity by this share of an antenna's mean leverage.
_MIN_IMPROVEMENT = 0.01
# The angles of the random candidates from an antenna's boresight, and from a path [beam widths].
# Unequal gains across a panel open more streams on one spherical wave.
_ANGLES_FROM_BORESIGHT, _ANGLES_FROM_PATH = (0.25, 0.5, 1.0, 1.5), (1.0, 1.5, 2.0, 2.5)
# Just past a right angle, a path is behind even the broadest lobe [rad].
_MAX_ANGLE = 1.62
# The assumed length of the last step, before the first one or after a jump [beam widths].
_FIRST_STEP_LENGTH = 0.1
# So many channel terms stay in the cache, and bound the memory that the candidates take.
_TERMS_AT_ONCE = 100_000


class StepHistory(NamedTuple):
    """What a panel's antennas did in their last round."""

    step: Tensor  # [B, A, 3], zero after a jump
    ascent: Tensor  # [B, A, 3], the projected gradient before that step
    restarted: Tensor  # [B, A, 1], true after a jump and before the first step


class ChannelFeatures(NamedTuple):
    """What the channel says about one panel's boresights, and about each antenna's candidates."""

    candidates: Tensor  # [B, A, C, 3], the dominant paths first
    allowed: Tensor  # [B, 1, C], false for padding and for paths out of reach
    merit: Tensor  # [B, A, C], a jump's improvement relative to the panel's best; at most one
    candidate_features: Tensor  # [B, A, C, CANDIDATE_FEATURES]
    antennas: Tensor  # [B, A, ANTENNA_FEATURES]
    step_directions: Tensor  # [B, A, STEP_DIRECTIONS, 3], which a round mixes into a step
    ascent: Tensor  # [B, A, 3], the projected gradient


class CapacitySensitivity(NamedTuple):
    """How ``log det(I + H Q H^H)`` responds to each antenna, at the water-filled ``Q`` [nat].

    With an antenna's whitened row ``u`` of the channel, and ``v`` at a candidate, the improvement
    is ``log((1 - |u|^2) (1 + |v|^2) + |u^H v|^2)``, and the leverage is ``|u|^2``.
    """

    grad_cosines: Tensor  # [B, A, R], half its derivative in the cosine to each ray
    improvement: Tensor  # [B, A, C], its change if the antenna alone took a candidate
    leverage: Tensor  # [B, A, 1], half its derivative in the antenna's log gain


class PanelChannel:
    """The true channel as one panel sees it.

    Args:
        link: In units of SNR, with this panel as its receiver.
        graph: This panel's dominant paths.
        seeds: Of the random candidates. Each serves an equal block of the scenes.
    """

    @torch.no_grad()
    def __init__(self, link: Link, graph: PanelGraph, seeds: Sequence[int]) -> None:
        self.link, self.graph = link, graph
        like = graph.directions
        self.streams = [RandomStream(seed, like.device) for seed in seeds]
        # [B, A, R] the complex factor of each ray.
        self.ray_factors = link.rx.array_response
        if link.direct is not None:
            self.ray_factors = torch.cat([link.direct, self.ray_factors], -1)
        # [1] in radians.
        self.beam_width = beam_width(link.rx.pattern, like.double()).sqrt().to(like.dtype)

    @torch.no_grad()
    def features(
        self,
        boresights: Tensor,
        far_boresights: Tensor,
        history: StepHistory | None,
        rounds_left: int,
    ) -> ChannelFeatures:
        """Compute the features at the boresights of this panel and of the far one."""
        width = self.beam_width
        candidates, allowed = self.draw_candidates(boresights)
        grad_cosines, improvement, leverage = self.sensitivity(
            boresights, far_boresights, candidates
        )
        # In units of an antenna's mean leverage, weak links give the same features as strong ones.
        mean_leverage = leverage.mean(1, keepdim=True) + 1e-12
        curvature = grad_cosines.abs().sum(-1, keepdim=True) / mean_leverage + _EPSILON
        gradient = cap.tangent(boresights, self.link.rx.sum_rays(grad_cosines))
        gradient = gradient / (mean_leverage * curvature)
        ascent = cap.project(boresights + gradient, self.graph.max_zenith) - boresights
        improvement = (improvement / mean_leverage).where(allowed, -1e3)
        best = improvement.amax((1, 2), keepdim=True).relu()
        merit = ((improvement - _MIN_IMPROVEMENT) / (best + _MIN_IMPROVEMENT)).clamp_min(-3)

        if history is None:
            history = StepHistory(0 * ascent, ascent, torch.ones_like(leverage, dtype=torch.bool))
        step_directions, step_features = self._step_directions(ascent, history)
        blocked_by_cap = (gradient - ascent).norm(dim=-1, keepdim=True) / width
        by_antenna = [
            step_features,
            2 * leverage,
            torch.log(leverage / mean_leverage + 0.03) / 2,
            torch.log(curvature * width.square()) / 2,
            merit.amax(-1, keepdim=True),
            torch.tanh(8 * blocked_by_cap),
        ]
        by_panel = [
            torch.log(mean_leverage + 1e-3) / 3,
            width.log(),
            torch.log(best + _MIN_IMPROVEMENT) / 2 + 1,
            torch.ones_like(width),
            torch.full_like(width, 2 / (rounds_left + 1)),
        ]
        return ChannelFeatures(
            candidates=candidates,
            allowed=allowed,
            merit=merit,
            candidate_features=self._candidate_features(boresights, candidates, improvement, merit),
            antennas=torch.cat(by_antenna + [part.expand_as(leverage) for part in by_panel], -1),
            step_directions=step_directions,
            ascent=ascent,
        )

    def draw_candidates(self, boresights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the candidates ``[B, A, C, 3]``, and ``[B, 1, C]`` which of them are allowed.

        They are the dominant paths, then random directions around the antenna's boresight, then
        random directions around random paths.
        """
        graph = self.graph
        batch, count, _ = boresights.shape
        near_boresight, near_path = len(_ANGLES_FROM_BORESIGHT), len(_ANGLES_FROM_PATH)
        total = near_boresight + near_path
        uniform = torch.stack([stream.uniform(count, total, 5) for stream in self.streams])
        uniform = uniform.to(boresights.dtype).repeat_interleave(batch // len(uniform), 0)
        for_azimuth, for_angle, for_path = uniform.split([3, 1, 1], -1)

        quantiles = for_path[:, :, near_boresight:].flatten(1, 2)
        paths = graph.directions.take_along_dim(sample_paths(graph.share, quantiles), 1)
        paths = paths.unflatten(1, (count, near_path))
        centres = torch.cat([boresights[:, :, None].expand(-1, -1, near_boresight, -1), paths], 2)
        sideways = cap.unit(cap.tangent(centres, for_azimuth - 0.5))
        multiples = (*_ANGLES_FROM_BORESIGHT, *_ANGLES_FROM_PATH)
        mean_angles = torch.cat([self.beam_width * multiple for multiple in multiples])
        angles = (mean_angles[:, None] * (0.75 + for_angle / 2)).clamp_max(_MAX_ANGLE)
        random = cap.project(centres * angles.cos() + sideways * angles.sin(), graph.max_zenith)

        at_paths = cap.project(graph.directions, graph.max_zenith)
        candidates = torch.cat([at_paths[:, None].expand(-1, count, -1, -1), random], 2)
        any_path = graph.reachable[..., :1].expand(-1, -1, total)
        return candidates, torch.cat([graph.reachable, any_path], -1) > 0

    def sensitivity(
        self, boresights: Tensor, far_boresights: Tensor, candidates: Tensor
    ) -> CapacitySensitivity:
        """Differentiate the capacity, and evaluate each antenna's ``candidates`` exactly."""
        side, far_side = self.link.rx, self.link.tx
        direct_rays = side.direct_rays
        far_gains = far_side.gains(far_boresights)
        far_paths = far_side.array_response * far_gains[..., far_side.direct_rays :]
        far_direct = far_gains[..., : far_side.direct_rays].mT

        def channel_rows(cosines: Tensor) -> Tensor:
            """Return ``K`` rows of the channel for each antenna, at cosines ``[B, A, K, R]``."""
            terms = self.ray_factors[:, :, None] * amplitude(side.pattern, cosines)
            rows = terms[..., direct_rays:].flatten(1, 2) @ far_paths.mT
            rows = rows.unflatten(1, terms.shape[1:3])
            if direct_rays:
                rows = rows + terms[..., :direct_rays] * far_direct[:, :, None]
            return rows

        cosines = side.cosines(boresights)
        channel = channel_rows(cosines[:, :, None])[:, :, 0]
        precoder = _whitened_precoder(channel)
        whitened = channel @ precoder
        leverage = _squared_norm(whitened)[..., None].clamp_max(1)

        grad_channel = (whitened @ precoder.mH).conj()
        grad_rays = grad_channel @ far_paths
        if direct_rays:
            grad_rays = torch.cat([grad_channel * far_direct, grad_rays], -1)
        grad_cosines = (self.ray_factors * grad_rays).real * slope(side.pattern, cosines)

        def improvement(block: Tensor) -> Tensor:
            new_rows = channel_rows(block @ side.rays.transpose(1, 2)).flatten(1, 2) @ precoder
            new_rows = new_rows.unflatten(1, block.shape[1:3])
            new_with_new = _squared_norm(new_rows)
            old_with_new = _squared_norm(new_rows @ whitened.conj()[..., None])
            change = new_with_new - leverage * (1 + new_with_new) + old_with_new
            return change.clamp_min(-0.99).log1p()

        block_size = max(_TERMS_AT_ONCE // max(self.ray_factors.numel(), 1), 1)
        improvements = [improvement(block) for block in candidates.split(block_size, 2)]
        return CapacitySensitivity(grad_cosines, torch.cat(improvements, -1), leverage)

    def _step_directions(self, ascent: Tensor, history: StepHistory) -> tuple[Tensor, Tensor]:
        """Return the directions that a step is mixed from, and ``[B, A, 6]`` features of them.

        The features are the lengths of the gradient, the last gradient and the last step, and the
        cosines between them.
        """
        width = self.beam_width
        last_ascent = history.ascent.where(~history.restarted, ascent)
        vectors = torch.stack([ascent, last_ascent, history.step], 2)
        lengths = vectors.norm(dim=-1) / width + _EPSILON
        units = vectors / (lengths[..., None] * width)
        cosines = (units * units.roll(1, 2)).sum(-1)
        last_length = lengths[..., 2:].clamp_max(1).where(~history.restarted, _FIRST_STEP_LENGTH)
        last_length = last_length * width
        unit_ascent, unit_last_ascent = units[:, :, 0], units[:, :, 1]
        directions = [
            unit_ascent * last_length,
            unit_last_ascent * last_length,
            history.step,
            ascent / 4,
            unit_ascent * width / 32,
        ]
        return torch.stack(directions, 2), torch.cat([lengths.log() / 2 + 1.5, cosines], -1)

    def _candidate_features(
        self, boresights: Tensor, candidates: Tensor, improvement: Tensor, merit: Tensor
    ) -> Tensor:
        distance = (candidates - boresights[:, :, None]).norm(dim=-1)
        offsets = self.graph.offset_along_path
        features = [
            2 * merit,
            (6 * merit).tanh(),
            2 * merit.relu().square(),
            signed_log(improvement).clamp_min(-3),
            distance,
            (distance / self.beam_width).tanh(),
            pad(offsets, (0, candidates.shape[2] - offsets.shape[2])),
            2 * candidates[..., 2] - 1,
        ]
        return torch.stack(features, -1)


def _whitened_precoder(channel: Tensor) -> Tensor:
    """Return ``W`` ``[B, N, S]``: ``W W^H = Q (I + H^H H Q)^-1``, for the water-filled ``Q``."""
    precise = channel.to(torch.complex128)
    gram = precise.mH @ precise
    # One scene that overflows must not stop the decomposition of the others.
    gram = gram.where(gram.isfinite().all((1, 2), keepdim=True), 0)
    eigenvalues, eigenvectors = decompose_in_batches(torch.linalg.eigh, gram)
    streams = channel.shape[-2]
    snr, modes = eigenvalues.flip(-1)[..., :streams], eigenvectors.flip(-1)[..., :streams]
    powers = water_fill(snr)
    return (modes * (powers / (1 + powers * snr.relu())).sqrt()[:, None]).to(channel.dtype)


def _squared_norm(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2).square().sum(-1)
