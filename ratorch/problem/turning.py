"""Turning one antenna at a time: the outer loops of the paper's Algorithm 2.

With the covariance and all other antennas fixed, the capacity depends on one receive antenna
through ``log(1 + |g @ mix|^2)``, where ``g`` holds its gains along its rays. A transmit antenna is
a receive antenna of the transposed link.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model.link import Side
from ratorch.model.pattern import amplitude, slope
from ratorch.problem.problem import Point, Problem, group_mean

# Options scored at once, which bounds the memory.
_BLOCK = 128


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

    def streams(self, boresights: Tensor) -> Tensor:
        """``[B, G, C, 2K]`` what the antenna receives at ``boresights`` ``[B, 1, C, 3]``."""
        return amplitude(self.side.pattern, boresights @ self.rays) @ self.mix

    def values(self, boresights: Tensor) -> Tensor:
        """``[B, 1, C]`` capacity that it adds at each of them [nat/s/Hz]."""
        return group_mean(
            torch.linalg.vector_norm(self.streams(boresights), dim=-1).square().log1p()
        )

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
        # Differences of the size of rounding would make the choice depend on the batch.
        near_best = values >= values.amax(-1, keepdim=True) * (1 - 1e-9)
        return boresights.take_along_dim(near_best.byte().argmax(-1)[..., None, None], -2)


Turn = Callable[[Antenna, Tensor], Tensor]
"""From an antenna and its boresight ``[B, 1, 1, 3]`` to one that is no worse."""


def choose(options: Tensor, antenna: Antenna, boresight: Tensor) -> Tensor:
    """The best of ``boresight`` and ``options`` ``[C, 3]`` or ``[B, 1, C, 3]``."""
    for block in options.split(_BLOCK, -2):
        candidates = torch.cat([boresight, block.expand(len(boresight), 1, -1, -1)], -2)
        boresight = antenna.best(candidates)
    return boresight


def alternate(problem: Problem, point: Point, turns: tuple[Turn, Turn]) -> Point:
    """Turn each receive antenna, then each transmit antenna, water-filling before each side.

    Args:
        turns: How to turn a transmit antenna, and how to turn a receive antenna.
    """
    tx, rx = point.tx, point.rx
    if problem.turns[1]:
        rx = _sweep(problem, point, turns[1])
    if problem.turns[0]:
        reverse = problem.transposed()
        tx = _sweep(reverse, reverse.at(rx, tx), turns[0])
    # No turn loses, but rounding may.
    return point.better_of(problem.at(tx, rx))


def _sweep(problem: Problem, point: Point, turn: Turn) -> Tensor:
    """New receive boresights, found one after another."""
    link, side = problem.link, problem.link.rx
    far_gains = amplitude(link.tx.pattern, link.tx.cosines(point.tx))
    far_rays = link.tx.direct_rays
    # Row m of H @ root is (gains[m] * weights[m]) @ basis. The basis carries a square root of the
    # paper's inverse P, which starts diagonal. Updating the root keeps P positive at any SNR.
    root = point.root * (1 + point.load[..., None, :]).rsqrt()
    weights, basis = side.legs, (link.tx.legs * far_gains[..., far_rays:]).mT @ root
    if link.direct is not None:
        weights = torch.cat([link.direct * far_gains[..., :far_rays].mT, weights], -1)
        basis = torch.cat([root, basis], -2)
    rays = side.rays.expand(-1, -1, -1, side.count, -1)

    turned = []
    for index, boresight in enumerate(point.rx.split(1, -2)):
        own_rays, weight = rays[..., index, :].contiguous(), weights[..., index, :, None]
        old = amplitude(side.pattern, boresight @ own_rays) * weight.mT
        basis = _rank_one_update(basis, old @ basis, sign=-1)
        mix = torch.view_as_real(weight * basis).flatten(-2)
        antenna = Antenna(side, own_rays, mix)
        turned.append(turn(antenna, boresight))
        new = torch.view_as_complex(antenna.streams(turned[-1]).unflatten(-1, (-1, 2)))
        basis = _rank_one_update(basis, new, sign=1)
    return torch.cat(turned, -2)


def _rank_one_update(basis: Tensor, row: Tensor, sign: int) -> Tensor:
    """Whiten anew after an antenna that receives ``row`` joins (+1) or leaves (-1)."""
    size = torch.view_as_real(row).square().sum((-2, -1), keepdim=True)[..., 0]
    scale = (1 + sign * size).clamp_min(1e-15).sqrt()
    return torch.addcmul(
        basis, basis @ row.mH.resolve_conj(), row * (-sign / (scale * (1 + scale)))
    )
