"""Teaching Numba two types, the heap and the numbers on it, and how to write instructions for them.

A `primitive` is a Python function that runs while its caller is compiled. It gets `Heap` and `Numbers` objects
whose operations write instructions, so one source serves every number type and every width of vector.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from wickgraph.kernel.cpu.numbers import Packing, Parts
from wickgraph.kernel.cpu.vectors import DOUBLE, INT64, Vector

Function = TypeVar("Function", bound=Callable[..., Any])


class HeapType(types.Type):  # type: ignore[misc]
    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        super().__init__(f"Heap({packing.name})")


class NumbersType(types.Type):  # type: ignore[misc]
    def __init__(self, packing: Packing, is_strip: bool) -> None:
        self.packing, self.is_strip = packing, is_strip
        super().__init__(f"{'Strip' if is_strip else 'Cell'}({packing.name})")

    @property
    def machine_type(self) -> Any:
        number, lanes, width = self.packing
        length, count = (width, number.strip_vectors) if self.is_strip else (lanes, 1)
        return ir.ArrayType(ir.ArrayType(ir.VectorType(DOUBLE, length), number.parts), count)


_HEAP = ir.LiteralStructType([DOUBLE.as_pointer(), INT64])
register_model(HeapType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _HEAP))
register_model(NumbersType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.machine_type))


@dataclass(frozen=True)
class Numbers:
    """A cell or a strip, in registers."""

    packing: Packing
    vectors: list[Parts]


@dataclass(frozen=True)
class Heap:
    """An array [part, cell, lane] of doubles."""

    packing: Packing
    context: Any
    builder: Any
    start: Any
    cells: Any

    def pointers(self, at: Any, cells: int, kind: Any, offset: Any = None) -> list[Any]:
        """To each part of the first of `cells`, which lies `offset` doubles after the cell `at`."""
        builder, (number, lanes, _), offset = self.builder, self.packing, offset or INT64(0)
        if self.context.enable_boundscheck:
            first = builder.add(at, builder.udiv(offset, INT64(lanes)))
            with builder.if_then(builder.icmp_unsigned(">", first, builder.sub(self.cells, INT64(cells)))):
                self.context.call_conv.return_user_exc(builder, IndexError, ("an address is outside the heap",))
        places = (builder.add(at, builder.mul(self.cells, INT64(part))) for part in range(number.parts))
        starts = (builder.gep(self.start, [builder.mul(place, INT64(lanes))]) for place in places)
        return [builder.bitcast(builder.gep(start, [offset]), kind.as_pointer()) for start in starts]

    def load(self, at: Any, cells: int, offset: Any = None) -> Parts:
        kind = ir.VectorType(DOUBLE, cells * self.packing.lanes)
        pointers = self.pointers(at, cells, kind, offset)
        return tuple(Vector(self.builder, self.builder.load(pointer, align=8, typ=kind)) for pointer in pointers)

    def store(self, at: Any, parts: Parts) -> None:
        pointers = self.pointers(at, len(parts[0]) // self.packing.lanes, parts[0].value.type)
        for part, pointer in zip(parts, pointers, strict=True):
            self.builder.store(part.value, pointer, align=8)


def _opened(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, HeapType):
        return Heap(kind.packing, context, builder, *(builder.extract_value(value, field) for field in (0, 1)))
    if isinstance(kind, NumbersType):
        vectors, parts = range(value.type.count), range(kind.packing.number.parts)
        return Numbers(
            kind.packing, [tuple(Vector(builder, builder.extract_value(value, [v, p])) for p in parts) for v in vectors]
        )
    return context.cast(builder, value, kind, types.int64) if isinstance(kind, types.Integer) else value


def _closed(context: Any, builder: Any, kind: Any, result: Any) -> Any:
    if isinstance(kind, NumbersType):
        value = ir.Constant(kind.machine_type, ir.Undefined)
        for v, parts in enumerate(result.vectors):
            for p, part in enumerate(parts):
                value = builder.insert_value(value, part.value, [v, p])
        return value
    if isinstance(result, list):
        value = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for field, member in enumerate(result):
            value = builder.insert_value(value, member, field)
        return value
    return context.get_dummy_value() if result is None else result


def primitive(result_type: Callable[..., Any], takes_builder: bool = False) -> Callable[[Function], Function]:
    """`result_type` gets the Numba types of the arguments. A result with several members is returned as a list."""

    def define(write: Function) -> Function:
        def typer(*kinds: Any) -> Any:
            return result_type(*kinds)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = (_opened(context, builder, *argument) for argument in zip(signature.args, values, strict=True))
            return _closed(context, builder, signature.return_type, write(*[builder] * takes_builder, *arguments))

        parameters = list(inspect.signature(write).parameters.values())[takes_builder:]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        type_callable(write)(lambda _: typer)
        lower_builtin(write, types.VarArg(types.Any))(lower)
        return write

    return define


def heap_maker(packing: Packing) -> Callable[[Any, Any], Any]:
    """A primitive that makes a heap from a pointer and a number of cells."""
    return primitive(lambda *_: HeapType(packing))(lambda start, cells: [start, cells])


def compiled(function: Function, inline: bool = False) -> Function:
    """For functions that only other compiled functions call."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, forceinline=inline, **options))


def inlined(function: Function) -> Function:
    return compiled(function, inline=True)
