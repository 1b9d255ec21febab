"""The rung without twins, alone: whatever it accepts must be within the error that it states."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import references as ref
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.probe_rung import sharpened_by_twins
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun
from wickgraph.kernel import backends, probes
from wickgraph.kernel.xla.pattern import Pattern
from wickgraph.models.ising.strips import SpinFactors
from wickgraph.routes.contraction import Contraction
from wickgraph.runtime.cache import counters


def probed(model, weights, demand):
    job, rows, runs = Job(model.__host__.solver.reduction, demand, None), Rows.of(weights), []
    in_chunks(
        job.run, rows, np.arange(len(rows)), (job.chunking(rows)[0] or len(rows), 1), lambda _, run: runs.append(run)
    )
    run = TwinRun.joined(runs)
    return run, *job.judged(run)


def with_twins_alone(model, weights, demand, run):
    job = Job(model.__host__.solver.reduction, demand, None)
    run = sharpened_by_twins(job, Rows.of(weights), run)
    return run, *job.judged(run)


def cold_spins(periodic, is_tied, seed, count, coldest):
    """The model, its rows of couplings, and each state's s s' on the edges."""
    graph, rng = wg.Graph.lattice("square", (3, 4), periodic=periodic), np.random.default_rng(seed)
    couplings = rng.normal(size=(count, graph.edge_count))
    couplings = (np.sign(couplings) if is_tied else couplings) * rng.uniform(1, coldest, (count, 1))
    return wg.Ising(graph), couplings, ref.all_spins(12)[:, graph.edge_indices].prod(axis=2).astype(float)


def accepted(model, weights, tolerance=1e-10):
    run, error, good = probed(model, weights, Demand(tolerance))
    return run.logs[:, 0], run.sign, error, good


def assert_within_the_errors(model, weights, log_z, sign=1):
    """Loose tolerances admit the rows whose rounding is large enough to see."""
    run, error, good = probed(model, weights, demand := Demand(1e-3))
    found, signs = run.logs[:, 0], run.sign
    assert 0.02 < good.mean() < 0.99
    assert (signs == sign)[good].all()
    wrong_by = np.abs(found - log_z)[good]
    assert (wrong_by <= error[good] / 8 + 1e-13 * np.maximum(1, np.abs(log_z[good]))).all()
    assert wrong_by.max() > 1e-11
    _, error, good = with_twins_alone(model, weights, demand, run)
    assert (signs == sign)[good].all()
    assert (np.abs(found - log_z) <= error / 4 + 1e-13 * np.maximum(1, np.abs(log_z)))[good].all()


@pytest.mark.parametrize(("graph", "span"), [(grid(6), 8), (mesh(20), 6), (grid(4), 18)])
def test_ill_conditioned_dimers(graph, span, thinning):
    weights = np.exp(np.random.default_rng(0).uniform(-span, span, (30_000 // thinning, graph.edge_count)))
    assert_within_the_errors(wg.Dimer(graph), weights, np.log(ref.dimer_z(graph, list(weights.T))))


@pytest.mark.parametrize("periodic", [False, True])
def test_tied_couplings_whose_roundings_agree(periodic, thinning):
    graph, rng = wg.Graph.lattice("square", (3, 4), periodic=periodic), np.random.default_rng(0)
    couplings = rng.choice([-1, 1], (10_000 // thinning, graph.edge_count)) * rng.uniform(
        1, 12, (10_000 // thinning, 1)
    )
    products = ref.all_spins(12)[:, graph.edge_indices].prod(axis=2).astype(float)
    assert_within_the_errors(wg.Ising(graph), couplings, np.log(np.exp(couplings @ products.T).sum(axis=1)))


def assert_slopes_within_the_errors(model, weights, slopes):
    demand = Demand(1e-3, gradient=True, gradient_tolerance=1e-2)
    (run, _, good), sizes = probed(model, weights, demand), np.abs(slopes).max(axis=1)
    wrong_by = np.abs(run.derivatives[:, 0] - slopes).max(axis=1)
    assert 0.02 < good.mean() < 0.99
    assert (wrong_by <= run.derivative_drifts[:, 0] / 8 + 1e-14 * sizes)[good].all()
    assert (wrong_by / sizes)[good].max() > 1e-13  # above the reference's own rounding
    run, _, good = with_twins_alone(model, weights, demand, run)
    assert (wrong_by <= run.derivative_drifts[:, 0] / 4 + 1e-14 * sizes)[good].all()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_slopes_of_cold_spins(periodic, is_tied, thinning):
    model, couplings, products = cold_spins(periodic, is_tied, seed=3, count=10_000 // thinning, coldest=12)
    assert_slopes_within_the_errors(model, couplings, softmax(couplings @ products.T, axis=1) @ products)


@pytest.mark.parametrize(("graph", "span"), [(grid(6), 6), (mesh(20), 6)])
def test_the_slopes_of_ill_conditioned_dimers(graph, span, thinning):
    """Z is linear in each weight, and all its terms are positive, so the reference has no cancellation."""
    logs = np.random.default_rng(4).uniform(-span, span, (4000 // thinning, graph.edge_count))
    weights, edges = list(np.exp(logs).T), np.arange(graph.edge_count)
    without = [ref.dimer_z(graph, [each * (edge != out) for edge, each in enumerate(weights)]) for out in edges]
    chances = 1 - np.array(without) / ref.dimer_z(graph, weights)
    assert_slopes_within_the_errors(wg.Dimer(graph, log_weights=True), logs, chances.T)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_twin_alone_lowers_the_bounds_and_they_still_hold(periodic, is_tied, thinning):
    model, couplings, products = cold_spins(periodic, is_tied, seed=5, count=10_001 // thinning, coldest=9)
    demand = Demand(1e-4, gradient=True, gradient_tolerance=1e-3)
    first, _, was_good = probed(model, couplings, demand)
    run, error, good = with_twins_alone(model, couplings, demand, first)
    assert good[was_good].all()
    assert (good & ~was_good).mean() > 0.005
    wrong_by = np.abs(run.logs[:, 0] - logsumexp(couplings @ products.T, axis=1))
    assert (wrong_by <= error / 4 + 1e-13)[good].all()
    wrong_by = np.abs(run.derivatives[:, 0] - softmax(couplings @ products.T, axis=1) @ products).max(axis=1)
    assert (wrong_by <= run.derivative_drifts[:, 0] / 4 + 1e-13)[good].all()
    assert wrong_by[good & ~was_good].max() > 1e-12


@pytest.mark.parametrize("count", [1, 2, 3, 19])
def test_each_lane_of_twins_alone_follows_its_own_row(count):
    network = wg.Ising(grid(7)).__host__.solver.reduction.network
    atoms = np.random.default_rng(count).uniform(-0.6, 0.6, (count, network.atom_count))
    rows, twins = backends.sweep(network, atoms, True), backends.twins_alone(network, atoms, True)
    for gaps in (twins.log_abs - rows.log_abs, np.abs(twins.gradients[0] - rows.gradients[0]).max(axis=1)):
        assert 1e-14 < np.median(np.abs(gaps)) <= np.abs(gaps).max() < 1e-9


def test_rows_that_are_nearly_cleared_are_not_swept_again(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "numba")
    model, twins, alone = wg.Ising(wg.Graph.lattice("square", (8, 8), True)), [], backends.twins_alone
    couplings = 1.3 * np.random.default_rng(6).normal(size=(400, model.weight_count))
    monkeypatch.setattr(backends, "twins_alone", lambda *own: twins.append(len(own[1])) or alone(*own))
    before = counters["rows_without_twins"]
    slopes = model.evaluate(couplings, ["grad"]).grad
    assert counters["rows_without_twins"] - before - (400 - sum(twins)) > sum(twins) / 2 > 10
    exact = Contraction(SpinFactors().factors(64, model.graph.edge_indices))
    np.testing.assert_allclose(
        slopes[:40], exact.settle(Rows.of(couplings[:40]), Demand(gradient=True)).gradient, atol=1e-9
    )


def test_zeros_and_extremes_are_right_or_refused(costly_backend):
    graph, rng = grid(2, 3), np.random.default_rng(1)
    sizes = rng.choice([0, 1e-320, 1e-300, 1e-160, 1, 1, 1, 2, 1e160, 1e300], (3000, 7)) * rng.choice(
        [-1, 1], (3000, 7)
    )
    sizes[:1000] = rng.integers(-1, 2, (1000, 7))
    found, signs, _, good = accepted(wg.Dimer(graph), sizes)
    expected = [ref.dimer_z(graph, ref.rationals(row)) for row in sizes[good]]
    assert 20 < len(expected) < 2000
    np.testing.assert_allclose(found[good], list(map(ref.log_abs, expected)), rtol=1e-10, atol=1e-10)
    assert signs[good].tolist() == [np.sign(z) for z in expected]


def test_the_probes_measure_the_inverse_s_norm(costly_backend):
    """With tiny pairs, each scale is 1 and the inverse has two entries of size 1 for each edge."""
    network = wg.Wick(graph := grid(9)).__host__.solver.reduction.network
    bound = backends.probed_sweep(network, np.full((2, network.atom_count), 1e-3)).spread
    entries = probes.weights_of_ends(network.plan).reshape(graph.edge_count, 2).prod(axis=1)
    assert bound / probes._error_for_a_norm(network.plan) == pytest.approx(2**0.5 * np.linalg.norm(entries), rel=0.7)


@pytest.mark.parametrize("graph", [grid(14), mesh(120)])
def test_the_weights_cover_roundings_that_all_conspire(graph, monkeypatch):
    """The roundings are counted pivot by pivot. With a margin of 1, the weights have nothing to spare."""
    monkeypatch.setattr(probes, "_MARGIN", 1)
    plan = wg.Wick(graph).__host__.solver.reduction.network.plan
    pattern, weights = Pattern(plan), probes.weights_of_ends.__wrapped__(plan)
    counts = np.zeros((len(weights), len(weights)))
    for edge, front in enumerate(pattern.front_of_edge):
        later = pattern.rank[pattern.first_slot[front] + pattern.first_column[edge] : pattern.first_slot[front + 1]]
        counts[np.ix_(later, later)] += 3
    assert (np.outer(weights, weights) ** 2 >= counts).all()
    counts /= np.outer(weights, weights)
    rng, worst = np.random.default_rng(0), 0
    for sizes in np.abs(np.linalg.eigh(counts)[1][:, -20:].T):
        p, q = np.linalg.qr(sizes[:, None] * rng.choice([-1, 1], (len(sizes), 2)))[0].T  # they span an area of 1
        worst = max(worst, (counts * np.abs(np.outer(p, q) - np.outer(q, p))).sum() / 2)
    assert 0.1 < worst <= 1


def test_a_warm_batch_needs_no_twins_and_a_cold_one_hardly_tries_without(monkeypatch):
    monkeypatch.setenv("WICKGRAPH_BACKEND", "numba")
    model, tried, probe = wg.Ising(grid(12)), [], backends.probed_sweep
    couplings = np.random.default_rng(2).normal(size=(20_000, model.weight_count)) / 2
    before = counters["rows_without_twins"]
    result = model.evaluate(couplings[:500])
    assert counters["rows_without_twins"] - before == 500
    np.testing.assert_allclose(result.log_z[:3], [ref.ising_log_z(model.graph, row) for row in couplings[:3]], 1e-13)
    slopes = model.evaluate(couplings[:500], ["grad"]).grad
    assert counters["rows_without_twins"] - before == 1000
    np.testing.assert_allclose(slopes[7], model.evaluate(couplings[7], ["grad"]).grad[0], atol=1e-12)
    monkeypatch.setattr(backends, "probed_sweep", lambda *own: tried.append(len(own[1])) or probe(*own))
    with wg.limits(max_bits=53):
        model.__host__.solver.reduction.in_floats(Rows.of(20 * couplings), Demand())
    assert 0 < sum(tried) < len(couplings) / 2
