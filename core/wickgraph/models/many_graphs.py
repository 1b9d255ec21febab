"""ln Z of Ising models whose graphs are data. They reach the host beside the weights, so nothing compiles for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.autodiff.framework import Framework, require_width
from wickgraph.autodiff.row_function import CallRows, Operands, RowFunction
from wickgraph.inputs.numbers import place_in, require_unmasked
from wickgraph.inputs.types import NumbersLike
from wickgraph.models.asking import Question
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.many import evaluate_many
from wickgraph.models.problem import host_of
from wickgraph.models.result import Result
from wickgraph.routes.choice import METHODS, MPS, PFAFFIAN
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph

if TYPE_CHECKING:
    import jax

_METHODS = (*METHODS, WICK_ESTIMATE)
_MOST_VERTICES = 1 << 24  # their numbers travel in the weights' floats


def _require_graphs(edges: Array, counts: Array, field_count: int | None) -> None:
    """For edges [..., edge, 2] and counts [...]."""
    most = field_count if field_count is not None else _MOST_VERTICES
    if len(wrong := np.argwhere(~((counts >= 0) & (counts <= most) & (counts % 1 == 0)))):
        room = "" if field_count is None else ", the width of fields"
        message = f"{place_in('vertex_counts', wrong[0])} is out of range. Give a whole number from 0 to {most}{room}."
        raise WickgraphError("invalid_graph", message)
    is_vertex = (edges >= 0) & (edges < counts[..., None, None]) & (edges % 1 == 0)
    if len(wrong := np.argwhere(~(is_vertex.all(axis=-1) | (edges == -1).all(axis=-1)))):
        raise WickgraphError(
            "invalid_graph",
            f"{place_in('edges', wrong[0])} is no edge. Give two numbers below its graph's vertex count, or two -1.",
        )


@dataclass(frozen=True)
class ManyGraphs(RowFunction):
    """A row has the couplings and any fields. In the place of evidence it has its vertex count and its edges."""

    method: str
    new_model: Callable[[Graph], Any] = Ising
    evaluate_many: Callable[..., Sequence[Result]] = evaluate_many

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        return self.method != WICK_ESTIMATE

    def _members(self, rows: CallRows) -> list[tuple[Any, Ints]]:
        """Give each row's model, and the columns that hold its couplings and then its fields."""
        assert rows.given is not None
        counts, edges = rows.given[:, 0], rows.given[:, 1:].reshape(len(rows), -1, 2)
        field_count = rows.weights.floats.shape[1] - edges.shape[1]
        _require_graphs(edges, counts, field_count or None)
        members = []
        for count, own in zip(counts.astype(int).tolist(), edges.astype(np.int64), strict=True):
            used = np.flatnonzero(own[:, 0] >= 0)
            fields = len(own) + np.arange(count if field_count else 0)
            members.append((self.new_model(Graph(own[used], range(count))), np.r_[used, fields]))
        return members

    def _alone(self, model: Any, row: CallRows, columns: Ints, method: str) -> tuple[RowFunction, CallRows]:
        question = Question(method, tuple(range(len(columns) - model.graph.edge_count)))
        directions = None if row.directions is None else row.directions[:, columns]
        return host_of(model).function(question), CallRows.of(row.weights.floats[:, columns], 1.0, directions)

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        members, weights = self._members(rows), rows.weights.floats
        values, slopes = np.zeros(len(rows)), np.zeros((len(rows), weights.shape[1] * gradient))
        models = [model for model, _ in members]
        has_fields = any(len(columns) > model.graph.edge_count for model, columns in members)

        def settle_alone(number: int) -> tuple[Array, Array]:
            function, row = self._alone(models[number], rows[np.array([number])], members[number][1], self.method)
            return function.settle(row, gradient)

        if self.method == WICK_ESTIMATE or (has_fields and self.method != PFAFFIAN):
            found = workers.share_out(settle_alone, range(len(rows)), workers.worker_count())
        else:
            # A field of 0 does not count against planarity, and its slope is that spin's mean.
            parts = [
                np.split(row[own], [model.graph.edge_count]) for row, (model, own) in zip(weights, members, strict=True)
            ]
            outputs = ["log_z", *["grad", "marginals"][: gradient * (1 + has_fields)]]
            couplings, fields = zip(*parts, strict=True)
            results = self.evaluate_many(
                models, couplings, outputs, fields=fields if has_fields else None, method=self.method
            )
            found = [
                (each.log_z, np.hstack([np.zeros((1, 0)), *(getattr(each, name) for name in outputs[1:])]))
                for each in results
            ]
        for number, (value, own) in enumerate(found):
            values[number] = value[0]
            if gradient:
                slopes[number, members[number][1]] = own[0]
        return values, slopes

    def hessian_times(self, rows: CallRows) -> Array:
        products = np.zeros(rows.weights.floats.shape)
        for number, (model, columns) in enumerate(self._members(rows)):
            method = "auto" if len(columns) > model.graph.edge_count and self.method != MPS else self.method
            function, row = self._alone(model, rows[np.array([number])], columns, method)
            products[number, columns] = function.hessian_times(row)[0]
        return products


def log_z_of_graphs(
    framework: Framework, function: ManyGraphs, edges: Any, weights: Any, fields: Any, counts: Any
) -> Any:
    """Do what `log_z_many` says, in any framework and on any host."""
    if not isinstance(function.method, str) or function.method not in _METHODS:
        raise WickgraphError(
            "invalid_method", f"method: got {brief(function.method)}. Give one of {', '.join(_METHODS)}."
        )
    for name, values in (("edges", edges), ("fields", fields), ("vertex_counts", counts)):
        require_unmasked(values, name)
    xp, is_known = framework.xp, not (framework.is_traced(edges) or framework.is_traced(counts))
    known = (edges, counts) if is_known else None
    edges, counts = framework.array(edges), framework.array(counts)
    if edges.ndim < 2 or edges.shape[-1] != 2:
        message = f"edges: got the shape {tuple(edges.shape)}. Give [graph, edge, 2], filled up with -1."
        raise WickgraphError("invalid_graph", message)
    parts = [framework.rows(weights, edges.shape[-2], "one for each edge, and for each filler")]
    if fields is not None:
        fields = framework.array(fields)
        require_width(fields.shape, fields.shape[-1] if fields.ndim else 1, "[graph, vertex]", "fields")
        parts.append(fields)
    if any("complex" in str(part.dtype) for part in parts):
        raise WickgraphError("invalid_weights", "weights: log_z_many needs real numbers. Use log_z for others.")

    def call(*arrays: Any) -> Any:
        couplings, *own_fields, count, ends = arrays
        columns = [xp.where(ends[..., ::2] >= 0, couplings, 0)]
        for each in own_fields:
            vertices = xp.broadcast_to(framework.whole_numbers(each.shape[-1], each), each.shape)
            columns.append(xp.where(framework.array(vertices, each) < count, each, 0))
        graphs = xp.concatenate([count, ends], axis=-1)
        return framework.checked(function, Operands.of(xp.concatenate(columns, axis=-1), given=graphs))[0]

    flat = framework.broadcast([counts[..., None], edges.reshape(*edges.shape[:-2], 2 * edges.shape[-2])])
    if known is not None:
        arrays = [np.asarray(each.cpu() if hasattr(each, "cpu") else each) for each in known]
        batch = tuple(flat[0].shape[:-1])
        _require_graphs(
            np.broadcast_to(arrays[0], (*batch, *edges.shape[-2:])),
            np.broadcast_to(arrays[1], batch),
            None if fields is None else fields.shape[-1],
        )
    return framework.together(call, *parts, *flat)


def log_z_in_jax(function: ManyGraphs, edges: Any, weights: Any, fields: Any, counts: Any) -> "jax.Array":
    from wickgraph.autodiff.jax_framework import JAX

    return log_z_of_graphs(JAX, function, edges, weights, fields, counts)  # type: ignore[no-any-return]


@isolated
def log_z_many(
    edges: NumbersLike,
    weights: NumbersLike,
    fields: NumbersLike | None = None,
    *,
    vertex_counts: NumbersLike,
    method: str = PFAFFIAN,
) -> "jax.Array":
    """Compute ln Z of Ising models on many graphs, as a JAX function whose graphs are data.

    Under `jit` one compile serves all graphs that fit the same shapes. It has the accuracy of `evaluate`, and first and
    second derivatives. It runs on the host.

    Args:
        edges: [graph, edge, 2] vertex numbers from 0. Fill up a shorter list with -1. They may be traced.
        weights: [graph, edge] couplings. Those of fillers do not count, and have a slope of 0.
        fields: [graph, vertex]. The same holds for those past a graph's vertex count.
        vertex_counts: [graph].
        method: "pfaffian" needs planar graphs, in which the spins with a field other than 0 lie on one face. "auto" and
            "mps" are as in `Ising.evaluate`. "wick_estimate" takes any fields, and is `Ising.approximate_log_z`.

    Returns:
        [graph] ln Z. A graph that cannot be solved raises an error, or under `jit` gives NaN and a warning.

    >>> edges = np.array([[[0, 1], [-1, -1]], [[0, 1], [1, 2]]])
    >>> print(jax.grad(lambda weights: wg.log_z_many(edges, weights, vertex_counts=[2, 3]).sum())(np.ones((2, 2))))
    [[0.7616 0.    ]
     [0.7616 0.7616]]
    """
    return log_z_in_jax(ManyGraphs(method), edges, weights, fields, vertex_counts)
