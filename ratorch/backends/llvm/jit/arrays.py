"""Traced arrays: the caller's tensors, and the scratch memory of a kernel.

Memory is counted in *items* of eight bytes, each a real or an integer. An *element* of an array
has one item for each of its *parts*: two for a ``Complex``, and three for a ``Vector``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from ratorch.backends.llvm.jit.algebra import Complex, Orientation, Vector
from ratorch.backends.llvm.jit.bounds import Allocation, check_access
from ratorch.backends.llvm.jit.flow import Lanes, loop
from ratorch.backends.llvm.jit.record import field_pointer
from ratorch.backends.llvm.jit.values import (
    INTEGER,
    POINTER,
    REAL,
    VECTOR,
    WIDTH,
    Value,
    convert,
    minimum,
    to_llvm,
    trace,
    where,
)

ITEM_BYTES = 8
_PART_COUNT: dict[type, int] = {int: 1, float: 1, Complex: 2, Vector: 3, Orientation: 4}
# Rows that are a multiple of this many items apart compete for the same sets of the cache.
_CACHE_CONFLICT_ITEMS = 64


@dataclass(frozen=True)
class Array:
    """A strided array in a kernel. Indices are checked only in the bounds-checked mode.

    Fewer indices than axes give a view. ``Lanes`` may index any one axis in a read, and the last
    axis of a padded array in a write.

    Attributes:
        pointer: Points to the first element.
        allocation: The memory that this array, or the array that it is a view of, may access.
        strides: The distance between neighbours along each axis [items].
        kind: The type of an element: ``int``, ``float``, ``Complex``, ``Vector`` or
            ``Orientation``.
        part_stride: The distance between the parts of an element [items].
        padded: Whether the last axis is contiguous, and the last two have room for all lanes. If
            not, the lanes past the end of an axis read its last element.
    """

    pointer: ir.Value
    allocation: Allocation
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]
    kind: type
    part_stride: Any = 1
    padded: bool = False

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) < len(self.shape):
            return self._view(index)
        offsets = self._lane_offsets(index)
        parts = []
        for part in range(_PART_COUNT[self.kind]):
            part_offsets = [offset + part * self.part_stride for offset in offsets]
            if len(offsets) == 1:
                parts.append(Value(self._load(part_offsets[0], self._access_type(index))))
            else:
                parts.append(self._gather(part_offsets))
        return parts[0] if len(parts) == 1 else self.kind(*parts)

    def __setitem__(self, index: Any, value: Any) -> None:
        index = index if isinstance(index, tuple) else (index,)
        offsets = self._lane_offsets(index)
        if len(offsets) > 1:
            raise TypeError("lanes can be written only along the last axis of a scratch array")
        access_type = self._access_type(index)
        parts = vars(value).values() if _PART_COUNT[self.kind] > 1 else [value]
        for part, number in enumerate(parts):
            stored = convert(to_llvm(number), access_type)
            pointer = self._address(offsets[0] + part * self.part_stride, access_type, "write")
            trace.builder.store(stored, pointer, align=ITEM_BYTES)

    def at(self, *index: Any) -> Any:
        """Return ``self[index]``. This method can be passed where a function is expected."""
        return self[index]

    def after(self, count: Any) -> "Array":
        """Return a view that skips ``count`` entries of the first axis. It keeps ``shape``."""
        return replace(self, pointer=_advance(self.pointer, count * self.strides[0]))

    def gather(self, *index: Value) -> Value:
        """Read a real array at a different index in each lane."""
        offsets = self._offset(index)
        return self._gather([offsets.lane(lane) for lane in range(WIDTH)])

    def vectors(self, kind: type = Vector) -> "Array":
        """View a real tensor whose last axis holds components as an array of vectors."""
        shape, strides = self.shape[:-1], self.strides[:-1]
        return Array(self.pointer, self.allocation, shape, strides, kind, self.strides[-1])

    def _view(self, index: tuple[Any, ...]) -> "Array":
        pointer = _advance(self.pointer, self._offset(index))
        shape, strides = self.shape[len(index) :], self.strides[len(index) :]
        return replace(self, pointer=pointer, shape=shape, strides=strides)

    def _offset(self, index: Sequence[Any]) -> Any:
        return sum(position * stride for position, stride in zip(index, self.strides, strict=False))

    def _is_vector_access(self, index: tuple[Any, ...]) -> bool:
        """Return whether ``index`` selects lanes that are contiguous in memory."""
        return self.padded and isinstance(index[-1], Lanes)

    def _access_type(self, index: tuple[Any, ...]) -> ir.Type:
        if self._is_vector_access(index):
            return VECTOR
        return INTEGER if self.kind is int else REAL

    def _lane_offsets(self, index: tuple[Any, ...]) -> list[Any]:
        """Return one offset for a scalar or for contiguous lanes, and else one for each lane."""
        lane_axes = [axis for axis, position in enumerate(index) if isinstance(position, Lanes)]
        if not lane_axes:
            return [self._offset(index)]
        (axis,) = lane_axes
        count = 1 if self._is_vector_access(index) else WIDTH
        positions = [index[axis].start + lane for lane in range(count)]
        if not self.padded:
            positions = [minimum(position, self.shape[axis] - 1) for position in positions]
        before, after = index[:axis], index[axis + 1 :]
        return [self._offset((*before, position, *after)) for position in positions]

    def _address(self, offset: Any, access_type: ir.Type, action: str) -> ir.Value:
        pointer = _advance(self.pointer, offset)
        if not trace.check_bounds:
            return pointer
        end = _advance(pointer, WIDTH if access_type is VECTOR else 1)
        return check_access(Allocation(pointer, end), self.allocation, action)

    def _load(self, offset: Any, access_type: ir.Type) -> ir.Value:
        pointer = self._address(offset, access_type, "read")
        return trace.builder.load(pointer, align=ITEM_BYTES, typ=access_type)

    def _gather(self, offsets: Sequence[Any]) -> Value:
        items = [self._load(offset, REAL) for offset in offsets]
        vector = VECTOR(None)
        for lane, item in enumerate(items):
            vector = trace.builder.insert_element(vector, item, INTEGER(lane))
        return Value(vector)


def tensor_array(
    pointer: ir.Value, shape: Sequence[Value], strides: Sequence[Value], kind: type
) -> Array:
    """Describe a torch tensor, whose ``strides`` count elements, as an array."""
    item_strides = tuple(stride * _PART_COUNT[kind] for stride in strides)
    extent: Any = _PART_COUNT[kind]
    for size, stride in zip(shape, item_strides, strict=True):
        extent = extent + (size - 1) * stride
    for size in shape:
        extent = where(size.equals(0), 0, extent)
    allocation = Allocation(pointer, _advance(pointer, extent))
    return Array(pointer, allocation, tuple(shape), item_strides, kind)


def whole_lanes(count: Any) -> Any:
    """Round ``count`` up to a multiple of ``WIDTH``."""
    return (count + (WIDTH - 1)) // WIDTH * WIDTH


def scratch(*shape: Any, kind: type = float, spare: int = 0) -> Array:
    """Allocate a padded array for intermediate results.

    It starts as zeros in each call, and is not cleared between the problems of a batch.

    Args:
        spare: Extra items after each row, for lanes that do not start at a multiple of ``WIDTH``.
    """
    if trace.scratch_items is None:
        raise RuntimeError("scratch arrays must be allocated before the loop over the batch")
    row_items = whole_lanes(shape[-1]) + spare
    if isinstance(row_items, Value):
        row_items = row_items + where((row_items % _CACHE_CONFLICT_ITEMS).equals(0), WIDTH, 0)

    strides, items = [1], row_items
    for axis in reversed(range(len(shape) - 1)):
        strides.insert(0, items)
        is_padded_axis = axis == len(shape) - 2
        items = items * (whole_lanes(shape[axis]) if is_padded_axis else shape[axis])

    # Each part of the elements has a plane to itself, so that its lanes are contiguous.
    plane_items = items + WIDTH
    total_items = plane_items * _PART_COUNT[kind]
    memory = trace.builder.load(field_pointer("scratch"), typ=POINTER)
    pointer = _hide_offset(_advance(memory, trace.scratch_items))
    trace.scratch_items = trace.scratch_items + total_items
    allocation = Allocation(pointer, _advance(pointer, total_items))
    return Array(pointer, allocation, shape, tuple(strides), kind, plane_items, padded=True)


def problems(count: Value) -> Iterator[Value]:
    """Loop over the ``count`` independent problems of a batch.

    A kernel allocates its scratch arrays before this loop, and does all its work within it. The
    machine code is entered several times in one call: first for no problem, to learn how much
    memory it needs, and then for one slice of the batch after another.
    """
    builder = trace.builder
    builder.store(to_llvm(trace.scratch_items * ITEM_BYTES), field_pointer("scratch_bytes"))
    builder.store(to_llvm(count), field_pointer("batch_size"))
    trace.scratch_items = None
    start = Value(builder.load(field_pointer("start"), typ=INTEGER))
    stop = Value(builder.load(field_pointer("stop"), typ=INTEGER))
    yield from loop(stop, start=start)


def _advance(pointer: ir.Value, items: Any) -> ir.Value:
    """Move ``pointer`` forward. Unlike integer arithmetic, ``gep`` tells LLVM where it points."""
    return trace.builder.gep(pointer, [to_llvm(items)], source_etype=REAL)


def _hide_offset(pointer: ir.Value) -> ir.Value:
    """Return the same pointer in a form whose offset LLVM's loop optimiser cannot take apart.

    An array's offset is the sum of the sizes of all earlier ones. Trying to rearrange that sum in
    every loop makes compiling several times as slow. The mask clears bits that are already zero.
    """
    module, symbol = trace.builder.module, "llvm.ptrmask.p0.i64"
    if symbol not in module.globals:
        ir.Function(module, ir.FunctionType(POINTER, [POINTER, INTEGER]), symbol)
    return trace.builder.call(module.globals[symbol], [pointer, INTEGER(-ITEM_BYTES)])
