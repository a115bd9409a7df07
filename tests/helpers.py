"""What the tests of several areas share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import ratorch

DATA = Path(__file__).parent / "data"
COMMAND = [sys.executable, "-m", "ratorch"]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}
needs_posix_signals = pytest.mark.skipif(
    sys.platform == "win32", reason="Windows cannot send SIGINT or SIGTERM to another process"
)
UPRIGHT = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)


def scenario(name="paper", changes=None, **both_ends):
    """Load a built-in scenario with other keys. Keyword arguments apply to both panels."""
    ends = {f"{end}.{key}": value for key, value in both_ends.items() for end in ("tx", "rx")}
    return ratorch.Scenario.load(name).with_values(ends | (changes or {}))


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def capacity_at(scenes, *orientations):
    return ratorch.Capacity(scenes.power, scenes.noise)(ratorch.Channel(scenes)(*orientations))


def assert_consistent(scenes, solution):
    """Check that the boresights are on their caps, and give the capacity with the covariance."""
    tolerance = 1e-9 if scenes.dtype == torch.float64 else 1e-5
    for boresights, panel in ((solution.tx, scenes.tx), (solution.rx, scenes.rx)):
        assert boresights.shape == (len(scenes), panel.count, 3)
        assert ((boresights.norm(dim=-1) - 1).abs() < tolerance).all()
        min_cosine = torch.tensor(panel.max_zenith, dtype=torch.float64).cos().item()
        assert (boresights[..., 2] >= min_cosine - tolerance).all()
    h = ratorch.Channel(scenes)(solution.tx, solution.rx, solution.tx_roll, solution.rx_roll)
    score = ratorch.Capacity(scenes.power, scenes.noise)
    limits = {"atol": 1e3 * tolerance, "rtol": 0}
    torch.testing.assert_close(score(h), solution.capacity, **limits)
    if scenes.dtype == torch.float64:
        torch.testing.assert_close(score(h, solution.covariance), solution.capacity, **limits)
    trace = solution.covariance.diagonal(dim1=1, dim2=2).sum(-1).real
    assert ((trace / scenes.power - 1).abs()[solution.capacity > 0] < 10 * tolerance).all()


def last_weights(folder):
    """Load the weights after a training's last step, which need not be the best."""
    return torch.load(folder / "last.ckpt")["state_dict"]


def run_command(*arguments, **options):
    arguments = [*COMMAND, *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, env=ONE_THREAD, **options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.01)


def kill_when(condition, *arguments, how=subprocess.Popen.kill):
    """Start a command, end it once ``condition`` holds, and return its exit code and errors."""
    arguments = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(arguments, env=ONE_THREAD, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: condition() or process.poll() is not None)
        finally:
            how(process)
        errors = process.communicate(timeout=120)[1]
    return process.returncode, errors
