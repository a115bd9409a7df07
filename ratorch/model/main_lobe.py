"""Finds the main lobe of any pattern, so that the search can point it at a path."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ratorch.model import cap
from ratorch.model.directional import along, sphere

# The pattern is sampled in about one direction for each square degree.
_SEARCH_DIRECTIONS = 40_000
# A cached lobe is checked in this many of its strongest directions, and as many over the sphere.
_PROBE_DIRECTIONS = 128


class MainLobe(NamedTuple):
    """The main lobe of a pattern.

    Attributes:
        peak: The direction of the highest gain, in the element's frame.
        directivity: The exponent p of the cosine pattern with the same peak-to-mean gain.
    """

    peak: tuple[float, float, float]
    directivity: float


class _CacheEntry(NamedTuple):
    lobe: MainLobe
    probe_directions: Tensor
    fingerprint: Tensor


_CACHE: WeakKeyDictionary[nn.Module, _CacheEntry] = WeakKeyDictionary()


@torch.no_grad()
def find_main_lobe(pattern: nn.Module) -> MainLobe:
    """Return the main lobe of ``pattern`` as it is now.

    The search takes milliseconds, so its result is cached. A pattern can depend on anything, such
    as a plain attribute or a global variable. The cache is therefore checked by evaluating the
    pattern again in a few directions.
    """
    entry = _CACHE.get(pattern)
    if entry is None or not _fingerprint(pattern, entry.probe_directions).equal(entry.fingerprint):
        entry = _CACHE[pattern] = _search_sphere(pattern)
    return entry.lobe


def _fingerprint(pattern: nn.Module, directions: Tensor) -> Tensor:
    """Return numbers that change when the pattern does: some gains, and its tensors' sums.

    The sums reveal an edit to a few entries of a table, which the directions may miss.
    """
    tensors = [*pattern.parameters(), *pattern.buffers()]
    sums = [tensor.sum().real.reshape(1).to(directions) for tensor in tensors]
    return torch.cat([along(pattern, directions), *sums]).nan_to_num(0)


def _search_sphere(pattern: nn.Module) -> _CacheEntry:
    boresight = cap.normal(torch.device("cpu"))
    directions = torch.cat([boresight[None], sphere(_SEARCH_DIRECTIONS)])
    power_gains = along(pattern, directions).square().nan_to_num(0)
    # Many directions can be nearly as strong as the best, as all round a dipole. The first of them
    # is the nearest to the boresight.
    peak_index = int((power_gains >= 0.99 * power_gains.max()).byte().argmax())
    peak_gain = max(float(power_gains[peak_index]), 1e-300)
    mean_gain = max(float(power_gains.mean()), 1e-300)
    # The cosine pattern has the peak-to-mean ratio 2 (2 p + 1).
    directivity = max(peak_gain / mean_gain / 4 - 0.5, 0)
    x, y, z = directions[peak_index].tolist()

    strongest = directions[power_gains.topk(_PROBE_DIRECTIONS).indices]
    probes = torch.cat([strongest, sphere(_PROBE_DIRECTIONS)])
    return _CacheEntry(MainLobe((x, y, z), directivity), probes, _fingerprint(pattern, probes))
