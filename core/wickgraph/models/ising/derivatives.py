"""The checked functions of an Ising model from plain arguments, for a framework in another process."""

from typing import Any

import numpy as np

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.autodiff.row_function import CallRows
from wickgraph.inputs.numbers import common_length, read_rows, require_floats
from wickgraph.inputs.states import given_rows
from wickgraph.models.asking import Accuracy, Question, read_products
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.problem import read_betas
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph, vertex_numbers


def _floats(values: Any, width: int, name: str) -> Array:
    return require_floats(read_rows(values, width, "a coupling for each edge, and then the fields", name), name).floats


@isolated
def spin_derivatives(
    graph: Graph,
    weights: Any,
    *,
    beta: Any,
    field_vertices: list[Any],
    grad: bool,
    method: str = PFAFFIAN,
    given: Any = None,
    spins: Any = None,
    vectors: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    atol: float = 0.0,
) -> dict[str, Array]:
    """Answer the service's request for derivatives, which documents these arguments."""
    solver = SpinSolver(graph)
    field_spins = tuple(vertex_numbers(graph, field_vertices, "field_vertices").tolist())
    width = graph.edge_count + len(field_spins)
    weights = _floats(weights, width, "weights")
    vectors = None if vectors is None else _floats(vectors, width, "vectors")
    beta = read_betas(beta)
    given = None if given is None else given_rows(solver.space, given)
    products = None if spins is None else read_products(graph, spins)
    count = common_length(weights=weights, beta=beta, given=given, spins=products, vectors=vectors)
    entry = None if products is None else np.resize(np.arange(len(products)), count)
    rows = CallRows.of(weights, np.broadcast_to(beta, (count, 1)), vectors, given=given, entry=entry)
    if (rows.is_complex and (products is not None or vectors is not None)) or np.iscomplexobj(vectors):
        raise WickgraphError("invalid_weights", "spins and vectors need real numbers. Leave them out.")
    if method == WICK_ESTIMATE and products is not None:
        raise WickgraphError("invalid_method", f"{WICK_ESTIMATE} gives only ln Z. Leave out spins.")
    function = solver.function(Question(method, field_spins, given is not None, Accuracy(tolerance, atol)), products)
    if count == 0:
        return {"value": np.zeros(0)}
    if vectors is not None:
        return {"hvp": function.hessian_times(rows)}
    values, slopes = function.settle(rows, grad)
    return {"value": values} | ({"grad": slopes} if grad else {})
