"""Cutting a batch into chunks of bounded memory, and spreading them over the CPU's cores."""

import ctypes
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from ratorch.model.pattern import module_state
from ratorch.model.scenes import Scenes

Result = TypeVar("Result")

# Numbers that one chunk holds for its links, or for its boresights alone. Each needs some hundred
# bytes at the peak. On the CPU, larger chunks fall out of the cache.
_NUMBERS_ON_CPU = 1_500_000
_NUMBERS_ELSEWHERE = 32_000_000
# With fewer pairs of an antenna and a ray than this for each, threads mostly wait for Python.
_PAIRS_PER_THREAD = 30_000
# The chains of a plain search on torch, and the numbers that an antenna needs without its link.
_BATCHED_CHAINS, _NUMBERS_PER_ANTENNA = 8, 24


def plan(
    scenes: Scenes, group: int, runs: int, chunk_size: int | None, links: bool = True
) -> tuple[list[slice], int]:
    """Chunks that hold whole groups, and how many threads should work on them.

    Args:
        runs: How many copies of each scene are searched at once.
        chunk_size: The caller's limit on the scenes in a chunk.
        links: Whether the scenes' links are held as tensors, which compiled kernels do not need.
    """
    m, n, paths = scenes.rx.by_port().count, scenes.tx.by_port().count, scenes.paths.valid.shape[1]
    # Polarisation makes four terms of a path, and finite differences four copies of each.
    runs, paths = runs * (1 if scenes.plain else 4), paths * (4 if scenes.tx.polarisation else 1)
    groups = len(scenes) // group
    pairs = len(scenes) * runs * (2 * m * n + (m + n) * max(paths, 6))
    numbers = len(scenes) * (runs * (m + n) * _NUMBERS_PER_ANTENNA + 2 * paths)
    numbers = pairs * _BATCHED_CHAINS if links else numbers
    on_cpu = scenes.device.type == "cpu"
    # A pattern's parameters are swapped while it is evaluated, which threads must not see.
    shareable = not any(module_state(panel.pattern) for panel in (scenes.tx, scenes.rx))
    threads = torch.get_num_threads() if on_cpu and shareable else 1
    threads = max(min(threads, pairs // _PAIRS_PER_THREAD), 1)
    budget = _NUMBERS_ELSEWHERE
    if on_cpu:
        # A sweep has a cost for each antenna that only several scenes together can hide.
        budget = min(max(_NUMBERS_ON_CPU, 4 * numbers // groups), _NUMBERS_ELSEWHERE // 8)
    count = threads * math.ceil(numbers / budget / threads)
    size = group * max(math.ceil(groups / count) if chunk_size is None else chunk_size // group, 1)
    chunks = [slice(first, first + size) for first in range(0, len(scenes), size)]
    return chunks, min(threads, len(chunks))


def run(work: Callable[[slice], Result], chunks: Sequence[slice], threads: int) -> Iterator[Result]:
    """Yield the result of ``work`` for each chunk, in order.

    Torch works through a batch of small eigenproblems on one core. So each thread takes whole
    chunks, and keeps to one core itself.
    """
    if threads == 1:
        yield from map(work, chunks)
        return
    pool = ThreadPoolExecutor(threads, initializer=_keep_to_one_core)
    try:
        waiting: deque[Future[Result]] = deque()
        for chunk in chunks:
            waiting.append(pool.submit(work, chunk))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _keep_to_one_core() -> None:
    # Torch sets a thread's OpenMP and MKL limits on first use. Both are the thread's own, unlike
    # torch.set_num_threads, so the caller's setting is untouched.
    torch.get_num_threads()
    _openmp().limit(limits=1)
    # MKL is linked into torch, where threadpoolctl does not find it. Some builds have none.
    if limit_mkl := getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None):
        limit_mkl(1)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
