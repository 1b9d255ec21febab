"""One connected decoding graph on a surface, and the sums over the errors that explain a syndrome.

Any two such sets of errors differ by an even subgraph. Around the likeliest one, the reference, an edge of that
subgraph weighs its odds p / (1 - p), or their inverse if the reference has it. All terms are positive.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import Rounding
from wickgraph.accuracy.ladder import Outcome, Rung, all_good, climb
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.joins import MOST_EDGES_TO_JOIN_HERE, Matcher, lightest_join
from wickgraph.decoding.engine import rows_at
from wickgraph.kernel.network import ONE, Network, characters, edge_network
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.stoppable import stoppable
from wickgraph.topology.embedding import Embedding, spanning_forest
from wickgraph.topology.planarity import plane_embedding

_ENOUGH_FOR_A_SIGN = Demand(1e-2, log_scale=-np.inf)
_BRIDGE_DEMAND = Demand(5e-11, gradient=True, gradient_tolerance=5e-11)
_SMALLEST_ODDS = 1e-250  # that a slope has to relative accuracy


class EvenSubgraphs(Reduction):
    """A row holds the logarithms of the edges' weights."""

    is_polynomial = False
    has_diagonal_chain_rule = True

    def __init__(self, network: Network, signs: Ints | int = 1) -> None:
        self.network, self.signs = network, signs

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(xp.exp(rows) * self.signs)

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        return derivatives * reduced.atoms

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.HARMLESS


def _basis(vectors: Ints) -> list[int]:
    """Over GF(2), with distinct leading bits, each of which no other member has."""
    basis: list[int] = []
    for vector in np.unique(vectors).tolist():
        for member in basis:
            vector = min(vector, vector ^ member)
        if vector:
            basis = [min(member, member ^ vector) for member in basis] + [vector]
    return basis


def _span(vectors: list[int]) -> Ints:
    """Over GF(2). Entry k is the sum of the vectors that the bits of k choose."""
    sums = np.zeros(1, np.int64)
    for vector in vectors:
        sums = np.r_[sums, sums ^ vector]
    return sums


class _Bridged(EvenSubgraphs):
    """The network's last edge joins two terminals, and weighs 0. The slope by it is the odds of the other parity.

    That is its only derivative, so it is checked against its own size.
    """

    has_diagonal_chain_rule = False  # that slope belongs to no weight

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(xp.concatenate([weights := xp.exp(rows), 0 * weights[:, :1]], axis=1))

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Any:
        return derivatives[..., -1:]


class Layout:
    """Vertices from `detector_count` on are terminals: pieces of the boundary, at which any parity is allowed."""

    def __init__(self, embedding: Embedding, detector_count: int, labels: Ints, log_odds: Array) -> None:
        self.embedding, self.detector_count, self.labels, self.log_odds = embedding, detector_count, labels, log_odds
        self.terminal_count, count = embedding.vertex_count - detector_count, len(labels)
        self._network = edge_network(embedding, count, np.arange(count), np.full(count, ONE))

    @cached_property
    def _matcher(self) -> Matcher:
        """The first terminal, if there is one, is its boundary."""
        costs = np.maximum(-self.log_odds, 0)
        return Matcher(self.embedding.vertex_count, self.embedding.edges, costs, self.detector_count)

    def _parities(self, syndromes: Array) -> Iterator[Array]:
        """[shot, vertex but the first terminal], for each choice of the other terminals' parities."""
        free = max(self.terminal_count - 1, 0)
        for parities in range(1 << free):
            bits = np.tile(parities >> np.arange(free) & 1, (len(syndromes), 1))
            yield np.concatenate([syndromes, bits], axis=1, dtype="u1", casting="unsafe")

    def _references(self, odd: Array) -> Array:
        """[shot, edge] masks of the likeliest errors under the model's own odds."""
        return stoppable(self._matcher.joins, odd, is_long=len(self.labels) > MOST_EDGES_TO_JOIN_HERE)

    def _own_references(self, odd: Array, log_odds: Array) -> Array:
        """The same under other odds. A shot that edges of odds 0 cannot explain gets one of those edges."""
        count, edges, finite = self.embedding.vertex_count, self.embedding.edges, np.isfinite(log_odds)
        costs = np.where(
            finite,
            -log_odds,
            -np.sign(log_odds) * (1 + np.abs(log_odds, where=finite, out=0.0 * finite).sum(axis=1))[:, None],
        )
        odd = np.insert(odd, self.detector_count, odd.sum(axis=1) % 2, axis=1)[:, :count].astype(bool)
        if len(costs) == 1:
            return lightest_join(count, edges, costs[0], odd)
        return np.array([lightest_join(count, edges, *each) for each in zip(costs, odd, strict=True)])

    def _settled(
        self, route: Reduction, odd: Array, references: Array, log_odds: Array | None, demand: Demand, in_floats: bool
    ) -> Outcome:
        """Around the references, which change in place for the shots that other odds make them unfit for."""

        def around(places: Ints | slice) -> Rows:
            own = self.log_odds if log_odds is None else np.asarray(rows_at(log_odds, places))
            return Rows.of(np.where(references[places], np.negative(own), own))

        def anew(places: Ints) -> Outcome:
            if log_odds is not None:
                references[places] = self._own_references(odd[places], np.asarray(rows_at(log_odds, places)))
            return (
                route.in_floats(around(places), demand) if in_floats else all_good(route.settle(around(places), demand))
            )

        rungs = [Rung(lambda _: route.in_floats(around(slice(None)), demand))] * (log_odds is not None)
        return climb(np.arange(len(odd)), [*rungs, Rung(anew)], may_fail=True)

    def _log_weight(self, references: Array, log_odds: Array | None) -> Array:
        return np.asarray(np.where(references, self.log_odds if log_odds is None else log_odds, 0).sum(axis=1))

    def _class_of(self, references: Array) -> Ints:
        labelled = np.flatnonzero(self.labels)
        return np.asarray(np.bitwise_xor.reduce(references[:, labelled] * self.labels[labelled], axis=1))

    @cached_property
    def _by_class(self) -> tuple[Network, Ints]:
        """A network with a sum for each class that an even subgraph can have, and those classes.

        A subgraph's class, the observables that it flips, is linear over GF(2). Its homology class, which the
        surface's sectors tell apart, gives a part of that. Each further bit that is needed doubles the sectors.
        """
        surface, edges = self._network.surface, self.embedding.edges
        label_bits = int(self.labels.max()).bit_length()
        cuts = np.zeros_like(self.labels) if surface is None else surface.cuts

        # Each edge closes a cycle in a spanning forest. Its high bits are its homology, and its low bits its class.
        forest = spanning_forest(self.embedding.vertex_count, edges)
        cycles = forest.around_cycles(edges, cuts << label_bits | self.labels)
        basis = sorted(_basis(cycles))
        class_at = _span([member & ((1 << label_bits) - 1) for member in basis])  # [homology, further bits], flat

        # A member of the basis that has no homology needs a further bit. A cycle has it if it has its leading bit.
        further = [member for member in basis if member >> label_bits == 0]
        further_bits = np.zeros_like(cycles)
        for place, member in enumerate(further):
            further_bits |= (cycles >> (member.bit_length() - 1) & 1) << place

        # A Hadamard transform picks out one value of the further bits, as the surface's weights pick one homology.
        values = np.arange(1 << len(further))
        by_further = characters(values ^ np.bitwise_xor.reduce(further_bits), values) / len(values)
        by_homology = [[1.0]] if surface is None else list(map(surface.weights_of_class, range(len(surface.signs))))
        sector_weights = np.kron(by_homology, by_further)

        classes, network = np.unique(class_at), self._network.with_characters(further_bits, len(further))
        return network.summing([sector_weights[class_at == each].sum(axis=0) for each in classes]), classes

    @cached_property
    def _bridge(self) -> tuple[_Bridged, int] | None:
        """If two terminals share a face and their parity alone decides the class: the network, and its edge's class."""
        count, edges = self.embedding.vertex_count, np.r_[self.embedding.edges, [np.arange(2) + self.detector_count]]
        if (
            self.terminal_count != 2
            or len(self._by_class[1]) > 1
            or (embedding := plane_embedding(count, edges)) is None
        ):
            return None
        forest = spanning_forest(count, edges, np.arange(len(edges)) < len(self.labels))
        label = int(forest.around_cycles(edges, np.append(self.labels, 0))[-1])
        return _Bridged(edge_network(embedding, len(edges), np.arange(len(edges)), np.full(len(edges), ONE))), label

    def _across_the_bridge(self, syndromes: Array, class_count: int, log_odds: Array | None) -> Outcome:
        """Around the likelier parity's matching, the other parity is one slope, in which little cancels."""
        assert self._bridge is not None
        (route, label), odds = self._bridge, list(self._parities(syndromes))
        choices = [self._references(odd) for odd in odds]
        is_second = (self._log_weight(choices[1], log_odds) > self._log_weight(choices[0], log_odds))[:, None]
        odd, references = np.where(is_second, *odds[::-1]), np.where(is_second, *choices[::-1])
        settled = self._settled(route, odd, references, log_odds, _BRIDGE_DEMAND, False).answers
        logs, classes, slopes = (
            np.full((len(odd), class_count), -np.inf),
            self._class_of(references),
            settled.gradient[:, 0],
        )
        own, shots = settled.log_z + self._log_weight(references, log_odds), np.arange(len(odd))
        logs[shots, classes] = own
        logs[shots, classes ^ label] = np.logaddexp(
            logs[shots, classes ^ label], own + np.log(np.maximum(slopes, _SMALLEST_ODDS))
        )
        return Outcome(logs, (slopes > _SMALLEST_ODDS) & np.isfinite(slopes))

    def _parity_by_parity(self, syndromes: Array, class_count: int, log_odds: Array | None) -> Outcome:
        (network, classes), logs = self._by_class, np.full((len(syndromes), class_count), -np.inf)
        for odd in self._parities(syndromes):
            references = self._references(odd)
            settled = self._settled(EvenSubgraphs(network), odd, references, log_odds, Demand(), False).answers
            sums = np.c_[settled.log_z, settled.other_logs] + self._log_weight(references, log_odds)[:, None]
            np.logaddexp.at(logs, (np.arange(len(odd))[:, None], self._class_of(references)[:, None] ^ classes), sums)
        return all_good(logs)

    def log_weights(self, syndromes: Array, class_count: int, log_odds: Array | None = None) -> Array:
        """[shot, class]: ln of the sum of the products of the odds, each to relative accuracy."""

        def rung(way: Callable[[Array, int, Array | None], Outcome]) -> Rung:
            return Rung(lambda places: way(syndromes[places], class_count, rows_at(log_odds, places)))

        ways = [self._across_the_bridge] * bool(self._bridge) + [self._parity_by_parity]
        return np.asarray(climb(np.arange(len(syndromes)), map(rung, ways)).answers)

    @np.errstate(all="ignore")
    def shares(self, syndromes: Array, class_count: int, log_odds: Array | None = None) -> Outcome:
        """With at most one terminal, in one row each: [shot, class] probabilities to 1e-9, and which shots are good.

        Of two classes only the likelier is told, by a share of 1. It comes from the sign of their difference.
        """
        (odd,), shares = self._parities(syndromes), np.zeros((len(syndromes), class_count))
        references = self._references(odd)
        if class_count == 2:
            route, demand = EvenSubgraphs(self._network, 1 - 2 * self.labels), _ENOUGH_FOR_A_SIGN
        else:
            network, classes = self._by_class
            if len(classes) == 1:
                own = self.log_odds if log_odds is None else log_odds
                shares[np.arange(len(odd)), self._class_of(references)] = 1
                return Outcome(shares, np.isfinite(own).all(axis=-1) & np.ones(len(odd), bool))
            total = network.sector_weights.sum(axis=0)  # added to each class, so that no sum is a small difference
            route, demand = EvenSubgraphs(network.summing([total, *(total + network.sector_weights)])), Demand()
        settled, good = self._settled(route, odd, references, log_odds, demand, True)
        if good.any() and class_count == 2:
            shares[np.arange(len(odd)), (settled.sign < 0) ^ self._class_of(references)] = 1
        elif good.any():
            columns = self._class_of(references)[:, None] ^ classes
            np.put_along_axis(shares, columns, np.expm1(settled.other_logs - settled.log_z[:, None]), axis=1)
        return Outcome(shares, good)

    def posterior(self, syndromes: Array, log_odds: Array | None, tolerance: float | None) -> Array:
        """[shot, 1 + edge]: ln of the sum over all classes, and with a tolerance the chance of each error."""
        demand = (
            Demand()
            if tolerance is None
            else Demand(max(min(tolerance / 1e3, 1e-6), 1e-10), True, gradient_tolerance=tolerance, gradient_scale=1)
        )
        logs, chances = [], []
        for odd in self._parities(syndromes):
            references = self._references(odd)
            settled = self._settled(EvenSubgraphs(self._network), odd, references, log_odds, demand, False).answers
            logs.append(settled.log_z + self._log_weight(references, log_odds))
            chances.append(np.where(references[:, : settled.gradient.shape[1]], 1 - settled.gradient, settled.gradient))
        total = np.logaddexp.reduce(logs)
        return np.asarray(np.c_[total, np.einsum("rs,rse->se", np.exp(logs - total), chances)])
