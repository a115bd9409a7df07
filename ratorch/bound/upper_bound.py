"""The entry point to the bound."""

import math

import torch
from torch import Tensor

from ratorch.bound import reading
from ratorch.bound.users import cell_bound
from ratorch.errors import unknown_name
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers.codebook import Codebook, codebook_pair
from ratorch.solvers.multi_user import MultiUserConfig
from ratorch.solvers.options import ROTATIONS

# The share that is added for rounding. In float32 it also covers that of a solution's capacity.
ALLOWANCE = {torch.float64: 1e-9, torch.float32: 1e-6}


@torch.no_grad()
def upper_bound(
    scenes: Scenes,
    rotate: str = "both",
    codebook: Codebook | tuple[Codebook, Codebook] | Tensor | None = None,
    *,
    users: int = 1,
    direction: str = "downlink",
) -> Tensor:
    """``[B]`` capacities [bit/s/Hz] that no boresights and no covariance can exceed.

    The bound is a proof, up to an allowance for rounding. It is close for distant panels with a
    few dozen paths or fewer, and loose but true elsewhere. It has the scenes' device and dtype,
    and no gradient. The work is done on the CPU, one scene at a time.

    Args:
        rotate: Which antennas turn: ``"both"``, ``"tx"``, ``"rx"`` or ``"none"``. The others are
            upright.
        codebook: Keep to these boresights; a pair is for the transmitter and the receiver.
        users: As in :func:`ratorch.solve`. Each scene then gets the bound on its cell's sum
            capacity, which no sum of the users' rates exceeds.
        direction: ``"downlink"`` or ``"uplink"``, for cells.

    Raises:
        InputError: If a panel turns without a codebook, and its pattern is no ``CosinePattern``;
            and for polarisation, or antennas that roll.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(2, seed=0)
        >>> share = ratorch.solve(scenes).capacity / upper_bound(scenes)
        >>> bool(((0.95 < share) & (share <= 1)).all())
        True
    """
    expect_scenes(scenes)
    if not isinstance(rotate, str) or rotate not in ROTATIONS:
        raise unknown_name("rotate", rotate, ROTATIONS)
    service = MultiUserConfig(users, direction=direction)
    service.check(scenes, 1)
    tx_book, rx_book = (None, None) if codebook is None else codebook_pair(codebook)
    tx = reading.reach("tx", scenes.tx, ROTATIONS[rotate][0], tx_book)
    rx = reading.reach("rx", scenes.rx, ROTATIONS[rotate][1], rx_book)
    scale = (1 + ALLOWANCE[scenes.dtype]) / math.log(2)
    bounds: list[float] = []
    for first in range(0, len(scenes), service.users):
        links = [reading.read(scene, rx, tx) for scene in scenes[first : first + service.users]]
        bounds += [scale * cell_bound(links, direction == "downlink")] * len(links)
    return torch.tensor(bounds, dtype=scenes.dtype, device=scenes.device)
