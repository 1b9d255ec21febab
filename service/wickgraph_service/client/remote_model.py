"""A model on the service, with the call shapes of the library's."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import wickgraph as wg
from wickgraph.hosting import MODELS
from wickgraph.remote import (
    USUAL_METHOD,
    Accuracy,
    FieldsLike,
    GivenLike,
    NumbersLike,
    PairsLike,
    WeightsLike,
    evaluate,
    register_with_jax,
)
from wickgraph_service.client.connection import Connection
from wickgraph_service.client.remote_host import RemoteHost

if TYPE_CHECKING:
    import jax


class RemoteModel:
    """A model on the service. Make one with `client.Ising(graph)` and the like."""

    def __init__(
        self, connection: Connection, name: str, graph: Any, weights_name: str = "weights", **constants: Any
    ) -> None:
        options = {"log_weights": True} if weights_name == "log_weights" else {}
        self._local: Any = MODELS[name](graph, **constants, **options)
        self.__host__ = self._local.__host__ = RemoteHost(self._local.__host__.solver, connection)
        self.graph: wg.Graph = self._local.graph
        if "jax" in sys.modules:
            register_with_jax(RemoteModel)

    def __reduce__(self) -> tuple[Any, ...]:
        host = self.__host__
        return partial(type(self), **host.settings), (host.connection, host.solver.name, self.graph, host.weights_name)

    @property
    def weight_count(self) -> int:
        """The length of one row of weights."""
        return self.__host__.solver.weight_count

    def evaluate(
        self,
        weights: WeightsLike | None = None,
        outputs: Iterable[str] = ("log_z",),
        *,
        tolerance: float = 1e-10,
        vectors: NumbersLike | None = None,
        beta: NumbersLike | None = None,
        fields: FieldsLike | None = None,
        pairs: PairsLike | None = None,
        method: str = USUAL_METHOD,
        atol: float = 0.0,
        given: GivenLike | None = None,
        monomers: PairsLike | None = None,
    ) -> wg.Result:
        """Compute checked results on the service.

        Args:
            weights, outputs, tolerance, vectors, method, atol, monomers: As in `Model.evaluate`.
            beta, fields, pairs, given: As in `Ising.evaluate`.

        Returns:
            The outputs, with one entry for each row.

        >>> Client(url).Dimer([(0, 1), (0, 1)]).evaluate([2, 3], ["exact"]).exact
        [5]
        """
        options = {"beta": beta, "fields": fields, "given": given, "pairs": pairs, "monomers": monomers}
        return evaluate(
            self.__host__, weights, outputs, Accuracy(tolerance, atol), vectors=vectors, method=method, **options
        )

    def log_z(self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike) -> jax.Array:
        """Compute the checked ln|Z| on the service, as a JAX function that can do all that the library's can.

        Args:
            weights: [..., weight].
            arguments, options: The others of the library's `log_z` for this model.

        Returns:
            [...] ln|Z|, which is NaN for a row that cannot be settled.

        >>> print(jax.hessian(Client(url).Ising([(0, 1)]).log_z)(np.array([0.5])))
        [[0.7864]]
        """
        return self._local.log_z(weights, *arguments, **options)  # type: ignore[no-any-return]

    def log_z_with_error(self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike) -> wg.Estimate:
        """Run the unchecked JAX sweep. It has no callback, so it runs here and not on the service.

        Args:
            weights, arguments, options: As in the library's `log_z_with_error` for this model.

        Returns:
            Three arrays [...].

        >>> print(Client(url).Dimer([(0, 1)]).log_z_with_error(np.array([-1.0])).sign)
        -1.0
        """
        return self._local.log_z_with_error(weights, *arguments, **options)  # type: ignore[no-any-return]

    def approximate_log_z(
        self, weights: WeightsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> jax.Array:
        """Estimate ln Z with any fields on the service, as a JAX function.

        Args:
            weights, arguments, options: As in `Ising.approximate_log_z`.

        Returns:
            [...].

        >>> print(f"{Client(url).Ising([(0, 1)]).approximate_log_z(np.ones(1), 1.0, [0.5, 0.5]):.4f}")
        2.2110
        """
        self.__host__.solver.require("approximate_log_z")
        return self._local.approximate_log_z(weights, *arguments, **options)  # type: ignore[no-any-return]

    def correlations(
        self, weights: WeightsLike, pairs: PairsLike, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> jax.Array:
        """Compute the means of products of spins on the service, as a JAX function.

        Args:
            weights, pairs, arguments, options: As in `Ising.correlations`.

        Returns:
            [..., pair].

        >>> print(Client(url).Ising([(0, 1), (1, 2)]).correlations(np.ones(2), [(0, 2)]))
        [0.58]
        """
        if not hasattr(self._local, "correlations"):
            message = "Only Ising has this function. Use distribution(weights).correlations(pairs)."
            raise wg.WickgraphError("unsupported_output", message)
        return self._local.correlations(weights, pairs, *arguments, **options)  # type: ignore[no-any-return]

    def distribution(
        self, weights: WeightsLike | None = None, *arguments: FieldsLike, **options: FieldsLike | GivenLike
    ) -> wg.Distribution:
        """Make a distribution whose methods ask the service.

        Args:
            weights, arguments, options: As in the library's `distribution` for this model.

        Returns:
            One distribution for each row.

        >>> print(Client(url).Dimer([(0, 1), (0, 1)]).distribution(np.array([1.0, 3])).mean())
        [0.25 0.75]
        """
        self.__host__.solver.require("distribution")
        return self._local.distribution(weights, *arguments, **options)  # type: ignore[no-any-return]
