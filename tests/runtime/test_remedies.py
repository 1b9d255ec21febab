"""Each way out that a refusal names must work on the input that was refused."""

import re
from functools import partial

import jax
import networkx as nx
import numpy as np
import pytest

import wickgraph as wg
from graphs import grid

K6 = wg.Graph(nx.complete_graph(6))
NAMED = re.compile(r'method="auto"|`bound`|`approximate`|log_z|ground_state|l2|atol|Raise the limit|JAX\.')


def random_tables(graph, alphabet=2, rank=None):
    """With a rank of 2, only two of an edge's values have any weight."""
    rng, tables = np.random.default_rng(0), []
    for degree in np.bincount(graph.edge_indices.ravel()):
        tables.append(np.pad(rng.uniform(1, 1.5, [rank or alphabet] * degree), (0, alphabet - (rank or alphabet))))
    return np.concatenate([table.ravel() for table in tables])


def remedies_for(model, weights, **options):
    return {
        'method="auto"': lambda: model.evaluate(weights, **options | {"method": "auto"}).log_z,
        "`bound`": lambda: wg.bound(model, weights, fields=options.get("fields"), planar_only=True, count=2).lower,
        "`approximate`": lambda: wg.approximate(model, weights).log_z,
        "log_z": lambda: model.evaluate(weights).log_z,
    }


def assert_remedies_work(refused, remedies, expected):
    with pytest.raises(wg.WickgraphError) as refusal:
        refused()
    assert set(NAMED.findall(str(refusal.value))) == set(expected), refusal.value
    for name in expected:
        assert np.isfinite(remedies[name]()).all()


AUTO, BOUND, APPROXIMATE = 'method="auto"', "`bound`", "`approximate`"
CASES = {
    "not planar": (wg.Ising(K6), 0.1, {}, [AUTO, BOUND]),
    "fields": (wg.Ising(grid(4)), 0.1, {"fields": 0.2}, [AUTO, BOUND]),
    "ice": (wg.Ice(grid(3)), None, {}, [AUTO]),
    "not of Wick form": (wg.Tables(grid(3)), random_tables(grid(3)), {}, [AUTO, APPROXIMATE]),
    "three states": (wg.Tables(grid(3), alphabet=3), random_tables(grid(3), 3), {}, [AUTO]),
    "three states, two in use": (wg.Tables(grid(3), alphabet=3), random_tables(grid(3), 3, 2), {}, [AUTO]),
}


@pytest.mark.parametrize("name", CASES)
def test_models_that_are_no_pfaffian(name):
    model, weights, options, expected = CASES[name]
    assert_remedies_work(partial(model.evaluate, weights, **options), remedies_for(model, weights, **options), expected)


@pytest.mark.parametrize("kind", ["ising", 2, 3])
def test_models_that_are_too_wide_for_the_limits(kind):
    graph, options = grid(12), {"method": "auto"}
    if kind == "ising":
        model, weights, options = wg.Ising(graph), 0.1, options | {"fields": 0.2}
    else:
        graph = grid(12 if kind == 2 else 8)
        model, weights = wg.Tables(graph, alphabet=kind), random_tables(graph, kind)
    remedies = remedies_for(model, weights, **options)

    def refused():
        with wg.limits(memory_bytes=1 << 21):
            model.evaluate(weights, "grad", **options)

    expected = ["Raise the limit", *{"ising": [BOUND], 2: [APPROXIMATE], 3: []}[kind]]
    assert_remedies_work(refused, remedies | {"Raise the limit": remedies[AUTO]}, expected)


def test_traced_arguments(x64):
    model, pairs = wg.Ising([(0, 1)]), np.array([[0, 1]])
    remedies = {"log_z": lambda: jax.jit(model.log_z)(np.ones(1))}
    assert_remedies_work(lambda: jax.jit(model.evaluate)(np.ones(1)), remedies, ["log_z"])
    assert_remedies_work(lambda: jax.jit(lambda pairs: model.correlations(1.0, pairs))(pairs), {}, [])


def test_other_operations():
    model, triangle = wg.Ising([(0, 1)]), wg.Ising([(0, 1), (1, 2), (2, 0)])
    samples, dimers = [[1, 1], [-1, -1]], wg.Dimer([(0, 1)], log_weights=True)
    assert_remedies_work(lambda: wg.fit(model, samples), {"l2": lambda: wg.fit(model, samples, l2=0.1).weights}, ["l2"])
    assert_remedies_work(lambda: dimers.evaluate([0.5], "exact"), remedies_for(dimers, [0.5]), ["log_z"])
    assert_remedies_work(lambda: model.distribution(np.array([1j])), {"log_z": lambda: model.log_z([1j])}, ["log_z"])

    def with_few_bits():
        with wg.limits(max_bits=53):
            triangle.evaluate(-30)

    assert_remedies_work(with_few_bits, {"Raise the limit": lambda: triangle.evaluate(-30).log_z}, ["Raise the limit"])


def test_second_derivatives_that_pytorch_lacks():
    torch = pytest.importorskip("torch")
    hessian = torch.func.hessian(partial(wg.torch.log_z, wg.Tables([(0, 1)])))
    assert_remedies_work(lambda: hessian(torch.ones(4)), {}, [])
