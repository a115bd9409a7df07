"""What the benchmark scripts share: timing, and tables in the manual's format."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of ``work`` and its time [s]."""
    began = time.perf_counter()
    result = work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - began


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as they come."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def rounded(value: float) -> str:
    """Three significant digits, with no exponent for the sizes that the tables hold."""
    return f"{float(f'{value:.3g}'):g}"
