"""The sum capacity of a cell, from links that can do all that its users can, in nats."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ratorch.bound.discrete import Entries
from ratorch.bound.reading import Complex, End, Waves
from ratorch.bound.scene import scene_bound

_ISOTROPIC = Entries(np.array([[0.0, 0.0, 1.0]]), lambda rays, _: np.ones((*rays.shape[:2], 1)))


def cell_bound(links: list[Waves], downlink: bool) -> float:
    """The lesser of two bounds: each user served alone, and all users as one array.

    A link and its transpose have one capacity, so the base station can be taken to receive. On the
    uplink, the array has the power of all users together.
    """
    alone = sum(map(scene_bound, links))
    if len(links) == 1:
        return alone
    links = [_absorbed(waves.transposed() if downlink else waves) for waves in links]
    # The direct waves of users in different places have no common ray to be expanded about.
    if links[0].direct is not None:
        return alone
    base = _joined(
        [waves.rx for waves in links], np.hstack([waves.rx.array_response for waves in links])
    )
    loudness = 1 if downlink else math.sqrt(len(links))
    users = _joined(
        [w.tx for w in links], loudness * block_diag(*(w.tx.array_response for w in links))
    )
    return min(alone, scene_bound(Waves(base, users, None)))


def _absorbed(waves: Waves) -> Waves:
    """If the transmitter cannot turn, its gains join the legs, and its direct rays are paths."""
    if (gains := waves.tx.only_gains()) is None:
        return waves
    rx, array_response = waves.rx, waves.tx.array_response * gains[1]
    if waves.direct is not None:
        rays = np.concatenate([rx.direct_rays, rx.path_rays], 1)
        rx = End(
            rx.reach, rays[:, :0], rays, np.hstack([waves.direct * gains[0].T, rx.array_response])
        )
        array_response = np.hstack([np.eye(len(array_response)), array_response])
    anywhere = np.zeros((1, array_response.shape[1], 3))
    return Waves(rx, End(_ISOTROPIC, anywhere[:, :0], anywhere, array_response), None)


def _joined(ends: list[End], array_response: Complex) -> End:
    """One end with the paths of all ``ends``. Rows past the first end's repeat its antennas."""
    rays = np.concatenate([end.path_rays for end in ends], 1)
    if len(rays) > 1:
        rays = np.tile(rays, (len(array_response) // len(rays), 1, 1))
    return replace(ends[0], direct_rays=rays[:, :0], path_rays=rays, array_response=array_response)
