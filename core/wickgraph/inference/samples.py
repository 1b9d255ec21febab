"""Exact, independent samples."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wickgraph.inputs.numbers import require_count
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.model import Ising
from wickgraph.models.states import posed
from wickgraph.routes.choice import PFAFFIAN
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
    model: Ising | Dimer,
    weights: WeightsLike | None = None,
    count: int = 1,
    *,
    seed: int | Sequence[int] | None = None,
    beta: NumbersLike | None = None,
    fields: FieldsLike | None = None,
    given: GivenLike | None = None,
    method: str = PFAFFIAN,
    batched: bool = False,
    dtype: DTypeLike = "int8",
) -> Array:
    """Draw exact, independent samples.

    Args:
        model: An Ising or dimer model.
        weights: [edge], one row.
        count: The number of samples.
        seed: The same seed gives the same samples again. A batch may have one for each row.
        beta: The inverse temperature of an Ising model, by default 1.
        fields: [vertex], for an Ising model.
        given: Spins or dimers that all samples agree with.
        method: With "auto", a model that is not a Pfaffian is drawn with handles or by contraction.
        batched: Whether weights, beta, fields and evidence may have many rows. The result then has an axis for those.
        dtype: The type of the result. Sums of products of int8 overflow, so ask for float before taking `s.T @ s`.

    Returns:
        [count, vertex] spins of +-1, or for dimers [count, edge] of 0 or 1.

    >>> wg.sample(wg.Dimer([(0, 1), (1, 2), (2, 3)]), count=2).tolist()  # a path has one perfect matching
    [[1, 0, 1], [1, 0, 1]]
    """
    question, rows = posed(model, "sample", weights, beta, fields, given, method, batched)
    require_count("count", count)
    wanted = sample_type(dtype, has_spins=isinstance(model, Ising))
    seeds, total = _seeds(seed, len(rows), batched), count * len(rows)
    budget.require_memory(16 * total * (model.graph.edge_count + model.graph.vertex_count), f"{total} samples")
    if len(rows) == 0:
        return np.zeros((0, count, model._coding.count(model.graph)), wanted)
    states = model._draw(question, rows, count, seeds, batched).astype(wanted, copy=False)
    return states if batched else np.asarray(states[0])
