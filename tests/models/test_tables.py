"""Gauge transformations and the models that rest on them."""

import itertools
from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph


def tabulate(graph, entry):
    """A row of tables from `entry(vertex, {end: bit})`."""
    return np.array(
        [
            entry(vertex, dict(zip(ends, bits, strict=True)))
            for vertex, ends in enumerate(ref.ends_by_edge(graph))
            for bits in itertools.product([0, 1], repeat=len(ends))
        ]
    )


def contract(graph, tables, edge_tables=None):
    operands, start = [], 0
    for ends in ref.ends_by_edge(graph):
        operands += [np.reshape(tables[start : start + 2 ** len(ends)], [2] * len(ends)), ends]
        start += 2 ** len(ends)
    for edge in range(graph.edge_count):
        operands += [np.eye(2) if edge_tables is None else edge_tables[edge], [2 * edge, 2 * edge + 1]]
    return np.einsum(*operands, [], optimize=("greedy", 1 << 20)).item()


def wick_tables(graph, rng):
    weight_of = {pair: rng.normal() for pair in ref.wick_pairs(graph)}
    around = ref.ends_around(graph)

    def entry(vertex, bits):
        pairings = ref.pairings([end for end in around[vertex] if bits[end]])
        return sum(sign * np.prod([weight_of[min(p), max(p)] for p in pairs]) for pairs, sign in pairings)

    return tabulate(graph, entry).astype(float)


def random_gauge(rng, count, is_complex=False):
    matrices = (
        np.eye(2) + rng.normal(size=(count, 2, 2)) / 3 + (rng.normal(size=(count, 2, 2)) / 3j if is_complex else 0)
    )
    return np.stack([matrices, np.linalg.inv(matrices).swapaxes(1, 2)], axis=1)


def z_of(result):
    return result.sign[0] * np.exp(result.log_z[0])


@pytest.mark.parametrize("seed", range(6))
def test_z_does_not_change_under_random_gauges(seed):
    rng = np.random.default_rng(seed)
    graph = random_multigraph(rng)
    count, tables = graph.edge_count, tabulate(graph, lambda *_: rng.normal())
    first, second = random_gauge(rng, count, seed % 2), random_gauge(rng, count)
    once, _ = wg.gauge.apply(graph, tables, first)
    assert contract(graph, once) == pytest.approx(contract(graph, tables))
    np.testing.assert_allclose(wg.gauge.apply(graph, once, wg.gauge.invert(first))[0], tables, atol=1e-9)
    twice = wg.gauge.apply(graph, tables, wg.gauge.compose(second, first))[0]
    np.testing.assert_allclose(wg.gauge.apply(graph, once, second)[0], twice, atol=1e-9)
    edge_tables, extended = rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 2, 2, 2))
    changed = wg.gauge.apply(graph, tables, extended, edge_tables)
    assert contract(graph, *changed) == pytest.approx(contract(graph, tables, edge_tables))
    with pytest.raises(wg.WickgraphError, match=r"gauge\[0\]"):
        wg.gauge.apply(graph, tables, extended)


@pytest.mark.parametrize("seed", range(6))
def test_tables_behind_a_gauge_have_the_gradient_of_every_entry(seed):
    rng = np.random.default_rng(seed)
    graph = mesh(6, seed) if seed < 3 else random_multigraph(rng)
    gauge = random_gauge(rng, graph.edge_count, seed % 2)
    tables = wg.gauge.apply(graph, wick_tables(graph, rng), wg.gauge.invert(gauge))[0]
    result = wg.Tables(graph, gauge=gauge).evaluate(tables, ["grad_z"])
    assert z_of(result) == pytest.approx(contract(graph, tables))
    expected = [ref.derivative(partial(contract, graph), tables, index) for index in range(0, len(tables), 7)]
    np.testing.assert_allclose(result.grad_z[0, ::7], expected, atol=1e-7)


def test_the_search_finds_each_family():
    rng, graph = np.random.default_rng(0), mesh(6)
    count = graph.edge_count
    tables = wick_tables(graph, rng)
    arrows = wg.gauge.arrow_gauge(count)
    lopsided = np.stack([arrows[:, 0], arrows[:, 0].conj()], axis=1)
    gauges = [wg.gauge.flip_gauge(rng.random(count) < 0.5), wg.gauge.ice_gauge(count), lopsided]
    for gauge in [*gauges, *map(wg.gauge.invert, gauges)]:
        assert z_of(wg.Tables(graph).evaluate(wg.gauge.apply(graph, tables, gauge)[0])) == pytest.approx(
            contract(graph, tables)
        )


def test_ising_dimers_and_ice_written_as_tables():
    rng, graph = np.random.default_rng(1), mesh(10)
    couplings = rng.normal(size=graph.edge_count)
    equal = tabulate(graph, lambda _, bits: len(set(bits.values())) == 1)
    for beta in (1, 20):
        model = wg.Tables(graph, np.exp(beta * couplings[:, None, None] * [[1, -1], [-1, 1]]))
        assert model.evaluate(equal).log_z == pytest.approx(wg.Ising(graph).evaluate(couplings, beta=beta).log_z)

    rows = rng.integers(0, 4, (6, graph.edge_count))
    dimers = [
        tabulate(
            graph,
            lambda _, bits, row=row: (
                (sum(bits.values()) == 1) * np.prod([row[e // 2] for e in bits if bits[e] and e % 2])
            ),
        )
        for row in rows
    ]
    assert wg.Tables(graph).evaluate(dimers, ["exact"]).exact == wg.Dimer(graph).evaluate(rows, ["exact"]).exact

    cube = wg.Graph(nx.cubical_graph())
    mixed, arrows = (
        tabulate(cube, lambda _, bits: len(set(bits.values())) == 2),
        wg.gauge.arrow_edge_tables(12),
    )
    assert wg.Tables(cube, arrows).evaluate(mixed, ["exact"]).exact == [450]
    real_tables, equalities = wg.gauge.apply(cube, mixed, wg.gauge.arrow_gauge(12), arrows)
    np.testing.assert_allclose(equalities, np.tile(np.eye(2), (12, 1, 1)), atol=1e-15)
    np.testing.assert_allclose(real_tables.imag, 0, atol=1e-15)
    assert z_of(wg.Tables(cube).evaluate(real_tables.real)) == pytest.approx(450)


def vertex_model(graph, a, b, c, d):
    """Baxter's weights for arrows on a square lattice, with bit 1 for an arrow that points out."""
    around = ref.ends_around(graph)
    weights = {"1100": a, "0011": a, "0110": b, "1001": b, "1010": c, "0101": c, "0000": d, "1111": d}
    return tabulate(graph, lambda vertex, bits: weights.get("".join(str(bits[end]) for end in around[vertex]), 0))


def test_free_fermion_vertex_models_work_and_square_ice_is_refused():
    torus = wg.Graph.lattice("square", (2, 3), periodic=True)
    arrows = wg.gauge.arrow_edge_tables(12)
    for weights in [(3, 4, 5, 0), (1, 8, 4, 7)]:
        tables = vertex_model(torus, *weights)
        assert wg.Tables(torus, arrows).evaluate(tables, ["exact"]).exact == [round(contract(torus, tables, arrows))]
    for weights in [(1, 1, 1, 0), (3, 4, 5 + 1e-8, 0)]:
        with pytest.raises(wg.WickgraphError, match=r"vertex 0 .*Wick's rule") as caught:
            wg.Tables(torus, arrows).evaluate(vertex_model(torus, *weights))
        assert caught.value.code == "not_wick_form"


def test_pure_tables_give_the_full_gradient_or_nan(x64):
    rng, graph = np.random.default_rng(2), wg.Graph(nx.wheel_graph(5))
    tables = wg.gauge.apply(graph, wick_tables(graph, rng), wg.gauge.ice_gauge(8))[0]
    expected = wg.Tables(graph).evaluate(tables, ["grad"]).grad[0]
    np.testing.assert_allclose(jax.grad(wg.Tables(graph).log_z)(tables), expected, atol=1e-9)
    jitted = jax.jit(wg.Tables(graph, gauge=wg.Tables(graph).find_gauge(tables)).log_z)
    assert jitted(tables) == pytest.approx(np.log(abs(contract(graph, tables))))
    with pytest.warns(UserWarning, match="not of Wick form"):
        assert np.isnan(jitted(tables + 1e-6))


def test_ice_agrees_with_counting():
    prism = [*nx.circular_ladder_graph(3).edges]
    for edges in (
        prism,
        [*prism[1:], (0, 9), (9, 1)],
        grid(2, 4).edges,
        [(0, 0), (0, 1), (1, 1)],
        [(0, 1)],
        [(0, 1)] * 3,
    ):
        graph = wg.Graph(edges)
        mixed = tabulate(graph, lambda _, bits: float(len(set(bits.values())) == 2))
        count = round(contract(graph, mixed, wg.gauge.arrow_edge_tables(len(edges))))
        assert wg.Ice(graph).evaluate(outputs=["exact", "grad"]).exact == [count]
        assert z_of(wg.Ice(graph).evaluate()) == pytest.approx(count)
        assert z_of(wg.Ice(graph).evaluate(tolerance=1e-15)) == pytest.approx(count)
    with pytest.raises(wg.WickgraphError, match="degree 4"):
        wg.Ice(grid(3)).evaluate()


def test_x_matching_agrees_with_its_definition():
    rng = np.random.default_rng(3)
    for graph in (grid(2, 3), mesh(6), wg.Graph([(0, 0), (0, 1), (0, 1)]), grid(3)):

        def z(weights, graph=graph):
            def entry(_, bits):
                used = [weights[end] for end in bits if bits[end]]
                return -sum(weights[end] for end in bits) if not used else used[0] * (len(used) == 1)

            return contract(graph, tabulate(graph, entry), np.tile([[1, 1], [1, 0]], (graph.edge_count, 1, 1)))

        weights = rng.integers(1, 9, 2 * graph.edge_count)
        model = wg.XMatching(graph)
        for outputs in (["grad_z"], ["grad_z", "exact"]):
            result = model.evaluate(weights, outputs)
            assert z_of(result) == pytest.approx(z(weights))
            assert result.grad_z[0, 3] == pytest.approx(ref.derivative(z, weights, 3))
        assert result.exact == [z(weights)]


TRIANGLE = [(0, 1), (1, 2), (2, 0)]


def test_entries_far_below_their_neighbours_are_not_zero():
    cold, odd = [*np.exp([-15, 15, 15, -15])] * 3, [0, 1, 1, 0] * 3
    for rows in ([cold, odd], [odd, cold]):
        assert sorted(wg.Tables(TRIANGLE).evaluate(rows).log_z) == [-np.inf, pytest.approx(15 + np.log(6), rel=1e-10)]
    assert wg.Tables(TRIANGLE).evaluate([1, 10**14, 10**14, 1] * 3, ["exact"]).exact == [6 * 10**28 + 2]


def test_a_tiny_misfit_that_matters_is_never_dropped():
    bundle = [1] + [0] * 14 + [1e-14] + [1, 0, 0, 1e6] + [0] * 8 + [1e6, 0, 0, 1e12]
    chain = [1, 1e-14, *[1, 0, 0, 100] * 14, 1, 1e-14]
    for edges, tables in [([(0, 1)] * 4, bundle), (nx.path_graph(16), chain)]:
        with pytest.raises(wg.WickgraphError, match="Wick"):
            wg.Tables(edges).evaluate(tables)
    result = wg.Tables([(0, 1)] * 4).evaluate(bundle, tolerance=0.1)
    assert abs(result.log_z[0] - np.log(1.01)) <= result.error[0]


@pytest.mark.parametrize("seed", range(6))
def test_typed_digits_count_in_the_error(seed):
    rng = np.random.default_rng(seed)
    graph = mesh(6, seed)
    tables = (
        wg.gauge.apply(graph, wick_tables(graph, rng), wg.gauge.ice_gauge(graph.edge_count))[0]
        if seed % 2
        else wick_tables(graph, rng)
    )
    for digits, tolerance in [(12, 1e-8), (7, 1e-3)]:
        typed = [float(f"{entry:.{digits - 1}e}") for entry in tables]
        result = wg.Tables(graph).evaluate(typed, tolerance=tolerance)
        assert abs(result.log_z[0] - np.log(abs(contract(graph, typed)))) <= result.error[0]
    with pytest.raises(wg.WickgraphError, match=r"A tolerance of .* would allow"):
        wg.Tables(graph).evaluate(typed)


@pytest.mark.parametrize("weights", [(3, 4, 5, 0), (1, 8, 4, 7), (0.3, 0.4, 0.5, 0)])
def test_gradients_on_a_torus_come_from_each_sector(weights):
    torus, arrows = wg.Graph.lattice("square", (2, 3), periodic=True), wg.gauge.arrow_edge_tables(12)
    tables = vertex_model(torus, *weights).tolist()
    expected = [ref.derivative(partial(contract, torus, edge_tables=arrows), tables, index) for index in range(32)]
    result = wg.Tables(torus, arrows).evaluate(tables, ["grad_z"])
    np.testing.assert_allclose(result.grad_z[0, :32], expected, atol=1e-7 * max(expected))
