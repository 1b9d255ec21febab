"""Each of these fails if one particular check of a number is taken out."""

from fractions import Fraction
from itertools import combinations

import jax
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import K5, glued, grid
from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.route import Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun
from wickgraph.combinatorics.small_cuts import TINY, bags_at_small_cuts
from wickgraph.infinite import bulk
from wickgraph.kernel import backends, places
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.ising.beyond import Spins
from wickgraph.routes.choice import by_contraction


def across_cuts(family, graph):
    bags = bags_at_small_cuts(graph.vertex_count, graph.edge_indices, family.largest_cut)
    return family.across_cuts(graph.edge_indices, bags), bags


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_contraction_whose_terms_cancel(phase):
    """Z is linear in the first weight, which is set to cancel all but 1e-13 of the other terms."""
    graph, weights = wg.Graph(list(combinations(range(6), 2))), np.random.default_rng(0).uniform(1, 2, 15)
    without, with_one = (ref.dimer_z(graph, [first, *ref.rationals(weights[1:])]) for first in (0, 1))
    weights[0] = without / (without - with_one) * (1 - Fraction(1, 10**13))
    route = by_contraction(Dimers(), 6, graph.edge_indices, 1, False).route
    found = route.settle(Rows.of(phase * weights), Demand()).log_z[0]
    assert found == pytest.approx(ref.log_abs(ref.dimer_z(graph, ref.rationals(weights))), rel=1e-10)


@pytest.mark.parametrize("is_contracted", [False, True], ids=["small cuts", "contraction"])
def test_tiny_means_of_spins(is_contracted):
    """At this temperature a mean is its coupling, to a relative 1e-11."""
    graph = glued(np.random.default_rng(0), 12, 3, K5, (2, 3))
    couplings = 1e-13 * np.random.default_rng(1).normal(size=graph.edge_count)
    contraction = by_contraction(Spins(), graph.vertex_count, graph.edge_indices, 1, True).route
    route = contraction if is_contracted else across_cuts(Spins(), graph)[0]
    settled = route.settle(Rows.of(couplings), Demand(gradient=True))
    np.testing.assert_allclose(settled.gradient[0], couplings, atol=1e-7 * np.abs(couplings).max())


def test_a_tiny_dimer_weight_does_not_magnify_the_error_of_its_piece(monkeypatch):
    """The piece's slopes by the logarithms are moved by a tenth of what their tolerance allows."""
    graph, settle = grid(4), Route.settle
    route, bags = across_cuts(Dimers(), graph)
    assert max(len(bag.vertices) for bag in bags) > TINY

    def settle_loosely(*arguments):
        settled = settle(*arguments)
        settled.derivatives += 1e-10
        return settled

    monkeypatch.setattr(Route, "settle", settle_loosely)
    weights = np.random.default_rng(2).uniform(0.5, 2, graph.edge_count)
    weights[[5, 12]] = 1e-9
    exact = ref.rationals(weights)
    slopes = [ref.derivative(lambda own: ref.dimer_z(graph, own), exact, edge) for edge in range(len(exact))]
    expected = np.array(slopes, float) / float(ref.dimer_z(graph, exact))
    found = settle(route, Rows.of(weights), Demand(gradient=True)).gradient[0]
    np.testing.assert_allclose(found, expected, atol=1e-7 * expected.max())


def beside_one_twin(model, weights, demand):
    job, rows, runs = Job(model.__host__.solver.reduction, demand, seed=0), Rows.of(weights), []
    in_chunks(job.run, rows, np.arange(len(rows)), (job.chunking(rows)[0], 1), lambda _, run: runs.append(run))
    run = TwinRun(*map(np.concatenate, zip(*runs, strict=True)))
    return run, *job.judged(run)


def test_the_error_that_a_lone_twin_states_holds_for_every_row(thinning):
    """The spread alone is too low for about one of these rows in 300."""
    graph = grid(4)
    weights = np.exp(np.random.default_rng(0).uniform(-25, 25, (20_000 // thinning, graph.edge_count)))
    run, error, good = beside_one_twin(wg.Dimer(graph), weights, Demand(1e-3))
    wrong_by = np.abs(run.logs[:, 0] - np.log(ref.dimer_z(graph, list(weights.T))))
    assert good.mean() > 0.5 and (wrong_by <= error + 1e-13)[good].all()


def test_a_lone_twin_that_lands_near_its_row_does_not_pass_a_wrong_gradient(thinning):
    """Z is linear in each weight, and all its terms are positive, so the reference has no cancellation."""
    graph = grid(4)
    logs = np.random.default_rng(1).uniform(-20, 20, (20_000 // thinning, graph.edge_count))
    weights, edges = list(np.exp(logs).T), range(graph.edge_count)
    without = [ref.dimer_z(graph, [each * (edge != out) for edge, each in enumerate(weights)]) for out in edges]
    chances = 1 - np.array(without).T / ref.dimer_z(graph, weights)[:, None]
    demand = Demand(1e-3, gradient=True, gradient_tolerance=1e-9)
    run, _, good = beside_one_twin(wg.Dimer(graph, log_weights=True), logs, demand)
    assert good.mean() > 0.02 and np.abs(run.derivatives[:, 0] - chances)[good].max() <= 1e-11


def test_a_pivot_near_overflow_fails_the_probes(costly_backend):
    network = wg.Dimer([(0, 1)]).__host__.solver.reduction.network
    spread = backends.probed_sweep(network, np.array([[1e260], [1e280]])).spread
    assert np.isfinite(spread).tolist() == [True, False]


@pytest.mark.slow
def test_a_device_leaves_subnormal_weights_to_the_host():
    with places.on_device(jax.devices()[0]):
        result = wg.Dimer([(0, 1), (0, 1)]).evaluate([3e-308, 1e-308])
    assert result.log_z[0] == pytest.approx(np.log(4e-308), rel=1e-12)


def test_an_integral_with_too_large_an_error_is_refused(monkeypatch):
    half_means = bulk.half_means
    monkeypatch.setattr(bulk, "half_means", lambda *own: half_means(*own)._replace(errors=np.array([1e-6])))
    with pytest.raises(wg.LimitError, match="error of 1e-06"):
        wg.bulk("square", 0.2)
