"""A problem is a model with its weights, beta, fields and evidence, read once from a caller's arguments.

Operations are functions of a problem. Its host does the work: the ladder in this process, or a service.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from wickgraph.accuracy.route import Drawing
from wickgraph.accuracy.rows import GivenRows, Rows
from wickgraph.autodiff.row_function import RowFunction
from wickgraph.inputs.numbers import Weights, common_length, read_numbers, require_floats
from wickgraph.inputs.states import given_rows
from wickgraph.models.asking import ARGUMENTS, USUAL, USUAL_METHOD, Accuracy, Asking, Question
from wickgraph.models.part import Part, StatePart
from wickgraph.models.result import Lowest, Result
from wickgraph.models.solver import Solver, StateSolver
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph

_MOST_FUNCTIONS = 64


class Host(ABC):
    """The one interface between a model's functions and whatever computes for them."""

    keeps_devices = False  # whether a batch that JAX holds may stay where it is

    def __init__(self, solver: Solver[Part]) -> None:
        self.solver = solver
        self._functions: dict[Question, RowFunction] = {}

    @abstractmethod
    def evaluate(self, problem: "Problem", asking: Asking) -> Result: ...

    @abstractmethod
    def draw(self, problem: "Problem", drawing: Drawing) -> Array:
        """Draw [row, sample, vertex or edge]."""

    @abstractmethod
    def lowest(self, problem: "Problem", twisted: bool) -> Lowest: ...

    @abstractmethod
    def new_function(self, question: Question, products: Ints | None = None) -> RowFunction:
        """Make the checked ln|Z| for JAX and PyTorch, or the mean of each of some products of spins."""

    @abstractmethod
    def of(self, solver: Solver[Part]) -> "Host":
        """Make a host in the same place for another model."""

    def function(self, question: Question) -> RowFunction:
        """Give the checked ln|Z|. It is kept, since compiled programs are known by it."""
        if (function := self._functions.get(question)) is None:
            if len(self._functions) >= _MOST_FUNCTIONS:
                self._functions.clear()
            function = self._functions[question] = self.new_function(question)
        return function

    @property
    def states(self) -> StateSolver[StatePart]:
        """The solver, for work that a model offers only if it has states."""
        return cast(StateSolver[StatePart], self.solver)

    @cached_property
    def natural(self) -> "Host":
        """The host of the same model with natural weights."""
        natural = self.states.natural
        return self if natural is self.solver else self.of(natural)


@dataclass(frozen=True)
class Problem:
    host: Host
    question: Question
    rows: GivenRows

    @property
    def graph(self) -> Graph:
        return self.host.solver.graph

    def evaluate(self, asking: Asking) -> Result:
        return self.host.evaluate(self, asking)

    def draw(self, drawing: Drawing) -> Array:
        return self.host.draw(self, drawing)

    def lowest(self, twisted: bool = False) -> Lowest:
        return self.host.lowest(self, twisted)

    def arguments(self) -> dict[str, Array]:
        """Give its weights, and any fields and evidence, as rows from which it can be read again."""
        weights, fields = np.split(np.asarray(self.rows.weights.originals), [self.host.solver.weight_count], axis=1)
        arguments = {"weights": weights}
        if self.question.field_spins:
            arguments["fields"] = np.zeros((len(fields), *self.host.solver.field_shape), fields.dtype)
            arguments["fields"].reshape(len(fields), -1)[:, self.question.field_spins] = fields
        if self.rows.given is not None:
            arguments["given"] = given_rows(self.host.states.space, self.rows.given)
        return arguments


class Ladder(Host):
    """The host in this process."""

    keeps_devices = True

    def evaluate(self, problem: Problem, asking: Asking) -> Result:
        return self.solver.evaluate(problem.question, problem.rows, asking)

    def draw(self, problem: Problem, drawing: Drawing) -> Array:
        self._require_distribution(problem.rows)
        return self.states.draw(problem.question, problem.rows, drawing)

    def lowest(self, problem: Problem, twisted: bool) -> Lowest:
        self._require_distribution(problem.rows)
        return self.states.lowest(problem.question, problem.rows, twisted)

    def _require_distribution(self, rows: Rows) -> None:
        _require_real(self.solver, rows)
        self.states.require_distribution(rows.weights)

    def new_function(self, question: Question, products: Ints | None = None) -> RowFunction:
        return self.solver.function(question, products)

    def of(self, solver: Solver[Part]) -> Host:
        return Ladder(solver)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ladder, (self.solver,)


def host_of(model: object, work: str | None = None) -> Host:
    """Give the host of a model, also of a client's. With the name of an operation, the model must offer that."""
    if not isinstance(host := getattr(model, "__host__", None), Host):
        message = f"model: got a {type(model).__name__}. Give wg.Ising(graph) or another model."
        raise WickgraphError("unsupported_model", message)
    if work is not None:
        host.solver.require(work)
    return host


def require_arguments(solver: Solver[Part], **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            solver.require(name, ARGUMENTS)


def read_betas(beta: Any) -> Array:
    if beta is None or (type(beta) is float and math.isfinite(beta)):  # the usual case needs no reader
        return np.array([[1.0 if beta is None else beta]])
    return require_floats(read_numbers(beta, "beta"), "beta").floats.reshape(-1, 1)


def pose(
    host: Host,
    weights: Any,
    *,
    beta: Any = None,
    fields: Any = None,
    given: Any = None,
    method: str = USUAL_METHOD,
    accuracy: Accuracy = USUAL,
) -> Problem:
    """Read a caller's concrete arguments. `weights` may also be `Weights` that have been read."""
    solver = host.solver
    require_arguments(solver, beta=beta, fields=fields, given=given)
    method = solver.read_method(method)
    own = weights if isinstance(weights, Weights) else solver.read(weights)
    spins, values = ((), None) if fields is None else solver.read_fields(fields)
    betas = read_betas(beta) if solver.has_temperature or beta is not None else None
    evidence = None if given is None else given_rows(host.states.space, given)
    count = common_length(weights=own.floats, beta=betas, fields=values and values.floats, given=evidence)
    own = own if values is None else own.extended(values)
    if betas is not None and len(own.floats) != count:
        betas = np.broadcast_to(betas, (count, 1))
    return Problem(host, Question(method, spins, evidence is not None, accuracy), GivenRows(own, betas, given=evidence))


def _require_real(solver: Solver[Part], rows: Rows) -> None:
    floats = rows.weights.floats
    if rows.is_complex or not (np.isfinite(floats) | ((floats == -np.inf) & solver.may_mask)).all():
        raise WickgraphError("invalid_weights", "weights: give real numbers within float64's range, and a real beta.")


def pose_real(model: object, work: str, weights: Any, batched: bool | None = None, **options: Any) -> Problem:
    """Read the arguments of an operation on real rows. Unless it is `batched`, there must be just one."""
    problem = pose(host_of(model, work), weights, **options)
    _require_real(problem.host.solver, problem.rows)
    if len(problem.rows) != 1 and not batched:
        message = (
            f"weights: {work} got {len(problem.rows)} rows of weights, beta, fields or evidence. Give a single row"
        )
        raise WickgraphError("invalid_weights", message + ("." if batched is None else ", or batched=True."))
    return problem
