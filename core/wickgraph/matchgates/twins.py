"""The error of a contraction, from a twin whose tensors have noise as large as their rounding and their misfit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import FLOAT_BITS
from wickgraph.kernel.exact.numbers import Numbers
from wickgraph.matchgates.arithmetic import exp_like, rounded
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.matchgates.merging import STRAY
from wickgraph.matchgates.nearest import Misfits, Nearest, nearest_matchgates
from wickgraph.matchgates.reading import TensorNetwork
from wickgraph.models.tables.vertex_tables import state_bits
from wickgraph.runtime.arrays import Array

_BITS_OF_NOISE = 3  # above the last place


class Noise(NamedTuple):
    misfits: list[Misfits]  # of each block
    seed: int
    log_gain: float = 0.0  # by which the misfits are made larger


class Gates:
    """A network's tensors as matchgates, in numbers of so many bits."""

    def __init__(self, network: TensorNetwork, bits: int) -> None:
        self._network, self._bits = network, bits
        numbers = Numbers(bits, network.dtype is complex)
        self._numbers = numbers
        self.nearest: list[Nearest] = [
            nearest_matchgates(block.tables, numbers.array(block.tables) if bits > FLOAT_BITS else None)
            for block in network.blocks
        ]

    def _numbered(self) -> Iterator[tuple[int, int, int, Gaussian]]:
        """Give each tensor's number, block and table, and its matchgate."""
        for number, (block, nearest) in enumerate(zip(self._network.blocks, self.nearest, strict=True)):
            bits = state_bits(nearest.matrices.shape[1]).astype(bool)
            for tensor, table in zip(block.tensors, block.table_of.tolist(), strict=True):
                reference = bits[nearest.references[table]].copy()
                gate = Gaussian(self._network.legs[tensor].copy(), reference, nearest.matrices[table].copy())
                gate.times(nearest.scales.item(table))
                yield tensor, number, table, gate

    def _pieces(self) -> dict[int, Gaussian]:
        gates = {}
        for tensor, gate, _, _ in self._network.pieces:
            matrix: Array = gate.matrix.astype(self._network.dtype)
            matrix = self._numbers.array(matrix) if self._bits > FLOAT_BITS else matrix
            gates[tensor] = replace(gate, legs=gate.legs.copy(), reference=gate.reference.copy(), matrix=matrix)
        return gates

    def plain(self) -> list[Gaussian]:
        gates = {tensor: gate for tensor, _, _, gate in self._numbered()} | self._pieces()
        return [gates[tensor] for tensor in range(len(gates))]

    def twins(self, noise: Noise) -> list[Gaussian]:
        rng = np.random.default_rng(noise.seed)

        def shaken(gate: Gaussian, log_misfit: float) -> Gaussian:
            draws = rng.normal(size=gate.matrix.shape)
            rounding = exp_like(gate.matrix, (_BITS_OF_NOISE - self._bits) * math.log(2))
            misfit = exp_like(gate.matrix, log_misfit + noise.log_gain)
            change = gate.matrix * (draws + draws.T) * rounding + (draws - draws.T) * misfit
            return replace(gate, matrix=rounded(gate.matrix + change), shuns_underflow=self._bits == FLOAT_BITS)

        twins = {tensor: shaken(gate, -math.inf) for tensor, gate in self._pieces().items()}
        for tensor, block, table, gate in self._numbered():
            misfits = noise.misfits[block]
            if misfits.has_strays[table]:
                gate = gate.joined(_unused_stray())
            twins[tensor] = shaken(gate, misfits.log_noise[table])
        return [twins[tensor] for tensor in range(len(twins))]


def _unused_stray() -> Gaussian:
    return Gaussian(np.array([STRAY]), np.zeros(1, bool), np.zeros((1, 1), np.int64))


def _log_difference(part: Gaussian, twin: Gaussian) -> float:
    """Give the largest among the entries at the part's reference and two flips from it. The twin is used up."""
    if len(twin.legs) > len(part.legs):
        part = part.joined(_unused_stray())
    if not np.isfinite([part.mantissa, twin.mantissa]).all() or not np.isfinite(part.matrix + twin.matrix).all():
        return math.inf
    if part.mantissa == 0 or twin.mantissa == 0:
        return max(part.log_scale, twin.log_scale)
    if not twin.move_reference(part.reference):
        return max(part.log_scale, twin.log_scale) + math.log(2)
    top = max(part.exponent, twin.exponent)
    first, second = (
        np.append(each.matrix, 1) * each.mantissa * math.ldexp(1, each.exponent - top) for each in (part, twin)
    )
    difference = np.abs(first - second).max()
    return math.log(difference) + top * math.log(2) if difference else -math.inf


def log_difference(parts: list[Gaussian], twins: list[Gaussian]) -> float:
    """Give ln of the most by which the product of these parts differs from that of their twins."""
    scales = np.array([part.log_scale for part in parts])
    differences = np.array([_log_difference(*pair) for pair in zip(parts, twins, strict=True)])
    if not (differences < np.inf).all():
        return math.inf
    widened = np.logaddexp(scales, differences).sum()
    if np.isneginf(scales).any():
        return float(widened)
    growth = np.logaddexp(0, differences - scales).sum()
    return float(widened + math.log(-math.expm1(-growth))) if growth else -math.inf
