"""What a model hands to the kernel: the paper's matrix H, with each entry a signed product of two atoms.

H has a row for each edge end. A pair entry joins two ends of one vertex, and a bond joins the two ends of one
edge. The paper's bonds are all 1; letting a model set them saves it from dividing by a weight that may be zero.
A model computes the atoms from its weights. The kernel appends the constants that the network needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from wickgraph.runtime.arrays import Array, Ints, digest_of, enumerate_runs, inverse_permutation, starts_of
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.cache import cached
from wickgraph.topology.embedding import Embedding, spanning_forest
from wickgraph.topology.orientation import Orientation, orient
from wickgraph.topology.plan import Plan, plan_for
from wickgraph.topology.surgery import split_vertices, subdivide_loops

ONE, ZERO = -1, -2
"""Stand-ins for atom numbers while a network is being described."""

Lift: TypeAlias = Callable[[Any, Any], Any]
"""From `xp` and d ln Z / d atoms [..., atom] of one Pfaffian to other derivatives of it, over Z."""

_BYTES_PER_PAIR = 200


def characters(first: Any, second: Any) -> Ints:
    """[*first, *second]: -1 where two numbers share an odd number of bits, and else 1."""
    return np.where(np.bitwise_count(np.bitwise_and.outer(first, second)) & 1, -1, 1)


@dataclass(frozen=True, eq=False)
class Surface:
    """What the sectors can tell apart: the homology classes of even subgraphs, as numbers of 2g bits."""

    cuts: Ints  # for each of the model's edges; a subgraph's class is their exclusive or
    signs: Ints  # of the orientation's sectors
    flips: Ints  # the sign by which each sector's pivots differ from its Grassmann integral

    def class_of(self, subgraph: Array) -> int:
        return int(np.bitwise_xor.reduce(self.cuts[subgraph], initial=0))

    def weights_of_class(self, number: int) -> Array:
        """For the sum over the subgraphs of one class only."""
        signs = characters(np.arange(len(self.signs)), number)
        return np.asarray(np.sign(self.signs @ signs) * signs * self.flips / len(self.signs))

    def weights_of_twist(self, cuts: int) -> Array:
        """For the sum in which a subgraph changes its sign wherever it crosses one of these cuts."""
        return np.asarray(self.signs[np.arange(len(self.signs)) ^ cuts] * self.flips / len(self.signs) ** 0.5)


@dataclass(frozen=True, eq=False)
class Network:
    """Z is the sum over sectors of `sector_weights[0]` times the pivots' product. Other rows give other sums."""

    plan: Plan
    atom_count: int
    factors: Array  # [2, entry] atom numbers: the pairs in the order of `plan.pair_slots`, then the bonds
    signs: Array  # [entry]
    constants: Array  # [sector, constant], numbered after the atoms
    sector_weights: Array  # [sum, sector], signed powers of two
    surface: "Surface | None" = None
    has_no_signs: bool = False  # whether every term of Z is a plain product of atoms, in a single sector

    @cached_property
    def digest(self) -> str:
        return digest_of(self.plan.digest, str(self.atom_count), self.factors, self.signs)

    @property
    def edge_count(self) -> int:
        return len(self.plan.edge_order)

    @property
    def pair_count(self) -> int:
        return len(self.signs) - self.edge_count

    def summing(self, sector_weights: list[Array]) -> "Network":
        network = replace(self, sector_weights=np.array(sector_weights))
        vars(network)["digest"] = self.digest  # which the weights are no part of
        return network

    def with_characters(self, labels: Ints, bits: int) -> "Network":
        """2^bits times the sectors. In the t-th set, an edge changes sign if t & its label has an odd number of bits.

        Weights for them go through `summing`, each times the character of t at the exclusive or of all labels.
        """
        labels, factors = np.pad(labels, (0, self.edge_count - len(labels))), self.factors.copy()
        keys = (factors[1, self.pair_count :].astype(np.int64) - self.atom_count) << bits | labels
        distinct, number = np.unique(np.append(keys, 0), return_inverse=True)
        factors[1, self.pair_count :] = self.atom_count + number[:-1]
        constants = characters(np.arange(1 << bits), distinct)[:, None] * self.constants[:, distinct >> bits]
        return replace(self, factors=factors, constants=constants.reshape(-1, len(distinct)).astype(np.int8))

    def with_scaled_bonds(self, edges: Ints, scales: Array) -> "Network":
        """Give a set of sectors for each row of [set, edge] factors on these edges' bonds.

        Weights for more than one set go through `summing`.
        """
        factors, bonds = self.factors.copy(), self.pair_count + edges
        signs = self.constants[:, factors[1, bonds] - self.atom_count]
        factors[1, bonds] = self.atom_count + self.constants.shape[1] + np.arange(len(edges))
        constants = np.concatenate([np.c_[self.constants, signs * own] for own in scales])
        network = replace(self, factors=factors, constants=constants)
        vars(network)["digest"] = digest_of(self.digest, edges, scales)  # its factors no longer show the sectors' signs
        return network

    def matrix(self, inputs: Array) -> tuple[Array, Ints, Ints]:
        """H above its diagonal for [row, atom and constant]: the entries of each row, and their two ends."""
        first, second = (self.plan.slot_end[slots] for slots in self.plan.pair_slots())
        entries = inputs[:, self.factors[0]] * inputs[:, self.factors[1]] * self.signs
        return entries, np.r_[first, self.plan.bond_ends], np.r_[second, self.plan.bond_ends ^ 1]

    def uses(self) -> tuple[Ints, Ints, Ints]:
        """Each use of a model's atom, atom by atom: the atom, the entry, and the atom that it multiplies."""
        which, entry = np.nonzero((self.factors < self.atom_count) & (self.signs != 0))
        order = np.argsort(self.factors[which, entry], kind="stable")
        which, entry = which[order], entry[order]
        return self.factors[which, entry], entry, self.factors[1 - which, entry]


def _pair_signs(embedding: Embedding, plan: Plan, orientation: Orientation, first: Ints, second: Ints) -> Array:
    """Each edge's sign moves onto one of its ends, so that the pivots multiply to Z with no further sign."""
    end_signs, place = np.ones(len(embedding.ends), np.int8), embedding.place
    end_signs[plan.bond_ends] = orientation.edge_signs * (1 - 2 * (plan.bond_ends & 1))
    return np.asarray(
        np.where(place[first] < place[second], np.int8(1), np.int8(-1)) * end_signs[first] * end_signs[second]
    )


def _sector_constants(orientation: Orientation) -> tuple[Ints, Ints, Ints]:
    """[sector, constant] signs, the constant that multiplies each edge's bond, and what that does to each sector.

    Flipping an edge's sign is the same as flipping its bond and the sign of the whole sector.
    """
    cuts, cut_of_edge = np.unique(np.append(orientation.cuts, 0), return_inverse=True)
    constants = characters(np.arange(len(orientation.sector_signs)), cuts)
    return constants, cut_of_edge[:-1], np.prod(constants ** (np.bincount(cut_of_edge) & 1), axis=1)


def _own_cuts(embedding: Embedding, cuts: Ints, edge_count: int) -> Ints:
    """The cuts, moved off the edges that surgery has added. Those form a forest."""
    is_added = np.arange(len(cuts)) >= edge_count
    return spanning_forest(embedding.vertex_count, embedding.edges, is_added).around_cycles(embedding.edges, cuts)[
        :edge_count
    ]


def _assemble(
    embedding: Embedding,
    atom_count: int,
    pair_atoms: Callable[[Ints, Ints], tuple[Ints, Ints]],
    bond_atoms: Ints,
) -> Network:
    require_memory(_BYTES_PER_PAIR * int(embedding.degrees @ embedding.degrees) // 2, "The graph's plan")
    altered = subdivide_loops(embedding)
    plan, orientation = plan_for(altered.embedding), orient(altered.embedding)
    first, second = (plan.slot_end[slots] for slots in plan.pair_slots())
    pairs = np.full((2, len(first)), ONE, np.int32)
    if altered.embedding is embedding:
        pairs[0], pairs[1] = pair_atoms(first, second)
    else:
        on_old_vertex = altered.old_end[first] >= 0
        pairs[:, on_old_vertex] = pair_atoms(*altered.old_end[np.stack([first, second])[:, on_old_vertex]])

    signs = _pair_signs(altered.embedding, plan, orientation, first, second)
    signs[(pairs == ZERO).any(axis=0)] = 0

    constants, constant_of_edge, flips = _sector_constants(orientation)
    bonds = np.stack([np.full(len(constant_of_edge), ONE), atom_count + constant_of_edge])
    bonds[0, : len(bond_atoms)] = bond_atoms

    factors = np.concatenate([pairs, bonds], axis=1, dtype=np.int32)
    factors[factors < 0] = atom_count  # the first constant crosses no cut, so it is always 1
    signs = np.concatenate([signs, np.ones(bonds.shape[1], np.int8)])
    network = Network(plan, atom_count, factors, signs, constants.astype(np.int8), np.ones((1, 1)))
    if len(flips) == 1:
        return network
    surface = Surface(_own_cuts(altered.embedding, orientation.cuts, len(bond_atoms)), orientation.sector_signs, flips)
    return replace(network, sector_weights=surface.weights_of_twist(0)[None], surface=surface)


@cached
def wick_network(embedding: Embedding, has_bonds: bool = False) -> Network:
    """One atom for each pair of ends, in the layout of Wick weights, and perhaps one for each edge's absence."""
    degree, vertex = embedding.degrees, embedding.vertex_of_end
    rank = enumerate_runs(degree)[1][inverse_permutation(embedding.ends_by_edge)]
    starts = starts_of(degree * (degree - 1) // 2)

    def pair_atoms(first: Ints, second: Ints) -> tuple[Ints, Ints]:
        low, high = np.minimum(rank[first], rank[second]), np.maximum(rank[first], rank[second])
        row_start = starts[vertex[first]] + low * degree[vertex[first]] - low * (low + 1) // 2
        return row_start + high - low - 1, np.full(len(first), ONE)

    count, edges = int(starts[-1]), np.arange(len(embedding.edges))
    if has_bonds:
        return _assemble(embedding, count + len(edges), pair_atoms, count + edges)
    return _assemble(embedding, count, pair_atoms, np.full(len(edges), ONE))


def edge_network(
    embedding: Embedding,
    atom_count: int,
    present: Ints,
    absent: Ints,
    gates: Ints | None = None,
) -> Network:
    """A sum over even subgraphs in which each edge weighs its atom in `present` or else the one in `absent`.

    With `gates`, one end for each vertex, a subgraph may only pass a vertex by its gate and one other end. A
    vertex with the gate -1 has no such rule.
    """
    split = split_vertices(embedding)
    end_atoms = np.full(len(split.embedding.ends), ONE)
    end_atoms[: 2 * len(present) : 2] = present
    is_gate = np.full(len(end_atoms), gates is None)
    if gates is not None:
        is_gate[gates[gates >= 0]] = True
        # Along a chain, each vertex's gate is the link that leads toward the old vertex's gate.
        gate_is_behind = split.rank[gates[embedding.vertex_of_end[split.link_after]]] <= split.rank[split.link_after]
        is_gate[2 * (len(present) + np.arange(len(gate_is_behind))) + gate_is_behind] = True
        old_ends = np.r_[np.arange(2 * len(present)), split.link_after.repeat(2)]
        is_gate |= gates[embedding.vertex_of_end[old_ends]] < 0

    def pair_atoms(first: Ints, second: Ints) -> tuple[Ints, Ints]:
        return np.where(is_gate[first] | is_gate[second], end_atoms[first], ZERO), end_atoms[second]

    network = _assemble(split.embedding, atom_count, pair_atoms, absent)
    return replace(network, has_no_signs=embedding.genus == 0)
