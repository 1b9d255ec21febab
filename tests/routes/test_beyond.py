"""method="auto", and each of its ways alone, against brute force."""

import itertools
import math
from fractions import Fraction
from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import references as ref
import wickgraph as wg
from graphs import K5, WAGNER, glued, grid
from references import derivative, dimer_z, log_abs, rationals
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.combinatorics.small_cuts import TINY, bags_at_small_cuts
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.ising.beyond import Spins
from wickgraph.routes.choice import by_contraction
from wickgraph.routes.contraction import Contraction


def dense(rng, count, edges):
    return wg.Graph(rng.integers(count, size=(edges, 2)), range(count))


def enumerated(graph, couplings, fields=0):
    """ln Z, its sign, and the mean of s s' for all pairs."""
    spins = np.array(list(product((1, -1), repeat=graph.vertex_count)), np.longdouble)
    energies = spins[:, graph.edge_indices].prod(axis=2) @ couplings + (spins * fields).sum(axis=1)
    terms = np.exp(energies - energies.real.max())
    z = terms.sum()
    return float(np.log(abs(z)) + energies.real.max()), complex(z / abs(z)), (spins.T * terms) @ spins / z


def routes(family, graph):
    shape = graph.vertex_count, graph.edge_indices
    bags = bags_at_small_cuts(*shape, family.largest_cut)
    return by_contraction(family, *shape, 1, True).route, family.across_cuts(graph.edge_indices, bags)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(12))
def test_each_way_to_an_ising_model(seed):
    rng = np.random.default_rng(seed)
    graph = dense(rng, 11, 26) if seed % 3 == 0 else glued(rng, 9, 3, WAGNER if seed % 2 else K5, (2, 3))
    couplings = rng.normal(size=graph.edge_count)
    for beta in (1e-9, 0.7, 900, 0.4 + 0.3j):
        log_z, sign, means = enumerated(graph, beta * couplings.astype(np.longdouble))
        row = Rows.of(couplings, beta)
        for route in routes(Spins(), graph):
            settled = route.settle(row, Demand(gradient=True))
            assert abs(settled.log_z[0] - log_z) <= settled.error[0] + math.ulp(log_z) <= 1e-10 * max(1, log_z)
            assert settled.sign[0] == pytest.approx(sign)
            expected = means[*graph.edge_indices.T].astype(complex)
            assert settled.gradient[0] == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(12))
def test_each_way_to_dimers(seed):
    rng = np.random.default_rng(seed)
    graph = dense(rng, 8, 24) if seed % 3 == 0 else glued(rng, 10, 2, K5, (2, 3, 4))
    if graph.vertex_count % 2 and seed != 1:
        graph = wg.Graph([*graph.edges, (0, "extra"), (1, "extra")])
    count = graph.edge_count
    for row in (rng.uniform(0.5, 2, count), rng.integers(-2, 3, count) * 1.0, 10.0 ** rng.integers(-150, 150, count)):
        z = dimer_z(graph, rationals(row))
        slopes = [derivative(lambda w: dimer_z(graph, w), rationals(row), edge) / (z or 1) for edge in range(3)]
        for route in routes(Dimers(), graph):
            settled = route.settle(Rows.of(row), Demand(gradient=True))
            assert settled.log_z[0] == pytest.approx(log_abs(z), rel=1e-15, abs=settled.error[0] + 1e-13)
            assert settled.sign[0] == np.sign(z)
            scale = np.abs(settled.gradient).max()
            assert settled.gradient[0, :3] == pytest.approx(np.array(slopes, float), abs=1e-7 * scale)


@pytest.mark.parametrize(("cut", "special"), [(3, WAGNER), (2, K5)])
@pytest.mark.parametrize("seed", range(4))
def test_graphs_without_a_forbidden_minor_fall_into_planar_and_tiny_pieces(seed, cut, special):
    rng = np.random.default_rng(seed)
    graph = glued(rng, 250, cut, special, (2, 3, 7))
    bags = bags_at_small_cuts(graph.vertex_count, graph.edge_indices, cut)
    assert sorted(edge for bag in bags for edge in bag.edges) == list(range(graph.edge_count))
    for bag in bags:
        cuts = [bag.vertices[: bag.cut_size], *(own for _, own in bag.children)]
        piece = nx.Graph([*graph.edge_indices[bag.edges].tolist(), *(p for own in cuts for p in combinations(own, 2))])
        assert set(piece) <= set(bag.vertices)
        assert len(piece) <= TINY or nx.is_planar(piece)
    row = Rows.of(rng.normal(size=graph.edge_count))
    narrow, split = (route.settle(row, Demand(gradient=True)) for route in routes(Spins(), graph))
    assert split.log_z == pytest.approx(narrow.log_z, abs=split.error[0] + narrow.error[0])
    assert split.gradient == pytest.approx(narrow.gradient, abs=1e-9)


def test_wide_pieces_are_split_and_not_contracted():
    rng = np.random.default_rng(0)
    side = wg.Graph.lattice("square", (30, 30))
    hung = [(a if a < 2 else f"{n}.{a}", b if b < 2 else f"{n}.{b}") for n in range(8) for a, b in K5]
    whole = wg.Graph([*side.edges, *hung])
    couplings = rng.normal(size=whole.edge_count)
    result = wg.Ising(whole).evaluate(couplings, ["grad"], method="auto")
    assert result.method == "small_cuts"
    # Each K5 is a coupling between its first two spins.
    parts = [enumerated(wg.Graph(K5), each) for each in couplings[side.edge_count :].reshape(8, 10)]
    effective = [float(np.arctanh(means[0, 1])) for _, _, means in parts]
    constant = sum(log_z - math.log(4 * math.cosh(k)) for (log_z, _, _), k in zip(parts, effective, strict=True))
    planar = wg.Ising([*side.edges, (0, 1)]).evaluate(np.r_[couplings[: side.edge_count], sum(effective)], ["grad"])
    assert result.log_z[0] == pytest.approx(planar.log_z[0] + constant, abs=1e-9)
    assert result.grad[0, : side.edge_count] == pytest.approx(planar.grad[0, :-1], abs=1e-9)
    # Two of them take one of the vertices 0 and 1 each, in 2 x 3 x 3 ways. Any more could not be matched.
    counted = wg.Dimer([*side.edges, *hung[:20]]).evaluate(method="auto")
    plain = wg.Dimer(side).evaluate(None, ["grad"])
    assert counted.log_z[0] == pytest.approx(plain.log_z[0] + math.log(18 * plain.grad[0, side.edges.index((0, 1))]))
    assert wg.Dimer(whole).evaluate(None, ["exact"], method="auto").exact == [0]


def test_a_few_extra_edges_become_handles():
    rng = np.random.default_rng(1)
    plane = wg.Graph.lattice("square", (32, 32))
    extra = [(100, 700), (333, 900)]
    couplings = rng.normal(size=plane.edge_count)
    result = wg.Ising([*plane.edges, *extra]).evaluate(np.r_[couplings, 0.5, 0], method="auto")
    flat = wg.Ising(plane).evaluate(couplings, ["correlations"], pairs=extra[:1])
    assert result.method == "handles"
    expected = flat.log_z[0] + math.log(math.cosh(0.5) + math.sinh(0.5) * flat.correlations[0, 0])
    assert result.log_z[0] == pytest.approx(expected, abs=1e-9)


def test_a_torus_with_a_bond_missing():
    small, large = (wg.Graph.lattice("square", (side, side), periodic=True) for side in (4, 24))
    assert wg.Dimer(small.edges[1:]).evaluate(None, ["exact"], method="auto").exact == [204]
    result = wg.Dimer(wg.Graph(large.edges[1:], large.vertices)).evaluate(method="auto")
    assert result.method == "handles"
    assert result.log_z[0] == pytest.approx(wg.Dimer(large).evaluate().log_z[0] + math.log(3 / 4), abs=1e-9)


@pytest.mark.quick
def test_fields_on_every_spin_with_all_outputs():
    rng = np.random.default_rng(2)
    graph = grid(3, 4)
    couplings, fields, betas = rng.normal(size=graph.edge_count), rng.normal(size=12), [0.3, 2, 400]
    with pytest.raises(wg.WickgraphError, match='method="auto"'):
        wg.Ising(graph).evaluate(couplings, fields=fields)
    vector, outputs = rng.normal(size=graph.edge_count), ["grad", "hvp", "correlations"]
    result = wg.Ising(graph).evaluate(
        couplings, outputs, beta=betas, fields=fields, vectors=vector, pairs="all", method="auto"
    )
    assert result.method == "contraction"
    for row, beta in enumerate(betas):
        log_z, _, means = enumerated(graph, beta * couplings, beta * fields)
        assert result.log_z[row] == pytest.approx(log_z, abs=result.error[row] + math.ulp(log_z))
        assert result.correlations[row] == pytest.approx(means.astype(float), abs=1e-10)
        assert result.grad[row] == pytest.approx(beta * means[*graph.edge_indices.T].astype(float), abs=1e-7 * beta)
    stepped = enumerated(graph, 0.3 * (couplings + 1e-20j * vector), 0.3 * fields)[2]
    assert result.hvp[0] == pytest.approx(0.3e20 * stepped[*graph.edge_indices.T].imag.astype(float), abs=1e-8)


@pytest.mark.parametrize(("name", "log10_z"), [("Grids_12", 303.0859566), ("Grids_15", 291.7326526)])
@pytest.mark.slow
def test_the_uai_grids(data, name, log10_z):
    (instance,) = wg.read(data / f"{name}.uai")
    log_z = wg.Ising(instance.graph).evaluate(instance.weights, fields=instance.fields, method="auto").log_z[0]
    assert (log_z + instance.log_offset) / math.log(10) == pytest.approx(log10_z, abs=1e-7)
    enclosed = wg.bound(instance.graph, instance.weights, instance.fields)
    assert log_z - 1e-9 < enclosed.lower < log_z < enclosed.upper < log_z + 1e-9 and enclosed.reliable


@pytest.mark.quick
def test_other_models_and_exact_numbers():
    complete = wg.Graph(list(combinations(range(8), 2)))
    assert wg.Dimer(complete).evaluate(["1/3"] * 28, ["exact"], method="auto").exact == [Fraction(105, 81)]
    assert wg.Dimer(complete).evaluate(["1e-400"] * 28, method="auto").log_z[0] == pytest.approx(
        math.log(105) - 1600 * math.log(10)
    )
    assert wg.Dimer(complete, log_weights=True).evaluate(1e5, method="auto").log_z[0] == pytest.approx(
        math.log(105) + 4e5, abs=1e-8
    )
    assert wg.XMatching(complete).evaluate([1, 2] * 28, ["exact"], method="auto").exact == [105 * 16]
    edges = [*K5, (0, 0), (0, 1)]
    arrows = np.array(list(product((0, 1), repeat=len(edges))))
    tails = np.array(edges)[np.arange(len(edges)), arrows]
    out, degrees = (tails[:, :, None] == np.arange(5)).sum(axis=1), np.bincount(np.ravel(edges))
    allowed = int(((out > 0) & (out < degrees)).all(axis=1).sum())
    assert wg.Ice(edges).evaluate(None, ["exact"], method="auto").exact == [allowed]
    assert wg.Ising(grid(3)).evaluate(1, method="auto").method == "pfaffian"


def test_refusals_point_to_it_and_it_refuses_with_the_cost():
    with pytest.raises(wg.NotPlanarError, match='method="auto"'):
        wg.Ising(K5).evaluate(1)
    with pytest.raises(wg.WickgraphError, match="method: got 'fast'"):
        wg.Ising(K5).evaluate(1, method="fast")
    with pytest.raises(wg.LimitError, match=r"contraction, at about .* s and .* GiB") as refusal:
        wg.Ising(list(combinations(range(50), 2))).evaluate(1, method="auto")
    assert refusal.value.details["predicted_bytes"] > 2**48
    with wg.limits(memory_bytes=1 << 20), pytest.raises(wg.LimitError, match="No exact method"):
        wg.Ising(list(combinations(range(20), 2))).evaluate(1, method="auto")


@pytest.mark.parametrize("size", [0.0, 1e-300, 1, 20, 150, 1e5])
@pytest.mark.parametrize("other_way", ["_by_loops", "_by_products"])
def test_loops_and_matrix_products_each_contract_as_enumeration_does(size, other_way, monkeypatch):
    rng, edges = np.random.default_rng(5), np.array(list(itertools.combinations(range(9), 2)))[::2]
    route, rows = Contraction(Spins().factors(9, edges)), size * rng.normal(size=(1, len(edges)))
    monkeypatch.setattr(route, other_way, lambda *_: None)
    settled, _ = route.sum_floats(rows, Demand(gradient=True, gradient_scale=1))
    products = ref.all_spins(9)[:, edges].prod(axis=2)
    assert settled.log_z[0] == pytest.approx(logsumexp(products @ rows[0]), rel=1e-14)
    np.testing.assert_allclose(settled.gradient[0], softmax(products @ rows[0]) @ products, atol=1e-14 * max(size, 1))
