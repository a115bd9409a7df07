"""The paper's Algorithm 1, Riemannian Frank-Wolfe for one antenna, and its closed forms.

Each closed form is offered as a candidate and checked on the true objective, since it holds only
under conditions that vary from scene to scene.
"""

import torch
from torch import Tensor

from ratorch.backends.torch.coordinate_pass import Antenna, Motor
from ratorch.model import cap
from ratorch.model.pattern import CosinePattern
from ratorch.problem.updates import FrankWolfe


def frank_wolfe(antenna: Antenna, boresight: Tensor) -> Tensor:
    """Climb from the best of ``boresight`` ``[B, 1, 1, W]`` and the closed forms.

    Without a gradient, the antenna stays where it is.
    """
    if boresight.shape[-1] == 3:
        boresight = closed_form(antenna, boresight)
    return ascend(antenna, boresight)


def ascend(antenna: Motor, boresight: Tensor) -> Tensor:
    """The steps alone."""
    trial = torch.arange(FrankWolfe.TRIALS, dtype=boresight.dtype, device=boresight.device)
    halved, longest = (-trial[:, None]).exp2(), torch.ones_like(boresight[..., :1])
    for _ in range(FrankWolfe.STEPS):
        value, gradient = antenna.value_and_gradient(boresight)
        gradient = cap.tangent(boresight, gradient)
        direction = _direction(boresight, gradient, antenna.side.max_zenith)
        promise = cap.dot(gradient, direction)

        lengths = longest * halved
        trials = cap.normalised(torch.addcmul(boresight, lengths, direction))
        gains = (antenna.values(trials) - value)[..., None]
        passed = gains >= FrankWolfe.ARMIJO * promise * lengths
        found, best = (passed * halved).max(-2, keepdim=True)
        moved = (found > 0) & (promise > FrankWolfe.MIN_RELATIVE_GAP * value.abs()[..., None])
        boresight = trials.take_along_dim(best, -2).where(moved, boresight)
        regrown = FrankWolfe.REGROWTH * lengths.gather(-2, best)
        longest = regrown.where(moved, longest * 0.5**FrankWolfe.TRIALS).clamp_max(1)
    return boresight


def _direction(orientation: Tensor, gradient: Tensor, max_zenith: float) -> Tensor:
    """The chord to the linear oracle's boresight. A roll shares the step as its gradient does."""
    chord = cap.project(cap.unit(gradient[..., :3]), max_zenith) - orientation[..., :3]
    if gradient.shape[-1] == 3:
        return chord
    shares = cap.unit(gradient)
    return torch.cat([chord * shares[..., :3].norm(dim=-1, keepdim=True), shares[..., 3:]], -1)


def closed_form(antenna: Antenna, boresight: Tensor) -> Tensor:
    """The best of ``boresight`` ``[B, 1, 1, 3]`` and the closed forms that apply."""
    candidates = []
    pattern = antenna.side.pattern
    if antenna.side.direct_rays == 1:
        candidates.append(toward_far_antenna(antenna))
    if type(pattern) is CosinePattern and pattern.directivity == 1:
        candidates.append(principal_axis(antenna))
    if not candidates:
        return boresight
    best = antenna.best(torch.cat([boresight, *candidates], -2))
    # An antenna that receives nothing has no gradient, and the published method leaves it.
    return best.where(antenna.values(boresight)[..., None] > 0, boresight)


def toward_far_antenna(antenna: Antenna) -> Tensor:
    """The optimum of a line-of-sight MISO or SIMO link: its one ray, projected on the cap."""
    return cap.project(antenna.rays[..., :1].mean(1, keepdim=True).mT, antenna.side.max_zenith)


def principal_axis(antenna: Antenna) -> Tensor:
    """For p = 1, the top eigenvector of the objective's 3 x 3 form, projected on the cap.

    It is the optimum if it lies on the cap and every ray is in front of it: the form drops the
    clipping of the pattern.
    """
    response = antenna.rays @ antenna.mix
    form = (response @ response.mT).sum(1, keepdim=True)
    for _ in range(FrankWolfe.SQUARINGS):
        form = form / form.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(1e-300)[..., None, None]
        form = form @ form
    # The last row is the eigenvector times its own z, which settles the free sign.
    return cap.project(cap.unit(form[..., 2:, :]), antenna.side.max_zenith)
