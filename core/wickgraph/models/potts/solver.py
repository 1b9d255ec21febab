"""What a Potts model supplies."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import GivenRows
from wickgraph.inputs.labels import Numbered, in_order
from wickgraph.inputs.numbers import Weights, read_numbers
from wickgraph.inputs.states import MOST_VALUES, StateSpace, agree_with, values_on
from wickgraph.models.asking import Question
from wickgraph.models.events import EventSolver
from wickgraph.models.factor_part import FactorModel, in_factor_parts
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.models.part import StatePart
from wickgraph.models.potts.as_spins import NeedsTables, SpinView, are_spins
from wickgraph.routes.choice import MPS, PFAFFIAN, Family, is_plane
from wickgraph.routes.factors import Factors
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph, vertices_of

T = TypeVar("T")


@dataclass(frozen=True)
class _States(Family[Reduction]):
    count: int
    has_tables: bool
    has_fields: bool

    def suits_mps(self, vertex_count: int, edges: Ints) -> bool:
        return is_plane(vertex_count, edges)

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        count, size = self.count, self.count**2 if self.has_tables else 1
        budget.require_memory(100 * count**2 * len(edges), "The tables of this model")
        factors, agrees = Factors([count] * vertex_count, logarithmic=True), np.eye(count, dtype=bool).ravel()
        for edge, ends in enumerate(edges.tolist()):
            factors.add(ends, 1, edge * size + np.arange(size) if self.has_tables else np.where(agrees, edge, -1))
        for vertex in range(vertex_count * self.has_fields):
            factors.add([vertex], 1, size * len(edges) + vertex * count + np.arange(count))
        return factors


def _no_pfaffian() -> WickgraphError:
    message = 'method: a Potts model is a Pfaffian only with two states and no fields. Use method="auto" or "mps".'
    return WickgraphError("invalid_method", message)


class PottsSolver(EventSolver[StatePart]):
    name = "potts"
    offers = (EventSolver.offers | {"beta", "fields", "thermodynamics"}) - {"exact"}
    reasons = MappingProxyType(
        {
            "exact": "Z is a sum of exponentials, and so no fraction",
            "twisted": "A twist exchanges the two states of a spin, and several have no single such exchange",
            **dict.fromkeys(("approximate", "approximate_log_z"), "The nearest Wick model needs two states"),
        }
    )
    default_method = "auto"
    has_temperature = True
    takes_mps = True
    may_mask = True

    def __init__(self, graph: Graph, states: int = 2, tables: bool = False) -> None:
        super().__init__(graph)
        if isinstance(states, bool) or not isinstance(states, int | np.integer) or not 2 <= states <= MOST_VALUES:
            message = f"states: got {brief(states)}. Give a whole number from 2 to {MOST_VALUES}."
            raise WickgraphError("invalid_alphabet", message)
        if not isinstance(tables, bool | np.bool_):
            message = f"tables: got {brief(tables)}. Give True or False, and the tables themselves as the weights."
            raise WickgraphError("invalid_weights", message)
        self.count, self.has_tables, self.weighs_edges = int(states), bool(tables), not tables
        self.layout = f"{states}^2 terms for each edge" if tables else "one coupling for each edge"

    @property
    def weight_count(self) -> int:
        return self.graph.edge_count * (self.count**2 if self.has_tables else 1)

    @property
    def settings(self) -> dict[str, Any]:
        return {"states": self.count, "tables": self.has_tables}

    @cached_property
    def space(self) -> StateSpace:
        return values_on(vertices_of(self.graph), self.count)

    @property
    def shared_values(self) -> tuple[int, ...]:
        return self.space.values

    @property
    def field_shape(self) -> tuple[int, ...]:
        return self.graph.vertex_count, self.count

    def fields_in_order(self, fields: Any, convert: Callable[[Any], Any], stack: Callable[[list[Any]], Any]) -> Any:
        if hasattr(fields, "iloc") and fields.ndim == 2:
            is_numbered = type(fields.index).__name__ == "RangeIndex" and len(fields) == self.graph.vertex_count
            rows = in_order(Numbered("state", self.count), fields, "fields")
            fields = rows if is_numbered else dict(zip(fields.index, rows, strict=True))
        if not isinstance(fields, Mapping):
            return convert(fields)
        places = vertices_of(self.graph).places(list(fields), "fields").tolist()
        if len(set(places)) < len(places):
            raise WickgraphError("invalid_weights", "fields: a vertex occurs twice. Give each one once.")
        rows = [[0] * self.count] * self.graph.vertex_count
        for place, own in zip(places, fields.values(), strict=True):
            rows[place] = in_order(Numbered("state", self.count), own, "fields", 0) if isinstance(own, Mapping) else own
        return stack(rows)

    def read_fields(self, fields: Any) -> tuple[tuple[int, ...], Weights]:
        def numbers(values: Any) -> Weights:
            return read_numbers(values, "fields", may_mask=True)

        read = self.fields_in_order(fields, numbers, numbers)
        self.require_field_shape(read.floats.shape, 3)
        width = self.graph.vertex_count * self.count
        rows = Weights(*(each.reshape(len(each) if each.ndim == 3 else 1, width) for each in read))
        return (tuple(range(width)), rows) if (rows.originals != 0).any() else ((), rows.take((slice(None), slice(0))))

    def new_reduction(self) -> Reduction:
        raise WickgraphError("invalid_method", "A Potts model has no unchecked sweep. Leave out checked=False.")

    def one_sweep(self, question: Question) -> Reduction | None:
        return None

    @cached_property
    def _spins(self) -> SpinSolver:
        return SpinSolver(self.graph)

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[StatePart], T]) -> T:
        rows = replace(rows, given=self.evidence(rows))
        if self.count == 2 and not question.field_spins and question.method != MPS and are_spins(rows, self.has_tables):
            with suppress(NeedsTables):
                return work(SpinView(self._spins, question, rows, self.has_tables))
        elif question.method == PFAFFIAN:
            raise _no_pfaffian()
        family = _States(self.count, self.has_tables, bool(question.field_spins))
        model = FactorModel(family, self.graph, self.graph.vertex_count, self.count, self.weight_count, True)
        return in_factor_parts(model, question, rows, work)

    @cached_property
    def _patterns(self) -> Ints:
        """[edge, first state, second state, 2], as `agree_with` takes them."""
        values = np.moveaxis(np.indices((self.count,) * 2), 0, 2)
        return np.asarray(values * self.graph.vertex_count + self.graph.edge_indices[:, None, None])

    def statistics(self, xp: Any, question: Question, states: Any) -> Any:
        first, second = self.graph.edge_indices.T
        on_edges = states[..., first] == states[..., second]
        if self.has_tables:
            on_edges = agree_with(xp, states, self.count, self._patterns.reshape(-1, 2))
        vertices, values = np.divmod(np.array(question.field_spins, np.int64), self.count)
        on_vertices = agree_with(xp, states, self.count, (values * self.graph.vertex_count + vertices)[:, None])
        return xp.concatenate([on_edges, on_vertices], axis=-1)

    def is_state(self, xp: Any, states: Any) -> Any:
        return ((states >= 0) & (states < self.count) & (states % 1 == 0)).all(axis=-1)

    def marginal_terms(self, question: Question) -> Ints:
        """With couplings alone all states are equally likely, whatever those are."""
        terms = self.weight_count + np.arange(self.graph.vertex_count * self.count).reshape(-1, self.count, 1)
        return terms if self.has_tables or question.field_spins or question.has_evidence else np.full_like(terms, -1)

    def against(self, masks: Array) -> Array:
        count, (on_edges, on_vertices) = self.graph.vertex_count, np.split(masks, [self.weight_count])
        is_masked = (
            on_edges.reshape(self._patterns.shape[:3])
            if self.has_tables
            else on_edges[:, None, None] & np.eye(self.count, dtype=bool)
        )
        vertices, values = np.divmod(np.flatnonzero(on_vertices), self.count)
        values, vertices = np.divmod(
            np.r_[self._patterns[is_masked], (values * count + vertices)[:, None].repeat(2, 1)], count
        )
        given, rows = np.full((len(values), count), -1, np.int8), np.arange(len(values))[:, None]
        given[rows, vertices] = values
        return np.asarray(given[(given[rows, vertices] == values).all(axis=1)])  # a loop has one state
