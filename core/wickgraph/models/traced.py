"""A problem whose arrays belong to JAX or PyTorch, and so may have derivatives and no values yet."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from wickgraph.autodiff.framework import Framework, require_width
from wickgraph.autodiff.lists import FEWEST_LISTED, ListFunction, WeightedSum
from wickgraph.autodiff.row_function import CallRows, Operands
from wickgraph.inputs.labels import Axis, Labelled, cells_in_order, is_list_of_labelled
from wickgraph.inputs.numbers import read_numbers, require_unmasked
from wickgraph.inputs.states import StateSpace, read_given
from wickgraph.models.asking import USUAL, USUAL_METHOD, Accuracy, Question
from wickgraph.models.part import Part, StatePart
from wickgraph.models.problem import Host, Problem, require_arguments
from wickgraph.models.solver import Solver, StateSolver
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import vertex_numbers

T = TypeVar("T")


class Parts(NamedTuple):
    """Arrays [..., column] whose leading axes broadcast against each other. None stands for one that is not there."""

    weights: Any
    fields: Any = None
    beta: Any = None
    given: Any = None


@dataclass(frozen=True)
class TracedProblem:
    framework: Framework
    host: Host
    question: Question
    parts: Parts
    _kept: list[tuple[Any, Any]] = field(default_factory=list, init=False, compare=False)  # a scope and its slopes

    @property
    def is_complex(self) -> bool:
        return any("complex" in str(part.dtype) for part in self.parts if part is not None)

    def _together(self, function: Callable[..., T], *more: Any) -> T:
        present = {name: part for name, part in self.parts._asdict().items() if part is not None}

        def call(*arrays: Any) -> T:
            return function(Parts(**dict(zip(present, arrays, strict=False))), *arrays[len(present) :])

        return self.framework.together(call, *present.values(), *more)  # type: ignore[no-any-return]

    def broadcast(self) -> "TracedProblem":
        """Give the same problem with all its arrays in one type, and with the same leading axes."""
        return replace(self, parts=self._together(lambda parts: parts))

    def call(self, function: Callable[..., T], *more: Any) -> T:
        """Call a function of the operands and any further arrays [..., column], which all get the same leading axes."""

        def joined(parts: Parts, *others: Any) -> T:
            weights = parts.weights
            if parts.fields is not None:
                weights = self.framework.xp.concatenate([weights, parts.fields], axis=-1)
            return function(Operands.of(weights, parts.beta, parts.given), *others)

        return self._together(joined, *more)

    def asking(self, **changes: Any) -> "TracedProblem":
        """Give the same arrays with another question."""
        return replace(self, question=self.question._replace(**changes))

    def with_all_fields(self) -> "TracedProblem":
        """Give a problem whose fields come all together or not at all, with zeros if it has none."""
        shape = self.host.solver.field_shape
        if len(shape) == 1 or self.question.field_spins:
            return self
        zeros = self.framework.array(np.zeros(math.prod(shape)), self.parts.weights)
        return replace(self.asking(field_spins=tuple(range(len(zeros)))), parts=self.parts._replace(fields=zeros))

    def log_z(self) -> Any:
        function = self.host.function(self.question)
        return self.call(lambda operands: self.framework.checked(function, operands)[0])

    def log_z_and_slopes(self) -> tuple[Any, Any]:
        """Give ln Z, and its gradient by the scaled weights. Formulas that share these share one Hessian product."""
        scope, function = self.framework.scope(self.parts.weights), self.host.function(self.question)
        if scope is not None and self._kept and self._kept[0][0] == scope:
            return self._kept[0][1]  # type: ignore[no-any-return]
        found = self.call(lambda operands: self.framework.checked(function, operands, gradient=True))
        self._kept[:] = [] if scope is None else [(scope, found)]
        return found

    def products(self, products: Ints) -> Any:
        """Give [..., product] the means of products of spins. A short list has a row of work for each."""
        framework = self.framework
        function = self.host.new_function(self.question, products)

        def means(operands: Operands) -> Any:
            entry = framework.whole_numbers(len(products), operands.weights)[:, None]
            weights, beta, given, entry = framework.broadcast([*(each[..., None, :] for each in operands[:3]), entry])
            return framework.checked(function, Operands(weights, beta, given, entry))[0]

        def listed_means(operands: Operands) -> Any:
            xp, weights = framework.xp, operands.weights
            factors = xp.broadcast_to(xp.zeros_like(weights[..., :1]), (*weights.shape[:-1], len(products)))
            longer = operands._replace(weights=xp.concatenate([weights, factors], axis=-1))
            return framework.checked(WeightedSum(cast(ListFunction, function)), longer, True)[1][..., -len(products) :]

        return self.call(listed_means if len(products) >= FEWEST_LISTED and self.parts.weights.shape[-1] else means)

    def states(self, work: Callable[[Problem, list[int]], Array], key: Any, count: int) -> Any:
        """Give [..., count, vertex or edge] from work on the host, which gets a seed for each row."""
        host, question = self.host, self.question

        def on_host(rows: CallRows, seeds: list[int]) -> Array:
            return work(Problem(host, question, rows), seeds)

        def states(operands: Operands, words: Any) -> Any:
            return self.framework.states(on_host, operands, words, (count, host.states.space.axis.count))

        return self.call(states, self.framework.random_words(key, self.parts.weights))


def holds_traced(framework: Framework, values: Any) -> bool:
    if isinstance(values, list | tuple | Mapping):
        members = values.values() if isinstance(values, Mapping) else values
        return any(holds_traced(framework, each) for each in members if type(each) not in (float, int))
    return framework.is_traced(values)


def by_label(framework: Framework, axis: Axis, values: Mapping[Any, Any], name: str, filler: Any = ...) -> Any:
    """Give [..., vertex or edge] from a dict whose values may be traced."""
    numbers = Labelled(list(values), np.arange(len(values)), is_dict=True)
    if filler is ...:
        return framework.columns(list(values.values()))[..., cells_in_order(axis, numbers, name)]
    return framework.columns([*values.values(), filler])[..., cells_in_order(axis, numbers, name, len(values))]


def rows_in(framework: Framework, solver: Solver[Part], weights: Any) -> Any:
    """Read [..., weight]."""
    if isinstance(solver, StateSolver) and solver.weighs_edges:
        if getattr(weights, "ndim", None) == 0:
            weights = framework.xp.broadcast_to(framework.array(weights), (solver.weight_count,))
        is_array = hasattr(weights, "__array_namespace__") or hasattr(weights, "requires_grad")
        if isinstance(weights, Mapping) and holds_traced(framework, weights):
            weights = by_label(framework, solver.edges, weights, "weights")
        elif is_list_of_labelled(weights) and holds_traced(framework, weights):
            weights = [rows_in(framework, solver, row) for row in weights]
        elif not is_array and (is_list_of_labelled(weights) or not isinstance(weights, list | tuple)):
            weights = read_numbers(solver.in_order(weights), "weights", solver.may_mask).floats
    elif hasattr(weights, "iloc") or weights is None:
        weights = read_numbers(solver.in_order(weights), "weights", solver.may_mask).floats
    return framework.rows(weights, solver.weight_count, solver.layout)


def _fields_by_state(framework: Framework, solver: Solver[Part], fields: Any) -> tuple[tuple[int, ...], Any]:
    def convert(values: Any) -> Any:
        return framework.array(
            values if holds_traced(framework, values) else read_numbers(values, "fields", True).floats
        )

    def stack(rows: list[Any]) -> Any:
        return framework.xp.stack(framework.broadcast([convert(row) * 1.0 for row in rows]), -2)

    values = solver.fields_in_order(fields, convert, stack)
    solver.require_field_shape(tuple(values.shape))
    width = math.prod(solver.field_shape)
    return tuple(range(width)), values.reshape(*values.shape[:-2], width)


def _fields_in(framework: Framework, solver: Solver[Part], fields: Any) -> tuple[tuple[int, ...], Any]:
    """Do as `read_fields` does, with any leading axes. A traced array gives all spins a field, and a dict its keys."""
    if len(solver.field_shape) > 1:
        return _fields_by_state(framework, solver, fields)
    graph, is_traced = solver.graph, holds_traced(framework, fields)
    if is_traced and is_list_of_labelled(fields):
        labels = {label: None for row in fields for label in dict(row)}
        fields = {label: framework.columns([row.get(label, 0) for row in fields]) for label in labels}
    if isinstance(fields, Mapping) and (is_traced or any(getattr(each, "ndim", 0) for each in fields.values())):
        return tuple(vertex_numbers(graph, list(fields), "fields").tolist()), framework.columns(list(fields.values()))
    if is_traced:
        values = framework.array(fields)
        values = framework.xp.broadcast_to(values, (graph.vertex_count,)) if values.ndim == 0 else values
        require_width(values.shape, graph.vertex_count, "one for each vertex", "fields")
        return tuple(range(graph.vertex_count)), values
    if getattr(fields, "ndim", 0) > 2:
        spins, (rows, _) = solver.read_fields(fields.reshape(-1, fields.shape[-1]))
        return spins, rows.reshape(*fields.shape[:-1], len(spins))
    spins, (rows, _) = solver.read_fields(fields)
    return spins, rows[0] if len(rows) == 1 else rows


def _given_in(framework: Framework, space: StateSpace, given: Any) -> Any:
    """Read [..., vertex or edge]. Traced values are checked when they reach the host."""
    if not holds_traced(framework, given):
        return read_given(space, given)

    def numbers(values: Any) -> Any:
        array = framework.array(values)
        return framework.xp.where(array, 1, space.values[0]) if "bool" in str(array.dtype) else array

    if is_list_of_labelled(given):
        return framework.array([framework.array(_given_in(framework, space, row)) * 1.0 for row in given])
    if isinstance(given, list | tuple):
        given = [space.free if each is None else each for each in given]
    if isinstance(given, Mapping):
        return by_label(framework, space.axis, {key: numbers(each) for key, each in given.items()}, "given", space.free)
    if tuple((values := numbers(given)).shape[-1:]) != (space.axis.count,):
        raise space.wrong_shape(values.shape, "given")
    return values


def with_one_sign(framework: Framework, solver: StateSolver[StatePart], weights: Any) -> Any:
    """Refuse real weights that give no distribution. Traced ones become NaN."""
    if solver.natural is solver:
        return weights
    if framework.is_traced(weights):
        return framework.xp.where(solver.may_have_signs(framework, weights), math.nan, weights)
    solver.require_distribution(solver.read(weights.reshape(math.prod(weights.shape[:-1]), weights.shape[-1])))
    return weights


def _tempered(framework: Framework, solver: StateSolver[StatePart], weights: Any, beta: Any) -> Any:
    """Give beta times the natural weights. An edge that is left out stays so at any beta."""
    if solver.natural is not solver and "complex" in str(weights.dtype):
        raise WickgraphError("invalid_weights", "beta: complex weights have no single power. Give log-weights.")
    logs = solver.natural_weights(framework, with_one_sign(framework, solver, weights))

    def product(logs: Any, beta: Any) -> Any:
        return framework.xp.where(logs == -math.inf, logs, framework.xp.where(logs == -math.inf, 0, logs) * beta)

    return framework.together(product, logs, beta)


def pose_traced(
    framework: Framework,
    host: Host,
    weights: Any,
    *,
    beta: Any = None,
    fields: Any = None,
    given: Any = None,
    method: str = USUAL_METHOD,
    accuracy: Accuracy = USUAL,
) -> TracedProblem:
    """Do for a framework what `pose` does for concrete arguments."""
    solver = host.solver
    require_arguments(solver, beta=beta, fields=fields, given=given)
    method = solver.read_method(method)
    spins, values = ((), None) if fields is None else _fields_in(framework, solver, fields)
    rows = solver.traced_rows(framework, rows_in(framework, solver, weights))
    if solver.has_temperature or beta is not None:
        require_unmasked(beta, "beta")
        beta = framework.array(1.0 if beta is None else beta)[..., None]
    if beta is not None and not solver.has_temperature:
        host, rows, beta = host.natural, _tempered(framework, host.states, rows, beta), None
    evidence = None if given is None else _given_in(framework, host.states.space, given)
    parts = Parts(rows, values, beta, evidence)
    return TracedProblem(framework, host, Question(method, spins, evidence is not None, accuracy), parts)
