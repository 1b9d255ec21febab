"""The checked functions of an Ising model from plain arguments, for a framework in another process."""

from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.inputs.numbers import read_numbers, read_rows, require_floats
from wickgraph.models.asking import Question
from wickgraph.models.evidence import SPINS, common_length, given_rows
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.products import read_products
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph, vertex_numbers


@isolated
def spin_derivatives(
    graph: Graph, method: str, field_vertices: list[Any], gradient: bool, **rows: Any
) -> dict[str, Array]:
    """`rows` has `weights` and `beta`, and may have `given`, `spins` and `vectors`. The service documents them."""
    spins = tuple(vertex_numbers(graph, field_vertices, "field_vertices").tolist())
    width, layout = graph.edge_count + len(spins), "a coupling for each edge, and then the fields"
    weights, vectors = (
        None if name not in rows else require_floats(read_rows(rows[name], width, layout, name), name).floats
        for name in ("weights", "vectors")
    )
    beta = require_floats(read_numbers(rows["beta"], "beta"), "beta").floats.reshape(-1, 1)
    given, model = given_rows(graph, rows.get("given"), SPINS), Ising(graph)
    products = read_products(graph, rows["spins"]) if "spins" in rows else None
    count = common_length(weights=weights, beta=beta, given=given, spins=products, vectors=vectors)
    question = Question(method, spins, given is not None)
    batch = replace(Rows.of(np.asarray(weights), np.broadcast_to(beta, (count, 1)), vectors), cases=given)
    if (batch.is_complex and (products is not None or vectors is not None)) or np.iscomplexobj(batch.directions):
        raise WickgraphError("invalid_weights", "spins and vectors need real numbers. Leave them out.")
    if method == WICK_ESTIMATE and products is not None:
        raise WickgraphError("invalid_method", f"{WICK_ESTIMATE} gives only ln Z. Leave out spins.")
    if products is None:
        function = model._host(question)
    else:
        function, evidence = model._product_host(question, products), np.zeros((1, 0)) if given is None else given
        numbers = np.resize(np.arange(len(products)), count)
        batch = replace(batch, cases=np.c_[numbers, np.broadcast_to(evidence, (count, evidence.shape[1]))])
    if count == 0:
        return {"value": np.zeros(0)}
    if vectors is not None:
        return {"hvp": function.hessian_times(batch)}
    values, slopes = function.settle(batch, gradient)
    return {"value": values} | ({"grad": slopes} if gradient else {})
