"""The matchgate nearest to a table, and how far the table is from it."""

from typing import NamedTuple

import numpy as np

from wickgraph.matchgates.arithmetic import log_sizes, rounded
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime.arrays import Array, Ints


class Nearest(NamedTuple):
    """The matchgates that agree with some tables in their largest entry, and in those two flips away from it."""

    references: Ints  # [table]: the state of that entry
    scales: Array  # [table]: its value
    matrices: Array  # [table, leg, leg], skew
    entries: Array  # [table, flips]: the matchgate's, relative to the scale
    misfits: Array  # [table, flips]: the table's less those


def nearest_matchgates(tables: Array, numbers: Array | None = None) -> Nearest:
    """Take [table, state] in float64. If the same `numbers` are given as balls, the result is in balls too."""
    numbers = tables if numbers is None else numbers
    degree = tables.shape[1].bit_length() - 1
    references = np.maximum(np.abs(tables.real), np.abs(tables.imag)).argmax(axis=1)
    by_flips = np.take_along_axis(numbers, np.arange(2**degree) ^ references[:, None], axis=1)
    scales = by_flips[:, 0].copy()
    by_flips[~tables.any(axis=1), 0] += 1
    relative = by_flips / by_flips[:, :1]
    pairs = relative[:, vertex_tables.pair_states(degree)]
    upper = np.zeros((len(tables), degree, degree), numbers.dtype)
    upper[:, *np.triu_indices(degree, 1)] = rounded(pairs)
    entries = vertex_tables.wick_table(np, degree, pairs)
    return Nearest(references, scales, upper - upper.swapaxes(1, 2), entries, relative - entries)


class Misfits(NamedTuple):
    """What a twin needs in order to differ from a matchgate as much as its table does."""

    log_noise: Array  # [table]: ln of a change in each entry of the matrix that would do so
    has_strays: Array  # [table]: whether it has entries of the wrong parity


def misfits_of(nearest: Nearest) -> Misfits:
    """An entry that is k pairs of flips from the reference is a polynomial of degree k in the matrix.

    So noise d changes it by d times its steepest slope, or by d^k if that is more. A flip that is left over pairs up
    with the stray leg.
    """
    degree = nearest.matrices.shape[1]
    states = np.arange(2**degree)
    flips = np.bitwise_count(states).astype(np.int64)
    is_odd = flips % 2 == 1
    log_entries, log_misfits = log_sizes(nearest.entries), log_sizes(nearest.misfits)
    log_slopes = np.full(log_entries.shape, -np.inf)
    for taken in [*vertex_tables.pair_states(degree).tolist(), *(1 << leg for leg in range(degree))]:
        holding = np.flatnonzero(states & taken == taken)
        log_slopes[:, holding] = np.maximum(log_slopes[:, holding], log_entries[:, holding ^ taken])
    with np.errstate(invalid="ignore"):
        needed = np.fmin(log_misfits - log_slopes, log_misfits / np.maximum((flips + 1) // 2, 1))
    return Misfits(needed.max(axis=1), log_misfits[:, is_odd].max(axis=1, initial=-np.inf) > -np.inf)
