"""The checked functions of an Ising or Potts model from plain arguments, for a framework in another process."""

from typing import Any

import numpy as np

from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.autodiff.lists import ListFunction
from wickgraph.autodiff.row_function import CallRows
from wickgraph.inputs.numbers import common_length, read_rows, require_floats
from wickgraph.inputs.states import given_rows
from wickgraph.models.asking import Accuracy, Question, read_products
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.problem import host_of, read_betas
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import vertex_numbers

_LAYOUT = "a coupling for each edge, and then the fields"


def _floats(values: Any, width: int, name: str) -> Array:
    return require_floats(read_rows(values, width, _LAYOUT, name), name).floats


@isolated
def spin_derivatives(
    model: object,
    weights: Any,
    *,
    beta: Any,
    field_vertices: list[Any],
    grad: bool,
    method: str | None = None,
    given: Any = None,
    spins: Any = None,
    vectors: Any = None,
    pairs: Any = None,
    factors: Any = None,
    tolerance: float = DEFAULT_TOLERANCE,
    atol: float = 0.0,
) -> dict[str, Array]:
    """Answer the service's request for derivatives, which documents these arguments."""
    solver = host_of(model).states
    graph, method = solver.graph, method or solver.default_method
    field_spins = tuple(vertex_numbers(graph, field_vertices, "field_vertices").tolist())
    if not solver.space.has_spins:
        if field_spins not in ((), tuple(range(graph.vertex_count))) or (spins, pairs, method == WICK_ESTIMATE) != (
            None,
            None,
            False,
        ):
            message = "A Potts model takes fields on all vertices in order or on none, and no spins, pairs or estimate."
            raise WickgraphError("invalid_request", f"{message} Leave those out.")
        field_spins = tuple(range(len(field_spins) * len(solver.space.values)))
    width = solver.weight_count + len(field_spins)
    weights = (
        read_rows(weights, width, _LAYOUT, may_mask=True).floats
        if solver.may_mask
        else _floats(weights, width, "weights")
    )
    vectors = None if vectors is None else _floats(vectors, width, "vectors")
    beta = read_betas(beta)
    given = None if given is None else given_rows(solver.space, given)
    products = None if spins is None else read_products(graph, spins)
    if (pairs is None and factors is not None) or (
        pairs is not None and (grad or spins is not None or vectors is not None)
    ):
        message = "pairs: they go alone or with factors, and factors need them. Leave out spins, grad and vectors."
        raise WickgraphError("invalid_request", message)
    listed = None if pairs is None else read_products(graph, pairs)
    if listed is not None and factors is not None:
        factors = require_floats(read_rows(factors, len(listed), "one for each of pairs", "factors"), "factors")
    count = common_length(
        weights=weights, beta=beta, given=given, spins=products, vectors=vectors, factors=factors and factors.floats
    )
    entry = None if products is None else np.resize(np.arange(len(products)), count)
    rows = CallRows.of(weights, np.broadcast_to(beta, (count, 1)), vectors, given=given, entry=entry)
    products = products if listed is None else listed
    has_complex_vectors = np.iscomplexobj(vectors) or np.iscomplexobj(factors and factors.floats)
    if (rows.is_complex and (products is not None or vectors is not None)) or has_complex_vectors:
        raise WickgraphError("invalid_weights", "spins, pairs and vectors need real numbers. Leave them out.")
    if method == WICK_ESTIMATE and products is not None:
        raise WickgraphError("invalid_method", f"{WICK_ESTIMATE} gives only ln Z. Leave out spins and pairs.")
    function = solver.function(Question(method, field_spins, given is not None, Accuracy(tolerance, atol)), products)
    if count == 0:
        return {"value": np.zeros(0)}
    if listed is not None and isinstance(function, ListFunction):
        if factors is None:
            return {"correlations": function.all_values(rows)}
        return {"grad": function.gradient_of_sum(rows, np.broadcast_to(factors.floats, (count, len(listed))))}
    if vectors is not None:
        return {"hvp": function.hessian_times(rows)}
    values, slopes = function.settle(rows, grad)
    return {"value": values} | ({"grad": slopes} if grad else {})
