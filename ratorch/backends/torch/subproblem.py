"""The objective of one antenna while all others stay fixed: problem (35) of the paper.

The code is written for a receive antenna. By reciprocity, equation (55), a transmit antenna is a
receive antenna of the transposed link, so the same code solves problem (62).

Let the rows ``Y`` of ``H F`` belong to the antenna's ports, and let ``U^H U = I + sum Y^H Y`` over
the other antennas, which is the inverse of the paper's ``P_m``. By equation (29), the antenna adds
``log det(I + Z Z^H)`` to the rate, where ``Z = Y U^-1``. With one port that is ``log(1 + F)`` for
the paper's quadratic form ``F``.

Orientations have the shape ``[B, 1, C, W]``: ``C`` of them for each problem, which the ``G`` links
of a group share.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ratorch.model.element import FINITE_DIFFERENCE_STEP
from ratorch.model.link import Link, Side
from ratorch.model.pattern import amplitude, slope
from ratorch.problem.linalg import inner, squared_magnitude


class EffectiveChannel:
    """The rows of ``H F`` as functions of the receive orientations, equations (24) to (27).

    The row of a port is ``(its gain along each ray * its antenna's weights) @ basis``.

    Args:
        link: ``[B, G]``.
        tx: ``[B, G or 1, N, W]`` the transmit orientations, which stay fixed.
        precoder: ``F`` ``[B, G, N, S]``. Without one, the rows are those of ``H``.

    Attributes:
        side: The receive side of the link.
        weights: ``[B, G, A, R]`` the complex factor of each of the ``R`` rays at each antenna.
    """

    def __init__(self, link: Link, tx: Tensor, precoder: Tensor | None = None) -> None:
        self.side = link.rx
        tx_gains = link.tx.gains(tx)
        direct_weights = []
        if link.direct is not None:
            direct_weights = [link.direct * gains for gains in link.direct_tx_gains(tx_gains)]
        antennas = link.rx.count // link.rx.element.ports
        self.weights = torch.cat([*direct_weights, link.rx.array_response], -1)[:, :, :antennas]

        # A direct ray comes from one transmit port, and a path from all of them.
        self._basis = (link.tx.array_response * tx_gains[..., link.tx.direct_rays :]).mT
        if precoder is not None:
            self._basis = torch.cat([precoder] * len(direct_weights) + [self._basis @ precoder], -2)

    @property
    def row_length(self) -> int:
        """The number of streams ``S``, or without a precoder, of transmit ports."""
        return self._basis.shape[-1]

    def rows(self, antennas: slice | Tensor, orientations: Tensor) -> Tensor:
        """Compute ``[B, G, A, C, ports, S]`` for ``antennas`` at ``[B, 1, A, C, W]``."""
        gains = gains_along_rays(self.side, antennas, orientations)
        terms = (gains * self.weights[:, :, antennas, None, None]).flatten(2, 4)
        # Without a precoder, the basis of the direct rays is the identity, and is left out.
        first = terms.shape[-1] - self._basis.shape[-2]
        rows = terms[..., first:] @ self._basis
        for start in range(0, first, self.row_length):
            rows += terms[..., start : start + self.row_length]
        return rows.unflatten(2, gains.shape[2:5])

    def ray_responses(self, antenna: int) -> Tensor:
        """Compute ``[B, G, R, S]`` what each ray adds to a row of ``H F`` at unit gain."""
        return self.weights[:, :, antenna, :, None] * self._basis


@dataclass(frozen=True)
class Subproblem(ABC):
    """A function of one orientation on ``side``, which Algorithm 1 can maximise."""

    side: Side

    @abstractmethod
    def values(self, orientations: Tensor) -> Tensor:
        """Compute the values ``[B, 1, C, 1]`` at ``orientations`` ``[B, 1, C, W]``."""

    def magnitude(self, values: Tensor) -> Tensor:
        """Return the scale of ``values`` for relative tolerances."""
        return values.abs()

    def gradient(self, orientation: Tensor) -> Tensor:
        """Compute the gradient at ``orientation`` ``[B, 1, 1, 4]``, by finite differences."""
        perturbed, directions = self.side.element.perturb(orientation)
        values = self.values(torch.cat([orientation, *perturbed], -2))
        slopes = (values[..., 1:, :] - values[..., :1, :]) / FINITE_DIFFERENCE_STEP
        # An objective in decibels is minus infinity where an antenna sees nothing.
        return slopes.nan_to_num(0, 0, 0).mT @ torch.cat(directions.unbind(), -2)


@dataclass(frozen=True)
class AntennaRate(Subproblem):
    """The rate [nat/s/Hz] that one antenna adds to the others, averaged over a group of links.

    Attributes:
        antenna: Its index.
        responses: ``[B, G, R, 2 S]`` what each ray adds to ``Z`` at unit gain, as real and
            imaginary parts. Gains are real, so all further products are real too.
    """

    antenna: int
    responses: Tensor

    @property
    def rays(self) -> Tensor:
        """``[B, G, 3, R]`` the directions of the antenna's rays."""
        are_plane_waves = self.side.rays.shape[-2] == 1
        return self.side.rays[..., 0 if are_plane_waves else self.antenna, :]

    def values(self, orientations: Tensor) -> Tensor:
        antennas = slice(self.antenna, self.antenna + 1)
        gains = gains_along_rays(self.side, antennas, orientations[:, :, None])
        streams = gains.flatten(2, 4) @ self.responses
        return added_rate(streams.unflatten(2, gains.shape[3:5]))

    def magnitude(self, values: Tensor) -> Tensor:
        """Return ``values`` without launching a kernel, since a rate is never negative."""
        return values

    def gradient(self, orientation: Tensor) -> Tensor:
        """Compute the Euclidean gradient, equations (38) to (41)."""
        if orientation.shape[-1] == 4:
            return super().gradient(orientation)
        cosines = orientation @ self.rays
        streams = amplitude(self.side.pattern, cosines) @ self.responses
        grad_cosines = streams @ self.responses.mT * slope(self.side.pattern, cosines)
        # That leads to half the gradient of F, so log(1 + F) needs the divisor (1 + F) / 2.
        divisor = torch.add(0.5, inner(streams, streams), alpha=0.5)
        return group_mean(grad_cosines @ self.rays.mT / divisor)


def gains_along_rays(side: Side, antennas: slice | Tensor, orientations: Tensor) -> Tensor:
    """Compute the gains ``[B, G, A, C, ports, R]`` of ``antennas`` at ``[B, 1, A, C, W]``."""

    def of_antennas(vectors: Tensor) -> Tensor:
        vectors = vectors.transpose(2, 3)
        if vectors.shape[2] == 1:
            return vectors
        # They are listed for every port, and are the same for all ports of an antenna.
        return vectors[:, :, : side.count // side.element.ports][:, :, antennas]

    rays = of_antennas(side.rays)
    if side.element.plain:
        return amplitude(side.pattern, orientations[..., :3] @ rays)[..., None, :]
    axes = None if side.axes is None else of_antennas(side.axes)[:, :, :, None, None]
    by_antenna = side.port_attributes.unflatten(0, (side.element.ports, -1)).transpose(0, 1)
    return side.element.gains(
        orientations[..., None, :], rays[:, :, :, None, None], axes, by_antenna[antennas, None]
    )


def added_rate(streams: Tensor) -> Tensor:
    """Compute the group's mean ``[B, 1, C, 1]`` of ``log det(I + Z Z^H)``.

    ``streams`` ``[B, G, C, ports, 2 S]`` holds the real and imaginary parts of ``Z``, for one port
    or two.
    """
    snr = inner(streams, streams)
    if streams.shape[-2] == 1:
        return group_mean(snr[..., 0].log1p())
    # For a 2 x 2 matrix, det(I + X) = 1 + trace(X) + det(X).
    first, second = torch.view_as_complex(streams.contiguous().unflatten(-1, (-1, 2))).unbind(-2)
    correlation = (first.conj().resolve_conj() * second).sum(-1, keepdim=True)
    determinant = (snr.prod(-2) - squared_magnitude(correlation)).relu()
    return group_mean((snr.sum(-2) + determinant).log1p())


def group_mean(values: Tensor) -> Tensor:
    """Average ``[B, G, ...]`` over the links of each group, to ``[B, 1, ...]``."""
    return values if values.shape[1] == 1 else values.mean(1, keepdim=True)
