"""Dimers so cold that most edges are left out, against a sum over all matchings in many digits."""

import mpmath
import numpy as np
import pytest

import wickgraph as wg
from graphs import grid
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.models.dimer import thinning
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.routes.contraction import Contraction


def matchings(graph, left=None):
    left = frozenset(range(graph.vertex_count)) if left is None else left
    if not left:
        return [[]]
    edges = enumerate(map(set, graph.edge_indices.tolist()))
    own = [(edge, ends) for edge, ends in edges if min(left) in ends and ends <= left]
    return [[edge, *rest] for edge, ends in own for rest in matchings(graph, left - ends)]


def check(seed):
    """Returns the share of the edges that the stand-in keeps, or NaN if there is none."""
    rng = np.random.default_rng(seed)
    graph = [wg.Graph.lattice("triangular", (4, 4)), wg.Graph.lattice("triangular", (3, 4), True), grid(4)][seed % 3]
    logs = rng.integers(-2, 3, graph.edge_count) + rng.normal(size=graph.edge_count) * rng.choice([0, 1e-3, 1])
    logs, vector = logs * rng.choice([40, 300, 3000]), rng.normal(size=graph.edge_count)
    states = np.array([np.isin(range(graph.edge_count), each) for each in matchings(graph)], np.int64)
    with mpmath.workdps(700):
        exponents = states @ np.array(list(map(mpmath.mpf, logs)))
        weights = np.array(list(map(mpmath.exp, exponents - max(exponents))))
        chances, log_z = weights / weights.sum(), max(exponents) + mpmath.log(weights.sum())
        deviations, mean = states - chances @ states, chances @ exponents
        bend = ((chances * (deviations @ vector.astype(object))) @ deviations).astype(float)
        thermal = np.array([log_z, -mean, log_z - mean, chances @ (exponents - mean) ** 2], float)
        means = (chances @ states).astype(float)

    model = wg.Dimer(graph, log_weights=True)
    found = model.evaluate(logs, ["grad", "hvp"], vectors=vector)
    assert abs(found.log_z[0] - log_z) <= found.error[0] + 1e-15 * abs(log_z)
    np.testing.assert_allclose(found.grad[0], means, atol=1e-7)
    np.testing.assert_allclose(found.hvp[0], bend, atol=1e-7 * np.abs(bend).max() + 1e-290)
    found = wg.thermodynamics(model, logs, beta=1)
    np.testing.assert_allclose(
        np.r_[found.log_z, found.energy, found.entropy, found.specific_heat], thermal, 1e-7, 1e-250
    )
    drawn = wg.sample(model, logs, 200, seed=seed)
    np.testing.assert_allclose(drawn.mean(axis=0), means, atol=0.2)
    assert (drawn @ logs > float(log_z) - 30).all()
    if (stand_in := thinning.thinned(model.__host__.solver.reduction, Rows.of(logs), 1e-11)) is None:
        return np.nan
    assert float(chances[states[:, ~stand_in.is_kept].any(axis=1)].sum()) <= stand_in.chance <= 1e-11
    return stand_in.is_kept.mean()


@pytest.mark.parametrize("count", [6, pytest.param(150, marks=pytest.mark.long)])
def test_every_quantity_through_a_stand_in(count, monkeypatch):
    monkeypatch.setattr(thinning, "_FEWEST_EDGES", 0)
    assert (np.array(list(map(check, range(count)))) < 0.6).mean() > 0.4


@pytest.mark.parametrize(("log_weights", "size"), [(True, 1e4), (False, 150)])
def test_frozen_dimers_round_odd_cycles_need_few_bits(log_weights, size):
    model = wg.Dimer(wg.Graph.lattice("triangular", (8, 8)), log_weights=log_weights)
    logs = size * np.random.default_rng(0).normal(size=model.weight_count)
    weights = logs if log_weights else np.exp(logs)
    with wg.limits(max_bits=1024):
        found, drawn = model.evaluate(weights, ["marginals"]), wg.sample(model, weights, 3, seed=0)
    exact = Contraction(Dimers(True).factors(64, model.graph.edge_indices))
    expected = exact.settle(Rows.of(logs), Demand(gradient=True))
    np.testing.assert_allclose(found.log_z, expected.log_z, 1e-10)
    np.testing.assert_allclose(found.marginals, expected.gradient, atol=1e-7)
    assert (drawn @ logs > expected.log_z - 30).all()
