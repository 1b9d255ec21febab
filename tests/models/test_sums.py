"""Long lists of correlations, and the derivatives of their weighted sums, against enumeration."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import softmax

import references as ref
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.autodiff.lists import FEWEST_LISTED
from wickgraph.models.ising import routes
from wickgraph.models.ising.decay import is_negligible
from wickgraph_service.client import Client

ALL_PAIRS = list(itertools.combinations(range(16), 2))
DIAGONALS = [pair for v in range(12) if v % 4 < 3 for pair in ((v, v + 5), (v + 1, v + 4))]


def enumerated(graph, couplings, products, given=None, fields=None):
    """The means, their Jacobian by the couplings, and the chances and statistics from which more can be had."""
    spins = ref.all_spins(graph.vertex_count).astype(float)
    for spin, value in (given or {}).items():
        spins = spins[spins[:, spin] == value]
    terms = spins[:, graph.edge_indices].prod(axis=2)
    chances = softmax(terms @ couplings + sum(h * spins[:, spin] for spin, h in (fields or {}).items()))
    values = np.stack([spins[:, list(each)].prod(axis=1) for each in products], axis=1)
    means, terms = chances @ values, terms - chances @ terms
    return means, (values - means).T @ (chances[:, None] * terms), (chances, terms, values - means)


@pytest.fixture
def pairs_alone(monkeypatch):
    """How many derivatives have taken sweeps of their own pair."""
    counts, settle = [0], routes.settle_pairs
    monkeypatch.setattr(routes, "settle_pairs", lambda *own: counts.append(len(own[2])) or settle(*own))
    monkeypatch.setattr("wickgraph.models.ising.sums._FEWEST_PAIRS", 8)
    return counts


@pytest.mark.parametrize("pairs", [DIAGONALS, ALL_PAIRS], ids=["chords", "minors"])
@pytest.mark.parametrize("size", [0, 1e-9, 0.5, "tied", 2, 12])
def test_the_gradient_of_a_sum(pairs, size, pairs_alone, x64):
    model, rng = wg.Ising(grid(4)), np.random.default_rng(1)
    couplings, factors = rng.normal(size=24), rng.normal(size=len(pairs))
    couplings = np.sign(couplings) / 2 if size == "tied" else couplings * size
    means, jacobian, _ = enumerated(model.graph, couplings, pairs)
    found, pull_back = jax.vjp(lambda own: model.correlations(own, pairs), couplings)
    np.testing.assert_allclose(found, means, rtol=1e-8, atol=1e-13)
    expected = factors @ jacobian
    np.testing.assert_allclose(pull_back(factors)[0], expected, atol=1e-7 * np.abs(expected).max() + 1e-12)
    assert size != 0.5 or sum(pairs_alone) == 0


@pytest.mark.parametrize(
    "options", [{"given": {0: -1, 1: 1}}, {"fields": {0: 0.3, 3: -0.7}}, {"given": {0: 1, 5: -1, 15: 1}}]
)
def test_any_products_in_a_batch_with_evidence_or_fields(options, x64):
    model, rng = wg.Ising(grid(4)), np.random.default_rng(2)
    products = [*ALL_PAIRS[::3], (2, 9), (9, 2), (4, 4), (7,), (1, 2, 6), (2, 3, 8, 13)]
    couplings, factors = rng.normal(size=(2, 24)), rng.normal(size=len(products))
    total = jax.value_and_grad(lambda own: model.correlations(own, products, 0.6, **options) @ factors)
    for row, value, gradient in zip(couplings, *jax.jit(jax.vmap(total))(couplings), strict=True):
        fields = {spin: 0.6 * h for spin, h in options.get("fields", {}).items()}
        means, jacobian, _ = enumerated(model.graph, 0.6 * row, products, options.get("given"), fields)
        assert value == pytest.approx(means @ factors, abs=1e-10)
        np.testing.assert_allclose(gradient, 0.6 * factors @ jacobian, atol=1e-9)


def small_case():
    """None of its pairs is an edge, whose mean would come from the gradient of ln Z."""
    model = wg.Ising(mesh(9))
    pairs = [pair for pair in itertools.combinations(range(9), 2) if pair not in model.graph.edges]
    assert len(pairs) >= FEWEST_LISTED
    couplings, factors = (np.random.default_rng(3).normal(size=count) / 2 for count in (model.weight_count, len(pairs)))
    _, jacobian, (chances, terms, values) = enumerated(model.graph, couplings, pairs)
    return model, pairs, couplings, factors, jacobian, terms.T @ ((chances * (values @ factors))[:, None] * terms)


@pytest.mark.slow
def test_jacobians_and_hessians_in_jax(x64):
    model, pairs, couplings, factors, jacobian, hessian = small_case()
    for transform in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(transform(model.correlations)(couplings, pairs), jacobian, atol=1e-10)
    for outer, inner in itertools.product((jax.jacfwd, jax.jacrev), repeat=2):
        found = outer(inner(lambda own: model.correlations(own, pairs) @ factors))(couplings)
        np.testing.assert_allclose(found, hessian, atol=1e-9)


@pytest.mark.slow
def test_jacobians_and_hessians_in_pytorch():
    torch = pytest.importorskip("torch")
    model, pairs, couplings, factors, jacobian, hessian = small_case()
    couplings, factors = torch.tensor(couplings), torch.tensor(factors)

    def means(own):
        return wg.torch.distribution(model, own).correlations(pairs)

    transforms = torch.func.jacfwd, torch.func.jacrev
    np.testing.assert_allclose(
        torch.autograd.functional.jacobian(means, couplings, vectorize=True), jacobian, atol=1e-10
    )
    for outer, inner in itertools.product(transforms, repeat=2):
        np.testing.assert_allclose(inner(means)(couplings), jacobian, atol=1e-10)
        np.testing.assert_allclose(outer(inner(lambda own: means(own) @ factors))(couplings), hessian, atol=1e-9)
    along = torch.func.jacfwd
    assert along(along(along(lambda scale: means(scale * couplings)[-2])))(
        torch.tensor(1.0, dtype=torch.float64)
    ).isnan()


def test_a_sum_over_http(server, x64):
    rng = np.random.default_rng(4)
    couplings, factors = rng.normal(size=24) / 2, rng.normal(size=len(ALL_PAIRS))
    means, jacobian, _ = enumerated(grid(4), couplings, ALL_PAIRS)
    with Client(server.url) as client:
        model = client.Ising(grid(4))
        value, gradient = jax.value_and_grad(lambda own: model.correlations(own, ALL_PAIRS) @ factors)(couplings)
    assert value == pytest.approx(means @ factors, abs=1e-10)
    np.testing.assert_allclose(gradient, factors @ jacobian, atol=1e-9)


def test_tiny_correlations_along_long_lines_cost_the_sum_no_digits(pairs_alone, x64):
    """In a chain a correlation is a product of tanh K, down to 1e-14 here."""
    model, rng = wg.Ising([(v, v + 1) for v in range(24)]), np.random.default_rng(5)
    pairs, couplings = np.array(list(itertools.combinations(range(25), 2))), rng.uniform(0.2, 0.35, 24)
    factors, on_path = rng.normal(size=len(pairs)), (pairs[:, :1] <= np.arange(24)) & (np.arange(24) < pairs[:, 1:])
    means = np.where(on_path, np.tanh(couplings), 1).prod(axis=1)
    found, pull_back = jax.vjp(lambda own: model.correlations(own, pairs), couplings)
    np.testing.assert_allclose(found, means, rtol=1e-9)
    np.testing.assert_allclose(pull_back(factors)[0], factors * means @ on_path * 2 / np.sinh(2 * couplings), rtol=1e-7)
    assert 0 < sum(pairs_alone) == np.count_nonzero(means < 1e-8)


@pytest.mark.parametrize("size", [0.01, 0.1, 0.3])
def test_no_correlation_passes_the_bound_on_its_decay(size):
    graph = wg.Graph([*grid(2, 7).edges, (0, 1), (3, 3)])
    couplings = size * np.random.default_rng(6).uniform(0.5, 1, graph.edge_count)
    means = enumerated(graph, couplings, [(0, spin) for spin in range(14)])[0]
    for spin in np.flatnonzero(means > 1e-10):
        proved = partial(is_negligible, graph.edge_indices, -couplings, 0, np.array([spin]))
        assert not proved(0.9999 * means[spin])[0] and (spin == 0 or proved(3 * means[spin])[0])
