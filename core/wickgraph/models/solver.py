"""What a model supplies: the layout of its weights, what it offers, and its routes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.accuracy.settled import CURVATURE_ALONE, Demand
from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.inputs.labels import Edges, by_number, in_order, is_one_number
from wickgraph.inputs.numbers import Weights, read_rows
from wickgraph.inputs.states import StateSpace, given_rows
from wickgraph.models.asking import COMMON, OF_STATES, OPERATIONS, OUTPUTS, Question
from wickgraph.models.part import Part, StatePart
from wickgraph.models.result import Estimate
from wickgraph.routes.choice import PFAFFIAN, Family, Way, by_pfaffians, choose, known_embedding
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, lacks
from wickgraph.topology.graph import Graph, edge_attribute, edges_of

T = TypeVar("T")
PartT = TypeVar("PartT", bound=Part, covariant=True)
StatePartT = TypeVar("StatePartT", bound=StatePart, covariant=True)


OFFERS: dict[str, frozenset[str]] = {}
"""The outputs, arguments and operations of each model. Refusals and the manual's table are both made from it."""


def _title(name: str) -> str:
    return name.capitalize() if name in ("ising", "wick") else name


class Solver(ABC, Generic[PartT]):
    """One model on one graph."""

    name: ClassVar[str]
    offers: ClassVar[frozenset[str]] = COMMON
    layout: str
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
        return lacks(f"The {_title(cls.name)} model", name, offered, code, others)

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


class SumSolver(Solver[Part]):
    """A model that is only a sum, and takes no evidence."""

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[Part], T]) -> T:
        return work(WholePart(self, question, rows))


class StateSolver(Solver[StatePartT]):
    """A model with a weight for each edge, whose terms are states: spins, or sets of edges."""

    offers = COMMON | OF_STATES
    has_constraints = False  # whether some assignments of the values are no states

    @property
    def weight_count(self) -> int:
        return self.graph.edge_count

    @property
    @abstractmethod
    def space(self) -> StateSpace: ...

    @property
    def natural(self) -> Self:
        """The same model with weights in which ln of a state's weight is linear."""
        return self

    @abstractmethod
    def terms(self, question: Question) -> Ints:
        """Give [weight, 2]: the values that each natural weight multiplies. The number of values stands for a 1."""

    @abstractmethod
    def is_state(self, xp: Any, states: Any) -> Any:
        """Say [...] whether each of [..., vertex or edge] is a state, in NumPy, JAX or PyTorch."""

    def is_symmetric(self, question: Question) -> bool:
        """Say whether all means are 0 whatever the weights."""
        return False

    def require_distribution(self, weights: Weights) -> None:
        """Refuse real weights under which a state would weigh less than 0."""

    def in_order(self, weights: Any) -> Any:
        if isinstance(weights, np.ndarray) and weights.ndim:
            return weights
        if isinstance(weights, str) and not is_one_number(weights):
            return edge_attribute(self.graph, weights)
        return super().in_order(None) if weights is None else in_order(self.edges, weights, "weights")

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
        self.has_hessian = "hvp" in solver.offers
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
