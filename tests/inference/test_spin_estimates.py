import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import references as ref
import wickgraph as wg
from graphs import grid, mesh, random_multigraph


def random_grid(side, seed, coupling=1.0, field=0.3):
    rng, graph = np.random.default_rng(seed), grid(side)
    return wg.Ising(graph), rng.uniform(-coupling, coupling, graph.edge_count), rng.uniform(-field, field, side**2)


def exactly(model, couplings, fields):
    found = model.evaluate(couplings, ["marginals"], fields=fields, method="auto", atol=1e-6)
    return found.log_z[0], found.marginals[0]


def as_tables(graph, couplings, fields):
    """A vertex copies its spin to its edges."""
    degrees = np.bincount(graph.edge_indices.ravel())
    tables = [np.r_[np.exp(h), np.zeros(2**degree - 2), np.exp(-h)] for h, degree in zip(fields, degrees, strict=True)]
    return np.concatenate(tables), np.exp(couplings[:, None, None] * [[1, -1], [-1, 1]])


def test_spins_agree_with_their_tables(side):
    model, couplings, fields = random_grid(5, 0)
    found = side.approximate(side.Ising(model.graph), couplings / 2, fields=fields / 2, beta=2)
    tables, edge_tables = as_tables(model.graph, couplings, fields)
    general = wg.approximate(model.graph, tables, edge_tables=edge_tables)
    assert found.corrected and general.corrected and found.converged and not found.is_exact
    for name in ("bethe", "wick", "log_z", "last_correction"):
        assert getattr(found, name) == pytest.approx(getattr(general, name), abs=1e-8)
    assert found.bethe + wg.Wick(model.graph).evaluate(found.weights).log_z[0] == pytest.approx(found.wick)
    np.testing.assert_allclose(found.gauge[:, 0].swapaxes(1, 2) @ found.gauge[:, 1], edge_tables)
    assert len(found.to_pandas()) == 25


def test_it_uses_a_matrix_product_state():
    for seed, coupling in enumerate((0.3, 1, 3, 6)):
        model, couplings, fields = random_grid(12, seed, coupling)
        (log_z, means), found = exactly(model, couplings, fields), wg.approximate(model, couplings, fields=fields)
        assert found.corrected and abs(found.log_z - log_z) <= found.last_correction < 1e-6 * log_z
        assert np.abs(found.marginals - means).max() < 1e-3


@pytest.mark.parametrize("graph", [grid(5), mesh(16)], ids=["grid", "mesh"])
def test_marginals_are_the_slopes_of_the_corrected_estimate(graph):
    rng, model = np.random.default_rng(1), wg.Ising(graph)
    couplings, fields = rng.uniform(-0.8, 0.8, graph.edge_count), rng.uniform(-0.4, 0.4, graph.vertex_count)
    couplings[3], step = 0, 1e-5 * rng.normal(size=len(fields))
    down, found, up = (wg.approximate(model, couplings, fields=fields + n * step, given={2: 1}) for n in (-1, 0, 1))
    assert found.corrected and found.marginals @ step == pytest.approx((up.log_z - down.log_z) / 2, abs=1e-10)


def test_high_degrees_need_no_tables():
    rng = np.random.default_rng(0)
    for graph in (
        wg.Graph([*((0, n + 1) for n in range(40)), *((n + 1, (n + 1) % 40 + 1) for n in range(40))]),
        mesh(40),
    ):
        couplings, fields = rng.uniform(-0.4, 0.4, graph.edge_count), rng.uniform(-0.3, 0.3, graph.vertex_count)
        found = wg.approximate(wg.Ising(graph), couplings, fields=fields)
        errors = np.abs(
            np.array([found.log_z, found.wick, found.bethe]) - exactly(wg.Ising(graph), couplings, fields)[0]
        )
        assert found.corrected and (np.diff(errors) > 0).all() and errors[0] < errors[2] / 20


@pytest.mark.slow
def test_strong_couplings(data):
    for (instance,) in (wg.read(data / f"Grids_{number}.uai") for number in (12, 15)):
        model, couplings, fields = wg.Ising(instance.graph), instance.weights, instance.fields
        found, log_z = wg.approximate(model, couplings, fields=fields), exactly(model, couplings, fields)[0]
        assert found.converged and abs(found.wick - log_z) < max(abs(found.bethe - log_z) / 5, 1)
        assert abs(found.log_z - log_z) <= found.last_correction < 1e-3


@pytest.mark.parametrize("size", [0, 1e-300, 1, 300, 1e9])
def test_it_is_exact_without_fields_and_on_trees(size):
    rng, ring, chain = np.random.default_rng(0), grid(3), wg.Graph([(0, 1), (1, 2), (1, 3), (3, 3)], range(5))
    for graph, fields in ((ring, np.zeros(9)), (chain, rng.normal(size=5) * size)):
        couplings = rng.normal(size=graph.edge_count) * size
        log_z, spins, chances, _ = ref.ising_enumeration(graph, couplings, fields)
        found = wg.approximate(wg.Ising(graph), couplings, fields=fields)
        assert found.log_z == pytest.approx(log_z, rel=1e-10)
        np.testing.assert_allclose(found.marginals, chances @ spins, atol=2e-3)


@pytest.mark.parametrize("kind", ["grid", "strong", "torus", "multigraph"])
def test_the_gradient_passes_through_the_fixed_point(kind, side, x64):
    rng = np.random.default_rng(4)
    graph = {"torus": wg.Graph.lattice("square", (3, 3), True), "multigraph": random_multigraph(rng)}.get(kind, grid(4))
    model, given = side.Ising(graph), {graph.vertices[1]: -1} if kind != "strong" else None
    point = (
        rng.normal(size=(2, graph.edge_count)) * (3 if kind == "strong" else 0.6),
        0.9,
        rng.normal(size=(2, graph.vertex_count)) / 3,
    )
    function = jax.jit(lambda *own: model.approximate_log_z(*own, given=given).sum())
    slopes = jax.grad(function, (0, 1, 2))(*point)
    for place, slope in enumerate(slopes):
        step = 1e-5 * rng.normal(size=slope.shape)
        up, down = (function(*point[:place], point[place] + sign * step, *point[place + 1 :]) for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(float(np.sum(slope * step)), abs=1e-10)
    found = wg.approximate(wg.Ising(graph), point[0][0], False, fields=point[2][0], beta=0.9, given=given)
    assert jax.vmap(lambda *own: model.approximate_log_z(own[0], 0.9, own[1], given=given))(*point[::2])[
        0
    ] == pytest.approx(found.wick)
    np.testing.assert_allclose(found.marginals, np.clip(slopes[2][0] / 0.9, -1, 1), atol=1e-9)


def test_refusals():
    model = wg.Ising(grid(3))
    for code, call in {
        "invalid_weights": lambda: wg.approximate(model, np.ones((2, 12))),
        "unsupported_model": lambda: wg.approximate(wg.Dimer(grid(2)), np.ones(4)),
        "overflow": lambda: wg.approximate(model, 1e200),
        "invalid_request": lambda: wg.approximate(model, 1, edge_tables=np.ones((12, 2, 2))),
    }.items():
        with pytest.raises(wg.WickgraphError) as caught:
            call()
        assert caught.value.code == code


@pytest.mark.parametrize("disguise", ["none", "gauge", "a few negative bonds"])
def test_a_cold_magnet_does_not_freeze_into_the_wrong_domains(x64, disguise):
    graph, rng = grid(32), np.random.default_rng(2)
    fields, couplings = 4 * gaussian_filter(rng.normal(size=(32, 32)), 2).ravel(), np.full(graph.edge_count, 2.0)
    model, expected = wg.Ising(graph), 4186.467
    if disguise == "gauge":
        flips = rng.choice([-1, 1], 1024)
        fields, couplings = fields * flips, couplings * flips[graph.edge_indices].prod(axis=1)
    elif disguise != "none":
        couplings[[100, 900]] = -0.01
        expected -= 4.02
    found = wg.approximate(model, couplings, fields=fields)
    assert found.converged and found.log_z == pytest.approx(expected, abs=0.5 if "few" in disguise else 0.05)
    assert model.approximate_log_z(couplings, fields=fields) == pytest.approx(found.log_z, abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_an_estimate_is_never_below_the_state_that_its_marginals_point_to(seed):
    model, couplings, fields = random_grid(4, seed, coupling=10.0 ** (seed % 4), field=10.0 ** (seed % 3))
    found = wg.approximate(model, couplings, fields=fields)
    spins = np.sign(found.marginals)
    assert found.log_z >= couplings @ spins[model.graph.edge_indices].prod(axis=1) + fields @ spins - 1e-9
