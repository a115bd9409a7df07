"""Running independent tasks, in this process or on a Dask cluster."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from ratorch.errors import InputError

Key = TypeVar("Key")
Result = TypeVar("Result")

Progress = Callable[[int, int], None]
"""Told how much is done, and how much there is in all."""


def run_tasks(
    tasks: Mapping[Key, Callable[[], Result]], scheduler: str | None = None
) -> Iterator[tuple[Key, Result]]:
    """Yield each task's key and result as it finishes.

    Results come back to the caller, who stores them, so workers need no shared file system. Dask
    runs a task again elsewhere if its worker dies.

    Args:
        tasks: Functions whose results depend on nothing but their bound arguments.
        scheduler: Address of a Dask scheduler. Without one, the tasks run here, in order.
    """
    if scheduler is None or not tasks:
        yield from ((key, task()) for key, task in tasks.items())
        return
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("scheduler needs Dask: install ratorch with its extra 'cluster'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {scheduler} ({error})") from None
    with client:
        keys = {client.submit(task, pure=False): key for key, task in tasks.items()}
        for future in as_completed(list(keys), loop=client.loop):
            yield keys.pop(future), future.result()
