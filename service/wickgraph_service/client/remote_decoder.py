"""A decoder that reads its model here, and decodes on the service."""

from typing import Any, ClassVar

import numpy as np

import wickgraph as wg
from wickgraph.hosting import Array
from wickgraph.remote import DecodingHost, Engine, impossible_shot
from wickgraph_service.client.connection import Connection
from wickgraph_service.wire.json_text import Content

_CELLS_AT_ONCE = 1 << 22
_SHOTS_AT_ONCE = 1 << 16


class _OnService(DecodingHost, Engine):
    """It is its own engine, whatever the priors."""

    def __init__(self, connection: Connection, decoder: wg.Decoder, method: str) -> None:
        self._connection = connection
        self._decoder = decoder
        self._asked_method = method
        self.method = decoder.method

    def post(self, shots: Array, **options: Any) -> Content:
        content = {"dem": self._decoder.dem, "shots": shots.astype(np.uint8)}
        content |= {name: value for name, value in options.items() if value is not None}
        return self._connection.post_json(
            "/v1/decode", content | ({} if self._asked_method == "pfaffian" else {"method": self._asked_method})
        )

    def ask(self, shots: Array, priors: Array | None, **widths: int) -> list[Array]:
        """[shot, width] for each output. A refusal counts shots as the caller does."""
        has_own = priors is not None and len(priors) > 1
        cells = 1 + shots.shape[1] + 8 * (sum(widths.values()) + has_own * len(self._decoder.probabilities))
        answers = {name: np.zeros((len(shots), width)) for name, width in widths.items()}
        for start in range(0, len(shots), size := min(max(_CELLS_AT_ONCE // cells, 1), _SHOTS_AT_ONCE)):
            own = priors[start : start + size] if priors is not None and has_own else priors
            try:
                reply = self.post(shots[start : start + size], outputs=list(widths), probabilities=own)
            except wg.WickgraphError as error:
                if "shot" not in error.details:
                    raise
                shot = start + error.details["shot"]
                raise impossible_shot(shot) from None
            for name, values in answers.items():
                values[start : start + size] = np.array(reply[name], float).reshape(len(reply[name]), widths[name])
        return [np.nan_to_num(values, nan=-np.inf) if "log" in name else values for name, values in answers.items()]

    def decide(self, shots: Array, priors: Array | None) -> Array:
        return self.ask(shots, priors, predictions=self._decoder.observable_count)[0].astype(np.uint8)

    def log_probabilities(self, shots: Array, priors: Array | None) -> Array:
        return self.ask(shots, priors, log_probabilities=2**self._decoder.observable_count)[0]

    def posterior(self, shots: Array, priors: Array | None, tolerance: float | None) -> tuple[Array, Array]:
        logs, marginals = self.ask(shots, priors, log_likelihood=1, error_marginals=len(self._decoder.probabilities))
        return logs[:, 0], marginals

    def engine_for(self, priors: Array | None) -> Engine:
        return self

    def likeliest_errors(self, shots: Array, priors: Array | None) -> Array:
        return self.ask(shots, priors, likeliest_errors=len(self._decoder.probabilities))[0].astype(np.uint8)

    def likelihood(self, shots: Array, priors: Array | None, gradient: bool) -> tuple[Array, Array]:
        widths = {"log_likelihood": 1} | ({"grad": len(self._decoder.probabilities)} if gradient else {})
        logs, *slopes = self.ask(shots, priors, **widths)
        return logs[:, 0], slopes[0] if gradient else logs[:, :0]

    def fitted(self, shots: Array) -> tuple[Array, wg.DecoderFit]:
        reply = self.post(shots, outputs=[], fit=True)
        if (errors := reply["fit_report"]["standard_errors"]) is not None:
            reply["fit_report"]["standard_errors"] = np.nan_to_num(np.array(errors, float), nan=np.inf)
        return np.array(reply["probabilities"]), wg.DecoderFit(**reply["fit_report"])


class RemoteDecoder(wg.Decoder):
    """Make one with `client.Decoder(dem)`."""

    connection: ClassVar[Connection]

    def __init__(self, dem: Any, method: str = "pfaffian") -> None:
        super().__init__(dem, method)
        self.__host__ = _OnService(self.connection, self, method)

    def __reduce__(self) -> tuple[Any, ...]:
        _, arguments, state = super().__reduce__()
        return _decoder_on, (self.connection, *arguments), state


def decoder_class(connection: Connection) -> type[wg.Decoder]:
    return type("Decoder", (RemoteDecoder,), {"connection": connection})


def _decoder_on(connection: Connection, dem: Any, method: str) -> wg.Decoder:
    return decoder_class(connection)(dem, method)
