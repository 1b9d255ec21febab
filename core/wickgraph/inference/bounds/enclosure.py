"""Bounds on ln Z, and an estimate of it, for Ising models on any graph with any fields."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inference.bounds.annealing import Estimate
from wickgraph.inference.bounds.planar_parts import Target
from wickgraph.inference.bounds.search import Search
from wickgraph.inputs.numbers import require_count
from wickgraph.inputs.types import FieldsLike, GivenLike, WeightsLike
from wickgraph.models.ising.free_spins import one_row
from wickgraph.models.ising.model import Ising
from wickgraph.models.model import Model
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.tabular import Tabular
from wickgraph.topology.graph import GraphLike


@dataclass(frozen=True)
class Bound(Tabular):
    """What `bound` returns.

    Attributes:
        lower: A lower bound on ln Z, rounded down.
        upper: An upper bound on ln Z, rounded up.
        estimate: An estimate of ln Z between them, by annealed importance sampling or a matrix product state.
        standard_error: That of `estimate`.
        effective_sample_size: How many samples of equal weight would be worth as much as those drawn.
        reliable: Whether `estimate` and `standard_error` can be trusted. The bounds always hold.
        converged: Whether the searches ended before the time limit.
        edges: The pairs of labels of the best planar model that was found.
        weights: [its edge] That model's couplings, at beta = 1.
        fields: [vertex] That model's fields.
        planar_lower: The lower bound that this planar model attains.
        method: "annealing", "mps", or the exact way that gave the values, as in `Result.method`.
        marginals: [vertex] Each spin's mean, by that method. It is None if there was no time for it.
    """

    lower: float
    upper: float
    estimate: float
    standard_error: float
    effective_sample_size: float
    reliable: bool
    converged: bool
    edges: list[tuple[Hashable, Hashable]]
    weights: Array
    fields: Array
    planar_lower: float = -np.inf
    method: str = "annealing"
    marginals: Array | None = None

    def __columns__(self) -> tuple[tuple[int, ...], dict[str, Any]]:
        own = {name: value for name, value in vars(self).items() if name not in ("edges", "weights", "fields")}
        return () if self.marginals is None else self.marginals.shape, own


@isolated
def bound(
    graph: GraphLike | Ising,
    weights: WeightsLike,
    fields: FieldsLike | None = None,
    *,
    beta: float = 1.0,
    count: int = 2000,
    seed: int = 0,
    time_limit: float = 60.0,
    given: GivenLike | None = None,
    planar_only: bool = False,
) -> Bound:
    """Enclose and estimate ln Z of an Ising model on any graph, with any fields.

    Args:
        graph: An `Ising` model, or its graph. It need not be planar.
        weights: [edge] couplings.
        fields: [vertex].
        beta: The inverse temperature.
        count: The number of Markov chains behind the estimate, if there is time for them.
        seed: It decides the samples and the searches' starts.
        time_limit: After about so many seconds, the best bounds so far come back with `converged` false.
        given: Spins that are fixed, as in `Ising.evaluate`.
        planar_only: Whether `lower` is the bound that the planar model attains, even if a higher one is known.

    Returns:
        The bounds, the estimate, and the best planar model.

    >>> found = wg.bound([(a, b) for a in range(5) for b in range(a)], 0.1)
    >>> print(f"{found.lower:.4f} {found.upper:.4f}")
    3.5271 3.5271
    """
    ising = graph if isinstance(graph, Model) else Ising(graph)
    graph = ising.graph
    model, pins = one_row(ising, "bound", weights, beta=beta, fields=fields, given=given)
    require_count("count", count)
    target = Target.of(graph.edge_indices, model.couplings, model.fields)
    with budget.counting(time_limit) as advance:
        search = Search(target, model.constant, time_limit, seed, advance)
        if not (is_exact := search.exact(count, planar_only)):
            search.enclose(count, planar_only)

    # The bounds are rounded outward, past the rounding of beta x J and the errors of their own terms.
    rounding = 2.0**-50 * (model.size + abs(search.upper))
    lower, upper, planar = search.lower - rounding, search.upper + rounding, search.planar
    planar_lower = (
        lower
        if planar.value == search.lower
        else min(lower, planar.value - rounding - DEFAULT_TOLERANCE * max(1, abs(upper)))
    )
    estimate = search.estimate or Estimate(lower, upper - lower, 0.0)
    value = min(max(estimate.value, lower), upper)
    is_enclosed = abs(value - estimate.value) <= 4 * estimate.standard_error
    error = (
        estimate.standard_error
        if is_exact
        else min(estimate.standard_error + rounding if is_enclosed else np.inf, upper - lower)
    )
    couplings = np.zeros(len(target.edges))
    couplings[planar.part.chosen] = planar.couplings
    bonds, labels = planar.part.chosen[planar.part.chosen < target.bond_count], graph.vertices
    return Bound(
        lower=(planar_lower if planar_only else lower) + model.constant,
        upper=upper + model.constant,
        estimate=value + model.constant,
        standard_error=error,
        effective_sample_size=estimate.effective_sample_size,
        reliable=estimate.is_reliable and is_enclosed,
        converged=search.converged,
        edges=[(labels[a], labels[b]) for a, b in target.edges[bonds].tolist()],
        weights=couplings[bonds],
        fields=couplings[target.bond_count :],
        planar_lower=planar_lower + model.constant,
        method=search.method,
        marginals=None if estimate.means is None else np.where(pins, pins, estimate.means),
    )
