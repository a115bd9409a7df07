"""Passing Ctrl-C on to worker threads. Python itself raises it in the main thread only."""

import ctypes
import os
import threading
from collections.abc import Iterable

uninterrupted = threading.Lock()
"""Held while a kernel is compiled or loaded. LLVM must not be left in the middle of that."""

if hasattr(os, "register_at_fork"):
    # Nor may a child process inherit LLVM in that state, or a lock that nobody will release.
    os.register_at_fork(
        before=uninterrupted.acquire,
        after_in_parent=uninterrupted.release,
        after_in_child=uninterrupted.release,
    )


def interrupt_threads(thread_ids: Iterable[int]) -> None:
    """Raise ``KeyboardInterrupt`` in each of these threads, as soon as it next runs Python code.

    Unlike a flag that the solver would poll, this also stops a network or a user's objective.
    """
    with uninterrupted:
        for thread_id in thread_ids:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread_id), ctypes.py_object(KeyboardInterrupt)
            )
