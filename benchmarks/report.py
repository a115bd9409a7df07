"""What the benchmark scripts share: timing, and tables in the manual's format."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Self, TypeVar

import psutil
import torch

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of ``work`` and its time [s]."""
    began = time.perf_counter()
    result = work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - began


def cpu_timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of ``work`` and its CPU time [s], which other programs hardly affect."""
    began = time.process_time()
    return work(), time.process_time() - began


class PeakMemory:
    """Samples the process's memory in a ``with`` block. ``megabytes`` is its largest growth."""

    def __enter__(self) -> Self:
        self.megabytes, self._stop = 0.0, threading.Event()
        self._thread = threading.Thread(
            target=self._sample, args=(psutil.Process().memory_info().rss,)
        )
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _sample(self, before: int) -> None:
        while not self._stop.wait(0.02):
            self.megabytes = max(
                self.megabytes, (psutil.Process().memory_info().rss - before) / 1e6
            )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as they come."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def rounded(value: float) -> str:
    """Three significant digits, with no exponent for the sizes that the tables hold."""
    return f"{float(f'{value:.3g}'):g}"
