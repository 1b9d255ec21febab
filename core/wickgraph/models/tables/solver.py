"""How tables find their way to Z: by a gauge that is searched for, or by contraction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import renumbered
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import GivenRows
from wickgraph.accuracy.sharpening import sharpened
from wickgraph.autodiff.framework import Framework
from wickgraph.inputs.numbers import Weights, require_floats
from wickgraph.inputs.states import StateSpace, agree_with, values_on
from wickgraph.models.asking import Asking, Question
from wickgraph.models.events import EventSolver
from wickgraph.models.factor_part import FactorModel, in_factor_parts
from wickgraph.models.part import StatePart
from wickgraph.models.result import Estimate, Result
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.gauge import read_gauge, read_matrices, require_skew_orthogonal
from wickgraph.models.tables.gauged import GaugedTables, identities
from wickgraph.models.tables.layout import Layout, without_false_signs
from wickgraph.models.tables.mixing import NeedsContraction
from wickgraph.models.tables.part import TablePart
from wickgraph.models.tables.reduction import TableReduction
from wickgraph.models.tables.settling import as_complex
from wickgraph.routes.choice import CONTRACTION, MPS, PFAFFIAN, Family, by_contraction, explaining_cost, is_plane
from wickgraph.routes.factors import Factors, ends_at_vertices
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph

T = TypeVar("T")

_LARGEST_ALPHABET = 256
_SEARCH_SECONDS = 0.05  # a contraction that takes less is cheaper than finding a gauge
_MIXING_SECONDS = 2  # and one that takes less than this is cheaper than a sum of Pfaffians
_NEEDS_ANOTHER_WAY = ("not_wick_form", "bond_rank", "unsupported_output", "not_planar", "genus_limit", "degree_limit")

NO_POWERS = "A power of a table of Wick form is not of Wick form. Raise the entries to it, as other tables"


@dataclass(frozen=True)
class _AnyTables(Family[Reduction]):
    """With edge tables, a row holds them too, after the vertices' tables. The first ends are the first variables."""

    alphabet: int
    has_edge_tables: bool
    logarithmic: bool = False

    @property
    def estimator(self) -> str | None:  # type: ignore[override]
        return "approximate" if self.alphabet == 2 and not self.logarithmic else None

    def suits_mps(self, vertex_count: int, edges: Ints) -> bool:
        return is_plane(vertex_count, edges)

    def factors(self, vertex_count: int, edges: Ints) -> Factors:
        count = len(edges) * self.has_edge_tables  # of the second ends that are variables of their own
        scopes = [[(end >> 1) + (end & 1) * count for end in own] for own in ends_at_vertices(vertex_count, edges)]
        factors, start = Factors([self.alphabet] * (len(edges) + count), self.logarithmic), 0
        for scope in scopes + [[edge, count + edge] for edge in range(count)]:
            factors.add(scope, 1, start + np.arange(size := self.alphabet ** len(scope)))
            start += size
        return factors


class TableStates(EventSolver[StatePart]):
    """A model whose state is a value on each edge, and weighs the product of one table's entry at each vertex."""

    weighs_edges = False
    has_constraints = True
    alphabet = 2

    @cached_property
    def space(self) -> StateSpace:
        return values_on(self.edges, self.alphabet)

    @cached_property
    def table_layout(self) -> Layout:
        return Layout(self.graph, self.alphabet)

    def tables_in(self, xp: Any, weights: Any, cast: Callable[[Array], Any], sizes: bool) -> Any:
        """Give [..., entry] the tables in any framework. With `sizes`, nothing in them cancels."""
        raise NotImplementedError

    def _tables(self, xp: Any, weights: Any, cast: Callable[[Array], Any]) -> Any:
        tables, sizes = (self.tables_in(xp, weights, cast, each) for each in (False, True))
        return without_false_signs(xp, tables, sizes, float(xp.finfo(weights.dtype).eps))

    def _traced_tables(self, framework: Framework, weights: Any) -> Any:
        with framework.broadcasting():
            return self._tables(framework.xp, weights, partial(framework.array, like=weights))

    @np.errstate(all="ignore")
    def _tables_of_rows(self, weights: Weights) -> Array:
        tables = self._tables(np, weights.floats, np.asarray)
        return require_floats(Weights(tables, tables), "the tables of weights").floats

    @np.errstate(all="ignore")
    def natural_rows(self, weights: Weights) -> Array:
        return weights.floats if self.natural is self else np.log(np.abs(self._tables_of_rows(weights)))

    def natural_weights(self, framework: Framework, weights: Any) -> Any:
        if self.natural is self:
            return weights
        return framework.logarithms(self._traced_tables(framework, weights))

    def may_have_signs(self, framework: Framework, weights: Any) -> Any:
        return (self._traced_tables(framework, weights) < 0).any(axis=-1)[..., None]

    def require_distribution(self, weights: Weights) -> None:
        if self.natural is not self:
            self.table_layout.require_one_sign(self._tables_of_rows(weights))

    def statistics(self, xp: Any, question: Question, states: Any) -> Any:
        return agree_with(xp, states, self.alphabet, self.table_layout.patterns)

    def is_state(self, xp: Any, states: Any) -> Any:
        return ((states >= 0) & (states < self.alphabet) & (states % 1 == 0)).all(axis=-1)

    def against(self, masks: Array) -> Array:
        layout = self.table_layout
        entries, given = np.flatnonzero(masks), np.full((int(masks.sum()), self.graph.edge_count + 1), -1, np.int8)
        rows, edges = np.arange(len(entries))[:, None], layout.ends[entries] >> 1
        given[rows, edges] = layout.digits[entries]
        return given[(given[rows, edges] == layout.digits[entries]).all(axis=1), :-1]  # a loop has one value


class TableSolver(TableStates):
    name = "tables"
    offers = TableStates.offers | {"approximate", "grad_edge_tables"}
    reasons = MappingProxyType({"beta": NO_POWERS, "thermodynamics": NO_POWERS})
    takes_mps = True
    reduction: TableReduction

    def __init__(
        self, graph: Graph, edge_tables: Any = None, gauge: Any = None, alphabet: int = 2, log_weights: bool = False
    ) -> None:
        super().__init__(graph)
        if not isinstance(alphabet, int | np.integer) or not 2 <= alphabet <= _LARGEST_ALPHABET:
            raise WickgraphError(
                "invalid_alphabet",
                f"alphabet: got {brief(alphabet)}. Give a whole number from 2 to {_LARGEST_ALPHABET}.",
            )
        if log_weights and edge_tables is not None:
            raise WickgraphError("invalid_weights", "edge_tables go with plain tables. Leave out log_weights.")
        self.alphabet = int(alphabet)
        self.log_weights = self.may_mask = log_weights
        self.has_edge_tables = edge_tables is not None
        self.layout = f"{alphabet}^degree values for each vertex"
        count = self.graph.edge_count
        if self.graph.vertex_count == 0:
            raise WickgraphError("invalid_graph", "The graph has no vertices, so it has no tables. Give an edge.")
        budget.require_memory(32 * count * self.alphabet**2, "The edge tables")
        self.edge_tables = identities(count, self.alphabet)
        if edge_tables is not None:
            self.edge_tables = read_matrices(edge_tables, self.edge_tables.floats.shape, "edge_tables")
        self._gauge = None
        if gauge is not None:
            self.require_binary("gauge")
            self._gauge = read_gauge(gauge, count)
            if edge_tables is None:
                require_skew_orthogonal(self._gauge.floats)
        given = None if self._gauge is None else self._gauge.take((slice(None), 1))
        self.gauged = GaugedTables(graph, self.edge_tables, given, self.family.estimator)
        self.traced_edge_tables: Any = None  # of a framework, in the place of `edge_tables`

    @cached_property
    def weight_count(self) -> int:
        degrees, counts = np.unique(
            np.bincount(self.graph.edge_indices.ravel(), minlength=self.graph.vertex_count), return_counts=True
        )
        if self.alphabet ** int(degrees[-1]) > 2**vertex_tables.MAX_DEGREE:
            raise vertex_tables.degree_refusal(self.graph.edge_indices, self.alphabet)
        return int(self.alphabet**degrees @ counts)

    @property
    def family(self) -> Family[Reduction]:
        return _AnyTables(self.alphabet, self.has_edge_tables, self.log_weights)

    @property
    def settings(self) -> dict[str, Any]:
        edge_tables = {"edge_tables": self.edge_tables.originals} if self.has_edge_tables else {}
        gauge = {} if self._gauge is None else {"gauge": self._gauge.originals}
        return edge_tables | gauge | ({} if self.alphabet == 2 else {"alphabet": self.alphabet})

    def require_binary(self, what: str) -> None:
        if self.alphabet != 2:
            raise WickgraphError(
                "invalid_alphabet", f"{what} is for an alphabet of 2. Use evaluate or log_z without it."
            )

    def require_plain(self, what: str) -> None:
        if self.log_weights:
            raise WickgraphError("invalid_weights", f"{what} is for plain tables. Leave out log_weights.")

    def new_reduction(self) -> TableReduction:
        return self.gauged.reduction

    def read(self, weights: Any) -> Weights:
        rows = super().read(weights)
        return rows if self.log_weights else self._like_edge_tables(require_floats(rows, "weights"))

    def _like_edge_tables(self, rows: Weights) -> Weights:
        return as_complex(rows) if np.iscomplexobj(self.edge_tables.floats) else rows

    def traced_rows(self, framework: Framework, rows: Any) -> Any:
        if self.traced_edge_tables is None:
            return rows
        cast = partial(framework.array, like=rows * self.traced_edge_tables.sum())
        with framework.broadcasting():
            return self.table_layout.transformed(framework.xp, rows, 1, cast(self.traced_edge_tables), cast)

    @cached_property
    def natural(self) -> "TableSolver":
        """The edge tables have gone into the tables of their second vertices."""
        if self.log_weights:
            return self
        gauge = None if self._gauge is None or self.has_edge_tables else self._gauge.originals
        return TableSolver(self.graph, None, gauge, self.alphabet, log_weights=True)

    def tables_in(self, xp: Any, weights: Any, cast: Callable[[Array], Any], sizes: bool) -> Any:
        if np.iscomplexobj(self.edge_tables.floats):
            raise WickgraphError("invalid_weights", "edge_tables: a distribution needs real numbers. Give those.")
        own, matrices = (abs(weights), np.abs(self.edge_tables.floats)) if sizes else (weights, self.edge_tables.floats)
        return self.table_layout.transformed(xp, own, 1, cast(matrices), cast) if self.has_edge_tables else own

    def marginal_terms(self, question: Question) -> Ints:
        return self.table_layout.by_value if self.alphabet > 2 else self.table_layout.by_value[:, 1]

    def _factor_model(self) -> FactorModel:
        constants = Weights(*(part.reshape(1, -1) for part in self.edge_tables)) if self.has_edge_tables else None
        count = self.graph.edge_count
        return FactorModel(
            self.family, self.graph, count, self.alphabet, self.weight_count, self.alphabet > 2, constants
        )

    def _contracts_within(self, seconds: float, count: int) -> bool:
        way = by_contraction(self.family, self.graph.vertex_count, self.graph.edge_indices, count, False)
        return way.seconds <= seconds and way.bytes <= budget.current().memory_bytes

    def _either(
        self, question: Question, rows: GivenRows, by_gauge: Callable[[TablePart], T], by_factors: Callable[[], T]
    ) -> T:
        """Whether the tables are of Wick form shows only when it is tried."""
        if question.method in (MPS, CONTRACTION):
            return by_factors()
        if question.method != PFAFFIAN and self._contracts_within(_SEARCH_SECONDS, len(rows)):
            return by_factors()
        is_narrow = partial(self._contracts_within, _MIXING_SECONDS, 1)
        try:
            return by_gauge(
                TablePart(self.gauged, lambda: self.table_layout, question, rows, self.log_weights, is_narrow)
            )
        except NeedsContraction as error:
            reason = f"{error} "
        except WickgraphError as error:
            if question.method == PFAFFIAN or error.code not in _NEEDS_ANOTHER_WAY:
                raise
            reason = ""
        with explaining_cost(reason):
            return by_factors()

    def _with_evidence(self, rows: GivenRows) -> GivenRows:
        return replace(rows, weights=self._like_edge_tables(rows.weights), given=self.evidence(rows))

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[StatePart], T]) -> T:
        rows = self._with_evidence(rows)
        return self._either(question, rows, work, lambda: in_factor_parts(self._factor_model(), question, rows, work))

    def _edge_gradient_by_factors(self, question: Question, rows: GivenRows) -> Array:
        cells = Weights(*(part.reshape(1, -1) for part in self.edge_tables))
        model = self._factor_model()._replace(family=_AnyTables(self.alphabet, True), constants=None)

        def settle(own: GivenRows, demand: Any) -> Any:
            return in_factor_parts(model, question, own, lambda part: part.sums(demand)[0])

        longer = replace(rows, weights=rows.weights.extended(cells), directions=None)
        demand = question.accuracy.demand(["grad"], rows, None)
        return sharpened(settle, longer, demand, lambda slopes: slopes[:, self.weight_count :], 1).gradient

    def evaluate(self, question: Question, rows: GivenRows, asking: Asking) -> Result:
        if self.traced_edge_tables is not None:
            raise WickgraphError("invalid_weights", "edge_tables: these are traced. Use log_z, or give plain numbers.")
        result = super().evaluate(question, rows, asking)
        if "grad_edge_tables" not in asking.outputs:
            return result
        self.require_plain("grad_edge_tables")
        slopes = np.full((len(rows), *self.edge_tables.floats.shape), np.nan, np.result_type(result.sign, float))
        if len(places := np.flatnonzero(result.sign)):
            own = self._with_evidence(rows[places])
            with renumbered(places):
                found = self._either(
                    question, own, TablePart.edge_gradient, partial(self._edge_gradient_by_factors, question, own)
                )
            slopes[places] = found.reshape(len(places), *slopes.shape[1:])
        return replace(result, grad_edge_tables=slopes)

    def one_sweep(self, question: Question) -> Reduction | None:
        return None if self.log_weights else super().one_sweep(question)

    def has_hessian(self, question: Question) -> bool:
        return self.one_sweep(question) is None

    def estimate(self, reduction: Reduction, rows: Any, twins: bool) -> Estimate:
        from wickgraph.models.tables import jax_estimate

        self.require_binary("The unchecked sweep")
        self.require_plain("The unchecked sweep")
        known = jax_estimate.first_row_if_known(rows)
        found = None if known is None else self.gauged.gauge_for(self.read(known))
        return jax_estimate.estimate(found or self.reduction, rows, twins)
