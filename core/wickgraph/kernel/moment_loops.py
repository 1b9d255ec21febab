"""A contraction that carries the moments of the energy, and subtracts no large numbers however cold it is.

An entry stands for a set of states. It holds their lowest energy, and counts all else from there: the logarithm of
their total weight, and the mean and variance of their energies. None of those three is negative. A product adds all
four, and a sum is a mixture of two distributions.
"""

import math
from typing import NamedTuple

from wickgraph.kernel import tensor_loops
from wickgraph.kernel.tensor_loops import operands_of, terms_of
from wickgraph.runtime.loops import Cells, Loops, Reals

WORDS_OF_AN_ENTRY = 4  # the lowest energy, which is infinite without states; the logarithm; the mean; the variance
_UNDERFLOW = 750


class MomentSteps(NamedTuple):
    """The tables are as in `tensor_loops.Steps`."""

    start: int
    stop: int
    leaf_count: int
    steps: Cells
    offsets: Cells
    table_at: Cells
    lengths: Cells
    beta: Reals  # one number, which is not negative
    entries: Reals
    ranges: Reals  # for each step: the least and the largest of its energies, and the same of its logarithms


def _mixed(
    beta: float, lower: tuple[float, float, float, float], higher: tuple[float, float, float, float]
) -> tuple[float, float, float, float]:
    lowest, log, mean, variance = lower
    rise = higher[0] - lowest
    other_log, other_mean = higher[1] - beta * rise, higher[2] + rise
    if not other_log > log - _UNDERFLOW:
        return lower
    odds = math.exp(-abs(other_log - log))
    share, other_share = 1 / (1 + odds), odds / (1 + odds)
    if other_log > log:
        share, other_share = other_share, share
    between = share * other_share * (other_mean - mean) * (other_mean - mean)
    return (
        lowest,
        max(log, other_log) + math.log1p(odds),
        share * mean + other_share * other_mean,
        share * variance + other_share * higher[3] + between,
    )


def _take_out_least(run: MomentSteps, step: int, word: int) -> None:
    """This keeps the numbers of a table, and so their rounding, from growing with the graph."""
    first = WORDS_OF_AN_ENTRY * run.table_at[run.leaf_count + step]
    stop = first + WORDS_OF_AN_ENTRY * run.lengths[run.leaf_count + step]
    least, largest = math.inf, -math.inf
    for at in range(first, stop, WORDS_OF_AN_ENTRY):
        if run.entries[at] < math.inf:
            least, largest = min(least, run.entries[at + word]), max(largest, run.entries[at + word])
    for at in range(first, stop, WORDS_OF_AN_ENTRY):
        if run.entries[at] < math.inf:
            run.entries[at + word] -= least
    run.ranges[4 * step + 2 * word], run.ranges[4 * step + 2 * word + 1] = least, largest


def carry_moments(run: MomentSteps) -> int:
    entries, offsets, beta = run.entries, run.offsets, run.beta[0]
    for step in range(run.start, run.stop):
        table = run.leaf_count + step
        first_term, stop = terms_of(run, step)
        for entry in range(run.lengths[table]):
            left, right = operands_of(run, step, entry)
            total = math.inf, 0.0, 0.0, 0.0
            for term in range(first_term, stop, 2):
                a, b = WORDS_OF_AN_ENTRY * (left + offsets[term]), WORDS_OF_AN_ENTRY * (right + offsets[term + 1])
                product = (
                    entries[a] + entries[b],
                    entries[a + 1] + entries[b + 1],
                    entries[a + 2] + entries[b + 2],
                    entries[a + 3] + entries[b + 3],
                )
                total = _mixed(beta, product, total) if product[0] < total[0] else _mixed(beta, total, product)
            target = WORDS_OF_AN_ENTRY * (run.table_at[table] + entry)
            entries[target], entries[target + 1], entries[target + 2], entries[target + 3] = total
        _take_out_least(run, step, 0)
        _take_out_least(run, step, 1)
    return 1


LOOPS = Loops(carry_moments, builds_on=tensor_loops.__name__)
