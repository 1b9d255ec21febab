"""Fitting the pair weights of a Wick model, by their logarithms.

From four ends on, a vertex's entries are Pfaffians of those, which must not fall below 0. The logarithm in the
likelihood sees to that for each state that the data have. If they lack one that the weights allow, a tenth of a sample
from the first weights is mixed in, so that all are there and still agree at both ends of each edge.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from wickgraph.accuracy.rows import GivenRows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference.likelihood import Data
from wickgraph.inference.missing import ByEvidence
from wickgraph.inference.model_sums import ModelSums
from wickgraph.inference.one_fit import Fit, Observed, Options, solve
from wickgraph.models.asking import Question
from wickgraph.models.tables import vertex_tables
from wickgraph.models.wick.model import WickSolver
from wickgraph.runtime.arrays import Array
from wickgraph.topology.graph import embedding_of

_MIXED_IN = 0.1  # samples
_SAMPLES_BEHIND_MOMENTS = 1e6
_LEAST_ENTRY = 1e-12  # of its terms. Below it, the logarithm goes on as a parabola
_STEP = 1e-5


def _tables(solver: WickSolver, weights: Array, sizes: bool = False) -> Array:
    return np.asarray(solver.tables_in(np, weights, np.asarray, sizes))


class _WholeSamples:
    """The data term of samples that have no gaps, and `gaps` that of the others, each times its share."""

    def __init__(
        self, sums: ModelSums, solver: WickSolver, shares: Array, gaps: tuple[float, ByEvidence] | None
    ) -> None:
        self._sums, self._solver, self._shares, self._gaps = sums, solver, shares, gaps

    def _of_whole(self, logs: Array) -> tuple[float, Array]:
        weights = self._sums.weights(np.exp(logs))
        tables, is_seen = _tables(self._solver, weights), self._shares > 0
        floors = np.where(is_seen, np.maximum(tables, _LEAST_ENTRY * _tables(self._solver, weights, sizes=True)), 1)
        below = np.where(is_seen, tables / floors - 1, 0)
        by_entry, slopes = self._shares * (1 - below) / floors, np.zeros(len(weights))
        for block, places in self._solver.blocks:
            if block.degree > 1:
                slopes[places] = vertex_tables.slopes_by_pairs(
                    block.degree, tables[block.columns], by_entry[block.columns]
                )
        return float(self._shares @ (np.log(floors) + below - below**2 / 2)), (slopes * weights)[self._sums.is_free]

    def mean(self, weights: Array, demand: Demand) -> tuple[float, Array]:
        value, slopes = self._of_whole(weights)
        if self._gaps is None:
            return value, slopes
        share, (further, further_slopes) = self._gaps[0], self._gaps[1].mean(weights, demand)
        return value + share * further, slopes + share * further_slopes

    def information(self, weights: Array, whole: Array) -> Array:
        steps = _STEP * np.eye(len(weights))
        own = np.array([self._of_whole(weights + step)[1] - self._of_whole(weights - step)[1] for step in steps])
        hidden = 0 if self._gaps is None else self._gaps[0] * (whole - self._gaps[1].information(weights, whole))
        return np.asarray(whole - (own + own.T).reshape(whole.shape) / (4 * _STEP) - hidden)


def _first_weights(solver: WickSolver, shares: Array) -> Array:
    """Give weights that allow each state that has a share, and as few others as is simple. All entries are >= 0.

    1 over the distance of two points on a circle has only positive Pfaffians.
    """
    weights = np.zeros(solver.weight_count)
    for block, places in solver.blocks:
        first, second = np.triu_indices(block.degree, 1)
        by_distance = 0.5 / np.sin(np.pi * (second - first) / max(block.degree, 1))
        is_seen = shares[block.columns] > 0
        pairs = by_distance * is_seen[:, vertex_tables.pair_states(block.degree)]
        tables = vertex_tables.wick_table(np, block.degree, pairs)
        falls_short = ((tables < 0) | (is_seen & (tables <= 0))).any(axis=1)
        weights[places] = np.where(falls_short[:, None], by_distance, pairs)
    return weights


def _edge_scalings(solver: WickSolver, is_free: Array) -> coo_array:
    """Give [edge, free weight]. A factor on the pairs at one end of an edge is undone by its inverse at the other."""
    ends = np.concatenate([each[is_free] for each in embedding_of(solver.graph).pairs])
    columns = np.tile(np.arange(is_free.sum()), 2)
    return coo_array((1 - 2.0 * (ends % 2), (ends >> 1, columns)), (solver.graph.edge_count, is_free.sum()))


def fit_pair_weights(
    solver: WickSolver, given: Array | None, shares: Array, observed: Observed, options: Options
) -> Fit:
    """`shares` is [entry of the tables]: how often the samples without gaps have it, over the weight of all samples."""
    has_gaps = np.zeros(0, bool) if observed.states is None else np.asarray((observed.states < 0).any(axis=1))
    first = _first_weights(
        solver, shares + (has_gaps.any() or options.l2 > 0) * (_tables(solver, np.ones(solver.weight_count), True) > 0)
    )
    question, is_free, tables = Question(has_evidence=given is not None), first > 0, _tables(solver, first)
    sums = ModelSums(solver, question, given, is_free, takes_exponentials=True)
    gaps = None
    if observed.states is not None and has_gaps.any():
        counts = observed.counts[has_gaps]
        gaps = counts.sum() / observed.total, ByEvidence(sums, observed.states[has_gaps], counts)
    true_term = term = _WholeSamples(sums, solver, shares, gaps)
    is_possible = (tables > 0) & (True if given is None else solver.table_layout.agreeing(given)[0])
    if (is_possible & (shares == 0)).any():
        rows = GivenRows.of(solver.natural_rows(solver.read(first)), given=given)
        chances = solver.natural.in_parts(question, rows, lambda part: part.derivatives(Demand(gradient=True))[1][0])
        share = _MIXED_IN / max(observed.total or _SAMPLES_BEHIND_MOMENTS, 1)
        mixed = (1 - share) * shares + share * np.where(is_possible, chances.clip(0), 0)
        term = _WholeSamples(sums, solver, mixed, gaps and ((1 - share) * gaps[0], gaps[1]))
    start, means = np.log(first[is_free]), np.zeros(solver.weight_count)
    for block, places in solver.blocks:
        entries = block.columns[:, vertex_tables.pair_states(block.degree)]
        means[places] = shares[entries]
        if observed.start is not None:
            own = np.zeros(solver.weight_count)
            own[places] = observed.start[entries] - observed.start[block.columns[:, :1]]
            is_taken = np.isin(np.arange(solver.weight_count), places) & np.isfinite(own)
            start[is_taken[is_free]] = own[is_taken & is_free]
    variances, numbers = np.maximum(means * (1 - means), 1e-3)[is_free], np.flatnonzero(is_free)
    data = Data(
        sums,
        means[is_free],
        variances,
        lambda each: f"pair {numbers[each]}",
        term,
        start,
        _edge_scalings(solver, is_free),
    )
    found, demand = solve(data, options, observed.total, is_inside=True), Demand(gradient=True)
    weights = sums.weights(np.exp(found.weights))
    likelihood = found.log_likelihood + true_term.mean(found.weights, demand)[0] - term.mean(found.weights, demand)[0]
    errors = (
        None if found.standard_errors is None else sums.weights(found.standard_errors * np.exp(found.weights), np.inf)
    )
    return replace(found, weights=weights, log_likelihood=likelihood, standard_errors=errors)
