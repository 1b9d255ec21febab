"""Tables beyond the known gauges: hidden ones, larger alphabets, contraction and the nearest Wick model."""

import math
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

import wickgraph as wg
from graphs import grid, random_multigraph
from references import hidden_wick_tables, random_tables


def summed(graph, row, alphabet=2, edge_tables=None):
    """Z by NumPy's einsum."""
    operands, start, shift = [], 0, int(edge_tables is None)
    ends = [[] for _ in graph.vertices]
    for end, vertex in enumerate(graph.edge_indices.ravel()):
        ends[vertex].append(end >> shift)
    for own in ends:
        operands += [np.reshape(row[start : (start := start + alphabet ** len(own))], [alphabet] * len(own)), own]
    for edge, table in enumerate(() if edge_tables is None else edge_tables):
        operands += [table, [2 * edge, 2 * edge + 1]]
    return np.einsum(*operands, [], optimize=("greedy", 1 << 24))


@pytest.mark.quick
@pytest.mark.parametrize("size", [0.6, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_hidden_gauge_is_found(seed, size):
    graph = grid(6)
    weights, row = hidden_wick_tables(graph, np.random.default_rng(seed), size)
    result, expected = wg.Tables(graph).evaluate(row), wg.Wick(graph).evaluate(weights)
    assert result.log_z == pytest.approx(expected.log_z, abs=1e-8)
    assert result.sign == expected.sign


@pytest.mark.parametrize("seed", range(8))
def test_a_hidden_gauge_with_its_gradient_on_any_graph(seed):
    rng = np.random.default_rng(seed)
    graph = random_multigraph(rng)
    _, row = hidden_wick_tables(graph, rng, 0.6)
    result, direction = wg.Tables(graph).evaluate(row, ["grad"]), rng.normal(size=len(row))
    z = summed(graph, row + 1e-30j * direction)
    assert result.sign[0] * np.exp(result.log_z[0]) == pytest.approx(z.real, rel=1e-8)
    assert result.grad[0] @ direction == pytest.approx(1e30 * z.imag / z.real, rel=1e-6)


def test_a_hidden_gauge_in_whole_numbers_gives_an_exact_result():
    graph, rng = grid(3), np.random.default_rng(0)
    _, row = hidden_wick_tables(graph, rng, 2, whole=True)
    assert wg.Tables(graph).evaluate(row, ["exact"]).exact == [summed(graph, row.astype(int).astype(object))]


def test_a_failed_search_does_not_claim_that_there_is_no_gauge():
    graph = grid(3)
    with pytest.raises(wg.WickgraphError, match=r"found no gauge that serves\. That does not prove.*auto.*approximate"):
        wg.Tables(graph).evaluate(random_tables(graph, np.random.default_rng(0), 1))


def x_matching_tables(graph, weights, empty=0):
    """The paper's Eqs. Z-HS-2 and Z-HS-3, with the values in the order 0, 1, -1."""
    row = []
    for vertex in range(graph.vertex_count):
        ends = np.flatnonzero(graph.edge_indices.ravel() == vertex)
        for state in product((0, 1, -1), repeat=len(ends)):
            used = np.flatnonzero(state)
            row.append(weights[ends[used[0]]] * state[used[0]] if len(used) == 1 else 0 if len(used) else empty)
    return row, np.tile([[1, 1, 1], [1, 0, 1], [1, 1, 1]], (graph.edge_count, 1, 1))


@pytest.mark.quick
@pytest.mark.parametrize("graph", [grid(2, 3), grid(4), wg.Graph([(0, 1), (1, 2), (2, 0), (2, 3)]), grid(3)])
def test_the_papers_three_valued_tables_are_x_matchings(graph):
    rng = np.random.default_rng(0)
    weights, whole = rng.normal(size=2 * graph.edge_count), rng.integers(1, 5, 2 * graph.edge_count).tolist()
    row, edge_tables = x_matching_tables(graph, weights)
    model, reference = wg.Tables(graph, edge_tables, alphabet=3), wg.XMatching(graph)
    result, expected = model.evaluate(row), reference.evaluate(weights)
    assert (result.log_z, result.sign) == (pytest.approx(expected.log_z, abs=1e-9), expected.sign)
    assert (
        model.evaluate(x_matching_tables(graph, whole)[0], ["exact"]).exact
        == reference.evaluate(whole, ["exact"]).exact
    )


def test_the_printed_empty_entry_is_a_misprint():
    graph = wg.Graph([(0, 1)])
    row, edge_tables = x_matching_tables(graph, [2, 3], empty=1)
    assert summed(graph, row, 3, edge_tables) == 1 + wg.XMatching(graph).evaluate([2, 3], ["exact"]).exact[0]


@pytest.mark.parametrize(("seed", "alphabet"), [(0, 3), (1, 3), (2, 4), (3, 5)])
def test_wick_tables_inside_a_larger_alphabet(seed, alphabet):
    rng, graph = np.random.default_rng(seed), grid(3)
    binary, row, start = hidden_wick_tables(graph, rng, 0.6)[1], [], 0
    frames = np.linalg.qr(rng.normal(size=(graph.edge_count, alphabet, 2)))[0]
    for vertex in range(graph.vertex_count):
        edges = np.flatnonzero(graph.edge_indices.ravel() == vertex) >> 1
        table = binary[start : (start := start + 2 ** len(edges))].reshape([2] * len(edges))
        for edge in edges:
            table = np.tensordot(table, frames[edge], (0, 1))
        row += table.ravel().tolist()
    model, direction = wg.Tables(graph, alphabet=alphabet), rng.normal(size=len(row))
    result, z = model.evaluate(row, ["grad"], tolerance=1e-8), summed(graph, row + 1e-30j * direction, alphabet)
    assert result.log_z[0] == pytest.approx(math.log(abs(z.real)), abs=result.error[0] + 1e-12)
    assert result.grad[0] @ direction == pytest.approx(1e30 * z.imag / z.real, rel=1e-6)


def test_a_bond_of_higher_rank_is_named_and_can_be_contracted():
    graph, rng = wg.Graph([("a", "b"), ("b", "c"), ("c", "a")]), np.random.default_rng(0)
    model, row = wg.Tables(graph, alphabet=4), rng.normal(size=48)
    with pytest.raises(wg.WickgraphError, match=r"edge \('a', 'b'\) has rank 4") as refusal:
        model.evaluate(row)
    assert refusal.value.code == "bond_rank"
    result = model.evaluate(row, method="auto")
    assert result.sign[0] * np.exp(result.log_z[0]) == pytest.approx(summed(graph, row, 4))


def test_a_small_third_direction_is_not_taken_for_zero():
    """The two large directions cancel."""
    row = [*np.diag([1, -1, 1e-30]).ravel(), *np.eye(3).ravel()]
    model = wg.Tables([(0, 1), (0, 1)], alphabet=3)
    with pytest.raises(wg.WickgraphError, match="rank 3"):
        model.evaluate(row)
    assert model.evaluate(row, method="auto").log_z[0] == pytest.approx(math.log(1e-30))


@pytest.mark.parametrize("seed", range(6))
def test_any_tables_are_contracted(seed):
    rng, alphabet = np.random.default_rng(seed), 2 + seed % 2
    graph = wg.Graph([*combinations(range(5), 2), (0, 0)], range(6))
    edge_tables = rng.normal(size=(graph.edge_count, alphabet, alphabet)) if seed < 4 else None
    model = wg.Tables(graph, edge_tables, alphabet=alphabet)
    rows, direction = rng.normal(size=(3, model.weight_count)), rng.normal(size=model.weight_count)
    result = model.evaluate(rows * [[1], [1e200], [1e-200]], ["grad"], method="auto")
    for number, scale in enumerate((1, 1e200, 1e-200)):
        z = summed(graph, rows[number] + 1e-30j * direction, alphabet, edge_tables)
        assert result.log_z[number] == pytest.approx(math.log(abs(z.real)) + 6 * math.log(scale), abs=1e-9)
        assert result.grad[number] @ direction * scale == pytest.approx(1e30 * z.imag / z.real, rel=1e-6)


def test_square_ice():
    """2970 is the published count for the 4 x 4 torus."""
    graph = wg.Graph.lattice("square", (4, 4), periodic=True)
    row = [int(sum(state) == 2) for state in product((0, 1), repeat=4)] * 16
    model = wg.Tables(graph, wg.gauge.arrow_edge_tables(32))
    assert model.evaluate(row, ["exact"], method="auto").exact == [Fraction(2970)]


def test_each_order_of_the_approximation_gains():
    graph, errors = grid(4), []
    for seed in range(7):
        row = random_tables(graph, np.random.default_rng(seed), 1)
        found = wg.approximate(graph, row)
        assert found.converged and not found.is_exact
        errors.append(np.abs(np.array([found.bethe, found.wick, found.log_z]) - math.log(summed(graph, row))))
    bethe, wick, corrected = np.median(errors, axis=0)
    assert corrected < bethe / 100 and wick < bethe / 10
    assert wg.approximate(graph, row, corrections=False).log_z == found.wick
    assert found.bethe + wg.Wick(graph).evaluate(found.weights).log_z[0] == pytest.approx(found.wick, abs=1e-12)
    assert wg.gauge.apply(graph, row, found.gauge)[0][[1, 2]] == pytest.approx(0, abs=1e-9)


def test_the_approximation_is_exact_on_wick_models_and_within_its_error_on_others():
    graph, rng = grid(4), np.random.default_rng(0)
    weights, row = hidden_wick_tables(graph, rng, 1)
    found = wg.approximate(graph, row)
    assert found.is_exact and found.log_z == pytest.approx(wg.Wick(graph).evaluate(weights).log_z[0], abs=1e-9)
    strip = grid(5, 60)
    row = random_tables(strip, rng, 1)
    found, log_z = wg.approximate(strip, row), wg.Tables(strip).evaluate(row, method="auto").log_z[0]
    assert abs(found.log_z - log_z) < min(found.last_correction, abs(found.bethe - log_z) / 30)


@pytest.mark.parametrize("size", [1e-160, 1e160])
def test_three_values_far_from_one(size):
    result = wg.Tables([(0, 1), (1, 2), (2, 0)], alphabet=3).evaluate([size] * 27)
    assert result.log_z[0] == pytest.approx(np.log(27) + 3 * np.log(size))
