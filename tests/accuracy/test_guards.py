"""Each of these fails if one particular check of a number is taken out."""

from fractions import Fraction
from itertools import combinations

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
from wickgraph.models.dimer import reduction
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


@pytest.mark.parametrize("log_weights", [False, True])
def test_a_dither_that_would_show_in_the_hessian_is_refused(monkeypatch, log_weights):
    model = wg.Dimer(wg.Graph.lattice("square", (8, 8), True), log_weights=log_weights)
    row, vector = np.full(128, float(not log_weights)), np.random.default_rng(0).normal(size=128)
    expected = model.evaluate(row, ["hvp"], vectors=vector).hvp
    monkeypatch.setattr(reduction, "_DITHER", 2.0**-10)
    np.testing.assert_allclose(model.evaluate(row, ["hvp"], vectors=vector).hvp, expected, atol=1e-7)


def test_tiny_means_of_spins_across_small_cuts():
    """At this temperature a mean is its coupling, to a relative 1e-11."""
    graph = glued(np.random.default_rng(0), 12, 3, K5, (2, 3))
    couplings = 1e-13 * np.random.default_rng(1).normal(size=graph.edge_count)
    settled = across_cuts(Spins(), graph)[0].settle(Rows.of(couplings), Demand(gradient=True))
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


def test_the_error_that_a_lone_twin_states_holds_for_every_row(thinning):
    """The spread alone is too low for about one of these rows in 300."""
    graph = grid(4)
    weights = np.exp(np.random.default_rng(0).uniform(-25, 25, (20_000 // thinning, graph.edge_count)))
    job, rows, runs = Job(wg.Dimer(graph)._reduction, Demand(1e-3), seed=0), Rows.of(weights), []
    in_chunks(job.run, rows, np.arange(len(rows)), (job.chunking(rows)[0], 1), lambda _, run: runs.append(run))
    run = TwinRun(*map(np.concatenate, zip(*runs, strict=True)))
    error, good = job.judged(run)
    wrong_by = np.abs(run.logs[:, 0] - np.log(ref.dimer_z(graph, list(weights.T))))
    assert good.mean() > 0.5 and (wrong_by <= error + 1e-13)[good].all()
