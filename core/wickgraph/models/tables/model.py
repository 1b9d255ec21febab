"""A general edge-binary model, which is solvable when a gauge brings its tables to Wick form."""

import numpy as np

from wickgraph.inputs.types import NumbersLike
from wickgraph.models.model import Model
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.solver import TableSolver
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import GraphLike, as_graph


class Tables(Model):
    """The sum over the edges' values of the product of a table at each vertex.

    A row holds alphabet^degree entries for each vertex, whose lowest edge is the most significant digit.

    Args:
        graph: The graph.
        edge_tables: [edge, alphabet, alphabet]. With these, the two ends of an edge have their own values.
        gauge: [edge, 2, 2, 2], which brings the tables to Wick form. Without it, one is searched for in each call.
        alphabet: The number of values of an edge.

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
    ) -> None:
        self._solver = TableSolver(as_graph(graph), edge_tables, gauge, alphabet)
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
        reduction = self._solver.gauge_for(self._solver.read(weights).take([0]))
        if reduction is None:
            raise WickgraphError("not_wick_form", "weights: every state has weight 0, so Z = 0 and no gauge is needed.")
        second = reduction.second_ends.floats
        return np.stack([vertex_tables.inverse_of(second).swapaxes(1, 2), second], axis=1)
