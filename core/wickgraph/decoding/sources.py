"""Splitting errors into edges of planar graphs, and gathering the errors that share edges into small tables."""

from collections import defaultdict
from functools import reduce
from typing import NamedTuple

import numpy as np

from wickgraph.decoding.error_model import ErrorModel, Piece, together
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.embedding import components

_MOST_EDGES_OF_A_CLUSTER = 6
_MOST_EDGES_OF_AN_ERROR = 10
_NOTHING = Piece((), frozenset())


def _heralds(effects: list[Piece]) -> set[int]:
    """A herald fires alone, or with any element of a group of two or four errors. stim does not split it off."""
    touching = defaultdict(set)
    for effect in effects:
        for detector in effect.detectors:
            touching[detector].add(effect)
    found = {
        detector: own
        for detector, own in touching.items()
        if Piece((detector,), frozenset()) in own
        and (len(own) == 2 or (len(own) == 4 and together(list(own)) == _NOTHING))
    }
    return set(found) if any(len(each.detectors) > 2 for own in found.values() for each in own) else set()


def split_into_edges(model: ErrorModel) -> tuple[list[Piece], list[list[int]]]:
    """The distinct pieces, and those of each error."""
    errors = [pieces if p > 0 else [] for p, pieces in zip(model.probabilities, model.pieces(), strict=True)]
    heralds, numbers, edges_of = _heralds(list(map(together, errors))), dict[Piece, int](), []
    for error, pieces in enumerate(errors):
        own: set[int] = set()
        for detectors, observables in pieces:
            rest = Piece(tuple(each for each in detectors if each not in heralds), observables)
            for piece in (rest, *(Piece((each,), frozenset()) for each in heralds.intersection(detectors))):
                own ^= set() if piece == _NOTHING else {numbers.setdefault(piece, len(numbers))}
            if len(rest.detectors) > 2 or len(own) > _MOST_EDGES_OF_AN_ERROR:
                raise WickgraphError(
                    "hyperedge",
                    f"error {error} flips the detectors {brief(list(detectors))} in one piece, or has more than "
                    f"{_MOST_EDGES_OF_AN_ERROR} pieces. Split it with ^ into a few of at most two detectors, as stim's "
                    "decompose_errors=True does.",
                )
        edges_of.append(sorted(own))
    return list(numbers), edges_of


class Sources(NamedTuple):
    """Independent sources with equally many edges. Each flips a pattern of its edges, by way of its errors."""

    edges: Ints  # [source, place]
    errors: Ints  # [source, slot], with -1 as padding
    patterns: Ints  # [source, slot]: the places that the error flips, as bits

    @property
    def bits(self) -> Array:
        """[pattern, place]."""
        return np.asarray(np.arange(1 << self.edges.shape[1])[:, None] >> np.arange(self.edges.shape[1]) & 1, float)

    def mixed(self, table: Array, priors: Array, slot: int) -> tuple[Array, Array]:
        """The parts of [shot, source, pattern] without one more error and with it. `priors` end in a column of 0."""
        moved = np.arange(table.shape[2]) ^ self.patterns[:, slot, None]
        chance = priors[:, self.errors[:, slot], None]
        return table * (1 - chance), np.take_along_axis(table, moved[None], axis=2) * chance

    def tables(self, priors: Array) -> list[Array]:
        """[shot or 1, source, pattern] before each slot's error, and after the last."""
        tables = [np.broadcast_to(np.eye(1, len(self.bits)), (1, len(self.edges), len(self.bits)))]
        for slot in range(self.errors.shape[1]):
            tables.append(np.add(*self.mixed(tables[-1], priors, slot)))
        return tables


def gather_sources(edge_count: int, edges_of: list[list[int]]) -> list[Sources]:
    """A small cluster of errors that share edges is one source, so nothing within it is approximated."""
    links = np.array([(own[0], other) for own in edges_of for other in own], np.int64).reshape(-1, 2)
    cluster = components(edge_count, links)[1]
    is_small, members = np.bincount(cluster, minlength=1) <= _MOST_EDGES_OF_A_CLUSTER, defaultdict(list)
    for error, own in enumerate(edges_of):
        if own:
            members[(cluster[own[0]],) if is_small[cluster[own[0]]] else (-1, *own)].append(error)
    by_size = defaultdict(list)
    for errors in members.values():
        edges = sorted(reduce(set.union, (edges_of[error] for error in errors), set[int]()))
        by_size[len(edges)].append((edges, errors, [sum(1 << edges.index(e) for e in edges_of[n]) for n in errors]))
    found = []
    for sources in by_size.values():
        own_edges, errors_of, patterns = zip(*sources, strict=True)
        slots = max(map(len, errors_of))
        padded = (
            [[*each, *[filler] * (slots - len(each))] for each in rows]
            for rows, filler in ((errors_of, -1), (patterns, 0))
        )
        found.append(Sources(np.array(own_edges), *map(np.array, padded)))
    return found
