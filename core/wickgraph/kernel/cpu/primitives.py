"""What the compiled sweep can do with numbers. A cell combines with a strip by repeating itself."""

import functools
import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types

from wickgraph.kernel.cpu.binding import Heap, Numbers, NumbersType, primitive
from wickgraph.kernel.cpu.control import do_not_unroll
from wickgraph.kernel.cpu.layout import End
from wickgraph.kernel.cpu.numbers import COMPLEX, Cell, Parts
from wickgraph.kernel.cpu.vectors import DOUBLE, INT32, INT64, call, joined

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_BITS = 0x8040  # of MXCSR: flush to zero, and denormals are zero


def _cell(heap: Any, *_: Any) -> Any:
    return NumbersType(heap.packing, False)


def _strip(heap: Any, *_: Any) -> Any:
    return NumbersType(heap.packing, True)


def _widest(*operands: Any) -> Any:
    return NumbersType(operands[0].packing, any(operand.is_strip for operand in operands))


def _nothing(*_: Any) -> Any:
    return types.void


def _elementwise(operation: Callable[..., Parts], *operands: Numbers) -> Numbers:
    count = max(len(operand.vectors) for operand in operands)
    length = max(len(operand.vectors[0][0]) for operand in operands)

    def vector(operand: Numbers, index: int) -> Parts:
        return tuple(part.repeated_to(length) for part in operand.vectors[index % len(operand.vectors)])

    return Numbers(operands[0].packing, [operation(*(vector(x, index) for x in operands)) for index in range(count)])


def _firsts_of_vectors(heap: Heap) -> range:
    return range(0, heap.packing.strip, heap.packing.width // heap.packing.lanes)


@primitive(lambda heap: types.int64)
def strip_length(heap: Heap) -> Any:
    return INT64(heap.packing.strip)


@primitive(lambda heap: types.int64)
def lane_count(heap: Heap) -> Any:
    return INT64(heap.packing.lanes)


@primitive(_cell)
def load(heap: Heap, at: Any) -> Numbers:
    return Numbers(heap.packing, [heap.load(at, 1)])


@primitive(_strip)
def load_strip(heap: Heap, at: Any) -> Numbers:
    firsts = _firsts_of_vectors(heap)
    return Numbers(heap.packing, [heap.load(heap.builder.add(at, INT64(first)), firsts.step) for first in firsts])


@primitive(_strip)
def zero_strip(heap: Heap) -> Numbers:
    zeros = tuple(part.repeated_to(heap.packing.width).constant(0) for part in heap.load(INT64(0), 1))
    return Numbers(heap.packing, [zeros] * heap.packing.number.strip_vectors)


def _word(heap: Heap, table: Any, index: Any) -> Any:
    return heap.builder.zext(heap.builder.load(heap.builder.gep(table, [index]), typ=INT32), INT64)


def _strip_of_cells(heap: Heap, first_slot: Any, cell_of_slot: Callable[[Any], Parts]) -> Numbers:
    firsts, vectors = _firsts_of_vectors(heap), []
    for first in firsts:
        cells = [cell_of_slot(heap.builder.add(first_slot, INT64(first + step))) for step in range(firsts.step)]
        vectors.append(tuple(joined(list(part)) for part in zip(*cells, strict=True)))
    return Numbers(heap.packing, vectors)


@primitive(_strip)
def gather_strip(heap: Heap, row_at: Any, offsets: Any, first_slot: Any) -> Numbers:
    """The cells that lie at the slots' `offsets` from `row_at`. Offsets count doubles, which saves a shift."""
    return _strip_of_cells(heap, first_slot, lambda slot: heap.load(row_at, 1, _word(heap, offsets, slot)))


def end_field(heap: Heap, ends: Any, slot: Any, name: str, skip: Any = None) -> Any:
    """From a table of `layout.End`: the named word, or the one `skip` after it."""
    builder, width = heap.builder, len(End._fields)
    row = builder.gep(ends, [builder.add(builder.mul(slot, INT64(width)), INT64(End._fields.index(name)))])
    return _word(heap, row, skip or INT64(0))


@primitive(_strip)
def gather_from_children(heap: Heap, ends: Any, row_slot: Any, first_slot: Any) -> Numbers:
    """A strip of a front."""
    field = functools.partial(end_field, heap, ends)

    def cell(slot: Any) -> Parts:
        return heap.load(field(slot, "column"), 1, field(row_slot, "row_in_first", field(slot, "child")))

    return _strip_of_cells(heap, first_slot, cell)


@primitive(_nothing)
def store(heap: Heap, at: Any, numbers: Numbers) -> None:
    for first, parts in zip(_firsts_of_vectors(heap), numbers.vectors, strict=False):
        heap.store(heap.builder.add(at, INT64(first)), parts)


@primitive(_widest)
def add(x: Numbers, y: Numbers) -> Numbers:
    return _elementwise(x.packing.number.add, x, y)


@primitive(_widest)
def tally(trail: Numbers, x: Numbers) -> Numbers:
    """A sum of which only the leading digits matter."""
    return _elementwise(lambda totals, parts: tuple(a + b for a, b in zip(totals, parts, strict=True)), trail, x)


@primitive(_widest)
def tidy(x: Numbers) -> Numbers:
    return _elementwise(x.packing.number.tidy, x)


@primitive(_widest)
def perturb(size: Numbers, noise: Numbers, x: Numbers) -> Numbers:
    return _elementwise(x.packing.number.perturb, size, noise, x)


@primitive(_widest)
def multiply(x: Numbers, y: Numbers) -> Numbers:
    return _elementwise(x.packing.number.multiply, x, y)


@primitive(_widest)
def multiply_add(x: Numbers, y: Numbers, z: Numbers) -> Numbers:
    return _elementwise(x.packing.number.multiply_add, x, y, z)


def _on_heap(operation: Callable[[Parts, Cell], Parts], heap: Heap, x: Numbers) -> Numbers:
    def with_cells(parts: Parts) -> Parts:
        return operation(parts, lambda at: heap.load(INT64(at), 1)[0].repeated_to(len(parts[0])))

    return _elementwise(with_cells, x)


@primitive(lambda _, x: x)
def invert(heap: Heap, x: Numbers) -> Numbers:
    return _on_heap(x.packing.number.invert, heap, x)


@primitive(lambda _, x: x)
def reduced(heap: Heap, x: Numbers) -> Numbers:
    return _on_heap(x.packing.number.reduce, heap, x)


@primitive(lambda _, x: x)
def or_stand_in(heap: Heap, pivot: Numbers) -> Numbers:
    return _on_heap(pivot.packing.number.or_stand_in, heap, pivot)


@primitive(_widest)
def negate(x: Numbers) -> Numbers:
    return _elementwise(lambda parts: tuple(-part for part in parts), x)


@primitive(_widest)
def scale(x: Numbers, factor: Numbers) -> Numbers:
    """By a plain double, which is the first part of `factor`. It is exact for a power of two."""
    return _elementwise(lambda parts, by: tuple(part * by[0] for part in parts), x, factor)


def _rounded(heap: Any, *_: Any) -> Any:
    return getattr(numba, heap.packing.number.dtype)


def _lane(heap: Heap, at: Any, lane: Any) -> list[Any]:
    return [heap.builder.load(pointer, typ=DOUBLE) for pointer in heap.pointers(at, 1, DOUBLE, lane)]


@primitive(_rounded)
def read_lane(heap: Heap, at: Any, lane: Any) -> Any:
    parts = _lane(heap, at, lane)
    return parts if heap.packing.number == COMPLEX else parts[0]


@primitive(_rounded)
def twin_gap(heap: Heap, at: Any, lane: Any) -> Any:
    """The next lane minus this one."""
    gaps = list(map(heap.builder.fsub, _lane(heap, at, heap.builder.add(lane, INT64(1))), _lane(heap, at, lane)))
    return (
        gaps
        if heap.packing.number == COMPLEX
        else functools.reduce(heap.builder.fadd, gaps[: heap.packing.number.value_parts])
    )


def _outside(heap: Heap, numbers: Any, index: Any) -> list[Any]:
    """Pointers to the parts of one number in an array [number, part]."""
    builder, count = heap.builder, heap.packing.number.parts
    return [builder.gep(numbers, [builder.add(builder.mul(index, INT64(count)), INT64(part))]) for part in range(count)]


@primitive(_nothing)
def copy_in(heap: Heap, at: Any, lane: Any, numbers: Any, index: Any) -> None:
    for target, source in zip(heap.pointers(at, 1, DOUBLE, lane), _outside(heap, numbers, index), strict=True):
        heap.builder.store(heap.builder.load(source, typ=DOUBLE), target)


@primitive(_nothing)
def copy_out(heap: Heap, at: Any, lane: Any, numbers: Any, index: Any) -> None:
    for part, target in zip(_lane(heap, at, lane), _outside(heap, numbers, index), strict=True):
        heap.builder.store(part, target)


@primitive(_nothing)
def write_lane(heap: Heap, at: Any, lane: Any, value: Any) -> None:
    """A plain double."""
    for part, pointer in enumerate(heap.pointers(at, 1, DOUBLE, lane)):
        heap.builder.store(DOUBLE(0) if part else value, pointer)


@primitive(lambda heap, _: heap)
def later_heap(heap: Heap, steps: Any) -> Any:
    """One of several heaps that follow each other in memory."""
    doubles = heap.builder.mul(heap.cells, INT64(heap.packing.lanes * heap.packing.number.parts))
    return [heap.builder.gep(heap.start, [heap.builder.mul(steps, doubles)]), heap.cells]


def record_reader(record: Any) -> Callable[[Heap, Any, Any], Any]:
    """A primitive that reads one row of an int32 table as this named tuple."""
    count = len(record._fields)

    @primitive(lambda *_: types.NamedUniTuple(types.int64, count, record))
    def read(heap: Heap, table: Any, row: Any) -> Any:
        builder = heap.builder
        start = builder.gep(table, [builder.mul(row, INT64(count))])
        return [builder.sext(builder.load(builder.gep(start, [INT64(n)]), typ=INT32), INT64) for n in range(count)]

    return read


def _ask_for(builder: Any, pointer: Any) -> None:
    pointer = builder.bitcast(pointer, ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(2), INT32(1))


@primitive(_nothing)
def prefetch(heap: Heap, at: Any) -> None:
    """Ask for a cell that is about to be read. The address need not be on the heap."""
    _ask_for(heap.builder, heap.builder.gep(heap.start, [heap.builder.mul(at, INT64(heap.packing.lanes))]))


@primitive(_nothing)
def prefetch_word(heap: Heap, table: Any, index: Any) -> None:
    """The same for a word of a table."""
    _ask_for(heap.builder, heap.builder.gep(table, [index]))


@primitive(_nothing)
def stay_rolled(heap: Heap) -> None:
    do_not_unroll(heap.builder)


def _control_register(heap: Heap, name: str, word: Any) -> Any:
    builder = heap.builder
    with builder.goto_entry_block():
        slot = builder.alloca(INT32)
    builder.store(builder.trunc(word, INT32), slot)
    call(builder, f"llvm.x86.sse.{name}", ir.VoidType(), builder.bitcast(slot, ir.IntType(8).as_pointer()))
    return builder.zext(builder.load(slot, typ=INT32), INT64)


@primitive(lambda heap: types.int64)
def flush_subnormals(heap: Heap) -> Any:
    """They are a hundred times slower on some x86 processors, and the twins' noise lies above them."""
    if not _IS_X86:
        return INT64(0)
    mode = _control_register(heap, "stmxcsr", INT64(0))
    _control_register(heap, "ldmxcsr", heap.builder.or_(mode, INT64(_FLUSH_BITS)))
    return mode


@primitive(_nothing)
def restore_subnormals(heap: Heap, mode: Any) -> None:
    if _IS_X86:
        _control_register(heap, "ldmxcsr", mode)
