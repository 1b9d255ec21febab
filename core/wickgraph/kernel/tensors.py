"""Pairwise contraction of tables, in floats that can neither overflow nor underflow, or in balls and rationals.

A float table is values x 2^exponents. It has one exponent for each row while its entries are close enough for a
matrix product, and one for each entry otherwise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import checkpoint

_RANGE = 1000  # of float64's exponents, with room to spare
_NOTHING = -1e308  # the exponent of a zero
_TERMS_AT_ONCE = 1 << 20
_OBJECTS_AT_ONCE = 1 << 15


class Tensor(NamedTuple):
    scope: tuple[int, ...]  # its variables, the most significant first
    values: Array  # [row, entry]
    exponents: Array | None = None  # [row, 1] or [row, entry], whole numbers; None for balls and rationals
    span: float = 0  # the values that are not zero lie within 2^-span and 2^span; infinite with many exponents

    def floats(self) -> Array:
        assert self.exponents is not None
        half = np.clip(self.exponents, -2000, 2000) // 2
        return np.asarray(self.values * np.exp2(half) * np.exp2(np.clip(self.exponents, -2000, 2000) - half))


def spread_out(values: Array, exponents: Array) -> tuple[Array, Array]:
    """Values near 1, each with its own exponent."""
    own = np.frexp(np.abs(values))[1]
    half = own // 2
    return values * np.exp2(-half) * np.exp2(half - own), np.where(values == 0, _NOTHING, exponents + own)


def tidied(tensor: Tensor) -> Tensor:
    """With the smallest span that it can have."""
    scope, values, exponents, _ = tensor
    assert exponents is not None
    if exponents.shape[1] == 1:  # a few passes fewer, for the usual case
        sizes = np.abs(values)
        highest = np.frexp(sizes.max(axis=1, keepdims=True))[1]
        lowest = np.minimum(np.frexp(sizes.min(axis=1, keepdims=True, where=sizes > 0, initial=1e308))[1], highest)
        middle, span = (highest + lowest) // 2, (highest - lowest).max() / 2 + 2
        if span < _RANGE and np.abs(middle).max() < _RANGE:
            return Tensor(scope, values * np.exp2(-middle), exponents + middle, span)
    values, exponents = spread_out(values, exponents)
    highest = exponents.max(axis=1, keepdims=True)
    highest[highest == _NOTHING] = 0
    below = np.where(values == 0, 0, exponents - highest)
    if (span := -below.min() // 2) > _RANGE - 100:
        return Tensor(scope, values, exponents, math.inf)
    return Tensor(scope, values * np.exp2(below + span), highest - span, span + 3)


def arranged(entries: Array, scope: Sequence[int], sizes: Sequence[int], *groups: Sequence[int]) -> Array:
    """[row, group...], with each group of variables as one axis."""
    axes = [1 + scope.index(variable) for group in groups for variable in group]
    moved = entries.reshape(-1, *(sizes[variable] for variable in scope)).transpose(0, *axes)
    return moved.reshape(len(entries), *(math.prod(sizes[variable] for variable in group) for group in groups))


def _wide_product(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, Array]:
    """Each side is values and their exponents. Every sum is scaled by its own largest term."""
    step = max(1, _TERMS_AT_ONCE // (left[0][..., 0].size * right[0].shape[-1]))
    total, top = np.zeros(()), np.full((), _NOTHING)
    for start in range(0, left[0].shape[-1], step):
        checkpoint()
        part = slice(start, start + step)
        with np.errstate(over="ignore"):
            exponents = left[1][..., part, None] + right[1][..., None, part, :]
        higher = np.maximum(top, exponents.max(axis=-2))
        terms = left[0][..., part, None] * right[0][..., None, part, :] * np.exp2(exponents - higher[..., None, :])
        total, top = total * np.exp2(top - higher) + terms.sum(axis=-2), higher
    return total, top


def _object_product(left: Array, right: Array) -> Array:
    """In pieces along its longest axis, so that it can be stopped."""
    (_, batch, rows, inner), columns = left.shape, right.shape[3]
    if batch * rows * inner * columns <= _OBJECTS_AT_ONCE:
        checkpoint()
        return np.asarray(left @ right)
    half = max(batch, rows, inner, columns) // 2
    low, high = slice(half), slice(half, None)
    if half == batch // 2:
        return np.concatenate([_object_product(left[:, part], right[:, part]) for part in (low, high)], axis=1)
    if half == rows // 2:
        return np.concatenate([_object_product(left[:, :, part], right) for part in (low, high)], axis=2)
    if half == columns // 2:
        return np.concatenate([_object_product(left, right[..., part]) for part in (low, high)], axis=3)
    return np.asarray(sum(_object_product(left[..., part], right[:, :, part]) for part in (low, high)))


def _grouped(small: Tensor, large: Tensor, summed: frozenset[int]) -> tuple[list[int], ...]:
    """The variables of a product of matrices: those of its batch, its rows, its sums and its columns."""
    inner = [variable for variable in large.scope if variable in summed]
    shared = [variable for variable in large.scope if variable in small.scope and variable not in summed]
    rows = [variable for variable in small.scope if variable not in large.scope]
    columns = [variable for variable in large.scope if variable not in small.scope]
    return shared, rows, inner, columns


def largest_sums(first: Tensor, second: Tensor, summed: frozenset[int], sizes: Sequence[int]) -> Tensor:
    """As `contract` for tables of logarithms, with the largest term in place of each sum."""
    shared, rows, inner, columns = _grouped(first, second, summed)
    left = arranged(first.values, first.scope, sizes, shared, rows, inner)
    right = arranged(second.values, second.scope, sizes, shared, inner, columns)
    largest = np.full((*left.shape[:3], right.shape[3]), -np.inf)
    for start in range(0, left.shape[3], step := max(1, _TERMS_AT_ONCE // largest.size)):
        checkpoint()
        terms = left[..., start : start + step, None] + right[..., None, start : start + step, :]
        np.maximum(largest, terms.max(axis=3), out=largest)
    return Tensor((*shared, *rows, *columns), largest.reshape(len(left), -1))


def contract(first: Tensor, second: Tensor, summed: frozenset[int], sizes: Sequence[int]) -> Tensor:
    """The product of two tables, summed over variables that both of them have."""
    small, large = (first, second) if first.values.size <= second.values.size else (second, first)
    shared, rows, inner, columns = _grouped(small, large, summed)
    scope, count = (*shared, *rows, *columns), len(small.values)

    def left(entries: Array) -> Array:
        return arranged(entries, small.scope, sizes, shared, rows, inner)

    def right(entries: Array) -> Array:
        return arranged(entries, large.scope, sizes, shared, inner, columns)

    if small.exponents is None:
        return Tensor(scope, _object_product(left(small.values), right(large.values)).reshape(count, -1))
    growth = sum(math.log2(sizes[variable]) for variable in inner)
    if small.span + large.span + growth > _RANGE and math.isfinite(small.span + large.span):
        small, large = tidied(small), tidied(large)
    assert small.exponents is not None and large.exponents is not None
    if (span := small.span + large.span + growth) <= _RANGE:
        product = left(small.values) @ right(large.values) if inner else left(small.values) * right(large.values)
        return Tensor(scope, product.reshape(count, -1), small.exponents + large.exponents, span)
    values, exponents = _wide_product(
        [left(part) for part in spread_out(small.values, small.exponents)],
        [right(part) for part in spread_out(large.values, large.exponents)],
    )
    return tidied(Tensor(scope, values.reshape(count, -1), exponents.reshape(count, -1)))
