"""The result of a contraction, and its entries."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wickgraph.inputs.types import NumbersLike
from wickgraph.matchgates.gaussian import Gaussian
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated

_LARGEST_LOG = math.log(np.finfo(float).max)
_LOG_OF_WHOLE_FLOATS = 53 * math.log(2)  # every larger float is whole


@dataclass(frozen=True)
class Matchgate:
    """What `contract` returns.

    An entry is phase x exp(log_scale) x the Pfaffian of `matrix` over the legs that differ from `reference`.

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
