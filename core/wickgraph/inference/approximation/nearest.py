"""In the gauge of belief propagation, the empty states multiply to the Bethe estimate, and pairs are Wick weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference.approximation.spins import as_wick_model
from wickgraph.inference.rough_sums import RoughSum, rough_sum, rough_sum_of_spins
from wickgraph.inputs.numbers import Weights, read_real_row
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.models.ising.beliefs import fixed_point
from wickgraph.models.ising.free_spins import FreeSpins, one_row
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.wick_estimate import estimate_slopes, even_loops, wick_couplings
from wickgraph.models.model import Model
from wickgraph.models.problem import host_of, require_arguments
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.beliefs import Folded
from wickgraph.models.tables.model import Tables
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.solver import TableSolver
from wickgraph.models.wick.model import Wick
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import Graph, GraphLike, embedding_of

_SWEEPS = 1000
_FIXED_POINT = 1e-9


@dataclass(frozen=True)
class Approximation(Tabular):
    """What `approximate` returns.

    Attributes:
        log_z: The best estimate of ln|Z|. For spins it is never below the weight of a state that was seen.
        bethe: The Bethe estimate, from belief propagation.
        wick: ln|Z| of the nearest Wick model, without corrections.
        last_correction: If `corrected`, the estimated error of `log_z`. Otherwise it is how far `wick` lies from
            `bethe`, which is only a guide to the error.
        converged: Whether belief propagation reached a fixed point.
        is_exact: Whether the model was verified to be of Wick form.
        weights: [weight] The row of the nearest Wick model.
        gauge: [edge, 2, 2, 2] The gauge that leads to it.
        corrected: Whether `log_z` and `marginals` come from a matrix product state.
        marginals: [vertex] For an Ising model, an estimate of each spin's mean.
    """

    log_z: float
    bethe: float
    wick: float
    last_correction: float
    converged: bool
    is_exact: bool
    weights: Array
    gauge: Array
    corrected: bool = False
    marginals: Array | None = None

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        shape = () if self.marginals is None else self.marginals.shape
        return shape, {name: value for name, value in vars(self).items() if name not in ("weights", "gauge")}


def _belief_gauge(model: TableSolver, row: Array) -> tuple[TableReduction, bool]:
    blocks, count = model.reduction.blocks, model.graph.edge_count
    folded = Folded.of(blocks, row, model.edge_tables.floats)
    start = 1 + np.random.default_rng(0).uniform(0, 0.1, (2 * count, 2))  # a symmetric start would stay so
    singles = [np.broadcast_to(vertex_tables.state_bits(b.degree).sum(axis=1) == 1, b.columns.shape) for b in blocks]
    gauge, stray = folded.polished(folded.belief_gauge(start, _SWEEPS), singles)
    return TableReduction(embedding_of(model.graph), model.edge_tables, Weights(gauge, gauge)), stray < _FIXED_POINT


def _as_wick(reduction: TableReduction, row: Array) -> tuple[float, Array, Array]:
    """The Bethe estimate, the Wick weights and the whole gauge."""
    reduced = reduction.reduce(np, row.astype(reduction.second_ends.floats.dtype)[None])
    return float(np.log(np.abs(reduced.factors)).sum()), reduced.atoms[0], reduction.whole_gauge()


def _exactly(model: TableSolver, tables: Any) -> float | None:
    try:
        return float(model.gauged.settle(Rows(model.read(tables)), Demand()).log_z[0])
    except WickgraphError as error:
        if error.code != "not_wick_form":
            raise
    return None


def _require_plane(embedding: Embedding) -> None:
    if embedding.genus > 0:
        raise WickgraphError("not_planar", "The corrections need a planar graph. Set corrections to false.")


def _no_estimate() -> WickgraphError:
    return WickgraphError(
        "no_estimate",
        'tables: belief propagation estimates Z as 0, which it may be. Evaluate with method="auto".',
    )


def _with_sweep(found: Approximation, swept: RoughSum) -> Approximation:
    return replace(found, log_z=swept.log_z, last_correction=swept.error, corrected=True)


def _of_tables(model: TableSolver, tables: Any, corrections: bool) -> Approximation:
    row = read_real_row(model.read(tables).floats, model.weight_count, model.layout, "tables")
    exact, (reduction, converged) = _exactly(model, tables), _belief_gauge(model, row)
    bethe, weights, gauge = _as_wick(reduction, row)
    if exact is not None:
        own, weights, gauge = _as_wick(model.gauged.gauge_for(model.read(tables)) or model.reduction, row)
        bethe = bethe if converged and np.isfinite(bethe) else own
        return Approximation(exact, bethe, exact, 0.0, True, True, np.nan_to_num(weights), gauge)
    if not np.isfinite(np.r_[bethe, weights]).all():
        raise _no_estimate()
    if not np.isfinite(wick := bethe + float(Wick(model.graph).evaluate(weights).log_z[0])):
        raise _no_estimate()
    found = Approximation(wick, bethe, wick, abs(wick - bethe), converged, False, weights, gauge)
    if not corrections:
        return found
    _require_plane(embedding := reduction.embedding)
    entries = np.r_[row, model.edge_tables.floats.ravel()] if model.has_edge_tables else row
    swept = rough_sum(model.family, embedding.vertex_count, embedding.edges, entries, False)
    return _with_sweep(found, swept) if swept and swept.improves_on(found.log_z) else found


def _of_spins(graph: Graph, model: FreeSpins, pins: Array, corrections: bool) -> Approximation:
    embedding = embedding_of(graph)
    beliefs, state = fixed_point(graph.edge_indices, model.couplings, model.fields)
    couplings, bethe, is_exact = wick_couplings(beliefs), beliefs.bethe + model.constant, not model.fields.any()
    (loops,), (by_coupling,) = even_loops(graph, couplings[None], True)
    means = estimate_slopes(beliefs, couplings, by_coupling)[1]
    means = np.where(np.isfinite(means) & beliefs.is_fixed, means.clip(-1, 1), np.tanh(beliefs.whole))
    wick, size = bethe + float(loops), 0.0 if is_exact else abs(float(loops))
    found = Approximation(
        wick, bethe, wick, size, beliefs.is_fixed, is_exact, *as_wick_model(embedding, beliefs, couplings)
    )
    if not is_exact and wick < state.log_weight + model.constant:
        found, means = replace(found, log_z=state.log_weight + model.constant), state.spins.astype(float)
    if corrections and not is_exact:
        _require_plane(embedding)
        swept = rough_sum_of_spins(graph.edge_indices, model.couplings, model.fields)
        if swept and swept.improves_on(found.log_z - model.constant):
            log_z = max(swept.log_z, state.log_weight) + model.constant
            found, means = _with_sweep(found, swept._replace(log_z=log_z)), swept.slopes
    return replace(found, marginals=np.where(pins, pins, means))


@isolated
@np.errstate(all="ignore")
def approximate(
    graph: GraphLike | Ising | Tables,
    tables: WeightsLike | None = None,
    corrections: bool = True,
    *,
    edge_tables: NumbersLike | None = None,
    weights: WeightsLike | None = None,
    fields: FieldsLike | None = None,
    beta: float | None = None,
    given: GivenLike | None = None,
) -> Approximation:
    """Estimate ln|Z| of a planar model that is not a Pfaffian: spins in any fields, or any real edge-binary tables.

    Args:
        graph: An `Ising` or `Tables` model, or the graph of the tables.
        tables: [edge] couplings for an Ising model, or one row of `Tables`.
        corrections: Whether to improve on the nearest Wick model by a matrix product state with a small bond.
        edge_tables: [edge, 2, 2], if the tables of a bare graph have them.
        weights: Another name for `tables`.
        fields, beta, given: For an Ising model, one row of each, as in `Ising.evaluate`.

    Returns:
        The estimates, and the nearest Wick model.

    >>> found = wg.approximate(wg.Ising(wg.Graph.lattice("square", (4, 4))), 0.2, fields=0.1)
    >>> print(f"{found.bethe:.3f} {found.log_z:.3f}", found.marginals[:2].round(2))
    11.728 11.741 [0.17 0.2 ]
    """
    if (tables is None) == (weights is None) and not (tables is None and isinstance(graph, Ising)):
        raise WickgraphError("invalid_weights", "Give the model's numbers once, as tables or as weights.")
    numbers = weights if tables is None else tables
    if isinstance(graph, Model) and edge_tables is not None:
        raise WickgraphError("invalid_request", "edge_tables go with a bare graph. Leave them out beside a model.")
    model = graph if isinstance(graph, Model) else Tables(graph, edge_tables)
    solver = host_of(model, "approximate").solver
    if not isinstance(solver, TableSolver):
        return _of_spins(
            solver.graph, *one_row(model, "approximate", numbers, beta=beta, fields=fields, given=given), corrections
        )
    require_arguments(solver, beta=beta, fields=fields, given=given)
    solver.require_plain("approximate")
    if given is not None:
        raise WickgraphError("unsupported_model", "given: approximate takes none for tables. Set their entries to 0.")
    if solver.alphabet != 2:
        message = 'approximate needs tables with an alphabet of 2. Evaluate larger ones with method="auto".'
        raise WickgraphError("unsupported_model", message)
    return _of_tables(solver, numbers, corrections)
