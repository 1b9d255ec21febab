"""A decoder that reads its model here, and decodes on the service."""

from typing import Any, ClassVar, Self

import numpy as np

import wickgraph as wg
from wickgraph.hosting import Array, read_shots
from wickgraph_service.client.connection import Connection
from wickgraph_service.wire.json_text import Content

_CELLS_AT_ONCE = 1 << 22
_SHOTS_AT_ONCE = 1 << 16


class RemoteDecoder(wg.Decoder):
    """Make one with `client.Decoder(dem)`."""

    connection: ClassVar[Connection]

    def _post(self, shots: Array, **options: Any) -> Content:
        return self.connection.post_json("/v1/decode", {"dem": self.dem, "shots": shots.astype(np.uint8), **options})

    def _in_batches(self, shots: Any, output: str, width: int) -> Array:
        shots, size = read_shots(shots, self.detector_count), _CELLS_AT_ONCE // (self.detector_count + 1)
        starts = range(0, len(shots), size := min(max(size, 1), _SHOTS_AT_ONCE))
        rows = [row for start in starts for row in self._post(shots[start : start + size], outputs=[output])[output]]
        return np.array(rows, float).reshape(len(shots), width)

    def decode_batch(self, shots: Any) -> Array:
        shots = read_shots(shots, self.detector_count)
        self._possible_syndromes(shots)  # so that a refusal counts shots as the caller does
        return self._in_batches(shots, "predictions", self.observable_count).astype(np.uint8)

    def log_probabilities(self, shots: Any) -> Array:
        logs = self._in_batches(shots, "log_probabilities", 2**self.observable_count)
        return np.where(np.isnan(logs), -np.inf, logs)

    def fit(self, shots: Any) -> Self:
        return type(self)(self._post(read_shots(shots, self.detector_count), outputs=[], fit=True)["dem"])
