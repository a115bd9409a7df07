"""Splitting a batch into chunks of bounded memory, and solving them on several threads.

The scenes of a batch are independent, so neither the chunks nor the threads change a result.
"""

import ctypes
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Generic, TypeVar

import torch
from threadpoolctl import ThreadpoolController

from ratorch.backends.interrupts import interrupt_threads
from ratorch.memory import MIN_CHECKED_BYTES, free_memory
from ratorch.model.pattern import module_state
from ratorch.model.scenes import Scenes
from ratorch.solvers.policy import MANY_BEAMS, beams_in_cap

Result = TypeVar("Result")

# The size of a chunk is counted in tensor elements, each of which needs some hundred bytes at the
# peak. On a CPU, larger chunks than the usual ones fall out of the cache.
BYTES_PER_ELEMENT = 200
_USUAL_CPU_CHUNK_ELEMENTS = 1_500_000
_MAX_CPU_CHUNK_ELEMENTS = 4_000_000
_GPU_CHUNK_ELEMENTS = 32_000_000
# A coordinate pass has a fixed cost for each antenna, so large scenes still go several at a time.
_MIN_GROUPS_PER_CHUNK = 4
# The torch backend anneals this many chains of a scene side by side.
_TORCH_CHAINS = 8
# The compiled backend holds only the antennas' boresights and candidates as tensors.
_ELEMENTS_PER_ANTENNA = 24
# A thread with fewer rays than this to evaluate mostly waits for the GIL.
_MIN_RAYS_PER_THREAD = 30_000
# A wait without a timeout does not notice Ctrl-C on every platform [s].
_POLL_SECONDS = 0.1


def plan(
    scenes: Scenes,
    group: int,
    runs: int,
    chunk_size: int | None,
    holds_links: bool = True,
    extra_elements: int = 0,
) -> tuple[list[slice], int]:
    """Split ``scenes`` into chunks, and return those with the number of threads to use.

    Args:
        group: How many consecutive scenes must stay in one chunk.
        runs: How many copies of each scene are searched at once.
        chunk_size: The user's limit on the scenes in a chunk, if any.
        holds_links: Whether each antenna's rays are held as tensors. Compiled kernels avoid that.
        extra_elements: What the search holds for each group beside its scenes' links.
    """
    tx_ports, rx_ports = scenes.tx.by_port().count, scenes.rx.by_port().count
    ports = tx_ports + rx_ports
    # Polarisation makes four terms of each path, and finite differences four copies of a scene.
    paths = scenes.paths.valid.shape[1] * (4 if scenes.tx.polarisation else 1)
    copies = runs * (1 if scenes.plain else 4)
    # Each port has a ray to each far port and along each path. Few paths cost as much as six.
    rays = copies * (2 * tx_ports * rx_ports + ports * max(paths, 6))
    if holds_links:
        scene_elements = rays * _TORCH_CHAINS
    else:
        scene_elements = copies * ports * _ELEMENTS_PER_ANTENNA + 2 * paths

    threads = _count_threads(scenes, len(scenes) * rays, holds_links)
    if threads > 1 and (memory := extra_elements * BYTES_PER_ELEMENT) > MIN_CHECKED_BYTES:
        threads = min(threads, max(free_memory() // memory, 1))
    if chunk_size is None:
        groups = len(scenes) // group
        groups_per_chunk = _choose_chunk_groups(
            groups, group * scene_elements + extra_elements, threads, scenes
        )
    else:
        groups_per_chunk = chunk_size // group
    size = group * max(groups_per_chunk, 1)
    chunks = [slice(first, first + size) for first in range(0, len(scenes), size)]
    return chunks, min(threads, len(chunks))


def _count_threads(scenes: Scenes, rays: float, holds_links: bool) -> int:
    """Return how many of torch's threads have enough work, if ``rays`` are evaluated in all."""
    # A pattern's parameters are swapped while it is evaluated, which other threads must not see.
    has_parameters = any(module_state(panel.pattern) for panel in (scenes.tx, scenes.rx))
    if has_parameters or scenes.device.type != "cpu":
        return 1
    if not holds_links and rays >= 2 * _MIN_RAYS_PER_THREAD:
        # With few beams in the cap, the search is short, and so needs more scenes for a thread.
        rays *= min(max(beams_in_cap(scenes), 0.25) / MANY_BEAMS, 1)
    return max(min(torch.get_num_threads(), int(rays / _MIN_RAYS_PER_THREAD)), 1)


def _choose_chunk_groups(groups: int, group_elements: int, threads: int, scenes: Scenes) -> int:
    """Return how many groups a chunk holds, so that each thread gets equally many equal chunks."""
    if scenes.device.type == "cpu":
        wanted = max(_USUAL_CPU_CHUNK_ELEMENTS, _MIN_GROUPS_PER_CHUNK * group_elements)
        chunk_elements = min(wanted, _MAX_CPU_CHUNK_ELEMENTS)
    else:
        chunk_elements = _GPU_CHUNK_ELEMENTS
    chunks_per_thread = math.ceil(groups * group_elements / (chunk_elements * threads))
    return math.ceil(groups / (chunks_per_thread * threads))


def run(work: Callable[[slice], Result], chunks: Sequence[slice], threads: int) -> Iterator[Result]:
    """Yield ``work(chunk)`` for each chunk, in order.

    The kernels use one core, and so does torch for a batch of small eigenproblems. So each thread
    takes whole chunks. After an error or Ctrl-C, the chunks that are still running are stopped.
    """
    if threads == 1:
        for chunk in chunks:
            yield work(chunk)
        return
    workers = _Workers(work, threads)
    try:
        pending: deque[Future[Result]] = deque()
        for chunk in chunks:
            pending.append(workers.submit(chunk))
            # Finished chunks hold memory until they are yielded, so only a few may be ahead.
            if len(pending) > 2 * threads:
                yield _wait_for(pending.popleft())
        # The caller's torch operations would take cores from the workers. If those are about to
        # finish, as in a short batch, it is quicker to let them.
        wait(pending, timeout=_POLL_SECONDS)
        while pending:
            yield _wait_for(pending.popleft())
    finally:
        workers.stop()


def _wait_for(future: Future[Result]) -> Result:
    while not future.done():
        wait([future], timeout=_POLL_SECONDS)
    return future.result()


class _Workers(Generic[Result]):
    """A pool of threads that each use one core, and can be stopped in the middle of a chunk."""

    def __init__(self, work: Callable[[slice], Result], threads: int) -> None:
        self._work = work
        self._lock = threading.Lock()
        self._busy_threads: set[int] = set()
        self._stopped = False
        self._pool = ThreadPoolExecutor(threads, initializer=_core_limits().limit_this_thread)

    def submit(self, chunk: slice) -> Future[Result]:
        return self._pool.submit(self._run_chunk, chunk)

    def stop(self) -> None:
        """Drop the chunks that have not begun, interrupt the others, and wait for the threads."""
        with self._lock:
            self._stopped = True
            if self._busy_threads:
                interrupt_threads(self._busy_threads)
        self._pool.shutdown(cancel_futures=True)

    def _run_chunk(self, chunk: slice) -> Result:
        # The lock ensures that an interrupt arrives within this method, and not in the pool's code.
        with self._lock:
            if self._stopped:
                raise KeyboardInterrupt
            self._busy_threads.add(threading.get_ident())
        try:
            return self._work(chunk)
        finally:
            with self._lock:
                self._busy_threads.remove(threading.get_ident())


class _CoreLimits:
    """Limits OpenMP and MKL in one thread. ``torch.set_num_threads`` would affect the others.

    It must be built before any worker starts. threadpoolctl's search for libraries holds the
    dynamic loader's lock and waits for the GIL. A thread that imports an extension module holds the
    GIL and waits for that lock, and the two would deadlock.
    """

    def __init__(self) -> None:
        self._openmp = ThreadpoolController().select(user_api="openmp")
        self._set_mkl_threads = _find_mkl_thread_setter()

    def limit_this_thread(self) -> None:
        """Keep torch's operations in the calling thread to one core."""
        # Torch sets a thread's limits on first use, which would overwrite ours.
        torch.get_num_threads()
        self._openmp.limit(limits=1)
        if self._set_mkl_threads is not None:
            self._set_mkl_threads(1)


_core_limits = cache(_CoreLimits)


def _find_mkl_thread_setter() -> Callable[[int], int] | None:
    """Return MKL's function that limits the calling thread, if torch's library has it.

    MKL is linked into that library, where threadpoolctl does not find it. Without the function,
    the workers may compete for cores, but their results are the same.
    """
    for library in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        if library.suffix in (".so", ".dylib", ".dll"):
            with suppress(OSError, AttributeError):
                return ctypes.CDLL(str(library)).MKL_Set_Num_Threads_Local
    return None
