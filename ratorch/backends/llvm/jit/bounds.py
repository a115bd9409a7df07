"""The bounds-checked mode, in which a kernel checks each load and store against its array.

An access out of bounds goes to a dummy location, so it cannot damage the process. The kernel notes
the source line of the first one, and its caller raises an ``IndexError`` with that line.
"""

import hashlib
import inspect
import linecache
import os
from typing import NamedTuple

from llvmlite import ir

from ratorch.backends.llvm.jit.record import field_pointer
from ratorch.backends.llvm.jit.values import POINTER, VECTOR, trace

_BYTE = ir.IntType(8)


class Allocation(NamedTuple):
    """The memory of a tensor or of one scratch array, as pointers to its start and past its end."""

    start: ir.Value
    end: ir.Value


def is_requested() -> bool:
    """Return whether the environment asks for the bounds-checked mode."""
    return os.environ.get("RATORCH_CHECK_BOUNDS", "0") not in ("", "0")


def check_access(accessed: Allocation, allowed: Allocation, action: str) -> ir.Value:
    """Return a pointer to ``accessed`` if that lies within ``allowed``, and else to the dummy.

    Args:
        action: ``"read"`` or ``"write"``, for the message.
    """
    module = trace.builder.module
    check = module.globals.get("check_access") or _define_check(module)
    message = _string_constant(module, f"{action} out of bounds in {_kernel_source_line()}")
    return trace.builder.call(check, [*accessed, *allowed, message, field_pointer("bounds_error")])


def _kernel_source_line() -> str:
    """Describe the line that is being traced: the innermost one outside the compiler."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    assert frame is not None
    text = linecache.getline(frame.f_code.co_filename, frame.f_lineno).strip()
    return f"{frame.f_globals['__name__']}, line {frame.f_lineno}: {text}"


def _string_constant(module: ir.Module, text: str) -> ir.Value:
    """Return a pointer to ``text`` as a C string. It is stored with the machine code."""
    name = f"message_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    if name not in module.globals:
        content = bytearray(text.encode() + b"\0")
        _define_global(module, name, ir.ArrayType(_BYTE, len(content))(content))
    return module.globals[name]


def _define_global(module: ir.Module, name: str, content: ir.Constant) -> ir.Value:
    variable = ir.GlobalVariable(module, content.type, name)
    variable.initializer = content
    variable.linkage = "private"
    variable.type = POINTER
    return variable


def _define_check(module: ir.Module) -> ir.Function:
    """Define the function that :func:`check_access` calls. Inlined, it would compile slowly."""
    function = ir.Function(module, ir.FunctionType(POINTER, [POINTER] * 6), "check_access")
    function.linkage = "private"
    function.attributes.add("noinline")
    function.attributes.add("nounwind")
    start, end, allowed_start, allowed_end, message, error_field = function.args

    builder = ir.IRBuilder(function.append_basic_block())
    starts_inside = builder.icmp_unsigned(">=", start, allowed_start)
    ends_inside = builder.icmp_unsigned("<=", end, allowed_end)
    # An index just below the null pointer of an empty tensor wraps around.
    does_not_wrap = builder.icmp_unsigned("<", start, end)
    with builder.if_then(builder.and_(builder.and_(starts_inside, ends_inside), does_not_wrap)):
        builder.ret(start)

    earlier_error = builder.load(error_field, typ=POINTER)
    with builder.if_then(builder.icmp_unsigned("==", earlier_error, POINTER(None))):
        builder.store(message, error_field)
    builder.ret(_define_global(module, "dummy", VECTOR(None)))
    return function
