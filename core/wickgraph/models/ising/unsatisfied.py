"""The edges that a ground state of an Ising model leaves unsatisfied.

They pair up the frustrated faces, so in the plane they are a minimum T-join of the dual graph. On a surface that join
may belong to other boundary conditions, and a domain wall round a handle has to be added to it.
"""

import itertools

import numpy as np
from scipy.sparse import coo_array

from wickgraph.combinatorics.integer_programs import solve_integer_program
from wickgraph.combinatorics.joins import odd_vertices
from wickgraph.combinatorics.proved_joins import Join, WindingCycles, proved_join
from wickgraph.models.freezing import typical_size
from wickgraph.models.ising.cooling import frozen_edges, ground_state_from_samples
from wickgraph.models.ising.frozen import common_unit
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints, runs_of
from wickgraph.topology.embedding import Embedding, lightest_forest
from wickgraph.topology.orientation import orient

_LONGEST_ENUMERATED_CYCLE = 6
_LARGEST_COST = 2.0**20
_FEWEST_EDGES_TO_COOL = 250  # below this, an integer program is quicker
_MOST_EDGES_TO_COVER = 600  # unless the wall is stiff
_STIFF_WALL = 10  # typical couplings; the sectors cancel as exp(-2 beta times the wall's cost)
_FRUSTRATED_SHARE_OF_A_GLASS = 0.4  # of the faces
_MOST_UNITS_TO_COUNT = 16  # in a coupling, on average
_WIDEST_RANGE_TO_COOL = 2.0**12  # of the largest coupling over a typical one


def _cheapest_change(costs: Array, cycles: list[Ints]) -> Array:
    """An integer program: the cheapest set of edges that has an even number on each cycle."""
    rows: list[tuple[Ints, Array, float, float]] = []
    for number, cycle in enumerate(cycles):
        budget.checkpoint()
        rows.append((np.append(cycle, len(costs) + number), np.append(np.ones(len(cycle)), -2), 0, 0))
        if len(cycle) <= _LONGEST_ENUMERATED_CYCLE:  # cutting off each wrong pattern makes the relaxation tight
            wrong = (np.array(bits) for bits in itertools.product([0, 1], repeat=len(cycle)) if sum(bits) % 2)
            rows += [(cycle, 2.0 * bits - 1, -np.inf, bits.sum() - 1) for bits in wrong]
    columns, values, lower, upper = zip(*rows, strict=True)
    places = np.repeat(range(len(rows)), list(map(len, columns))), np.concatenate(columns)
    matrix, largest = coo_array((np.concatenate(values), places)), np.r_[np.ones(len(costs)), list(map(len, cycles))]
    solution = solve_integer_program(np.r_[costs, np.zeros(len(cycles))], matrix, lower, upper, largest, gap=0)
    return np.asarray(solution)[: len(costs)] > 0


def _by_integer_program(embedding: Embedding, couplings: Array, products: Array, is_frozen: Array) -> Join:
    """The best change to a state that leaves its frozen edges alone. Cycles round handles are added as they break."""
    forest = lightest_forest(embedding.vertex_count, embedding.edges, ~is_frozen)
    free, (_, face), change = np.flatnonzero(~is_frozen), embedding.faces, np.zeros(len(couplings), bool)
    costs, place, error = (couplings * products)[free], np.cumsum(~is_frozen) - 1, 0.0
    if (costs % 1).any() or np.abs(costs).max(initial=0) > _LARGEST_COST:  # HiGHS has absolute tolerances
        largest = np.abs(costs).max()
        costs, error = costs / largest * _LARGEST_COST, largest / _LARGEST_COST * 1e-6 * (1 + len(costs) / 10)

    def free_part(cycle: Ints) -> Ints:
        distinct, counts = np.unique(cycle[~is_frozen[cycle]], return_counts=True)
        return np.asarray(place[distinct[counts % 2 == 1]])

    ends = np.argsort(face, kind="stable")
    cycles = [free_part(own >> 1) for own in runs_of(ends, face[ends]) if not is_frozen[own >> 1].all()]
    while len(free):
        change[free] = _cheapest_change(costs, cycles)
        if not len(broken := np.flatnonzero(forest.around_cycles(embedding.edges, change.astype(np.int64)))):
            break
        a, b = embedding.edges[broken[0]]
        cycles.append(free_part(np.array([broken[0], *forest.path_to_root(a), *forest.path_to_root(b)])))
    return Join((couplings < 0) != ((products < 0) != change), float(error))


def _on_surface(model: HighTemperature, couplings: Array, is_whole: bool, join: Join) -> Join:
    embedding = model.embedding
    dual, sizes, typical = embedding.dual(), np.abs(couplings), typical_size(couplings)
    classes = orient(dual).cuts
    if (wanted := int(np.bitwise_xor.reduce(classes[join.edges != (couplings < 0)], initial=0))) == 0:
        return join
    if embedding.genus == 1:
        costs = np.where(join.edges, -sizes, sizes)
        walls = WindingCycles(dual.vertex_count, dual.edges, classes, wanted, costs)
        is_glass = odd_vertices(dual.vertex_count, dual.edges[join.edges]).mean() > _FRUSTRATED_SHARE_OF_A_GLASS
        if len(costs) <= _MOST_EDGES_TO_COVER or (not is_glass and walls.rough_weight() / _STIFF_WALL > typical):
            wall = walls.lightest()
            if wall.error == 0:
                return Join(join.edges ^ wall.edges, 2 * join.error)
    products, is_frozen = np.ones(len(couplings), np.int64), np.zeros(len(couplings), bool)
    if len(couplings) >= _FEWEST_EDGES_TO_COOL and 1e-300 < sizes.max() / _WIDEST_RANGE_TO_COOL < typical:
        if is_whole and sizes.mean() <= _MOST_UNITS_TO_COUNT:
            return Join((ground_state_from_samples(model, couplings) < 0) != (couplings < 0), 0.0)
        products, is_frozen = frozen_edges(model, couplings)
    return _by_integer_program(embedding, couplings, products, is_frozen)


def lowest_products(model: HighTemperature, couplings: Array) -> list[tuple[Array, float]]:
    """For couplings [case, edge] that differ only by seams: s s' on each edge of a ground state, and its error."""
    (count, face), unit = model.embedding.faces, common_unit(couplings[0])
    edges, cases = face.reshape(-1, 2), np.round(couplings / unit) if unit else couplings
    joins: dict[bytes, Join] = {}  # a closed seam frustrates no face

    def lowest(own: Array) -> tuple[Array, float]:
        frustrated = odd_vertices(count, edges[own < 0])
        if (key := frustrated.tobytes()) not in joins:
            joins[key] = proved_join(count, edges, np.abs(own), frustrated)
        unsatisfied, error = _on_surface(model, own, unit > 0, joins[key]) if model.embedding.genus else joins[key]
        return np.where((own < 0) == unsatisfied, 1, -1), 2 * error * (unit or 1)

    return list(map(lowest, cases))
