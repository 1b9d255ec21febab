"""Integers, loops and branches for a `primitive` that writes a whole step of the sweep."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from llvmlite import ir

from wickgraph.kernel.cpu.vectors import INT32, INT64, Vector

Integer: TypeAlias = "Index | int"


@dataclass(frozen=True)
class Index:
    """A 64-bit integer that is known only when the code runs. Each operation writes its instruction."""

    builder: Any
    value: Any

    def _with(self, operation: str, other: Integer) -> "Index":
        return Index(self.builder, getattr(self.builder, operation)(self.value, value_of(other)))

    def __add__(self, other: Integer) -> "Index":
        return self._with("add", other)

    def __sub__(self, other: Integer) -> "Index":
        return self._with("sub", other)

    def __mul__(self, other: Integer) -> "Index":
        return self._with("mul", other)

    def __floordiv__(self, other: int) -> "Index":
        """Divide an index that is not negative."""
        return self._with("udiv", other)

    def __and__(self, other: int) -> "Index":
        return self._with("and_", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def is_below(self, other: Integer) -> Any:
        return self.builder.icmp_signed("<", self.value, value_of(other))

    def is_above(self, other: Integer) -> Any:
        return self.builder.icmp_signed(">", self.value, value_of(other))

    def if_below(self, bound: Integer, then: Integer, otherwise: Integer) -> "Index":
        return Index(self.builder, self.builder.select(self.is_below(bound), value_of(then), value_of(otherwise)))

    def look_up(self, table: Any) -> "Index":
        """Read the word at this place of a table of unsigned 32-bit numbers."""
        word = self.builder.load(self.builder.gep(table, [self.value]), typ=INT32)
        return Index(self.builder, self.builder.zext(word, INT64))


def value_of(index: Integer) -> Any:
    return index.value if isinstance(index, Index) else INT64(index)


def unpacked(builder: Any, record: Any, value: Any) -> Any:
    """Give a named tuple of Numba's as the same tuple of indices."""
    return record(*(Index(builder, builder.extract_value(value, field)) for field in range(value.type.count)))


def do_not_unroll(builder: Any) -> None:
    """LLVM does not unroll a loop with assembly in it. Most loops here are short, and unrolling costs them a tenth."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


def loop(
    start: int, stop: Integer, step: Callable[..., Sequence[Vector] | None], carried: Sequence[Vector] = ()
) -> list[Vector]:
    """Write a loop in which `step(index, *carried)` gives the next values of `carried`. Returns their last values.

    If its length is known, the steps are written out one after another.
    """
    if isinstance(stop, int):
        for known in range(start, stop):
            carried = step(known, *carried) or ()
        return list(carried)
    builder, before = stop.builder, stop.builder.block
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    firsts = [value_of(start), *(vector.value for vector in carried)]
    variables = [builder.phi(value.type) for value in firsts]
    index, vectors = Index(builder, variables[0]), [Vector(builder, each) for each in variables[1:]]
    builder.cbranch(index.is_below(stop), body, after)
    builder.position_at_end(body)
    do_not_unroll(builder)
    nexts = [vector.value for vector in step(index, *vectors) or ()]
    for variable, first, later in zip(variables, firsts, [(index + 1).value, *nexts], strict=True):
        variable.add_incoming(first, before)
        variable.add_incoming(later, builder.block)
    builder.branch(test)
    builder.position_at_end(after)
    return vectors


def for_the_case(index: Index, cases: Iterable[int], write: Callable[[int | None], None]) -> None:
    """Write separate code for each of these values of the index, and with None for all others."""
    builder = index.builder
    otherwise, after = builder.append_basic_block(), builder.append_basic_block()
    switch = builder.switch(index.value, otherwise)
    for case in (*cases, None):
        block = otherwise
        if case is not None:
            switch.add_case(INT64(case), block := builder.append_basic_block())
        builder.position_at_end(block)
        write(case)
        builder.branch(after)
    builder.position_at_end(after)
