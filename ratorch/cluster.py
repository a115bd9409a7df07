"""Running independent tasks, in this process or on a Dask cluster."""

import hashlib
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from ratorch.errors import InputError, warn
from ratorch.version import __version__

Key = TypeVar("Key")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Told how much is done, and how much there is in all."""

# How long no result may come before the scheduler is asked whether it has workers [s].
_PATIENCE = 3.0
# How long the scheduler may take to answer [s].
_TIMEOUT = 10


def run_tasks(
    tasks: Mapping[Key, Callable[[], Result]], scheduler: str | None = None, device: str = "cpu"
) -> Iterator[tuple[Key, Result]]:
    """Yield each task's key and result as it finishes.

    Results come back to the caller, who stores them, so workers need no shared file system. Dask
    runs a task again elsewhere if its worker dies.

    Args:
        tasks: Functions whose results depend on nothing but their bound arguments.
        scheduler: Address of a Dask scheduler. Without one, the tasks run here, in order.
        device: What the tasks compute on. It is tried wherever they run.
    """
    if not tasks:
        return
    if scheduler is None:
        check_device(device)
        yield from ((key, task()) for key, task in tasks.items())
        return
    with _connect(scheduler) as client:
        yield from _run_on(client, tasks, device)


def check_device(device: str) -> None:
    """Refuse a device that this process cannot compute on in float64."""
    import torch

    try:
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0].split(". ")[0]
        raise InputError(f"device {device!r} cannot be used: {cause}") from None


@cache
def source_digest() -> str:
    """Tells apart two states of ratorch's code that have the same version number."""
    # Editors keep their copies under names that are no module's.
    modules = (path for path in Path(__file__).parent.rglob("*.py") if path.stem.isidentifier())
    sources = sorted(path.read_text(encoding="utf-8") for path in modules)
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler needs Dask: install ratorch with its extra 'cluster'") from None
    try:
        return Client(scheduler, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {scheduler} ({error})") from None


def _run_on(
    client: Any, tasks: Mapping[Key, Callable[[], Result]], device: str
) -> Iterator[tuple[Key, Result]]:
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    again = "the finished tasks are kept, so run this again"
    guarded = _guard(device)
    try:
        for outcome in client.run(guarded, None).values():
            _accepted(*outcome)
        # As bytes, a task is opened neither by the scheduler nor by a worker that is unfit.
        keys = {client.submit(guarded, dumps(task), pure=False): key for key, task in tasks.items()}
        for future in _as_completed(client, list(keys)):
            yield keys.pop(future), _accepted(*future.result())
    except KilledWorker:
        raise InputError(
            f"scheduler: one task ended several workers, perhaps for lack of memory; {again}"
        ) from None
    except (CancelledError, OSError) as error:
        raise InputError(f"scheduler: lost the cluster ({error}); {again}") from None


def _guard(device: str) -> Callable[[bytes | None], tuple[str | None, Any]]:
    """A function that gives what makes its worker unfit, or else the result of a pickled task.

    It goes with every task, since workers may join at any time. Being nested, it travels by value,
    and so runs on a worker with another ratorch or with none.
    """
    version, digest = __version__, source_digest()

    def guarded(task: bytes | None) -> tuple[str | None, Any]:
        fix = "install the same ratorch on every machine, and restart the workers"
        try:
            theirs = import_module("ratorch").__version__
        except (ImportError, AttributeError):
            return f"it has no ratorch: {fix}", None
        if theirs != version:
            return f"it has ratorch version {theirs}, and this is {version}: {fix}", None
        try:
            cluster = import_module("ratorch.cluster")
            same = cluster.source_digest() == digest
        except (ImportError, AttributeError):
            same = False
        if not same:
            return f"its code of ratorch version {version} differs from the code here: {fix}", None
        if task is None:
            return None, None
        try:
            cluster.check_device(device)
        except ValueError as error:
            return f"{error}; choose a device that every worker has", None
        return None, pickle.loads(task)()

    return guarded


def _accepted(fault: str | None, result: Result) -> Result:
    if fault:
        raise InputError(f"scheduler: on a worker, {fault}")
    return result


def _as_completed(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Dask's ``as_completed``, with a word whenever no worker is left to wait for."""
    from distributed import as_completed

    pending = as_completed(futures, loop=client.loop)
    # The list would keep every result on the workers until the end.
    del futures
    staffed, since = True, time.monotonic()
    while not pending.is_empty():
        if pending.has_ready():
            yield next(pending)
            since = time.monotonic()
        elif time.monotonic() - since > _PATIENCE:
            before, staffed, since = staffed, bool(client.nthreads()), time.monotonic()
            if before and not staffed:
                warn("the scheduler has no workers: waiting until one is started (dask worker)")
        else:
            time.sleep(0.02)
