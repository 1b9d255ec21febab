"""The Ising model as a sum over even subgraphs, in two ways. A row is the couplings J, then beta; K = beta J."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from wickgraph.accuracy.reduction import Reduced, Reduction, is_exact
from wickgraph.kernel.functions import tanh_and_log_cosh
from wickgraph.kernel.network import ONE, Network, edge_network
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.grids import guided_dual
from wickgraph.topology.matching import lightest_join


@cached
def _even_subgraphs(embedding: Embedding) -> Network:
    count = len(embedding.edges)
    return edge_network(embedding, count, np.arange(count), np.full(count, ONE))


def scaled_couplings(rows: Any) -> Any:
    return rows[:, :-1] * rows[:, -1:]


def power_of_two(xp: Any, rows: Any, exponent: int) -> Any:
    """[row, 1]: the logarithm of 2^exponent, in the rows' own precision."""
    if is_exact(rows):
        return np.array([[type(rows[0, -1])(2).log() * exponent]], object)
    return xp.full((len(rows), 1), exponent * math.log(2), rows.dtype)


def frustrated_edges(embedding: Embedding, couplings: Array) -> Array:
    """The edges that a ground state of a planar model leaves unsatisfied, as a mask.

    Each face with an odd number of negative couplings must have an odd number of them, so they pair up
    those faces along paths of the dual graph.
    """
    count, face = embedding.faces
    is_frustrated = np.bincount(face, np.repeat(couplings < 0, 2), count) % 2 == 1
    costs = np.abs(couplings)
    if not (costs.max(initial=0) < 2**24 and (costs % 1 == 0).all()):
        costs = costs / costs.max()
    return lightest_join(count, face.reshape(-1, 2), costs, is_frustrated)


def common_unit(couplings: Array) -> float:
    """A number of which all couplings are small whole multiples, or 0."""
    sizes = np.unique(np.abs(couplings[couplings != 0]))
    is_lattice = (
        np.isrealobj(couplings)
        and len(sizes) > 0
        and sizes[-1] / 2**20 < sizes[0]
        and not np.fmod(sizes, sizes[0]).any()
    )
    return float(sizes[0]) if is_lattice else 0.0


class HighTemperature(Reduction):
    """Z = 2^n prod cosh K x the sum over even subgraphs of prod tanh K.

    It is the paper's Eq. WBG-Ising, with the vertex weights W = 1 and not 0 as printed.
    """

    is_polynomial = False

    def __init__(self, embedding: Embedding, fixed_spins: int = 0) -> None:
        self.embedding, self.fixed_spins = embedding, fixed_spins

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        return _even_subgraphs(self.embedding)

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        tanh, log_cosh = tanh_and_log_cosh(xp, scaled_couplings(rows))
        spins = power_of_two(xp, rows, self.embedding.vertex_count - self.fixed_spins)
        return Reduced(tanh, xp.concatenate([log_cosh, spins], axis=1))

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        sech_squared = np.exp(-2 * reduced.logs[:, :-1])  # 1 - tanh^2 would cancel in the cold
        return np.asarray((reduced.atoms * z + sech_squared * derivatives) * rows[:, -1:])

    def rerouted(self, row: Array) -> "DomainWalls | None":
        with np.errstate(over="ignore"):
            couplings = scaled_couplings(row[None])[0].real
        if self.embedding.genus > 0 or not np.isfinite(couplings).all():
            return None
        unit = common_unit(row[:-1])
        agrees = (couplings < 0) == frustrated_edges(
            self.embedding, np.round(couplings / (unit * abs(row[-1]))) if unit and row[-1] else couplings
        )
        # Energies then differ by two units or more, and past this point only the ground states count.
        frozen = 0.35 * self.embedding.vertex_count + 400
        thaw = max(0, math.floor(math.log2(max(unit * abs(row[-1]), 1) / frozen)))
        return DomainWalls(self.embedding, np.where(agrees, 1, -1), self.fixed_spins, thaw)

    def for_high_precision(self, row: Array) -> tuple[Reduction, int]:
        """The guess is fitted to +-1 glasses on grids. A wrong one costs another run, never accuracy."""
        other = self.rerouted(row)
        typical = float(np.median(np.abs(row[:-1]))) * float(abs(row[-1])) if len(row) > 1 else 0.0
        width = self.embedding.vertex_count**0.5
        loss = typical * (1.7 * width + 2) * (1 if other else 2)
        return other or self, 96 + int(min(loss, 2048))


class DomainWalls(Reduction):
    """Z = 2^components exp(sum K r) x the sum over even subgraphs of the dual graph of prod exp(-2 K r).

    r is s s' in a reference state. All terms are positive, and around a ground state none exceeds the first.
    A model so cold that the sum only counts ground states may be warmed by 2^thaw there, to save precision.
    """

    is_polynomial = False

    def __init__(self, embedding: Embedding, reference: Array, fixed_spins: int = 0, thaw: int = 0) -> None:
        self.exponent = -(2.0 ** (1 - thaw))
        self.reference = reference.astype(np.int64)
        self.free_flips = embedding.component_count - fixed_spins
        self.network = _even_subgraphs(guided_dual(embedding))

    def without_thaw(self) -> "DomainWalls":
        """For other temperatures than the one that it was made for."""
        walls = copy.copy(self)
        walls.exponent = -2.0
        return walls

    def reduce(self, xp: Any, rows: Any) -> Reduced:
        aligned = scaled_couplings(rows) * self.reference
        return Reduced(
            xp.exp(self.exponent * aligned),
            xp.concatenate([aligned, power_of_two(xp, rows, self.free_flips)], axis=1),
        )

    def pull_back(self, rows: Array, reduced: Reduced, derivatives: Array, z: Any) -> Array:
        return np.asarray((-2 * reduced.atoms * derivatives + z) * self.reference * rows[:, -1:])
