"""Reading a caller's shots and priors."""

from typing import Any

import numpy as np

from wickgraph.inputs.labels import by_number
from wickgraph.inputs.numbers import read_rows, require_unmasked
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.errors import WickgraphError, brief

_LEAST_PRIOR = 1e-300  # above 0, so that its odds have an inverse


def unpacked_shots(shots: Any, detector_count: int) -> Array:
    """From bytes [shot, byte], in which detector 0 is the lowest bit."""
    array, width = as_array(shots), -(-detector_count // 8)
    is_bytes = array.dtype == np.uint8 or (array.dtype.kind in "iu" and ((array >= 0) & (array < 256)).all())
    if array.shape[1:] != (width,) or not is_bytes:
        raise WickgraphError(
            "invalid_shots",
            f"shots: expected bytes of the shape [shot, {width}], got {array.dtype} {list(array.shape)}. Pack them as "
            "stim does, or leave out bit_packed_shots.",
        )
    if detector_count % 8 and len(extra := np.flatnonzero(array[:, -1] >> detector_count % 8)):
        message = f"shots[{extra[0]}] has a bit set past its {detector_count} detectors. Leave out any observables."
        raise WickgraphError("invalid_shots", message)
    return np.unpackbits(array.astype(np.uint8, copy=False), axis=1, count=detector_count, bitorder="little").view(bool)


def read_shots(shots: Any, detector_count: int) -> Array:
    """[shot, detector] of bool."""
    require_unmasked(shots, "shots")
    array = as_array(by_number("detector", detector_count, shots, "shots"))
    array = array.reshape(0, detector_count) if array.shape == (0,) else array
    if array.ndim != 2 or array.shape[1] != detector_count:
        raise WickgraphError(
            "invalid_shots",
            f"shots: expected the shape [shot, {detector_count}], got {list(array.shape)}. Give a 0 or 1 for each "
            "detector in each shot, not packed and without the observables.",
        )
    if array.dtype == np.uint8 and array.max(initial=0) <= 1:
        return array.view(bool)
    if array.dtype != bool:
        for shot, detector in np.argwhere((array != 0) & (array != 1))[:1]:
            value = brief(array[shot].tolist()[detector])
            raise WickgraphError("invalid_shots", f"shots[{shot}][{detector}] is {value}. Give 0 or 1.")
    return array.astype(bool, copy=False)


def read_priors(probabilities: Any, shot_count: int, error_count: int) -> Array | None:
    """[shot or 1, error], or None."""
    if probabilities is None:
        return None
    ordered = by_number("error", error_count, probabilities, "probabilities")
    priors = read_rows(ordered, error_count, "one for each error, as in decoder.probabilities", "probabilities").floats
    if len(priors) not in (1, shot_count) or np.iscomplexobj(priors):
        message = f"probabilities: got {len(priors)} rows for {shot_count} shots. Give one real row, or one for each."
        raise WickgraphError("invalid_probabilities", message)
    if priors.min(initial=1) < _LEAST_PRIOR or priors.max(initial=0) > 1:
        for shot, error in np.argwhere((priors > 1) | ((priors < _LEAST_PRIOR) & (priors != 0)))[:1]:
            message = f"probabilities[{shot}][{error}] is {priors[shot, error]}. Give 0, or {_LEAST_PRIOR} to 1."
            raise WickgraphError("invalid_probabilities", message)
    return priors
