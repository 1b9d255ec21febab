"""method="mps", against contraction where a graph is narrow and the Pfaffian where it has no fields."""

import itertools

import jax
import numpy as np
import pytest

import all_states
import sweep_mps
import wickgraph as wg
from graphs import K5, mesh
from wickgraph.routes.mps import sums

ROUGH = {"method": "mps", "tolerance": 1e-6, "atol": 1e-4}


def random_fields(graph, size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return wg.Ising(graph), rng.uniform(-size, size, graph.edge_count), rng.uniform(-0.3, 0.3, graph.vertex_count)


@pytest.mark.parametrize("seeds", [(1, 2, 4), pytest.param(range(5, 30), marks=pytest.mark.slow)])
def test_some_of_the_sweep(seeds):
    kinds = [sweep_mps.outcome(seed)[0] for seed in seeds]
    assert "wrong" not in kinds and kinds.count("right") > 0.8 * len(kinds)


@pytest.mark.parametrize("graph", [wg.Graph.lattice("square", (10, 10)), mesh(70)], ids=["grid", "mesh"])
def test_every_output_with_evidence(graph, side):
    _, couplings, fields = random_fields(graph)
    model, outputs = side.Ising(graph), ["grad", "marginals", "correlations", "hvp"]
    options = {"fields": [fields, -2 * fields], "given": {33: 1, 47: -1}, "pairs": [(0, 55)], "vectors": couplings}
    exact = model.evaluate(couplings, outputs, method="auto", **options)
    found = model.evaluate(couplings, outputs, **ROUGH, **options)
    assert found.method == "mps" and (np.abs(found.log_z - exact.log_z) <= found.error + exact.error).all()
    for name in outputs:
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=1e-4)


def test_a_refusal_tells_the_error_that_was_reached():
    model, couplings, fields = random_fields(mesh(600), 3)
    with wg.limits(seconds=3), pytest.raises(wg.LimitError) as refusal:
        model.evaluate(couplings, fields=fields, method="mps", tolerance=1e-14)
    assert refusal.value.code == "precision_limit" and refusal.value.details["error"] > 1e-12


@pytest.mark.slow
def test_evidence_that_leaves_a_ragged_graph():
    """With 40% of the spins fixed, the rest barely hangs together, and the sweeps do not agree at any bond."""
    model, couplings, fields = random_fields(wg.Graph.lattice("square", (32, 32)))
    options = {"fields": fields, "given": np.random.default_rng(0).choice([0, 0, 0, 1, -1], (3, 1024))}
    found, exact = (model.evaluate(couplings, ["marginals"], method=each, **options) for each in ("mps", "auto"))
    np.testing.assert_allclose(found.marginals, exact.marginals, atol=1e-7)
    samples = wg.sample(model, couplings, 300, seed=0, method="mps", batched=True, **options)
    assert np.abs(samples.mean(axis=1) - exact.marginals).max() < 0.3


def test_it_is_named_and_never_chosen():
    model, couplings, fields = random_fields(wg.Graph.lattice("square", (40, 40)))
    for method in ("pfaffian", "auto"):
        with pytest.raises(wg.WickgraphError, match='method="mps"'):
            model.evaluate(couplings, fields=fields, method=method)
    with pytest.raises(wg.WickgraphError, match='method="mps"'):
        wg.Potts(model.graph, 3).evaluate(couplings)
    with pytest.raises(wg.NotPlanarError, match="auto"):
        wg.Ising(K5).evaluate(1, method="mps")


def test_samples_and_a_best_state():
    model, couplings, fields = random_fields(wg.Graph.lattice("square", (12, 12)), 2)
    exact = model.evaluate(couplings, ["marginals", "grad"], fields=fields, method="auto")
    samples = wg.sample(model, couplings, 1000, seed=0, fields=fields, method="mps", dtype=float)
    assert np.abs(samples.mean(axis=0) - exact.marginals).max() < 0.13
    assert np.abs(samples[:, model.graph.edge_indices].prod(axis=2).mean(axis=0) - exact.grad).max() < 0.13
    found, best = (wg.ground_state(model, couplings, fields=fields, method=each) for each in ("mps", "auto"))
    assert found.energy == pytest.approx(best.energy) and (found.state == best.state).all() and found.error >= 0


def test_under_jit_and_as_a_distribution(x64):
    model, couplings, fields = random_fields(wg.Graph.lattice("square", (8, 8)))

    def quantities(own, method):
        distribution = model.distribution(couplings, fields=own, method=method)
        return distribution.log_prob(np.ones(64)) + distribution.entropy() + distribution.mean()[9]

    found, exact = (jax.jit(jax.value_and_grad(quantities), static_argnums=1)(fields, each) for each in ("mps", "auto"))
    for one, other in zip(found, exact, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)
    heats = [wg.thermodynamics(model, couplings, beta=[1], fields=fields, method=each) for each in ("mps", "auto")]
    assert heats[0].specific_heat == pytest.approx(heats[1].specific_heat, rel=1e-6)
    edges, counts = model.graph.edge_indices[None], np.array([64])
    many = wg.log_z_many(edges, couplings[None], fields[None], vertex_counts=counts, method="mps")
    assert many[0] == pytest.approx(heats[1].log_z[0])


@pytest.mark.slow
def test_a_fit_with_fields_on_a_wide_grid():
    model, couplings, fields = random_fields(wg.Graph.lattice("square", (24, 24)), 0.4)
    moments = model.evaluate(couplings, ["grad", "marginals"], fields=fields, method="mps")
    found = wg.fit(model, moments=np.r_[moments.grad[0], moments.marginals[0]], fields=True, method="mps")
    assert found.converged
    np.testing.assert_allclose(np.r_[found.weights, found.fields], np.r_[couplings, fields], atol=1e-3)


def test_monomers_with_dimers_and_square_ice():
    """The counts are those of OEIS A028420, and of contraction."""
    graph = wg.Graph.lattice("square", (7, 7))
    tables = np.concatenate([all_states.assignments(len(own)).sum(axis=1) < 2 for own in graph.rotation])
    assert np.exp(wg.Tables(graph).evaluate(tables * 1.0, method="mps").log_z) == pytest.approx(
        11945257052321, rel=1e-8
    )
    assert wg.Ice(graph).evaluate(method="mps").log_z == pytest.approx(wg.Ice(graph).evaluate(method="auto").log_z)
    ice = [
        [
            abs(2 * sum(bit ^ end % 2 for bit, end in zip(bits, own, strict=True)) - len(own)) < 2
            for bits in itertools.product((0, 1), repeat=len(own))
        ]
        for own in all_states.ref.ends_by_edge(graph)
    ]
    found, exact = (wg.Tables(graph).evaluate(np.concatenate(ice) * 1.0, method=each) for each in ("mps", "auto"))
    assert found.log_z == pytest.approx(exact.log_z, abs=1e-8)


@pytest.mark.parametrize("name", ["Grids_12", "Grids_15"])
@pytest.mark.slow
def test_the_public_grids(name, data):
    (instance,) = wg.read(next(data.rglob(f"{name}.uai")))
    model, weights, fields = wg.Ising(instance.graph), instance.weights, instance.fields
    found, exact = (model.evaluate(weights, ["marginals"], fields=fields, method=each) for each in ("mps", "auto"))
    np.testing.assert_allclose(found.marginals, exact.marginals, atol=1e-7)
    found, exact = (wg.ground_state(model, weights, fields=fields, method=each) for each in ("mps", "auto"))
    assert (found.state == exact.state).all()


@pytest.mark.slow
def test_the_specific_heat_at_a_critical_point():
    model = wg.Ising(wg.Graph.lattice("square", (24, 24)))
    found = wg.thermodynamics(model, 1, beta=[0.3, 0.44], method="mps", tolerance=1e-4)
    np.testing.assert_allclose(found.specific_heat, wg.thermodynamics(model, 1, beta=[0.3, 0.44]).specific_heat, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["triangular", "kagome"])
def test_both_directions_suit_a_slanted_lattice(name, monkeypatch):
    """A line that folds round a corner of the rhombus would need a bond of over 64."""
    monkeypatch.setattr(sums, "BONDS", sums.BONDS[:5])
    model, couplings, _ = random_fields(wg.Graph.lattice(name, (24, 24)), 0.5)
    found = model.evaluate(couplings, ["grad"], method="mps", tolerance=1e-8, atol=1e-5)
    np.testing.assert_allclose(found.grad, model.evaluate(couplings, ["grad"]).grad, atol=1e-5)


def test_evidence_that_no_colouring_meets():
    """Vertex 21 has neighbours of all three colours, which takes two steps to see."""
    model = wg.Potts(wg.Graph.lattice("square", (20, 20)), 3, tables=True)
    proper = np.tile(np.where(np.eye(3), -np.inf, 0).ravel(), model.graph.edge_count)
    options = {"given": {1: 0, 20: 1, 22: 2}, **ROUGH}
    found = model.evaluate(proper, **options)
    assert (found.sign[0], found.log_z[0]) == (0, -np.inf)
    for operation in (wg.sample, wg.ground_state):
        with pytest.raises(wg.WickgraphError) as refusal:
            operation(model, proper, **options)
        assert refusal.value.code == "no_matching"
    same = model.evaluate(proper, ["correlations"], pairs=[(5, 6), (5, 7)], **ROUGH).correlations[0]
    assert same[0] == 0 and 0.4 < same[1] < 0.7


def test_ice_of_higher_degree():
    model, options = wg.Ice(wg.Graph.lattice("triangular", (3, 3))), {"given": {0: 1}, "method": "mps"}
    terms = all_states.of_ice(model.graph).given({0: 1})
    found = model.evaluate(outputs=["marginals"], **options)
    np.testing.assert_allclose([np.exp(found.log_z[0]), *found.marginals[0]], [terms.z, *terms.mean(terms.states)])
    wheel = wg.Ice([(9, n) for n in range(9)] + [(n, (n + 1) % 9) for n in range(9)])
    with pytest.raises(wg.WickgraphError, match="up to degree 8"):
        wheel.evaluate(method="mps")


@pytest.mark.slow
@pytest.mark.parametrize(("side", "beta", "tolerance"), [(3, 40, 1e-7), (14, 2, 1e-3)])
def test_a_small_specific_heat(side, beta, tolerance):
    model, _, fields = random_fields(wg.Graph.lattice("square", (side, side)))
    options = {"beta": beta, "fields": 5 * fields}
    found = wg.thermodynamics(model, 1, method="mps", tolerance=tolerance, **options)
    exact = wg.thermodynamics(model, 1, method="auto", **options)
    np.testing.assert_allclose(found.specific_heat, exact.specific_heat, rtol=tolerance)
