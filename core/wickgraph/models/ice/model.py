"""The ice model: its count, and by way of its corners its evidence and samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import NothingAllowed, Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.inputs.states import StateSpace, agree_with, values_on
from wickgraph.kernel.backends import sweep_seconds
from wickgraph.models.asking import Asking, Question
from wickgraph.models.events import EventSolver
from wickgraph.models.factor_part import FactorModel, in_factor_parts
from wickgraph.models.ice.corners import Corners, ice_state
from wickgraph.models.ice.reduction import MOST_ENDS_IN_A_TABLE, Arrows, IceReduction
from wickgraph.models.model import Model
from wickgraph.models.part import Part, StatePart, at_places, by_values
from wickgraph.models.result import Lowest, Result
from wickgraph.routes.choice import (
    MPS,
    PFAFFIAN,
    Way,
    by_contraction,
    by_pfaffians,
    explaining_cost,
    known_embedding,
)
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, digest_of, lists_by_key
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import WickgraphError, brief, no_state
from wickgraph.topology.graph import embedding_of

T = TypeVar("T")

_MOST_BITS_UNASKED = 4  # with more, the Pfaffians compete with a contraction


class _TooManyPfaffians(Exception):
    pass


class _IcePart(Part):
    """Its rows have the same evidence. It has corners if there is any, and a state agrees with it."""

    def __init__(
        self, solver: "IceSolver", question: Question, rows: Rows, given: Array, corners: Corners | None
    ) -> None:
        super().__init__(question, rows, 0)
        self._solver, self._given, self._corners = solver, given, corners

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        if (self._given < 0).all():
            return self._solver.way(self.question.method, count, gradient, may_split)
        return by_pfaffians(PFAFFIAN, self._corners or NothingAllowed())

    def evaluate(self, asking: Asking) -> Result:
        result = super().evaluate(asking)
        if "marginals" not in asking.outputs:
            return result
        chances = np.full(len(self._given), 0.5)  # all arrows can be reversed together
        if self._corners is not None and result.sign.any():
            tolerance = self.question.accuracy.for_probabilities.gradient_tolerance
            chances = self._corners.marginals(result.log_z[0], tolerance)
        return replace(result, marginals=np.where(result.sign[:, None] == 0, np.nan, chances))


class IceSolver(EventSolver[StatePart]):
    name = "ice"
    layout = "no weights"
    offers = EventSolver.offers - {"fit"}
    reasons = MappingProxyType(
        dict.fromkeys(
            ("fit", "beta", "thermodynamics", "density_of_states"), "It has no weights, so all states have one energy"
        )
    )
    family = Arrows()
    weighs_edges = False
    has_constraints = True
    has_cheap_marginals = False
    takes_mps = True

    @property
    def weight_count(self) -> int:
        return 0

    @cached_property
    def space(self) -> StateSpace:
        return values_on(self.edges)

    def marginal_terms(self, question: Question) -> Ints:
        return np.full((self.graph.edge_count, 1), -1)

    def statistics(self, xp: Any, question: Question, states: Any) -> Any:
        return states[..., :0]

    def is_state(self, xp: Any, states: Any) -> Any:
        count, ends = self.graph.edge_count, np.arange(2 * self.graph.edge_count)
        at_vertices = partial(lists_by_key, self.graph.edge_indices.ravel(), count=self.graph.vertex_count)
        sources_and_sinks = np.concatenate([at_vertices((ends ^ side) % 2 * count + (ends >> 1)) for side in (0, 1)])
        return ~agree_with(xp, states, 2, sources_and_sinks).any(axis=-1) & ((states == 0) | (states == 1)).all(axis=-1)

    def _state_for(self, given: Array) -> Array | None:
        count, edges = self.graph.vertex_count, self.graph.edge_indices
        key = "ice state", digest_of(str(count), edges, given.astype(np.int64))
        return topologies.get(key, partial(ice_state, count, edges, given))

    def _corners(self, question: Question, given: Array) -> Corners | None:
        """Give None if no state agrees with the evidence, and raise `_TooManyPfaffians` if contraction is the way."""
        if question.method == PFAFFIAN:
            self.reduction  # noqa: B018 (it refuses a graph that has no drawing, or too high a degree)
        degrees = np.bincount(self.graph.edge_indices.ravel())
        if question.method == MPS and degrees.max(initial=0) > MOST_ENDS_IN_A_TABLE:
            message = f'method: "mps" takes ice up to degree {MOST_ENDS_IN_A_TABLE}. Use method="auto", or give Tables.'
            raise WickgraphError("degree_limit", message)
        if (state := self._state_for(given)) is None:
            return None
        embedding = known_embedding(self.graph)
        if question.method == MPS or embedding is None or degrees.max(initial=0) > 3:
            raise _TooManyPfaffians("")
        corners, limit = Corners(embedding, state, given >= 0), 2 * budget.current().max_genus
        if corners.bits > limit:
            cost = f"2^{corners.bits} Pfaffians, and the limit is 2^{limit}"
            raise _TooManyPfaffians(f"given: these arrows lie so far apart that Z takes {cost}. ")
        if corners.bits > _MOST_BITS_UNASKED:
            way = by_contraction(self.family, embedding.vertex_count, embedding.edges, 1, False)
            if way.seconds < 2**corners.bits * sweep_seconds(10 * len(given), 0):
                raise _TooManyPfaffians("")
        return corners

    def _by_evidence(
        self, question: Question, rows: GivenRows, by_corners: Callable[[Array, Ints], T], work: Callable[[Any], T]
    ) -> T:
        """`by_corners` gets some evidence and the places of its rows. If it cannot, `work` gets their contraction."""
        given, count = self.evidence(rows), self.graph.edge_count
        given = np.broadcast_to(np.full(count, -1, np.int8) if given is None else given, (len(rows), count))

        def in_part(values: Array, places: Ints | slice) -> T:
            numbers = np.arange(len(rows))[places]
            try:
                return by_corners(values, numbers)
            except _TooManyPfaffians as error:
                reason = str(error)
            own = GivenRows.of(np.zeros((len(numbers), 0)), directions=rows[places].directions, given=given[places])
            with explaining_cost(reason):
                return in_factor_parts(
                    FactorModel(self.family, self.graph, count, 2, 0), question, own, partial(at_places, numbers, work)
                )

        return by_values(given, in_part)

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[Any], T]) -> T:
        def by_corners(given: Array, places: Ints) -> T:
            corners = None if (given < 0).all() and question.method != MPS else self._corners(question, given)
            own = Rows.of(np.zeros((len(places), 0)), directions=rows[places].directions)
            return work(_IcePart(self, question, own, given, corners))

        return self._by_evidence(question, rows, by_corners, work)

    def draw(self, question: Question, rows: GivenRows, drawing: Drawing) -> Array:
        def by_corners(given: Array, places: Ints) -> Array:
            if (corners := self._corners(question, given)) is None:
                raise no_state()
            return np.array(
                [corners.states(drawing.count, rng, drawing.tolerance) for rng in drawing.at(places).generators()]
            )

        return self._by_evidence(question, rows, by_corners, lambda part: part.draw(drawing.at(part.places)))

    def lowest(self, question: Question, rows: GivenRows, twisted: bool) -> Lowest:
        def any_state(given: Array, places: Ints) -> Lowest:
            if (state := self._state_for(given)) is None:
                raise no_state()
            return Lowest(np.tile(state, (len(places), 1, 1)), np.zeros((len(places), 1)), np.zeros(len(places)))

        return self._by_evidence(question, rows, any_state, lambda part: part.lowest(twisted))

    def new_reduction(self) -> Reduction:
        embedding = embedding_of(self.graph)
        if embedding.degrees.max(initial=0) > 3:
            raise WickgraphError(
                "degree_limit",
                f"Vertex {brief(self.graph.vertices[embedding.degrees.argmax()])} has degree "
                f"{embedding.degrees.max()}, "
                'and ice is a Wick model only up to degree 3. Evaluate with method="auto", or use tables for a vertex '
                "model.",
            )
        return NothingAllowed() if (embedding.degrees < 2).any() else IceReduction(embedding)


class Ice(Model):
    """The number of orientations with no source and no sink. It takes no weights.

    A state is 1 for each edge whose arrow runs from its first vertex to its second, and 0 for the others.

    Args:
        graph: The graph. With a degree above 3, it needs `method="auto"`.

    >>> wg.Ice([(0, 1), (1, 2), (2, 0)]).evaluate(outputs=["exact"]).exact
    [2]
    """

    __solver__ = IceSolver
