"""Evidence, marginals, samples and best states for any model whose states are sets of edges.

An edge that is given as absent, or whose log-weight is -inf, is left out of the graph. One that is given as present
is required of a contraction, unless the model can say the same by leaving other edges out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import NothingAllowed, Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import Weights, logarithms, place_in
from wickgraph.inputs.states import StateSpace, values_on
from wickgraph.models.asking import Asking, Question
from wickgraph.models.edges.family import EdgeFamily
from wickgraph.models.edges.marginals import signed_marginals
from wickgraph.models.events import EventSolver
from wickgraph.models.part import StatePart, by_pattern
from wickgraph.models.result import Lowest, Result, energy_of, rounding_of
from wickgraph.routes.choice import PFAFFIAN, Way, by_contraction, by_pfaffians, cheapest_allowed, known_embedding
from wickgraph.runtime.arrays import Array, Ints, stable_order, starts_of
from wickgraph.runtime.errors import WickgraphError, lacks, no_state
from wickgraph.topology.graph import Graph, embedding_of, warn_of_unused_weights, with_edges

T = TypeVar("T")


def on_all_edges(values: Array, is_kept: Array) -> Array:
    spread = np.zeros((*values.shape[:-1], len(is_kept)), values.dtype)
    spread[..., is_kept] = values
    return spread


class EdgeSolver(EventSolver["EdgePart"]):
    """A subclass gives its `name` and its `family_kind`."""

    family_kind: ClassVar[type[EdgeFamily]]
    layout = "one weight for each edge"
    has_constraints = True
    weights_of_an_edge: ClassVar[int] = 1  # more than one multiply each other

    def __init__(self, graph: Graph, log_weights: bool = False) -> None:
        super().__init__(graph)
        self.log_weights = self.may_mask = log_weights

    @property
    def weight_count(self) -> int:
        return self.weights_of_an_edge * self.graph.edge_count

    @property
    def family(self) -> EdgeFamily:
        return self.family_kind(self.log_weights)

    def new_reduction(self) -> Reduction:
        reduction = self.family.on_surface(embedding_of(self.graph))
        if reduction is None:
            raise lacks(f"On this graph, the {self.name} model", "Pfaffian", ['method="auto"'])
        return reduction

    @cached_property
    def space(self) -> StateSpace:
        return values_on(self.edges)

    @cached_property
    def natural(self) -> "EdgeSolver":
        return self if self.log_weights else type(self)(self.graph, log_weights=True)

    def in_order(self, weights: Any) -> Any:
        if weights is None and self.weighs_edges:
            warn_of_unused_weights(self.graph)
            return np.full(self.weight_count, 0.0 if self.log_weights else 1.0)
        return super().in_order(weights)

    def from_natural(self, logs: Array) -> Array:
        """Give the weights that have these natural ones."""
        return logs if self.log_weights else np.exp(logs)

    def is_state(self, xp: Any, states: Any) -> Any:
        vertex_of_end = self.graph.edge_indices.ravel()
        starts = starts_of(np.bincount(vertex_of_end, minlength=self.graph.vertex_count))
        by_vertex = states[..., stable_order(vertex_of_end) >> 1]
        totals = xp.cumsum(xp.concatenate([0 * states.sum(axis=-1)[..., None], by_vertex], axis=-1), -1)
        degrees = totals[..., starts[1:]] - totals[..., starts[:-1]]
        return self.family.allows(degrees).all(axis=-1) & ((states == 0) | (states == 1)).all(axis=-1)

    def require_distribution(self, weights: Weights) -> None:
        if not self.log_weights and len(negative := np.argwhere(weights.originals < 0)):
            place = place_in("weights", negative[0, int(len(weights.floats) == 1) :])
            message = f"{place} is negative, so there is no distribution. Give weights of 0 or more."
            raise WickgraphError("invalid_weights", message)

    def constraints(self, given: Array) -> tuple[Array, Array]:
        """Give [row, edge] masks of the edges that this evidence keeps, and of those that a route must then require."""
        return given != 0, given == 1

    def contraction(self, required: tuple[int, ...], count: int, gradient: bool) -> Way[Reduction]:
        family = replace(self.family, required=required)
        return by_contraction(family, self.graph.vertex_count, self.graph.edge_indices, count, gradient)

    def likeliest(self, method: str, required: tuple[int, ...], scores: Array) -> tuple[Array, Array]:
        """Do as `Route.likeliest` does. Only a contraction can for any model."""
        way = cheapest_allowed([self.natural.contraction(required, len(scores), True)], len(scores))
        return way.route.likeliest(scores)

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[["EdgePart"], T]) -> T:
        given, floats = self.evidence(rows), rows.weights.floats
        has_masks = self.may_mask and isinstance(floats, np.ndarray) and floats.real.min(initial=0) == -np.inf
        if len(rows) == 0 or (given is None and not has_masks):
            return work(
                EdgePart(
                    self,
                    question,
                    Rows(rows.weights if len(rows) else rows.weights.take(slice(0)), None, rows.directions),
                )
            )
        shape = len(rows), self.graph.edge_count
        is_kept, is_required = self.constraints(np.full((1, shape[1]), self.space.free) if given is None else given)
        is_kept = is_kept & (floats != -np.inf) if has_masks else is_kept
        patterns = np.hstack([np.broadcast_to(is_kept, shape), np.broadcast_to(is_required, shape)])

        def in_part(pattern: Array, places: Ints | slice) -> T:
            kept, required = np.split(pattern, 2)

            def taken(values: Array) -> Array:
                return np.broadcast_to(values, (len(rows), self.weight_count))[places][
                    :, kept.repeat(self.weights_of_an_edge)
                ]

            solver = type(self)(with_edges(self.graph, kept, known_embedding(self.graph)), self.log_weights)
            directions = None if rows.directions is None else taken(rows.directions)
            own = Rows(Weights(*map(taken, rows.weights)), directions=directions)
            return work(EdgePart(solver, question, own, places, kept, required))

        return by_pattern(patterns, in_part)


class EdgePart(StatePart):
    """Its solver has only the edges that are kept."""

    def __init__(
        self,
        solver: EdgeSolver,
        question: Question,
        rows: Rows,
        places: Ints | slice = slice(None),
        is_kept: Array | None = None,
        is_required: Array | None = None,
    ) -> None:
        super().__init__(question, rows, solver.weight_count, places)
        self.solver = solver
        self.is_kept = is_kept
        self.required: tuple[int, ...] = ()
        self._is_impossible = False
        if is_kept is not None and is_required is not None:
            self.required = tuple(np.flatnonzero(is_required[is_kept]).tolist())
            self._is_impossible = bool((is_required & ~is_kept).any())

    def contraction(self, count: int, gradient: bool) -> Way[Reduction]:
        return self.solver.contraction(self.required, count, gradient)

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        if self._is_impossible:
            return by_pfaffians(PFAFFIAN, NothingAllowed(not self.solver.log_weights))
        if self.required:
            return cheapest_allowed([self.contraction(count, gradient)], count)
        return self.solver.way(self.question.method, count, gradient, may_split)

    def by_weight(self, derivatives: Array) -> Array:
        if self.is_kept is None:
            return derivatives
        return on_all_edges(derivatives, self.is_kept.repeat(self.solver.weights_of_an_edge))

    def by_edge(self, values: Array) -> Array:
        return values if self.is_kept is None else on_all_edges(values, self.is_kept)

    def _slopes_by_logarithms(self, logs: Array, demand: Demand) -> Array:
        given = np.where(np.isin(np.arange(self.width), self.required), 1, self.solver.space.free).astype(np.int8)
        rows = GivenRows.of(logs, given=given[None] if self.required else None)
        return self.solver.natural.in_parts(self.question, rows, lambda part: part.derivatives(demand)[1])

    def _marginals(self, is_defined: Array) -> Array:
        rows = Rows(self.rows.weights)
        demand = self.question.accuracy.demand(["grad"], rows, self.width)
        if self.solver.log_weights:
            return self.settle(rows, demand)[0].gradient
        marginals = np.zeros(rows.weights.floats.shape, rows.dtype)
        has_signs = np.ones(len(rows), bool)
        if not rows.is_complex and self.solver.weighs_edges:
            has_signs[:] = (rows.weights.originals < 0).any(axis=1)
        if len(places := np.flatnonzero(is_defined & ~has_signs)):
            with renumbered(places):
                marginals[places] = self._slopes_by_logarithms(logarithms(rows.weights.take(places)), demand)
        if len(places := np.flatnonzero(is_defined & has_signs)):
            with renumbered(places):
                marginals[places] = signed_marginals(self.way(len(places), True).route, rows[places], demand)
        return marginals[:, :: self.solver.weights_of_an_edge]

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        marginals = self.by_edge(self._marginals(result.sign != 0))
        marginals[result.sign == 0] = np.nan
        return replace(result, marginals=marginals)

    def draw(self, drawing: Drawing) -> Array:
        route = self.way(len(self.rows), gradient=True, may_split=False).route
        return self.by_weight(route.draw(self.rows, drawing)[..., : self.width])

    def _rounding(self, row: Rows, scores: Array) -> float:
        """Give the error of a state's energy that comes from rounding its edges' scores."""
        if self.solver.log_weights:
            return rounding_of(row)
        is_uniform = len(set(row.weights.originals[row.weights.floats > 0])) <= 1
        return 0 if is_uniform else float((np.abs(scores * 2.0**-51) + 2.0**-52).sum())

    def lowest(self, twisted: bool) -> Lowest:
        if self._is_impossible:
            raise no_state()
        weights = self.rows.weights
        scores = weights.floats if self.solver.log_weights else logarithms(weights)
        states, errors = self.solver.likeliest(self.question.method, self.required, scores)
        states = states[:, : self.width]
        energies = np.zeros((len(states), 1))
        for row, state in enumerate(states):
            energies[row] = energy_of(scores[row, state == 1])
            errors[row] += self._rounding(self.rows[np.array([row])], scores[row, state == 1])
        return Lowest(self.by_weight(states)[:, None], energies, errors)
