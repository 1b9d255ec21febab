"""An error model's independent parts: the connected components of its graph without the boundary."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from wickgraph.accuracy.ladder import Outcome, Rung, all_good, climb
from wickgraph.combinatorics.handles import surface_embedding
from wickgraph.decoding.certificate import Certificate
from wickgraph.decoding.engine import rows_at
from wickgraph.decoding.error_model import BOUNDARY, ErrorModel
from wickgraph.decoding.layout import Layout
from wickgraph.decoding.walsh import Cuts
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, runs_of, stable_order
from wickgraph.runtime.errors import LimitError, NotPlanarError, brief
from wickgraph.topology.embedding import Embedding, components, spanning_forest
from wickgraph.topology.planarity import kuratowski_edges

_BYTES_PER_PART, _BYTES_PER_GROUP = 30_000, 2000
_LEAST_NOISE_FOR_CUTS = 0.02  # of a typical edge
_MOST_HANDLES = 4
_MOST_TERMINALS = 6
_MOST_LINKED_OBSERVABLES = 10


class Merged(NamedTuple):
    """Errors with the same effect, as one edge. An error above 1/2 is taken to happen, and undone with 1 - p."""

    edge_of_error: Ints  # -1 for an error that is certain or impossible
    ends: Ints
    flips: Array
    probabilities: Array

    def edge_probabilities(self, folded: Array) -> Array:
        """[shot, edge] from [shot, error]: the chance that an odd number of an edge's errors happen."""
        order = stable_order(self.edge_of_error)[np.count_nonzero(self.edge_of_error < 0) :]
        edge, turn = enumerate_runs(np.bincount(self.edge_of_error[order], minlength=len(self.ends)))
        chances = folded.take(order[turn == 0], axis=1)
        for members in runs_of(later := np.flatnonzero(turn)[stable_order(turn[turn > 0])], turn[later]):
            before, own = chances[:, edge[members]], folded[:, order[members]]
            chances[:, edge[members]] = before * (1 - own) + own * (1 - before)
        return np.asarray(chances)


def merged(model: ErrorModel) -> Merged:
    folded = np.minimum(model.probabilities, 1 - model.probabilities)
    effects = np.c_[model.ends, np.packbits(model.flips, axis=1)][folded > 0]
    effects = np.ascontiguousarray(effects + 1, ">u4")  # as bytes, since sorting by many columns is slow
    _, first, number = np.unique(effects.view(f"V{4 * effects.shape[1]}"), return_index=True, return_inverse=True)
    edge_of_error, first = np.full(len(folded), -1), np.flatnonzero(folded > 0)[first]
    edge_of_error[folded > 0] = number.ravel()
    with np.errstate(divide="ignore"):
        log_biases = np.log1p(-2 * folded)
    probabilities = -np.expm1(np.bincount(number.ravel(), log_biases[folded > 0], len(first))) / 2
    return Merged(edge_of_error, model.ends[first], model.flips[first], probabilities)


@np.errstate(divide="ignore")
def _log_odds(probabilities: Array) -> Array:
    return np.asarray(np.log(probabilities / (1 - probabilities)))


def is_uncertain(priors: Array) -> Array:
    """[shot]: whether no edge is certain or impossible."""
    return np.asarray(((priors > 0) & (priors < 1)).all(axis=1))


class Part:
    """`labels` holds, as bits, which of its group's observables each edge flips. Priors are [shot or 1, edge]."""

    def __init__(self, whole: Merged, edges: Ints, observables: Ints) -> None:
        budget.checkpoint()
        self.edges, ends, self.probabilities = edges, whole.ends[edges], whole.probabilities[edges]
        self.detectors, self.class_count = np.unique(ends[ends != BOUNDARY]), 1 << len(observables)
        self.ends = np.where(ends == BOUNDARY, len(self.detectors), np.searchsorted(self.detectors, ends))
        self.labels = whole.flips[np.ix_(edges, observables)] @ (1 << np.arange(len(observables)))
        self.has_boundary = bool((ends == BOUNDARY).any())
        self.log_odds = _log_odds(self.probabilities)

    def _embedding(self, ends: Ints) -> Embedding | None:
        return surface_embedding(int(ends.max()) + 1, ends, min(_MOST_HANDLES, budget.current().max_genus))

    def _layout(self, embedding: Embedding) -> Layout:
        return Layout(embedding, len(self.detectors), self.labels, self.log_odds)

    @cached_property
    def _split_ends(self) -> Ints:
        """With a terminal for each class in which a path from one detector can reach the boundary."""
        count, ends = len(self.detectors), self.ends.copy()
        leaves = ends[:, 1] == count
        classes = spanning_forest(count + 1, ends, ~leaves).around_cycles(ends, self.labels)
        ends[leaves, 1] += np.unique(classes[leaves], return_inverse=True)[1]
        return ends if ends.max() < count + _MOST_TERMINALS else self.ends

    def _not_planar(self) -> NotPlanarError:
        names = [*(f"D{detector}" for detector in self.detectors), "boundary"]
        witness = [[names[a], names[b]] for a, b in self.ends[kuratowski_edges(len(names), self.ends)]]
        return NotPlanarError(
            "not_planar",
            f"The error model's graph is not planar, as the errors {brief(witness, 200)} show, and no small surface "
            "was found for it. So its likelihood is no Pfaffian. That is so for a surface code with noisy "
            "measurements, whose graph is three-dimensional. "
            'method="auto" decodes a narrow model exactly. Use a matching decoder for a wide one.',
            witness=witness,
        )

    @cached_property
    def quick(self) -> Layout:
        """With the boundary as one vertex, if possible, so that a shot is one row."""
        if (embedding := self._embedding(self.ends) or self._embedding(self._split_ends)) is None:
            raise self._not_planar()
        return self._layout(embedding)

    @cached_property
    def _accurate(self) -> Layout:
        """Where the terminals' parities decide the class, each class is a sum of its own and nothing cancels."""
        split = self._embedding(self._split_ends)
        return self.quick if split is None or split.genus > self.quick.embedding.genus else self._layout(split)

    @cached_property
    def certificate(self) -> Certificate | None:
        if self.class_count != 2 or not self.has_boundary:
            return None
        found = Certificate(len(self.detectors), self.ends, self.labels, self.log_odds)
        return found if found.can_prove else None

    @cached_property
    def _cuts(self) -> Cuts:
        return Cuts(self.quick.embedding, self.labels)

    @cached_property
    def _cuts_from_the_other_side(self) -> Cuts:
        """For the observable plus all detectors, since an erased edge that flips the observable is a pivot of 0."""
        return Cuts(self.quick.embedding, self.labels ^ (self.ends[:, 1] == len(self.detectors)))

    def _log_no_error(self, priors: Array | None) -> Array:
        return np.asarray(np.log1p(-(self.probabilities[None] if priors is None else priors)).sum(axis=1))

    def log_probabilities(self, syndromes: Array, priors: Array | None) -> Array:
        logs = self._accurate.log_weights(syndromes, self.class_count, None if priors is None else _log_odds(priors))
        return np.asarray(logs + self._log_no_error(priors)[:, None])

    def posterior(self, syndromes: Array, priors: Array | None, tolerance: float | None) -> Array:
        """[shot, 1 + edge]: ln P of the detections, and with a tolerance each edge's chance."""
        found = self.quick.posterior(syndromes, None if priors is None else _log_odds(priors), tolerance)
        found[:, 0] += self._log_no_error(priors)
        return found

    def shares(self, syndromes: Array, priors: Array | None) -> Array:
        """[shot, class], summing to 1. Of two classes only the likelier is told, by a share of 1.

        A shot with an edge that is certain or impossible may be left as NaN.
        """
        chances = self.probabilities[None] if priors is None else priors

        def by_cuts(places: Ints) -> Outcome:
            flips, good = self._cuts.likelier(syndromes[places], np.asarray(rows_at(chances, places)))
            return Outcome(np.eye(2)[flips.view(np.int8)], good)

        def from_the_other_side(places: Ints) -> Outcome:
            own = syndromes[places]
            flips, good = self._cuts_from_the_other_side.likelier(own, np.asarray(rows_at(chances, places)))
            return Outcome(np.eye(2)[(flips ^ np.logical_xor.reduce(own, axis=1)).view(np.int8)], good)

        def has_no_erased_flip(places: Ints) -> Array:
            return np.broadcast_to((chances[:, self.labels > 0] != 0.5).all(axis=1), len(syndromes))[places]

        def in_one_row(places: Ints) -> Outcome:
            log_odds = None if priors is None else _log_odds(np.asarray(rows_at(priors, places)))
            return self.quick.shares(syndromes[places], self.class_count, log_odds)

        def from_each_class(places: Ints) -> Outcome:
            logs = self.log_probabilities(syndromes[places], rows_at(priors, places))
            return all_good(np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)))

        rungs = [Rung(from_each_class, suits=lambda places: is_uncertain(np.asarray(rows_at(chances, places))))]
        if self.quick.terminal_count <= 1:
            is_plane = self.class_count == 2 and self.quick.embedding.genus == 0
            rungs.insert(0, Rung(in_one_row))
            if is_plane and np.median(chances[0]) >= _LEAST_NOISE_FOR_CUTS:
                rungs.insert(0, Rung(by_cuts, suits=has_no_erased_flip))
                if self.has_boundary:
                    rungs.insert(1, Rung(from_the_other_side, suits=lambda places: ~has_no_erased_flip(places)))
        shares, good = climb(np.arange(len(syndromes)), rungs, may_fail=True)
        return np.where(good[:, None], shares if good.any() else np.zeros(self.class_count), np.nan)


class Group(NamedTuple):
    """Parts that share observables, and so have to be decided together."""

    observables: Ints
    parts: list[Part]
    unseen: list[tuple[int, int]]  # the label and number of each edge that flips no detector


def _members(numbers: Ints) -> list[Ints]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []


def groups_of(whole: Merged) -> list[Group]:
    (edge_count, observable_count), is_seen = whole.flips.shape, whole.ends[:, 0] != BOUNDARY
    detectors, ends = np.unique(np.where(whole.ends == BOUNDARY, whole.ends[:, :1], whole.ends), return_inverse=True)
    count, component = components(len(detectors), ends := ends.reshape(-1, 2))
    budget.require_memory(
        _BYTES_PER_PART * count + _BYTES_PER_GROUP * int((~is_seen).sum()), f"A model of {count:,} independent parts"
    )
    part_of = np.where(is_seen, component[ends[:, 0]], count + np.arange(edge_count))
    edge, observable = np.nonzero(whole.flips)
    links = np.stack([observable, observable_count + part_of[edge]], axis=1)
    group_of = components(observable_count + count + edge_count, links)[1]
    groups = []
    for edges in _members(group_of[observable_count + part_of]):
        budget.checkpoint()
        observables = np.flatnonzero(whole.flips[edges].any(axis=0))
        if len(observables) > _MOST_LINKED_OBSERVABLES:
            raise LimitError(
                "observable_limit",
                f"The {len(observables)} observables {brief(observables.tolist())} share errors, and the limit is "
                f"{_MOST_LINKED_OBSERVABLES}, as each doubles the work. Decode fewer at once.",
            )
        seen, unseen, bits = edges[is_seen[edges]], edges[~is_seen[edges]], 1 << np.arange(len(observables))
        parts = [Part(whole, seen[members], observables) for members in _members(part_of[seen])]
        unseen_errors = [(int(whole.flips[e, observables] @ bits), int(e)) for e in unseen]
        groups.append(Group(observables, parts, unseen_errors))
    return groups
