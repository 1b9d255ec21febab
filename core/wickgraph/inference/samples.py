"""Exact, independent samples."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wickgraph.accuracy.route import SAMPLE_TOLERANCE, Drawing
from wickgraph.inputs.numbers import require_count
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.models.asking import USUAL_METHOD, Accuracy
from wickgraph.models.model import Model
from wickgraph.models.problem import pose_real
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, DType
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated


def sample_type(dtype: DTypeLike, has_spins: bool) -> DType:
    """Read the type that samples are wanted in. It must be able to hold them."""
    with suppress(TypeError, ValueError):
        if dtype is not None and (found := np.dtype(dtype)).kind in ("if" if has_spins else "biuf"):
            return found
    advice = "a signed integer or float type" if has_spins else "bool, or an integer or float type"
    raise WickgraphError("invalid_dtype", f"dtype: got {brief(dtype)}. Give {advice} of NumPy's.")


def _seeds(seed: Any, rows: int, batched: bool) -> list[Any]:
    if batched and np.ndim(seed) == 1:
        if len(seed) != rows:
            raise WickgraphError(
                "invalid_count", f"seed: expected {rows}, got {len(seed)}. Give one, or one for each row."
            )
        for each in seed:
            require_count("seed", each)
        return list(seed)
    require_count("seed", 0 if seed is None else seed)
    return np.random.default_rng(seed).integers(1 << 63, size=rows).tolist() if batched else [seed]


@isolated
def sample(
    model: Model,
    weights: WeightsLike | None = None,
    count: int = 1,
    *,
    seed: int | Sequence[int] | None = None,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    given: GivenLike | None = None,
    method: str = USUAL_METHOD,
    batched: bool = False,
    dtype: DTypeLike = "int8",
    tolerance: float = SAMPLE_TOLERANCE,
    atol: float = 0.0,
) -> Array:
    """Draw exact, independent samples.

    Args:
        model: Any model, with weights under which no state is negative.
        weights: [weight], one row.
        count: The number of samples.
        seed: The same seed gives the same samples again. A batch may have one for each row.
        beta: The inverse temperature of a model that has one, by default 1.
        fields: [vertex] for an Ising model, or [vertex, state] for a Potts model.
        given: Values that all samples agree with.
        method: With "auto", a model that is not a Pfaffian is drawn with handles or by contraction. With "mps",
            any planar model is drawn, and each sample's chance is checked against its weight.
        batched: Whether weights, beta, fields and evidence may have many rows. The result then has an axis for those.
        dtype: The type of the result. Sums of products of int8 overflow, so ask for float before taking `s.T @ s`.
        tolerance, atol: Rounding moves a sample's distribution by at most the larger of these, in total variation.

    Returns:
        [count, vertex] spins of +-1 or Potts states, or for the other models [count, edge] values.

    >>> wg.sample(wg.Dimer([(0, 1), (1, 2), (2, 3)]), count=2).tolist()  # a path has one perfect matching
    [[1, 0, 1], [1, 0, 1]]
    """
    problem = pose_real(model, "sample", weights, batched, beta=beta, fields=fields, given=given, method=method)
    space, graph, rows = problem.host.states.space, problem.graph, len(problem.rows)
    require_count("count", count)
    wanted = sample_type(dtype, space.has_spins)
    distance = Accuracy(tolerance, atol).allowed_error(0)
    if distance < (least := graph.edge_count * 2.0**-53):
        message = f"tolerance: random numbers of 53 bits allow no less than {least:.1e} here. Give that or more."
        raise WickgraphError("invalid_tolerance", message)
    drawing = Drawing(count, _seeds(seed, rows, batched), batched, distance)
    budget.require_memory(16 * count * rows * (graph.edge_count + graph.vertex_count), f"{count * rows} samples")
    if rows == 0:
        return np.zeros((0, count, space.axis.count), wanted)
    states = problem.draw(drawing).astype(wanted, copy=False)
    return states if batched else np.asarray(states[0])
