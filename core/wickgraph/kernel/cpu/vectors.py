"""Arithmetic on LLVM vectors of doubles. Each operation writes its instruction, so none needs auto-vectorising."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's built-in functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


@dataclass(frozen=True)
class Vector:
    builder: Any
    value: Any

    def __len__(self) -> int:
        return int(self.value.type.count)

    def _like(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def _built_in(self, name: str, *others: "Vector") -> "Vector":
        values = [vector.value for vector in (self, *others)]
        return self._like(call(self.builder, f"llvm.{name}.v{len(self)}f64", self.value.type, *values))

    def shuffled(self, other: "Vector", places: list[int]) -> "Vector":
        mask = ir.Constant(ir.VectorType(INT32, len(places)), places)
        return self._like(self.builder.shuffle_vector(self.value, other.value, mask))

    def constant(self, value: float) -> "Vector":
        return self._like(ir.Constant(self.value.type, [float(value)] * len(self)))

    def __add__(self, other: "Vector") -> "Vector":
        return self._like(self.builder.fadd(self.value, other.value))

    def __sub__(self, other: "Vector") -> "Vector":
        return self._like(self.builder.fsub(self.value, other.value))

    def __mul__(self, other: "Vector") -> "Vector":
        return self._like(self.builder.fmul(self.value, other.value))

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._like(self.builder.fdiv(self.value, other.value))

    def __neg__(self) -> "Vector":
        return self._like(self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self._built_in("fabs")

    def multiply_add(self, factor: "Vector", onto: "Vector") -> "Vector":
        """Fused where the host can fuse."""
        return self._built_in("fmuladd", factor, onto)

    def fused(self, factor: "Vector", onto: "Vector") -> "Vector":
        """With one rounding, on any host."""
        return self._built_in("fma", factor, onto)

    def maximum(self, other: "Vector") -> "Vector":
        holds = self.builder.fcmp_ordered(">", self.value, other.value)
        return self._like(self.builder.select(holds, self.value, other.value))

    def rough_square_root(self) -> "Vector":
        """Of normal positive numbers, by halving their bits. It is at most 7% too large, and never too small."""
        words = self.builder.bitcast(self.value, ir.VectorType(INT64, len(self)))
        one, bias = (ir.Constant(words.type, [value] * len(self)) for value in (1, 1023 << 51))
        return self._like(self.builder.bitcast(self.builder.add(self.builder.lshr(words, one), bias), self.value.type))

    def mantissa_and_exponent(self) -> tuple["Vector", "Vector"]:
        """Of normal numbers. The mantissa has a size from 1 to 2."""
        builder, words = self.builder, self.builder.bitcast(self.value, ir.VectorType(INT64, len(self)))

        def word(value: int) -> Any:
            return ir.Constant(words.type, [value] * len(self))

        field = builder.and_(words, word(0x7FF << 52))
        mantissa = builder.or_(builder.xor(words, field), word(1023 << 52))
        above_2_to_52 = builder.or_(builder.lshr(field, word(52)), word(1075 << 52))
        mantissa, exponent = (self._like(builder.bitcast(each, self.value.type)) for each in (mantissa, above_2_to_52))
        return mantissa, exponent - self.constant(2.0**52 + 1023)

    def with_sign_of(self, other: "Vector") -> "Vector":
        return self._built_in("copysign", other)

    def bits_shifted_up(self, count: int) -> "Vector":
        words = self.builder.bitcast(self.value, ir.VectorType(INT64, len(self)))
        shifted = self.builder.shl(words, ir.Constant(words.type, [count] * len(self)))
        return self._like(self.builder.bitcast(shifted, self.value.type))

    def where(self, comparison: str, bound: float, then: "Vector", otherwise: "Vector") -> "Vector":
        holds = self.builder.fcmp_ordered(comparison, self.value, self.constant(bound).value)
        return self._like(self.builder.select(holds, then.value, otherwise.value))

    def repeated_to(self, length: int) -> "Vector":
        return self if length == len(self) else self.shuffled(self, [place % len(self) for place in range(length)])


def joined(vectors: list[Vector]) -> Vector:
    """One vector from a power of two of equal ones."""
    if len(vectors) == 1:
        return vectors[0]
    first, second = joined(vectors[: len(vectors) // 2]), joined(vectors[len(vectors) // 2 :])
    return first.shuffled(second, list(range(2 * len(first))))


def out_of_line(
    name: str, write: Callable[..., tuple[Vector, ...]], *operands: tuple[Vector, ...]
) -> tuple[Vector, ...]:
    """A call to `write`'s instructions, which are compiled once. Its result is as long as the first operand."""
    builder, kind, count = operands[0][0].builder, operands[0][0].value.type, len(operands[0])
    name, values = f"{name}.{count}.{kind.count}", [part.value for operand in operands for part in operand]
    if name not in builder.module.globals:
        function = ir.Function(builder.module, ir.FunctionType(ir.ArrayType(kind, count), [kind] * len(values)), name)
        function.linkage = "linkonce_odr"
        for attribute in ("noinline", "nounwind"):
            function.attributes.add(attribute)
        body, result = ir.IRBuilder(function.append_basic_block()), ir.Constant(ir.ArrayType(kind, count), ir.Undefined)
        arguments = iter(function.args)
        for place, part in enumerate(write(*(tuple(Vector(body, next(arguments)) for _ in each) for each in operands))):
            result = body.insert_value(result, part.value, place)
        body.ret(result)
    returned = builder.call(builder.module.globals[name], values)
    return tuple(Vector(builder, builder.extract_value(returned, place)) for place in range(count))
