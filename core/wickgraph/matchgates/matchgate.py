"""The result of a contraction: its entries, and the quantum state that has them as amplitudes."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.inputs.numbers import require_count
from wickgraph.inputs.types import NumbersLike
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.matchgates.states import PairedState, diagonal_blocks
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.errors import LimitError, WickgraphError, brief
from wickgraph.runtime.isolation import isolated

_LARGEST_LOG = math.log(np.finfo(float).max)
_LOG_OF_WHOLE_FLOATS = 53 * math.log(2)  # every larger float is whole
_LOG_USEFUL_ERROR = math.log(1e-3)  # of the largest entry


@dataclass(frozen=True)
class Matchgate:
    """What `contract` returns.

    An entry is phase x exp(log_scale) x the Pfaffian of `matrix` over the legs that differ from `reference`.

    The entries are also the amplitudes of a state of qubits. Its marginals and entropies are as uncertain as
    exp(log_error - log_scale), and are refused where that is above 0.001. A matchgate may be a tensor in `contract`,
    with its axes in the order of `legs`.

    Attributes:
        legs: The names of the open legs, counter-clockwise round each connected part of the network.
        reference: [leg] The bits of an entry that no flip of two legs can more than double.
        matrix: [leg, leg] A skew matrix.
        log_scale: ln of the size of the reference's entry. It is -inf if all entries are 0.
        phase: That entry's sign or complex phase.
        log_error: ln of an estimate of the absolute error of that entry and of those two flips away. Entries that are
            not well above it may be 0.
        is_whole: Whether every tensor held only whole numbers. Entries are then rounded to whole numbers too.
    """

    legs: tuple[Hashable, ...]
    reference: Array
    matrix: Array
    log_scale: float
    phase: complex
    log_error: float
    is_whole: bool = False

    def _read_bits(self, bits: Any) -> Array:
        if isinstance(bits, Mapping) and bits.keys() == set(self.legs):
            bits = [bits[leg] for leg in self.legs]
        array = as_array([{"0": 0, "1": 1}.get(each, 2) for each in bits] if isinstance(bits, str) else bits)
        if array.shape[-1:] != (len(self.legs),) or not ((array == 0) | (array == 1)).all():
            message = f"bits: got {brief(bits)}. Give a 0 or 1 for each of the {len(self.legs)} open legs."
            raise WickgraphError("invalid_bits", message)
        return array.astype(bool)

    @isolated
    def log_entry(self, bits: NumbersLike | Mapping[Any, int] = ()) -> tuple[Array, Array]:
        """Compute entries of any size, as `numpy.linalg.slogdet` gives them.

        Args:
            bits: [..., leg] of 0 or 1, a string of them, or a dict by leg.

        Returns:
            The signs or phases, and ln of the sizes.

        >>> print(*wg.contract([[0, -1e300], [0, 1e300]], [["a"], ["a"]]).log_entry())
        -1.0 1381.5510557964274
        """
        own = self._read_bits(bits)
        whole = Gaussian(np.arange(len(self.legs)), self.reference.astype(bool), self.matrix, self.phase)
        phases = np.zeros(own.shape[:-1], self.matrix.dtype)
        logs = np.zeros(own.shape[:-1])
        for index in np.ndindex(logs.shape):
            budget.checkpoint()
            phases[index], log_ratio = whole.entry(own[index])
            logs[index] = self.log_scale + log_ratio
            if self.is_whole and logs[index] < _LOG_OF_WHOLE_FLOATS:
                value = np.round(phases[index] * math.exp(logs[index]))
                phases[index], logs[index] = (value / abs(value), math.log(abs(value))) if value else (0, -math.inf)
        return phases[()], logs[()]

    def entry(self, bits: NumbersLike | Mapping[Any, int] = ()) -> Array:
        """Compute entries of the tensor.

        Args:
            bits: As in `log_entry`.

        Returns:
            A real or complex number, or an array [...] of them.

        >>> print(wg.contract([[[1, 0], [0, 2]], [[1, 0], [0, 3]]], ["ab", "bc"]).entry([[0, 0], [0, 1], [1, 1]]))
        [1. 0. 6.]
        """
        phases, logs = self.log_entry(bits)
        if np.any(logs > _LARGEST_LOG):
            raise WickgraphError("overflow", f"An entry of size exp({np.max(logs):.6g}) is too large. Use log_entry.")
        values: Array = phases * np.exp(logs)
        return np.round(values) if self.is_whole else values

    @cached_property
    def _factors(self) -> list[tuple[slice, PairedState]]:
        """The state is a product of these, with the legs of the reference flipped."""
        if is_zero(self, "This matchgate"):
            raise WickgraphError(
                "no_state", "All entries of this matchgate are 0, so it is no state. Check its tensors."
            )
        return [(block, PairedState(self.matrix[block, block])) for block in diagonal_blocks(self.matrix)]

    @property
    @isolated
    def log_norm(self) -> float:
        """ln of the root of the sum of the entries' squared sizes."""
        if is_zero(self, "This matchgate"):
            return -math.inf
        return self.log_scale + math.fsum(state.log_norm for _, state in self._factors)

    @property
    @isolated
    def marginals(self) -> Array:
        """Each leg's probability of a 1 by Born's rule, in the order of `legs`."""
        parts = [state.chances(self.reference[block] == 0) for block, state in self._factors]
        return np.concatenate([np.zeros(0), *parts])

    @isolated
    def sample(self, count: int = 1, *, seed: int | None = None) -> Array:
        """Measure all legs, by Born's rule. Each sample's probability is checked against its entry.

        Args:
            count: The number of samples.
            seed: The same seed gives the same samples again.

        Returns:
            [count, leg] bits, in the order of `legs`.

        >>> wg.contract([[[0, 1j], [0, 0]]], ["ab"]).sample(2).tolist()
        [[0, 1], [0, 1]]
        """
        require_count("count", count)
        require_count("seed", 0 if seed is None else seed)
        budget.require_memory(32 * count * len(self.legs), f"{count} samples")
        uniforms = np.random.default_rng(seed).random((count, len(self.legs)))
        flips = np.zeros(uniforms.shape, np.int8)
        for block, state in self._factors:
            flips[:, block] = state.samples(uniforms[:, block])
        return np.asarray(flips ^ self.reference.astype(np.int8))

    @isolated
    def entropy(self, legs: Iterable[Hashable]) -> float:
        """Compute the entanglement entropy between a run of legs and the others.

        Args:
            legs: The names of legs that follow each other round the rim, in any order.

        Returns:
            Von Neumann's entropy, in nats.

        >>> print(round(wg.contract([[[1, 0], [0, 1]]], ["ab"]).entropy(["a"]) / np.log(2), 12))  # a Bell pair
        1.0
        """
        chosen = list(legs) if isinstance(legs, Iterable) else [legs]
        if unknown := [leg for leg in chosen if not isinstance(leg, Hashable) or leg not in self.legs]:
            message = f"legs: {brief(unknown[0])} is no open leg. Give a list of some of {brief(self.legs, 200)}."
            raise WickgraphError("invalid_legs", message)
        names = set(chosen)
        is_inside = np.array([leg in names for leg in self.legs], bool)
        total = 0.0
        for block, state in self._factors:
            ends_of_runs = np.count_nonzero(is_inside[block] != np.roll(is_inside[block], 1))
            if ends_of_runs > 2:
                raise WickgraphError(
                    "invalid_legs",
                    f"legs: they form {ends_of_runs // 2} runs, whose joint state is not Gaussian. Give legs that "
                    f"follow each other in {brief(self.legs, 200)}.",
                )
            total += state.entropy(is_inside[block]) if ends_of_runs else 0.0
        return total


def is_zero(gate: Matchgate, name: str) -> bool:
    """Say whether all entries are 0. A matchgate that is neither that nor well above its error is refused."""
    if gate.log_scale > -math.inf and gate.log_error <= gate.log_scale + _LOG_USEFUL_ERROR:
        return False
    if max(gate.log_scale, gate.log_error) <= (math.log(0.25) if gate.is_whole else -math.inf):
        return True
    raise LimitError(
        "precision_limit",
        f"{name} has entries of size exp({gate.log_scale:.6g}) and an error of exp({gate.log_error:.6g}), so they may "
        "all be 0. Contract the whole network at once, from tensors in double precision.",
    )
