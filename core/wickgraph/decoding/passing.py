"""Approximate decoding of errors that reach into several planar graphs, by belief propagation between them.

Each graph is one factor, whose marginals are exact. It tells each of its edges the odds that the detections give it.
The sources of errors combine what their other edges were told, and send the edges new priors.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from wickgraph.decoding.engine import Engine, in_batches, require_possible, rows_at
from wickgraph.decoding.error_model import ErrorModel
from wickgraph.decoding.graphlike import Graphlike
from wickgraph.decoding.sources import Sources, gather_sources, split_into_edges
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array

_MOST_ROUNDS = 12
_SETTLED = 0.01  # the largest change of an edge's log-odds
_DAMPING = 0.25  # from the third round on
_LEAST = 1e-9  # of an edge's prior, and of a chance
_TOLERANCE = 1e-6  # of a graph's marginals
_CELLS_AT_ONCE = 1 << 17


def _log_odds(chances: Array, least: float = _LEAST) -> Array:
    clipped = np.clip(chances, least, 1 - least)
    return np.asarray(np.log(clipped / (1 - clipped)))


def _chances(log_odds: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-log_odds)))


class _Messages:
    """For some shots. A link joins a source and an edge, and arrays over links go through the sources in turn."""

    def __init__(self, owner: "Passing", tables: list[Array], told: Array) -> None:
        self.owner, self.tables, self.told = owner, tables, told  # [shot, edge]: ln of the odds from the detections
        self.sent = np.zeros((len(told), len(owner.edge_of_link)))  # the chance that the source flips the edge

    def _biases(self) -> tuple[Array, Array]:
        """1 - 2p of each link, and of each edge."""
        biases = 1 - 2 * self.sent
        biases[np.abs(biases) < _LEAST] = _LEAST
        signs = 1 - 2 * ((biases < 0) @ self.owner.incidence % 2)
        return biases, signs * np.exp(np.log(np.abs(biases)) @ self.owner.incidence)

    def priors(self) -> Array:
        return (
            (1 - self._biases()[1]) / 2 if self.owner.has_shared_edges else np.asarray(self.sent @ self.owner.incidence)
        )

    def heard(self) -> Array:
        """[shot, link]: ln of the odds that the rest of the model gives to the source flipping that edge."""
        told = self.told[:, self.owner.edge_of_link]
        if not self.owner.has_shared_edges:
            return told
        own, whole = self._biases()
        others, odds = np.clip((1 - whole[:, self.owner.edge_of_link] / own) / 2, 0, 1), np.exp(told)
        return np.asarray(np.log(((1 - others) * odds + others) / (1 - others + others * odds)))

    def by_source(self, values: Array) -> list[Array]:
        """[shot, source, place] for each size of source."""
        parts = np.split(values, np.cumsum([each.edges.size for each in self.owner.sources], dtype=int), axis=1)[:-1]
        return [
            part.reshape(len(values), *each.edges.shape) for part, each in zip(parts, self.owner.sources, strict=True)
        ]

    def send(self, damping: float) -> None:
        sent = []
        for sources, table, heard in zip(self.owner.sources, self.tables, self.by_source(self.heard()), strict=True):
            beliefs = table * np.exp(heard @ sources.bits.T)
            with_it = beliefs @ sources.bits * np.exp(-heard)
            sent.append((with_it / (with_it + beliefs @ (1 - sources.bits))).reshape(len(heard), -1))
        self.sent = damping * self.sent + (1 - damping) * np.concatenate([self.sent[:, :0], *sent], axis=1)

    def only(self, places: Array) -> "_Messages":
        some = _Messages(self.owner, [np.asarray(rows_at(each, places)) for each in self.tables], self.told[places])
        some.sent = self.sent[places]
        return some


class Passing(Engine):
    method = "passing"

    def __init__(self, model: ErrorModel) -> None:
        pieces, edges_of = split_into_edges(model)
        self._model, self.sources = model, gather_sources(len(pieces), edges_of)
        self.edge_of_link = np.concatenate([np.zeros(0, np.int64), *(each.edges.ravel() for each in self.sources)])
        links = np.arange(len(self.edge_of_link))
        self.incidence = csr_array((np.ones(len(links)), (links, self.edge_of_link)), (len(links), len(pieces)))
        self.has_shared_edges = len(links) > len(pieces)
        uses = np.bincount([d for piece in pieces for d in piece.detectors], minlength=model.detector_count)
        is_shown = [len(ds) == 1 and uses[ds[0]] == 1 and not flips for ds, flips in pieces]  # as a herald's edge is
        self._shown, self._hidden = np.flatnonzero(is_shown), np.flatnonzero(np.logical_not(is_shown))
        self._shown_by = np.array([pieces[edge].detectors[0] for edge in self._shown], np.int64)
        usual = np.clip(self._start(self._padded(None), np.zeros((1, len(pieces)))).priors()[0], _LEAST, 0.5)
        graph = [(usual[edge], [pieces[edge]]) for edge in self._hidden]
        self._graphs = Graphlike(ErrorModel.of_pieces(graph, model.detector_count, model.flips.shape[1]))

    def _padded(self, priors: Array | None) -> Array:
        return np.pad(self._model.probabilities[None] if priors is None else priors, ((0, 0), (0, 1)))

    def _start(self, priors: Array, told: Array) -> _Messages:
        messages = _Messages(self, [each.tables(priors)[-1] for each in self.sources], told)
        messages.send(0)
        return messages

    def _for_graphs(self, shots: Array) -> Array:
        hidden = shots.copy()
        hidden[:, self._shown_by] = False
        return hidden

    def _hidden_priors(self, messages: _Messages) -> Array:
        return np.clip(messages.priors()[:, self._hidden], _LEAST, 1 - _LEAST)

    def _settled(self, shots: Array, priors: Array | None) -> _Messages:
        """The graphs take turns, and a shot stops once its priors no longer move."""
        told = np.zeros((len(shots), self.incidence.shape[1]))
        told[:, self._shown] = np.where(shots[:, self._shown_by], 2, -2) * -np.log(_LEAST)
        whole, places = self._start(self._padded(priors), told), np.arange(len(shots))
        for turn in range(_MOST_ROUNDS):
            some, syndromes = whole.only(places), shots[places]
            before = _log_odds(self._hidden_priors(some))
            for part, edges in self._graphs.parts_with_errors():
                budget.checkpoint()
                own = self._hidden_priors(some)[:, edges]
                chances = part.posterior(syndromes[:, part.detectors], own, _TOLERANCE)[:, 1:]
                some.told[:, self._hidden[edges]] = _log_odds(chances, _LEAST / 1e3) - _log_odds(own)
                some.send(_DAMPING * (turn > 1))
            whole.told[places], whole.sent[places] = some.told, some.sent
            is_moving = (np.abs(_log_odds(self._hidden_priors(some)) - before) > _SETTLED).any(axis=1)
            if not len(places := places[is_moving]):
                break
        return whole

    def _correction(self, shots: Array, messages: _Messages) -> Array:
        """[shot]: what Bethe's estimate of ln P adds to that of the graphs under their last priors."""
        heard, shown = messages.heard(), np.clip(messages.priors()[:, self._shown], 0, 1)
        logs = np.log(np.where(shots[:, self._shown_by], shown, 1 - shown)).sum(axis=1)
        logs -= np.log(1 - messages.sent + messages.sent * np.exp(heard)).sum(axis=1)
        for sources, table, own in zip(self.sources, messages.tables, messages.by_source(heard), strict=True):
            logs += np.log((table * np.exp(own @ sources.bits.T)).sum(axis=2)).sum(axis=1)
        return np.asarray(logs)

    def _marginals(self, priors: Array, messages: _Messages) -> Array:
        marginals = np.array(np.broadcast_to(priors, (len(messages.told), priors.shape[1])))
        for sources, heard in zip(self.sources, messages.by_source(messages.heard()), strict=True):
            _fill_marginals(sources, priors, np.exp(heard @ sources.bits.T), marginals)
        return marginals[:, :-1]

    @np.errstate(divide="ignore", invalid="ignore")
    def _in_batches(self, shots: Array, priors: Array | None, width: int, work: Callable[..., Array]) -> Array:
        """`work` gets the shots for the graphs, their priors, the correction, and a way to the errors' marginals."""
        is_possible, answers = self._graphs.are_possible(self._for_graphs(shots)), np.full((len(shots), width), -np.inf)

        def batch(own: Array, own_priors: Array | None) -> Array:
            messages = self._settled(own, own_priors)
            marginals = partial(self._marginals, self._padded(own_priors), messages)
            return work(
                self._for_graphs(own), self._hidden_priors(messages), self._correction(own, messages), marginals
            )

        size, places = max(16, _CELLS_AT_ONCE // (len(self.edge_of_link) + 1)), np.flatnonzero(is_possible)
        answers[places] = in_batches(shots[places], rows_at(priors, places), size, batch, width)
        return answers

    def log_probabilities(self, shots: Array, priors: Array | None) -> Array:
        def work(own: Array, edges: Array, correction: Array, _: object) -> Array:
            return np.asarray(self._graphs.log_probabilities(own, edges) + correction[:, None])

        return self._in_batches(shots, priors, 1 << self._model.flips.shape[1], work)

    def posterior(self, shots: Array, priors: Array | None, tolerance: float | None) -> tuple[Array, Array]:
        def work(own: Array, edges: Array, correction: Array, marginals: Callable[[], Array]) -> Array:
            logs = self._graphs.posterior(own, edges, None)[0] + correction
            return np.asarray(np.c_[logs, marginals()] if tolerance else logs[:, None])

        found = self._in_batches(shots, priors, 1 + len(self._model.probabilities) * bool(tolerance), work)
        return found[:, 0], found[:, 1:]

    def decide(self, shots: Array, priors: Array | None) -> Array:
        require_possible(self._graphs.are_possible(self._for_graphs(shots)))
        found = self._in_batches(
            shots, priors, self._model.flips.shape[1], lambda own, edges, *_: self._graphs.decide(own, edges)
        )
        return found.astype(np.uint8)


def _fill_marginals(sources: Sources, priors: Array, outside: Array, marginals: Array) -> None:
    """`outside` is [shot, source, pattern]: the odds that the rest of the model gives to each."""
    for slot, table in list(enumerate(sources.tables(priors)[:-1]))[::-1]:
        cases = sources.mixed(outside, priors, slot)
        without, with_it = ((table * each).sum(axis=2) for each in cases)
        marginals[:, sources.errors[:, slot]], outside = with_it / (with_it + without), cases[0] + cases[1]
