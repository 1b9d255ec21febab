"""The loops of `kernel.small_tensors`. A table is its cells on a heap, times 2 to an exponent of its own."""

from typing import Any, NamedTuple

from wickgraph.runtime.loops import Cells, Loops, Reals

SHIFT = 32
LARGE = 2.0**SHIFT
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


def terms_of(run: Any, step: int) -> tuple[int, int]:
    """Give the range of `offsets` that has the terms of a step's sums. `run` has the tables of `Steps`."""
    at = WORDS_OF_A_STEP * step
    return run.steps[at + 4], run.steps[at + 4] + 2 * run.steps[at + 2]


def operands_of(run: Any, step: int, entry: int) -> tuple[int, int]:
    """Give the two places on the heap from which the terms of one entry of a step's result count."""
    at = WORDS_OF_A_STEP * step
    first, second, pair_at = run.steps[at], run.steps[at + 1], run.steps[at + 3] + 2 * entry
    return run.table_at[first] + run.offsets[pair_at], run.table_at[second] + run.offsets[pair_at + 1]


def _bring_in_range(heap: Reals, at: int, length: int, exponents: Reals, table: int) -> bool:
    """Scale a table so that its largest entry is near 1. Returns whether none but zeros is then near underflow."""
    largest, smallest = 0.0, LARGE
    for place in range(at, at + length):
        size = abs(heap[place])
        largest, smallest = max(largest, size), min(smallest, size if size > 0 else LARGE)
    if not largest < LARGE**30:
        return False
    factor = 1.0
    while largest * factor > LARGE:
        factor, exponents[table] = factor / LARGE, exponents[table] + SHIFT
    while 0 < largest * factor < 1 / LARGE:
        factor, exponents[table] = factor * LARGE, exponents[table] - SHIFT
    for place in range(at, at + length * (factor != 1)):
        heap[place] *= factor
    return largest == 0 or smallest * factor >= _SMALLEST


def multiply_tables(run: Steps) -> int:
    """Returns 0 if a table's entries are too far apart."""
    values, offsets = run.values, run.offsets
    for step in range(run.start, run.stop):
        table = run.leaf_count + step
        first_term, stop = terms_of(run, step)
        for entry in range(run.lengths[table]):
            left, right = operands_of(run, step, entry)
            total = 0.0
            for term in range(first_term, stop, 2):
                total += values[left + offsets[term]] * values[right + offsets[term + 1]]
            values[run.table_at[table] + entry] = total
        first, second = run.steps[WORDS_OF_A_STEP * step], run.steps[WORDS_OF_A_STEP * step + 1]
        run.exponents[table] = run.exponents[first] + run.exponents[second]
        if not _bring_in_range(values, run.table_at[table], run.lengths[table], run.exponents, table):
            return 0
    return 1


def pass_slopes_back(run: Steps) -> int:
    """The same in reverse. The slopes of the steps' own two tables must begin as zeros."""
    values, slopes, offsets = run.values, run.slopes, run.offsets
    for step in range(run.stop - 1, run.start - 1, -1):
        table = run.leaf_count + step
        first_term, stop = terms_of(run, step)
        for entry in range(run.lengths[table]):
            left, right = operands_of(run, step, entry)
            slope = slopes[run.table_at[table] + entry]
            for term in range(first_term, stop, 2):
                slopes[left + offsets[term]] += slope * values[right + offsets[term + 1]]
                slopes[right + offsets[term + 1]] += slope * values[left + offsets[term]]
        first, second = run.steps[WORDS_OF_A_STEP * step], run.steps[WORDS_OF_A_STEP * step + 1]
        for own, other in ((first, second), (second, first)):
            run.slope_exponents[own] = run.slope_exponents[table] + run.exponents[other]
            if not _bring_in_range(slopes, run.table_at[own], run.lengths[own], run.slope_exponents, own):
                return 0
    return 1


LOOPS = Loops(multiply_tables, pass_slopes_back)
