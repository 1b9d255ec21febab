"""A contraction of many small real tables in compiled loops, where `kernel.tensors` would spend its time in Python.

It takes one row at a time. Each table has one exponent, unless the entries of some table are too far apart for that.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wickgraph.kernel import moment_loops, tensor_loops, wide_tensor_loops
from wickgraph.kernel.tensor_loops import WORDS_OF_A_STEP, Steps
from wickgraph.runtime.arrays import Array, Ints, starts_of
from wickgraph.runtime.budget import checkpoint
from wickgraph.runtime.loops import Loops

_TERMS_OF_A_CALL = 1 << 24
_WIDEST_LEAF = 400  # the powers of two between its entries

Step = tuple[int, int, frozenset[int]]
"""Two tables, and the variables that their product is summed over."""

_Axes = tuple[tuple[int, int, int], ...]  # for each: its size, and its strides in the two tables


class Scaled(NamedTuple):
    """Numbers of any size, each a value times 2 to an exponent."""

    values: Array
    exponents: Array


class Moments(NamedTuple):
    """Of the energy, under the weights exp(-beta x energy). The first three fields count from `lowest`."""

    log_z: float
    mean: float
    variance: float
    lowest: float  # it is not finite if there is no state
    energy_sizes: float  # bounds the sum, over all tables, of the energies of the entries that hold one state
    log_sizes: float  # the same for logarithms, once for each term of a sum, and each as 1 or more


def _strides(scope: Sequence[int], sizes: Sequence[int]) -> dict[int, int]:
    strides, stride = {}, 1
    for variable in reversed(scope):
        strides[variable], stride = stride, stride * sizes[variable]
    return strides


def _offsets_along(axes: _Axes) -> Ints:
    offsets = np.zeros((1, 2), np.int64)
    for size, *strides in axes:
        offsets = (offsets[:, None] + np.arange(size)[:, None] * strides).reshape(-1, 2)
    return offsets.ravel()


def _places_when_reused(lengths: list[int], steps: Sequence[Step]) -> Ints:
    """Give each table a place, which may be that of one that is used up."""
    leaf_count, free = len(lengths) - len(steps), defaultdict[int, list[int]](list)
    *places, end = starts_of(np.array(lengths[:leaf_count])).tolist()
    for length, (first, second, _) in zip(lengths[leaf_count:], steps, strict=True):
        places.append(free[length].pop() if free[length] else end)
        end = max(end, places[-1] + length)
        for table in (first, second):
            free[lengths[table]].append(places[table])
    return np.array(places)


class SmallContraction:
    """The last table must have no variables."""

    def __init__(self, scopes: Sequence[tuple[int, ...]], sizes: Sequence[int], steps: Sequence[Step]) -> None:
        strides = dict(enumerate(_strides(scope, sizes) for scope in scopes))
        lengths = [math.prod(sizes[variable] for variable in scope) for scope in scopes]
        lists: dict[_Axes, int] = {}
        offsets, records = [np.zeros(0, np.int64)], []
        end = 0
        for first, second, summed in steps:
            checkpoint()
            left, right = strides.pop(first), strides.pop(second)
            kept = sorted((left.keys() | right.keys()) - summed)
            both = [tuple((sizes[v], left.get(v, 0), right.get(v, 0)) for v in own) for own in (kept, sorted(summed))]
            for axes in both:
                if axes not in lists:
                    offsets.append(_offsets_along(axes))
                    lists[axes], end = end, end + len(offsets[-1])
            records.append((first, second, math.prod(sizes[v] for v in summed), lists[both[0]], lists[both[1]]))
            strides[len(lengths)] = _strides(kept, sizes)
            lengths.append(math.prod(sizes[variable] for variable in kept))

        self._leaf_count = len(scopes)
        self._steps = np.array(records, np.int64).reshape(len(steps), WORDS_OF_A_STEP)
        self._offsets = np.concatenate(offsets)
        self._lengths = np.array(lengths)
        self._kept_at, self._reused_at = starts_of(self._lengths)[:-1], _places_when_reused(lengths, steps)
        terms = starts_of(self._steps[:, 2] * self._lengths[len(scopes) :])
        self._terms = int(terms[-1])
        bounds = np.searchsorted(terms, range(0, self._terms, _TERMS_OF_A_CALL))
        self._calls = list(pairwise([*bounds.tolist(), len(steps)]))
        self.nbytes = self._offsets.nbytes + self._steps.nbytes + 3 * self._lengths.nbytes

    def _run(self, loops: Loops, entries: Scaled, gradient: bool) -> Steps | None:
        """Run the loops forward, and with `gradient` back. The exponents are by leaf or by entry."""
        table_at = self._kept_at if gradient else self._reused_at
        values = np.empty((table_at + self._lengths).max())
        exponents = np.zeros(len(table_at) if loops is tensor_loops.LOOPS else len(values))
        values[: len(entries.values)], exponents[: len(entries.exponents)] = entries
        slopes, slope_exponents = np.zeros(len(values) * gradient), np.zeros(len(exponents) * gradient)
        slopes[-1:] = 1
        tables = self._leaf_count, self._steps.ravel(), self._offsets, table_at, self._lengths
        whole = Steps(0, len(self._steps), *tables, values, exponents, slopes, slope_exponents)
        for loop, calls in zip(loops, [self._calls, self._calls[::-1] * gradient], strict=True):
            for start, stop in calls:
                checkpoint()
                if not loops.run(loop, whole._replace(start=start, stop=stop), self._terms):
                    return None
        return whole

    def _scaled_by_table(self, entries: Scaled, gradient: bool) -> tuple[Scaled, Scaled] | None:
        leaves, count = slice(self._leaf_count), len(entries.values)
        tops = np.maximum.reduceat(entries.exponents, self._kept_at[leaves])
        tops[np.add.reduceat(entries.values != 0, self._kept_at[leaves]) == 0] = 0
        below = np.where(entries.values == 0, 0, entries.exponents - tops.repeat(self._lengths[leaves]))
        if not below.min() > -_WIDEST_LEAF:
            return None
        if (run := self._run(tensor_loops.LOOPS, Scaled(entries.values * np.exp2(below), tops), gradient)) is None:
            return None
        by_entry = run.slope_exponents[leaves].repeat(self._lengths[leaves]) if gradient else run.slope_exponents
        return Scaled(run.values[run.table_at[-1:]], run.exponents[-1:]), Scaled(run.slopes[:count], by_entry)

    def __call__(self, entries: Scaled, gradient: bool) -> tuple[Scaled, Scaled]:
        """From one row's finite entries with values near 1 or of 0: Z, and with `gradient` its slope by each entry."""
        if (found := self._scaled_by_table(entries, gradient)) is not None:
            return found
        run, count = self._run(wide_tensor_loops.LOOPS, entries, gradient), len(entries.values)
        assert run is not None
        last = run.table_at[-1:]
        return Scaled(run.values[last], run.exponents[last]), Scaled(run.slopes[:count], run.slope_exponents[:count])

    @np.errstate(all="ignore")
    def moments(self, energies: Array, beta: float) -> Moments:
        """For each entry's energy, which is infinite where the entry is 0, and a beta that is not negative."""
        entries = np.zeros(((self._reused_at + self._lengths).max(), moment_loops.WORDS_OF_AN_ENTRY))
        leaf_starts, ranges = self._kept_at[: self._leaf_count], np.zeros((len(self._steps), 4))
        of_leaves = np.minimum.reduceat(energies, leaf_starts)
        entries[: len(energies), 0] = above = energies - of_leaves.repeat(self._lengths[: self._leaf_count])
        tables = self._leaf_count, self._steps.ravel(), self._offsets, self._reused_at, self._lengths
        for start, stop in self._calls:
            checkpoint()
            run = moment_loops.MomentSteps(start, stop, *tables, np.array([beta]), entries.ravel(), ranges.ravel())
            moment_loops.LOOPS.run(moment_loops.carry_moments, run, self._terms)
        least_energies, largest_energies, least_logs, largest_logs = ranges.T
        if not (np.isfinite(of_leaves).all() and np.isfinite(ranges).all()):
            return Moments(*[math.nan] * len(Moments._fields))
        terms = self._steps[:, 2]
        in_leaves = np.maximum.reduceat(np.where(above < np.inf, above, 0), leaf_starts).sum()
        return Moments(
            log_z=math.fsum(least_logs),
            mean=entries[self._reused_at[-1], 2],
            variance=entries[self._reused_at[-1], 3],
            lowest=math.fsum([*of_leaves, *least_energies]),
            energy_sizes=in_leaves + largest_energies.sum(),
            log_sizes=float(terms @ (largest_logs + 1)),
        )
