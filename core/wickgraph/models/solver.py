"""What a model supplies: the layout of its weights, what it offers, and its routes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand
from wickgraph.autodiff.framework import Framework
from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.inputs.labels import Edges, by_number, in_order, is_one_number
from wickgraph.inputs.numbers import Weights, logarithms, read_rows, require_floats
from wickgraph.inputs.states import StateSpace, given_rows
from wickgraph.models.asking import (
    COMMON,
    OF_STATES,
    OPERATIONS,
    OUTPUTS,
    USUAL_METHOD,
    Asking,
    Question,
    single_values,
)
from wickgraph.models.part import Part, StatePart
from wickgraph.models.result import Estimate, Lowest, Result
from wickgraph.routes.choice import MPS, PFAFFIAN, Family, Way, by_pfaffians, checked_method, choose, known_embedding
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, lacks
from wickgraph.topology.graph import Graph, edge_attribute, edges_of, vertices_of

T = TypeVar("T")
PartT = TypeVar("PartT", bound=Part, covariant=True)
StatePartT = TypeVar("StatePartT", bound=StatePart, covariant=True)


OFFERS: dict[str, frozenset[str]] = {}
"""The outputs, arguments and operations of each model. Refusals and the manual's table are both made from it."""


_USUAL_REASONS = {
    "twisted": "A twist negates the weights of a seam's edges, and this model has no single weight on an edge",
    "monomers": "A monomer is a vertex that a matching leaves out, and these states are no matchings",
    "grad_edge_tables": "Only tables have edge tables",
    "fields": "A field weighs the value of a vertex, and these states have values on the edges alone",
    "density_of_states": "Levels are the coefficients of a Pfaffian in one variable, and this Z is none",
    "bound": "The bounds rest on the convexity of ln Z in the couplings of spins of +-1",
    "approximate": "The estimate is the nearest Wick model to tables or spins, and this model is one already",
    "approximate_log_z": "The estimate turns the fields of spins of +-1 into couplings, and this model has none",
}


def _title(name: str) -> str:
    return name.capitalize() if name in ("ising", "potts", "wick") else name


class Solver(ABC, Generic[PartT]):
    """One model on one graph."""

    name: ClassVar[str]
    offers: ClassVar[frozenset[str]] = COMMON
    reasons: ClassVar[Mapping[str, str]] = MappingProxyType({})  # why it cannot have what it does not offer
    default_method: ClassVar[str] = PFAFFIAN
    takes_mps: ClassVar[bool] = False
    has_temperature: ClassVar[bool] = False  # whether its rows always come with a beta that multiplies them
    weighs_edges = False  # whether a row has one weight for each edge, which labels may then name
    layout: str
    log_weights = False  # whether a caller has chosen to give its weights as logarithms
    may_mask = False  # whether its weights are logarithms, of which -inf leaves an edge out

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            OFFERS[cls.name] = cls.offers

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @property
    @abstractmethod
    def weight_count(self) -> int: ...

    @abstractmethod
    def new_reduction(self) -> Reduction:
        """Make the route through one Pfaffian, or refuse the graph."""

    @abstractmethod
    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[PartT], T]) -> T:
        """Do some work on each part of a batch. It returns arrays by row, or a record of them."""

    def evaluate(self, question: Question, rows: GivenRows, asking: Asking) -> Result:
        return self.in_parts(question, rows, lambda part: part.evaluate(asking))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of its model's class that a service needs too."""
        return {}

    def traced_rows(self, framework: Framework, rows: Any) -> Any:
        """Give the rows to evaluate for a caller's [..., weight]. They differ if the model holds traced arrays."""
        return rows

    @cached_property
    def reduction(self) -> Reduction:
        return self.new_reduction()

    @property
    def family(self) -> Family[Reduction] | None:
        """The routes for `method="auto"`, if the model means something on a graph without a drawing."""
        return None

    @classmethod
    def refusal(cls, name: str, kind: Sequence[str]) -> WickgraphError:
        """Refuse one of the outputs, the arguments or the operations, and list those of that kind which are offered."""
        offered = [each for each in kind if each in cls.offers] or ["evaluate", "log_z"]
        code = "unsupported_output" if kind is OUTPUTS else "unsupported_model"
        others = [
            f"the {_title(model)} model" for model, offers in sorted(OFFERS.items()) if name in offers and name in kind
        ]
        return lacks(f"The {_title(cls.name)} model", name, offered, code, others, cls.reason(name))

    @classmethod
    def reason(cls, name: str) -> str:
        return cls.reasons.get(name) or _USUAL_REASONS.get(name, "")

    def read_method(self, method: str) -> str:
        method = self.default_method if method is USUAL_METHOD else checked_method(method)
        if method == MPS and not self.takes_mps:
            message = (
                f'method: on a planar graph the {_title(self.name)} model is an exact Pfaffian. Leave out "{MPS}".'
            )
            raise WickgraphError("invalid_method", message)
        return method

    @classmethod
    def require(cls, name: str, kind: Sequence[str] = OPERATIONS) -> None:
        if name not in cls.offers or name not in kind:
            raise cls.refusal(name, kind)

    def in_order(self, weights: Any) -> Any:
        """Put weights that come by label in the order of a row, or give the default ones for None."""
        if weights is None and self.weight_count == 0:
            return []
        return by_number("weight", self.weight_count, weights, "weights")

    def read(self, weights: Any) -> Weights:
        return read_rows(self.in_order(weights), self.weight_count, self.layout, may_mask=self.may_mask)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """Of one row of fields. With more than one axis, a problem has all of them or none."""
        return (self.graph.vertex_count,)

    def require_field_shape(self, shape: tuple[int, ...], most_axes: int = 64) -> None:
        if shape[-len(self.field_shape) :] != self.field_shape or len(shape) > most_axes:
            message = f"fields: got the shape {shape}. Give {self.field_shape}, or that for each row."
            raise WickgraphError("wrong_weight_count", message)

    def fields_in_order(self, fields: Any, convert: Callable[[Any], Any], stack: Callable[[list[Any]], Any]) -> Any:
        """Read fields that have several axes. `convert` takes an array, and `stack` a list by vertex."""
        return convert(fields)

    def read_fields(self, fields: Any) -> tuple[tuple[int, ...], Weights]:
        """Give the places of the fields that count, which are not 0 in some row, and [row, such place] their values."""
        ordered = in_order(vertices_of(self.graph), fields, "fields", filler=0)
        rows = require_floats(read_rows(ordered, self.graph.vertex_count, "one for each vertex", "fields"), "fields")
        spins = np.flatnonzero((rows.originals != 0).any(axis=0))
        return tuple(spins.tolist()), rows.take((slice(None), spins))

    def way(self, method: str, count: int = 1, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        if method == PFAFFIAN or self.family is None:
            return by_pfaffians(PFAFFIAN, self.reduction)
        graph = self.graph
        embedding = known_embedding(graph)
        return choose(self.family, graph.vertex_count, graph.edge_indices, embedding, count, gradient, may_split)

    def one_sweep(self, question: Question) -> Reduction | None:
        """Give the reduction that answers this question for any rows, if there is one. The JAX sweep needs it."""
        is_one = not question.has_evidence and (question.method == PFAFFIAN or self.family is None)
        return self.reduction if is_one else None

    def has_hessian(self, question: Question) -> bool:
        """Say whether a framework's second derivatives are checked ones, and not those of the JAX sweep."""
        return "hvp" in self.offers

    def estimate(self, reduction: Reduction, rows: Any, twins: bool) -> Estimate:
        """Run the JAX sweep alone."""
        from wickgraph.autodiff import unchecked

        return Estimate(*unchecked.estimate(reduction, rows, twins))

    def function(self, question: Question, products: Ints | None) -> RowFunction:
        """Make the checked ln|Z| for JAX and PyTorch, or the mean of each of some products of spins."""
        return LogZFunction(self, question)


class WholePart(Part):
    """All the rows of a model that takes no evidence."""

    def __init__(self, solver: Solver[Part], question: Question, rows: Rows) -> None:
        super().__init__(question, rows, solver.weight_count)
        self.solver = solver

    def way(self, count: int, gradient: bool = False, may_split: bool = True) -> Way[Reduction]:
        return self.solver.way(self.question.method, count, gradient, may_split)


class StateSolver(Solver[StatePartT]):
    """A model whose terms are states, each of which gives a value to every vertex or to every edge."""

    offers = COMMON | OF_STATES
    weighs_edges = True
    has_constraints = False  # whether some assignments of the values are no states

    @property
    def weight_count(self) -> int:
        return self.graph.edge_count

    @property
    @abstractmethod
    def space(self) -> StateSpace: ...

    @property
    def natural(self) -> "StateSolver[StatePart]":
        """The same distribution, as a model in whose weights ln of a state's weight is linear."""
        return self

    def natural_rows(self, weights: Weights) -> Array:
        """Give the weights of `natural`, for rows that have passed `require_distribution`."""
        return weights.floats if self.natural is self else logarithms(weights)

    def natural_weights(self, framework: Framework, weights: Any) -> Any:
        """Do the same for [..., weight] in a framework."""
        return weights if self.natural is self else framework.logarithms(weights)

    def may_have_signs(self, framework: Framework, weights: Any) -> Any:
        """Mark the traced weights that `require_distribution` might refuse. The mask broadcasts against them."""
        return weights < 0

    def require_distribution(self, weights: Weights) -> None:
        """Refuse real weights under which states would weigh with both signs."""

    def _for_states(self, rows: GivenRows) -> tuple["StateSolver[StatePart]", GivenRows]:
        """Weights that are not those of single edges may have signs that cancel, and natural ones have none."""
        if self.weighs_edges or self.natural is self:
            return self, rows
        return self.natural, GivenRows.of(self.natural_rows(rows.weights), given=rows.given)

    def draw(self, question: Question, rows: GivenRows, drawing: Drawing) -> Array:
        solver, rows = self._for_states(rows)
        return solver.in_parts(question, rows, lambda part: part.draw(drawing.at(part.places)))

    def lowest(self, question: Question, rows: GivenRows, twisted: bool) -> Lowest:
        solver, rows = self._for_states(rows)
        lowest = solver.in_parts(question, rows, lambda part: part.lowest(twisted))
        if solver is self:
            return lowest
        sizes = np.nan_to_num(np.abs(rows.weights.floats), posinf=0).max(axis=1, initial=0)
        return lowest._replace(errors=lowest.errors + 2.0**-50 * self.graph.vertex_count * (sizes + 1))

    def terms(self, question: Question) -> Ints:
        """Give [weight, 2]: the values that each natural weight multiplies. The number of values stands for a 1.

        A model whose `statistics` are no such products only numbers them here.
        """
        return single_values(self.natural.weight_count + len(question.field_spins))

    def statistics(self, xp: Any, question: Question, states: Any) -> Any:
        """Give [..., weight]: what each natural weight is multiplied by in these states."""
        terms = self.terms(question)
        padded = xp.concatenate([states, xp.ones_like(states.sum(axis=-1)[..., None])], axis=-1)
        return padded[..., terms[:, 0]] * padded[..., terms[:, 1]]

    @abstractmethod
    def is_state(self, xp: Any, states: Any) -> Any:
        """Say [...] whether each of [..., vertex or edge] is a state, in NumPy, JAX or PyTorch."""

    def against(self, masks: Array) -> Array:
        """For a model with `marginal_terms`, give the rows of evidence under which these natural weights count."""
        return np.zeros((0, self.space.axis.count), np.int8)

    def is_symmetric(self, question: Question) -> bool:
        """Say whether all means are 0 whatever the weights."""
        return False

    def marginal_terms(self, question: Question) -> Ints | None:
        """Give [*marginal, term]: the weights and fields whose slopes by their logarithms add up to each marginal.

        -1 fills a list up. It is None if the marginals are means of `terms`.
        """
        return None

    def in_order(self, weights: Any) -> Any:
        if not self.weighs_edges or weights is None:
            return super().in_order(weights)
        if isinstance(weights, np.ndarray) and weights.ndim:
            return weights
        if isinstance(weights, str) and not is_one_number(weights):
            return edge_attribute(self.graph, weights)
        return in_order(self.edges, weights, "weights")

    @cached_property
    def edges(self) -> Edges:
        return edges_of(self.graph)

    def evidence(self, rows: GivenRows) -> Array | None:
        """Give the rows' evidence, which is read now if it came from a framework."""
        if rows.given is None or rows.given.dtype == np.int8:
            return rows.given
        return given_rows(self.space, rows.given)


class LogZFunction(RowFunction):
    def __init__(self, solver: Solver[Part], question: Question) -> None:
        self._solver = solver
        self._question = question
        self._reduction = solver.one_sweep(question)  # now, so that a refusal does not come from a compiled program
        self.has_hessian = solver.has_hessian(question)
        self.may_mask = solver.may_mask
        self.tolerance = question.accuracy.tolerance

    def _derivatives(self, rows: CallRows, demand: Demand) -> tuple[Array, Array]:
        log_z, highest = self._solver.in_parts(self._question, rows, lambda part: part.derivatives(demand))
        return log_z, highest if rows.is_complex else highest.real

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        return self._derivatives(rows, self._question.accuracy.demand(["grad"] * gradient, rows, None))

    def hessian_times(self, rows: CallRows) -> Array:
        return self._derivatives(rows, CURVATURE_ALONE)[1]

    def unchecked(self, point: Any, entry: Any) -> tuple[Any, Any]:
        if self._reduction is None:
            return super().unchecked(point, entry)
        estimate = self._solver.estimate(self._reduction, point, twins=True)
        return estimate.log_z, estimate.error

    @property
    def on_device(self) -> Reduction | None:
        reduction = self._reduction
        return reduction if reduction and reduction.signature and reduction.network.edge_count else None
