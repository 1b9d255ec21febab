"""A general edge-binary model, which is solvable when a gauge brings its tables to Wick form."""

from typing import Any

import numpy as np

from wickgraph.inputs.types import NumbersLike
from wickgraph.models.evaluation import loaded_jax
from wickgraph.models.model import Model
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.gauge import read_gauge, read_matrices
from wickgraph.models.tables.solver import TableSolver
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph, GraphLike, as_graph


def _is_traced(values: Any) -> bool:
    jax = loaded_jax()
    return bool(getattr(values, "requires_grad", False) or (jax and isinstance(values, jax.core.Tracer)))


def _with_traced_edge_tables(
    graph: Graph, edge_tables: Any, gauge: Any, alphabet: int, log_weights: bool
) -> TableSolver:
    """The framework takes them into the tables of their second vertices, so only the first ends' gauge is left."""
    if gauge is not None:
        first = read_gauge(gauge, graph.edge_count).floats[:, 0]
        gauge = np.stack([first, vertex_tables.inverse_of(first).swapaxes(1, 2)], axis=1)
    solver = TableSolver(graph, None, gauge, alphabet, log_weights)
    solver.require_plain("edge_tables")
    read_matrices(np.zeros(tuple(edge_tables.shape)), solver.edge_tables.floats.shape, "edge_tables")
    solver.traced_edge_tables = edge_tables
    return solver


class Tables(Model):
    """The sum over the edges' values of the product of a table at each vertex.

    A row holds alphabet^degree entries for each vertex, whose lowest edge is the most significant digit.

    Args:
        graph: The graph.
        edge_tables: [edge, alphabet, alphabet]. With these, the two ends of an edge have their own values, and a
            state holds those of the first ends. They may be traced, for a gradient by them in JAX or PyTorch.
        gauge: [edge, 2, 2, 2], which brings the tables to Wick form. Without it, one is searched for in each call.
        alphabet: The number of values of an edge.
        log_weights: If true, rows hold the entries' logarithms, with -inf for 0, and derivatives are by those.

    >>> wg.Tables([(0, 1), (1, 2), (2, 0)]).evaluate([1, 0, 0, 2] * 3, ["exact"]).exact  # 1 + 2^3
    [9]
    """

    __solver__ = TableSolver

    def __init__(
        self,
        graph: GraphLike,
        edge_tables: NumbersLike | None = None,
        gauge: NumbersLike | None = None,
        alphabet: int = 2,
        *,
        log_weights: bool = False,
    ) -> None:
        if _is_traced(edge_tables):
            self._solver = _with_traced_edge_tables(as_graph(graph), edge_tables, gauge, alphabet, log_weights)
        else:
            self._solver = TableSolver(as_graph(graph), edge_tables, gauge, alphabet, log_weights)
        self._hold(self._solver)
        self.alphabet = self._solver.alphabet

    @isolated
    def find_gauge(self, weights: NumbersLike) -> Array:
        """Find a gauge that brings tables to Wick form. The unchecked sweep needs one as `gauge` under `jit`.

        Args:
            weights: [weight], or [row, weight] of which the first row counts.

        Returns:
            [edge, 2, 2, 2].

        >>> wg.Tables([(0, 1), (1, 2), (2, 0)]).find_gauge([1, 0, 0, 2] * 3).shape
        (3, 2, 2, 2)
        """
        self._solver.require_binary("find_gauge")
        self._solver.require_plain("find_gauge")
        reduction = self._solver.gauged.gauge_for(self._solver.read(weights).take([0]))
        if reduction is None:
            raise WickgraphError("not_wick_form", "weights: every state has weight 0, so Z = 0 and no gauge is needed.")
        second = reduction.second_ends.floats
        return np.stack([vertex_tables.inverse_of(second).swapaxes(1, 2), second], axis=1)
