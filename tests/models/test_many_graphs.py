"""Graphs as data, and NumPyro's distribution, against enumeration."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import references as ref
import wickgraph as wg
from graphs import grid, mesh
from wickgraph_service.client import Client

COUNTS = np.array([7, 5, 8, 6, 3])


def minibatch(seed, size=0.5):
    """Fillers lie anywhere, and hold NaN. The last graph has no edge."""
    rng, edges = np.random.default_rng(seed), np.full((5, 20, 2), -1)
    for own, count in zip(edges, COUNTS[:-1], strict=False):
        listed = mesh(count, seed).edge_indices
        own[rng.permutation(20)[: len(listed)]] = listed
    fields = np.where(np.arange(8) < COUNTS[:, None], rng.normal(size=(5, 8)), np.nan)
    return edges, np.where(edges[..., 0] >= 0, size * rng.normal(size=(5, 20)), np.nan), fields


def enumerated(edges, weights, fields, count):
    """ln Z, its gradient and its Hessian, by the couplings and then the fields."""
    spins = np.pad(ref.all_spins(count), ((0, 0), (0, 9 - count))).astype(float)
    terms = np.c_[spins[:, edges].prod(axis=2), spins[:, :8]]
    logs = terms @ np.nan_to_num(np.r_[weights, fields])
    return logsumexp(logs), softmax(logs) @ terms, np.cov(terms.T, aweights=softmax(logs), bias=True)


@pytest.mark.parametrize("size", [0, 0.5, 40])
def test_one_compile_serves_all_graphs(size, x64):
    traces = []

    @jax.jit
    def step(edges, weights, counts):
        traces.append(None)
        values, pull_back = jax.vjp(lambda own: wg.log_z_many(edges, own, vertex_counts=counts), weights)
        return values, pull_back(np.ones(5))[0]

    for seed in range(3):
        edges, weights, _ = minibatch(seed, size)
        for *own, count, value, slopes in zip(edges, weights, COUNTS, *step(edges, weights, COUNTS), strict=True):
            log_z, gradient, _ = enumerated(*own, np.zeros(8), count)
            assert value == pytest.approx(log_z, rel=1e-10)
            np.testing.assert_allclose(slopes, gradient[:20], atol=1e-7)
    assert len(traces) == 1


@pytest.mark.parametrize("method", ["pfaffian", "auto"])
@pytest.mark.parametrize("is_remote", [False, True])
def test_fields_and_second_derivatives(method, is_remote, request, x64):
    side = Client(request.getfixturevalue("server").url) if is_remote else wg
    edges, weights, fields = minibatch(3)
    if method == "pfaffian":
        fields[:, 1:] *= 0
    point, along = np.c_[weights, fields], np.random.default_rng(0).normal(size=(5, 28))

    def total(point):
        return side.log_z_many(edges, point[:, :20], point[:, 20:], vertex_counts=COUNTS, method=method).sum()

    (value, slopes), (_, products) = jax.jvp(jax.value_and_grad(total), (point,), (along,))
    log_z, gradients, hessians = zip(*map(enumerated, edges, weights, fields, COUNTS), strict=True)
    assert value == pytest.approx(sum(log_z))
    np.testing.assert_allclose(slopes, gradients, atol=1e-9)
    np.testing.assert_allclose(products, np.einsum("gij,gj->gi", hessians, along), atol=1e-8)


def test_the_estimate_is_that_of_each_model(x64):
    edges, weights, fields = minibatch(4)
    found = wg.log_z_many(edges, weights, fields, vertex_counts=COUNTS, method="wick_estimate")
    used = edges[0, :, 0] >= 0
    model = wg.Ising(wg.Graph(edges[0, used], range(7)))
    assert found[0] == pytest.approx(float(model.approximate_log_z(weights[0, used], fields=fields[0, :7])))
    np.testing.assert_allclose(found, [own[0] for own in map(enumerated, edges, weights, fields, COUNTS)], atol=0.1)


def test_a_bad_graph_is_named_or_gives_nan_alone(x64):
    edges, weights, _ = minibatch(5)
    edges[1, 3], weights[1, 3] = (0, 5), 1
    with pytest.raises(wg.WickgraphError, match=r"edges\[1\]\[3\]"):
        wg.log_z_many(edges, weights, vertex_counts=COUNTS)
    edges[1], weights[1] = [(a, b) for a in range(5) for b in range(a)] + [(-1, -1)] * 10, 1
    with pytest.raises(wg.NotPlanarError, match=r"\[1\]"):
        wg.log_z_many(edges, weights, vertex_counts=COUNTS)
    with pytest.warns(UserWarning, match="1 of 5"):
        found = np.asarray(jax.jit(lambda own: wg.log_z_many(own, weights, vertex_counts=COUNTS))(edges))
    assert np.isnan(found).tolist() == [False, True, False, False, False]


@pytest.mark.slow
def test_graphs_as_data_in_pytorch():
    torch = pytest.importorskip("torch")
    edges, weights, fields = minibatch(6)
    point = torch.tensor(np.c_[weights, fields], requires_grad=True)
    wg.torch.log_z_many(
        torch.tensor(edges), point[:, :20], point[:, 20:], vertex_counts=COUNTS, method="auto"
    ).sum().backward()
    np.testing.assert_allclose(
        point.grad, [own[1] for own in map(enumerated, edges, weights, fields, COUNTS)], atol=1e-9
    )


@pytest.mark.parametrize("is_remote", [False, True])
def test_each_of_many_models_has_its_own_arguments(is_remote, request):
    side = Client(request.getfixturevalue("server").url) if is_remote else wg
    options = {
        "beta": [2, None, [1, 3], 1, 0.5, 1],
        "fields": [None, {0: 1}] + [None] * 4,
        "given": [None] * 5 + [{0: 1}],
    }
    results = side.evaluate_many([side.Ising([(0, 1)])] * 6, [[1.0]] * 6, **options)
    expected = 4 * np.cosh([2, 1, 1, 3, 1, 0.5, 1]) * [1, np.cosh(1), 1, 1, 1, 1, 0.5]
    np.testing.assert_allclose(np.concatenate([each.log_z for each in results]), np.log(expected))
    with pytest.raises(wg.WickgraphError, match="fields: expected 2"):
        side.evaluate_many([side.Ising([(0, 1)])] * 2, [[1], [1]], fields={0: 1, 1: 1})


@pytest.mark.slow
def test_a_site_of_a_numpyro_model_and_of_its_guide(x64):
    import numpyro
    from numpyro.infer import TraceGraph_ELBO
    from numpyro.infer.util import log_density

    planar, rng = wg.Ising(grid(2, 3)), np.random.default_rng(7)
    target, start = rng.normal(size=(2, 7)) / 2
    terms = ref.all_spins(6)[:, planar.graph.edge_indices].prod(axis=2).astype(float)

    def model(observed=None):
        with numpyro.plate("samples", 4):
            numpyro.sample("spins", wg.numpyro.distribution(planar, target), obs=observed)

    def guide():
        with numpyro.plate("samples", 4):
            numpyro.sample("spins", wg.numpyro.distribution(planar, numpyro.param("couplings", start)))

    def divergence(couplings):
        own, other = (jax.nn.log_softmax(terms @ each) for each in (couplings, target))
        return jax.numpy.exp(own) @ (own - other)

    found, _ = log_density(model, (ref.all_spins(6)[:4],), {}, {})
    assert found == pytest.approx(np.log(softmax(terms @ target))[:4].sum())
    loss = jax.jit(jax.grad(lambda own: TraceGraph_ELBO(500).loss(jax.random.key(0), own, model, guide)))
    np.testing.assert_allclose(loss({"couplings": start})["couplings"] / 4, jax.grad(divergence)(start), atol=0.15)
    both = (wg.numpyro.distribution(planar, each) for each in (start, target))
    assert jax.jit(lambda *own: numpyro.distributions.kl_divergence(*own))(*both) == pytest.approx(
        float(divergence(start))
    )
