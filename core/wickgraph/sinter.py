"""The decoder for sinter: `custom_decoders=decoders()`, or `--custom_decoders_module_function` with
`wickgraph.sinter:decoders`. Needs the `stim` extra."""

from typing import Any

import sinter

from wickgraph.decoding.decoder import METHODS, Decoder
from wickgraph.kernel.places import on_host
from wickgraph.runtime.arrays import Array

__all__ = ["decoders"]


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Array) -> Array:
        with on_host():  # sinter runs a process on each core, and they cannot all hold a GPU
            return self._decoder.decode_batch(
                bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True
            )


class _MaximumLikelihood(sinter.Decoder):
    def __init__(self, method: str) -> None:
        self._method = method

    def compile_decoder_for_dem(self, *, dem: Any) -> _Compiled:
        return _Compiled(Decoder(dem, self._method))


def decoders() -> dict[str, sinter.Decoder]:
    """Offer the decoder to sinter, with each of its methods.

    Returns:
        The value for its `custom_decoders`.

    >>> list(wg.sinter.decoders())
    ['wickgraph', 'wickgraph-auto', 'wickgraph-passing']
    """
    return {f"wickgraph-{method}".removesuffix("-pfaffian"): _MaximumLikelihood(method) for method in METHODS}
