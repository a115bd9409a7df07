"""Run the same work with today's code and with an earlier release, in turns, on one thread."""

import io
import multiprocessing
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

LAST_RELEASE = "8d4b46c"

Prepare = Callable[[], Callable[[], torch.Tensor]]
"""Builds the inputs, and returns the work to time. It is sent to another process, so it must be a
module's function or a ``partial`` of one, and that module may import only public names."""


class Measurement(NamedTuple):
    values: NDArray
    seconds: float


class Release:
    """A process in which ``import ratorch`` gives an earlier release. See :func:`open_release`."""

    def __init__(self, process: ProcessPoolExecutor) -> None:
        self._process = process

    def race(self, prepare: Prepare, rounds: int = 3) -> tuple[Measurement, Measurement]:
        """Return today's measurement and the release's, each the fastest of ``rounds``.

        The first round may include compiling, so there should be at least two.
        """
        today, release = [], []
        for _ in range(rounds):
            today.append(measure(prepare))
            release.append(self._process.submit(measure, prepare).result())
        return min(today, key=_seconds), min(release, key=_seconds)


@contextmanager
def open_release(commit: str = LAST_RELEASE) -> Iterator[Release]:
    """Unpack the package at a commit of this repository, and start a process that imports it."""
    command = ["git", "archive", "--format=zip", commit, "ratorch", "configs", "checkpoints"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        # The process starts with its first job, and inherits the search path of that moment.
        sys.path.insert(0, folder)
        try:
            location = process.submit(_locate_package).result()
        finally:
            sys.path.remove(folder)
        if not location.is_relative_to(Path(folder).resolve()):
            raise RuntimeError(f"the release's process imported {location}")
        yield Release(process)


def measure(prepare: Prepare) -> Measurement:
    """Prepare the work and run it once. Its time is that of the processor."""
    torch.set_num_threads(1)
    work = prepare()
    began = time.process_time()
    values = work()
    return Measurement(np.asarray(values), time.process_time() - began)


def _seconds(measurement: Measurement) -> float:
    return measurement.seconds


def _locate_package() -> Path:
    import ratorch

    return Path(ratorch.__file__).resolve()
