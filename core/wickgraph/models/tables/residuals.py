"""What it does to Z that tables are only nearly of Wick form.

Each gauged table is its Wick table plus a residual R. To first order ln Z moves by R times the table's surroundings,
which vanish on odd states. Odd residuals act in pairs, through the propagator H^-1 between their ends. Both are
taken entry by entry, so no choice of units can hide a residual that matters.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import Weights
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime.arrays import Array

_MARGIN = 8  # on the pairs, whose signs are not those of the propagator
_PROBES = 3


class Effect(NamedTuple):
    """For each row."""

    on_log_z: Array
    on_gradient: Array  # as a share of its largest entry


class _ByAtoms(Reduction):
    """The same Z, with its derivatives left in terms of the Wick weights."""

    def __init__(self, tables: TableReduction) -> None:
        self.tables, self.network, self.lift = tables, tables.network, tables.lift

    @property
    def constants(self) -> Array:
        return self.tables.constants

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return self.tables.reduce(xp, rows)


def _propagated(reduction: TableReduction, rows: Array, sources: Array) -> Array:
    """[row, end]: about |H^-1| `sources`, from a few solves with random signs."""
    network, rng, count = reduction.network, np.random.default_rng(0), 2 * reduction.network.edge_count
    constants = np.tile(network.constants[0], (len(rows), 1))
    entries, first, second = network.matrix(np.c_[reduction.reduce(np, rows).atoms, constants])
    entries = entries * (1 + 2.0**-50 * rng.normal(size=len(first)))  # one sector may vanish
    probes, responses = rng.normal(size=(count, _PROBES)), np.full(sources.shape, np.inf)
    for row, (values, source) in enumerate(zip(entries, sources, strict=True)):
        if not source.any():
            responses[row] = 0
        elif np.isfinite(values).all() and np.isfinite(source).all():
            matrix = csc_array((np.r_[values, -values], (np.r_[first, second], np.r_[second, first])), (count, count))
            try:
                solved = splu(matrix).solve(
                    np.pad(source, (0, count - len(source)))[:, None] * probes.astype(values.dtype)
                )
                responses[row] = np.abs(solved[: len(source)]).max(axis=1)
            except RuntimeError:  # singular
                continue
    return responses


def _weighted_sum(sizes: Array, weights: Array, axis: int | tuple[int, ...]) -> Array:
    """A size of 0 counts for nothing, even beside an infinite weight."""
    return np.asarray(np.where(sizes > 0, sizes * weights, 0).sum(axis=axis))


def _at_an_end(residuals: Array, surroundings: Array, degree: int, place: int) -> tuple[Array, Array]:
    """From the sizes [row, vertex, state] of both, give two arrays [row, vertex] for the end at this place.

    The first is how much the odd residuals put into that end. The second is the largest surrounding of its pairs.
    """
    bits = vertex_tables.state_bits(degree)
    with_the_end = np.flatnonzero(bits[:, place] == 1)
    without_it = with_the_end ^ (1 << (degree - 1 - place))
    pairs = with_the_end[bits[with_the_end].sum(axis=1) == 2]
    source = _weighted_sum(residuals[..., with_the_end], surroundings[..., without_it], axis=2)
    return source, surroundings[..., pairs].max(axis=2, initial=0)


@np.errstate(all="ignore")
def effect_of(residuals: Array, reduction: TableReduction, weights: Weights) -> Effect:
    """`residuals` holds their sizes, [row, weight]. No Z may be 0."""
    rows = weights.floats
    lifted = _ByAtoms(reduction).settle(Rows(weights), Demand(1e-6, gradient=True)).gradient
    first_order, largest_surrounding = np.zeros((2, len(rows)))
    sources, reach, inverse_empty = np.zeros((3, len(rows), len(reduction.embedding.ends)))
    tables = zip(reduction.blocks, reduction.gauged(np, rows), reduction.surroundings(np, rows, lifted), strict=True)
    for block, table, signed_surroundings in tables:
        own = residuals[:, block.columns]
        surroundings = np.abs(signed_surroundings)
        empty_state = np.abs(table[..., 0])
        first_order += _weighted_sum(own, surroundings, axis=(1, 2))
        largest_surrounding = np.fmax(largest_surrounding, surroundings.max(axis=(1, 2)))
        for place, ends in enumerate(block.ends.T):
            sources[:, ends], of_pairs = _at_an_end(own, surroundings, block.degree, place)
            reach[:, ends] = of_pairs * empty_state
            inverse_empty[:, ends] = 1 / empty_state

    responses = _propagated(reduction, rows, sources)
    # A factorisation in floats cannot see a propagator that is large because Z cancels. The surroundings can.
    nearby = _weighted_sum(sources, np.sqrt(reach), axis=1) ** 2
    second_order = _MARGIN * (_weighted_sum(sources, responses, axis=1) + nearby)
    on_log_z = 1.5 * first_order + second_order
    on_gradient = (responses * inverse_empty).max(axis=1, initial=0) / largest_surrounding
    return Effect(*(np.where(np.isnan(each), np.inf, each) for each in (on_log_z, on_gradient)))
