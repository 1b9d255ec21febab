"""The dimer model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import GivenLike, NumbersLike, WeightsLike
from wickgraph.models.asking import OUTPUTS, Accuracy, read_outputs
from wickgraph.models.dimer.marginals import dimer_marginals
from wickgraph.models.dimer.matching_states import MatchingStates, on_all_edges
from wickgraph.models.distribution import Distribution
from wickgraph.models.model import Result
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import GraphLike

if TYPE_CHECKING:
    import jax


class Dimer(MatchingStates):
    """The sum over perfect matchings of the product of their edges' weights, which are 1 if none are given.

    Args:
        graph: The graph. A row holds one weight for each of its edges.
        log_weights: If true, rows hold the weights' logarithms, and derivatives are by those.

    >>> wg.Dimer(wg.Graph.lattice("square", (8, 8))).evaluate(outputs=["exact"]).exact
    [12988816]
    """

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        super().__init__(graph, log_weights)

    @isolated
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
        asked, accuracy = read_outputs(outputs, (*OUTPUTS, "marginals")), Accuracy(tolerance, atol)
        if given is None and "marginals" not in asked:
            return self._evaluate_plainly(weights, asked, accuracy, vectors, method)
        _, rows = self._pose(weights, None, None, given, method)

        def evaluate(model: Dimer, own: Rows, is_kept: Array, places: Any) -> Result:
            directions = None if vectors is None else self._vectors_at(vectors, rows, places)[:, is_kept]
            result = model._evaluate_plainly(own.weights.originals, asked, accuracy, directions, method)
            by_edge = {name: getattr(result, name) for name in asked & {"grad", "grad_z", "hvp"}}
            if "marginals" in asked:
                by_edge["marginals"] = dimer_marginals(
                    lambda in_logs: (model._in_logarithms if in_logs else model)._route(method, len(own)),
                    own,
                    self.log_weights,
                    accuracy.demand({"grad"}, own, model.weight_count),
                )
            by_edge = {name: on_all_edges(values, is_kept) for name, values in by_edge.items()}
            for name in by_edge.keys() - {"grad_z"}:
                by_edge[name][result.sign == 0] = np.nan
            return replace(result, **by_edge)

        return self._in_parts(rows, evaluate)

    def log_z(
        self, weights: WeightsLike, *, checked: bool = True, method: str = PFAFFIAN, given: GivenLike | None = None
    ) -> jax.Array:
        """Compute ln|Z| as a JAX function.

        Args:
            weights, checked, method: As in `Model.log_z`.
            given: As in `evaluate`, with any leading axes. It may be traced, and needs `checked`.

        Returns:
            [...] ln|Z|.

        >>> print(jax.grad(wg.Dimer([(0, 1)] * 3).log_z)(np.ones(3), given={0: 0}))
        [0.  0.5 0.5]
        """
        if given is None:
            return super().log_z(weights, checked=checked, method=method)
        if not checked:
            raise WickgraphError("invalid_evidence", "given: the unchecked sweep takes none. Leave out checked=False.")
        return self._checked_log_z(self._jax(), weights, method=method, given=given)  # type: ignore[no-any-return]

    def distribution(
        self, weights: WeightsLike | None = None, *, method: str = PFAFFIAN, given: GivenLike | None = None
    ) -> Distribution:
        """Make the distribution of the matchings, for use under `jit`, `vmap` and `grad`.

        Args:
            weights, method, given: As in `log_z`. No weight may be negative.

        Returns:
            One distribution for each row.

        >>> print(wg.Dimer([(0, 1)] * 3).distribution(np.array([1.0, 3, 0])).mean())
        [0.25 0.75 0.  ]
        """
        return self._distribution_in(self._jax(), weights, method=method, given=given)
