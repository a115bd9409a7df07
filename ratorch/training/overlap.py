"""Recognises scenes that a network was trained on, or that a dataset holds."""

import hashlib

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ratorch.errors import warn
from ratorch.model import cap
from ratorch.model.link import RX
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes, has_path
from ratorch.nn.weights import trained_on
from ratorch.training.dataset import Dataset

# Metres, direction cosines and nepers are rounded to this, so that the last bits do not count.
_RESOLUTION = 1e-4


def digests(scenes: Scenes) -> list[bytes | None]:
    """Return eight bytes for each scene's geometry, or None for a scene with no path of its own.

    Padding, phases, arrays, the direction and the link budget have no effect. Weights files hold
    these digests, so a change to them needs a new version of that format.
    """
    if scenes.layout.station_end == RX:
        scenes = scenes.reversed()
    usable = (has_path(scenes) & scenes.paths.valid.any(1)).tolist()
    valid = scenes.paths.valid.numpy(force=True)
    result: list[bytes | None] = []
    for index, geometry in enumerate(_geometry(scenes).numpy(force=True)):
        rounded = np.rint(geometry[valid[index]] / _RESOLUTION).astype("<i8")
        digest = hashlib.blake2b(rounded.tobytes(), digest_size=8).digest()
        result.append(digest if usable[index] else None)
    return result


def digest_set(*batches: Scenes) -> frozenset[bytes]:
    """Return the :func:`digests` of all these scenes."""
    return frozenset(digest for scenes in batches for digest in digests(scenes) if digest)


def among(scenes: Scenes, known: frozenset[bytes]) -> NDArray[np.bool_]:
    """Return ``[B]`` whether a scene's digest is one of ``known``."""
    if not known:
        return np.zeros(len(scenes), bool)
    return np.array([digest in known for digest in digests(scenes)], bool)


def known_scenes(network: nn.Module | None, dataset: Dataset | None) -> dict[str, frozenset[bytes]]:
    """Return the scenes on which a start would score too well, under a phrase that says why."""
    return {
        "the network was trained on": frozenset() if network is None else trained_on(network),
        "the nearest neighbour's dataset holds": (
            digest_set(dataset.scenes) if dataset else frozenset()
        ),
    }


def warn_if_known(scenes: Scenes, known: dict[str, frozenset[bytes]]) -> None:
    """Warn of how many of the scenes that are about to be scored are ``known``."""
    for reason, known_digests in known.items():
        if count := among(scenes, known_digests).sum():
            warn(
                f"{reason} {count} of these {len(scenes)} scenes, so its score is too good: "
                "score it on others, from another seed or other receivers"
            )


def _geometry(scenes: Scenes) -> Tensor:
    """Return ``[B, L, K]`` the numbers that describe each scatterer or path."""
    paths = scenes.paths
    if isinstance(paths, Scatterers):
        points = paths.positions.double()
        ends = (panel.position.double()[..., None, :] for panel in (scenes.tx, scenes.rx))
        return torch.cat([points - end for end in ends], -1)
    # The first entry of a matrix is the gain of a scalar trace, which is the same scene.
    gains = paths.gains[..., 0, 0] if paths.gains.ndim == 4 else paths.gains
    level = gains.abs().double().clamp_min(1e-300).log()[..., None]
    return torch.cat(
        [cap.unit(paths.departure.double()), cap.unit(paths.arrival.double()), level], -1
    )
