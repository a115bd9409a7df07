"""The upper bound on the capacity of a link, and on the sum capacity of a cell."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ratorch.bound.certificate import bound_by_norm, bound_by_stream_count, bound_energy
from ratorch.bound.codebook_gains import CodebookGains
from ratorch.bound.factors import FACTOR_ROUNDING, factorise, max_channel_norm
from ratorch.bound.gains import ComplexArray, RealArray
from ratorch.bound.numpy_link import NORMAL_ONLY, NumpyLink, NumpySide, read_link, select_gain_model
from ratorch.bound.tuning import find_weights
from ratorch.errors import DEFAULT_ONE, InputError, unknown_name
from ratorch.model.capacity import water_filled_capacity
from ratorch.model.scenes import Scenes, expect_scenes
from ratorch.solvers.codebook import Codebook, codebook_pair
from ratorch.solvers.options import ROTATIONS
from ratorch.tasks.cell_checks import check_cells
from ratorch.tasks.omitted_arguments import DEFAULT_DIRECTION, resolve_task
from ratorch.tasks.settings import objective_name
from ratorch.tasks.task import Task

# The bound is raised by this fraction to cover rounding. In float32, that includes the rounding of
# the capacity that it is compared with.
_ROUNDING_ALLOWANCE = {torch.float64: 1e-9, torch.float32: 1e-6}
# The parts of a channel with a smaller norm could underflow when they are squared.
_MIN_CHANNEL_NORM = 1e-100
_ISOTROPIC = CodebookGains(NORMAL_ONLY, lambda rays, _: np.ones((*rays.shape[:2], 1)))


@torch.no_grad()
def upper_bound(
    scenes: Scenes,
    rotate: str = "both",
    codebook: Codebook | tuple[Codebook, Codebook] | Tensor | None = None,
    *,
    users: int = DEFAULT_ONE,
    direction: str = DEFAULT_DIRECTION,
    task: Task | None = None,
) -> Tensor:
    """Return capacities ``[B]`` [bit/s/Hz] that no boresights and no covariance can exceed.

    The bound is a proof, up to an allowance for rounding. It is tight for distant panels with a
    few dozen paths or fewer. Elsewhere it is true but can be loose, so a large gap to a solution
    does not show that a better solution exists. The result has the scenes' device and dtype, and no
    gradient. The work is done on the CPU, one scene at a time.

    Args:
        rotate: Which antennas turn: ``"both"``, ``"tx"``, ``"rx"`` or ``"none"``. The others are
            upright.
        codebook: Allow only these boresights; a pair is for the transmitter and the receiver.
        users: As in :func:`ratorch.solve`. Each scene then gets the bound on its cell's sum
            capacity, which no sum of the users' rates exceeds.
        direction: ``"downlink"`` or ``"uplink"``, for cells.
        task: In place of those two, a task that maximises a plain sum of rates in a link or a cell.
            Its constraints are left out, which keeps the bound true.

    Raises:
        InputError: If a panel turns without a codebook, and its pattern is not a
            ``CosinePattern``; and for polarisation, or antennas that roll.

    Example:
        >>> import ratorch
        >>> scenes = ratorch.Scenario.load("paper").sample(2, seed=0)
        >>> ratio = ratorch.solve(scenes).capacity / upper_bound(scenes)
        >>> bool(((0.95 < ratio) & (ratio <= 1)).all())
        True
    """
    expect_scenes(scenes)
    if not isinstance(rotate, str) or rotate not in ROTATIONS:
        raise unknown_name("rotate", rotate, ROTATIONS)
    task, scenes = resolve_task(scenes, {"users": users, "direction": direction, "task": task})
    _require_bounded(task)
    check_cells(task, scenes)
    tx_turns, rx_turns = ROTATIONS[rotate]
    if (tx_turns and scenes.tx.moves) or (rx_turns and scenes.rx.moves):
        raise InputError("no bound is proven for a panel that tilts, or whose elements move")
    tx_codebook, rx_codebook = (None, None) if codebook is None else codebook_pair(codebook)
    tx_model = select_gain_model("tx", scenes.tx, tx_turns, tx_codebook)
    rx_model = select_gain_model("rx", scenes.rx, rx_turns, rx_codebook)

    to_bits = (1 + _ROUNDING_ALLOWANCE[scenes.dtype]) / math.log(2)
    bounds: list[float] = []
    for first in range(0, len(scenes), task.users):
        cell = scenes[first : first + task.users]
        links = [read_link(scene, tx_model, rx_model) for scene in cell]
        bounds += [to_bits * _bound_cell(links, task.downlink)] * len(links)
    return torch.tensor(bounds, dtype=scenes.dtype, device=scenes.device)


def _require_bounded(task: Task) -> None:
    """Refuse a task whose optimum might exceed the sum capacity of its cells as they stand."""
    if task.stations > 1:
        raise InputError(
            f"the upper bound is for one base station, but stations is {task.stations}"
        )
    is_min_rate = task.objective == "min-rate" and task.users > 1
    if task.weights or is_min_rate or task.is_custom or task.minimises:
        raise InputError(f"no bound is proven for the {objective_name(task)}, only for plain sums")
    if task.place:
        raise InputError("no bound is proven for a task whose place changes the scenes")


def _bound_link(link: NumpyLink) -> float:
    """Return the lowest proven bound on the capacity of one link [nat/s/Hz]."""
    max_norm = max_channel_norm(link)
    if max_norm < _MIN_CHANNEL_NORM:
        return max_norm**2
    h = link.fixed_channel()
    if h is not None:
        singular_values = np.linalg.svd(h, compute_uv=False) + FACTOR_ROUNDING * max_norm
        return _water_filled_nats(singular_values**2)

    factorisation = factorise(link, max_norm)
    simple_bound = bound_by_norm(max_norm, factorisation.max_streams)
    if len(factorisation.rx.column_norms) == 0:
        return simple_bound
    # For each number of active streams the best weights count, and then the worst number.
    bounds = np.full(factorisation.max_streams + 1, simple_bound)
    for tuned in find_weights(factorisation, simple_bound):
        energy = bound_energy(factorisation, tuned.weights, tuned.energies)
        bounds = np.fmin(bounds, bound_by_stream_count(factorisation, tuned.weights, energy))
    return float(bounds.max())


def _water_filled_nats(snr: RealArray) -> float:
    """Return the capacity of modes with the full-power SNRs ``[K]``, strongest first."""
    # Water-filling cannot tell very weak modes apart, and no capacity exceeds the highest SNR.
    if snr[0] < 1e-12:
        return float(snr[0])
    return math.log(2) * water_filled_capacity(torch.from_numpy(snr)).item()


def _bound_cell(links: list[NumpyLink], downlink: bool) -> float:
    """Bound the sum capacity of the users of one base station [nat/s/Hz].

    The result is the lower of two bounds. In one, each user is served alone. In the other, all
    users cooperate as one array, which on the uplink has the power of all users together. A link
    and its transpose have the same capacity, so the base station is taken to be the receiver.
    """
    served_alone = sum(_bound_link(link) for link in links)
    if len(links) == 1:
        return served_alone
    uplinks = [_absorb_fixed_transmitter(link.transposed() if downlink else link) for link in links]
    # The direct rays of users in different places have no common axis to be expanded about.
    if uplinks[0].direct is not None:
        return served_alone

    station_response = np.hstack([link.rx.array_response for link in uplinks])
    users_response = block_diag(*(link.tx.array_response for link in uplinks))
    if not downlink:
        users_response = math.sqrt(len(uplinks)) * users_response
    station = _join_sides([link.rx for link in uplinks], station_response)
    users = _join_sides([link.tx for link in uplinks], users_response)
    return min(served_alone, _bound_link(NumpyLink(tx=users, rx=station, direct=None)))


def _absorb_fixed_transmitter(link: NumpyLink) -> NumpyLink:
    """Rewrite a link whose transmitter cannot turn as one with an isotropic transmitter.

    Its gains become part of its array response. The direct ray from each of its antennas becomes
    one more path. A link whose transmitter can turn is returned unchanged.
    """
    gains = link.tx.fixed_gains()
    if gains is None:
        return link
    direct_gains, path_gains = gains
    rx, tx_response = link.rx, link.tx.array_response * path_gains
    if link.direct is not None:
        rays = np.concatenate([rx.direct_rays, rx.path_rays], 1)
        rx_response = np.hstack([link.direct * direct_gains.T, rx.array_response])
        rx = NumpySide(rx.gain_model, rays[:, :0], rays, rx_response)
        tx_response = np.hstack([np.eye(len(tx_response)), tx_response])
    unused_rays = np.zeros((1, tx_response.shape[1], 3))
    tx = NumpySide(_ISOTROPIC, unused_rays[:, :0], unused_rays, tx_response)
    return NumpyLink(tx=tx, rx=rx, direct=None)


def _join_sides(sides: list[NumpySide], array_response: ComplexArray) -> NumpySide:
    """Return one side that has the paths of all ``sides``, and this array response.

    If the response has more rows than one side has antennas, the antennas are repeated.
    """
    rays = np.concatenate([side.path_rays for side in sides], 1)
    if len(rays) > 1:
        rays = np.tile(rays, (len(array_response) // len(rays), 1, 1))
    return replace(sides[0], direct_rays=rays[:, :0], path_rays=rays, array_response=array_response)
