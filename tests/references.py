"""Answers that owe nothing to the kernel: enumeration, transfer matrices and the dense matrix H."""

import itertools
import math
from collections import Counter, defaultdict
from fractions import Fraction

import mpmath
import numpy as np
from scipy.sparse import coo_array
from scipy.special import logsumexp


def ends_around(graph):
    """Each vertex's ends, counter-clockwise. Edge e has the ends 2e and 2e + 1."""
    around = []
    for vertex, edges in enumerate(graph.rotation):
        ends = []
        for edge in edges:
            ends.append(2 * edge + int(graph.edge_indices[edge, 0] != vertex or 2 * edge in ends))
        around.append(ends)
    return around


def ends_by_edge(graph):
    return [np.flatnonzero(graph.edge_indices.ravel() == v).tolist() for v in range(graph.vertex_count)]


def wick_pairs(graph):
    return [pair for ends in ends_by_edge(graph) for pair in itertools.combinations(ends, 2)]


def pairings(items):
    """Each way to pair up points on a circle, with the parity of its crossings."""
    if not items:
        yield [], 1
    for place in range(1, len(items)):
        for rest, sign in pairings(items[1:place] + items[place + 1 :]):
            yield [(items[0], items[place]), *rest], sign * (-1) ** (place - 1)


def sum_over_edge_sets(graph, local_terms):
    """Vertex by vertex, keeping a sum for each state of the edges that are half done.

    `local_terms(vertex)` yields the sets of ends that the vertex allows, with their weights.
    """
    sums, done = {0: 1}, 0
    for vertex, ends in enumerate(ends_by_edge(graph)):
        closing = 0
        for end in ends:
            closing |= done & 1 << end // 2
            done |= 1 << end // 2
        toggles = defaultdict(lambda: defaultdict(int))
        for used, weight in local_terms(vertex):
            toggle = 0
            for end in used:
                toggle ^= 1 << end // 2
            toggles[toggle & closing][toggle] += weight
        following = defaultdict(int)
        for state, total in sums.items():
            for toggle, weight in toggles[state & closing].items():
                if isinstance(weight, np.ndarray) or weight:
                    following[state ^ toggle] += total * weight
        sums = following
    return sums.get(0, 0)


def wick_z(graph, weights):
    weight_of, around = dict(zip(wick_pairs(graph), weights, strict=True)), ends_around(graph)

    def local_terms(vertex):
        for size in range(0, len(around[vertex]) + 1, 2):
            for used in itertools.combinations(around[vertex], size):
                terms = (sign * math.prod(weight_of[min(p), max(p)] for p in pairs) for pairs, sign in pairings(used))
                yield used, sum(terms)

    return sum_over_edge_sets(graph, local_terms)


def dimer_z(graph, weights):
    ends = ends_by_edge(graph)
    return sum_over_edge_sets(graph, lambda v: [([end], 1 if end % 2 else weights[end // 2]) for end in ends[v]])


def derivative(z_of, weights, index):
    """Exact, for a Z that is linear in each weight."""
    return z_of([*weights[:index], 1, *weights[index + 1 :]]) - z_of([*weights[:index], 0, *weights[index + 1 :]])


def rationals(row):
    return [Fraction(value) for value in np.asarray(row).tolist()]


def log_abs(z):
    z = Fraction(z)
    shift = z.numerator.bit_length() - z.denominator.bit_length()
    return -math.inf if z == 0 else math.log(abs(z) / Fraction(2) ** shift) + shift * math.log(2)


def all_spins(count):
    return 1 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)


def ising_enumeration(graph, couplings, fields=None):
    """ln Z, all states, their probabilities, and each state's s s' on the edges."""
    spins = all_spins(graph.vertex_count)
    products = spins[:, graph.edge_indices[:, 0]] * spins[:, graph.edge_indices[:, 1]]
    exponents = products @ couplings + (0 if fields is None else spins @ fields)
    log_z = logsumexp(exponents)
    return log_z, spins, np.exp(exponents - log_z), products


def ising_log_z(graph, couplings):
    """A transfer matrix over the spins that still have a neighbour to come. Every term is positive."""
    low, high = np.sort(graph.edge_indices, axis=1).T
    last_needed = np.arange(graph.vertex_count)
    np.maximum.at(last_needed, low, high)
    table, alive = np.zeros(()), []

    def spin(vertex):
        return np.array([1, -1]).reshape([2 if other == vertex else 1 for other in alive])

    for vertex in range(graph.vertex_count):
        table = np.stack([table, table], axis=-1)
        alive.append(vertex)
        for edge in np.flatnonzero(high == vertex):
            table = table + couplings[edge] * spin(low[edge]) * spin(vertex)
        for finished in [other for other in alive if last_needed[other] <= vertex]:
            table = np.logaddexp.reduce(table, axis=alive.index(finished))
            alive.remove(finished)
    return float(table)


def h_matrix(graph, pair_weights):
    """The paper's Eq. H-matrix, sparse."""
    edge_signs, triplet_signs = graph.orientation()
    first, second = np.array(wick_pairs(graph), int).reshape(-1, 2).T
    edges = np.arange(graph.edge_count)
    values = np.concatenate([np.array([s for signs in triplet_signs for s in signs]) * pair_weights, edge_signs])
    upper = coo_array((values, (np.r_[first, 2 * edges], np.r_[second, 2 * edges + 1])), shape=(2 * len(edges),) * 2)
    return (upper - upper.T).tocsc()


def tables_z(graph, tables):
    ends = ends_by_edge(graph)
    starts = np.cumsum([0, *(2 ** len(own) for own in ends)]).tolist()

    def local_terms(vertex):
        for state, bits in enumerate(itertools.product([0, 1], repeat=len(ends[vertex]))):
            yield list(itertools.compress(ends[vertex], bits)), tables[starts[vertex] + state]

    return sum_over_edge_sets(graph, local_terms)


def energy_levels(graph, couplings, fields=None):
    """Each energy, as a fraction, with its number of states."""
    spins = all_spins(graph.vertex_count)
    terms = np.c_[spins[:, graph.edge_indices].prod(axis=2), spins].astype(np.int64).astype(object)
    weights = rationals(np.r_[couplings, np.zeros(graph.vertex_count) if fields is None else fields].astype(float))
    scale = max(weight.denominator for weight in weights)
    whole = Counter((-terms @ np.array([int(weight * scale) for weight in weights], object)).tolist())
    return {Fraction(energy, scale): count for energy, count in sorted(whole.items())}


def thermodynamics(levels, beta):
    """ln Z, energy, entropy and specific heat. Measured from the lowest level, nothing cancels that matters."""
    with mpmath.workdps(80):
        beta, lowest = mpmath.mpf(beta), (min if beta >= 0 else max)(levels)
        gaps = [mpmath.mpf((energy - lowest).numerator) / (energy - lowest).denominator for energy in levels]
        weights = [count * mpmath.exp(-beta * gap) for count, gap in zip(levels.values(), gaps, strict=True)]
        excited = mpmath.fsum(weight for weight, gap in zip(weights, gaps, strict=True) if gap)
        z, log_z = levels[lowest] + excited, mpmath.log(levels[lowest]) + mpmath.log1p(excited / levels[lowest])
        mean, base = mpmath.fdot(weights, gaps) / z, mpmath.mpf(lowest.numerator) / lowest.denominator
        variance = mpmath.fdot(weights, [(gap - mean) ** 2 for gap in gaps]) / z
        return [float(each) for each in (log_z - beta * base, base + mean, log_z + beta * mean, beta**2 * variance)]


def random_tables(graph, rng, size):
    return np.exp(size * rng.normal(size=sum(2 ** len(ends) for ends in ends_by_edge(graph))))


def hidden_wick_tables(graph, rng, size, hidden=True, whole=False):
    """Normal Wick weights, and their tables behind a random gauge. Whole numbers go behind shears."""
    pairs = wick_pairs(graph)
    weights = size * rng.normal(size=len(pairs))
    weights = np.where(weights < 0, np.floor(weights), np.ceil(weights)) if whole else weights
    weight_of = {frozenset(pair): weight for pair, weight in zip(pairs, weights, strict=True)}
    second = rng.normal(size=(graph.edge_count, 2, 2)) if hidden else np.tile(np.eye(2), (graph.edge_count, 1, 1))
    if whole:
        second = np.array([[[1, a], [b, 1 + a * b]] for a, b in rng.integers(-2, 3, (graph.edge_count, 2))], float)
    first = np.linalg.inv(second).swapaxes(1, 2)
    matrices, row = np.stack([first.round() if whole else first, second], axis=1).reshape(-1, 2, 2), []

    def pfaffian(ends):
        terms = (
            (-1) ** n * weight_of[frozenset((ends[0], end))] * pfaffian(ends[1 : n + 1] + ends[n + 2 :])
            for n, end in enumerate(ends[1:])
        )
        return sum(terms) if ends else 1.0

    for ends, around in zip(ends_by_edge(graph), ends_around(graph), strict=True):
        states = itertools.product((0, 1), repeat=len(ends))
        table = np.reshape(
            [pfaffian([end for end in around if state[ends.index(end)]]) for state in states], [2] * len(ends)
        )
        for end in ends:
            table = np.tensordot(table, matrices[end], (0, 1))
        row += table.ravel().tolist()
    return weights, np.array(row)
