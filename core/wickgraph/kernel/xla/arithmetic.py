"""Sums of products as XLA does them well on a CPU or a GPU, with the twins' noise."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from wickgraph.kernel.estimate import noise_factors, noise_floor, noise_size
from wickgraph.kernel.xla.phases import CPU_COSTS, GPU_COSTS, Costs
from wickgraph.kernel.xla.steps import Step, gather, places
from wickgraph.runtime.arrays import Array

_NOISE_PERIODS = 1021, 1019  # a cell's noise is a product of two numbers, so that it hardly ever repeats
_RUN_COUNT = 256
_TERMS_IN_A_RUN = 8
_TERMS_IN_A_CPU_TURN = 4
_SHIFT_OF_A_USE = 7


@functools.cache
def twin_noise(seed: int, dtype: Any) -> Array:
    """[number, twin, 1]: the factors of the cells' noise, and then how much of it a term gets if n others follow it.

    A term is in all later partial sums. Each run of those has its own factor, so that noise grows as rounding does.
    """
    of_cells, of_runs = np.split(noise_factors(sum(_NOISE_PERIODS) + _RUN_COUNT, seed), [sum(_NOISE_PERIODS)])
    shares = np.cumsum(of_runs.repeat(_TERMS_IN_A_RUN, axis=0), axis=0)
    return np.concatenate([of_cells, shares])[..., None].astype(np.finfo(dtype).dtype)


def _slice(table: jax.Array, start: jax.Array, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(table, start, count, allow_negative_indices=False)


def _total_in_a_loop(term: Callable[..., jax.Array], tables: Sequence[jax.Array], count: Any) -> jax.Array:
    """XLA vectorises this only if each term is written out."""

    @jax.jit  # so that it is traced once
    def term_of(line: jax.Array) -> jax.Array:
        return term(*(lax.squeeze(_slice(table, line, 1), [0]) for table in tables))

    def turn(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, total = state
        terms = (term_of(first + line) for line in range(_TERMS_IN_A_CPU_TURN))
        return first + _TERMS_IN_A_CPU_TURN, sum(terms, total)

    length = np.int32(len(tables[0]))
    first = length - count - lax.rem(length - count, np.int32(_TERMS_IN_A_CPU_TURN))
    return lax.while_loop(lambda state: state[0] < length, turn, (first, jnp.zeros_like(term_of.eval_shape(first))))[1]


class Arithmetic(NamedTuple):
    is_for_cpu: bool
    noise: Any = None  # from `twin_noise`, if there are twins
    of_cells: Any = None  # [cell, twin, 1]: their relative noise

    @property
    def costs(self) -> Costs:
        return CPU_COSTS if self.is_for_cpu else GPU_COSTS

    def for_heap(self, length: int, number: int) -> "Arithmetic":
        """Give each cell of a heap its noise. Each heap has its own number."""
        if self.noise is None:
            return self
        cells, (first, second) = places(length + 4 * _SHIFT_OF_A_USE) + 333_333 * number, _NOISE_PERIODS
        factors = gather(self.noise, cells % first) * gather(self.noise, first + cells % second)
        return self._replace(of_cells=lax.optimization_barrier(noise_size(factors.dtype) * factors))

    def _relative_noise(self, first_cell: jax.Array, count: int, use: int) -> jax.Array:
        return _slice(self.of_cells, first_cell + _SHIFT_OF_A_USE * use, count)

    def later(self, count: int) -> jax.Array:
        """[term, 1]: how many follow each term of a sum that has at least this count."""
        count = max(count, 1)
        if self.is_for_cpu:
            count += -count % _TERMS_IN_A_CPU_TURN
        return count - 1 - places(count)[:, None]

    def total(self, term: Callable[..., jax.Array], tables: Sequence[jax.Array], count: Any) -> jax.Array:
        """Add up, in their order, the terms that come from tables [term, ...]. All but the last `count` are zeros.

        A plain `sum` would store them all: on a CPU always, and on a GPU when XLA transposes it to a row reduction.
        Only the GPU's form has a derivative in reverse mode.
        """
        if self.is_for_cpu:
            return _total_in_a_loop(term, tables, count)
        terms = term(*tables)
        others = terms.ndim - 1
        # Without its padding, XLA would turn the window back into a reduction.
        window, padding = (len(terms) + 1, *[1] * others), [(0, 1), *[(0, 0)] * others]
        return lax.reduce_window(terms, np.zeros((), terms.dtype), lax.add, window, (1,) * terms.ndim, padding)[0]  # type: ignore[no-any-return]

    def rounded(self, values: jax.Array, first_cell: jax.Array, mask: Any = 1) -> jax.Array:
        """Give the twins the noise of one more rounding."""
        if self.noise is None:
            return values
        relative: jax.Array = mask * self._relative_noise(first_cell, len(values), 0)
        return values + (values + noise_floor(values.dtype)) * relative

    def sums(
        self,
        products: Callable[..., Sequence[jax.Array]],
        tables: Sequence[jax.Array],
        last: Any,
        step: Step,
        use: int = 1,
    ) -> jax.Array:
        """Add up the one or two products that come from each line of tables [term, cell], and then `last`.

        The twins get noise on each partial sum, which is where rounding falls. Noise on the inputs or on the factors
        would not do, since its effect can cancel where that of rounding does not. The total of the partial sums is the
        same sum with weighted terms.
        """

        def plain_term(*lines: jax.Array) -> jax.Array:
            return functools.reduce(operator.add, products(*lines))

        if self.noise is None:
            return jnp.add(self.total(plain_term, tables, step.terms), last)
        count, width = tables[0].shape
        relative = self._relative_noise(step.first_cell, width, use)
        following = np.arange(2 * count, -1, -1, dtype=np.int32) % (_RUN_COUNT * _TERMS_IN_A_RUN)
        shares = gather(self.noise, sum(_NOISE_PERIODS) + following)

        def noisy_term(shares: jax.Array, *lines: jax.Array) -> jax.Array:
            parts = [part * (1 + shares[..., n, None, :, :] * relative) for n, part in enumerate(products(*lines))]
            return functools.reduce(operator.add, parts)

        total = self.total(noisy_term, [shares[:-1].reshape(count, 2, -1, 1), *tables], step.terms)
        return jnp.add(total, last + (last * shares[-1] + noise_floor(total.dtype)) * relative)
