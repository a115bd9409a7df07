"""The description of a scene's paths that a network of the user's takes as its input."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ratorch.errors import whole_number
from ratorch.model import cap
from ratorch.model.scenes import Scenes, expect_scenes


class PathFeatures(NamedTuple):
    """``P`` paths of each of ``B`` scenes, strongest first. All are zero where there is no path.

    Attributes:
        departure: ``[B, P, 3]`` unit directions in the frame of the panel ``tx``.
        arrival: ``[B, P, 3]`` in that of ``rx``. Each points away from its panel, so an antenna
            with that boresight aims at the path.
        gain: ``[B, P]`` the power gain between isotropic antennas, without unit.
        mask: ``[B, P]`` true for a path, and false for padding.
    """

    departure: Tensor
    arrival: Tensor
    gain: Tensor
    mask: Tensor


def path_features(scenes: Scenes, count: int | None = None) -> PathFeatures:
    """Describe each path by its directions in the panels' frames and its gain, for any network.

    Scatterers and traced paths get the same form. Both are seen from the centres of the panels, and
    the direct ray is one of the paths. The results have the scenes' dtype, and their gradient. For
    cells, ``scenes.layout.by_link`` gives them axes for the stations and the users.

    Args:
        count: Return exactly this many paths: the strongest, or all and then padding.

    Returns:
        A named tuple of ``departure`` and ``arrival`` ``[B, P, 3]``, which point away from their
        panels, the power ``gain`` ``[B, P]`` between isotropic antennas, and a ``mask`` ``[B, P]``
        that is false for padding. The strongest path is first, and padding is zero.

    Example:
        >>> import ratorch
        >>> paths = path_features(ratorch.Scenario.load("narrow").sample(2), count=8)
        >>> paths.departure.shape, paths.mask.sum(1).tolist()
        (torch.Size([2, 8, 3]), [7, 7])
    """
    expect_scenes(scenes)
    departure, arrival, gain = scenes.waves().centre_paths(scenes.tx, scenes.rx)
    count = gain.shape[1] if count is None else whole_number("count", count, least=1)
    values = torch.cat([cap.unit(departure), cap.unit(arrival), gain[..., None]], -1)
    order = gain.argsort(dim=1, descending=True, stable=True)[:, :count, None]
    values = pad(values.take_along_dim(order, 1), (0, 0, 0, count - order.shape[1]))
    mask = values[..., 6] > 0
    values = values.where(mask[..., None], 0).to(scenes.dtype)
    return PathFeatures(values[..., :3], values[..., 3:6], values[..., 6], mask)
