"""Algorithm 1 of the paper: Riemannian Frank-Wolfe for one antenna, and its special cases.

Orientations have the shape ``[B, 1, C, W]`` of :mod:`ratorch.backends.torch.subproblem`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.backends.torch.manifold import normalise, project, tangent
from ratorch.backends.torch.subproblem import AntennaRate, Subproblem
from ratorch.model import cap
from ratorch.model.pattern import CosinePattern
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.linalg import inner
from ratorch.problem.updates import FrankWolfe


def frank_wolfe(subproblem: Subproblem, orientation: Tensor, search: "ArmijoSearch") -> Tensor:
    """Run Algorithm 1 from ``orientation`` ``[B, 1, 1, W]``. Without a gradient, it stays."""
    level: Tensor | int = 0
    for _ in range(FrankWolfe.STEPS):
        gradient = riemannian_gradient(subproblem, orientation)
        direction = search_direction(orientation, gradient, subproblem.side.max_zenith)
        gap = inner(gradient, direction)
        orientation, level = search.step(subproblem, orientation, direction, gap, level)
    return orientation


def riemannian_gradient(subproblem: Subproblem, orientation: Tensor) -> Tensor:
    """Project the Euclidean gradient on the tangent plane of the sphere, equation (42)."""
    return tangent(orientation, subproblem.gradient(orientation))


def linear_oracle(gradient: Tensor, max_zenith: float) -> Tensor:
    """Find the boresight ``y`` on the cap that maximises ``gradient . y``, equation (43).

    Its closed form, equation (45), is the projection of the gradient on the cap.
    """
    return project(gradient, max_zenith)


def search_direction(orientation: Tensor, gradient: Tensor, max_zenith: float) -> Tensor:
    """Compute the direction ``d = y - f`` from the boresight to the linear oracle's answer.

    The paper has no roll. Here the boresight and the roll move in proportion to their gradients.
    """
    chord = linear_oracle(gradient[..., :3], max_zenith) - orientation[..., :3]
    if orientation.shape[-1] == 3:
        return chord
    unit_gradient = cap.unit(gradient)
    boresight_share = unit_gradient[..., :3].norm(dim=-1, keepdim=True)
    return torch.cat([chord * boresight_share, unit_gradient[..., 3:]], -1)


def retract(orientation: Tensor, direction: Tensor, step_sizes: Tensor) -> Tensor:
    """Move by ``step_sizes`` ``[..., C, 1]`` and return to the sphere, equation (47)."""
    return normalise(torch.addcmul(orientation, step_sizes, direction))


class ArmijoSearch:
    """The backtracking line search of equation (46), with all its trials evaluated at once.

    A search at *level* ``k`` tries the step sizes ``0, 2^-k, 2^-(k+1), ...``. The trial with the
    step size zero supplies the current value, and is the result if no other trial passes. The
    accepted trial determines the next level. Both are looked up in tables, which all antennas of a
    coordinate pass share.
    """

    def __init__(self, device: torch.device) -> None:
        highest_level = FrankWolfe.STEPS * FrankWolfe.TRIALS
        levels = torch.arange(highest_level + 1, device=device)[:, None]
        exponents = levels + torch.arange(FrankWolfe.TRIALS, device=device)
        self._step_sizes = pad(0.5 ** exponents.double(), (1, 0))
        after_failure = levels + FrankWolfe.TRIALS
        after_success = exponents - round(math.log2(FrankWolfe.REGROWTH))
        self._next_level = torch.cat([after_failure, after_success], 1).clamp(0, highest_level)

    def step(
        self,
        subproblem: Subproblem,
        orientation: Tensor,
        direction: Tensor,
        gap: Tensor,
        level: Tensor | int,
    ) -> tuple[Tensor, Tensor]:
        """Take the longest step along ``direction`` that satisfies the Armijo condition.

        Args:
            gap: ``[B, 1, 1, 1]`` the Frank-Wolfe gap, which is the slope along ``direction``.
            level: ``[B, 1]``, or 0 to start with the step size one.

        Returns:
            The new orientation, and the level for the next search.
        """
        step_sizes = self._step_sizes[level][..., None]
        trials = retract(orientation, direction, step_sizes)
        values = subproblem.values(trials)
        current = values[..., :1, :]
        required = torch.addcmul(current, step_sizes, gap, value=FrankWolfe.ARMIJO)
        is_above_rounding = gap > FrankWolfe.MIN_RELATIVE_GAP * subproblem.magnitude(current)
        passes = (values > required) & is_above_rounding
        # The maximum of booleans is at the first true one, or at 0 if there is none.
        accepted = passes.max(-2, keepdim=True).indices
        orientation = trials.gather(-2, accepted.expand_as(orientation))
        return orientation, self._next_level[level, accepted[..., 0, 0]]


def try_closed_forms(subproblem: AntennaRate, boresight: Tensor) -> Tensor:
    """Take the best of ``boresight`` ``[B, 1, 1, W]`` and the paper's closed-form solutions.

    Each of those is optimal only under conditions that vary from scene to scene. So it is only a
    candidate, and is compared with the others on the true objective.
    """
    if boresight.shape[-1] == 4:
        return boresight
    side = subproblem.side
    candidates = [boresight]
    if side.direct_rays == 1:
        candidates.append(line_of_sight_boresight(subproblem))
    if type(side.pattern) is CosinePattern and side.pattern.directivity == 1:
        candidates.append(principal_eigenvector(subproblem))
    if len(candidates) == 1:
        return boresight
    boresights = torch.cat(candidates, -2)
    values = subproblem.values(boresights)
    order = torch.arange(len(candidates), dtype=values.dtype, device=values.device)[:, None]
    best = (values * (1 - TIE_TOLERANCE * order)).argmax(-2, keepdim=True)
    # An antenna that receives nothing has no gradient, so the published method leaves it.
    has_signal = values[..., :1, :] > 0
    return boresights.gather(-2, best.expand_as(boresight)).where(has_signal, boresight)


def line_of_sight_boresight(subproblem: AntennaRate) -> Tensor:
    """Project the one direct ray on the cap: the optimum of equation (77) for MISO and SIMO."""
    direct_ray = subproblem.rays[..., :1].mean(1, keepdim=True).mT
    return cap.project(direct_ray, subproblem.side.max_zenith)


def principal_eigenvector(subproblem: AntennaRate) -> Tensor:
    """Solve problem (53) for p = 1: project the principal eigenvector of ``C_m`` on the cap.

    It is the optimum if it lies on the cap and every ray is in front of it. The quadratic form
    ignores that the pattern is zero behind the antenna.
    """
    jacobian = subproblem.rays @ subproblem.responses
    form = (jacobian @ jacobian.mT).sum(1, keepdim=True)
    # A high power of C_m is a multiple of v v^T. Unlike eigh, it does not make the host wait.
    projector = _unit_trace(torch.linalg.matrix_power(_unit_trace(form), 2**FrankWolfe.SQUARINGS))
    # Its last row is v times v_z, which is the sign of v that faces away from the panel.
    return project(projector[..., 2:, :], subproblem.side.max_zenith)


def _unit_trace(matrices: Tensor) -> Tensor:
    trace = matrices.diagonal(dim1=-2, dim2=-1).sum(-1)
    return matrices / trace.clamp_min(1e-300)[..., None, None]
