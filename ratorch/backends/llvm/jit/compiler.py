"""The ``kernel`` decorator: tracing a function, finding its machine code, and calling that."""

import ctypes
import logging
import time
from collections.abc import Callable
from functools import cache, wraps

import numpy as np
from llvmlite import ir

from ratorch.backends.interrupts import uninterrupted
from ratorch.backends.llvm.jit import bounds, disk_cache
from ratorch.backends.llvm.jit.arguments import Packed, Signature, pack, refuse_lazy_views, unpack
from ratorch.backends.llvm.jit.arrays import ITEM_BYTES
from ratorch.backends.llvm.jit.record import CallRecord
from ratorch.backends.llvm.jit.target import get_target
from ratorch.backends.llvm.jit.values import POINTER, WIDTH, trace
from ratorch.memory import require_memory

__all__ = ["Packed", "kernel"]

# Machine code is called with the words of the arguments, and with a record.
_PROTOTYPE = (None, ctypes.c_char_p, ctypes.POINTER(CallRecord))
_SCRATCH_ALIGNMENT = WIDTH * ITEM_BYTES
# Python handles Ctrl-C only between two slices of a batch. Each should take about this long [s].
_SLICE_SECONDS = 0.1
# A slice is at most this many times the last one, whose problems may have been unusually quick.
_MAX_SLICE_GROWTH = 32


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Make ``function`` a kernel, which is compiled on its first call and runs without the GIL.

    Call it with CPU tensors, ints, floats and (named) tuples of these. The function is traced with
    an ``Array`` for each tensor and a ``Value`` for each number, so sizes and values may change
    from call to call. Any other argument, such as a bool or a class, reaches the function as it
    is, and each new value of it compiles the kernel again. Results are written to tensors.
    """
    variants: dict[Signature, _MachineCode] = {}

    @wraps(function)
    def call(*arguments: object) -> None:
        signature, words = pack(arguments)
        if signature not in variants:
            with uninterrupted:
                # Another thread may have loaded it while this one waited.
                if signature not in variants:
                    variants[signature] = _load(function, signature)
        machine_code = variants[signature]
        if machine_code.check_bounds:
            refuse_lazy_views(arguments)
        machine_code.run(words)

    return call


class _MachineCode:
    """A kernel that is compiled for one signature, and loaded at ``address``."""

    def __init__(self, address: int, check_bounds: bool) -> None:
        self.check_bounds = check_bounds
        self._run_slice = ctypes.CFUNCTYPE(*_PROTOTYPE)(address)
        # This call of the same code keeps the GIL. It ends sooner than a switch of threads would.
        self._report_sizes = ctypes.PYFUNCTYPE(*_PROTOTYPE)(address)

    def run(self, words: bytes) -> None:
        """Allocate the scratch memory, and run the whole batch, one slice after another."""
        record = CallRecord()
        self._report_sizes(words, record)
        require_memory(record.scratch_bytes, "the solver's arrays", "use fewer antennas or paths")
        memory = np.zeros(record.scratch_bytes + _SCRATCH_ALIGNMENT, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))
        record.scratch = address + -address % _SCRATCH_ALIGNMENT

        slice_size = 1
        while record.stop < record.batch_size:
            record.start = record.stop
            record.stop = min(record.start + slice_size, record.batch_size)
            began = time.perf_counter()
            self._run_slice(words, record)
            seconds = max(time.perf_counter() - began, _SLICE_SECONDS / _MAX_SLICE_GROWTH)
            slice_size = max(int(slice_size * _SLICE_SECONDS / seconds), 1)

        if record.bounds_error:
            raise IndexError(record.bounds_error.decode())


def _load(function: Callable[..., None], signature: Signature) -> _MachineCode:
    """Read a kernel's machine code from the disk cache, or else compile it, and load it."""
    target, check_bounds = get_target(), bounds.is_requested()
    identity = (function.__qualname__, signature.tokens, target.description, check_bounds)
    entry = disk_cache.CacheEntry(function.__name__, function.__module__, identity)
    code = entry.read()
    if code is None:
        _announce_compiling()
        code = target.compile(str(_trace(function, signature, entry.name, check_bounds)))
        entry.write(code)
    return _MachineCode(target.load(code, entry.name), check_bounds)


@cache
def _announce_compiling() -> None:
    logging.getLogger("ratorch").info("Compiling the solver for this machine, once.")


def _trace(
    function: Callable[..., None], signature: Signature, symbol: str, check_bounds: bool
) -> ir.Module:
    """Run ``function`` on traced arguments, and return its instructions as function ``symbol``."""
    module = ir.Module(symbol)
    entry_point = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER, POINTER]), symbol)
    entry_point.attributes.add("nounwind")
    words, call_record = entry_point.args

    # The first block is kept for the stack slots of variables.
    builder = ir.IRBuilder(entry_point.append_basic_block("variables"))
    body = entry_point.append_basic_block("start")
    builder.branch(body)
    builder.position_at_end(body)

    trace.builder = builder
    trace.loop_exits = []
    trace.call_record = call_record
    trace.scratch_items = 0
    trace.check_bounds = check_bounds
    function(*unpack(signature, words))
    if trace.scratch_items not in (0, None):
        raise RuntimeError("a kernel with scratch arrays must work within problems()")
    builder.ret_void()
    return module
