"""The rungs of several doubles, and tori in the cold."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_surface
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import read_numbers
from wickgraph.models.seams import seams_of


@pytest.mark.parametrize(("parts", "bits"), [(2, 60), (4, 160), (8, 360)])
def test_each_rung_survives_as_much_cancellation_as_it_should(parts, bits):
    """The last weight is chosen so that Z keeps only a share 2^-bits of its terms, or none that the rung could see."""
    model, rng = wg.Wick(graph := grid(3, 4)), np.random.default_rng(parts)
    weights = ref.rationals(rng.normal(size=model.weight_count))
    z = partial(ref.wick_z, graph)
    root = -z([*weights[:-1], 0]) / ref.derivative(z, weights, -1 % len(weights))
    rows = np.array([[*weights[:-1], root * (1 + Fraction(1, 2**lost))] for lost in (bits - 3, 53 * parts)], object)
    settled, good = model.__host__.solver.reduction.in_floats(
        Rows(read_numbers(rows, "weights")), Demand(gradient=True), parts
    )
    assert good.tolist() == [True, False] and settled.precision[0] == f"{53 * parts}-bit"
    assert abs(settled.log_z[0] - ref.log_abs(z(rows[0]))) <= settled.error[0] + 1e-13
    assert settled.gradient[0, 3] == pytest.approx(float(ref.derivative(z, rows[0], 3) / z(rows[0])), rel=1e-7)


@pytest.mark.parametrize(("parts", "betas"), [(2, (8, 30)), (4, (20, 70)), (8, (40, 130))])
def test_twins_miss_nothing_at_the_edge_of_a_rung(parts, betas):
    rng, outcomes = np.random.default_rng(0), set()
    for graph in [wg.Graph.lattice("triangular", (3, 4), True), random_surface(rng, 2)] * 25:
        row = np.append(
            rng.choice([-1, 1], graph.edge_count) * rng.uniform(0.8, 1.2, graph.edge_count), rng.uniform(*betas)
        )
        rows = Rows.of(row[:-1], row[-1])
        settled, (good,) = (
            wg.Ising(graph).__host__.solver.reduction.walls_for(rows).in_floats(rows, Demand(gradient=True), parts)
        )
        log_z, _, probabilities, products = ref.ising_enumeration(graph, row[-1] * row[:-1])
        outcomes.add(good)
        if good:
            assert abs(settled.log_z[0] - log_z) <= settled.error[0] + 4e-15 * log_z
            np.testing.assert_allclose(settled.gradient[0], probabilities @ products, atol=1e-7)
    assert outcomes == {True, False}


def test_a_cold_batch_climbs_no_higher_than_it_must():
    graph, betas = grid(30, 10), np.array([0.5, 10, 25, 50])
    couplings = np.random.default_rng(0).choice([-1.0, 1], graph.edge_count)
    result = wg.Ising(graph).evaluate(couplings, beta=betas)
    assert result.precision[0] == "float64" and set(result.precision[1:]) <= {
        "float64",
        "106-bit",
        "212-bit",
        "424-bit",
    }
    np.testing.assert_allclose(result.log_z, [ref.ising_log_z(graph, beta * couplings) for beta in betas], rtol=1e-10)


@pytest.mark.parametrize("periodic", [True, (True, False), (False, True)])
@pytest.mark.parametrize(
    ("name", "shape"), [("square", (3, 4)), ("square", (2, 1)), ("triangular", (4, 3)), ("kagome", (2, 2))]
)
def test_all_boundary_conditions(name, shape, periodic):
    graph, rng = wg.Graph.lattice(name, shape, periodic), np.random.default_rng(1)
    steps = np.diff(graph.positions[graph.edge_indices], axis=1)[:, 0]
    seams = seams_of(graph)
    if min(shape) > 2:
        assert (seams[0] == (steps[:, 1] < -1.5)).all() and (seams[0] | seams[1] == (np.hypot(*steps.T) > 1.5)).all()
    for couplings in (rng.normal(size=graph.edge_count), rng.choice([-1.0, 1], graph.edge_count)):
        for betas in ([0.3, 3, -10, 30, 100] * 2, [20], [1e7]):
            found = wg.Ising(graph).evaluate(couplings, ["twisted"], beta=betas)
            assert (found.error <= 1e-10 * np.abs(found.log_z)).all()
            for beta, logs, error in zip(betas, found.twisted, found.error, strict=True):
                expected = [ref.ising_enumeration(graph, beta * couplings * (1 - 2 * seam))[0] for seam in (0, *seams)]
                np.testing.assert_allclose(logs, expected, rtol=4e-15, atol=error)


def test_twisted_needs_a_lattice_but_not_its_order_of_edges(server):
    torus, rng = wg.Graph.lattice("square", (3, 5), True), np.random.default_rng(2)
    order, couplings = rng.permutation(30), rng.normal(size=30)
    edges = torus.edge_indices[order, ::-1].tolist()
    reply = server.evaluate(
        model="ising", graph={"edges": edges}, weights=couplings[order].tolist(), outputs=["twisted"]
    )
    np.testing.assert_allclose(reply["twisted"], wg.Ising(torus).evaluate(couplings, ["twisted"]).twisted)
    with pytest.raises(wg.WickgraphError, match="periodic lattice"):
        wg.Ising(grid(3)).evaluate(1, ["twisted"])


def test_huge_couplings_on_a_torus():
    graph = wg.Graph.lattice("square", (3, 4), True)
    for seed in range(4):
        couplings = np.random.default_rng(seed).normal(size=24) * 1e6
        log_z, _, probabilities, products = ref.ising_enumeration(graph, couplings)
        result = wg.Ising(graph).evaluate(couplings, ["grad"])
        assert result.log_z[0] == pytest.approx(log_z, rel=1e-12)
        np.testing.assert_allclose(result.grad[0], probabilities @ products, atol=1e-7)


@pytest.mark.slow
def test_a_public_torus_with_couplings_near_1e5(data):
    (instance,) = wg.read(data / "t2g10_5555.txt")
    log_z = wg.Ising(instance.graph).evaluate(instance.weights, beta=-1).log_z
    assert log_z[0] == pytest.approx(2 * 6049461 - sum(instance.weights) + math.log(2), rel=1e-12)


def test_dimers_whose_weights_leave_the_range_of_floats():
    for graph in (grid(20, 4), mesh(20), wg.Graph.lattice("honeycomb", (6, 3), True)):
        exponents = np.random.default_rng(3).integers(0, 6000, (4, graph.edge_count))
        result = wg.Dimer(graph, log_weights=True).evaluate(exponents * np.log(2))
        expected = ref.log_abs(ref.dimer_z(graph, [2**each for each in exponents[0].tolist()]))
        assert result.log_z[0] == pytest.approx(expected, rel=1e-10)


def test_a_large_aztec_diamond_needs_only_float64():
    """A domino along the rim at a corner is missing from one tiling in 2^order."""
    order = 50
    graph = wg.Graph.lattice("aztec", (order,))
    with wg.limits(max_bits=53):
        result = wg.Dimer(graph).evaluate(outputs=["grad"])
        tilings = wg.sample(wg.Dimer(graph), count=3, seed=0)
    assert result.log_z[0] == pytest.approx(order * (order + 1) / 2 * np.log(2), rel=1e-10)
    assert graph.edges[0] == (0, 1) and result.grad[0, 0] == pytest.approx(1 - 2.0**-order, abs=1e-7)
    for chances in (*tilings, result.grad[0]):
        np.testing.assert_allclose(np.bincount(graph.edge_indices.ravel(), chances.repeat(2)), 1, atol=1e-6)


@pytest.mark.parametrize("outputs", [["twisted"], ["grad"]])
def test_a_mild_batch_takes_two_doubles_together(outputs):
    model, beta = wg.Ising(wg.Graph.lattice("square", (8, 8), True)), 1.05 if outputs == ["twisted"] else 2.5
    couplings = np.where(np.random.default_rng(0).random((400, 128)) < 0.11, -1.0, 1)
    batch = model.evaluate(couplings, outputs, beta=beta)
    chosen = np.flatnonzero(np.array(batch.precision) == "106-bit")
    assert len(chosen) >= 8
    for row in chosen[:4]:
        balls = model.evaluate(couplings[row], outputs, beta=beta, tolerance=1e-15)
        assert abs(batch.log_z[row] - balls.log_z[0]) <= batch.error[row] + balls.error[0]
        np.testing.assert_allclose(getattr(batch, *outputs)[row], getattr(balls, *outputs)[0], 1e-10, 1e-8)
