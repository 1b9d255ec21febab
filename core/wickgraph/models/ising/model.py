"""The Ising model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.models.asking import Accuracy, read_products
from wickgraph.models.distribution.in_jax import Distribution, jax_distribution
from wickgraph.models.evaluation import evaluate
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.models.ising.unchecked import estimated_products, estimated_spins
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.model import Model, for_the_sweep_alone, in_jax
from wickgraph.models.result import Estimate, Result
from wickgraph.routes.choice import PFAFFIAN

if TYPE_CHECKING:
    import jax


class Ising(Model):
    """The sum over spins s = +-1 of exp(beta (sum J s s' + sum h s)). A row holds a coupling J for each edge.

    Args:
        graph: The graph, whose vertices are the spins.

    >>> print(wg.Ising([(0, 1)]).evaluate([1.0]).log_z, np.log([4 * np.cosh(1)]))
    [1.8201] [1.8201]
    """

    __solver__ = SpinSolver

    def evaluate(  # type: ignore[override]
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        vectors: NumbersLike | None = None,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        pairs: PairsLike | None = None,
        method: str = PFAFFIAN,
        atol: float = 0.0,
        given: GivenLike | None = None,
        monomers: PairsLike | None = None,
    ) -> Result:
        """Compute checked results for a batch. Weights, beta, fields and evidence come once, or for each row.

        Args:
            weights: [edge] or [row, edge] couplings.
            outputs: As in `Model.evaluate`. "marginals" is each spin's mean, and "correlations" that of the product
                of each of `pairs`. On a periodic lattice, "twisted" is ln Z under all four boundary conditions.
            tolerance: Each `error` is at most this times max(1, |log_z|).
            vectors: [edge] or [row, edge], for the output "hvp".
            beta: The inverse temperature, once or [row].
            fields: [vertex] or [row, vertex]. The spins that have one must lie on one face, unless `method` is "auto".
            pairs: Lists of any number of vertex labels, or "all" for every two spins.
            method: With "auto", a model that is not a Pfaffian is solved in the cheapest other exact way.
            atol: An absolute error that is enough for "grad", "marginals" and "correlations", which can save time.
                By default a gradient is right to 1e-7 of its largest entry, and each mean relative to itself.
            given: Spins that are fixed. Z then sums only the states that agree with them.
            monomers: Only dimers have them.

        Returns:
            The outputs, with one entry for each row.

        >>> chain = wg.Ising([(0, 1), (1, 2)])
        >>> chain.evaluate([1, 1], ["correlations"], beta=[0.5, 1], pairs=[(0, 2)]).correlations
        array([[0.2136],
               [0.58  ]])
        """
        options = {"beta": beta, "fields": fields, "given": given, "pairs": pairs, "monomers": monomers}
        return evaluate(
            self.__host__, weights, outputs, Accuracy(tolerance, atol), vectors=vectors, method=method, **options
        )

    def log_z(  # type: ignore[override]
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        checked: bool = True,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> jax.Array:
        """Compute ln Z as a JAX function of the couplings, beta and the fields.

        Args:
            weights: [..., edge] couplings.
            beta: The inverse temperature, once or [...].
            fields: [..., vertex], or a dict by vertex. A traced array counts as a field on every spin, so use a dict
                for fields on one face.
            checked, tolerance, atol: As in `Model.log_z`.
            method: As in `evaluate`.
            given: As in `evaluate`, with any leading axes. It may be traced.

        Returns:
            [...] ln|Z|.

        >>> print(f"{jax.grad(wg.Ising([(0, 1)]).log_z, argnums=1)(np.ones(1), 0.5):.4f}")  # tanh(0.5)
        0.4621
        """
        accuracy = Accuracy(tolerance, atol)
        problem = in_jax(self, weights, beta=beta, fields=fields, given=given, method=method, accuracy=accuracy)
        return problem.log_z() if checked else estimated_spins(problem, twins=False).log_z

    def log_z_with_error(
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        given: GivenLike | None = None,
    ) -> Estimate:
        """Compute the unchecked `log_z` with its sign and an estimate of its error.

        Args:
            weights, beta, fields: As in `log_z`.
            given: One row of evidence, which cannot be traced.

        Returns:
            Three arrays [...].

        >>> triangle = wg.Ising([(0, 1), (1, 2), (2, 0)])
        >>> print(triangle.log_z_with_error(-np.ones(3), np.array([1.0, 30])).error < 1e-9)
        [ True False]
        """
        return estimated_spins(in_jax(self, weights, beta=beta, fields=fields, given=given), twins=True)

    def approximate_log_z(
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        given: GivenLike | None = None,
    ) -> jax.Array:
        """Estimate ln Z with a field on any spins, as a JAX function of the couplings, beta and the fields.

        It is the `wick` of `approximate`, and has no bound on its error. Without fields it is exact.

        Args:
            weights, beta, fields, given: As in `log_z`.

        Returns:
            [...], which is NaN where belief propagation finds no fixed point. Its second derivatives are NaN.

        >>> ring = wg.Ising([(0, 1), (1, 2), (2, 0)])
        >>> print(jax.grad(ring.approximate_log_z, argnums=2)(np.full(3, 0.5), 1.0, np.array([0.1, 0, 0])).round(3))
        [0.1   0.061 0.061]
        """
        problem = in_jax(self, weights, beta=beta, fields=fields, given=given)
        return problem.asking(method=WICK_ESTIMATE).log_z()  # type: ignore[no-any-return]

    def correlations(
        self,
        weights: WeightsLike,
        pairs: PairsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        checked: bool = True,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
    ) -> jax.Array:
        """Compute the means of products of spins, as a JAX function like `log_z`.

        Args:
            pairs: Lists of any number of vertex labels, or "all" for every two spins.
            weights, beta, fields, checked, method, given: As in `log_z`.

        Returns:
            [..., pair], or [..., vertex, vertex] for "all".

        >>> chain = wg.Ising([(0, 1), (1, 2)])
        >>> print(jax.grad(lambda couplings: chain.correlations(couplings, [(1, 2)])[0])(np.zeros(2)))
        [0. 1.]
        """
        problem = in_jax(self, weights, beta=beta, fields=fields, given=given, method=method)
        products = read_products(self.graph, pairs)
        if not checked:
            values = estimated_products(for_the_sweep_alone(problem), products, twins=False)
        elif problem.is_complex:
            values = estimated_products(problem, products, twins=True)
        else:
            values = problem.products(products)
        count = self.graph.vertex_count
        means: jax.Array = values.reshape(*values.shape[:-1], count, count) if isinstance(pairs, str) else values
        return means

    def distribution(  # type: ignore[override]
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        atol: float = 0.0,
    ) -> Distribution:
        """Make the distribution of the spins, for use under `jit`, `vmap` and `grad`.

        Args:
            weights, beta, fields, method, given: As in `log_z`.
            tolerance, atol: They set the accuracy of its numbers, as `Distribution` says.

        Returns:
            One distribution for each row.

        >>> chain = wg.Ising([(0, 1), (1, 2)]).distribution(np.array([9.0, -9]), given={0: 1})
        >>> print(chain.sample(jax.random.key(0)))
        [ 1.  1. -1.]
        """
        accuracy = Accuracy(tolerance, atol)
        problem = in_jax(self, weights, beta=beta, fields=fields, given=given, method=method, accuracy=accuracy)
        return jax_distribution(problem)
