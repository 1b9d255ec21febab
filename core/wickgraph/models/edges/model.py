"""The public functions of a model whose states are sets of edges."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import GivenLike, NumbersLike, WeightsLike
from wickgraph.models.asking import Accuracy
from wickgraph.models.distribution.in_jax import Distribution, jax_distribution
from wickgraph.models.edges.solver import EdgeSolver
from wickgraph.models.evaluation import evaluate
from wickgraph.models.model import Model, estimated, in_jax
from wickgraph.models.result import Result
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.topology.graph import GraphLike, as_graph

if TYPE_CHECKING:
    import jax


class EdgeModel(Model):
    __solver__: ClassVar[type[EdgeSolver]]

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        self._hold(self.__solver__(as_graph(graph), log_weights))
        self.log_weights = log_weights

    def evaluate(
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        vectors: NumbersLike | None = None,
        method: str = PFAFFIAN,
        atol: float = 0.0,
        given: GivenLike | None = None,
    ) -> Result:
        """Compute checked results for a batch.

        Args:
            weights, tolerance, vectors, method, atol: As in `Model.evaluate`.
            outputs: As there. "marginals" is each edge's probability, right to 1e-7, or NaN where Z = 0.
            given: Edges that are fixed as matched or unmatched. Z then sums only the matchings that agree.

        Returns:
            The outputs, with one entry for each row.

        >>> ladder = wg.Dimer(wg.Graph.lattice("square", (2, 3)))
        >>> ladder.evaluate(outputs=["exact"], given={0: 0}).exact
        [2]
        >>> ladder.evaluate(outputs=["marginals"]).marginals[0, :2]
        array([0.3333, 0.3333])
        """
        accuracy = Accuracy(tolerance, atol)
        return evaluate(self.__host__, weights, outputs, accuracy, vectors=vectors, method=method, given=given)

    def log_z(
        self,
        weights: WeightsLike,
        *,
        checked: bool = True,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> jax.Array:
        """Compute ln|Z| as a JAX function.

        Args:
            weights, checked, method, tolerance, atol: As in `Model.log_z`.
            given: As in `evaluate`, with any leading axes. It may be traced, and needs `checked`.

        Returns:
            [...] ln|Z|.

        >>> print(jax.grad(wg.Dimer([(0, 1)] * 3).log_z)(np.ones(3), given={0: 0}))
        [0.  0.5 0.5]
        """
        problem = in_jax(self, weights, method=method, given=given, accuracy=Accuracy(tolerance, atol))
        return problem.log_z() if checked else estimated(problem, twins=False).log_z

    def distribution(
        self,
        weights: WeightsLike | None = None,
        *,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> Distribution:
        """Make the distribution of the matchings, for use under `jit`, `vmap` and `grad`.

        Args:
            weights, method, given: As in `log_z`. No weight may be negative.
            tolerance, atol: They set the accuracy of its numbers, as `Distribution` says.

        Returns:
            One distribution for each row.

        >>> print(wg.Dimer([(0, 1)] * 3).distribution(np.array([1.0, 3, 0])).mean())
        [0.25 0.75 0.  ]
        """
        self.__host__.solver.require("distribution")
        return jax_distribution(in_jax(self, weights, method=method, given=given, accuracy=Accuracy(tolerance, atol)))
