"""Choosing a planar graph: for samples of spins, or from the edges of a graph that is not planar."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from wickgraph.combinatorics.planar_subgraphs import grown_planar, is_planar
from wickgraph.inference.fitting import fit, require_penalty
from wickgraph.inference.one_fit import Fit
from wickgraph.inputs.labels import Vertices, is_list_of_labelled, labelled_of
from wickgraph.inputs.numbers import as_untraced_array, read_real_row, require_count
from wickgraph.inputs.states import is_about_counts, read_weighted_samples, spins_on
from wickgraph.inputs.types import NumbersLike, WeightsLike
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.solver import SpinSolver
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.graph import Graph, GraphLike, as_graph

_ROUGHLY = 1e-4  # the moments' mismatch during the search
_SHARE_OF_THE_BEST = 0.5  # an edge with a smaller gain waits for the next round
_WEAK = 0.25  # only such a coupling is dropped for its standard error, which says little about a large one
_BYTES_FOR_A_PAIR = 200


@isolated
def planar_subgraph(edges: GraphLike, weights: WeightsLike) -> Ints:
    """Choose a planar subset of a graph's edges greedily: by the size of its weight, each edge is kept if it fits.

    Args:
        edges: A graph, or its list of edges.
        weights: [edge] Such as couplings. Their signs do not count.

    Returns:
        The indices of the edges that are kept, from the heaviest. No other edge could be added to them.

    >>> complete = [(a, b) for a in range(5) for b in range(a)]
    >>> wg.planar_subgraph(complete, np.arange(10))
    array([9, 8, 7, 6, 5, 4, 3, 2, 1])
    """
    solver = SpinSolver(as_graph(edges))
    row = read_real_row(solver.in_order(weights), solver.weight_count, "one for each edge")
    order = np.argsort(-np.abs(row), kind="stable")
    pairs, pair_of = distinct_pairs(solver.graph.edge_indices[order])
    is_kept = pairs[:, 0] == pairs[:, 1]
    is_kept[grown_planar(pairs, [], [pair for pair in dict.fromkeys(pair_of.tolist()) if not is_kept[pair]])] = True
    return np.asarray(order[is_kept[pair_of]])


@dataclass(frozen=True)
class LearnedGraph:
    """What `learn_graph` returns.

    Attributes:
        model: An Ising model on a planar graph, with a vertex for each column of the samples.
        fit: Its couplings and any fields. The spins that have a field lie on one face, so Z is a Pfaffian.
    """

    model: Ising
    fit: Fit


def _spins_of(samples: Any) -> Sequence[Hashable]:
    first = samples[0] if is_list_of_labelled(samples) else samples
    if (table := labelled_of(first, "samples")) is not None and table.labels is not None:
        return [label for label in table.labels if not is_about_counts(label)]
    first_rows = samples[:1] if isinstance(samples, list | tuple) else samples
    if len(shape := as_untraced_array(table.cells if table else first_rows, "samples").shape) != 2:
        raise WickgraphError("invalid_data", f"samples: got the shape {shape}. Give one sample in each row.")
    return range(shape[1])


def samples_and_spins(samples: Any, weights: Any) -> tuple[Array, Array, Sequence[Hashable]]:
    """Read samples that come without a graph, and give each one's weight and the columns' labels or numbers."""
    labels = _spins_of(samples)
    states, rows = read_weighted_samples(spins_on(Vertices(list(labels))), samples, weights)
    return states, np.ones(len(states)) if rows is None else rows[0], labels


def _gains(seen: Array, expected: Array) -> Array:
    """What an edge would at least add to the log-likelihood: the divergence between its two distributions of s s'."""
    expected = np.clip(expected, _ROUGHLY - 1, 1 - _ROUGHLY)
    return np.asarray(sum(xlogy((1 + s * seen) / 2, (1 + s * seen) / (1 + s * expected)) for s in (1, -1)))


class _Search:
    """The field vertex, if there is one, comes after the spins and is otherwise like them."""

    def __init__(self, spins: Array, shares: Array, spin_count: int, most_edges: float) -> None:
        self.count, self.spin_count, self.most_edges = spins.shape[1], spin_count, most_edges
        budget.require_memory(_BYTES_FOR_A_PAIR * self.count**2, "The pairs of these spins")
        self.pairs = np.transpose(np.triu_indices(self.count, 1))
        shown = ((np.abs(spins).T * shares) @ np.abs(spins))[tuple(self.pairs.T)]
        totals = ((spins.T * shares) @ spins)[tuple(self.pairs.T)]
        self.seen = np.clip(totals / np.where(shown > 0, shown, 1), -1, 1)
        self.evidence = shown  # the number of samples that show each pair
        self.is_open = np.ones(len(self.pairs), bool)
        self.chosen: list[int] = []

    def _add(self, gains: Array, least: float) -> bool:
        """Add the best edges that fit, at most one at each spin. Returns whether there was any."""
        busy, before = set[int](), len(self.chosen)
        room = self.most_edges - np.count_nonzero(self.pairs[self.chosen, 1] < self.spin_count)
        for pair in np.argsort(-gains, kind="stable").tolist():
            spins = {spin for spin in self.pairs[pair].tolist() if spin < self.spin_count}
            if gains[pair] <= least:
                break
            if self.is_open[pair] and not spins & busy and (room > 0 or len(spins) == 1):
                self.is_open[pair] = False  # one that does not fit now never will
                if is_planar(self.pairs[[*self.chosen, pair]]):
                    self.chosen.append(pair)
                    busy, room = busy | spins, room - (len(spins) == 2)
                    least = max(least, _SHARE_OF_THE_BEST * gains[pair])
        return len(self.chosen) > before

    def edges(self, l2: float, least_gain: float) -> Ints:
        weights, expected = np.zeros(0), np.zeros(len(self.pairs))
        with budget.counting(3 * self.count) as advance:
            while self._add(self.evidence * _gains(self.seen, expected), least_gain):
                model = Ising(Graph(self.pairs[self.chosen], range(self.count)))
                start = np.pad(weights, (0, added := len(self.chosen) - len(weights)))
                with budget.changed(progress=None):
                    weights = fit(model, moments=self.seen[self.chosen], l2=l2, start=start, tolerance=_ROUGHLY).weights
                    result = model.evaluate(weights, ["correlations"], pairs="all", atol=_ROUGHLY / 10)
                expected = np.asarray(result.correlations)[0][tuple(self.pairs.T)]
                if advance:
                    advance(added)
        return np.asarray(self.pairs[self.chosen])


@isolated
def learn_graph(
    samples: NumbersLike,
    *,
    fields: bool = False,
    most_edges: int | None = None,
    sample_weights: NumbersLike | None = None,
    l2: float | None = None,
) -> LearnedGraph:
    """Learn a planar Ising model from samples: its graph, and then its weights.

    It starts with no edges, and keeps adding those whose correlations the model gets most wrong, as long as the graph
    stays planar and each edge earns its place by the Bayesian information criterion. The search is greedy.

    Args:
        samples, sample_weights: As in `fit`. The columns' labels, if they have any, become the vertices.
        fields: Whether spins may have a field. The search then treats the field as one more vertex.
        most_edges: A limit on the number of edges between spins.
        l2: As in `fit`. By default it is 1 over the number of samples, so that a spin which never changes does no harm.

    Returns:
        The model and its fit.

    >>> spins = wg.sample(wg.Ising([(0, 1), (1, 2), (2, 3)]), 0.8, 2000, seed=0)
    >>> wg.learn_graph(spins).model.graph.edges
    [(0, 1), (1, 2), (2, 3)]
    """
    if not isinstance(fields, bool | np.bool_):
        raise WickgraphError("invalid_data", f"fields: got {brief(fields)}. Give True or False.")
    if most_edges is not None:
        require_count("most_edges", most_edges)
    states, shares, labels = samples_and_spins(samples, sample_weights)
    total = float(shares.sum())
    require_penalty(l2 := 1 / total if l2 is None else l2)
    spins = np.pad(states.astype(float), ((0, 0), (0, int(fields))), constant_values=1)
    search = _Search(spins, shares, len(labels), math.inf if most_edges is None else most_edges)
    price = math.log(max(total, 2)) / 2  # of a parameter

    def fitted(edges: Ints) -> tuple[LearnedGraph, Ints]:
        """Also give those of the edges and fields that it can tell from 0."""
        bonds, field_spins = edges[edges[:, 1] < len(labels)], edges[edges[:, 1] == len(labels), 0]
        model = Ising(Graph([(labels[a], labels[b]) for a, b in bonds.tolist()], labels))
        with_fields = [labels[spin] for spin in field_spins]
        found = fit(model, np.ma.masked_equal(states, 0), sample_weights=shares, l2=l2, fields=with_fields)
        if fields and found.fields is None:
            found = replace(found, fields=np.zeros(len(labels)))
        if found.standard_errors is None:
            return LearnedGraph(model, found), edges
        sizes = np.abs(found.weights)
        is_clear = (sizes > _WEAK) | (sizes > math.sqrt(2 * price) * found.standard_errors)
        return LearnedGraph(model, found), np.r_[bonds[is_clear], edges[edges[:, 1] == len(labels)]]

    edges = distinct_pairs(search.edges(l2, price))[0]
    with budget.changed(progress=None):
        learned, clear = fitted(edges)
        return learned if len(clear) == len(edges) else fitted(clear)[0]
