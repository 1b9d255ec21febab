"""The outputs of `evaluate` that only an Ising model has."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from wickgraph.models.asking import Accuracy, has_gradient
from wickgraph.models.ising.conditioned import Part
from wickgraph.models.ising.products import product_means, single_spins
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.twists import seams_of, with_seams, with_twists
from wickgraph.models.model import Result
from wickgraph.runtime.arrays import Ints


def evaluate_part(
    evaluate: Callable[..., Result],
    part: Part,
    method: str,
    asked: set[str],
    accuracy: Accuracy,
    vectors: Any,
    products: Ints | None,
) -> Result:
    """`evaluate` gives the outputs that every model has."""
    graph, rows, signs = part.model.graph, part.rows, part.signs[:, : part.model.graph.edge_count]
    way = part.model.way(method, len(rows), has_gradient(asked))
    seams = seams_of(graph) if "twisted" in asked else []
    route = way.route
    if seams and "hvp" not in asked and isinstance(route, HighTemperature):
        route = with_seams(route, seams, rows)
    result = evaluate(route, rows, asked, accuracy, vectors if vectors is None else vectors * signs)
    if seams and result.twisted is None:
        result = with_twists(result, way.route, seams, rows, accuracy.tolerance)
    changes: dict[str, Any] = {"method": way.method}
    if part.model.free_count < graph.vertex_count:
        changes |= {name: getattr(result, name) * signs for name in asked & {"grad", "grad_z", "hvp"}}
    for name, own in (("correlations", products), ("marginals", single_spins(graph) if "marginals" in asked else None)):
        if own is not None:
            changes[name] = product_means(part, way.route, own, accuracy.tolerance, accuracy.atol)
    return replace(result, **changes)
