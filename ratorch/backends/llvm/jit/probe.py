"""Finding out, without risk to this process, whether it can compile and run machine code.

LLVM raises no exception for a processor that it does not know, or for memory that it may not
execute: the process aborts or crashes.
"""

import os
import subprocess
import sys

from llvmlite import binding

from ratorch.backends.llvm.jit import target
from ratorch.backends.llvm.jit.disk_cache import CacheEntry

_TRIAL_TIMEOUT_SECONDS = 120


def find_fault() -> str:
    """Return why machine code cannot run in this process, or an empty string if it can."""
    try:
        binding.check_jit_execution()
    except OSError:
        return "this system denies executable memory"
    settings = [
        f"{name}={os.environ[name]}" for name in target.PROCESSOR_VARIABLES if name in os.environ
    ]
    if settings and not _trial_succeeds(settings):
        return f"code for {' and '.join(settings)} does not compile or run on this machine"
    return ""


def _trial_succeeds(settings: list[str]) -> bool:
    """Try the chosen processor in a child process. A success is remembered for this host."""
    identity = (settings, target.describe_host(), binding.llvm_version_info)
    earlier_success = CacheEntry("trial", __name__, identity)
    if earlier_success.read() is not None:
        return True
    # -P keeps the script's folder off the path, where its modules would hide others.
    command = [sys.executable, "-P", "-W", "ignore", target.__file__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        trial = subprocess.run(
            command, env=environment, capture_output=True, timeout=_TRIAL_TIMEOUT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    # For some unknown names, LLVM only prints a complaint, and does so for every kernel.
    if trial.returncode != 0 or b"not a recognized" in trial.stderr:
        return False
    earlier_success.write(b"")
    return True
