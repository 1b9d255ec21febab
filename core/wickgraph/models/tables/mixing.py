"""Evidence on edges whose values the gauge mixes.

In the gauged basis, fixing such an edge is a full 2 x 2 matrix. Its diagonal part and the rest are each a matchgate,
so k edges make a sum of 2^k networks. Those with an odd number of the second kind in some component are 0.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wickgraph.accuracy.ladder import Outcome, Rung, climb, renumbered
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.models.tables.layout import Layout
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.embedding import components

_TOLERANCES = (1e-2, 1e-4)  # of a term, as shares of the demand's
_WORST_CONDITION = 1e3  # of the gauge on a fixed edge


class NeedsContraction(WickgraphError):
    """The Pfaffian cannot answer this, but a contraction could. The message gives the reason."""


def _terms(layout: Layout, gauge: TableReduction, row: Array, given: Array) -> Array:
    """Give [term, entry] tables whose sums add up to that under the evidence."""
    edges, graph = np.flatnonzero(given >= 0), layout.graph
    bases = gauge.whole_gauge()[edges, 0]
    if not (np.linalg.cond(bases) < _WORST_CONDITION).all():
        raise NeedsContraction("precision_limit", "given: the gauge is nearly singular on one of these edges.")
    inverses = np.linalg.inv(bases)
    gauged = bases * np.eye(2)[given[edges], None] @ inverses
    parts = np.stack([gauged * np.eye(2), gauged * (1 - np.eye(2))], axis=1)
    kinds = [np.flatnonzero(own.any(axis=(1, 2))) for own in parts]
    if (bits := sum(len(own) - 1 for own in kinds)) > (limit := 2 * budget.current().max_genus):
        cost = f"2^{bits} Pfaffians, and the limit is 2^{limit}"
        raise NeedsContraction("genus_limit", f"given: the gauge mixes the values of these edges, so Z takes {cost}.")
    component = components(graph.vertex_count, graph.edge_indices)[1][graph.edge_indices[edges, 0]]
    matrices, terms = np.tile(np.eye(2, dtype=gauged.dtype), (graph.edge_count, 1, 1)), []
    for choice in itertools.product(*kinds):
        budget.checkpoint()
        if not (np.bincount(component, choice) % 2).any():
            matrices[edges] = inverses @ parts[np.arange(len(edges)), choice] @ bases
            terms.append(layout.transformed(np, row, 0, matrices))
    return np.array(terms)


def mixed_sum(
    layout: Layout,
    gauge: TableReduction,
    settle: Callable[[Rows, Demand], Settled],
    row: Array,
    given: Array,
    demand: Demand,
) -> Settled:
    """Give ln Z of one row of tables under evidence. `settle` sums tables that this gauge serves."""
    terms = _terms(layout, gauge, row, given)
    rounding = 2.0**-50 * _WORST_CONDITION**0.5 * np.sum(given >= 0)

    @np.errstate(all="ignore")
    def attempt(share: float, _: Ints) -> Outcome:
        with renumbered(np.zeros(len(terms), np.int64)):
            each = settle(Rows.of(terms), Demand(max(demand.tolerance * share, 1e-14)))
        sizes = np.exp(each.log_z - each.log_z.max())
        total = each.sign @ sizes if np.iscomplexobj(row) else (each.sign @ sizes).real
        log_z, error = np.log(np.abs([total])) + each.log_z.max(), (each.error + rounding) @ sizes / np.abs([total])
        settled = replace(each[np.zeros(1, np.int64)], log_z=log_z, sign=np.sign([total]), error=error)
        return Outcome(settled, error <= demand.allowed_error(log_z))

    found = climb(np.arange(1), [Rung(partial(attempt, share)) for share in _TOLERANCES], may_fail=True)
    if not found.good[0]:
        raise NeedsContraction("precision_limit", "given: this evidence is so unlikely that its Pfaffians cancel.")
    return found.answers  # type: ignore[no-any-return]
