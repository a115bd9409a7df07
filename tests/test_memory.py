"""The memory check finds the tightest limit in a tree of cgroups, built here from plain files."""

import pytest

from ratorch import InputError, memory
from ratorch.memory import require_memory

GB = 10**9
# What cgroup version 1 stores for a group without a limit.
UNLIMITED_V1 = 9223372036854771712

LAYOUTS = {
    "slurm-v2": (
        "0::/slurm/job_7/step_0/task_0",
        "/ {root} rw - cgroup2 cgroup2 rw",
        {
            "slurm/memory.max": 9 * GB,
            "slurm/job_7/memory.max": 3 * GB,
            "slurm/job_7/memory.stat": f"anon {GB}\nfile {2 * GB}",
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": GB,
        },
    ),
    "slurm-v1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        "/ {root} rw shared:9 - cgroup cgroup rw,memory",
        {
            "memory.limit_in_bytes": UNLIMITED_V1,
            "other/memory.limit_in_bytes": GB,
            "slurm/job_7/memory.limit_in_bytes": 3 * GB,
            "slurm/job_7/memory.stat": f"rss 0\ntotal_cache {GB}\ntotal_rss {GB}",
            "slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_V1,
        },
    ),
    "container-v2": ("0::/", "/ {root} rw - cgroup2 cgroup2 rw", {"memory.max": 2 * GB}),
    "job-in-container-v1": (
        "4:memory:/docker/abc/job",
        "/docker/abc {root} rw - cgroup cgroup rw,memory",
        {"memory.limit_in_bytes": 4 * GB, "job/memory.limit_in_bytes": 2 * GB},
    ),
}


@pytest.fixture(autouse=True)
def host_with_100_gb(tmp_path, monkeypatch):
    host = memory.psutil.virtual_memory()._replace(available=100 * GB)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: host)
    monkeypatch.setattr(memory, "_PROCESS_INFO", tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_enclosing_limit_applies(layout, tmp_path):
    membership, mount, files = LAYOUTS[layout]
    root = tmp_path / "tree"
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 {mount.format(root=root)}\n"
    )
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{content}\n")

    require_memory(2 * GB, "the scenes", "use fewer")
    with pytest.raises(InputError, match=r"the scenes need 2\.5 GB, and 2\.0 GB are free"):
        require_memory(5 * GB // 2, "the scenes", "use fewer")


def test_without_cgroups_the_host_memory_is_the_limit():
    with pytest.raises(InputError, match=r"100\.0 GB are free"):
        require_memory(101 * GB, "the scenes", "use fewer")
