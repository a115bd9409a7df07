"""What the network is trained to lower."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from ratorch.nn.network import Choice

# Keeps weak links from dominating the relative loss [bit/s/Hz].
_FLOOR = 10.0
# Kernels about 30, 15 and 7 degrees wide.
_SHARPNESS = (4.0, 16.0, 64.0)
# Within this angle of its label an antenna has the right path, and the pull fades out [rad].
_NEAR = 0.1
# The wanted score of a panel's best jump, where staying scores zero.
_DECIDED = 8.0
# At a shortfall of 1%, a radian towards the label is worth a tenth of the best jump.
_CREDIT = 10.0
# Puts the cross-entropy's gradient on the scale of the capacity loss's.
_CHOICE = 0.005


def capacity_loss(capacity: Tensor) -> Tensor:
    """Falls as the capacities ``[..., B]`` rise, each in proportion to its own size."""
    return -(capacity / (capacity.detach() + _FLOOR)).mean()


def imitation_loss(boresights: Tensor, labels: Tensor) -> Tensor:
    """Squared kernel distance (MMD) between two sets ``[B, A, 3]`` of one panel's boresights.

    Optima come in crowds that differ in which antenna takes which path. The distance ignores that
    order, where regression would average the crowd into boresights that serve no path.
    """

    def likeness(a: Tensor, b: Tensor) -> Tensor:
        gap = a @ b.mT - 1
        return sum(((sharpness * gap).exp().mean() for sharpness in _SHARPNESS), gap.new_zeros(()))

    total = likeness(boresights, boresights) + likeness(labels, labels)
    return (total - 2 * likeness(boresights, labels)) / len(_SHARPNESS)


def matching_loss(
    boresights: Sequence[Tensor], labels: Sequence[Tensor], shortfall: Tensor
) -> Tensor:
    """How far the antennas must turn to serve the teacher's paths, where the teacher does better.

    For a scene, that is ``shortfall * mean |f_a - label_m(a)|``, summed over the two panels. The
    one-to-one matching ``m`` has the least sum of squares. So antennas keep their paths, but for
    those that the teacher has too few or too many on: moves that no gradient of the capacity shows.

    Args:
        boresights: For tx and for rx, ``[B, A, 3]``.
        labels: The teacher's.
        shortfall: ``[B]`` from :func:`shortfall_from`.
    """
    pairs = zip(boresights, labels, strict=True)
    turns = torch.stack([_distance(own, _matched(own, theirs)).mean(1) for own, theirs in pairs])
    return (shortfall * turns.sum(0)).mean()


def shortfall_from(taught: Tensor, capacity: Tensor) -> Tensor:
    """``[B]`` the share of the teacher's capacity ``taught`` that the network lacks, or zero."""
    return ((taught - capacity.detach()) / (taught + 1)).relu()


def choice_loss(
    choice: Choice, labels: Tensor | None = None, trust: Tensor | None = None
) -> Tensor:
    """Cross-entropy of a channel round's scores, whose jumps have no gradient, against their worth.

    A jump is worth what it adds to the capacity at once. With ``labels``, it is worth more by
    ``trust`` ``[B]`` times the angle that it brings the antenna nearer to its matched label.
    """
    worth = choice.cues.merit
    if labels is not None and trust is not None:
        own = choice.boresights.detach()
        goal = _matched(own, labels)
        nearer = _distance(own, goal)[..., None] - _distance(choice.cues.aims, goal[:, :, None])
        worth = worth + (_CREDIT * trust[:, None, None] * nearer).to(worth).clamp(-1, 1)
    worth = (_DECIDED * worth).where(choice.cues.open, -1e4)
    scores, wanted = (pad(own.flatten(1), (0, 1)) for own in (choice.scores, worth))
    return _CHOICE * cross_entropy(scores, wanted.softmax(-1))


def _matched(boresights: Tensor, labels: Tensor) -> Tensor:
    """``labels`` ``[B, A, 3]`` in the order that puts them nearest to ``boresights``."""
    labels = labels.to(boresights)
    cosines = (boresights @ labels.mT).numpy(force=True)
    partners = np.stack([linear_sum_assignment(own, maximize=True)[1] for own in cosines])
    return labels.take_along_dim(torch.from_numpy(partners).to(labels.device)[..., None], 1)


def _distance(a: Tensor, b: Tensor) -> Tensor:
    return ((a - b).square().sum(-1) + _NEAR**2).sqrt() - _NEAR
