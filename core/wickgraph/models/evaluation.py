"""`evaluate`, for any model and any host."""

import importlib
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from wickgraph.inputs.numbers import Weights, read_rows
from wickgraph.kernel.places import uses_jax
from wickgraph.models.asking import ALWAYS, OUTPUTS, Accuracy, Asking, read_lists
from wickgraph.models.part import Part
from wickgraph.models.problem import Host, Problem, pose
from wickgraph.models.result import Result
from wickgraph.models.solver import Solver
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import vertices_of

_FROM_THE_FIRST_RUNG = {*ALWAYS, "grad", "grad_z"}


def loaded_jax() -> Any:
    """Give JAX, if the program has imported it. Another thread may be doing so, and an import waits for that."""
    return importlib.import_module("jax") if "jax" in sys.modules else None


def _can_stay_on_its_device(solver: Solver[Part], weights: Any) -> bool:
    """A batch that JAX holds in float64 is not copied, if the first rung runs there."""
    jax = loaded_jax()
    if not (jax and isinstance(weights, jax.Array)) or isinstance(weights, jax.core.Tracer):
        return False
    if not (solver.reduction.signature and uses_jax() and jax.config.jax_enable_x64):
        return False
    from wickgraph.accuracy.device import has_subnormals

    is_batch = weights.dtype == np.float64 and weights.shape[1:] == (solver.weight_count,) and len(weights) > 1
    return bool(is_batch and jax.numpy.isfinite(weights).all() and not has_subnormals(weights).any())


def _with_vectors(problem: Problem, vectors: Any) -> Problem:
    solver, rows = problem.host.solver, problem.rows
    directions = read_rows(solver.in_order(vectors), solver.weight_count, "a row like the weights", "vectors")
    if rows.is_complex or np.iscomplexobj(directions.floats) or len(directions.floats) not in (1, len(rows)):
        message = "vectors: hvp needs real weights, and one real vector for each row or one for all."
        raise WickgraphError("invalid_vectors", message)
    along_fields = np.zeros((1, len(problem.question.field_spins)))
    directions = directions.extended(Weights(along_fields, along_fields))
    return replace(problem, rows=replace(rows, directions=directions.originals))


def _require_possible(problem: Problem, asked: frozenset[str]) -> None:
    """Refuse the outputs that the model has, but not for these weights."""
    solver = problem.host.solver
    if "exact" in asked and (solver.may_mask or problem.rows.is_complex):
        message = "outputs: exact needs real weights in which Z is a polynomial. Ask for log_z."
        raise WickgraphError("unsupported_output", message)
    if "exact" in asked and (problem.rows.betas != 1).any():
        raise WickgraphError("unsupported_output", "outputs: exact needs beta = 1. Give the powers as the weights.")


@isolated
def evaluate(
    host: Host,
    weights: Any,
    outputs: Iterable[str],
    accuracy: Accuracy,
    *,
    vectors: Any,
    method: str,
    pairs: Any = None,
    monomers: Any = None,
    beta: Any = None,
    fields: Any = None,
    given: Any = None,
) -> Result:
    solver = host.solver
    asked = frozenset([outputs] if isinstance(outputs, str) else outputs)
    for name in sorted(asked, key=str):
        solver.require(name, OUTPUTS)
    for output, name, value in (
        ("hvp", "vectors", vectors),
        ("correlations", "pairs", pairs),
        ("monomers", "monomers", monomers),
    ):
        if (output in asked) != (value is not None):
            raise WickgraphError(
                f"invalid_{name}", f"{name} and the output {output} go together. Give both or neither."
            )
    is_plain = (
        solver.read_method(method) == PFAFFIAN and fields is None and given is None and asked <= _FROM_THE_FIRST_RUNG
    )
    is_plain &= beta is None or solver.has_temperature
    if is_plain and host.keeps_devices and _can_stay_on_its_device(solver, weights):
        weights = Weights(weights, weights)
    problem = pose(host, weights, beta=beta, fields=fields, given=given, method=method, accuracy=accuracy)
    _require_possible(problem, asked)
    if vectors is not None:
        problem = _with_vectors(problem, vectors)
    products = None if pairs is None else read_lists(host.states.space.axis, pairs, "pairs")
    holes = None if monomers is None else read_lists(vertices_of(solver.graph), monomers, "monomers")
    result = problem.evaluate(Asking(asked, products, holes))
    if isinstance(pairs, str) and result.correlations is not None:
        count = host.states.space.axis.count
        return replace(result, correlations=result.correlations.reshape(len(problem.rows), count, count))
    return result
