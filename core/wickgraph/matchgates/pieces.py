"""Earlier results as tensors of a network, and the error that they bring into it.

A matchgate is cut into its separate parts, since those need not lie in the plane in the order of its legs.

A twin's noise would overstate the error by some factor, and layer by layer that would multiply. So the error is carried
as a relative one, times the factor by which the network enlarges a small change in the norm of states. For a unitary
layer that factor is exactly 1.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wickgraph.inputs.numbers import read_numbers, require_floats
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.matchgates.matchgate import Matchgate, is_zero
from wickgraph.matchgates.states import PairedState, diagonal_blocks
from wickgraph.runtime.arrays import Array, Ints, as_array
from wickgraph.runtime.errors import WickgraphError

_NUDGE = 2.0**-30
_LARGEST_LOG_SCALE = 1e15


class Piece(NamedTuple):
    tensor: int
    gate: Gaussian
    relative_error: float  # of the whole matchgate in its first piece, and 0 in the others
    is_whole: bool


def _as_gaussian(gate: Matchgate) -> Gaussian:
    exponent = math.floor(gate.log_scale / math.log(2)) if gate.log_scale > -math.inf else 0
    mantissa = gate.phase * math.exp(gate.log_scale - exponent * math.log(2))
    return Gaussian(np.arange(len(gate.legs)), gate.reference.astype(bool), gate.matrix.copy(), mantissa, exponent)


def _checked(gate: Matchgate, name: str, degree: int) -> Matchgate:
    """It may have been made by hand, or have come in a request."""
    matrix = require_floats(read_numbers(gate.matrix, f"{name}.matrix"), f"{name}.matrix").floats
    matrix = matrix.reshape(0, 0) if matrix.size == 0 else matrix
    reference = as_array(gate.reference)
    if reference.shape != (degree,) or matrix.shape != (degree, degree):
        fault = f"has {reference.size} legs and a matrix of the shape {matrix.shape}, and {degree} legs are named"
    elif (matrix != -matrix.T).any() or not np.isin(reference, (0, 1)).all():
        fault = "needs a skew matrix, and a reference of bits"
    elif not (np.isfinite(gate.phase) and (abs(gate.log_scale) < _LARGEST_LOG_SCALE or gate.log_scale == -math.inf)):
        fault = "needs a finite phase and scale"
    else:
        dtype = np.result_type(matrix, gate.phase)
        return replace(gate, legs=tuple(range(degree)), reference=reference, matrix=matrix.astype(dtype))
    raise WickgraphError("invalid_network", f"{name} {fault}. Give what contract returned, with a name for each leg.")


def pieces_of(gate: Matchgate, tensor: int, legs: Ints, first_spare: int) -> list[Piece]:
    """The first piece keeps the tensor's number and its scale. The others are numbered from `first_spare`."""
    gate = _checked(gate, name := f"tensors[{tensor}]", len(legs))
    whole = _as_gaussian(gate)
    whole.balance()
    vanishes = is_zero(gate, name)
    first, *others = (
        Gaussian(legs[block], whole.reference[block], whole.matrix[block, block])
        for block in diagonal_blocks(whole.matrix) or [slice(0)]
    )
    first = replace(first, mantissa=0.0 if vanishes else whole.mantissa, exponent=whole.exponent)
    error = 0.0 if vanishes else math.exp(gate.log_error - gate.log_scale)
    return [
        Piece(tensor, first, error, gate.is_whole),
        *(Piece(first_spare + number, other, 0.0, gate.is_whole) for number, other in enumerate(others)),
    ]


def nudged(pieces: list[Piece]) -> tuple[list[Piece], float]:
    """Change the pieces a little, at random. Also give the relative norm of the change in their product."""
    rng = np.random.default_rng(0)
    moved, distances = [], []
    for piece in pieces:
        draws: Array = rng.normal(size=piece.gate.matrix.shape)
        change = _NUDGE * (draws - draws.T)
        moved.append(piece._replace(gate=replace(piece.gate, matrix=piece.gate.matrix + change)))
        distances.append(PairedState(piece.gate.matrix).distance(change, 0.0) if len(change) else 0.0)
    return moved, math.hypot(*distances)


def _log_distance(result: Matchgate, moved: Matchgate) -> float:
    """Give ln of the relative norm of their difference, times the size of the result's largest entry."""
    other = _as_gaussian(moved)
    if not abs(moved.log_scale - result.log_scale) < 100 or not other.move_reference(result.reference.astype(bool)):
        return max(result.log_scale, moved.log_scale) + math.log(2)
    change_of_scale = other.phase / result.phase * math.exp(other.log_scale - result.log_scale) - 1
    distance = abs(change_of_scale)
    if len(result.legs):
        distance = PairedState(result.matrix).distance(other.matrix - result.matrix, change_of_scale)
    return result.log_scale + math.log(distance) if distance else -math.inf


def with_carried_error(result: Matchgate, moved: Matchgate, distance: float, relative_error: float) -> Matchgate:
    """`moved` is the result for pieces that were nudged by `distance`."""
    log_size = (
        max(result.log_scale, _log_distance(result, moved) - math.log(distance)) if distance else result.log_scale
    )
    return replace(result, log_error=float(np.logaddexp(result.log_error, log_size + math.log(relative_error))))
