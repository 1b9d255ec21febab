"""An Ising model on any graph, and planar subgraphs of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.planar_subgraphs import grown_planar
from wickgraph.models.ising.conditioned import join_to_apex
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.topology.planarity import plane_embedding


@dataclass(frozen=True, eq=False)
class Target:
    """A simple graph with an apex: `bond_count` edges between spins, and then one from each spin to the apex."""

    spin_count: int
    edges: Ints
    couplings: Array  # beta J, and beta h on the edges to the apex

    @classmethod
    def of(cls, edges: Ints, couplings: Array, fields: Array) -> "Target":
        """Loops must have the coupling 0."""
        pairs, which = distinct_pairs(edges)
        summed = np.bincount(which, couplings, len(pairs))
        joined = join_to_apex(len(fields), pairs[summed != 0], np.arange(len(fields)))
        return cls(len(fields), joined, np.r_[summed[summed != 0], fields])

    @property
    def bond_count(self) -> int:
        return len(self.edges) - self.spin_count

    @property
    def fields(self) -> Array:
        return self.couplings[self.bond_count :]

    def matrix(self, bond_values: Array) -> csr_array:
        """Upper triangular, over the spins."""
        return csr_array((bond_values, tuple(self.edges[: self.bond_count].T.astype(np.int32))), (self.spin_count,) * 2)

    def heaviest_forest(self, priority: Array) -> Ints:
        ranks = np.argsort(-priority, kind="stable")
        forest = csgraph.minimum_spanning_tree(self.matrix(1.0 + np.argsort(ranks)))
        return np.asarray(ranks[forest.data.astype(np.int64) - 1])


class Solvable(ABC):
    """A subgraph of a target that can be solved, with couplings of its own."""

    def __init__(self, target: Target, chosen: Ints) -> None:
        self.chosen = np.sort(chosen)
        self.edges = target.edges[self.chosen]
        self.spin_count = target.spin_count

    @cached_property
    @abstractmethod
    def reduction(self) -> Route: ...

    def evaluate(self, couplings: Array, gradient: bool = True) -> tuple[float, Array]:
        """ln Z and the edges' mean s s'."""
        settled = self.reduction.settle(Rows.of(couplings), Demand(gradient=gradient, gradient_scale=1))
        return float(settled.log_z[0]), settled.gradient[0]


class Part(Solvable):
    """One that is planar."""

    @cached_property
    def reduction(self) -> HighTemperature:
        embedding = plane_embedding(self.spin_count + 1, self.edges)
        if embedding is None:
            raise RuntimeError("A subgraph that was built to be planar is not.")
        return HighTemperature(embedding, fixed_spins=1)


def greedy_part(target: Target, priority: Array, every_field: bool, deadline: float) -> Part:
    """Take edges by priority while the subgraph stays planar. With `every_field`, it contains mean field."""
    kept = target.heaviest_forest(priority[: target.bond_count]).tolist()
    kept += range(target.bond_count, len(target.edges)) if every_field else []
    order = np.argsort(-priority, kind="stable")
    waiting = order[~np.isin(order, kept) & (priority[order] > 0)].tolist()
    return Part(target, np.array(grown_planar(target.edges, kept, waiting, deadline), np.int64))
