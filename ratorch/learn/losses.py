"""What the network is trained to lower."""

from torch import Tensor

# Keeps weak links from dominating the relative loss [bit/s/Hz].
_FLOOR = 10.0
# Kernels about 30, 15 and 7 degrees wide.
_SHARPNESS = (4.0, 16.0, 64.0)


def capacity_loss(capacity: Tensor) -> Tensor:
    """Falls as the capacities ``[B]`` rise, each in proportion to its own size."""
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
