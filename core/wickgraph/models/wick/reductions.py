"""A Wick model's weights are the kernel's atoms, but for the edges that evidence fixes.

An absent edge takes the pairs at its ends away. A present one has a bond of 0, which is a pivot of 0 for any sweep
that cannot put pivots off. So floats count from a state that has all those edges, as dimers do from a matching.
"""

from typing import Any

import numpy as np

from wickgraph.accuracy.atoms import Rounding, is_exact
from wickgraph.accuracy.ladder import Outcome, Rung, climb, none_good
from wickgraph.accuracy.log_z import LogZ
from wickgraph.accuracy.reduction import Reduced, Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.rungs import AnyQuantity, ball_rung, float_rungs
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.joins import lightest_join, odd_vertices
from wickgraph.kernel.network import wick_network
from wickgraph.models.tables import vertex_tables
from wickgraph.routes.subgraphs import Occupations
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding, components

_MOST_CANCELLING = 8
_MOST_ENDS_TO_FLIP = 12  # at a vertex, whose whole table is made


def _first_bits(embedding: Embedding) -> int:
    return 128 + 10 * int(embedding.vertex_count**0.5)


class WickReduction(Reduction):
    has_diagonal_chain_rule = True

    def __init__(self, embedding: Embedding) -> None:
        self.embedding, self.network = embedding, wick_network(embedding)
        self.signature = "wick", embedding.digest

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        return Reduced(rows)

    def atom_rounding(self, rows: Array) -> Rounding:
        return Rounding.NONE

    def own_rungs(self, quantity: AnyQuantity) -> list[Rung]:
        return [*float_rungs(self, quantity), ball_rung(self, quantity, lambda _: _first_bits(self.embedding))]


def _without_edges(embedding: Embedding, is_out: Array) -> Ints:
    """Give a factor for each pair weight, which is 0 if it uses one of these edges."""
    first, second = embedding.pairs
    return np.asarray(~(is_out[first >> 1] | is_out[second >> 1]), np.int64)


def even_completion(embedding: Embedding, given: Array) -> Array | None:
    """Find a small even subgraph that agrees with the evidence, if there is one."""
    count, edges, state = embedding.vertex_count, embedding.edges, given == 1
    odd = odd_vertices(count, edges[state])
    if (np.bincount(components(count, edges[given < 0])[1], odd) % 2).any():
        return None
    if odd.any():
        state[given < 0] = lightest_join(count, edges[given < 0], np.ones(int(np.sum(given < 0))), odd)
    return np.asarray(state)


class _AroundState(Reduction):
    """Each table is read with the state's edges flipped, which leaves it of Wick form. No fixed edge may differ."""

    def __init__(self, embedding: Embedding, state: Array, is_fixed: Array) -> None:
        self.network, self._kept = wick_network(embedding), _without_edges(embedding, is_fixed)
        self._turns = []
        is_touched = np.bincount(embedding.edges[state].ravel(), minlength=embedding.vertex_count) > 0
        for degree in np.unique(embedding.degrees[is_touched]).tolist():
            vertices = np.flatnonzero(is_touched & (embedding.degrees == degree))
            ends = embedding.ends[embedding.starts[vertices, None] + np.arange(degree)]
            places = vertex_tables.pair_places(embedding, vertex_tables.Block(vertices, ends, ends[:, :0]))
            own = state[ends >> 1] @ (1 << np.arange(degree)[::-1])
            self._turns.append((degree, places, own[:, None] ^ np.r_[0, vertex_tables.pair_states(degree)]))

    def _losses(self, rows: Array) -> Array:
        """Give [row] the most by which an entry's terms outweigh it. From four ends on an entry is a sum."""
        losses = np.ones(len(rows))
        for (degree, places, states), (_, entries) in zip(self._turns, self._entries(rows), strict=True):
            terms = vertex_tables.wick_table(np, degree, np.abs(rows[:, places]), signed=False)
            sizes = np.take_along_axis(terms, states[None], 2)
            losses = np.maximum(losses, np.where(sizes == 0, 1, sizes / np.abs(entries)).max(axis=(1, 2)))
        return losses

    def float_rungs(self, route: Reduction, quantity: AnyQuantity) -> list[Rung]:
        """`route` has these atoms. Only the long numbers make them in balls, which entries that cancel need."""
        first, *longer = float_rungs(route, quantity)
        suits = np.errstate(all="ignore")(lambda rows: self._losses(np.asarray(rows.scaled())) <= _MOST_CANCELLING)
        return [first._replace(suits=suits), *longer]

    def in_floats(self, rows: Rows, demand: Demand, parts: int = 1) -> Outcome:
        return none_good(rows) if self._turns and demand.curvature else super().in_floats(rows, demand, parts)

    def _entries(self, rows: Array) -> list[tuple[Array, Array]]:
        """Give for each degree the whole tables, and their entries at the state and at each pair of flips."""
        tables = [vertex_tables.wick_table(np, degree, rows[:, places]) for degree, places, _ in self._turns]
        return [(own, np.take_along_axis(own, turn[2][None], 2)) for own, turn in zip(tables, self._turns, strict=True)]

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        if not self._turns:
            return Reduced(rows * self._kept)
        atoms, factors = rows.copy(), []
        for (_, places, _), (_, entries) in zip(self._turns, self._entries(rows), strict=True):
            atoms[:, places] = entries[..., 1:] / entries[..., :1]
            factors.append(entries[..., 0])
        doubt = None if is_exact(rows) else self._losses(rows) * max(turn[0] for turn in self._turns) * 2.0**-52
        return Reduced(atoms * self._kept, factors=np.concatenate(factors, axis=1), doubt=doubt)

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        slopes = derivatives * self._kept
        for (degree, places, states), (tables, entries) in zip(self._turns, self._entries(rows), strict=True):
            by_pair = slopes[..., places]
            by_state = z - (by_pair * reduced.atoms[:, places]).sum(axis=-1, keepdims=True)
            by_entry = np.zeros((*by_pair.shape[:-1], 2**degree), slopes.dtype)
            by_entry[..., np.arange(len(states))[:, None], states] = (
                np.concatenate([by_state, by_pair], -1) / entries[..., :1]
            )
            slopes[..., places] = vertex_tables.slopes_by_pairs(degree, tables, by_entry)
        return slopes


class WickUnderEvidence(Reduction):
    """It has the bonds of 0 itself, for exact numbers. `state` is an even subgraph that agrees with the evidence."""

    def __init__(self, embedding: Embedding, given: Array, state: Array) -> None:
        self.embedding, self.network = embedding, wick_network(embedding, True)
        self._kept, self._bonds = _without_edges(embedding, given == 0), np.asarray(given != 1, np.int64)
        self.nbytes = 4 * (self._kept.nbytes + self._bonds.nbytes)
        is_small = embedding.degrees[embedding.edges[state]].max(initial=0) <= _MOST_ENDS_TO_FLIP
        self._state, self._in_floats = state, _AroundState(embedding, state, given >= 0) if is_small else None

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        ones = rows[:, :1] * 0 + 1
        return Reduced(xp.concatenate([rows * self._kept, ones * self._bonds], axis=1))

    def pull_back(self, rows: Any, reduced: Reduced, derivatives: Any, z: Any) -> Any:
        return derivatives[..., : len(self._kept)] * self._kept

    def rungs(self, quantity: AnyQuantity) -> list[Rung]:
        floats = [] if self._in_floats is None else self._in_floats.float_rungs(self._in_floats, quantity)
        return [*floats, ball_rung(self, quantity, lambda _: _first_bits(self.embedding))]

    def occupations(self, rows: Rows, demand: Demand) -> Array:
        """Give [row, edge] the marginals of rows whose Z is not 0."""
        exact, rungs = Occupations(self, self.embedding, np.zeros_like(self._state)), list[Rung]()
        if self._in_floats is not None:
            rungs = self._in_floats.float_rungs(Occupations(self._in_floats, self.embedding, self._state), LogZ(demand))
        return np.asarray(climb(rows, [*rungs, ball_rung(exact, LogZ(demand))]).answers.gradient)
