"""What all models have in common: checked evaluation, and the pure function for JAX."""

from __future__ import annotations

from abc import ABC
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.models.asking import USUAL, USUAL_METHOD, Accuracy
from wickgraph.models.distribution.in_jax import Distribution, jax_distribution
from wickgraph.models.evaluation import evaluate, loaded_jax
from wickgraph.models.part import Part
from wickgraph.models.problem import Host, Ladder
from wickgraph.models.result import Estimate, Result
from wickgraph.models.solver import Solver
from wickgraph.models.traced import TracedProblem, pose_traced
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, GraphLike, as_graph

if TYPE_CHECKING:  # JAX takes a second to load, so only the functions that need it import it
    import jax


@cache
def register_with_jax(kind: type) -> None:
    """A model is then a constant argument of a jitted function."""
    import jax

    with suppress(ValueError):  # its user has done so
        jax.tree_util.register_static(kind)


def in_jax(model: Model, weights: Any, **options: Any) -> TracedProblem:
    """Read the arguments of a model's JAX function."""
    from wickgraph.autodiff.jax_framework import JAX

    register_with_jax(type(model))
    return pose_traced(JAX, model.__host__, weights, **options)


def for_the_sweep_alone(problem: TracedProblem) -> TracedProblem:
    """Refuse what the unchecked sweep cannot do, and warn of what it does badly."""
    from wickgraph.autodiff.unchecked import warn_of_float32

    if problem.question.method != PFAFFIAN:
        raise WickgraphError("invalid_method", "method: the unchecked sweep is a Pfaffian. Leave out checked=False.")
    if problem.question.accuracy != USUAL:
        message = "tolerance and atol mean nothing to the unchecked sweep. Leave them out, or checked=False."
        raise WickgraphError("invalid_tolerance", message)
    warn_of_float32(problem.parts.weights)
    return problem


def estimated(problem: TracedProblem, twins: bool) -> Estimate:
    """Run the JAX sweep alone."""
    solver = for_the_sweep_alone(problem).host.solver
    if problem.question.has_evidence:
        raise WickgraphError("invalid_evidence", "given: the unchecked sweep takes none. Leave out checked=False.")
    return problem.call(lambda operands: solver.estimate(solver.reduction, operands.point, twins))


class Model(ABC):
    """A family of weights on one graph, and the base of all models. Set it up once, and evaluate it many times.

    Args:
        graph: The graph. Its orientation is built on first use and cached.

    >>> model = wg.Ising([(0, 1), (1, 2)])
    >>> isinstance(model, wg.Model), model.graph.edge_count, model.weight_count
    (True, 2, 2)
    """

    __solver__: ClassVar[type[Solver[Part]]]
    """What a subclass supplies."""

    __host__: Host
    """What the library's operations work on. Neither is public."""

    def __init__(self, graph: GraphLike) -> None:
        if not hasattr(self, "__solver__"):
            raise TypeError("Model is only the base of the models. Use wg.Ising, wg.Dimer or another of those.")
        self._hold(self.__solver__(as_graph(graph)))

    def _hold(self, solver: Solver[Part]) -> None:
        self.graph: Graph = solver.graph
        self.__host__ = Ladder(solver)
        if loaded_jax():
            register_with_jax(type(self))

    @property
    def weight_count(self) -> int:
        """The length of one row of weights."""
        return self.__host__.solver.weight_count

    def evaluate(
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        vectors: NumbersLike | None = None,
        method: str = USUAL_METHOD,
        atol: float = 0.0,
        given: GivenLike | None = None,
        pairs: PairsLike | None = None,
        monomers: PairsLike | None = None,
        beta: NumbersLike | None = None,
        fields: FieldsLike | None = None,
    ) -> Result:
        """Compute checked results for a batch, whatever JAX's precision is set to.

        Args:
            weights: [row, weight], in the layout that the model's class describes. A flat row is a batch of one.
            outputs: The names of the fields of `Result` that are wanted. The first four always come.
            tolerance: Each `error` is at most this times max(1, |log_z|). Rows that need more than float64 get it.
            vectors: [weight] or [row, weight], for the output "hvp".
            method: With "auto", a model that is not a Pfaffian is solved in the cheapest other exact way. With
                "mps", any planar one is solved within a checked error.
            atol: An absolute error that is enough for "grad", which can save much time.
                By default a gradient is right to 1e-7 of its largest entry, and a marginal to 1e-7.
            given: Values that are fixed. Z then sums only the states that agree.
            pairs: For the output "correlations": lists of any number of edges, or "all" for every two.
            monomers: For that output of dimers: lists of the vertices to leave out.
            beta: For dimers, the power of every weight, once or [row].
            fields: For a model whose states are on the vertices.

        Returns:
            The outputs, with one entry for each row.

        >>> square = wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0)])
        >>> result = square.evaluate([[1, 1, 1, 1], [2, 1, 2, 1]], ["exact", "grad"])
        >>> result.exact, result.grad[1]
        ([2, 5], array([0.4, 0.2, 0.4, 0.2]))
        >>> wg.Ice([(0, 1), (1, 2), (2, 0)]).evaluate(outputs=["marginals"], given={0: 1}).marginals
        array([[1., 1., 1.]])
        """
        options = {"given": given, "pairs": pairs, "monomers": monomers, "beta": beta, "fields": fields}
        return evaluate(
            self.__host__, weights, outputs, Accuracy(tolerance, atol), vectors=vectors, method=method, **options
        )

    def log_z(
        self,
        weights: WeightsLike,
        *,
        checked: bool = True,
        method: str = USUAL_METHOD,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
        given: GivenLike | None = None,
        beta: NumbersLike | None = None,
        fields: FieldsLike | None = None,
    ) -> jax.Array:
        """Compute ln|Z| as a JAX function, for `jit`, `vmap`, `grad` and `hessian`.

        Args:
            weights: [..., weight].
            checked: If true, it is as accurate as `evaluate`, and a row that fails gives NaN. If false, it is the JAX
                sweep alone, with no callback, and may be wrong without a sign of it.
            method, tolerance, atol: As in `evaluate`. They need `checked`.
            given: As in `evaluate`, with any leading axes. It may be traced, and needs `checked`.
            beta, fields: As in `evaluate`, with any leading axes. They may be traced.

        Returns:
            [...] ln|Z|.

        >>> square = wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0)])
        >>> print(jax.grad(square.log_z)(np.array([2.0, 1, 2, 1])))
        [0.4 0.2 0.4 0.2]
        """
        options = {"given": given, "beta": beta, "fields": fields}
        problem = in_jax(self, weights, method=method, accuracy=Accuracy(tolerance, atol), **options)
        return problem.log_z() if checked else estimated(problem, twins=False).log_z

    def distribution(
        self,
        weights: WeightsLike | None = None,
        *,
        method: str = USUAL_METHOD,
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
        beta: NumbersLike | None = None,
        fields: FieldsLike | None = None,
    ) -> Distribution:
        """Make the distribution of the states, for use under `jit`, `vmap` and `grad`.

        Args:
            weights, method, given, beta, fields: As in `log_z`. No state may have a negative weight.
            tolerance, atol: They set the accuracy of its numbers, as `Distribution` says.

        Returns:
            One distribution for each row.

        >>> print(wg.Dimer([(0, 1)] * 3).distribution(np.array([1.0, 3, 0])).mean())
        [0.25 0.75 0.  ]
        """
        accuracy = Accuracy(tolerance, atol)
        return jax_distribution(
            in_jax(self, weights, method=method, accuracy=accuracy, given=given, beta=beta, fields=fields)
        )

    def log_z_with_error(self, weights: WeightsLike) -> Estimate:
        """Compute the unchecked `log_z` with its sign and an estimate of its error, at about twice the cost.

        Args:
            weights: [..., weight].

        Returns:
            Three arrays [...].

        >>> print(np.exp(wg.Dimer([(0, 1), (0, 1)]).log_z_with_error(np.array([[1.0, 2]])).log_z))
        [3.]
        """
        return estimated(in_jax(self, weights), twins=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.graph})"
