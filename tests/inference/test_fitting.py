"""Fits with fields, missing values and evidence, against the likelihood by enumeration."""

import numpy as np
import pandas as pd
import pytest

import wickgraph as wg
from enumeration import matchings, spin_states
from graphs import grid

TORUS = wg.Graph.lattice("square", (3, 3), periodic=True)


def scores(truth, statistics, samples):
    """Each sample's log-likelihood, and its gradient."""
    agrees = ((samples.data[:, None] == truth.states) | np.ma.getmaskarray(samples)[:, None]).all(
        axis=2
    ) * truth.chances
    return np.log(agrees.sum(axis=1)), agrees @ statistics / agrees.sum(axis=1)[:, None] - truth.mean(statistics)


@pytest.mark.parametrize("missing", [0, 0.15, 0.6])
@pytest.mark.parametrize(
    ("graph", "fields"), [(grid(3), True), (grid(3), [0, 2]), (TORUS, False)], ids=["all", "face", "torus"]
)
def test_ising(graph, fields, missing):
    rng, model = np.random.default_rng(0), wg.Ising(graph)
    spins = list(range(9)) if fields is True else fields or []
    couplings, own = rng.normal(size=graph.edge_count) / 3, rng.normal(size=9) / 3 * np.isin(range(9), spins)
    drawn = wg.sample(model, couplings, 1200, seed=0, fields=own, method="auto")
    samples = np.ma.array(drawn, mask=rng.random(drawn.shape) < missing)
    found = wg.fit(model, samples, fields=fields)
    truth = spin_states(graph, found.weights, 1, found.fields)
    logs, slopes = scores(truth, statistics := np.c_[truth.statistics, truth.states[:, spins]], samples)
    assert (
        found.converged
        and found.log_likelihood == pytest.approx(logs.mean())
        and np.abs(slopes.mean(axis=0)).max() < 1e-8
    )
    centred = statistics - truth.mean(statistics)
    information = slopes.T @ slopes / 1200 if missing else (truth.chances[:, None] * centred).T @ centred
    errors = np.r_[found.standard_errors, found.field_standard_errors[spins] if spins else []]
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(information).diagonal() / 1200), rtol=1e-5)
    assert (np.abs(found.weights - couplings) < 4.5 * found.standard_errors).all()


def test_a_spin_that_is_never_seen_is_not_left_at_the_saddle():
    star = wg.Ising([(0, leaf) for leaf in (1, 2, 3, 4)])
    table = pd.DataFrame(wg.sample(star, 0.8, 3000, seed=0)).astype(float).iloc[:, ::-1]
    table[0] = np.nan
    np.testing.assert_allclose(np.abs(wg.fit(star, table).weights), 0.8, atol=0.15)


def test_given_spins_and_moments_of_fields(side):
    rng, model, given = np.random.default_rng(1), side.Ising(grid(3)), np.array([1, -1, 0, 0, 0, 0, 0, 0, 0])
    couplings, fields = rng.normal(size=12) / 2, 0.4 * np.eye(9)[8]
    truth = spin_states(grid(3), couplings, 1, fields, given)
    moments = np.r_[truth.mean(truth.statistics), truth.mean(truth.states)[8]]
    found = side.fit(model, moments=moments, fields=[8], given=given)
    np.testing.assert_allclose(np.r_[found.weights[1:], found.fields], np.r_[couplings[1:], fields], atol=1e-7)
    samples = np.ma.array(side.sample(model, couplings, 500, seed=0, given=given), mask=rng.random((500, 9)) < 0.1)
    errors = side.fit(model, samples, given=given).standard_errors
    assert errors[0] == np.inf and errors[1:].max() < 0.2
    with pytest.raises(wg.WickgraphError, match="against given"):
        side.fit(model, -samples, given=given)


@pytest.mark.parametrize(
    "graph", [grid(3, 4), wg.Graph.lattice("square", (2, 4), periodic=True)], ids=["plane", "torus"]
)
def test_dimers_with_missing_edges(graph):
    rng, model = np.random.default_rng(2), wg.Dimer(graph, log_weights=True)
    drawn = wg.sample(model, rng.normal(size=graph.edge_count) / 3, 800, seed=0)
    samples = np.ma.array(drawn, mask=rng.random(drawn.shape) < 0.6)
    found = wg.fit(model, samples)
    logs, slopes = scores(truth := matchings(graph, found.weights), truth.states, samples)
    assert found.log_likelihood == pytest.approx(logs.mean()) and np.abs(slopes.mean(axis=0)).max() < 1e-8
    assert 0 < found.standard_errors.max() < 0.3


def test_one_masked_value_hardly_changes_the_standard_errors():
    model = wg.Ising(grid(8))
    samples = wg.sample(model, 0.2, 100, seed=0)
    masked = np.ma.array(samples, mask=np.arange(samples.size).reshape(samples.shape) == 27)
    np.testing.assert_allclose(wg.fit(model, masked).standard_errors, wg.fit(model, samples).standard_errors, 0.05)


def test_dimer_weights_that_the_data_leave_open_have_no_error_of_0():
    model = wg.Dimer([(0, 1), (0, 1), (2, 3), (2, 3), (4, 5)], log_weights=True)
    samples = np.ma.array([[1, 0, 1, 0, 1], [0, 1, 1, 0, 1]] * 10, mask=[[0, 0, 1, 1, 0]] * 20)
    errors = wg.fit(model, samples).standard_errors
    assert np.isinf(errors[2:]).all() and errors[:2] == pytest.approx([20**-0.5] * 2)
