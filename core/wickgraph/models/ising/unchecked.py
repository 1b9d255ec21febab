"""An Ising model in the JAX sweep alone, which needs one graph for all rows."""

from typing import Any

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE
from wickgraph.autodiff.row_function import Operands
from wickgraph.models.ising.part import SpinPart
from wickgraph.models.ising.routes import SpinPfaffian
from wickgraph.models.model import for_the_sweep_alone
from wickgraph.models.result import Estimate
from wickgraph.models.traced import TracedProblem
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.errors import WickgraphError


def _part_for(problem: TracedProblem) -> SpinPart:
    given = problem.parts.given
    if given is not None and (given.ndim != 1 or problem.framework.is_traced(given)):
        raise WickgraphError("invalid_evidence", "given: the unchecked sweep takes one concrete row. Use the checked.")
    row = Rows.of(np.zeros(problem.host.solver.weight_count + len(problem.question.field_spins)))
    return SpinPart(problem.host.solver, problem.question, row, None if given is None else np.asarray(given)[None])


def _point(problem: TracedProblem, part: SpinPart, operands: Operands) -> Any:
    point = operands.point
    return point * problem.framework.xp.broadcast_to(part.signs[0], point.shape).astype(point.dtype)


def estimated_spins(problem: TracedProblem, twins: bool) -> Estimate:
    solver = for_the_sweep_alone(problem).host.solver
    part = _part_for(problem)
    reduction = part.model.on_surface.for_batches if part.model.fixed_spins else solver.reduction
    return problem.call(lambda operands: solver.estimate(reduction, _point(problem, part, operands), twins))


def estimated_products(problem: TracedProblem, products: Ints, twins: bool) -> Any:
    """With twins, a mean whose error is not small is NaN."""
    part = _part_for(problem)
    ratio = SpinPfaffian(part.model, part.model.on_surface).ratio(products)
    entries = np.arange(len(products), dtype=np.int32)[:, None]

    def means(operands: Operands) -> Any:
        values, error = ratio(_point(problem, part, operands)[..., None, :], entries, twins)
        signs = np.broadcast_to(part.spin_signs[0, products].prod(axis=1), values.shape).astype(values.dtype)
        return (problem.framework.xp.where(error < GRADIENT_TOLERANCE, values, np.nan) if twins else values) * signs

    return problem.call(means)
