import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import grid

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
    "grad of grad": lambda f: jax.grad(lambda w: jax.grad(f)(w)[0])(COUPLINGS[0]),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_agree_with_enumeration(x64, name):
    got, expected = (jax.tree.leaves(TRANSFORMATIONS[name](f)) for f in (wg.Ising(GRAPH).log_z, enumerated))
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-11)


@pytest.mark.quick
def test_other_models_and_complex_weights_under_grad(x64):
    rng = np.random.default_rng(1)
    for model in (wg.Wick(GRAPH), wg.Dimer(GRAPH), wg.Dimer(GRAPH, log_weights=True), wg.Ising(GRAPH)):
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
def test_a_vanishing_sector_under_jit(x64):
    graph, critical = wg.Graph.lattice("square", (3, 3), periodic=True), np.full(18, np.log(1 + 2**0.5) / 2)
    _, _, probabilities, products = ref.ising_enumeration(graph, critical)
    np.testing.assert_allclose(jax.jit(jax.grad(wg.Ising(graph).log_z))(critical), probabilities @ products, atol=1e-12)


def test_float32_warns_and_evaluate_ignores_it():
    model = wg.Ising(GRAPH)
    expected = ref.ising_log_z(GRAPH, COUPLINGS[0])
    with pytest.warns(UserWarning, match="float32"):
        assert jax.jit(model.log_z)(COUPLINGS[0]) == pytest.approx(expected, rel=1e-5)
    assert model.evaluate(COUPLINGS[0]).log_z[0] == pytest.approx(expected, rel=1e-14)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("model", "operation"), [(wg.Ising(grid(20)), "scatter"), (wg.Wick([(0, 1)] * 130), "dot_general")]
)
def test_lowers_for_cuda_without_callbacks(model, operation, x64):
    function = jax.jit(jax.vmap(jax.value_and_grad(model.log_z)))
    text = jax.export.export(function, platforms=["cuda"])(jnp.zeros((4, model.weight_count))).mlir_module()
    assert f"stablehlo.{operation}" in text and "stablehlo.custom_call" not in text


def test_evaluate_on_constants_inside_jit_leaves_no_tracer_behind(backend):
    model = wg.Ising(nx.cycle_graph(17))
    inside = jax.jit(lambda x: x + model.evaluate(np.ones(17)).log_z[0])(0.0)
    assert model.evaluate(np.ones(17)).log_z[0] == pytest.approx(float(inside), rel=1e-6)
