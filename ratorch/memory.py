"""Refusing at once what could only end with the process being killed."""

from functools import cache
from pathlib import Path

import psutil
import torch

from ratorch.errors import InputError

# Below this, no machine that runs torch needs asking.
_SMALL = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Refuse ``size`` bytes that the host does not have. A GPU raises its own error."""
    if size < _SMALL or (device is not None and device.type != "cpu"):
        return
    free = min(psutil.virtual_memory().available, _container_limit())
    if size > free:
        raise InputError(
            f"{what} need {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free: {advice}"
        )


@cache
def _container_limit() -> float:
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            return int(text)
    return float("inf")
