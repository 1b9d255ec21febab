"""Contracting a planar network of matchgates into one, in as many bits as that needs."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from wickgraph.accuracy.ladder import FLOAT_BITS, Outcome, Rung, climb
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE
from wickgraph.inputs.types import NumbersLike
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.matchgates.arithmetic import SMALLEST_FACTOR, log_sizes
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.matchgates.matchgate import Matchgate
from wickgraph.matchgates.merging import merged
from wickgraph.matchgates.nearest import Misfits, misfits_of
from wickgraph.matchgates.pieces import nudged, with_carried_error
from wickgraph.matchgates.reading import TensorNetwork, read_network
from wickgraph.matchgates.twins import Gates, Noise, log_difference
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.budget import Advance
from wickgraph.runtime.isolation import isolated
from wickgraph.runtime.stoppable import stoppable

_LONG_BITS = (128, 512, 2304)  # the last spans all the exponents of float64
_LOG_MARGIN = math.log(32)
_LOG_GAIN = math.log(1024)
_LEGS_IN_THIS_PROCESS = 2000  # long floats keep other threads from their balls


def _is_whole(network: TensorNetwork) -> bool:
    has_whole_tables = all((block.tables == np.round(block.tables)).all() for block in network.blocks)
    return has_whole_tables and all(piece.is_whole for piece in network.pieces)


def _fits_float64(network: TensorNetwork) -> bool:
    """Whether no ratio within a tensor is near underflow."""
    logs = [log_sizes(block.tables) for block in network.blocks]
    least = math.log(SMALLEST_FACTOR)
    return all((np.isneginf(own) | (own >= least + own.max(axis=1, keepdims=True))).all() for own in logs)


def _true_misfits(network: TensorNetwork) -> list[Misfits]:
    """Find them in balls, in which a table that is exactly a matchgate has none."""
    bits = _LONG_BITS[-1]
    return Numbers(bits).compute(lambda: list(map(misfits_of, Gates(network, bits).nearest)))


def _log_drift(network: TensorNetwork, misfits: list[Misfits], log_scale: float) -> float:
    """Give ln of the error if all tensors err the same way, as equal ones do and a twin's noise does not."""
    rounding = 2.0**-52 * (len(network.legs) + len(network.names) + abs(log_scale))
    drifts = (np.exp(own.log_noise)[block.table_of].sum() for own, block in zip(misfits, network.blocks, strict=True))
    return log_scale + math.log(rounding + sum(drifts) + 2.0**-53) if log_scale > -math.inf else -math.inf


def _product(network: TensorNetwork, parts: list[Gaussian], misfits: list[Misfits], log_error: float) -> Matchgate:
    rims = sorted((part for part in parts if len(part.legs)), key=lambda part: part.legs[0])
    budget.require_memory(32 * sum(len(part.legs) for part in rims) ** 2, "The result")
    scale = Gaussian(np.zeros(0, np.int64), np.zeros(0, bool), np.zeros((0, 0), network.dtype))
    for part in parts:
        scale.times(part.mantissa)
        scale.exponent += part.exponent
    rims.append(scale)
    return Matchgate(
        tuple(network.names[leg] for part in rims for leg in part.legs.tolist()),
        np.concatenate([part.reference for part in rims]).astype(np.int8),
        block_diag(*(part.matrix for part in rims)),
        scale.log_scale,
        scale.phase,
        float(np.logaddexp(log_error, _log_drift(network, misfits, scale.log_scale))),
        _is_whole(network),
    )


@np.errstate(all="ignore")
def _contracted(network: TensorNetwork, bits: int, advance: Advance = None) -> tuple[Matchgate, bool]:
    """Give the result in numbers of so many bits, and whether more of them would be of no use."""
    gates = Gates(network, bits)

    def parts_of(tensors: list[Gaussian]) -> list[Gaussian]:
        return [part.in_floats(network.dtype) for part in merged(tensors, network.holders, advance)]

    parts = parts_of(gates.plain())
    misfits = list(map(misfits_of, gates.nearest))
    log_error = log_difference(parts, parts_of(gates.twins(Noise(misfits, 0)))) + _LOG_MARGIN
    log_scale = sum(part.log_scale for part in parts)
    allowed = log_scale + math.log(DEFAULT_TOLERANCE * max(1, abs(log_scale))) if log_scale > -math.inf else -math.inf
    if _is_whole(network):
        allowed = max(allowed, math.log(0.01))
    is_final = log_error <= allowed
    if not is_final and log_error < math.inf:
        # If the error grows with the misfits, it lies in the tensors themselves.
        misfits = _true_misfits(network) if bits == FLOAT_BITS else misfits
        if any((own.log_noise > -np.inf).any() for own in misfits):
            enlarged = log_difference(parts, parts_of(gates.twins(Noise(misfits, 1, _LOG_GAIN)))) + _LOG_MARGIN
            is_final = log_error + math.log(4) < enlarged < math.inf
            log_error = max(log_error, enlarged - _LOG_GAIN)
    return _product(network, parts, misfits, log_error), is_final


def _attempt(network: TensorNetwork, bits: int, _: Ints) -> Outcome:
    if bits == FLOAT_BITS:
        with budget.counting(2 * int((network.holders >= 0).all(axis=1).sum())) as advance:
            result, is_final = _contracted(network, bits, advance)
    else:
        is_long = len(network.names) > _LEGS_IN_THIS_PROCESS
        numbered = network._replace(names=list(range(len(network.names))))  # a name need not pickle
        result, is_final = stoppable(Numbers(bits).compute, _contracted, numbered, bits, is_long=is_long)
        result = replace(result, legs=tuple(network.names[cast(int, leg)] for leg in result.legs))
    # A sum that cancels exactly never gets a small relative error, so the last rung answers with its absolute one.
    return Outcome(np.array([result]), np.array([is_final or bits == _LONG_BITS[-1]]))


def _settled(network: TensorNetwork) -> Matchgate:
    rungs = [Rung(partial(_attempt, network, FLOAT_BITS))] if _fits_float64(network) else []
    rungs += [
        Rung(partial(_attempt, network, bits), bits, "rows_in_high_precision", is_slow=True) for bits in _LONG_BITS
    ]
    result: Matchgate = climb(np.arange(1), rungs).answers[0]
    return result


@isolated
def contract(tensors: Iterable[NumbersLike | Matchgate], legs: Iterable[Iterable[Hashable]]) -> Matchgate:
    """Contract a planar network of matchgates, in polynomial time.

    Args:
        tensors: Real or complex arrays with an axis of length 2 for each leg. They may be even or odd. An earlier
            result may be among them, and its error is then part of the new one.
        legs: For each tensor, the names of its legs counter-clockwise. A name that occurs twice is summed over, and one
            that occurs once is open. The open legs must lie on the rim.

    Returns:
        The tensor over the open legs.

    >>> flip = [[0, 1], [1, 0]]
    >>> print(wg.contract([flip, flip], [("a", "b"), ("b", "a")]).entry(()))
    2.0
    """
    network = read_network(tensors, legs)
    result = _settled(network)
    if relative_error := sum(piece.relative_error for piece in network.pieces):
        pieces, distance = nudged(network.pieces)
        result = with_carried_error(result, _settled(network._replace(pieces=pieces)), distance, relative_error)
    return result
