"""Turning one receive antenna at a time: the outer loops of the paper's Algorithm 2.

With the precoder fixed, an antenna's ports receive the rows ``Y`` of ``H @ root``. It adds
``log det(I + Z Z^H)`` to the capacity, with ``Z = Y U^-1`` and ``U^H U = I + sum Y^H Y`` over the
other antennas. A transmit antenna is a receive antenna of the transposed link.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ratorch.model.element import FINITE_DIFFERENCE_STEP
from ratorch.model.link import Link, Side
from ratorch.model.pattern import amplitude, slope
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.precoding import cholesky_upper, plus_identity, squared_magnitude, whitened
from ratorch.problem.updates import BestCandidate

# Gains and streams of candidates that are held at once, which bounds the memory.
NUMBERS_AT_ONCE = 2**24


@dataclass(frozen=True)
class Motor(ABC):
    """The subproblem of whatever one motor of a ``side`` turns."""

    side: Side

    @abstractmethod
    def values(self, orientations: Tensor) -> Tensor:
        """``[B, 1, C]`` what ``orientations`` ``[B, 1, C, W]`` are worth."""

    def value_and_gradient(self, orientation: Tensor) -> tuple[Tensor, Tensor]:
        """``[B, 1, 1]`` and ``[B, 1, 1, W]`` at one ``orientation`` ``[B, 1, 1, W]``."""
        probes, steps = self.side.element.perturb(orientation)
        values = self.values(torch.cat([orientation, *probes], -2))
        slopes = (values[..., 1:] - values[..., :1]) / FINITE_DIFFERENCE_STEP
        return values[..., :1], slopes[..., None, :] @ torch.cat(list(steps), -2)


@dataclass(frozen=True)
class Antenna(Motor):
    """The subproblem of antenna ``index`` of a side ``[B, G]``.

    Attributes:
        mix: ``[B, G, R, 2K]`` real and imaginary parts of what each ray adds to the streams, after
            whitening by the other antennas.
    """

    index: int
    mix: Tensor

    @property
    def rays(self) -> Tensor:
        """``[B, G, 3, R]``."""
        return self.side.rays[..., min(self.index, self.side.rays.shape[-2] - 1), :]

    def values(self, orientations: Tensor) -> Tensor:
        """``[B, 1, C]`` capacity that it adds at ``orientations`` ``[B, 1, C, W]`` [nat/s/Hz]."""
        gains = _gains(self.side, slice(self.index, self.index + 1), orientations[:, :, None])
        return _worth((gains.flatten(2, 4) @ self.mix).unflatten(2, gains.shape[3:5]))

    def value_and_gradient(self, orientation: Tensor) -> tuple[Tensor, Tensor]:
        if orientation.shape[-1] == 4:
            return super().value_and_gradient(orientation)
        cosines = orientation @ self.rays
        streams = amplitude(self.side.pattern, cosines) @ self.mix
        snr = streams.square().sum(-1, keepdim=True)
        pull = (streams * (2 / (1 + snr))) @ self.mix.mT * slope(self.side.pattern, cosines)
        return group_mean(snr[..., 0].log1p()), group_mean(pull @ self.rays.mT)

    def best(self, orientations: Tensor) -> Tensor:
        """``[B, 1, 1, W]`` the best of ``orientations`` ``[B, 1, C, W]``; the first in a tie."""
        values = self.values(orientations)
        order = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
        first = (values * (1 - TIE_TOLERANCE * order)).argmax(-1)
        return orientations.take_along_dim(first[..., None, None], -2)


class EffectiveChannel:
    """What the receive antennas of a link ``[B, G]`` would hear from the transmit antennas.

    Args:
        tx: ``[B, G or 1, N, W]`` the orientations of those.
        root: With this precoder, they hear its streams instead.
    """

    def __init__(self, link: Link, tx: Tensor, precoder: Tensor | None = None) -> None:
        self.side, far_gains = link.rx, link.tx.gains(tx)
        # A port's row of H @ root is (its gains * its antenna's weights) @ basis.
        weights, paths = (
            [link.rx.array_response],
            (link.tx.array_response * far_gains[..., link.tx.direct_rays :]).mT,
        )
        basis = [paths if precoder is None else paths @ precoder]
        if link.direct is not None:
            if precoder is None:
                eye = torch.eye(link.tx.count, dtype=paths.dtype, device=paths.device)
                precoder = eye.expand(*paths.shape[:2], -1, -1)
            sent = link.direct_tx_gains(far_gains)
            weights[:0], basis[:0] = [link.direct * own for own in sent], [precoder] * len(sent)
        count = link.rx.count // link.rx.element.ports
        self.weights, self.basis = torch.cat(weights, -1)[:, :, :count], torch.cat(basis, -2)

    def heard(self, antennas: slice | Tensor, orientations: Tensor) -> Tensor:
        """``[B, G, A, C, ports, K]`` rows of ``antennas`` at orientations ``[B, 1, A, C, W]``."""
        gains = _gains(self.side, antennas, orientations)
        rows = (gains * self.weights[:, :, antennas, None, None]).flatten(2, 4) @ self.basis
        return rows.unflatten(2, gains.shape[2:5])


class Reception(EffectiveChannel):
    """The same under a precoder, and the covariance of what all of them hear at present."""

    def __init__(self, link: Link, tx: Tensor, rx: Tensor, precoder: Tensor) -> None:
        super().__init__(link, tx[:, None], precoder)
        self.orientations = rx[:, None]
        rows = self.heard(slice(rx.shape[1]), self.orientations[..., None, :]).flatten(2, 4)
        columns, ports = rows.mH.resolve_conj(), link.rx.element.ports
        self.rows = list(zip(columns.split(ports, 3), rows.split(ports, 2), strict=True))
        self.covariance = plus_identity(columns @ rows)

    def without(self, antenna: int) -> Tensor:
        """Take an antenna out, and return the factor ``U`` of the others."""
        self._add(antenna, sign=-1)
        return cholesky_upper(self.covariance)

    def restore(self, antenna: int, rows: Tensor) -> None:
        """Put it back, now receiving ``rows`` ``[B, G, ports, K]``."""
        self.rows[antenna] = rows.mH.resolve_conj(), rows
        self._add(antenna, sign=1)

    def leverage(self) -> Tensor:
        """``[B]`` the mean share of an antenna in the streams."""
        rows = whitened(
            torch.cat([own for _, own in self.rows], 2), cholesky_upper(self.covariance)
        )
        return squared_magnitude(rows).sum((2, 3)).mean(1) / len(self.rows)

    def _add(self, antenna: int, sign: int) -> None:
        columns, rows = self.rows[antenna]
        for column, row in zip(columns.split(1, 3), rows.split(1, 2), strict=True):
            self.covariance = torch.addcmul(self.covariance, column, row, value=sign)


def turn_each(reception: Reception, turn: Callable[[Antenna, Tensor], Tensor]) -> Tensor:
    """``[B, M, W]`` orientations after ``turn`` has moved each ``[B, 1, 1, W]``."""
    turned = []
    for index, orientation in enumerate(reception.orientations.split(1, -2)):
        mix = reception.weights[:, :, index, :, None] * reception.basis
        mix = torch.view_as_real(whitened(mix, reception.without(index))).flatten(-2)
        turned.append(turn(Antenna(reception.side, index, mix), orientation))
        rows = reception.heard(slice(index, index + 1), turned[-1][:, :, None])
        reception.restore(index, rows[:, :, 0, 0])
    return torch.cat(turned, -2)[:, 0]


def choose_each(reception: Reception, rule: BestCandidate) -> Tensor:
    """``[B, M, W]`` orientations after each antenna has taken its best candidate, in each round."""
    problems, group, antennas, rays = reception.weights.shape
    noise = rule.noise[torch.arange(problems, device=rule.noise.device) % len(rule.noise)]
    noise = (noise * reception.leverage()[:, None, None, None]).expand(-1, -1, antennas, -1)
    each = problems * group * noise.shape[-1] * (rays + reception.basis.shape[-1])
    # An element that is not plain holds some ten numbers for each gain.
    each *= 1 if reception.side.element.plain else 10 * reception.side.element.ports
    width, chosen = max(NUMBERS_AT_ONCE // each, 1), []
    for round_, first in product(noise.unbind(1), range(0, antennas, width)):
        block = slice(first, min(first + width, antennas))
        own = reception.orientations[:, :, block, None]
        options = rule.candidates[:, None, None].expand(-1, 1, own.shape[2], -1, -1)
        table = reception.heard(block, torch.cat([own, options], -2))
        for index, rows in enumerate(table.unbind(2), first):
            streams = whitened(rows.flatten(2, 3), reception.without(index)).view_as(rows)
            values = _worth(torch.view_as_real(streams).flatten(-2)) + round_[:, None, index]
            chosen.append(values.argmax(-1, keepdim=True))
            place = chosen[-1][..., None, None].expand_as(rows[:, :, :1])
            reception.restore(index, rows.gather(2, place)[:, :, 0])
    last = torch.cat(chosen[-antennas:], 1)
    taken = rule.candidates.take_along_dim((last - 1).relu(), 1)
    return taken.where(last > 0, reception.orientations[:, 0])


def group_mean(values: Tensor) -> Tensor:
    """Average ``[B, G, ...]`` to ``[B, 1, ...]``."""
    return values if values.shape[1] == 1 else values.mean(1, keepdim=True)


def _gains(side: Side, antennas: slice | Tensor, orientations: Tensor) -> Tensor:
    """``[B, G, A, C, ports, R]`` gains of ``antennas`` at ``orientations`` ``[B, 1, A, C, W]``."""
    rays = side.rays.transpose(2, 3)
    rays = rays[:, :, antennas] if rays.shape[2] > 1 else rays
    if side.element.plain:
        return amplitude(side.pattern, orientations[..., :3] @ rays)[..., None, :]
    axes = None if side.axes is None else side.axes.transpose(2, 3)[:, :, :, None, None]
    port_attributes = side.port_attributes.unflatten(0, (side.element.ports, -1)).transpose(0, 1)[
        antennas, None
    ]
    return side.element.gains(
        orientations[..., None, :], rays[:, :, :, None, None], axes, port_attributes
    )


def _worth(streams: Tensor) -> Tensor:
    """``[B, 1, C]`` the mean of ``log det(I + Z Z^H)``, for ``Z`` as ``[B, G, C, ports, 2K]``."""
    snr = torch.linalg.vector_norm(streams, dim=-1).square()
    if snr.shape[-1] == 1:
        return group_mean(snr[..., 0].log1p())
    first, second = torch.view_as_complex(streams.contiguous().unflatten(-1, (-1, 2))).unbind(-2)
    both = (snr.prod(-1) - squared_magnitude((first.conj().resolve_conj() * second).sum(-1))).relu()
    return group_mean((snr.sum(-1) + both).log1p())
