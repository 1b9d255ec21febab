"""The loops of `kernel.tensor_loops` for tables whose entries are far apart. Each entry has an exponent of its own."""

import math

import numpy as np

from wickgraph.kernel.tensor_loops import WORDS_OF_A_STEP, Steps
from wickgraph.runtime.loops import Loops, Reals

_SHIFT = 32
_LARGE = 2.0**_SHIFT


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
    while _LARGE < abs(values[at]) < math.inf:
        values[at], exponents[at] = values[at] / _LARGE, exponents[at] + _SHIFT
    while 0 < abs(values[at]) < 1 / _LARGE:
        values[at], exponents[at] = values[at] * _LARGE, exponents[at] - _SHIFT


def multiply_wide_tables(run: Steps) -> int:
    values, exponents, offsets = run.values, run.exponents, run.offsets
    for step in range(run.start, run.stop):
        at, table = WORDS_OF_A_STEP * step, run.leaf_count + step
        first, second, terms_at = run.steps[at], run.steps[at + 1], run.steps[at + 4]
        for entry in range(run.lengths[table]):
            left = run.table_at[first] + offsets[run.steps[at + 3] + 2 * entry]
            right = run.table_at[second] + offsets[run.steps[at + 3] + 2 * entry + 1]
            target = run.table_at[table] + entry
            values[target] = 0.0
            for term in range(terms_at, terms_at + 2 * run.steps[at + 2], 2):
                a, b = left + offsets[term], right + offsets[term + 1]
                _add(values, exponents, target, values[a] * values[b], exponents[a] + exponents[b])
            _bring_in_range(values, exponents, target)
    return 1


def pass_wide_slopes_back(run: Steps) -> int:
    values, exponents, offsets = run.values, run.exponents, run.offsets
    slopes, slope_exponents = run.slopes, run.slope_exponents
    for step in range(run.stop - 1, run.start - 1, -1):
        at, table = WORDS_OF_A_STEP * step, run.leaf_count + step
        first, second, terms_at = run.steps[at], run.steps[at + 1], run.steps[at + 4]
        for entry in range(run.lengths[table]):
            left = run.table_at[first] + offsets[run.steps[at + 3] + 2 * entry]
            right = run.table_at[second] + offsets[run.steps[at + 3] + 2 * entry + 1]
            source = run.table_at[table] + entry
            _bring_in_range(slopes, slope_exponents, source)
            slope, exponent = slopes[source], slope_exponents[source]
            for term in range(terms_at, terms_at + 2 * run.steps[at + 2], 2):
                a, b = left + offsets[term], right + offsets[term + 1]
                _add(slopes, slope_exponents, a, slope * values[b], exponent + exponents[b])
                _add(slopes, slope_exponents, b, slope * values[a], exponent + exponents[a])
    return 1


LOOPS = Loops(multiply_wide_tables, pass_wide_slopes_back)
