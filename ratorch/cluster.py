"""Runs independent tasks, in this process or on a Dask cluster."""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from importlib import import_module
from typing import Any, TypeVar

from ratorch.errors import InputError, warn
from ratorch.user_code import pickle_with_helpers
from ratorch.version import __version__, source_changed, source_digest

Key = TypeVar("Key")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""A callback that receives the number of finished items and the total number."""

# After this long without a result, the scheduler is asked whether it has any workers [s].
_WORKER_CHECK_INTERVAL = 3.0
# The scheduler must answer within this time [s].
_CONNECT_TIMEOUT = 10


def run_tasks(
    tasks: Mapping[Key, Callable[[], Result]], scheduler: str | None = None, device: str = "cpu"
) -> Iterator[tuple[Key, Result]]:
    """Run the tasks, and yield the key and the result of each as it finishes.

    Results come back to the caller, who stores them, so workers need no shared file system. If a
    worker dies, Dask runs its tasks again on another.

    Args:
        tasks: Functions without arguments, whose results depend only on the values bound to them.
        scheduler: Address of a Dask scheduler. Without one, the tasks run here, in order.
        device: The torch device that the tasks use. It is checked wherever they run.
    """
    if not tasks:
        return
    if scheduler is None:
        check_device(device)
        for key, task in tasks.items():
            yield key, task()
        return
    if source_changed():
        raise InputError(
            "scheduler: ratorch's source files changed after this program imported them, so its "
            "code cannot be compared with the workers': restart the program and the workers"
        )
    with _connect(scheduler) as client:
        yield from _run_on_cluster(client, tasks, device)


def check_device(device: str) -> None:
    """Raise an :class:`InputError` unless this process can compute in float64 on ``device``."""
    import torch

    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        first_sentence = str(error).partition("\n")[0].split(". ")[0]
        raise InputError(f"device {device!r} cannot be used: {first_sentence}") from None


def _connect(scheduler: str) -> Any:
    """Return a Dask client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler needs Dask: install ratorch with its extra 'cluster'") from None
    try:
        return Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {scheduler} ({error})") from None


def _run_on_cluster(
    client: Any, tasks: Mapping[Key, Callable[[], Result]], device: str
) -> Iterator[tuple[Key, Result]]:
    """Check the present workers, submit all tasks, and yield their keys and results."""
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    advice = "the finished tasks are kept, so run this again"
    check_and_run = _make_worker_function(device)
    try:
        for error_message, _ in client.run(check_and_run, None).values():
            _raise_worker_error(error_message)
        # Tasks travel as bytes, so that only a worker which passed the checks unpickles them.
        keys = {
            client.submit(check_and_run, pickle_with_helpers(dumps, task), pure=False): key
            for key, task in tasks.items()
        }
        for future in _as_completed(client, list(keys)):
            error_message, result = future.result()
            _raise_worker_error(error_message)
            yield keys.pop(future), result
    except KilledWorker:
        raise InputError(
            f"scheduler: one task ended several workers, perhaps for lack of memory; {advice}"
        ) from None
    except (CancelledError, OSError) as error:
        raise InputError(f"scheduler: lost the cluster ({error}); {advice}") from None


def _make_worker_function(device: str) -> Callable[[bytes | None], tuple[str | None, Any]]:
    """Return the function that checks a worker and then runs one pickled task on it.

    That function returns ``(error message, None)`` or ``(None, result)``. It goes with every task,
    because workers may join at any time. Dask pickles a nested function by value, so it also runs
    on a worker that has another ratorch, or none.
    """
    version, digest = __version__, source_digest()

    def check_and_run(task: bytes | None) -> tuple[str | None, Any]:
        fix = "install the same ratorch on every machine, and restart the workers"
        try:
            worker_version = import_module("ratorch").__version__
        except (ImportError, AttributeError):
            return f"it has no ratorch: {fix}", None
        if worker_version != version:
            return f"it has ratorch version {worker_version}, and this is {version}: {fix}", None
        try:
            cluster = import_module("ratorch.cluster")
            same_source = cluster.source_digest() == digest
        except (ImportError, AttributeError):
            same_source = False
        if not same_source:
            return f"its code of ratorch version {version} differs from the code here: {fix}", None
        if task is None:
            return None, None
        try:
            cluster.check_device(device)
        except ValueError as error:
            return f"{error}; choose a device that every worker has", None
        return None, pickle.loads(task)()

    return check_and_run


def _raise_worker_error(message: str | None) -> None:
    if message:
        raise InputError(f"scheduler: on a worker, {message}")


def _as_completed(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Yield the futures as they finish, and warn whenever the cluster is left without workers."""
    from distributed import as_completed

    pending = as_completed(futures, loop=client.loop)
    # The list would keep every result in the workers' memory until the end.
    del futures
    had_workers, last_event = True, time.monotonic()
    while not pending.is_empty():
        if pending.has_ready():
            yield next(pending)
            last_event = time.monotonic()
        elif time.monotonic() - last_event > _WORKER_CHECK_INTERVAL:
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                warn("the scheduler has no workers: waiting until one is started (dask worker)")
            had_workers, last_event = has_workers, time.monotonic()
        else:
            time.sleep(0.02)
