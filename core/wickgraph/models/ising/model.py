"""The Ising model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.models.asking import OUTPUTS, Accuracy, read_outputs
from wickgraph.models.distribution import Distribution
from wickgraph.models.ising.conditioned import Part, in_parts
from wickgraph.models.ising.evaluation import evaluate_part
from wickgraph.models.ising.products import read_products
from wickgraph.models.ising.spin_states import SpinStates
from wickgraph.models.model import Estimate, Result, is_checked
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated

if TYPE_CHECKING:
    import jax

_OUTPUTS = (*OUTPUTS, "correlations", "twisted", "marginals")


class Ising(SpinStates):
    """The sum over spins s = +-1 of exp(beta (sum J s s' + sum h s)). A row holds a coupling J for each edge.

    Args:
        graph: The graph, whose vertices are the spins.

    >>> print(wg.Ising([(0, 1)]).evaluate([1.0]).log_z, np.log([4 * np.cosh(1)]))
    [1.8201] [1.8201]
    """

    @isolated
    def evaluate(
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

        Returns:
            The outputs, with one entry for each row.

        >>> chain = wg.Ising([(0, 1), (1, 2)])
        >>> chain.evaluate([1, 1], ["correlations"], beta=[0.5, 1], pairs=[(0, 2)]).correlations
        array([[0.2136],
               [0.58  ]])
        """
        asked, accuracy = read_outputs(outputs, _OUTPUTS), Accuracy(tolerance, atol)
        is_plain = fields is None and given is None and method == PFAFFIAN
        question, rows = self._pose(weights, beta, fields, given, method, asked if is_plain else None)
        needs_real = pairs is not None or "marginals" in asked
        if ("correlations" in asked) != (pairs is not None) or (needs_real and rows.is_complex):
            message = "pairs and the output correlations go together, and they and marginals need real weights."
            raise WickgraphError("invalid_pairs", message)
        if is_plain and asked.issubset(OUTPUTS):
            return self._evaluate(self._reduction, rows, asked, accuracy, vectors)
        products = None if pairs is None else read_products(self.graph, pairs)

        def evaluate(part: Part) -> Result:
            own = self._vectors_at(vectors, rows, part.places)
            return evaluate_part(self._evaluate, part, method, asked, accuracy, own, products)

        result = in_parts(self.graph, question, rows, evaluate)
        if isinstance(pairs, str) and result.correlations is not None:
            return replace(result, correlations=result.correlations.reshape(len(rows), *[self.graph.vertex_count] * 2))
        return result

    def log_z(
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        checked: bool = True,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
    ) -> jax.Array:
        """Compute ln Z as a JAX function of the couplings, beta and the fields.

        Args:
            weights: [..., edge] couplings.
            beta: The inverse temperature, once or [...].
            fields: [..., vertex], or a dict by vertex. A traced array counts as a field on every spin, so use a dict
                for fields on one face.
            checked: As in `Model.log_z`.
            method: As in `evaluate`.
            given: As in `evaluate`, with any leading axes. It may be traced.

        Returns:
            [...] ln|Z|.

        >>> print(f"{jax.grad(wg.Ising([(0, 1)]).log_z, argnums=1)(np.ones(1), 0.5):.4f}")  # tanh(0.5)
        0.4621
        """
        options = {"beta": beta, "fields": fields, "given": given}
        if is_checked(checked, method):
            return self._checked_log_z(self._jax(), weights, method=method, **options)  # type: ignore[no-any-return]
        return self._estimated(self._traceable(weights, warn=True), False, options).log_z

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
        options = {"beta": beta, "fields": fields, "given": given}
        return self._estimated(self._traceable(weights, warn=True), True, options)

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
        options = {"beta": beta, "fields": fields, "given": given}
        return self._approximate_log_z(self._jax(), weights, **options)  # type: ignore[no-any-return]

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
        rows, products = self._traceable(weights, warn=not checked), read_products(self.graph, pairs)
        options = {"beta": beta, "fields": fields, "given": given, "method": method}
        values: jax.Array = self._correlated(rows, products, is_checked(checked, method), options)
        return values.reshape(*values.shape[:-1], *[self.graph.vertex_count] * 2) if isinstance(pairs, str) else values

    def distribution(
        self,
        weights: WeightsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        method: str = PFAFFIAN,
        given: GivenLike | None = None,
    ) -> Distribution:
        """Make the distribution of the spins, for use under `jit`, `vmap` and `grad`.

        Args:
            weights, beta, fields, method, given: As in `log_z`.

        Returns:
            One distribution for each row.

        >>> chain = wg.Ising([(0, 1), (1, 2)]).distribution(np.array([9.0, -9]), given={0: 1})
        >>> print(chain.sample(jax.random.key(0)))
        [ 1.  1. -1.]
        """
        return self._distribution_in(self._jax(), weights, beta=beta, fields=fields, method=method, given=given)
