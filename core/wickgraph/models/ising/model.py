"""The Ising model: temperatures, and fields by way of one more spin."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, Demand
from wickgraph.models.asking import OUTPUTS, Accuracy, has_gradient, read_outputs
from wickgraph.models.beyond.choice import PFAFFIAN, Way, choose, is_automatic, known_embedding
from wickgraph.models.ising.beyond import Spins
from wickgraph.models.ising.many_pairs import pair_correlations
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.twists import seams_of, with_seams, with_twists
from wickgraph.models.labelled import by_vertex
from wickgraph.models.model import Estimate, Model, Result
from wickgraph.runtime.arrays import Array, Ints, digest_of, distinct_pairs
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.inputs import FieldsLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.weights import Weights, read_numbers, read_real_row, read_rows, require_floats
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import embedding_of, vertex_numbers
from wickgraph.topology.planarity import plane_embedding

if TYPE_CHECKING:
    import jax

T = TypeVar("T")


def join_to_apex(vertex_count: int, edges: Ints, spins: Ints) -> Ints:
    """A field on a spin is a coupling to one more spin, which is held at +1."""
    return np.concatenate([edges, np.stack([spins, np.full_like(spins, vertex_count)], axis=1)])


def _in_the_plane(vertex_count: int, edges: Ints) -> Embedding | None:
    return topologies.get(("apex", digest_of(str(vertex_count), edges)), lambda: plane_embedding(vertex_count, edges))


class Ising(Model):
    """The sum over spins s = +-1 of exp(beta (sum J s s' + sum h s)). A row holds a coupling J for each edge.

    Args:
        graph: The graph, whose vertices are the spins.

    >>> print(wg.Ising([(0, 1)]).evaluate([1.0]).log_z, np.log([4 * np.cosh(1)]))
    [1.8201] [1.8201]
    """

    _layout = "one coupling for each edge"
    _has_a_weight_for_each_edge = True

    @property
    def weight_count(self) -> int:
        return self.graph.edge_count

    @cached_property
    def _reduction(self) -> HighTemperature:
        return HighTemperature(embedding_of(self.graph))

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
    ) -> Result:
        """Compute checked results for a batch. Each of `weights`, `beta` and `fields` is given once, or for each row.

        Args:
            weights: [edge] or [row, edge] couplings.
            outputs: As in `Model.evaluate`. "correlations" is the mean of s s' for each of `pairs`. On a periodic
                lattice, "twisted" is ln Z under all four boundary conditions.
            tolerance: Each `error` is at most this times max(1, |log_z|).
            vectors: [edge] or [row, edge], for the output "hvp".
            beta: The inverse temperature, once or [row].
            fields: [vertex] or [row, vertex]. The spins that have one must lie on one face, unless `method` is "auto".
            pairs: [pair, 2] vertex labels, or "all".
            method: With "auto", a model that is not a Pfaffian is solved in the cheapest other exact way.
            atol: An absolute error that is enough for "grad" and "correlations", which can save much time.
                By default a gradient is right to 1e-7 of its largest entry, and each correlation relative to itself.

        Returns:
            The outputs, with one entry for each row.

        >>> chain = wg.Ising([(0, 1), (1, 2)])
        >>> chain.evaluate([1, 1], ["correlations"], beta=[0.5, 1], pairs=[(0, 2)]).correlations
        array([[0.2136],
               [0.58  ]])
        """
        asked = read_outputs(outputs, (*OUTPUTS, "correlations", "twisted"))
        accuracy = Accuracy(tolerance, atol)
        reduction: Route
        if is_automatic(method):
            edges, apex = self._fields_as_edges(fields)
            rows = _joined_rows(self._read(weights), apex, beta)
            way = self._choose(edges, len(rows), asked)
            method, reduction = way.method, way.route
        else:
            reduction, rows = prepare_rows(self, weights, beta, fields, asked)
        if ("correlations" in asked) != (pairs is not None) or (pairs is not None and rows.is_complex):
            raise WickgraphError(
                "invalid_pairs", "pairs and the output correlations go together, and need real weights."
            )
        if isinstance(reduction, HighTemperature):
            result = self._on_surface(reduction, rows, asked, accuracy, vectors, pairs)
            return result if result.method == method else replace(result, method=method)
        result = self._evaluate(reduction, rows, asked, accuracy, vectors)
        if "twisted" in asked:
            result = with_twists(result, reduction, seams_of(self.graph), rows, tolerance)
        if pairs is not None:
            shape = (self.graph.vertex_count,) * 2 if isinstance(pairs, str) else (-1,)
            means = self._by_added_edges(edges, rows, self._read_pairs(pairs))
            result = replace(result, correlations=means.reshape(len(means), *shape))
        return replace(result, method=method)

    def _by_added_edges(self, edges: Ints, rows: Rows, pairs: Ints) -> Array:
        """[row, pair]: a correlation is the slope of ln Z by a coupling of 0. Those of one spin go together."""
        pairs = np.sort(pairs, axis=1)
        require_memory(8 * len(rows) * len(pairs), "These correlations")
        means, demand = (
            np.zeros((len(rows), len(pairs))),
            Demand(gradient=True, gradient_scale=1, gradient_tolerance=1e-10),
        )
        for spin in np.unique(pairs[:, 0]):
            added, which = distinct_pairs(pairs[pairs[:, 0] == spin])
            longer = replace(rows, weights=rows.weights.extended(np.zeros((1, len(added)))))
            gradient = self._choose(np.r_[edges, added], len(rows), {"grad"}).route.settle(longer, demand).gradient
            means[:, pairs[:, 0] == spin] = gradient[:, len(edges) + which]
        return means

    def _choose(self, edges: Ints, rows: int, asked: set[str]) -> Way:
        fixed = int(edges.max(initial=-1) == self.graph.vertex_count)
        count = self.graph.vertex_count + fixed
        embedding = known_embedding(self.graph) if edges is self.graph.edge_indices else _in_the_plane(count, edges)
        return choose(Spins(fixed), count, edges, embedding, rows, has_gradient(asked))

    def _on_surface(
        self, reduction: HighTemperature, rows: Rows, asked: set[str], accuracy: Accuracy, vectors: Any, pairs: Any
    ) -> Result:
        spins = None if pairs is None else self._read_pairs(pairs)
        seams = seams_of(self.graph) if "twisted" in asked else []
        together = with_seams(reduction, seams, rows) if seams and "hvp" not in asked else reduction
        result = self._evaluate(together, rows, asked, accuracy, vectors)
        if seams and result.twisted is None:
            result = with_twists(result, reduction, seams, rows, accuracy.tolerance)
        if spins is None:
            return result
        shape = (self.graph.vertex_count,) * 2 if isinstance(pairs, str) else (len(spins),)
        require_memory(8 * len(rows) * len(spins), "These correlations")
        return replace(
            result,
            correlations=pair_correlations(reduction, rows, spins, accuracy.tolerance, accuracy.atol).reshape(
                len(rows), *shape
            ),
        )

    def log_z(
        self, weights: WeightsLike, beta: NumbersLike = 1.0, fields: FieldsLike | None = None, *, checked: bool = True
    ) -> jax.Array:
        """Compute ln Z as a JAX function of the couplings and of beta.

        Args:
            weights: [..., edge] couplings.
            beta: The inverse temperature, once or [...].
            fields: [vertex] or [row, vertex]. They decide the topology, so they cannot be traced.
            checked: As in `Model.log_z`.

        Returns:
            [...] ln|Z|.

        >>> print(f"{jax.grad(wg.Ising([(0, 1)]).log_z, argnums=1)(np.ones(1), 0.5):.4f}")  # tanh(0.5)
        0.4621
        """
        from wickgraph.autodiff.checked import checked as with_checks

        def log_z(reduction: HighTemperature, rows: jax.Array, betas: jax.Array) -> jax.Array:
            if checked:
                return with_checks(self._kept_function if fields is None else self._function(reduction), rows, betas)
            return self._estimate(reduction, rows * betas, twins=False).log_z

        return self._traced(log_z, self._traceable(weights, warn=not checked), beta, fields)

    def log_z_with_error(
        self, weights: WeightsLike, beta: NumbersLike = 1.0, fields: FieldsLike | None = None
    ) -> Estimate:
        """Compute the unchecked `log_z` with its sign and an estimate of its error.

        Args:
            weights: [..., edge] couplings.
            beta: The inverse temperature, once or [...].
            fields: [vertex] or [row, vertex]. They decide the topology, so they cannot be traced.

        Returns:
            Three arrays [...].

        >>> triangle = wg.Ising([(0, 1), (1, 2), (2, 0)])
        >>> print(triangle.log_z_with_error(-np.ones(3), np.array([1.0, 30])).error < 1e-9)
        [ True False]
        """

        def estimate(reduction: HighTemperature, rows: jax.Array, betas: jax.Array) -> Estimate:
            return self._estimate(reduction, rows * betas, twins=True)

        return self._traced(estimate, self._traceable(weights, warn=True), beta, fields)

    def correlations(
        self,
        weights: WeightsLike,
        pairs: PairsLike,
        beta: NumbersLike = 1.0,
        fields: FieldsLike | None = None,
        *,
        checked: bool = True,
    ) -> jax.Array:
        """Compute the mean of s s' for pairs of spins, as a JAX function like `log_z`.

        Args:
            weights: [..., edge] couplings.
            pairs: [pair, 2] vertex labels, or "all".
            beta: The inverse temperature, once or [...].
            fields: [vertex] or [row, vertex]. They decide the topology, so they cannot be traced.
            checked: As in `Model.log_z`.

        Returns:
            [..., pair], or [..., vertex, vertex] for "all".

        >>> chain = wg.Ising([(0, 1), (1, 2)])
        >>> print(jax.grad(lambda couplings: chain.correlations(couplings, [(1, 2)])[0])(np.zeros(2)))
        [0. 1.]
        """
        from wickgraph.models.ising import jax_functions

        function = partial(jax_functions.correlations, pairs=self._read_pairs(pairs), is_checked=checked)
        values = self._traced(function, self._traceable(weights, warn=not checked), beta, fields)
        return values.reshape(*values.shape[:-1], *[self.graph.vertex_count] * 2) if isinstance(pairs, str) else values

    def _read_pairs(self, pairs: Any) -> Ints:
        if isinstance(pairs, str) and pairs == "all":
            require_memory(100 * self.graph.vertex_count**2, "The whole correlation matrix")
            return np.indices((self.graph.vertex_count,) * 2).reshape(2, -1).T
        if isinstance(pairs, str) or not isinstance(pairs, Iterable):
            raise WickgraphError("invalid_pairs", 'pairs: give a list of pairs of vertex labels, or "all".')
        listed = pairs.tolist() if hasattr(pairs, "tolist") else list(pairs)
        for number, pair in enumerate(listed):
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise WickgraphError("invalid_pairs", f"pairs[{number}] is not a pair. Give two vertex labels.")
        return vertex_numbers(self.graph, [label for pair in listed for label in pair], "pairs").reshape(-1, 2)

    def _fields_as_edges(self, fields: Any) -> tuple[Ints, Array]:
        """The edges, those to the apex included, and [row, spin with a field] the couplings to the apex."""
        count, edges = self.graph.vertex_count, self.graph.edge_indices
        if fields is None:
            return edges, np.zeros((1, 0))
        rows = read_rows(by_vertex(self.graph, fields), count, "one for each vertex", "fields")
        values = require_floats(rows, "fields").floats
        spins = np.flatnonzero(values.any(axis=0))
        return join_to_apex(count, edges, spins) if len(spins) else edges, values[:, spins]

    def _with_fields(self, fields: Any) -> tuple[HighTemperature, Array]:
        edges, apex = self._fields_as_edges(fields)
        if apex.shape[1] == 0:
            return self._reduction, apex
        if (embedding := _in_the_plane(self.graph.vertex_count + 1, edges)) is None:
            embedding_of(self.graph)  # the graph itself may be at fault
            raise WickgraphError(
                "fields_not_planar",
                f"fields: the {apex.shape[1]} spins that have a field do not lie on one face of a planar drawing, so Z "
                'is not a Pfaffian. Evaluate with method="auto" (--method auto), or use `bound` on a wide graph.',
            )
        return HighTemperature(embedding, fixed_spins=1), apex

    def _traced(self, function: Callable[..., T], couplings: jax.Array, beta: Any, fields: Any) -> T:
        from wickgraph.models.ising import jax_functions

        reduction, apex = self._with_fields(jax_functions.concrete_fields(fields))
        return jax_functions.over_rows(partial(function, reduction), couplings, apex, beta)  # type: ignore[no-any-return]


def prepare_rows(
    model: Ising, weights: Any, beta: Any, fields: Any, asked: set[str] | None = None
) -> tuple[HighTemperature, Rows]:
    """The reduction and its rows: the couplings followed by the fields that are not zero."""
    reduction, apex = model._with_fields(fields)
    couplings = model._read(weights) if asked is None else model._read_in_place(weights, asked)
    return reduction, _joined_rows(couplings, apex, beta)


def _joined_rows(couplings: Weights, apex: Array, beta: Any) -> Rows:
    if type(beta) is float and math.isfinite(beta):  # the usual case needs no reader
        betas = np.array([[beta]])
    else:
        betas = require_floats(read_numbers(beta, "beta"), "beta").floats.reshape(-1, 1)
    lengths = {"weights": len(couplings.floats), "beta": len(betas), "fields": len(apex)}
    count = next((length for length in lengths.values() if length != 1), 1)
    for name, length in lengths.items():
        if length not in (1, count):
            raise WickgraphError(
                "invalid_weights",
                f"{name}: expected 1 or {count} rows, got {length}. Give one for all or one for each.",
            )
    weights = couplings.extended(apex)
    return Rows(weights, betas if len(weights.floats) == count else np.broadcast_to(betas, (count, 1)))


def prepare_row(model: Ising, weights: Any, beta: Any, fields: Any) -> tuple[HighTemperature, Rows]:
    """The same for work that takes a single real row."""
    reduction, row = prepare_rows(model, weights, beta, fields)
    read_real_row(row.weights.floats, row.weights.floats.shape[1], model._layout)
    read_real_row(row.betas, 1, "one number", "beta")
    return reduction, row
