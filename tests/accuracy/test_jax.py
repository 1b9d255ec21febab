from functools import partial

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid
from processes import run_python

GRAPH = grid(2, 3)
COUPLINGS = np.random.default_rng(0).normal(size=(19, 7))


def enumerated(couplings):
    return jax.nn.logsumexp(ref.ising_enumeration(GRAPH, COUPLINGS[0])[3].astype(float) @ couplings)


TRANSFORMATIONS = {
    "eager": lambda f: f(COUPLINGS[0]),
    "grad": lambda f: jax.grad(f)(COUPLINGS[0]),
    "jvp": lambda f: jax.jvp(f, (COUPLINGS[0],), (COUPLINGS[1],)),
    "vmap of vmap": lambda f: jax.vmap(jax.vmap(f), in_axes=1)(COUPLINGS[:6].reshape(2, 3, 7)),
    "jit of vmap of grad": lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))(COUPLINGS),
    "grad of jit": lambda f: jax.grad(jax.jit(lambda rows: jax.vmap(f)(rows).sum()))(COUPLINGS[:2]),
    "hessian": lambda f: jax.hessian(f)(COUPLINGS[0]),
    "scan": lambda f: jax.grad(lambda rows: jax.lax.scan(lambda total, row: (total + f(row), None), 0.0, rows)[0])(
        COUPLINGS
    ),
    "grad of grad": lambda f: jax.grad(lambda w: jax.grad(f)(w)[0])(COUPLINGS[0]),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize(
    ("side", "checked"), [("library", True), ("library", False), ("client", True)], indirect=["side"]
)
def test_transformations_agree_with_enumeration(x64, name, side, checked):
    log_z = partial(side.Ising(GRAPH).log_z, checked=checked)
    got, expected = (jax.tree.leaves(TRANSFORMATIONS[name](f)) for f in (log_z, enumerated))
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-11)


@pytest.mark.quick
def test_other_models_and_complex_weights_under_grad(x64, side):
    rng = np.random.default_rng(1)
    for model in (side.Wick(GRAPH), side.Dimer(GRAPH), side.Dimer(GRAPH, log_weights=True), side.Ising(GRAPH)):
        for weights in (
            rng.normal(size=model.weight_count),
            rng.normal(size=(model.weight_count, 2)) @ [1, 1j],
        ):
            checked = model.evaluate(weights, ["grad"])
            np.testing.assert_allclose(jax.grad(model.log_z)(weights), checked.grad[0], atol=1e-10)
            np.testing.assert_allclose(model.log_z_with_error(weights).sign, checked.sign[0], atol=1e-10)


def test_the_error_estimate_shows_a_cold_row_under_jit(x64):
    model = wg.Ising(nx.cycle_graph(3))
    estimate = jax.jit(model.log_z_with_error)(-jnp.ones(3), jnp.array([1.0, 12.0, 30.0]))
    exact = np.array([ref.ising_log_z(model.graph, -beta * np.ones(3)) for beta in (1, 12, 30)])
    assert estimate.error[0] < 1e-12 and estimate.error[1] > 1e-8 and estimate.error[2] == np.inf
    assert (np.abs(estimate.log_z - exact)[:2] <= estimate.error[:2]).all()


@pytest.mark.quick
def test_a_vanishing_sector_under_jit(x64, side):
    graph, critical = wg.Graph.lattice("square", (3, 3), periodic=True), np.full(18, np.log(1 + 2**0.5) / 2)
    _, _, probabilities, products = ref.ising_enumeration(graph, critical)
    np.testing.assert_allclose(
        jax.jit(jax.grad(side.Ising(graph).log_z))(critical), probabilities @ products, atol=1e-12
    )


def test_float32_is_computed_in_float64_unless_unchecked(backend):
    model, couplings = wg.Ising(nx.cycle_graph(3)), np.float32([[-1, -1, -1], [-9, -9, -9.5]])
    expected = model.evaluate(couplings, ["grad"])
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(model.log_z)))(couplings)
    assert value.dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(np.c_[value, gradient], np.c_[expected.log_z, expected.grad], rtol=2e-7)
    with pytest.warns(UserWarning, match="float32"):
        assert jax.jit(partial(model.log_z, checked=False))(couplings[0]) == pytest.approx(expected.log_z[0], rel=1e-5)


@pytest.mark.parametrize("model", [wg.Ising(grid(20)), wg.Wick([(0, 1)] * 130)])
def test_the_unchecked_sweep_lowers_for_cuda_without_callbacks(model, x64):
    function = jax.jit(jax.vmap(jax.value_and_grad(partial(model.log_z, checked=False))))
    text = jax.export.export(function, platforms=["cuda"])(jnp.zeros((4, model.weight_count))).mlir_module()
    assert "stablehlo.custom_call" not in text and "stablehlo.scatter" not in text


def test_an_exported_program_gives_nan_where_it_would_need_the_host(x64):
    model, rows = wg.Ising([(0, 1), (1, 2), (2, 0)]), -np.array([[0.5] * 3, [30.0] * 3])
    function = jax.jit(jax.vmap(lambda row: (*jax.value_and_grad(model.log_z)(row), jax.hessian(model.log_z)(row))))
    with pytest.warns(UserWarning, match="cannot call the host"):
        exported = jax.export.export(function, platforms=["cpu", "cuda"])(rows)
    for found, expected in zip(exported.call(rows), function(rows), strict=True):
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-12)
        assert np.isnan(found[1]).all() and np.isfinite(expected[1]).all()


@pytest.mark.parametrize(
    "costly_backend",
    [pytest.param("numba", marks=pytest.mark.quick), pytest.param("jax", marks=pytest.mark.slow)],
    indirect=True,
)
def test_cold_glasses_under_jit(x64, costly_backend):
    model = wg.Ising(grid(32 if costly_backend == "numba" else 5))
    couplings, betas = np.random.default_rng(2).choice([-1.0, 1], model.weight_count), np.array([1.0, 5, 10])
    function = jax.value_and_grad(lambda model, couplings, beta: model.log_z(couplings, beta), argnums=(1, 2))
    value, (gradient, by_beta) = jax.jit(jax.vmap(function, (None, None, 0)))(model, couplings, betas)
    expected = model.evaluate(couplings, ["grad"], beta=betas)
    np.testing.assert_allclose(value, expected.log_z, rtol=2e-10)
    np.testing.assert_allclose(gradient, expected.grad, atol=2e-6)
    np.testing.assert_allclose(by_beta, expected.grad @ couplings / betas, rtol=1e-7)


def test_many_rows_that_fail_on_the_device_are_mended(x64, monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "jax")
    model, betas = wg.Ising(nx.cycle_graph(3)), np.random.default_rng(0).choice([1.0, 30], 100)
    function = jax.jit(lambda betas: model.log_z(-jnp.ones(3), betas))
    for each in (betas, np.ones(100)):
        np.testing.assert_allclose(function(each), np.log(6 * np.exp(each) + 2 * np.exp(-3 * each)))


@pytest.mark.slow
def test_second_derivatives_and_correlations_in_the_cold(x64, side):
    model, pairs = side.Ising(graph := wg.Graph(nx.complete_graph(4))), [(0, 1), (2, 3), (1, 1)]
    point, (_, spins, _, products) = np.append(-1 - COUPLINGS[0, :6] / 50, 15), ref.ising_enumeration(graph, np.ones(6))

    def by_enumeration(point):
        exponents = point[-1] * (products * 1.0) @ point[:-1]
        return jnp.append(jax.nn.softmax(exponents) @ spins[:, pairs].prod(axis=2), jax.nn.logsumexp(exponents))

    def checked(point):
        return jnp.append(model.correlations(point[:-1], pairs, point[-1]), model.log_z(point[:-1], point[-1]))

    for transformation in (jax.jit, jax.jacrev, lambda f: jax.jit(jax.hessian(f))):
        np.testing.assert_allclose(transformation(checked)(point), transformation(by_enumeration)(point), atol=1e-5)


@pytest.mark.slow
def test_third_derivatives_are_right_or_nan(x64, side):
    model = side.Ising([(0, 1), (1, 2), (2, 0)])
    third = jax.jacfwd(jax.grad(jax.grad(lambda beta: model.log_z(-jnp.ones(3), beta))))
    assert third(0.5) == pytest.approx(
        jax.grad(jax.grad(jax.grad(lambda b: jnp.log(6 * jnp.exp(b) + 2 * jnp.exp(-3 * b)))))(0.5)
    )
    assert np.isnan(third(30.0))


def test_a_row_that_cannot_be_settled_gives_nan_and_a_warning(x64, costly_backend):
    model, rows = wg.Ising(nx.cycle_graph(3)), -np.array([[1.0], [30], [np.nan], [2]]) * np.ones(3)
    with wg.limits(max_bits=53), pytest.warns(UserWarning, match="2 of 4 rows.*precision"):
        values = np.asarray(jax.jit(model.log_z)(rows))
    assert np.isnan(values).tolist() == [False, True, True, False]


def test_one_row_that_overflows_leaves_the_others(x64, side):
    rows = np.array([[1.0], [1e308], [2]]) * np.ones(3)
    with pytest.warns(UserWarning, match="1 of 3 rows"):
        values = np.asarray(jax.jit(lambda model, rows: model.log_z(rows))(side.Ising(nx.cycle_graph(3)), rows))
    assert np.isnan(values).tolist() == [False, True, False]


def test_evaluate_on_traced_values_says_what_to_use():
    with pytest.raises(wg.WickgraphError, match="use log_z"):
        jax.jit(lambda weights: wg.Ising(GRAPH).evaluate(weights).log_z)(COUPLINGS)


SHARDED = """
import functools, jax, numpy as np, wickgraph as wg
jax.config.update("jax_enable_x64", True)
model, rows = wg.Ising([(0, 1), (1, 2), (2, 0)]), -np.linspace(0.1, 20, 24).reshape(8, 3)
expected, by_row = model.evaluate(rows, ["grad"]), jax.P("rows")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ["rows"])
shard = functools.partial(jax.shard_map, mesh=mesh, in_specs=by_row, out_specs=by_row)
for checked, count in ((True, 8), (False, 1)):
    sharded = shard(functools.partial(model.log_z, checked=checked))
    np.testing.assert_allclose(jax.jit(sharded)(rows)[:count], expected.log_z[:count])
    np.testing.assert_allclose(jax.jit(jax.grad(lambda rows: sharded(rows).sum()))(rows)[:count], expected.grad[:count])
np.testing.assert_allclose(shard(model.log_z)(rows), expected.log_z)
explicit = jax.device_put(rows, jax.NamedSharding(jax.make_mesh((4,), ("rows",)), by_row))
for function in (model.log_z, jax.jit(model.log_z), jax.jit(lambda rows: model.log_z(rows / 2, 2 + 0 * rows[:, 0]))):
    np.testing.assert_allclose(found := function(explicit), expected.log_z)
    assert found.sharding.spec == by_row
np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(model.log_z)))(explicit), expected.grad)
partly = jax.device_put(rows, jax.NamedSharding(jax.make_mesh((2, 2), ("rows", "others")), by_row))
np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(model.log_z)))(partly), expected.grad)
questions = [
    lambda own: own.log_z + own.entropy() + own.log_prob(np.array([1, -1, 1])) + own.kl(own),
    lambda own: own.mean(),
    lambda own: own.log_prob(own.mode()) + own.sample(jax.random.key(0)).prod(axis=-1) ** 2,
]
for ask in questions:
    function = lambda rows: ask(model.distribution(rows))
    for found in (function(partly), jax.jit(function)(partly)):
        np.testing.assert_allclose(found, function(rows), atol=1e-9)
with jax.checking_leaks():
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(model.log_z)))(rows[:3]), expected.grad[:3])
print(len(jax.devices()))
"""


@pytest.mark.slow
@pytest.mark.quick
def test_shard_map(costly_backend):
    assert run_python(SHARDED, JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_force_host_platform_device_count=4") == ["4"]


def test_evaluate_on_constants_inside_jit_leaves_no_tracer_behind(backend):
    model = wg.Ising(nx.cycle_graph(17))
    inside = jax.jit(lambda x: x + model.evaluate(np.ones(17)).log_z[0])(0.0)
    assert model.evaluate(np.ones(17)).log_z[0] == pytest.approx(float(inside), rel=1e-6)
