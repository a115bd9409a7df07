"""Recognising scenes that a network was trained on, or that a dataset holds."""

import hashlib

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ratorch.errors import warn
from ratorch.model import cap
from ratorch.model.propagation import Scatterers
from ratorch.model.scenes import Scenes, has_path
from ratorch.nn.weights import trained_on
from ratorch.training.dataset import Dataset

# Metres, direction cosines and nepers are rounded to this, so that the last bits do not count.
_RESOLUTION = 1e-4


def digests(scenes: Scenes) -> list[bytes | None]:
    """Eight bytes for each scene's geometry, or None where nothing tells it from other scenes.

    Padding, phases, arrays and the link budget have no effect. Weight files hold these digests, so
    a change to them needs a new version of that format.
    """
    usable = (has_path(scenes) & scenes.paths.valid.any(1)).tolist()
    valid = scenes.paths.valid.numpy(force=True)
    found: list[bytes | None] = []
    for rows, present, use in zip(_geometry(scenes).numpy(force=True), valid, usable, strict=True):
        grid = np.rint(rows[present] / _RESOLUTION).astype("<i8")
        found.append(hashlib.blake2b(grid.tobytes(), digest_size=8).digest() if use else None)
    return found


def digest_set(*batches: Scenes) -> frozenset[bytes]:
    """The :func:`digests` of all these scenes."""
    return frozenset(digest for scenes in batches for digest in digests(scenes) if digest)


def among(scenes: Scenes, known: frozenset[bytes]) -> NDArray[np.bool_]:
    """``[B]`` whether a scene's digest is one of ``known``."""
    if not known:
        return np.zeros(len(scenes), bool)
    return np.array([digest in known for digest in digests(scenes)], bool)


def known_scenes(network: nn.Module | None, dataset: Dataset | None) -> dict[str, frozenset[bytes]]:
    """The scenes that would flatter a start, each set under the words for who knows it."""
    return {
        "the network was trained on": frozenset() if network is None else trained_on(network),
        "the nearest neighbour's dataset holds": (
            digest_set(dataset.scenes) if dataset else frozenset()
        ),
    }


def warn_if_known(scenes: Scenes, known: dict[str, frozenset[bytes]]) -> None:
    """Say how many of the scenes that are about to be scored are ``known``."""
    for who, own in known.items():
        if count := among(scenes, own).sum():
            warn(
                f"{who} {count} of these {len(scenes)} scenes, so its score is too good: "
                "score it on others, from another seed or other receivers"
            )


def _geometry(scenes: Scenes) -> Tensor:
    """``[B, L, K]`` what describes each scatterer or path."""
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
