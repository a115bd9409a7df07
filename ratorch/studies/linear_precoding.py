"""Zero forcing and maximum ratio, as precoders or, on the uplink, as combiners.

Each port of each user is one stream, and there are ``S`` of them. Channels are scaled so that the
noise power and the transmit power are both one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.errors import InputError, unknown_name
from ratorch.model.scenes import Scenes
from ratorch.problem.linalg import squared_magnitude
from ratorch.problem.rates import Rates
from ratorch.tasks.cell_values import tables
from ratorch.tasks.objectives import combine_rates, controls_power
from ratorch.tasks.task import Task

# With this diagonal loading, linearly dependent streams get no rate instead of a singular matrix.
_DIAGONAL_LOADING = 1e-12
# A stream with no channel is given this SNR, which keeps gradients finite.
_MIN_SNR = 1e-30


@dataclass(frozen=True)
class LinearPrecoding:
    """The objective of a ``task`` with a precoding of ``PRECODINGS`` in place of the best one."""

    name: str
    task: Task

    def __call__(self, h: Tensor) -> Tensor:
        """Compute the objective ``[B]`` on the channels ``h`` of a task's functions."""
        # For a single link, solve leaves out the axis of the users.
        return self.mismatched(h if h.ndim == 4 else h[:, None], None)

    def mismatched(self, h: Tensor, observed: Tensor | None) -> Tensor:
        """Compute it on ``[B, K, M, N]`` with precoders for ``observed``. Combiners know ``h``."""
        return combine_rates(self.task, user_rates(self.name, h, self.task, observed))

    def check(self, scenes: Scenes) -> None:
        """Refuse a task or ``scenes`` that cannot have this precoding."""
        task = self.task
        if self.name not in tuple(PRECODINGS):
            raise unknown_name("precoding", self.name, PRECODINGS)
        obstacles = {
            "several base stations": task.stations > 1,
            "a custom objective": task.is_custom,
            "min-power": task.minimises,
            "power control": controls_power(task),
            "weights that differ between cells": bool(tables(task)),
        }
        for obstacle, applies in obstacles.items():
            if applies:
                raise InputError(f"the precoding {self.name} does not go with {obstacle}")
        ports = scenes.panels[task.layout.station_end].by_port().count
        streams = task.users * scenes.panels[task.layout.user_end].by_port().count
        if self.name == "zf" and streams > ports:
            raise InputError(
                f"zero forcing cannot separate {streams} streams, one for each port of each user, "
                f"with the base station's {ports} ports"
            )


def user_rates(precoding: str, h: Tensor, task: Task, observed: Tensor | None = None) -> Tensor:
    """Compute each user's rate ``[B, K]`` [bit/s/Hz] on the channels ``h`` ``[B, K, M, N]``.

    Args:
        precoding: A key of ``PRECODINGS``.
        observed: The channels that a downlink's precoders are made for, if not ``h``.
    """
    h = (h if task.downlink else h.mT).to(torch.complex128)
    ports, channels = h.shape[2], h.flatten(1, 2)
    known = channels if observed is None or not task.downlink else observed.to(h).flatten(1, 2)
    beams, powers = PRECODINGS[precoding](known, task)
    if task.downlink:
        # The root of a power of zero would have no gradient.
        amplitudes = powers.clamp_min(_MIN_SNR**2).sqrt() * (powers > 0)
        receivers, senders = channels, beams * amplitudes[..., None]
    else:
        # A combiner of unit norm is a receiver with one port. A user's ports share its power.
        receivers, senders = beams, channels / ports**0.5
    rates = Rates("downlink")(receivers[:, :, None], senders[..., None])
    return rates.unflatten(1, (-1, ports)).sum(-1)


def _maximum_ratio(channels: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """Return matched filters, and equal powers for the streams that have a channel."""
    snr = squared_magnitude(channels).sum(-1)
    served = (snr > _MIN_SNR).to(snr)
    beams = channels.conj() * snr.clamp_min(_MIN_SNR).rsqrt()[..., None]
    return beams, served / served.sum(1, keepdim=True).clamp_min(1)


def _zero_forcing(channels: Tensor, task: Task) -> tuple[Tensor, Tensor]:
    """Return the columns of ``H^H (H H^H)^-1``, and the powers that maximise the objective."""
    snr = squared_magnitude(channels).sum(-1).clamp_min(_MIN_SNR)
    matched = channels.conj() * snr.rsqrt()[..., None]
    identity = torch.eye(snr.shape[1], dtype=snr.dtype, device=snr.device)
    gram = matched @ matched.mH * (1 - identity) + (1 + _DIAGONAL_LOADING) * identity
    # The inverse is Hermitian, but only its columns are solved precisely enough for deep nulls.
    inverse = torch.linalg.inv_ex(gram).inverse.mH
    # These are the squared norms of the beams, but far larger for dependent streams.
    noise_gains = inverse.diagonal(dim1=1, dim2=2).real
    beams, inverse_snr = inverse @ matched * noise_gains.rsqrt()[..., None], noise_gains / snr
    if task.objective == "min-rate" and task.users > 1:
        # Powers in proportion to the inverse SNRs give all served users the same SINR.
        needs = inverse_snr * (snr > _MIN_SNR)
        return beams, needs / needs.sum(1, keepdim=True).clamp_min(_MIN_SNR)

    # Weighted water-filling: p_s = max(w_s * level - inverse_snr_s, 0). Each number of active
    # streams gives a level, and the lowest of those is the one that uses exactly all the power.
    weights = snr.new_tensor(task.weights or [1.0] * task.users)
    weights = weights.repeat_interleave(len(identity) // task.users)
    order = (weights / inverse_snr).argsort(1, descending=True)
    levels = (1 + inverse_snr.gather(1, order).cumsum(1)) / weights[order].cumsum(1)
    powers = (weights * levels.amin(1, keepdim=True) - inverse_snr).relu()
    return beams, powers / powers.sum(1, keepdim=True).clamp_min(1)


# Each maps the streams' channels [B, S, N] to unit beams [B, S, N] and downlink powers [B, S].
PRECODINGS: dict[str, Callable[[Tensor, Task], tuple[Tensor, Tensor]]] = {
    "zf": _zero_forcing,
    "mrt": _maximum_ratio,
}
