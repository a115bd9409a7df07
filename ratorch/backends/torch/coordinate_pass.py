"""The loop over the receive antennas of a link, as in the paper's Algorithm 2.

The precoder stays fixed, and each antenna in turn improves the rate that it adds to the others.
For the transmit antennas, the caller passes the transposed link.
"""

import torch
from torch import Tensor

from ratorch.backends.torch.frank_wolfe import ArmijoSearch, frank_wolfe, try_closed_forms
from ratorch.backends.torch.subproblem import AntennaRate, EffectiveChannel, added_rate
from ratorch.model.link import Link
from ratorch.problem.linalg import (
    cholesky_upper,
    plus_identity,
    squared_magnitude,
    whiten,
    whiten_as_real,
)
from ratorch.problem.updates import AntennaUpdate, BestCandidate

# The most gains and channel entries of candidates that are held at once. It bounds the memory.
MAX_TABLE_SIZE = 2**24
# An element with polarisation or a 3-D pattern needs about this many numbers for each gain.
_NUMBERS_PER_GENERAL_GAIN = 10


class StreamCovariance:
    """The matrix ``I + (H F)^H (H F)`` of equation (28), kept up to date as antennas rotate.

    The paper updates its inverse by equation (32). Updating the matrix itself, equation (31), and
    factorising it again loses fewer digits at high SNR.

    Args:
        rows: ``[B, G, A, ports, S]`` the rows of ``H F``.
    """

    def __init__(self, rows: Tensor) -> None:
        self._rows = list(rows.unbind(2))
        stacked = rows.flatten(2, 3)
        self._matrix = plus_identity(stacked.mH @ stacked)

    def remove(self, antenna: int) -> Tensor:
        """Take an antenna out, and return the upper Cholesky factor for the others."""
        self._add(self._rows[antenna], sign=-1)
        return cholesky_upper(self._matrix, checked=False)

    def insert(self, antenna: int, rows: Tensor) -> None:
        """Put the antenna back with its new ``rows`` ``[B, G, ports, S]``."""
        self._rows[antenna] = rows
        self._add(rows, sign=1)

    def mean_leverage(self) -> Tensor:
        """Compute ``[B]`` the mean leverage of an antenna: its share of the strong streams."""
        whitened = whiten(torch.cat(self._rows, 2), cholesky_upper(self._matrix, checked=False))
        return squared_magnitude(whitened).sum((2, 3)).mean(1) / len(self._rows)

    def _add(self, rows: Tensor, sign: int) -> None:
        """Add or subtract ``rows^H rows`` in place."""
        if rows.is_cpu:
            # On the CPU, outer products are faster element by element than as matrix products.
            for row in rows.split(1, 2):
                self._matrix.addcmul_(row.mH, row, value=sign)
        else:
            rows = rows.flatten(0, 1)
            self._matrix.view(-1, *self._matrix.shape[2:]).baddbmm_(rows.mH, rows, alpha=sign)


def update_receive_antennas(
    link: Link, tx: Tensor, rx: Tensor, precoder: Tensor, rule: AntennaUpdate
) -> Tensor:
    """Update each receive antenna in turn by ``rule``, and return the new ``rx``.

    Args:
        link: ``[B, G]``.
        tx: ``[B, N, W]``.
        rx: ``[B, M, W]``.
        precoder: ``[B, G, N, S]``.
    """
    channel = EffectiveChannel(link, tx[:, None], precoder)
    covariance = StreamCovariance(channel.rows(slice(None), rx[:, None, :, None])[:, :, :, 0])
    if isinstance(rule, BestCandidate):
        return _select_candidates(channel, covariance, rx, rule)
    return _run_frank_wolfe(channel, covariance, rx)


def isolate_antenna(
    channel: EffectiveChannel, covariance: StreamCovariance, antenna: int
) -> AntennaRate:
    """Take ``antenna`` out of ``covariance``, and set up its subproblem (35)."""
    responses = whiten_as_real(channel.ray_responses(antenna), covariance.remove(antenna))
    return AntennaRate(channel.side, antenna, responses)


def _run_frank_wolfe(channel: EffectiveChannel, covariance: StreamCovariance, rx: Tensor) -> Tensor:
    search = ArmijoSearch(rx.device)
    updated = []
    for antenna, orientation in enumerate(rx[:, None].split(1, -2)):
        subproblem = isolate_antenna(channel, covariance, antenna)
        orientation = frank_wolfe(subproblem, try_closed_forms(subproblem, orientation), search)
        rows = channel.rows(slice(antenna, antenna + 1), orientation[:, :, None])
        covariance.insert(antenna, rows[:, :, 0, 0])
        updated.append(orientation)
    return torch.cat(updated, -2)[:, 0]


def _select_candidates(
    channel: EffectiveChannel, covariance: StreamCovariance, rx: Tensor, rule: BestCandidate
) -> Tensor:
    problems, antennas, _ = rx.shape
    noise = rule.noise[torch.arange(problems, device=rx.device) % len(rule.noise)]
    noise = (noise * covariance.mean_leverage()[:, None, None, None]).expand(-1, -1, antennas, -1)
    block_size = _antennas_per_table(channel, noise.shape[-1])
    # For each antenna, 0 stands for its orientation in rx, and c for candidate c - 1.
    choices: dict[int, Tensor] = {}
    for round_noise in noise.unbind(1):
        for first in range(0, antennas, block_size):
            block = slice(first, first + block_size)
            table = channel.rows(block, with_current(rx[:, block], rule.candidates))
            for antenna, rows in enumerate(table.unbind(2), first):
                streams = whiten_as_real(rows.flatten(2, 3), covariance.remove(antenna))
                values = added_rate(streams.unflatten(2, rows.shape[2:4]))[..., 0]
                choices[antenna] = (values + round_noise[:, None, antenna]).argmax(-1, keepdim=True)
                index = choices[antenna][..., None, None].expand_as(rows[:, :, :1])
                covariance.insert(antenna, rows.gather(2, index)[:, :, 0])
    return take_choices(rx, rule.candidates, torch.cat(list(choices.values()), 1))


def with_current(current: Tensor, candidates: Tensor) -> Tensor:
    """Join ``[B, A, W]`` and the shared ``[B, C, W]`` to each antenna's ``[B, 1, A, 1 + C, W]``."""
    for_each_antenna = candidates[:, None].expand(-1, current.shape[1], -1, -1)
    return torch.cat([current[:, :, None], for_each_antenna], 2)[:, None]


def take_choices(current: Tensor, candidates: Tensor, choices: Tensor) -> Tensor:
    """Look up ``choices`` ``[B, A, 1]``, which index the result of :func:`with_current`."""
    return candidates.take_along_dim((choices - 1).relu(), 1).where(choices > 0, current)


def numbers_per_orientation(channel: EffectiveChannel) -> int:
    """Estimate the memory that ``channel.rows`` needs for one orientation of one antenna."""
    problems, group, _, rays = channel.weights.shape
    numbers = problems * group * (rays + channel.row_length)
    element = channel.side.element
    return numbers if element.plain else numbers * element.ports * _NUMBERS_PER_GENERAL_GAIN


def _antennas_per_table(channel: EffectiveChannel, orientations: int) -> int:
    return max(MAX_TABLE_SIZE // (orientations * numbers_per_orientation(channel)), 1)
