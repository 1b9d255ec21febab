"""The stand-in for very cold dimers: the same model without the edges that a warmer sweep proves to be rare.

Factors at the vertices cannot keep the terms round odd cycles from cancelling, and second derivatives are tiny on any
graph. But so few edges are left that those cost little.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, climb, none_good, renumbered
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.route import Drawing, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.handles import surface_embedding
from wickgraph.inputs.numbers import Weights
from wickgraph.models.edges.solver import on_all_edges
from wickgraph.models.freezing import (
    CLEAR_COOLING,
    FOR_ODDS,
    LARGEST_CHANCE,
    LEAST_COOLING,
    chance_for,
    for_a_stand_in,
    is_cold_enough,
    log_odds_against,
    rare_events,
    shares_to_try,
    typical_size,
    with_states_left_out,
)
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, spanning_forest

_FEWEST_EDGES = 50  # with fewer, balls cost less than a stand-in
_MOST_EDGES_LEFT = 0.6  # of those outside a matching
_LARGEST_SUM = 1e300  # of the sizes of the log-weights


class DimerModel(Protocol):
    """What is needed here of the reduction, whose own rungs use this module."""

    embedding: Embedding
    is_polynomial: bool

    def on(self, embedding: Embedding, logarithmic: bool) -> Any: ...  # another of its kind


@dataclass(frozen=True)
class Thinned:
    route: Route
    row: Rows
    is_kept: Array  # [edge]
    chance: float  # a bound on that of the matchings that are left out


@np.errstate(all="ignore")
def _logarithms(model: DimerModel, rows: Rows) -> Array:
    weights = np.asarray(rows.scaled())
    return np.asarray(np.log(weights) if model.is_polynomial else weights)


def _spread(logs: Array) -> float:
    return typical_size(logs - np.median(logs))


@np.errstate(all="ignore")
def may_thin(model: DimerModel, rows: Rows, cooling: float = LEAST_COOLING) -> Array:
    """Say [row] whether all weights are positive, and far enough apart."""
    if rows.is_complex or len(model.embedding.edges) < _FEWEST_EDGES or budget.current().max_bits <= FLOAT_BITS:
        return np.zeros(len(rows), bool)
    logs = np.broadcast_to(_logarithms(model, rows), (len(rows), len(model.embedding.edges)))
    found = np.abs(logs).sum(axis=1) < _LARGEST_SUM
    if model.is_polynomial:
        found &= logs.min(axis=1) > math.log(np.finfo(float).tiny)  # or else their floats have lost digits
    for row in np.flatnonzero(found):
        spread = _spread(logs[row])
        found[row] = spread > 1 and is_cold_enough(model.embedding.vertex_count, spread, cooling)
    return np.asarray(found)


def _log_odds(model: DimerModel, logs: Array) -> Array:
    """Bound [edge] ln of the odds of the matchings that have it, against the heaviest one."""
    route = model.on(model.embedding, True).around_heaviest(logs)
    with renumbered(np.zeros(1, np.int64)):
        warm = climb(Rows.of(logs), route.own_rungs(LogZ(FOR_ODDS))).answers
    rounding = 2.0**-49 * (np.abs(logs) + 1).sum()
    return log_odds_against(math.fsum(logs[route.matching]), rounding, warm.gradient[0], warm)


def thinned(model: DimerModel, row: Rows, largest_chance: float) -> Thinned | None:
    """Find the stand-in of one row, if it has one."""
    embedding, matched = model.embedding, model.embedding.vertex_count // 2
    if len(embedding.edges) == matched or not may_thin(model, row)[0]:
        return None
    logs, least_before = _logarithms(model, row)[0], np.inf
    for share in shares_to_try(embedding.vertex_count, _spread(logs)):
        log_odds = _log_odds(model, share * logs)
        is_rare, chance = rare_events(log_odds, share, largest_chance)
        if (~is_rare).sum() - matched < _MOST_EDGES_LEFT * (len(logs) - matched):
            break
        if (entropy := log_odds.max()) > 0.75 * least_before:  # many matchings tie, at any temperature
            return None
        least_before = entropy
    else:
        return None
    if (rest := surface_embedding(embedding.vertex_count, embedding.edges[~is_rare], embedding.genus)) is None:
        return None
    directions = None if row.directions is None else np.asarray(row.directions)[:, ~is_rare]
    weights = Weights(*(np.asarray(part)[:, ~is_rare] for part in row.weights))
    own = replace(row, weights=weights, directions=directions)
    return Thinned(model.on(rest, not model.is_polynomial), own, ~is_rare, chance)


@cached
def _has_odd_cycle(embedding: Embedding) -> bool:
    forest = spanning_forest(embedding.vertex_count, embedding.edges)
    return bool(forest.around_cycles(embedding.edges, np.ones(len(embedding.edges), np.int64)).any())


def thinning_rungs(model: DimerModel, attempt: Callable[[Rows], Outcome], is_variance: bool) -> tuple[Rung, Rung]:
    """Make one rung to go before long numbers, for rows that those will not settle, and one to go before balls."""

    def is_hopeless(rows: Rows) -> Array:
        if is_variance or _has_odd_cycle(model.embedding):
            return may_thin(model, rows, CLEAR_COOLING)
        return np.zeros(len(rows), bool)

    early = Rung(attempt, suits=is_hopeless, is_slow=True)
    return early, early._replace(suits=lambda rows: may_thin(model, rows) & ~is_hopeless(rows))


def thinned_log_z(model: DimerModel, demand: Demand, row: Rows) -> Outcome:
    """Settle ln Z and its derivatives by log-weights."""
    if (found := thinned(model, row := row[np.zeros(1, np.int64)], chance_for(demand))) is None:
        return none_good(row)
    settled = found.route.settle(found.row, for_a_stand_in(demand))
    if demand.order:
        settled.derivatives = on_all_edges(settled.derivatives, found.is_kept)
    return with_states_left_out(settled, found.chance, row.directions, demand)


def thinned_samples(model: DimerModel, row: Rows, drawing: Drawing) -> Array | None:
    """Draw [sample, edge]. Without odd cycles that needs no stand-in."""
    tolerance = drawing.tolerance / 2
    if not (may_thin(model, row)[0] and _has_odd_cycle(model.embedding)):
        return None
    if (found := thinned(model, row, min(LARGEST_CHANCE, tolerance))) is None:
        return None
    return on_all_edges(found.route.draw(found.row, replace(drawing, tolerance=tolerance))[0], found.is_kept)
