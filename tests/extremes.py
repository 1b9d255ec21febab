"""What the sweeps of extremes share: their weights, their graphs and their references."""

import math
from fractions import Fraction

import mpmath
import numpy as np

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph

BITS = 1500  # of the references; then nothing above 1e-300 is lost


def mixed(rng, count, huge):
    """Each row draws from a few of the kinds."""
    signs, tie = rng.choice([-1.0, 1], count), rng.choice([1, 0.3, 5, 20])
    kinds = [
        np.zeros(count),
        signs * tie,
        rng.normal(size=count),
        signs * 10 ** rng.uniform(-300, -5, count),
        signs * 10 ** rng.uniform(-5, -1, count),
        signs * 10 ** rng.uniform(1, huge, count),
    ]
    return np.choose(rng.choice(rng.choice(len(kinds), rng.integers(1, 5)), count), kinds)


def small_graph(rng):
    while True:
        torus = wg.Graph.lattice("square", (2, 3), True)
        graph = [mesh(int(rng.integers(3, 7)), int(rng.integers(8))), grid(2, 3), torus, random_multigraph(rng)][
            rng.integers(4)
        ]
        if graph.edge_count and graph.vertex_count <= 7:
            return graph


def is_close(got, expected, relative=1e-7, floor=1e-289):
    expected = np.array([float(each) for each in np.ravel(expected)])
    return bool(np.abs(np.ravel(got) - expected).max() <= relative * np.abs(expected).max() + floor)


def answered(work):
    """A limit may refuse a row, but nothing else may fail."""
    try:
        with wg.limits(max_bits=1 << 14):
            return work()
    except wg.WickgraphError as error:
        if error.code not in ("precision_limit", "overflow"):
            raise
    return None


class Distribution:
    """Of states, each of which weighs exp(its features . beta x weights). Derivatives of ln Z are cumulants."""

    def __init__(self, features, weights, beta=1):
        self.features = features.astype(int).astype(object)
        exponents = self.features @ np.array(ref.rationals(weights)) * Fraction(beta)
        top = max(exponents)
        terms = np.array([mpmath.exp(self.number(exponent - top)) for exponent in exponents])
        self.log_z, self.chances = self.number(top) + mpmath.log(terms.sum()), terms / terms.sum()

    @staticmethod
    def number(fraction):
        return mpmath.mpf(fraction.numerator) / fraction.denominator

    def derivative(self, *factors):
        """The joint cumulant of each feature with at most two functions of the state."""
        centred = [factor - self.chances @ factor for factor in factors]
        features = self.features - self.chances @ self.features if factors else self.features
        return math.prod(centred, start=self.chances) @ features

    def along(self, vector):
        return self.features @ np.array([mpmath.mpf(each) for each in vector.tolist()])


def of_spins(graph, couplings, beta=1):
    return Distribution(ref.all_spins(graph.vertex_count)[:, graph.edge_indices].prod(axis=2), couplings, beta)


def all_matchings(graph):
    subsets = (1 - ref.all_spins(graph.edge_count)) // 2
    incidence = np.eye(graph.vertex_count, dtype=int)[graph.edge_indices].sum(axis=1)
    return subsets[(subsets @ incidence == 1).all(axis=1)]
