"""Decoding by Pfaffians: from shots to the syndromes of each independent part, and from the parts' answers to one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from wickgraph.decoding.engine import Engine, in_batches, require_possible, rows_at
from wickgraph.decoding.error_model import ErrorModel, hyperedge
from wickgraph.decoding.parts import Group, Part, groups_of, is_uncertain, merged
from wickgraph.kernel.network import characters
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, inverse_permutation, runs_of, stable_order

_CELLS_AT_ONCE = 1 << 18
_NEARLY_CERTAIN = 1 - 1e-4


def _either_order(first: Array, second: Array) -> Array:
    """The logarithms of the distribution of the exclusive or of two independent classes."""
    classes, logs = np.arange(first.shape[1]), np.full(first.shape, -np.inf)
    for one in np.flatnonzero((first > -np.inf).any(axis=0)):
        logs = np.logaddexp(logs, first[:, one, None] + second[:, classes ^ one])
    return logs


def _columns(values: Array, places: Ints) -> Array:
    """Without a copy, if those are all in order."""
    return values if len(places) == values.shape[1] and (np.diff(places) > 0).all() else values[:, places]


class Graphlike(Engine):
    """An error above 1/2 is taken to happen, and undone with 1 - p."""

    method = "pfaffian"

    def __init__(self, model: ErrorModel) -> None:
        for error in model.hyperedges()[:1]:
            raise hyperedge(f"error {error}", model.effects()[error].detectors)
        self._model, self._merged, self._is_likely = model, merged(model), model.probabilities > 0.5
        self._groups = groups_of(self._merged)
        self.parts = [part for group in self._groups for part in group.parts]
        for part in self.parts:
            _ = part.quick  # refuses a graph that is not planar
        detectors, counts = np.unique(model.ends[self._is_likely], return_counts=True)
        self._usual_detectors = detectors[(counts % 2 == 1) & (detectors >= 0)]
        self._usual_flips = np.logical_xor.reduce(model.flips[self._is_likely])
        self._touched = np.unique(self._merged.ends[self._merged.ends >= 0])

    def _syndromes(self, shots: Array) -> tuple[Array, Array]:
        """Without the likely errors, and which shots any errors can give."""
        syndromes, is_possible = shots, np.ones(len(shots), bool)
        if len(self._usual_detectors):
            syndromes = shots.copy()
            syndromes[:, self._usual_detectors] ^= True
        if len(self._touched) < shots.shape[1]:
            is_possible &= ~np.delete(syndromes, self._touched, axis=1).any(axis=1)
        for part in (part for part in self.parts if not part.has_boundary):
            is_possible &= ~np.logical_xor.reduce(_columns(syndromes, part.detectors), axis=1)
        return syndromes, is_possible

    def are_possible(self, shots: Array) -> Array:
        return self._syndromes(shots)[1]

    def parts_with_errors(self) -> list[tuple[Part, Ints]]:
        """With the error of each edge, for a model in which no two have the same effect."""
        error_of = inverse_permutation(self._merged.edge_of_error)
        return [(part, error_of[part.edges]) for part in self.parts]

    def _folded(self, priors: Array) -> Array:
        return np.where(self._is_likely, 1 - priors, priors) if self._is_likely.any() else priors

    def _edge_priors(self, priors: Array | None) -> Array | None:
        if priors is None:
            return None
        chances, size = np.empty((len(priors), len(self._merged.ends))), _CELLS_AT_ONCE // (priors.shape[1] + 1) + 1

        def fill(start: int) -> None:
            chances[start : start + size] = self._merged.edge_probabilities(self._folded(priors[start : start + size]))

        workers.share_out(fill, range(0, len(priors), size), workers.worker_count())
        return chances

    def _loses_digits(self, priors: Array | None) -> Array:
        """[shot or 1]. Once a chance near 1 has been undone or merged, it no longer tells how near."""
        if priors is None or (folded := self._folded(priors)).max(initial=0) <= _NEARLY_CERTAIN:
            return np.zeros(1, bool)
        edge_of = self._merged.edge_of_error + 1
        is_computed = (np.bincount(edge_of)[edge_of] > 1) | self._is_likely
        return np.asarray((folded[:, is_computed] > _NEARLY_CERTAIN).any(axis=1))

    def _each(self, part: Part, work: Callable[..., Array], syndromes: Array, edges: Array | None, width: int) -> Array:
        own, size = None if edges is None else _columns(edges, part.edges), max(8, _CELLS_AT_ONCE // len(part.edges))
        return in_batches(_columns(syndromes, part.detectors), own, size, work, width)

    def _alone(self, priors: Array | None, places: Ints, work: Callable[["Graphlike", Any], None]) -> None:
        """A shot whose priors make edges certain, impossible or nearly certain has another graph."""
        if priors is not None and len(places):
            for own in [places] if len(priors) == 1 else places[:, None]:
                budget.checkpoint()
                work(Graphlike(self._model._replace(probabilities=priors[own[0] % len(priors)])), own)

    def _unseen(self, group: Group, edges: Array | None) -> list[tuple[int, Array]]:
        """Each one's label, and [shot or 1, 1] its probability."""
        chances = self._merged.probabilities[None] if edges is None else edges
        return [(label, chances[:, edge, None]) for label, edge in group.unseen]

    def _shares(self, part: Part, syndromes: Array, edges: Array | None) -> Array:
        if edges is not None or part.certificate is None:
            return self._each(part, part.shares, syndromes, edges, part.class_count)
        flips, is_proved = part.certificate.prove(_columns(syndromes, part.detectors))
        shares = np.array([~flips, flips], float).T
        if len(places := np.flatnonzero(~is_proved)):
            shares[places] = self._each(part, part.shares, syndromes[places], None, 2)
        return shares

    def _order_of_classes(self, group: Group, syndromes: Array, edges: Array | None) -> Array:
        """[shot, class], in the order of their probabilities. Those of independent parts multiply as characters."""
        classes = np.arange(1 << len(group.observables))
        budget.require_memory(32 * (len(syndromes) + len(classes)) * len(classes), "Deciding these shots")
        if len(group.parts) == 1 and not group.unseen:
            return self._shares(group.parts[0], syndromes, edges)
        walsh, spectrum = characters(classes, classes).astype(float), np.ones((len(syndromes), len(classes)))
        for label, p in self._unseen(group, edges):
            spectrum *= 1 - p + p * walsh[label]
        for part in group.parts:
            spectrum *= self._shares(part, syndromes, edges) @ walsh
        return np.asarray(np.sign(spectrum) @ walsh if len(classes) == 2 else spectrum @ walsh)

    def _decided(self, shots: Array, priors: Array | None) -> tuple[Array, Array]:
        """And which shots are possible."""
        (syndromes, is_possible), edges = self._syndromes(shots), self._edge_priors(priors)
        predictions, is_open = np.tile(self._usual_flips.astype(np.uint8), (len(shots), 1)), np.zeros(len(shots), bool)
        if not is_possible.all():
            return predictions, is_possible
        with _part_by_part(self._groups) as groups:
            for group in groups:
                if len(group.observables):
                    order = self._order_of_classes(group, syndromes, edges)
                    likeliest = order[:, 1] > order[:, 0] if order.shape[1] == 2 else order.argmax(axis=1)
                    predictions[:, group.observables] ^= (
                        likeliest[:, None] >> np.arange(len(group.observables)) & 1
                    ).astype("u1")
                    is_open |= np.isnan(order[:, 0])
                elif edges is not None:
                    is_open |= ~is_uncertain(
                        edges[:, np.concatenate([[], *(part.edges for part in group.parts)]).astype(int)]
                    )

        def alone(engine: Graphlike, places: Ints) -> None:
            predictions[places], is_possible[places] = engine._decided(shots[places], None)

        self._alone(priors, np.flatnonzero(is_open | self._loses_digits(priors)), alone)
        return predictions, is_possible

    def decide(self, shots: Array, priors: Array | None) -> Array:
        predictions, is_possible = self._decided(shots, priors)
        require_possible(is_possible)
        return predictions

    def _usual_and_other(self, shots: Array, priors: Array | None) -> tuple[Ints, Array, Array | None, Ints]:
        """The places, syndromes and edges' priors of the shots that this graph serves, and the places of the others."""
        (syndromes, is_possible), edges = self._syndromes(shots), self._edge_priors(priors)
        is_usual = is_possible & (True if edges is None else is_uncertain(edges) & ~self._loses_digits(priors))
        places = np.flatnonzero(is_usual)
        return places, syndromes[places], rows_at(edges, places), np.flatnonzero(is_possible & ~is_usual)

    @np.errstate(divide="ignore")
    def log_probabilities(self, shots: Array, priors: Array | None) -> Array:
        places, syndromes, edges, others = self._usual_and_other(shots, priors)
        classes = np.arange(1 << len(self._usual_flips))
        answers, logs = (np.full((len(each), len(classes)), -np.inf) for each in (shots, places))
        logs[:, self._usual_flips @ (1 << np.arange(len(self._usual_flips)))] = 0
        with _part_by_part(self._groups) as groups:
            for group in groups:
                bits = np.arange(1 << len(group.observables))[:, None] >> np.arange(len(group.observables)) & 1
                spread = bits @ (1 << group.observables)
                for label, p in self._unseen(group, edges):
                    logs = np.logaddexp(logs + np.log1p(-p), logs[:, classes ^ spread[label]] + np.log(p))
                for part in group.parts:
                    own = np.full(logs.shape, -np.inf)
                    own[:, spread] = self._each(part, part.log_probabilities, syndromes, edges, part.class_count)
                    logs = _either_order(own, logs)
        answers[places] = logs
        self._alone(
            priors, others, lambda engine, own: answers.__setitem__(own, engine.log_probabilities(shots[own], None))
        )
        return answers

    def _among_errors(self, chances: Array, edges: Array, priors: Array) -> Array:
        """[shot, error] from each edge's chance. An error happens with its edge unless the edge's others do too."""
        folded, edge_of = self._folded(priors), self._merged.edge_of_error
        marginals = np.array(np.broadcast_to(folded, (len(chances), len(edge_of))))
        order = stable_order(edge_of)[np.count_nonzero(edge_of < 0) :]
        is_alone = np.bincount(edge_of[order])[edge_of[order]] == 1
        marginals[:, order[is_alone]] = chances[:, edge_of[order[is_alone]]]
        for members in runs_of(order[~is_alone], edge_of[order[~is_alone]]):
            own, chance, prior = folded[:, members], chances[:, edge_of[members[:1]]], edges[:, edge_of[members[:1]]]
            others = _odd_without_each(own)
            marginals[:, members] = own * ((1 - others) * chance / prior + others * (1 - chance) / (1 - prior))
        return np.clip(self._folded(marginals), 0, 1)

    def posterior(self, shots: Array, priors: Array | None, tolerance: float | None) -> tuple[Array, Array]:
        places, syndromes, edges, others = self._usual_and_other(shots, priors)
        own_edges = self._merged.probabilities[None] if edges is None else edges
        logs, marginals = (
            np.full(len(shots), -np.inf),
            np.full((len(shots), len(self._is_likely) * bool(tolerance)), np.nan),
        )
        logs[places], chances = 0, np.array(np.broadcast_to(own_edges, (len(places), own_edges.shape[1])))
        with _part_by_part(self._groups) as groups:
            for part in (part for group in groups for part in group.parts):
                work = partial(part.posterior, tolerance=tolerance)
                found = self._each(part, work, syndromes, edges, 1 + len(part.edges) * bool(tolerance))
                logs[places] += found[:, 0]
                chances[:, part.edges[: found.shape[1] - 1]] = found[:, 1:]
        if tolerance and len(places):
            own = self._model.probabilities[None] if priors is None else np.asarray(rows_at(priors, places))
            marginals[places] = self._among_errors(chances, own_edges, own)

        def alone(engine: Graphlike, own: Ints) -> None:
            logs[own], marginals[own] = engine.posterior(shots[own], None, tolerance)

        self._alone(priors, others, alone)
        return logs, marginals


def _odd_without_each(chances: Array) -> Array:
    """[shot, error]: the chance that an odd number of the other errors happen."""
    before, after = np.zeros((2, *chances.shape))
    for step in range(1, chances.shape[1]):
        for odd, own, source in ((before, step, step - 1), (after, -1 - step, -step)):
            odd[:, own] = odd[:, source] * (1 - chances[:, source]) + chances[:, source] * (1 - odd[:, source])
    return np.asarray(before * (1 - after) + after * (1 - before))


@contextmanager
def _part_by_part(groups: list[Group]) -> Iterator[Iterator[Group]]:
    """A single part reports its own progress. Of several, each group counts once it is done."""
    if sum(len(group.parts) for group in groups) == 1:
        yield iter(groups)
        return
    with budget.counting(len(groups)) as advance:

        def counted() -> Iterator[Group]:
            for group in groups:
                yield group
                if advance:
                    advance(1)

        yield counted()
