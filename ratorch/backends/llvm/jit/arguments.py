"""Passing Python arguments to machine code.

Arguments are split in two. Their *words* are 8-byte numbers that are passed at run time: a
tensor's address, shape and strides, and the value of an int or a float. Their *signature* is all
the rest, which is compiled in: the types, the nesting of tuples, and any other argument.

A signature is a flat sequence of tokens, one for each argument, with a tuple before its items:

=========================  ======================================
``(Tensor, dtype, ndim)``  a tensor
``(tuple, class, length)`` a tuple or a named tuple
``int`` or ``float``       a number
``(None, argument)``       a constant, such as a bool or a class
=========================  ======================================
"""

import struct
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from ratorch.backends.llvm.jit.algebra import Complex
from ratorch.backends.llvm.jit.arrays import tensor_array
from ratorch.backends.llvm.jit.values import INTEGER, POINTER, REAL, Value, trace

_ELEMENT_KINDS = {torch.float64: float, torch.complex128: Complex, torch.int64: int}


class Signature:
    """What is compiled in about some arguments, and the binary layout of their words.

    Equal tokens share one instance. So an instance hashes by identity, which is quick, and stands
    as a single token for an argument that was packed before.
    """

    def __init__(self, tokens: tuple[Any, ...]) -> None:
        self.tokens: list[Any] = []
        for token in tokens:
            self.tokens += token.tokens if isinstance(token, Signature) else [token]
        self.layout = struct.Struct("=" + "".join(_word_format(token) for token in tokens))


_shared_signature = cache(Signature)


class Packed:
    """An argument that is packed once, for many calls. A kernel sees the argument itself."""

    def __init__(self, argument: Any) -> None:
        # This reference keeps the memory of the argument's tensors alive.
        self.argument = argument
        self.signature, self.words = pack([argument])


def pack(arguments: Iterable[Any]) -> tuple[Signature, bytes]:
    """Split ``arguments`` into their signature and their words."""
    tokens: list[Any] = []
    words: list[Any] = []
    _flatten(arguments, tokens, words)
    signature = _shared_signature(tuple(tokens))
    return signature, signature.layout.pack(*words)


def unpack(signature: Signature, words: ir.Value) -> list[Any]:
    """Rebuild the arguments in a traced kernel, from its pointer to their words."""
    reader = _WordReader(words)
    tokens = iter(signature.tokens)
    # A tuple takes the tokens of its items from the same iterator.
    return [_unflatten(token, tokens, reader) for token in tokens]


def refuse_lazy_views(argument: Any) -> None:
    """Refuse a tensor that torch conjugates or negates lazily, since a kernel reads raw memory."""
    if isinstance(argument, Packed):
        refuse_lazy_views(argument.argument)
    elif isinstance(argument, tuple):
        for item in argument:
            refuse_lazy_views(item)
    elif isinstance(argument, Tensor) and (argument.is_conj() or argument.is_neg()):
        raise TypeError("a kernel takes no lazy views: call resolve_conj() or resolve_neg() first")


def _flatten(arguments: Iterable[Any], tokens: list[Any], words: list[Any]) -> None:
    """Append the tokens and the words of ``arguments``. Every kernel call pays for this loop."""
    for argument in arguments:
        kind = type(argument)
        if kind is int or kind is float:
            tokens.append(kind)
            words.append(argument)
        elif kind is Packed:
            tokens.append(argument.signature)
            words.append(argument.words)
        elif isinstance(argument, tuple):
            tokens.append((tuple, kind, len(argument)))
            _flatten(argument, tokens, words)
        elif isinstance(argument, Tensor):
            if not argument.is_cpu:
                raise TypeError(f"a kernel takes tensors on the CPU, not on {argument.device}")
            strides = argument.stride()
            tokens.append((Tensor, argument.dtype, len(strides)))
            words.append(argument.data_ptr())
            words += argument.shape
            words += strides
        else:
            tokens.append((None, argument))


def _word_format(token: Any) -> str:
    """Return the ``struct`` format of a token's words."""
    if isinstance(token, Signature):
        return f"{token.layout.size}s"
    if token is int:
        return "q"
    if token is float:
        return "d"
    if token[0] is not Tensor:
        return ""
    _, dtype, ndim = token
    if dtype not in _ELEMENT_KINDS:
        raise TypeError(f"a kernel takes float64, complex128 and int64 tensors, not {dtype}")
    return f"Q{2 * ndim}q"


class _WordReader:
    """Reads a traced kernel's words, one after another."""

    def __init__(self, words: ir.Value) -> None:
        self._words = words
        self._position = 0

    def read(self, word_type: ir.Type) -> ir.Value:
        pointer = trace.builder.gep(self._words, [INTEGER(self._position)], source_etype=INTEGER)
        self._position += 1
        return trace.builder.load(pointer, typ=word_type)


def _unflatten(token: Any, later_tokens: Iterator[Any], reader: _WordReader) -> Any:
    """Rebuild the argument that begins with ``token``."""
    if token is int:
        return Value(reader.read(INTEGER))
    if token is float:
        return Value(reader.read(REAL))
    if token[0] is Tensor:
        _, dtype, ndim = token
        pointer = reader.read(POINTER)
        shape = [Value(reader.read(INTEGER)) for _ in range(ndim)]
        strides = [Value(reader.read(INTEGER)) for _ in range(ndim)]
        return tensor_array(pointer, shape, strides, _ELEMENT_KINDS[dtype])
    if token[0] is tuple:
        _, tuple_class, length = token
        items = [_unflatten(next(later_tokens), later_tokens, reader) for _ in range(length)]
        return tuple(items) if tuple_class is tuple else tuple_class(*items)
    _, constant = token
    return constant
