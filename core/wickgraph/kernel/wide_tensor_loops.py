"""The loops of `kernel.tensor_loops` for tables whose entries are far apart. Each entry has an exponent of its own."""

import math

import numpy as np

from wickgraph.kernel import tensor_loops
from wickgraph.kernel.tensor_loops import LARGE, SHIFT, Steps, operands_of, terms_of
from wickgraph.runtime.loops import Loops, Reals


def _add(values: Reals, exponents: Reals, at: int, value: float, exponent: float) -> None:
    if value == 0:
        return
    if values[at] == 0:
        values[at], exponents[at] = value, exponent
    elif exponent > exponents[at]:
        values[at], exponents[at] = values[at] * np.exp2(exponents[at] - exponent) + value, exponent
    else:
        values[at] += value * np.exp2(exponent - exponents[at])


def _bring_in_range(values: Reals, exponents: Reals, at: int) -> None:
    while LARGE < abs(values[at]) < math.inf:
        values[at], exponents[at] = values[at] / LARGE, exponents[at] + SHIFT
    while 0 < abs(values[at]) < 1 / LARGE:
        values[at], exponents[at] = values[at] * LARGE, exponents[at] - SHIFT


def multiply_wide_tables(run: Steps) -> int:
    values, exponents, offsets = run.values, run.exponents, run.offsets
    for step in range(run.start, run.stop):
        table = run.leaf_count + step
        first_term, stop = terms_of(run, step)
        for entry in range(run.lengths[table]):
            left, right = operands_of(run, step, entry)
            target = run.table_at[table] + entry
            values[target] = 0.0
            for term in range(first_term, stop, 2):
                a, b = left + offsets[term], right + offsets[term + 1]
                _add(values, exponents, target, values[a] * values[b], exponents[a] + exponents[b])
            _bring_in_range(values, exponents, target)
    return 1


def pass_wide_slopes_back(run: Steps) -> int:
    values, exponents, offsets = run.values, run.exponents, run.offsets
    slopes, slope_exponents = run.slopes, run.slope_exponents
    for step in range(run.stop - 1, run.start - 1, -1):
        table = run.leaf_count + step
        first_term, stop = terms_of(run, step)
        for entry in range(run.lengths[table]):
            left, right = operands_of(run, step, entry)
            source = run.table_at[table] + entry
            _bring_in_range(slopes, slope_exponents, source)
            slope, exponent = slopes[source], slope_exponents[source]
            for term in range(first_term, stop, 2):
                a, b = left + offsets[term], right + offsets[term + 1]
                _add(slopes, slope_exponents, a, slope * values[b], exponent + exponents[b])
                _add(slopes, slope_exponents, b, slope * values[a], exponent + exponents[a])
    return 1


LOOPS = Loops(multiply_wide_tables, pass_wide_slopes_back, builds_on=tensor_loops.__name__)
