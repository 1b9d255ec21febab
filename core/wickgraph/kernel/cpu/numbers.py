"""The number types of the CPU sweep, and how their lanes fill the host's vectors.

A number is a tuple of parts, and a part is a machine vector of doubles. A number type says how to add, multiply
and invert such tuples. Its methods run while the sweep is compiled, and write the instructions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from wickgraph.kernel.estimate import vanished_pivot

if TYPE_CHECKING:
    from wickgraph.kernel.cpu.vectors import Vector

Parts: TypeAlias = "tuple[Vector, ...]"
Cell: TypeAlias = "Callable[[int], Vector]"
"""Loads one of the heap's first cells."""


@dataclass(frozen=True)
class NumberType(ABC):
    name: str
    dtype: str  # of its value when rounded
    parts: int
    bits: int  # that its arithmetic keeps
    cost: int  # of a sweep, against one in float64
    strip_vectors: int  # as many as leave the running sums of two strips in 16 registers

    @property
    def value_parts(self) -> int:
        """How many of its parts hold its value. Any others hold a derivative."""
        return self.parts

    def add(self, x: Parts, y: Parts) -> Parts:
        return tuple(a + b for a, b in zip(x, y, strict=True))

    def tidy(self, x: Parts) -> Parts:
        """The same value in its usual form, which `multiply_add` need not keep."""
        return x

    def perturb(self, size: Parts, noise: Parts, x: Parts) -> Parts:
        """x plus `size` times a plain double. Only the leading digits of that matter."""
        return tuple(part.multiply_add(noise[0], onto) for part, onto in zip(size, x, strict=True))

    def reduce(self, x: Parts, cell: Cell) -> Parts:
        """After a product or a sum of products, for numbers that would otherwise grow."""
        return x

    def or_stand_in(self, x: Parts, cell: Cell) -> Parts:
        """Something to divide by, in the lanes that are exactly zero."""
        size = sum(map(abs, x[1:]), abs(x[0]))
        return size.where("==", 0, size.constant(vanished_pivot("float64")), x[0]), *x[1:]

    @abstractmethod
    def multiply(self, x: Parts, y: Parts) -> Parts: ...

    @abstractmethod
    def multiply_add(self, x: Parts, y: Parts, z: Parts) -> Parts: ...

    @abstractmethod
    def invert(self, x: Parts, cell: Cell) -> Parts: ...


class Real(NumberType):
    def multiply(self, x: Parts, y: Parts) -> Parts:
        return (x[0] * y[0],)

    def multiply_add(self, x: Parts, y: Parts, z: Parts) -> Parts:
        return (x[0].multiply_add(y[0], z[0]),)

    def invert(self, x: Parts, cell: Cell) -> Parts:
        return (x[0].constant(1) / x[0],)


class Plain(Real):
    """Without twins. Nothing then reads the trails of the sums, and the compiler drops them."""

    def perturb(self, size: Parts, noise: Parts, x: Parts) -> Parts:
        return x

    def or_stand_in(self, x: Parts, cell: Cell) -> Parts:
        return x


class Complex(NumberType):
    def multiply(self, x: Parts, y: Parts) -> Parts:
        return x[0].multiply_add(y[0], -(x[1] * y[1])), x[0].multiply_add(y[1], x[1] * y[0])

    def multiply_add(self, x: Parts, y: Parts, z: Parts) -> Parts:
        real, imaginary = x[0].multiply_add(y[0], z[0]), x[0].multiply_add(y[1], z[1])
        return (-x[1]).multiply_add(y[1], real), x[1].multiply_add(y[0], imaginary)

    def invert(self, x: Parts, cell: Cell) -> Parts:
        """Scaled first, so that the squared modulus stays in range."""
        scale = x[0].constant(1) / (abs(x[0]) + abs(x[1]))
        real, imaginary = x[0] * scale, x[1] * scale
        factor = scale / real.multiply_add(real, imaginary * imaginary)
        return real * factor, -(imaginary * factor)


REAL, COMPLEX = Real("float64", "float64", 1, 53, 1, 3), Complex("complex128", "complex128", 2, 53, 4, 1)
PLAIN = Plain("plain", "float64", 1, 53, 1, 3)


class Packing(NamedTuple):
    """A cell is one number in each of `lanes` lanes. A vector holds one cell, or several neighbours in a row."""

    number: NumberType
    lanes: int
    width: int  # doubles in a vector

    @property
    def name(self) -> str:
        return f"{self.number.name}-{self.lanes}-of-{self.width}"

    @property
    def strip(self) -> int:
        """How many neighbouring cells are computed at once."""
        return self.number.strip_vectors * self.width // self.lanes

    @property
    def thin_edges(self) -> int:
        """Fronts of up to so many edges have code of their own, which works cell by cell."""
        if self.number not in (REAL, PLAIN):
            return 0
        return 4 if self.lanes == self.width else 2

    @property
    def longest_thin_front(self) -> int:
        """Up to this many ends, a front with few edges goes cell by cell. Strips pay sooner if cells are short."""
        return 64 if self.lanes == self.width else 20
