"""Fits of the models whose terms are entries of tables: on the vertices, or for Potts on the edges."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, hstack, vstack

from wickgraph.inference import moments
from wickgraph.inference.likelihood import Data
from wickgraph.inference.missing import ByEvidence
from wickgraph.inference.model_sums import ModelSums
from wickgraph.inference.one_fit import Fit, Observed, Options, solve
from wickgraph.inference.wick_fits import fit_pair_weights
from wickgraph.inputs.states import require_none
from wickgraph.models.asking import Question
from wickgraph.models.part import StatePart
from wickgraph.models.potts.solver import PottsSolver
from wickgraph.models.problem import Problem
from wickgraph.models.solver import StateSolver
from wickgraph.models.tables.solver import TableSolver
from wickgraph.models.wick.model import WickSolver
from wickgraph.routes.choice import CONTRACTION, MPS, PFAFFIAN, known_embedding
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError

_STATISTICS_AT_ONCE = 1 << 20
_NUDGE = 0.05  # with gaps, equal weights may be a saddle


def _shares(solver: StateSolver[StatePart], question: Question, observed: Observed) -> Array:
    """Give the mean of each natural weight's statistic. Samples with gaps add nothing."""
    count = len(solver.terms(question))
    if observed.states is None:
        return moments.read_shares(observed.moments, count)
    totals = np.zeros(count)
    for some in workers.chunks_of(
        np.flatnonzero((observed.states >= 0).all(axis=1)), _STATISTICS_AT_ONCE // (count + 1) + 1
    ):
        totals += observed.counts[some] @ solver.statistics(np, question, observed.states[some])
    return totals / observed.total


def _has_gaps(observed: Observed) -> bool:
    return observed.states is not None and bool((observed.states < 0).any())


def _gauge(tables: Ints, owners: Ints, values: Ints, is_free: Array) -> coo_array:
    """Give the directions that change no probability: a constant on a table, and a term that moves between two.

    Each weight is in one of `tables`. `owners` is [weight, place] its variables or -1, and `values` has their values.
    """
    weight, place = np.nonzero(owners >= 0)
    keys = np.c_[owners[weight, place], values[weight, place], tables[weight], place]
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    groups = coo_array((np.ones(len(weight)), (group.ravel(), weight)), (len(distinct), len(tables))).tocsr()
    alike = np.flatnonzero((distinct[1:, :2] == distinct[:-1, :2]).all(axis=1))
    constants = coo_array(
        (np.ones(len(tables)), (tables, np.arange(len(tables)))), (tables.max(initial=0) + 1, len(tables))
    )
    return coo_array(vstack([constants, groups[alike + 1] - groups[alike]]).tocsc()[:, is_free])


def _fit_logarithms(sums: ModelSums, shares: Array, gauge: coo_array, observed: Observed, options: Options) -> Fit:
    assert sums.is_free is not None
    means, numbers = shares[sums.is_free], np.flatnonzero(sums.is_free)
    start = None if observed.start is None else np.nan_to_num(observed.start[sums.is_free], neginf=0)
    data = Data(
        sums, means, np.maximum(means * (1 - means), 1e-3), lambda each: f"term {numbers[each]}", None, start, gauge
    )
    if observed.states is not None and _has_gaps(observed):
        nudge = _NUDGE * np.random.default_rng(0).normal(size=len(means))
        data = data._replace(
            completion=ByEvidence(sums, observed.states, observed.counts), start=nudge if start is None else start
        )
    found = solve(
        data, options, observed.total, resolution=moments.resolution_of(shares) if observed.states is None else 0
    )
    errors = None if found.standard_errors is None else sums.weights(found.standard_errors, np.inf)
    return replace(found, weights=sums.weights(found.weights), standard_errors=errors)


def fit_potts(solver: PottsSolver, posed: Problem, observed: Observed, options: Options) -> Fit:
    graph, count, width = solver.graph, solver.count, solver.weight_count
    is_free = (np.arange(posed.rows.weights.floats.shape[1]) < width) | (posed.rows.weights.floats[0] != 0)
    shares, fields = _shares(solver, posed.question, observed), np.flatnonzero(is_free[width:])
    if options.l2 == 0 and not _has_gaps(observed) and posed.rows.given is None:
        is_loop = np.equal(*graph.edge_indices.T).repeat(width // max(graph.edge_count, 1))
        if len(
            unseen := np.flatnonzero(np.isin(shares, (0, 1)) & is_free & ~np.pad(is_loop, (0, len(shares) - width)))
        ):
            raise moments.diverges(
                f"what term {unseen[0]} weighs is {'always' if shares[unseen[0]] else 'never'} seen", unseen
            )
    vertices, values = np.divmod(np.arange(len(shares) - width), count)
    tables, owners, digits = graph.edge_count + vertices, np.c_[vertices, 0 * vertices - 1], np.c_[values, values]
    is_table = np.ones(len(shares), bool) if solver.has_tables else np.arange(len(shares)) >= width
    if solver.has_tables:
        edges, cells = np.divmod(np.arange(width), count**2)
        tables, owners, digits = (
            np.r_[edges, tables],
            np.r_[graph.edge_indices[edges], owners],
            np.r_[np.c_[cells // count, cells % count], digits],
        )
    gauge = _gauge(tables, owners, digits, is_free[is_table])
    gauge = coo_array(hstack([coo_array((gauge.shape[0], np.sum(~is_table))), gauge]))
    found = _fit_logarithms(
        ModelSums(solver, posed.question, posed.rows.given, is_free), shares, gauge, observed, options
    )
    errors = found.standard_errors
    return Fit(
        found.weights[:width],
        found.log_likelihood,
        found.converged,
        found.weights[width:].reshape(-1, count) if len(fields) else None,
        None if errors is None else errors[:width],
        None if errors is None or not len(fields) else errors[width:].reshape(-1, count),
    )


def _is_odd(solver: WickSolver) -> Array:
    return np.asarray((solver.table_layout.digits == 1).sum(axis=1) % 2 == 1)


def fit_wick(solver: WickSolver, posed: Problem, observed: Observed, options: Options) -> Fit:
    shares = _shares(solver, posed.question, observed)
    require_none((shares > 0) & _is_odd(solver), "moments", "is that of an odd number of edges at a vertex. Give 0")
    return fit_pair_weights(solver, posed.rows.given, shares, observed, options)


def _fit_in_wick_form(solver: TableSolver, posed: Problem, observed: Observed, options: Options) -> Fit | None:
    """Each sample differs from a typical one by an even subgraph, if tables of Wick form can have drawn them."""
    states = observed.states
    if (
        states is None
        or solver.alphabet != 2
        or known_embedding(solver.graph) is None
        or (states < 0).any(axis=1).all()
    ):
        return None
    whole, wick, layout = states[(states >= 0).all(axis=1)], WickSolver(solver.graph), solver.table_layout
    reference = whole[(whole @ (2 * whole.mean(axis=0) - 1)).argmax()]
    flipped = observed._replace(states=np.where(states < 0, states, states ^ reference))
    shares = _shares(wick, Question(), flipped)
    if (shares[_is_odd(wick)] > 0).any():
        return None
    if options.has_errors:
        raise WickgraphError("invalid_data", 'standard_errors: tables of Wick form are not free. Use method="auto".')
    firsts = layout.starts[layout.vertex]
    turned = firsts + ((np.arange(len(firsts)) - firsts) ^ (layout.chosen(reference[None])[0, layout.vertex] - firsts))
    flipped = flipped._replace(start=None if observed.start is None else observed.start[turned])
    given = None if posed.rows.given is None else np.where(posed.rows.given < 0, -1, 0).astype(np.int8)
    found = fit_pair_weights(wick, given, shares, flipped, replace(options, has_errors=False))
    return replace(found, weights=wick.natural_rows(wick.read(found.weights))[0, turned])


def fit_tables(solver: TableSolver, posed: Problem, observed: Observed, options: Options) -> Fit:
    """An entry that no sample has gets the weight 0."""
    if solver.has_edge_tables:
        raise WickgraphError("unsupported_model", "edge_tables: the fitted tables take their place. Leave them out.")
    found = _fit_in_wick_form(solver, posed, observed, options) if posed.question.method == PFAFFIAN else None
    if found is None:
        shares, layout = _shares(solver, posed.question, observed), solver.table_layout
        is_free = (shares > 0) | _has_gaps(observed) | (options.l2 > 0)
        question = posed.question._replace(method=MPS if posed.question.method == MPS else CONTRACTION)
        sums = ModelSums(solver.natural, question, posed.rows.given, is_free, -np.inf)
        found = _fit_logarithms(
            sums, shares, _gauge(layout.vertex, layout.ends >> 1, layout.digits, is_free), observed, options
        )
    if solver.log_weights:
        return found
    weights, errors = np.exp(found.weights), found.standard_errors
    return replace(
        found, weights=weights, standard_errors=None if errors is None else errors * np.where(weights, weights, 1)
    )
