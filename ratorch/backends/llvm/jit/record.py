"""The record through which Python and a running kernel exchange all but the kernel's arguments."""

import ctypes

from llvmlite import ir

from ratorch.backends.llvm.jit.values import INTEGER, trace


class CallRecord(ctypes.Structure):
    """The state of one call of a kernel. Python sets the first three fields, the kernel the rest.

    Attributes:
        scratch: The address of the scratch memory.
        start: The first problem of the batch to work on.
        stop: The problem at which to return to Python.
        scratch_bytes: How much scratch memory the kernel needs.
        batch_size: How many problems there are.
        bounds_error: A description of the first access out of bounds, if bounds are checked.
    """

    _fields_ = (
        ("scratch", ctypes.c_void_p),
        ("start", ctypes.c_int64),
        ("stop", ctypes.c_int64),
        ("scratch_bytes", ctypes.c_int64),
        ("batch_size", ctypes.c_int64),
        ("bounds_error", ctypes.c_char_p),
    )


def field_pointer(name: str) -> ir.Value:
    """Return the traced kernel's pointer to the field ``name`` of its :class:`CallRecord`."""
    offset = INTEGER(getattr(CallRecord, name).offset)
    return trace.builder.gep(trace.call_record, [offset], source_etype=ir.IntType(8))
