"""The means of products of spins for complex couplings, as P / Q of `paths`. They may be of any size."""

import math
from dataclasses import dataclass

import flint
import numpy as np

from wickgraph.accuracy.ladder import Outcome, climb, none_good, renumbered
from wickgraph.accuracy.rows import PathRows, Rows
from wickgraph.accuracy.rungs import Quantity, ball_rung, bits_short, float_rung
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twin_rung import settle_in_floats
from wickgraph.kernel.exact.numbers import Numbers, Undecided
from wickgraph.models.ising.paths import OnPaths
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints

_CELLS_AT_ONCE = 1 << 22  # products x edges


@dataclass(frozen=True)
class _Ratio(Quantity[OnPaths, PathRows]):
    tolerance: float  # times max(1, |mean|)

    @np.errstate(all="ignore")
    def in_floats(self, route: OnPaths, rows: PathRows, parts: int) -> Outcome:
        groups = rows.group_numbers(rows.betas)
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        without_paths = PathRows.beside(rows[firsts], paths=np.zeros_like(rows.paths[firsts]))
        q, is_q_good = settle_in_floats(route, without_paths, Demand(self.tolerance / 4, log_scale=-math.inf), 1)
        if not is_q_good.any():
            return none_good(rows)
        over_q = PathRows.beside(rows, paths=rows.paths, logs=np.where(is_q_good, -q.log_z, 0)[groups, None])
        p, is_p_good = settle_in_floats(route, over_q, Demand(self.tolerance / 2, log_scale=0), 1)
        means = p.sign / q.sign[groups] * np.exp(p.log_z)
        return Outcome(means, is_p_good & is_q_good[groups] & np.isfinite(means) & (rows.rounding() <= self.tolerance))

    def in_balls(self, route: OnPaths, row: PathRows, numbers: Numbers) -> tuple[Array, int]:
        weights = row.scaled_in(numbers)[0]
        (p,), _ = route.along(row.paths).in_numbers(weights, numbers, False)
        (q,), _ = route.along(np.zeros_like(row.paths)).in_numbers(weights, numbers, False)
        if not q.abs_lower() > 0:
            raise Undecided
        mean = p / q
        allowed = max(mean.abs_lower(), flint.arb(1)) * self.tolerance / 2
        return np.array([complex(mean)]), bits_short(mean.rad(), allowed.lower())


def complex_means(model: HighTemperature, rows: Rows, spins: Ints, tolerance: float) -> Array:
    """Give [row, product], each right to `tolerance` times max(1, its size)."""
    edge_count = len(model.embedding.edges)
    route, quantity = OnPaths(model, np.ones(edge_count)), _Ratio(tolerance)
    rungs = [float_rung(route, quantity), ball_rung(route, quantity)]
    means = np.zeros((len(rows), len(spins)), complex)

    def fill(places: Ints) -> None:
        row_of, product_of = np.divmod(places, len(spins))
        paths, is_joined = route.joining(spins[product_of])
        with renumbered(row_of):
            means[row_of, product_of] = is_joined * climb(PathRows.beside(rows[row_of], paths=paths), rungs).answers

    workers.map_chunks(fill, workers.chunks_of(np.arange(means.size), _CELLS_AT_ONCE // (edge_count + 1) + 1))
    return means
