"""Checks that a large allocation fits, before the operating system kills the process for it."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

from ratorch.errors import InputError

# Any machine that runs torch has this many bytes, so smaller requests are not checked.
MIN_CHECKED_BYTES = 2**28
_PROCESS_INFO = Path("/proc/self")
# For each version of Linux control groups (cgroups): the file that holds a group's limit, and the
# entry of memory.stat that counts the memory in use. The page cache is left out, as it is freed
# on demand.
_CGROUP_FIELDS = {
    "cgroup": ("memory.limit_in_bytes", "total_rss"),
    "cgroup2": ("memory.max", "anon"),
}


def require_memory(size: int, what: str, advice: str, device: torch.device | None = None) -> None:
    """Raise an :class:`InputError` if the host cannot give this process ``size`` more bytes.

    Args:
        what: The subject of the message, in the plural, such as ``"4,000 scenes"``.
        advice: What the user can change.
        device: Where the memory is needed. A GPU is not checked, as it raises a clear error itself.
    """
    if size < MIN_CHECKED_BYTES or (device is not None and device.type != "cpu"):
        return
    free = free_memory()
    if size > free:
        raise InputError(
            f"{what} need {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free: {advice}"
        )


def free_memory() -> int:
    """Return how many more bytes the host can give this process."""
    return int(min(psutil.virtual_memory().available, _container_limit()))


def _container_limit() -> float:
    """Return how many more bytes the cgroups of this process allow, or infinity.

    Docker, SLURM and systemd limit memory through cgroups. The groups are nested, and the limit of
    every enclosing group applies. SLURM, for example, limits the job and not the task inside it.
    """
    try:
        groups = list(_enclosing_cgroups())
    except (OSError, ValueError):
        return math.inf
    return min((_free_bytes(folder, version) for folder, version in groups), default=math.inf)


def _enclosing_cgroups() -> Iterator[tuple[Path, str]]:
    """Yield the folder and version of this process's memory cgroup, and of all groups above it."""
    group_paths = {}
    for line in (_PROCESS_INFO / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            group_paths["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            group_paths["cgroup"] = PurePosixPath(path)

    for line in (_PROCESS_INFO / "mountinfo").read_text().splitlines():
        mount, _, file_system = line.partition(" - ")
        version = file_system.partition(" ")[0]
        if version not in group_paths:
            continue
        # A container mounts only its own part of the tree, which starts at mounted_group.
        mounted_group, mount_point = mount.split()[3:5]
        relative = PurePosixPath()
        if group_paths[version].is_relative_to(mounted_group):
            relative = group_paths[version].relative_to(mounted_group)
        for level in (relative, *relative.parents):
            yield Path(mount_point) / level, version


def _free_bytes(folder: Path, version: str) -> float:
    """Return the limit of one cgroup less its memory in use, or infinity if it has no limit."""
    limit_file, usage_key = _CGROUP_FIELDS[version]
    try:
        limit = int((folder / limit_file).read_text())
    except (OSError, ValueError):
        return math.inf
    try:
        statistics = dict(
            line.split() for line in (folder / "memory.stat").read_text().splitlines()
        )
        return max(limit - int(statistics[usage_key]), 0)
    except (OSError, ValueError, KeyError):
        return limit
