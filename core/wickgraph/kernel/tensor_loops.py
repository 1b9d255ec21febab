"""The loops of `kernel.small_tensors`. A table is its cells on a heap, times 2 to an exponent of its own."""

from typing import NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Reals

_SHIFT = 32
_LARGE = 2.0**_SHIFT
_SMALLEST = 2.0**-480  # the product of two such entries cannot underflow
WORDS_OF_A_STEP = 5


class Steps(NamedTuple):
    start: int
    stop: int
    leaf_count: int  # step n makes the table `leaf_count` + n
    steps: Cells  # its two tables, its number of terms for each entry, and where its two lists of offsets are
    offsets: Cells  # in pairs, into the two tables: for each entry of the result, or for each term of an entry
    table_at: Cells
    lengths: Cells
    values: Reals
    exponents: Reals
    slopes: Reals  # of Z by each entry
    slope_exponents: Reals


def _bring_in_range(heap: Reals, at: int, length: int, exponents: Reals, table: int) -> bool:
    """Scale a table so that its largest entry is near 1. Returns whether none but zeros is then near underflow."""
    largest, smallest = 0.0, _LARGE
    for place in range(at, at + length):
        size = abs(heap[place])
        largest, smallest = max(largest, size), min(smallest, size if size > 0 else _LARGE)
    if not largest < _LARGE**30:
        return False
    factor = 1.0
    while largest * factor > _LARGE:
        factor, exponents[table] = factor / _LARGE, exponents[table] + _SHIFT
    while 0 < largest * factor < 1 / _LARGE:
        factor, exponents[table] = factor * _LARGE, exponents[table] - _SHIFT
    for place in range(at, at + length * (factor != 1)):
        heap[place] *= factor
    return largest == 0 or smallest * factor >= _SMALLEST


def multiply_tables(run: Steps) -> int:
    """Returns 0 if a table's entries are too far apart."""
    values, offsets = run.values, run.offsets
    for step in range(run.start, run.stop):
        at, table = WORDS_OF_A_STEP * step, run.leaf_count + step
        first, second, terms_at = run.steps[at], run.steps[at + 1], run.steps[at + 4]
        for entry in range(run.lengths[table]):
            left = run.table_at[first] + offsets[run.steps[at + 3] + 2 * entry]
            right = run.table_at[second] + offsets[run.steps[at + 3] + 2 * entry + 1]
            total = 0.0
            for term in range(terms_at, terms_at + 2 * run.steps[at + 2], 2):
                total += values[left + offsets[term]] * values[right + offsets[term + 1]]
            values[run.table_at[table] + entry] = total
        run.exponents[table] = run.exponents[first] + run.exponents[second]
        if not _bring_in_range(values, run.table_at[table], run.lengths[table], run.exponents, table):
            return 0
    return 1


def pass_slopes_back(run: Steps) -> int:
    """The same in reverse. The slopes of the steps' own two tables must begin as zeros."""
    values, slopes, offsets = run.values, run.slopes, run.offsets
    for step in range(run.stop - 1, run.start - 1, -1):
        at, table = WORDS_OF_A_STEP * step, run.leaf_count + step
        first, second, terms_at = run.steps[at], run.steps[at + 1], run.steps[at + 4]
        for entry in range(run.lengths[table]):
            left = run.table_at[first] + offsets[run.steps[at + 3] + 2 * entry]
            right = run.table_at[second] + offsets[run.steps[at + 3] + 2 * entry + 1]
            slope = slopes[run.table_at[table] + entry]
            for term in range(terms_at, terms_at + 2 * run.steps[at + 2], 2):
                slopes[left + offsets[term]] += slope * values[right + offsets[term + 1]]
                slopes[right + offsets[term + 1]] += slope * values[left + offsets[term]]
        for own, other in ((first, second), (second, first)):
            run.slope_exponents[own] = run.slope_exponents[table] + run.exponents[other]
            if not _bring_in_range(slopes, run.table_at[own], run.lengths[own], run.slope_exponents, own):
                return 0
    return 1


LOOPS = Loops(multiply_tables, pass_slopes_back)
