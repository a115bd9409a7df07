"""Turning one receive antenna at a time: the outer loops of the paper's Algorithm 2.

With the precoder fixed, antenna ``m`` receives the row ``y`` of ``H @ root``. It adds
``log(1 + |y U^-1|^2)`` to the capacity, where ``U^H U = I + sum y^H y`` over the other antennas.
A transmit antenna is a receive antenna of the transposed link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ratorch.kernels.eager.modes import energy, plus_identity, upper_factor, whitened
from ratorch.kernels.problem import TIE, Choice
from ratorch.model.link import Link, Side
from ratorch.model.pattern import amplitude, slope

# Gains and streams of candidates that are held at once, which bounds the memory.
_NUMBERS_AT_ONCE = 2**24


@dataclass(frozen=True)
class Antenna:
    """The subproblem of one antenna, in each of ``B`` problems.

    Attributes:
        rays: ``[B, G, 3, R]``.
        mix: ``[B, G, R, 2K]`` real and imaginary parts of what each ray adds to the streams, after
            whitening by the other antennas.
    """

    side: Side
    rays: Tensor
    mix: Tensor

    def values(self, boresights: Tensor) -> Tensor:
        """``[B, 1, C]`` capacity that it adds at ``boresights`` ``[B, 1, C, 3]`` [nat/s/Hz]."""
        return _worth(amplitude(self.side.pattern, boresights @ self.rays) @ self.mix)

    def value_and_gradient(self, boresight: Tensor) -> tuple[Tensor, Tensor]:
        """``[B, 1, 1]`` and ``[B, 1, 1, 3]`` at one ``boresight`` ``[B, 1, 1, 3]``."""
        cosines = boresight @ self.rays
        streams = amplitude(self.side.pattern, cosines) @ self.mix
        snr = streams.square().sum(-1, keepdim=True)
        pull = (streams * (2 / (1 + snr))) @ self.mix.mT * slope(self.side.pattern, cosines)
        return group_mean(snr[..., 0].log1p()), group_mean(pull @ self.rays.mT)

    def best(self, boresights: Tensor) -> Tensor:
        """``[B, 1, 1, 3]`` the best of ``boresights`` ``[B, 1, C, 3]``; the first in a tie."""
        values = self.values(boresights)
        order = torch.arange(values.shape[-1], dtype=values.dtype, device=values.device)
        return boresights.take_along_dim(
            (values * (1 - TIE * order)).argmax(-1)[..., None, None], -2
        )


class Reception:
    """What the receive antennas of a link ``[B, G]`` would hear under the precoder ``root``."""

    def __init__(self, link: Link, tx: Tensor, rx: Tensor, root: Tensor) -> None:
        self.side, self.boresights = link.rx, rx[:, None]
        self.rays = link.rx.rays.expand(-1, -1, -1, link.rx.count, -1).transpose(2, 3)
        far_gains = amplitude(link.tx.pattern, link.tx.cosines(tx[:, None]))
        far_rays = link.tx.direct_rays
        # Row m of H @ root is (gains[m] * weights[m]) @ basis.
        self.weights, self.basis = (
            link.rx.legs,
            (link.tx.legs * far_gains[..., far_rays:]).mT @ root,
        )
        if link.direct is not None:
            self.weights = torch.cat([link.direct * far_gains[..., :far_rays].mT, self.weights], -1)
            self.basis = torch.cat([root, self.basis], -2)
        rows = self.heard(slice(None), self.boresights[..., None, :])[..., 0, :]
        columns = rows.mH.resolve_conj()
        self.rows = list(zip(columns.split(1, 3), rows.split(1, 2), strict=True))
        self.covariance = plus_identity(columns @ rows)

    def heard(self, antennas: slice, boresights: Tensor) -> Tensor:
        """``[B, G, A, C, K]`` the rows of ``antennas`` at ``boresights`` ``[B, 1, A, C, 3]``."""
        gains = amplitude(self.side.pattern, boresights @ self.rays[:, :, antennas])
        rows = (gains * self.weights[:, :, antennas, None]).flatten(2, 3) @ self.basis
        return rows.unflatten(2, gains.shape[2:4])

    def without(self, antenna: int) -> Tensor:
        """Take an antenna out, and return the factor ``U`` of the others."""
        column, row = self.rows[antenna]
        self.covariance = torch.addcmul(self.covariance, column, row, value=-1)
        return upper_factor(self.covariance)

    def restore(self, antenna: int, row: Tensor) -> None:
        """Put it back, now receiving ``row`` ``[B, G, 1, K]``."""
        self.rows[antenna] = row.mH.resolve_conj(), row
        self.covariance = torch.addcmul(self.covariance, *self.rows[antenna])

    def leverage(self) -> Tensor:
        """``[B]`` the mean share of an antenna in the streams."""
        rows = whitened(torch.cat([row for _, row in self.rows], 2), upper_factor(self.covariance))
        return energy(rows).sum(-1).mean((1, 2))


def turn_each(reception: Reception, turn: Callable[[Antenna, Tensor], Tensor]) -> Tensor:
    """``[B, M, 3]`` boresights after ``turn`` has moved each ``[B, 1, 1, 3]`` in its subproblem."""
    turned = []
    for index, boresight in enumerate(reception.boresights.split(1, -2)):
        mix = reception.weights[:, :, index, :, None] * reception.basis
        mix = torch.view_as_real(whitened(mix, reception.without(index))).flatten(-2)
        turned.append(turn(Antenna(reception.side, reception.rays[:, :, index], mix), boresight))
        row = reception.heard(slice(index, index + 1), turned[-1][:, :, None])
        reception.restore(index, row[:, :, 0])
    return torch.cat(turned, -2)[:, 0]


def choose_each(reception: Reception, rule: Choice) -> Tensor:
    """``[B, M, 3]`` boresights after each antenna has taken its best candidate, in each round."""
    problems, group, antennas, rays = reception.weights.shape
    noise = rule.noise[torch.arange(problems, device=rule.noise.device) % len(rule.noise)]
    noise = (noise * reception.leverage()[:, None, None, None]).expand(-1, -1, antennas, -1)
    each = problems * group * noise.shape[-1] * (rays + reception.basis.shape[-1])
    width, chosen = max(_NUMBERS_AT_ONCE // each, 1), []
    for round_, first in product(noise.unbind(1), range(0, antennas, width)):
        own = reception.boresights[:, :, first : first + width, None]
        options = rule.options[:, None, None].expand(-1, 1, own.shape[2], -1, -1)
        table = reception.heard(slice(first, first + width), torch.cat([own, options], -2))
        for index, rows in enumerate(table.unbind(2), first):
            values = _worth(torch.view_as_real(whitened(rows, reception.without(index))), (-2, -1))
            chosen.append((values + round_[:, None, index]).argmax(-1, keepdim=True))
            reception.restore(
                index, rows.gather(2, chosen[-1][..., None].expand_as(rows[:, :, :1]))
            )
    last = torch.cat(chosen[-antennas:], 1)
    return rule.options.take_along_dim((last - 1).relu(), 1).where(
        last > 0, reception.boresights[:, 0]
    )


def group_mean(values: Tensor) -> Tensor:
    """Average ``[B, G, ...]`` to ``[B, 1, ...]``."""
    return values if values.shape[1] == 1 else values.mean(1, keepdim=True)


def _worth(streams: Tensor, axes: tuple[int, ...] = (-1,)) -> Tensor:
    return group_mean(torch.linalg.vector_norm(streams, dim=axes).square().log1p())
