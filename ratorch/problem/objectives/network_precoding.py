"""Linear precoding from several base stations, each with its own power limit, on fixed channels.

A *cluster* is a set of stations that transmit jointly: all of them, or with ``serving`` each one
alone. At an optimum, a cluster's beams are the MMSE filters of a dual uplink. In it, the users send
with covariances ``Q_k``, and the noise power at station ``j`` is the Lagrange multiplier
``lambda_j`` of its power limit. The precoders are found by repeating three steps:

1. Adjust the multipliers by Newton's method, so that no station exceeds its limit.
2. Transmit with the covariances ``w_k (Phi_k^-1 - Phi^-1)``. ``Phi`` is the covariance of all that
   the cluster receives on the dual uplink, and ``Phi_k`` is the same without user ``k``.
3. Set ``Q_k = w_k (Omega_k^-1 - Omega^-1)``, from what user ``k`` receives on the downlink.

Unlike WMMSE, this needs no more iterations at a high SNR. And since the beams follow from the dual
uplink, they keep their nulls when the antennas turn. Values are always the true rates of precoders
within the limits.

``R = K M`` counts the users' ports, ``C`` the clusters, and rates are in nat/s/Hz.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ratorch.problem.linalg import adjoint, block_matmul, real_diagonal, squared_magnitude
from ratorch.problem.objectives.cell_precoding import all_converged
from ratorch.problem.objectives.selection import MUTED_AMPLITUDE, select_streams
from ratorch.problem.objectives.starts import perturb, random_precoders
from ratorch.problem.objectives.uplink import Uplink
from ratorch.problem.receivers import DownlinkReceivers

# The iteration has converged when it changes the sum rate by less than this share.
_TOLERANCE = 1e-7
# Newton's method has this damping, and divides a multiplier by at most ten in a step.
_DAMPING, _MIN_FACTOR = 1e-3, 0.1
# A station that does not reach its limit keeps this share of the largest multiplier.
_MIN_MULTIPLIER = 1e-8
# The limit on the users who get starts of their own, times the work J R^3 of an update.
_MAX_WORK = 2**28


class PrecoderState(NamedTuple):
    """The state of the iteration.

    Attributes:
        precoder: ``[..., J, N, R]`` what each station transmits, within its power limit.
        dual_precoders: ``[..., K, M, M]`` the ``P_k`` with ``Q_k = P_k^H P_k`` that result from it.
        multipliers: ``[..., J, 1, 1]`` the ``lambda_j``.
    """

    precoder: Tensor
    dual_precoders: Tensor
    multipliers: Tensor

    def where(self, condition: Tensor, other: "PrecoderState") -> "PrecoderState":
        """Take this state where ``condition`` ``[...]`` holds, and ``other`` elsewhere."""
        condition = condition[..., None, None, None]
        return PrecoderState(*(a.where(condition, b) for a, b in zip(self, other, strict=True)))

    def perturbed(self, drawn: "PrecoderState") -> "PrecoderState":
        """Make starts near this state, each with some dual precoders of the starts ``drawn``."""
        dual_precoders = perturb(self.dual_precoders, drawn.dual_precoders)
        multipliers = self.multipliers.expand_as(drawn.multipliers)
        return PrecoderState(drawn.precoder, dual_precoders, multipliers)


@dataclass(frozen=True)
class NetworkDownlink:
    """The downlink of networks, and the steps that optimise its precoders.

    Attributes:
        channel: ``[..., J, R, N]`` from each station to all ports of the users.
        weights: ``[..., C, K]`` each user's weight in the cluster that serves it, and else zero.
    """

    channel: Tensor
    weights: Tensor

    @property
    def users(self) -> int:
        """The number ``K`` of users."""
        return self.weights.shape[-1]

    @cached_property
    def user_weights(self) -> Tensor:
        """``[..., K]`` the weights of the rates."""
        return self.weights.sum(-2)

    @property
    def entries(self) -> int:
        """The size of the largest tensors of an update: a matrix ``[R, R]`` for each station."""
        return self.channel[..., 0].numel() * max(self.channel.shape[-2:])

    # Starts.

    def equal_powers(self) -> PrecoderState:
        """Start with all users served."""
        return self._start_from(self._identity)

    def starts(self, tabu: bool = False) -> PrecoderState:
        """Stack starts ``[S, ...]``: all users, each one alone, all but one, and greedy choices.

        A large network singles out only some of its users. With ``tabu``, stations that transmit
        jointly to more ports than they have antennas also get the choices of a tabu search.
        """
        stations, ports, antennas = self.channel.shape[-3:]
        stride = math.ceil(self.users * stations * ports**3 / _MAX_WORK)
        alone = torch.eye(self.users, dtype=torch.bool, device=self.channel.device)[::stride]
        is_served = torch.cat([torch.ones_like(alone[:1]), alone, ~alone])
        subsets = torch.where(is_served, 1.0, MUTED_AMPLITUDE)[..., None, None] * self._identity
        starts = [self._for_each_network(subsets), self._select_streams(tabu=False)]
        if tabu and self._is_joint and ports > stations * antennas:
            starts.append(self._select_streams(tabu=True))
        return self._start_from(torch.cat(starts))

    def random_starts(self, count: int) -> PrecoderState:
        """Stack ``count`` random starts."""
        stations, _, antennas = self.channel.shape[-3:]
        shape = self.users, len(self._identity), stations * antennas
        drawn = random_precoders(count, *shape, like=self.channel)
        return self._start_from(self._for_each_network(drawn))

    def _for_each_network(self, precoders: Tensor) -> Tensor:
        """Expand ``[S, K, M, M]`` to ``[S, ..., K, M, M]``."""
        return precoders.expand(*self.channel.shape[:-3], *precoders.shape).movedim(-4, 0)

    def _select_streams(self, tabu: bool) -> Tensor:
        stations, _, antennas = self.channel.shape[-3:]
        gram = self._gram.sum(-3) * stations
        return select_streams(gram, self.user_weights, stations * antennas, tabu)

    def _start_from(self, precoders: Tensor) -> PrecoderState:
        """Scale ``precoders`` ``[..., K, M, M]`` of the dual uplink as step 3 roughly would."""
        gains = squared_magnitude(self.channel).sum(-1).unflatten(-1, (self.users, -1)).sum(-1)
        snr = (gains * (self.weights > 0)).sum(-2)
        dual_precoders = precoders * (self.user_weights * snr / (1 + snr)).sqrt()[..., None, None]
        total = squared_magnitude(dual_precoders).sum((-3, -2, -1), keepdim=True)
        stations, ports, antennas = self.channel.shape[-3:]
        shape = *dual_precoders.shape[:-3], stations
        multipliers = (total.clamp_min(1e-100) / stations).expand(*shape, 1, 1)
        silence = self.channel.new_zeros(*shape, antennas, ports)
        return PrecoderState(silence, dual_precoders, multipliers)

    # The iteration.

    def iterate(self, state: PrecoderState, steps: int) -> tuple[Tensor, PrecoderState]:
        """Update ``state`` up to ``steps`` times. Return the best sum rate and its state."""
        rates = self._receivers(state.precoder).rates
        best, best_state = (rates * self.user_weights).sum(-1), state
        previous, active = torch.zeros_like(best), torch.ones_like(best, dtype=torch.bool)
        for step in range(steps):
            nats, state = self.update(state)
            is_better = active & (nats > best)
            best, best_state = nats.where(is_better, best), state.where(is_better, best_state)
            active = active & ((nats - previous).abs() > _TOLERANCE * nats)
            previous = nats
            if all_converged(active, step):
                break
        return best, best_state

    def update(self, state: PrecoderState) -> tuple[Tensor, PrecoderState]:
        """Take the three steps once. Return the sum rate ``[...]`` and the new state."""
        multipliers = self._update_multipliers(state.dual_precoders, state.multipliers)
        uplink = self._dual_uplink(state.dual_precoders, multipliers)
        precoder = self._scale_to_limits(self._transmit(uplink, multipliers))
        receivers = self._receivers(precoder)
        dual_precoders = receivers.weighted_filters.mH * self.user_weights.sqrt()[..., None, None]
        nats = (receivers.rates * self.user_weights).sum(-1)
        return nats, PrecoderState(precoder, dual_precoders, multipliers)

    def dual_rate(self, state: PrecoderState) -> Tensor:
        """Compute the weighted sum rate ``[...]`` of the dual uplink."""
        uplink = self._dual_uplink(state.dual_precoders, state.multipliers)
        return (uplink.rates * self.weights).sum((-2, -1))

    def gradient(self, state: PrecoderState) -> Tensor:
        """Differentiate the dual uplink's rate in the channel, as the envelope theorem allows."""
        uplink = self._dual_uplink(state.dual_precoders, state.multipliers)
        precoded_channel = block_matmul(uplink.precoders, self.channel)
        gradient = uplink.grad_precoded_channel(self.weights, precoded_channel)
        gradient = block_matmul(uplink.precoders.mH, gradient) * (2 / state.multipliers)
        return gradient.conj().resolve_conj()

    @cached_property
    def _gram(self) -> Tensor:
        """``[..., J, R, R]`` the Gram matrix of each station's channel."""
        return self.channel @ adjoint(self.channel)

    @property
    def _identity(self) -> Tensor:
        ports = self.channel.shape[-2] // self.users
        return torch.eye(ports, dtype=self.channel.dtype, device=self.channel.device)

    @property
    def _is_joint(self) -> bool:
        return self.weights.shape[-2] == 1

    def _receivers(self, precoder: Tensor) -> DownlinkReceivers:
        return DownlinkReceivers((self.channel @ precoder).sum(-3), self.users)

    def _dual_uplink(self, dual_precoders: Tensor, multipliers: Tensor) -> Uplink:
        """Make the dual uplinks ``[..., C]``, with each station's noise scaled to one."""
        gram = self._gram / multipliers
        if self._is_joint:
            gram = gram.sum(-3, keepdim=True)
        return Uplink(gram, dual_precoders[..., None, :, :, :])

    def _transmit(self, uplink: Uplink, multipliers: Tensor) -> Tensor:
        """Compute the precoders ``[..., J, N, R]`` of step 2, which may exceed the limits."""
        filters = uplink.error_covariance @ block_matmul(uplink.precoders, self.channel)
        amplitudes = uplink.precision_factor.mH * self.weights.sqrt()[..., None, None]
        return adjoint(block_matmul(amplitudes, filters)) / multipliers

    def _scale_to_limits(self, precoder: Tensor) -> Tensor:
        """Scale each cluster as a whole, which keeps its nulls. One station ends at its limit."""
        powers = squared_magnitude(precoder).sum((-2, -1), keepdim=True)
        highest = powers.amax(-3, keepdim=True)
        divisor = highest if self._is_joint else powers.maximum(highest.clamp_max(1))
        return precoder * divisor.clamp_min(1e-300).rsqrt()

    def _update_multipliers(self, dual_precoders: Tensor, multipliers: Tensor) -> Tensor:
        """Take a Newton step on ``p_j^(-1/2) = 1``, which is nearly linear in the multipliers."""
        uplink = self._dual_uplink(dual_precoders, multipliers)
        precoder = self._transmit(uplink, multipliers)
        powers = squared_magnitude(precoder).sum((-2, -1))
        cost, excess = powers * multipliers[..., 0, 0], powers.sqrt() - 1
        # A station far below its limit gets more damping, so that its multiplier stays positive.
        diagonal = cost * (2 + _DAMPING + (-excess).relu()) + 1e-300
        jacobian = diagonal.diag_embed() + self._coupling(uplink, precoder, multipliers)
        relative_step = torch.linalg.solve_ex(jacobian, 2 * cost * excess).result
        multipliers = multipliers * (1 + relative_step).clamp_min(_MIN_FACTOR)[..., None, None]
        return multipliers.maximum(_MIN_MULTIPLIER * multipliers.amax(-3, keepdim=True))

    def _coupling(self, uplink: Uplink, precoder: Tensor, multipliers: Tensor) -> Tensor:
        """Compute ``[..., J, J]`` ``-lambda_i lambda_j dp_i / dlambda_j``, less ``2 lambda p``."""
        # A station's noise changes the MMSE filters of its whole cluster.
        received = block_matmul(uplink.precoders, self.channel @ precoder)
        filtered = uplink.error_covariance @ received
        of_filters = (received.flatten(-2).conj() @ filtered.flatten(-2).mT).real
        if not self._is_joint:
            of_filters = real_diagonal(of_filters).diag_embed()
        # It also changes the mean square errors, by which those filters are scaled.
        by_user = precoder.unflatten(-1, (self.users, -1)).movedim(-2, -3)
        scale = multipliers[..., None] * self.weights.clamp_min(1e-300).rsqrt()[..., None, None]
        shares = (adjoint(by_user) @ by_user * scale).flatten(-3)
        return (shares.conj() @ shares.mT).real - 2 * of_filters
