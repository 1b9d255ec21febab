"""`distribution` and the other JAX functions with fields and evidence, here and over HTTP, against enumeration."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import wickgraph as wg
from enumeration import matchings, spin_states
from graphs import grid

TORUS = wg.Graph.lattice("square", (3, 3), periodic=True)
CASES = {
    "a face": (grid(3), [0, 1, 5], None, "pfaffian"),
    "a torus with evidence": (TORUS, [], np.array([1, 0, 0, 0, -1, 0, 0, 0, 0]), "pfaffian"),
    "no field": (TORUS, [], None, "pfaffian"),
    "all fields": (grid(3), list(range(9)), np.array([0, 0, -1, 0, 0, 0, 0, 0, 0]), "auto"),
    "some fields off the plane": (wg.Graph(nx.complete_graph(7)), [2], None, "auto"),
}


def assert_alike(found, expected, atol=1e-8):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=atol)


@pytest.mark.parametrize("name", CASES)
def test_ising(name, side, x64):
    graph, spins, given, method = CASES[name]
    model, rng = side.Ising(graph), np.random.default_rng(0)
    point = rng.normal(size=graph.edge_count) / 2, 0.8, rng.normal(size=len(spins))
    truth = spin_states(graph, point[0], given=given)
    states, products = truth.states * 1.0, [(0, 5), (0, 1), (2,), (0, 3, 4, 6)]

    def distribution(model, couplings, beta, fields):
        return model.distribution(couplings, beta, dict(zip(spins, fields, strict=True)), method=method, given=given)

    def found(*point):
        own = distribution(model, *point)
        return own.log_z, own.log_prob(states[:3]), own.entropy(), own.mean(), own.correlations(products)

    def expected(couplings, beta, fields):
        logs = beta * (truth.statistics * 1.0 @ couplings + states[:, spins] @ fields)
        log_p = jax.nn.log_softmax(logs)
        values = np.stack([states[:, each].prod(axis=1) for each in products], axis=1)
        return (
            jax.nn.logsumexp(logs),
            log_p[:3],
            -jnp.exp(log_p) @ log_p,
            jnp.exp(log_p) @ states,
            jnp.exp(log_p) @ values,
        )

    assert_alike(found(*point), expected(*point))
    assert_alike(*(jax.jit(jax.jacfwd(each, (0, 1, 2)))(*point) for each in (found, expected)), atol=1e-6)
    fields = np.zeros(graph.vertex_count)
    fields[spins] = point[2]
    truth, own = spin_states(graph, point[0], 0.8, fields, given), distribution(model, *point)
    truth.assert_drawn_from(np.asarray(jax.jit(lambda each, key: each.sample(key, (900,)))(own, jax.random.key(0))))
    keys = jax.random.split(jax.random.key(1), 300)
    truth.assert_drawn_from(drawn := np.asarray(jax.vmap(own.sample)(keys)))
    np.testing.assert_array_equal(own.sample(keys[7]), drawn[7])
    mode = jax.jit(lambda model: distribution(model, *point).mode())(model)
    assert truth.chances_of([np.asarray(mode)]) == pytest.approx(truth.chances.max())


def test_divergences_between_graphs(side, x64):
    rng, whole = np.random.default_rng(1), wg.Graph(nx.complete_graph(6))
    couplings, fields, own = rng.normal(size=15), rng.normal(size=6), rng.normal(size=(2, 7))
    target = side.Ising(whole).distribution(couplings, fields=fields, method="auto")
    planar = side.Ising(grid(2, 3)).distribution(own, fields={0: 0.3})
    p, q = spin_states(whole, couplings, 1, fields), spin_states(grid(2, 3), own[1], 1, 0.3 * np.eye(6)[0])
    assert planar.kl(target)[1] == pytest.approx(q.mean(np.log(q.chances / p.chances)))
    assert target.kl(planar)[1] == pytest.approx(p.mean(np.log(p.chances / q.chances)))
    fixed = side.Ising(grid(2, 3)).distribution(own[1], fields={0: 0.3}, given={2: 1})
    assert planar.kl(fixed)[1] == np.inf and fixed.kl(planar)[1] == pytest.approx(-np.log(q.mean(q.states[:, 2] > 0)))
    np.testing.assert_allclose(jax.vmap(lambda each: each.entropy())(planar), planar.entropy())


@pytest.mark.parametrize(
    "graph", [grid(3, 4), wg.Graph.lattice("square", (2, 4), periodic=True)], ids=["plane", "torus"]
)
def test_dimers(graph, side, x64):
    rng, model = np.random.default_rng(2), side.Dimer(graph)
    logs, given = rng.normal(size=graph.edge_count), -np.ones(graph.edge_count)
    weights, given[3] = np.exp(logs) * (np.arange(len(logs)) != 3), 0
    truth = matchings(graph, logs, given)

    @jax.jit
    def facts(weights, key):
        own = model.distribution(weights)
        return (
            own.log_prob(truth.states),
            own.mean(),
            own.entropy(),
            own.kl(model.distribution()),
            own.mode(),
            own.sample(key, 500),
        )

    *found, samples = facts(weights, jax.random.key(0))
    entropy, count = -truth.mean(np.log(truth.chances)), len(matchings(graph, logs).states)
    best = truth.states[truth.logs.argmax()]
    assert_alike(found, [np.log(truth.chances), truth.mean(truth.states), entropy, np.log(count) - entropy, best])
    truth.assert_drawn_from(np.asarray(samples))
    assert model.distribution().log_prob(np.ones(len(logs))) == -np.inf
    assert model.distribution().kl(model.distribution(weights)) == np.inf


def test_traced_fields_and_evidence_in_log_z(side, x64):
    rng, graph = np.random.default_rng(3), grid(3)
    model, couplings, fields = side.Ising(graph), rng.normal(size=12), rng.normal(size=9)
    given = rng.choice([-1, 0, 0, 1], (5, 9))
    truths = [spin_states(graph, couplings, 1, fields, each) for each in given]

    def log_z(fields, given):
        return model.log_z(couplings, fields=fields, given=given, method="auto")

    found = jax.jit(jax.vmap(jax.value_and_grad(log_z), (None, 0)))(fields, given)
    assert_alike(
        found, (np.array([each.log_z for each in truths]), np.array([each.mean(each.states) for each in truths]))
    )
    centred = truths[0].states - truths[0].mean(truths[0].states)
    assert_alike(jax.hessian(log_z)(fields, given[0]), (truths[0].chances[:, None] * centred).T @ centred)
    with pytest.raises(wg.WickgraphError, match=r"one face.*dict"):
        jax.grad(lambda fields: model.log_z(couplings, fields=fields))(fields)
    with pytest.warns(UserWarning, match="1 of 2 rows.*given"):
        assert np.isnan(jax.jit(log_z)(fields, np.r_[given[:1], 3 * given[:1]])).tolist() == [False, True]
    unchecked = model.log_z(couplings, given=given[1], checked=False)
    assert unchecked == pytest.approx(spin_states(graph, couplings, given=given[1]).log_z)


def test_a_state_that_cannot_be_had_is_an_error_or_nan(x64):
    impossible = wg.Dimer(grid(2)).distribution(given=[1, -1, 1, -1])
    with pytest.raises(wg.WickgraphError, match="no perfect matching"):
        impossible.mode()
    with pytest.warns(UserWarning, match="no perfect matching"):
        assert np.isnan(jax.jit(impossible.sample)(jax.random.key(0))).all()
    assert impossible.log_z == -np.inf


def test_float32_stays_float32():
    own = wg.Ising(grid(2)).distribution(np.ones(4, np.float32), fields={0: 0.5})
    assert {each.dtype for each in (own.mean(), own.entropy(), jax.jit(own.sample)(jax.random.key(0)))} == {
        np.dtype("f")
    }


@pytest.mark.slow
def test_inside_numpyro(x64):
    numpyro = pytest.importorskip("numpyro")
    model = wg.Ising(grid(3))

    class Spins(numpyro.distributions.Distribution):
        support, pytree_data_fields = numpyro.distributions.constraints.real_vector, ("inner",)

        def __init__(self, beta):
            self.inner = model.distribution(jnp.ones(12), beta)
            super().__init__(jnp.shape(beta), (9,))

        def sample(self, key, sample_shape=()):
            return self.inner.sample(key, sample_shape)

        def log_prob(self, value):
            return self.inner.log_prob(value)

    def program(spins=None):
        beta = numpyro.sample("beta", numpyro.distributions.Uniform(0, 1))
        with numpyro.plate("data", 60):
            numpyro.sample("spins", Spins(beta), obs=spins)

    data, betas = model.distribution(jnp.ones(12), 0.4).sample(jax.random.key(0), 60), np.linspace(0, 1, 201)
    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(program), num_warmup=100, num_samples=400, progress_bar=False)
    chain.run(jax.random.key(1), data)
    total = np.asarray(data)[:, model.graph.edge_indices].prod(axis=2).sum()
    posterior = jax.nn.softmax(
        np.array([beta * total - 60 * spin_states(grid(3), np.ones(12), beta).log_z for beta in betas])
    )
    assert float(chain.get_samples()["beta"].mean()) == pytest.approx(float(posterior @ betas), abs=0.01)
    assert numpyro.infer.Predictive(program, num_samples=3)(jax.random.key(2))["spins"].shape == (3, 60, 9)


CHAIN, C4 = wg.Ising([(0, 1), (1, 2)]), wg.Dimer([(0, 1), (1, 2), (2, 3), (3, 0)])


@pytest.mark.parametrize("clamp, dtype", [(1e17, "float64"), (1e6, "float32")])
def test_a_clamp_leaves_the_rest_alone(clamp, dtype, x64):
    chain, agree = CHAIN.distribution(np.array([clamp, 0.5], dtype)), 1 / (1 + np.exp(-1))
    assert chain.log_prob(np.ones(3)) == pytest.approx(np.log(agree / 2))
    assert chain.entropy() == pytest.approx(np.log(2) - agree * np.log(agree) - (1 - agree) * np.log(1 - agree))


def test_a_probability_is_never_above_1():
    couplings = np.random.default_rng(0).uniform(5, 15, (50, 12)).astype(np.float32)
    logs = wg.Ising(grid(3)).distribution(couplings, given={0: 1}).log_prob(np.ones(9))
    assert (logs <= 0).all() and (logs > -1e-5).all()


def test_dimer_weights_of_zero(x64):
    edges, first = [(0, 1)] * 3, np.array([1, 0, 0])
    slopes = jax.grad(lambda row: wg.Dimer(edges).distribution(row).log_prob(first))(np.array([1.0, 3, 0]))
    np.testing.assert_allclose(slopes, [0.75, -0.25, -0.25])
    masked = wg.Dimer(edges, log_weights=True).distribution(np.array([0, np.log(3), -np.inf]))
    np.testing.assert_allclose(masked.log_prob(np.eye(3)), [np.log(0.25), np.log(0.75), -np.inf])


def test_the_square_at_its_extremes(x64):
    assert C4.distribution(given={0: 1}).kl(C4.distribution(given={2: 1})) == 0
    np.testing.assert_allclose(C4.distribution(np.array([0, 1e-200, 1, 1e-200])).mean(), [0, 1, 0, 1])
    for row, means in (([0, 1e-200, 1, 1e-200], [0, 1, 0, 1]), ([10**400, 10**400, 1, 1], [0.5] * 4)):
        np.testing.assert_allclose(C4.evaluate(row, "marginals").marginals, [means])


def test_what_jit_cannot_refuse_is_nan_with_a_warning(x64):
    assert CHAIN.distribution(1.0).sample(jax.random.key(0), np.int64(2)).shape == (2, 3)
    with pytest.warns(UserWarning, match="not planar"):
        log_z = jax.jit(lambda given: wg.Ising(nx.complete_graph(6)).log_z(1.0, given=given))
        assert np.isnan(log_z(np.eye(6)[0]))


def test_traced_numbers_in_lists_of_dicts(x64):
    def log_z(one):
        weights, fields = [{(2, 1): one, (0, 1): 0.3}] * 2, [{2: one}, {0: 0.5}]
        return CHAIN.log_z(weights, fields=fields, given=[{1: one}, {0: -1}]) + CHAIN.log_z(1, given=[one, None, 0])

    np.testing.assert_allclose(jax.jit(log_z)(1.0), log_z(1.0))
