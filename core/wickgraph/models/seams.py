"""The seams of a periodic lattice, and a result under its four boundary conditions."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS
from wickgraph.accuracy.settled import Settled
from wickgraph.models.result import Result
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, possible_wraps


def seams_of(graph: Graph) -> list[Array]:
    """The edges that wrap the first axis, the second, and just one of them."""
    if not (candidates := possible_wraps(graph)):
        raise WickgraphError(
            "unsupported_output",
            "outputs: twisted needs a periodic lattice whose vertices are numbered along its rows. Make it with "
            "Graph.lattice, or negate the couplings along a seam yourself.",
        )
    if len(candidates) > 1:
        message = "twisted: several periodic lattices have these edges, so the axes may be swapped. Use Graph.lattice."
        warnings.warn(message, stacklevel=2)
    wraps = candidates[0]
    return [wraps[0], wraps[1], wraps[0] ^ wraps[1]]


def _bits_of(precision: str) -> int:
    return int(precision.removesuffix("-bit")) if precision.endswith("-bit") else FLOAT_BITS


def with_twists(result: Result, seams: list[Array], twisted: Callable[[Array], Settled]) -> Result:
    """Add the sum with each seam negated. The errors and precisions then cover all four sums."""
    untwisted = np.zeros_like(seams[0]).tobytes()
    sums = {untwisted: (result.log_z, result.sign)}
    errors = result.error
    precisions = result.precision
    for seam in (seam for seam in seams if seam.tobytes() not in sums):
        settled = twisted(seam)
        sums[seam.tobytes()] = settled.log_z, settled.sign if np.iscomplexobj(result.sign) else settled.sign.real
        errors = np.maximum(errors, settled.error)
        precisions = [max(both, key=_bits_of) for both in zip(precisions, settled.precision, strict=True)]
    logs, signs = np.stack([sums[untwisted], *(sums[seam.tobytes()] for seam in seams)], axis=2)
    return replace(
        result, error=errors, precision=precisions, twisted=logs.real, twisted_sign=signs.astype(result.sign.dtype)
    )
