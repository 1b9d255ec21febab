"""A circuit of small gates on a chain of sites, summed as a matrix product state of a limited bond.

A backward pass gives R, all that comes after each gate, and a forward pass L, all that comes before it. Then
    ln Z = the sum over gates of ln <R| gate |L> - the sum over the steps between them of ln <R|L>
is exact if either of the two is, so that its error is of second order. The same overlaps give the slopes by every
entry of every gate, and what each cut of a bond did to ln Z.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wickgraph.kernel import chain_loops
from wickgraph.kernel.chain_loops import LOOPS, Pass, pass_gates
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints

_SECONDS_BETWEEN_CHECKPOINTS = 0.02
_GATE_SECONDS, _PRODUCT_SECONDS = 3e-6, 1.2e-9
_ULPS_OF_A_GATE = 8
_LEAST_LOG_OVERLAP = -230  # below it, what underflowed in a chain of length 1 might have counted


@dataclass(frozen=True, eq=False)
class Circuit:
    """A gate may take or leave no sites only if the chain has no others. The chain begins and ends empty."""

    size: int  # the values of a site
    gates: Ints  # [gate, 3]: its first site, and how many it takes and leaves
    starts: Ints  # of each gate's entries, which are in the order of their inputs
    inputs: Ints  # [entry]: the values of the sites that it takes, as the digits of one number
    outputs: Ints

    @cached_property
    def lengths(self) -> Ints:
        """Of the chain after each gate."""
        return np.cumsum(self.gates[:, 2] - self.gates[:, 1])

    @cached_property
    def slot_count(self) -> int:
        """Bound how many sites the two passes write."""
        positions, spans = self.gates[:, 0], self.gates[:, 1:].max(axis=1)
        return int(np.abs(np.diff(positions)).sum() + (3 * spans + 1).sum() + self.lengths.max())

    def block_size(self, bond: int) -> int:
        return int(max(bond, 2) ** 2 * self.size ** max(self.gates[:, 1:].max(), 1))

    def seconds(self, bond: int) -> float:
        """Predict the time of both passes."""
        reach = np.minimum(bond, float(self.size) ** np.minimum(self.lengths // 2, 30))
        spans = float(self.size) ** self.gates[:, 1:].max(axis=1)
        return float(np.sum(_GATE_SECONDS + _PRODUCT_SECONDS * reach**2 * (spans * reach + np.diff(self.starts))))

    def bytes(self, bond: int) -> int:
        """Predict the memory. About half of the slots are ever written."""
        sites = self.slot_count * bond**2 * self.size // 2
        return 8 * int(sites + chain_loops.BLOCKS * self.block_size(bond) + len(self.gates) * self.lengths.max())


class Summed(NamedTuple):
    log_z: float
    sign: float
    slopes: Array  # [entry]: of ln Z
    cut: float  # the sum of the sizes of what the cuts did to ln Z, before they were corrected for
    rounding: float
    is_cut: bool  # whether a larger bond would have kept more


class Chains:
    """The two passes over a circuit with these entries, none of which should be much above 1."""

    def __init__(self, circuit: Circuit, entries: Array, bond: int) -> None:
        budget.require_memory(circuit.bytes(bond), f"A matrix product state with a bond of {bond}")
        count, width, block = len(circuit.gates), int(circuit.lengths.max()) + 1, circuit.block_size(bond)
        slots_at = chain_loops.BLOCKS * block + 2 * (width + 1) * bond**2
        self._circuit = circuit
        self._run = Pass(
            start=0,
            stop=0,
            is_forward=0,
            gate_count=count,
            gates=circuit.gates.ravel(),
            starts=circuit.starts,
            inputs=circuit.inputs,
            outputs=circuit.outputs,
            entries=np.ascontiguousarray(entries, float),
            slopes=np.zeros(len(entries)),
            steps=np.zeros(count * chain_loops.NUMBERS_OF_A_STEP),
            size=circuit.size,
            bond=bond,
            width=width,
            state=np.zeros(chain_loops.WORDS_OF_A_STATE, np.int64),
            chain=np.zeros(width, np.int64),
            kept=np.zeros((count + 1) * width, np.int64),
            shapes=np.zeros(3 * circuit.slot_count, np.int64),
            spare=np.zeros(width + 1, np.int64),
            marks=np.zeros(4 * (width + 1), np.int64),
            log_scales=np.zeros(2 * (width + 1)),
            heap=np.empty(slots_at + circuit.slot_count * bond**2 * circuit.size),
            block_size=block,
            overlaps_at=chain_loops.BLOCKS * block,
            slots_at=slots_at,
        )

    def _pass(self, is_forward: bool) -> bool:
        count = self._run.gate_count
        at_once = math.ceil(count * _SECONDS_BETWEEN_CHECKPOINTS / self._circuit.seconds(self._run.bond))
        for start in range(0, count, at_once):
            budget.checkpoint()
            some = self._run._replace(start=start, stop=min(start + at_once, count), is_forward=int(is_forward))
            if not LOOPS.run_compiled(pass_gates, some):
                return False
        return True

    def backward(self) -> bool:
        """Returns whether anything is left of the chain."""
        return self._pass(is_forward=False)

    def summed(self) -> Summed | None:
        """Do both passes. Gives None if the sum is lost."""
        if not (self.backward() and self._pass(is_forward=True)):
            return None
        log_norms, signs, corrections, conditions, log_overlaps = self._run.steps.reshape(self._run.gate_count, -1).T
        if not log_overlaps.min() > _LEAST_LOG_OVERLAP:
            return None
        rounding = 2.0**-52 * (np.abs(log_norms).sum() + _ULPS_OF_A_GATE * conditions.sum())
        return Summed(
            math.fsum(log_norms + corrections),
            float(np.sign(signs).prod()),
            self._run.slopes,
            float(np.abs(corrections).sum()),
            float(rounding),
            bool(self._run.state[chain_loops.CUT_BONDS]),
        )

    def after(self, gate: int) -> list[int]:
        """Name the sites of the backward pass's chain after a gate. Equal names are equal sites."""
        start = (gate + 1) * self._run.width
        return self._run.kept[start : start + self._circuit.lengths[gate]].tolist()  # type: ignore[no-any-return]

    def site(self, name: int) -> Array:
        """Give [left bond, value, right bond]."""
        run = self._run
        left, right = run.shapes[3 * name : 3 * name + 2].tolist()
        start = run.slots_at + name * run.bond**2 * run.size
        return np.reshape(run.heap[start : start + left * run.size * right], (left, run.size, right))
