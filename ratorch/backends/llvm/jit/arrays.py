"""Traced arrays: the caller's tensors, and the kernel's own scratch memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from ratorch.backends.llvm.jit.algebra import Complex, Orientation, Vector
from ratorch.backends.llvm.jit.flow import Lanes, loop, when
from ratorch.backends.llvm.jit.values import (
    INTEGER,
    REAL,
    VECTOR,
    WIDTH,
    Value,
    emitted,
    minimum,
    trace,
    where,
    widened,
)

ITEM_BYTES = 8
_PARTS: dict[type, int] = {int: 1, float: 1, Complex: 2, Vector: 3, Orientation: 4}


@dataclass(frozen=True)
class Array:
    """An array of ``int``, ``float``, ``Complex`` or a kind of ``Vector``. No index is checked.

    Fewer indices than axes give a view. ``Lanes`` may stand on any one axis of a read, and on the
    last axis of a write to scratch memory.

    Attributes:
        address: Of the first element [bytes].
        strides: In items of eight bytes.
        part_stride: From one part of an element to the next, such as from real to imaginary.
        padded: Whether its last two axes have room for whole lanes. If not, lanes past the end
            read the last element.
    """

    address: Value
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]
    kind: type
    part_stride: Any = 1
    padded: bool = False

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if (fixed := len(index)) < len(self.shape):
            address = self.address + self._offset(index) * ITEM_BYTES
            return replace(
                self, address=address, shape=self.shape[fixed:], strides=self.strides[fixed:]
            )
        offsets, whole = self._offsets(index)
        parts = [
            self._load([offset + part * self.part_stride for offset in offsets], whole)
            for part in range(_PARTS[self.kind])
        ]
        return parts[0] if len(parts) == 1 else self.kind(*parts)

    def __setitem__(self, index: Any, value: Any) -> None:
        (offset,), whole = self._offsets(index if isinstance(index, tuple) else (index,))
        parts = vars(value).values() if _PARTS[self.kind] > 1 else [value]
        for part, number in enumerate(parts):
            stored = widened(emitted(number), VECTOR if whole else self._item)
            pointer = self._pointer(offset + part * self.part_stride)
            trace.builder.store(stored, pointer, align=ITEM_BYTES)

    def at(self, *index: Any) -> Any:
        """The element at ``index``, for where a function is wanted."""
        return self[index]

    def after(self, count: Any) -> "Array":
        """A view without the first ``count`` along the first axis."""
        return replace(self, address=self.address + count * self.strides[0] * ITEM_BYTES)

    def gather(self, *index: Value) -> Value:
        """The real element at the index in each lane."""
        offsets = self._offset(index)
        return self._load([offsets.lane(lane) for lane in range(WIDTH)], whole=False)

    def vectors(self, kind: type = Vector) -> "Array":
        """A real array whose last axis holds coordinates, as an array of vectors."""
        return Array(self.address, self.shape[:-1], self.strides[:-1], kind, self.strides[-1])

    @property
    def _item(self) -> ir.Type:
        return INTEGER if self.kind is int else REAL

    def _offset(self, index: Sequence[Any]) -> Any:
        return sum(place * stride for place, stride in zip(index, self.strides, strict=False))

    def _offsets(self, index: tuple[Any, ...]) -> tuple[list[Any], bool]:
        """Where the element or each lane is, or where the first lane is if the rest follow it."""
        axes = [axis for axis, place in enumerate(index) if isinstance(place, Lanes)]
        if not axes:
            return [self._offset(index)], False
        (axis,) = axes
        start = index[axis].start
        whole = self.padded and axis == len(index) - 1
        places = [start + lane for lane in range(1 if whole else WIDTH)]
        if not self.padded:
            places = [minimum(place, self.shape[axis] - 1) for place in places]
        return [self._offset((*index[:axis], p, *index[axis + 1 :])) for p in places], whole

    def _pointer(self, offset: Any) -> ir.Value:
        base = trace.builder.inttoptr(self.address.instruction, ir.PointerType())
        return trace.builder.gep(base, [emitted(offset)], source_etype=self._item)

    def _load(self, offsets: list[Any], whole: bool) -> Value:
        kind = VECTOR if whole else self._item
        items = [trace.builder.load(self._pointer(o), align=ITEM_BYTES, typ=kind) for o in offsets]
        if len(items) == 1:
            return Value(items[0])
        gathered = VECTOR(None)
        for lane, item in enumerate(items):
            gathered = trace.builder.insert_element(gathered, item, INTEGER(lane))
        return Value(gathered)


@dataclass
class Memory:
    """The scratch memory of one call: where it is, its size, and how much is taken [bytes]."""

    address: Value
    size: Value
    taken: Any = 0


def whole_lanes(count: Any) -> Any:
    """``count`` rounded up to a multiple of ``WIDTH``."""
    return (count + (WIDTH - 1)) // WIDTH * WIDTH


def scratch(*shape: Any, kind: type = float, spare: int = 0) -> Array:
    """A padded array that starts as zeros, and keeps its content from one problem to the next.

    Args:
        spare: Further room after each row, for lanes that do not start at a multiple of ``WIDTH``.
    """
    row = whole_lanes(shape[-1]) + spare
    if isinstance(row, Value):
        # Rows a power of two apart would evict each other from the cache.
        row = row + where((row % 64).equals(0), WIDTH, 0)
    size, strides = row, [1]
    for place, count in enumerate(reversed(shape[:-1])):
        strides.insert(0, size)
        size = size * (whole_lanes(count) if place == 0 else count)
    memory = trace.memory
    address = memory.address + memory.taken
    # The parts of an element lie in planes of their own, so that lanes are contiguous.
    plane = size + WIDTH
    memory.taken = memory.taken + plane * (_PARTS[kind] * ITEM_BYTES)
    return Array(address, shape, tuple(strides), kind, plane, padded=True)


def problems(count: Value) -> Iterator[Value]:
    """The loop over a batch. All scratch arrays must have been made before it."""
    memory = trace.memory
    with when(memory.size < memory.taken):
        trace.builder.ret(emitted(memory.taken))
    del trace.memory
    yield from loop(count)
