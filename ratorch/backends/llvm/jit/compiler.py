"""From a traced function to machine code, and calling that on tensors."""

import ctypes
import logging
import os
import struct
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from llvmlite import binding, ir
from torch import Tensor

from ratorch.backends.llvm.jit import store
from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.arrays import ITEM_BYTES, Array, Memory
from ratorch.backends.llvm.jit.values import INTEGER, WIDTH, Value, trace
from ratorch.memory import require_memory

_KINDS = {torch.float64: float, torch.complex128: Complex, torch.int64: int}
_ALIGNMENT = WIDTH * ITEM_BYTES
# From the address of the arguments to the bytes of scratch memory that were needed, or to zero.
_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit LLVM in mid-step, nor a lock that nobody will release.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile ``function`` on its first call. It runs without the interpreter's lock.

    It is called with CPU tensors, ints, floats and named tuples of these, and traced with an
    ``Array`` or a ``Value`` for each. Their sizes and values may change from call to call. Any
    other argument, such as a bool or a class, is passed as it is, and compiled in.
    """
    entries: dict[Any, Any] = {}

    def call(*arguments: Any) -> None:
        words: list[int] = []
        signature = _flatten(arguments, words)
        if signature not in entries:
            with _lock:
                entries[signature] = entries.get(signature) or _load(function, signature)
        entry, layout = entries[signature], struct.Struct(f"{len(words) + 2}q")
        if needed := entry(layout.pack(0, 0, *words)):
            require_memory(needed, "the solver's arrays", "use fewer antennas or paths")
            memory = np.zeros(needed + _ALIGNMENT, np.uint8)
            entry(layout.pack(-(-memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT, needed, *words))

    return call


class Packed:
    """An argument that is laid out once, for many calls."""

    def __init__(self, argument: Any) -> None:
        # Holding the argument keeps its tensors' memory alive.
        self.argument, self.words = argument, list[int]()
        self.signature = _flatten(argument, self.words)


def _flatten(argument: Any, words: list[int]) -> Any:
    """Append what is passed at run time to ``words``, and return what is compiled in."""
    if isinstance(argument, Tensor):
        if not argument.is_cpu:
            raise TypeError("a kernel takes tensors on the CPU")
        words += (argument.data_ptr(), *argument.shape, *argument.stride())
        return Array, _KINDS[argument.dtype], argument.ndim
    if isinstance(argument, Packed):
        words += argument.words
        return argument.signature
    if isinstance(argument, tuple):
        return tuple, type(argument), tuple([_flatten(item, words) for item in argument])
    if type(argument) is float:
        words += struct.unpack("q", struct.pack("d", argument))
    elif type(argument) is int:
        words.append(argument)
    else:
        return None, argument, None
    return Value, type(argument), None


def _traced(signature: Any, words: Iterator[Value]) -> Any:
    """The inverse of :func:`_flatten`, within the kernel."""
    role, kind, detail = signature
    if role is Array:
        address, *sizes = (next(words) for _ in range(1 + 2 * detail))
        strides = (stride * (2 if kind is Complex else 1) for stride in sizes[detail:])
        return Array(address, tuple(sizes[:detail]), tuple(strides), kind)
    if role is tuple:
        items = [_traced(item, words) for item in detail]
        return tuple(items) if kind is tuple else kind(*items)
    if role is Value:
        return next(words).bits() if kind is float else next(words)
    return kind


def _load(function: Callable[..., None], signature: Any) -> Any:
    machine, engine, processor = _target()
    key = store.key(function.__module__, function.__name__, signature, processor)
    name = f"{function.__name__}_{key}"
    if (code := store.read(name)) is None:
        _announce()
        code = _machine_code(_module(function, signature, name), machine)
        store.write(name, code)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _Entry(engine.get_function_address(name))


@cache
def _announce() -> None:
    logging.getLogger("ratorch").info("Compiling the solver for this machine, once.")


def _module(function: Callable[..., None], signature: Any, name: str) -> ir.Module:
    module = ir.Module(name)
    entry = ir.Function(module, ir.FunctionType(INTEGER, [ir.PointerType()]), name)
    entry.attributes.add("nounwind")
    builder = trace.builder = ir.IRBuilder(entry.append_basic_block("variables"))
    body = entry.append_basic_block("start")
    builder.branch(body)
    builder.position_at_end(body)

    given = Array(Value(builder.ptrtoint(entry.args[0], INTEGER)), (None,), (1,), int)
    words = (given[index] for index in range(2**31))
    trace.exits, trace.memory = [], Memory(next(words), next(words))
    function(*_traced(signature, words))
    builder.ret(INTEGER(0))
    return module


def _machine_code(source: ir.Module, machine: Any) -> bytes:
    source.triple, source.data_layout = machine.triple, str(machine.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    # The kernels are vectorised and unrolled as they are written.
    tuning.loop_vectorization = tuning.slp_vectorization = False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


@cache
def _target() -> tuple[Any, Any, tuple[Any, ...]]:
    """LLVM's code generator, its loader, and what tells this processor from others."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    # Clusters of mixed machines already set Numba's variables for this purpose.
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name else _host_features())
    name = name or binding.get_host_cpu_name()
    target = binding.Target.from_triple(binding.get_process_triple())

    def machine() -> Any:
        return target.create_target_machine(name, features, opt=2, jit=True)

    # The loader takes a code generator for its own.
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine())
    return machine(), engine, (target.triple, name, features, binding.llvm_version_info)


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""
