"""Where a decoder's work is done: in this process, or for a client on the service."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np

from wickgraph.decoding import learning
from wickgraph.decoding.engine import Engine
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.decoding.frontier import Frontier
from wickgraph.decoding.graphlike import Graphlike
from wickgraph.decoding.learning import DecoderFit
from wickgraph.decoding.likeliest import likeliest_errors
from wickgraph.decoding.likelihood import likelihood_and_slopes
from wickgraph.decoding.passing import Passing
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError, NotPlanarError

_TYPICAL_CHANCE = 0.01  # for the matchings of an error that only priors bring in
_SECONDS_OF_A_SWEEP = 2e-5  # a contraction that is this quick needs no search for a surface


class DecodingHost(ABC):
    """Shots and priors have been read, and are as `Engine` takes them."""

    @abstractmethod
    def engine_for(self, priors: Array | None) -> Engine: ...

    @abstractmethod
    def likeliest_errors(self, shots: Array, priors: Array | None) -> Array: ...

    @abstractmethod
    def likelihood(self, shots: Array, priors: Array | None, gradient: bool) -> tuple[Array, Array]:
        """Give [shot] ln P of the detections, and if asked [shot, error] its gradient by the priors."""

    @abstractmethod
    def fitted(self, shots: Array) -> tuple[Array, DecoderFit]: ...


def _engine(model: ErrorModel, method: str) -> Engine:
    if method != "auto":
        return Passing(model) if method == "passing" else Graphlike(model)
    if (frontier := Frontier(model)).seconds > _SECONDS_OF_A_SWEEP and not model.hyperedges():
        with suppress(NotPlanarError, LimitError):
            return Graphlike(model)
    frontier.require_affordable()
    return frontier


class InThisProcess(DecodingHost):
    def __init__(self, model: ErrorModel, method: str) -> None:
        self._model = model
        self._method = method
        self._engine = _engine(model, method)
        self._widened: dict[bytes, Engine] = {}

    def engine_for(self, priors: Array | None) -> Engine:
        """Priors may bring in errors that the model has as certain or impossible."""
        own = self._model.probabilities
        sure = np.flatnonzero((own == 0) | (own == 1))
        if priors is None or not len(opened := sure[(priors[:, sure] != own[sure]).any(axis=0)]):
            return self._engine
        if (engine := self._widened.get(opened.tobytes())) is None:
            widened = np.where(np.isin(np.arange(len(own)), opened), np.abs(own - _TYPICAL_CHANCE), own)
            engine = _engine(self._model._replace(probabilities=widened), self._method)
            self._widened = {opened.tobytes(): engine}
        return engine

    def likeliest_errors(self, shots: Array, priors: Array | None) -> Array:
        return likeliest_errors(self._model, shots, self.engine_for(priors).decide(shots, priors), priors)

    def likelihood(self, shots: Array, priors: Array | None, gradient: bool) -> tuple[Array, Array]:
        priors = self._model.probabilities[None] if priors is None else priors
        return likelihood_and_slopes(self.engine_for(priors), self._model, shots, priors, gradient)

    def fitted(self, shots: Array) -> tuple[Array, DecoderFit]:
        return learning.fitted(self._model, shots, lambda model: _engine(model, self._method))
