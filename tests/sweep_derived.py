"""The families of `sweep_extremes` for what is derived from ln Z, or is no graph's ln Z."""

import itertools
from fractions import Fraction
from functools import partial
from unittest import mock

import jax
import mpmath
import numpy as np

import references as ref
import wickgraph as wg
from extremes import Distribution, all_matchings, answered, is_close, mixed, of_spins, small_graph
from graphs import grid, mesh, random_multigraph
from networks import random_matchgate
from wickgraph.models.ising import sums


def _model_with_states(rng):
    """A model, all its states, and their features."""
    if rng.random() < 0.6:
        graph = small_graph(rng)
        states = ref.all_spins(graph.vertex_count)
        return wg.Ising(graph), states, states[:, graph.edge_indices].prod(axis=2)
    graph = [grid(2, 3), grid(2, 4), wg.Graph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 3), (0, 1)])][
        rng.integers(3)
    ]
    return wg.Dimer(graph, log_weights=True), all_matchings(graph), all_matchings(graph)


def _log_chances(exact):
    return np.array(list(map(mpmath.log, exact.chances)))


def distributions(rng):
    model, states, features = _model_with_states(rng)
    for dtype, relative in ((np.float64, 1e-6), (np.float32, 1e-5)):
        rows = [mixed(rng, model.weight_count, rng.choice([1.2, 2.3, 3])).astype(dtype) for _ in range(2)]
        rows = [np.where(np.abs(row) < 1e-30, 0, row) for row in rows]  # XLA flushes float32's subnormals
        if isinstance(model, wg.Ising):
            rows[0][0] = rng.choice([rows[0][0], 1e6, -1e17])
        first, second = (Distribution(features, row.astype(float)) for row in rows)
        logs, places = _log_chances(first), [int(np.argmax(first.chances)), rng.integers(len(states))]
        with jax.enable_x64(dtype is np.float64):
            own, other = map(model.distribution, rows)
            for found, expected in (
                *zip(own.log_prob(states[places]), logs[places], strict=True),
                (own.entropy(), -first.chances @ logs),
                (own.kl(other), first.chances @ (logs - _log_chances(second))),
                (own.mean(), first.chances @ states.astype(object)),
            ):
                yield (
                    None if np.isnan(found).any() else is_close(np.asarray(found, float), expected, relative, relative)
                )


def networks(rng):
    """Whole matchgates, with a power of 2 on each leg, which keeps them matchgates exactly."""
    for _ in range(4):
        while max(map(len, legs := random_multigraph(rng).rotation), default=9) > 4 or sum(map(len, legs)) > 16:
            pass
        tensors = [random_matchgate(rng, len(own), int).astype(float) for own in legs]
        for tensor in tensors:
            for axis in range(tensor.ndim):
                np.moveaxis(tensor, axis, 0)[rng.integers(2), ...] *= rng.choice(
                    [0, 1, 1, 1, 2.0**-200, 2.0**-30, 2.0**200]
                )
        count, z = sum(map(len, legs)) // 2, Fraction(0)
        for bits in itertools.product((0, 1), repeat=count):
            entries = [tensor[tuple(bits[leg] for leg in own)] for tensor, own in zip(tensors, legs, strict=True)]
            z += np.prod(list(map(Fraction, entries))) if all(entries) else 0
        if (found := answered(partial(wg.contract, tensors, legs))) is None:
            yield None
            continue
        phase, log_size = found.log_entry()
        wrong = abs(complex(phase) * mpmath.exp(float(log_size)) - Distribution.number(Fraction(z)))
        size = abs(Distribution.number(Fraction(z)))
        yield bool(wrong <= mpmath.exp(found.log_error) + 1e-12 * size and (wrong <= 1e-9 * size or z == 0))


@mpmath.workdps(30)
def onsager(first, second):
    a, b, c = mpmath.cosh(2 * first) * mpmath.cosh(2 * second), mpmath.sinh(2 * first), mpmath.sinh(2 * second)
    inner = lambda angle: mpmath.log(((x := a - b * mpmath.cos(angle)) + mpmath.sqrt(abs(x * x - c * c))) / 2)  # noqa: E731
    return float(mpmath.log(2) + mpmath.quad(inner, [0, 1e-9, 1e-6, 1e-3, 0.1, mpmath.pi]) / (2 * mpmath.pi))


def _neighbours(along, across):
    """The correlation along a bond of the square lattice, from the symbol of Montroll, Potts and Ward."""
    sign, along, across = np.sign(along), abs(mpmath.mpf(along)), abs(mpmath.mpf(across))
    if along == 0 or across == 0:
        return sign * mpmath.tanh(along)
    first, second = mpmath.tanh(along) * mpmath.exp(-2 * across), mpmath.exp(-2 * across) / mpmath.tanh(along)

    def symbol(angle):
        turn = mpmath.expj(angle)
        ratio = (1 - first * turn) * (1 - second / turn)
        return ratio.real / abs(ratio) if ratio else 0

    with mpmath.workdps(30):
        return sign * mpmath.quad(symbol, [0, 1e-12, 1e-9, 1e-6, 1e-3, 0.1, mpmath.pi]) / mpmath.pi


def bulk(rng):
    for _ in range(3):
        row = mixed(rng, 2, 1.5)
        found = answered(partial(wg.bulk, "square", row))
        if found is None:
            yield None
            continue
        expected, is_withheld = [_neighbours(*row), _neighbours(*row[::-1])], np.isnan(found.grad[0])
        is_right = abs(found.log_z[0] - onsager(*map(mpmath.mpf, sorted(np.abs(row))))) <= found.error[0]
        is_right &= is_close(np.where(is_withheld, np.array(expected, float), found.grad[0]), expected, 0, 1e-7)
        yield None if is_right and is_withheld.any() else is_right


def _triangular_transition(couplings):
    """Houtappel's condition. A gauge leaves at most the weakest coupling negative."""
    weak, middle, strong = map(mpmath.mpf, sorted(np.abs(couplings)))
    weak *= int(np.sign(couplings).prod())
    if weak + middle <= 0:
        return 0.0

    def excess(beta):
        a, b, c = (mpmath.sinh(2 * beta * each) for each in (weak, middle, strong))
        return a * b + (a + b) * c - 1

    low, high = -mpmath.log(100 * strong), 1000 - mpmath.log(strong)
    for _ in range(70):
        half = (low + high) / 2
        low, high = (half, high) if excess(mpmath.exp(half)) < 0 else (low, half)
    return float(mpmath.exp(-low))


def critical_temperatures(rng):
    for _ in range(3):
        row = mixed(rng, 3, 2)
        found = answered(partial(wg.critical_temperature, "triangular", row))
        yield None if found is None else is_close(found, _triangular_transition(row), 1e-9)


def _fisher_information(exact, states, seen):
    """In the samples' seen values: the covariance of the features, less its mean given each sample."""

    def covariance(chances):
        centred = exact.features - chances @ exact.features
        return np.array((centred.T * chances) @ centred, float)

    patterns, counts = np.unique(seen, axis=0, return_counts=True)
    total = len(seen) * covariance(exact.chances)
    for pattern, count in zip(patterns, counts, strict=True):
        chances = exact.chances * ((states == pattern) | (pattern == 0)).all(axis=1)
        total -= count * covariance(chances / chances.sum())
    return total


def standard_errors(rng):
    """Whole samples, and some with gaps, from couplings that the data pin down well or hardly at all."""
    graph = [grid(2, 3), wg.Graph([(0, 1), (1, 2), (2, 0), (2, 3)]), wg.Graph([(0, 1), (1, 2)])][rng.integers(3)]
    model, states = wg.Ising(graph), ref.all_spins(graph.vertex_count)
    # With many samples and gaps, they come from the samples' scores, which is another estimate.
    for share, count, relative in ((0, 4000, 1e-4), (0.02, 30, 1e-4), (0.2, 30, 1e-4), (0.1, 4000, 0.15)):
        couplings = mixed(rng, graph.edge_count, 1.1).clip(-2, 2) * 0.6
        samples = wg.sample(model, couplings, count, seed=int(rng.integers(99)))
        samples = np.ma.array(np.r_[samples, states], mask=np.r_[rng.random(samples.shape) < share, 0 * states])
        found = wg.fit(model, samples)
        with mpmath.workdps(30):
            exact = Distribution(states[:, graph.edge_indices].prod(axis=2), found.weights)
            information = _fisher_information(exact, states, samples.filled(0))
        yield bool(np.allclose(found.standard_errors, np.sqrt(np.linalg.inv(information).diagonal()), relative, 0))


def sums_of_correlations(rng):
    """Lists that go as chords or as minors, and far pairs that may be proved negligible."""
    graph = [grid(3), grid(2, 4), mesh(8, int(rng.integers(8)))][rng.integers(3)]
    model, pairs = wg.Ising(graph), np.array(list(itertools.combinations(range(graph.vertex_count), 2)))
    pairs = rng.permutation(pairs)[: rng.choice([16, 99])]
    products = ref.all_spins(graph.vertex_count)[:, pairs].prod(axis=2).astype(object).T
    couplings, factors = mixed(rng, graph.edge_count, 1.5), mixed(rng, len(pairs), 5) + rng.choice([0, 1e-200, 1])
    exact = of_spins(graph, couplings)
    means, slopes = products @ exact.chances, np.array(list(map(exact.derivative, products)))
    with mock.patch.object(sums, "_FEWEST_PAIRS", rng.choice([1, 16])), jax.enable_x64(True):
        found, pull_back = jax.vjp(lambda own: model.correlations(own, pairs), couplings)
        gradient = np.asarray(pull_back(factors)[0])
    yield all(is_close(own, mean, 1e-9, 1e-320) for own, mean in zip(np.asarray(found), means, strict=True))
    # A term that has sweeps of its own is right to a share of its own largest slope.
    yield is_close(gradient, factors @ slopes, 0, 1e-7 * float(np.abs(factors) @ np.abs(slopes).max(axis=1)) + 1e-284)
    yield is_close(model.evaluate(couplings, "correlations", pairs=pairs, atol=1e-6).correlations, means, 0, 1e-6)


def graphs_as_data(rng):
    graphs = [small_graph(rng) for _ in range(5)]
    edges, weights = np.full((5, most := max(each.edge_count for each in graphs), 2), -1), np.zeros((5, most))
    for graph, own, row in zip(graphs, edges, weights, strict=True):
        own[: graph.edge_count], row[: graph.edge_count] = graph.edge_indices, mixed(rng, graph.edge_count, 2.5)
    counts = [each.vertex_count for each in graphs]
    with jax.enable_x64(True):
        values, pull_back = jax.vjp(partial(wg.log_z_many, edges, vertex_counts=counts, method="auto"), weights)
        slopes = np.asarray(pull_back(np.ones(5))[0])
    for graph, row, value, own in zip(graphs, weights, np.asarray(values), slopes, strict=True):
        exact = of_spins(graph, row[: graph.edge_count])
        yield is_close(value, exact.log_z, 1e-10, 1e-10) and is_close(own[: graph.edge_count], exact.derivative())


def weighted_fits(rng):
    """All states, with weights of any size. A fit that has converged matches their moments."""
    graph = small_graph(rng)
    states = ref.all_spins(graph.vertex_count)
    weights, l2 = np.abs(mixed(rng, len(states), 200)) + np.eye(len(states))[0], rng.choice([1e-6, 1e-2])
    start = rng.choice([0, 1]) * rng.normal(size=graph.edge_count)
    found = wg.fit(wg.Ising(graph), states, sample_weights=weights, l2=l2, start=start, method="auto")
    moments = weights / weights.sum() @ states[:, graph.edge_indices].prod(axis=2) - l2 * found.weights
    yield is_close(moments, of_spins(graph, found.weights).derivative(), 0, 2e-9) if found.converged else None
