"""Models so cold that a warmer or a smaller one stands in for them, against enumeration in many digits."""

import mpmath
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid, random_multigraph, random_surface
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inference.cold_moments import moments_by_contraction
from wickgraph.models.ising import frozen
from wickgraph.models.ising.conditioned import Conditioned
from wickgraph.models.ising.strips import SpinFactors
from wickgraph.models.problem import pose
from wickgraph.routes.contraction import Contraction


def check(seed):
    """Returns the number of spins of the stand-in over that of the model, or NaN if there is none."""
    rng = np.random.default_rng(seed)
    torus = wg.Graph.lattice("square", (3, 3), True)
    graph = [grid(3), torus, random_multigraph(rng), random_surface(rng, 1)][seed % 4]
    count, edges = graph.vertex_count, graph.edge_indices
    couplings = rng.choice([-2.0, -1, 0, 1, 1], len(edges)) * rng.choice([1, 0.1])
    couplings += rng.normal(size=len(edges)) * [0, 1e-3, 1][seed % 3]
    fields = np.r_[rng.choice([-1.0, 1], 3) * (seed % 8 == 0), np.zeros(count - 3)]
    beta, vector = rng.choice([-1, 1]) * rng.choice([40, 400, 3000, 1e5]), rng.normal(size=len(edges))

    spins = ref.all_spins(count)
    products = spins[:, edges].prod(axis=2)
    with mpmath.workdps(700):
        exponents = np.c_[products, spins] @ np.array([beta * mpmath.mpf(j) for j in (*couplings, *fields)])
        weights = np.array(list(map(mpmath.exp, exponents - max(exponents))))
        chances, log_z = weights / weights.sum(), max(exponents) + mpmath.log(weights.sum())
        deviations, mean = products - chances @ products, chances @ exponents
        bend = (chances * (deviations @ vector.astype(object))) @ deviations * mpmath.mpf(beta) ** 2
        thermal = [log_z, -mean / beta, log_z - mean, chances @ (exponents - mean) ** 2]
        means, row = (chances @ products).astype(float), (chances @ (spins * spins[:, :1])).astype(float)

    model, options = wg.Ising(graph), {"beta": beta, "fields": fields}
    pairs = [(0, spin) for spin in range(count)]
    found = model.evaluate(couplings, ["grad", "hvp", "correlations"], vectors=vector, pairs=pairs, **options)
    assert abs(found.log_z[0] - log_z) <= found.error[0] + 1e-15 * abs(log_z)
    np.testing.assert_allclose(found.grad[0] / beta, means, atol=1e-7)
    np.testing.assert_allclose(found.hvp[0], bend.astype(float), atol=1e-7 * float(abs(bend).max()) + 1e-290 * beta**2)
    np.testing.assert_allclose(found.correlations[0], row, 1e-9, 1e-300)
    found = wg.thermodynamics(model, couplings, **options)
    found = np.r_[found.log_z, found.energy, found.entropy, found.specific_heat]
    np.testing.assert_allclose(found, np.array(thermal, float), 1e-7, 1e-250)
    drawn = wg.sample(model, couplings, 200, seed=seed, **options)
    np.testing.assert_allclose(drawn[:, edges].prod(axis=2).mean(axis=0), means, atol=0.35)
    assert (beta * (drawn[:, edges].prod(axis=2) @ couplings + drawn @ fields) > float(log_z) - 30).all()
    problem = pose(model.__host__, couplings, beta=beta, fields=fields)
    stand_in = frozen.stand_in_for(Conditioned(model.graph, problem.question.field_spins).on_surface, problem.rows)
    return np.nan if stand_in is None else len(set(stand_in.cluster)) / len(stand_in.cluster)


@pytest.mark.parametrize("count", [pytest.param(12, marks=pytest.mark.slow), pytest.param(200, marks=pytest.mark.long)])
def test_every_quantity_through_a_stand_in(count, monkeypatch):
    monkeypatch.setattr(frozen, "_FEWEST_EDGES_TO_WARM", 0)
    shares = np.array(list(map(check, range(count))))
    assert (shares == 1).any() and (shares < 1).any()


@pytest.mark.parametrize("kind", ["+-1", "Gaussian"])
def test_a_frozen_glass_needs_few_bits(kind):
    graph, rng = grid(20, 10), np.random.default_rng(0)
    couplings = rng.choice([-1.0, 1], graph.edge_count) if kind == "+-1" else rng.normal(size=graph.edge_count)
    with wg.limits(max_bits=512 if kind == "+-1" else 4096):
        found = wg.Ising(graph).evaluate(couplings, ["grad"], beta=1e4)
    assert found.log_z[0] == pytest.approx(ref.ising_log_z(graph, 1e4 * couplings), rel=1e-10)
    assert found.grad[0] @ couplings / 1e4 == pytest.approx(-wg.ground_state(wg.Ising(graph), couplings).energy, 1e-6)


def test_a_glass_that_is_barely_cold_enough_takes_a_stand_in_before_balls():
    model = wg.Ising(wg.Graph.lattice("square", (5, 6), True))
    couplings = np.random.default_rng(3).normal(size=model.weight_count)
    with wg.limits(max_bits=384):
        found = wg.thermodynamics(model, couplings, beta=150)
    exact = Contraction(SpinFactors().factors(30, model.graph.edge_indices))
    expected, _ = moments_by_contraction(exact, Rows.of(couplings, 150.0))
    np.testing.assert_allclose(np.r_[found.log_z, found.energy, found.entropy, found.specific_heat], expected, 1e-7)


@pytest.mark.parametrize("log_weights", [False, True])
def test_the_hessian_of_uniform_dimers_on_a_torus(log_weights):
    model = wg.Dimer(wg.Graph.lattice("square", (8, 8), True), log_weights=log_weights)
    row, vector = np.full(128, float(not log_weights)), np.random.default_rng(0).normal(size=128)
    with wg.limits(max_bits=212):
        found = model.evaluate(row, ["hvp"], vectors=vector)
    ahead, behind = model.evaluate([row + 1e-3 * vector, row - 1e-3 * vector], ["grad"]).grad
    np.testing.assert_allclose(found.hvp[0], (ahead - behind) / 2e-3, atol=1e-4)


def test_a_limit_within_a_stand_in_names_the_callers_row():
    model, stopped = wg.Ising(grid(8)), 0
    couplings = np.random.default_rng(2).choice([-1.0, 1], model.weight_count)
    works = {
        2: lambda: wg.thermodynamics(model, couplings, beta=[0.1, 0.2, 500]),
        1: lambda: model.evaluate(couplings, ["correlations"], beta=[0, 500], pairs=[(0, 63)]),
        0: lambda: wg.sample(model, couplings, beta=500),
    }
    for bits in (54, 110, 220):
        for row, work in works.items():
            try:
                with wg.limits(max_bits=bits):
                    work()
            except wg.LimitError as error:
                stopped += 1
                assert error.details["row"] == row
    assert stopped


def test_a_correlation_that_ground_states_cancel_needs_few_bits():
    model, pairs, zeros = wg.Ising(grid(8)), [(0, 27), (7, 27), (56, 27), (63, 27)], 0
    exact = [Contraction(SpinFactors(product=pair).factors(64, model.graph.edge_indices)) for pair in pairs]
    for couplings in np.random.default_rng(4).choice([-1.0, 1], (5, model.weight_count)):
        with wg.limits(max_bits=424):
            found = model.evaluate(couplings, ["correlations"], beta=1e4, pairs=pairs).correlations[0]
        row, demand = Rows.of(np.r_[25 * couplings, 0]), Demand(gradient=True)
        np.testing.assert_allclose(found, [each.settle(row, demand).gradient[0, -1] for each in exact], atol=1e-9)
        zeros += (found == 0).sum()
    assert 0 < zeros < 20
