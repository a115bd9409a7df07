"""The loss functions that the network is trained to minimise."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from ratorch.nn.rounds import JumpScores

# Keeps weak links from dominating the relative loss [bit/s/Hz].
_CAPACITY_OFFSET = 10.0
# No problem's gradient counts for more than this many times the median.
_MAX_RELATIVE_NORM = 2.0
# Of the imitation loss's kernels, which are then about 30, 15 and 7 degrees wide.
_CONCENTRATIONS = (4.0, 16.0, 64.0)
# Within this angle of its label an antenna has the right path, and the gradient fades out [rad].
_SMOOTHING_ANGLE = 0.1
# The target score of a panel's best jump. Not to jump has the score zero.
_BEST_JUMP_SCORE = 8.0
# At a shortfall of 1%, a radian towards the label counts as a tenth of the best jump.
_LABEL_BONUS = 10.0
# Puts the cross-entropy's gradient on the scale of the capacity loss's.
_JUMP_LOSS_WEIGHT = 0.005


def capacity_loss(capacity: Tensor) -> Tensor:
    """Return minus the mean of the capacities ``[..., B]``, each relative to its own size."""
    return -(capacity / (capacity.detach() + _CAPACITY_OFFSET)).mean()


def gradient_loss(boresights: Sequence[Tensor], ascent: Sequence[Tensor], problems: int) -> Tensor:
    """Return a linear loss whose gradient is minus ``ascent``, for an objective of any scale.

    It is scaled by the batch's median norm, to the size of the :func:`teacher_loss`. Each problem's
    part is clipped, since an objective in dB can be arbitrarily steep.

    Args:
        boresights: For tx and for rx, ``[B, A, 3]``.
        ascent: The objective's gradient in them.
        problems: The number of links, cells or groups among the ``B`` scenes.
    """
    values = torch.cat([ends.reshape(problems, -1) for ends in boresights], 1)
    slopes = torch.cat([ends.reshape(problems, -1) for ends in ascent], 1)
    norms = slopes.norm(dim=1)
    typical = norms.where(norms > 0, torch.nan).nanmedian().nan_to_num(1)
    antennas = max(ends.shape[1] for ends in boresights)
    scale = (norms / _MAX_RELATIVE_NORM).maximum(typical) * antennas**0.5
    return -((values * slopes).sum(1) / scale).mean()


def teacher_loss(boresights: Sequence[Tensor], corrected: Sequence[Tensor]) -> Tensor:
    """Return the mean angle from each boresight to its correction, summed over the two panels."""
    pairs = zip(boresights, corrected, strict=True)
    return torch.stack([_smooth_distance(ours, to.to(ours)).mean() for ours, to in pairs]).sum()


def imitation_loss(boresights: Tensor, labels: Tensor) -> Tensor:
    """Return the squared maximum mean discrepancy between two sets ``[B, A, 3]`` of boresights.

    Many optima differ only in which antenna takes which path. This distance ignores that order.
    Regression on the labels would average those optima into boresights that serve no path.
    """

    def mean_kernel(first: Tensor, second: Tensor) -> Tensor:
        exponent = first @ second.mT - 1
        kernels = [(concentration * exponent).exp().mean() for concentration in _CONCENTRATIONS]
        return torch.stack(kernels).mean()

    within = mean_kernel(boresights, boresights) + mean_kernel(labels, labels)
    return within - 2 * mean_kernel(boresights, labels)


def matching_loss(boresights: Sequence[Tensor], labels: Sequence[Tensor], weight: Tensor) -> Tensor:
    """Return how far the antennas must turn to serve the same paths as the teacher's.

    For a scene, that is ``weight * mean |f_a - label_m(a)|``, summed over the two panels, where the
    one-to-one matching ``m`` has the least sum of squares. So antennas keep their paths, except
    where the teacher has more or fewer on a path. No gradient of the capacity shows such moves.

    Args:
        boresights: For tx and for rx, ``[B, A, 3]``.
        labels: The teacher's boresights.
        weight: ``[B]``, such as the :func:`relative_shortfall`.
    """
    mean_angles = [
        _smooth_distance(panel, _match_labels(panel, panel_labels)).mean(1)
        for panel, panel_labels in zip(boresights, labels, strict=True)
    ]
    return (weight * torch.stack(mean_angles).sum(0)).mean()


def relative_shortfall(teacher_capacity: Tensor, capacity: Tensor) -> Tensor:
    """Return ``[B]`` the share of the teacher's capacity that the network lacks, or zero."""
    return ((teacher_capacity - capacity.detach()) / (teacher_capacity + 1)).relu()


def jump_loss(
    jumps: JumpScores, labels: Tensor | None = None, label_weight: Tensor | None = None
) -> Tensor:
    """Return the cross-entropy of a channel round's scores, since its jumps have no gradient.

    The target favours the jumps that raise the capacity most. With ``labels``, a jump also gets a
    bonus: ``label_weight`` ``[B]`` times the angle by which it nears the antenna's matched label.
    """
    merit = jumps.features.merit
    if labels is not None and label_weight is not None:
        boresights = jumps.boresights.detach()
        matched = _match_labels(boresights, labels)
        before = _smooth_distance(boresights, matched)[..., None]
        after = _smooth_distance(jumps.features.candidates, matched[:, :, None])
        bonus = _LABEL_BONUS * label_weight[:, None, None] * (before - after)
        merit = merit + bonus.to(merit).clamp(-1, 1)
    target = (_BEST_JUMP_SCORE * merit).where(jumps.features.allowed, -1e4)
    # The classes are all jumps of all the panel's antennas, and lastly no jump.
    scores, target = pad(jumps.scores.flatten(1), (0, 1)), pad(target.flatten(1), (0, 1))
    return _JUMP_LOSS_WEIGHT * cross_entropy(scores, target.softmax(-1))


def _match_labels(boresights: Tensor, labels: Tensor) -> Tensor:
    """Return ``labels`` ``[B, A, 3]`` in the order that puts them nearest to ``boresights``."""
    labels = labels.to(boresights)
    cosines = (boresights @ labels.mT).numpy(force=True)
    order = np.stack([linear_sum_assignment(scene, maximize=True)[1] for scene in cosines])
    return labels.take_along_dim(torch.from_numpy(order).to(labels.device)[..., None], 1)


def _smooth_distance(first: Tensor, second: Tensor) -> Tensor:
    """Return the pseudo-Huber distance between unit vectors, which is smooth at zero."""
    return ((first - second).square().sum(-1) + _SMOOTHING_ANGLE**2).sqrt() - _SMOOTHING_ANGLE
