"""The Potts model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.models.distribution.in_jax import Distribution
from wickgraph.models.model import Model
from wickgraph.models.potts.solver import PottsSolver
from wickgraph.topology.graph import GraphLike, as_graph

if TYPE_CHECKING:
    import jax


class Potts(Model):
    """Each vertex has a state from 0 to `states` - 1, and a state of the graph weighs exp(beta (couplings + fields)).

    A row holds a coupling J for each edge, which counts if its ends agree. `fields` is [vertex, state], with any
    leading axes, or a dict by vertex. A term of -inf forbids what it weighs. `given` is a dict by vertex, `marginals`
    are [row, vertex, state], and a correlation is the probability that all its vertices have one state.

    The default `method` is "auto", which is exact on a narrow graph, and a Pfaffian for two states without fields.
    A wide planar graph needs "mps".

    Args:
        graph: The graph.
        states: How many states a vertex has.
        tables: If true, a row holds `states`^2 terms for each edge. Its first vertex's state is the more significant
            digit.

    >>> triangle = wg.Potts([(0, 1), (1, 2), (2, 0)], 4)
    >>> print(np.exp(triangle.evaluate(-np.inf).log_z))  # its proper colourings
    [24.]
    """

    __solver__ = PottsSolver

    def __init__(self, graph: GraphLike, states: int, tables: bool = False) -> None:
        self._hold(solver := PottsSolver(as_graph(graph), states, tables))
        self.states = solver.count

    def log_z(  # type: ignore[override]
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        checked: bool = True,
        method: str = "auto",
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> jax.Array:
        accuracy = {"tolerance": tolerance, "atol": atol}
        return super().log_z(weights, beta=beta, fields=fields, checked=checked, method=method, given=given, **accuracy)

    def distribution(  # type: ignore[override]
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        method: str = "auto",
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> Distribution:
        return super().distribution(
            weights, beta=beta, fields=fields, method=method, given=given, tolerance=tolerance, atol=atol
        )
