"""What each way of decoding supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError

MARGINAL_TOLERANCE = 1e-7
_FEWEST_TO_SHARE = 16


class Engine(ABC):
    """Shots are [shot, detector] of bool. Priors are [shot or 1, error], or None for the model's own probabilities.

    Priors must leave alone the errors that the model has as certain or impossible.
    """

    method: str

    @abstractmethod
    def log_probabilities(self, shots: Array, priors: Array | None) -> Array:
        """[shot, class]."""

    @abstractmethod
    def posterior(self, shots: Array, priors: Array | None, tolerance: float | None) -> tuple[Array, Array]:
        """[shot] ln P of the detections, and with a tolerance [shot, error] each error's probability given them."""

    @abstractmethod
    def decide(self, shots: Array, priors: Array | None) -> Array:
        """[shot, observable] uint8."""


def require_possible(is_possible: Array) -> None:
    if not is_possible.all():
        raise impossible_shot(int(np.argmin(is_possible)))


def impossible_shot(shot: int) -> WickgraphError:
    return WickgraphError(
        "impossible_shot",
        f"shots[{shot}]: no errors of this model give these detections. Either a detector fired that no error "
        "touches, or an odd number fired in a part that has no boundary. Check that shots and model match.",
        shot=shot,
    )


def rows_at(values: Array | None, places: Ints | slice) -> Array | None:
    """One row stands for all."""
    return values if values is None or len(values) == 1 else values[places]


def distinct_rows(syndromes: Array) -> tuple[Array, Ints]:
    packed = np.ascontiguousarray(np.packbits(np.pad(syndromes, ((0, 0), (0, 1))), axis=1))
    _, first, number = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return syndromes[first], number


def in_batches(
    shots: Array, priors: Array | None, size: int, work: Callable[[Array, Array | None], Array], width: int
) -> Array:
    """[shot, width], on all cores. Equal shots are done once, unless each has its own priors."""
    number: Ints | slice = slice(None)
    if priors is None or len(priors) == 1:
        shots, number = distinct_rows(shots)
    size = max(1, min(size, max(-(-len(shots) // workers.worker_count()), _FEWEST_TO_SHARE)))

    def batch(places: range) -> Array:
        own = slice(places.start, places.stop)
        return work(shots[own], rows_at(priors, own))

    batches = workers.map_chunks(batch, workers.chunks_of(range(len(shots)), size), workers.worker_count())
    return np.asarray(np.concatenate([np.zeros((0, width)), *batches])[number])
