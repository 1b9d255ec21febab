"""Marginals, evidence, batches and fits from the command line, here and at --url."""

import numpy as np
import pytest

from enumeration import spin_states
from graphs import grid

COUPLINGS = np.random.default_rng(0).normal(size=(2, 12)) / 2


@pytest.fixture
def run(command):
    np.savetxt("grid.txt", np.c_[grid(3).edge_indices, COUPLINGS[0]], ["%d", "%d", "%.17g"])
    np.save("rows.npy", COUPLINGS)
    return command


def column(table, name):
    return np.array([row[name] for row in table], float)


def test_published_marginals_and_best_state(run, data):
    table = run("eval", data / "Segmentation_11.uai", "--method", "auto", "--marginals", "--csv")
    published = np.array((data / "Segmentation_11.uai.MAR").read_text().split()[2:], float).reshape(-1, 3)
    np.testing.assert_allclose(column(table, "probability_up"), published[:, 1], atol=1e-6)
    best = run("ground-state", data / "simple5.uai", "--method", "auto", "--json")
    assert best["uai_state"] == [1, 1, 0, 0, 1, 0] and best["energy"] == pytest.approx(-10.98246709024964)


def test_evidence_in_each_command(run):
    truth, given = spin_states(grid(3), COUPLINGS[0], given=np.eye(9)[0] - np.eye(9)[4]), ("--given", "0=+1, 4=-1")
    table = run("eval", "grid.txt", *given, "--marginals", "--csv")
    np.testing.assert_allclose(column(table, "mean"), truth.mean(truth.states), atol=1e-9)
    assert run("ground-state", "grid.txt", *given, "--json")["energy"] == pytest.approx(-truth.logs.max())
    truth.assert_drawn_from(
        np.array(run("sample", "grid.txt", *given, "--count", 300, "--seed", 0, "--json")["samples"])
    )
    assert "cannot be used" in run("eval", "grid.txt", "--given", "0=2", status=1).err


def test_rows_times_temperatures(run):
    options = ("eval", "grid.txt", "--weights", "rows.npy", "--beta")
    table = run(*options, "0.5,1,2", "--product", "--thermodynamics", "--csv")
    truths = [spin_states(grid(3), row, beta) for row in COUPLINGS for beta in (0.5, 1, 2)]
    assert column(table, "row").tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(column(table, "log_z"), [each.log_z for each in truths])
    np.testing.assert_allclose(
        -column(table, "energy") * column(table, "beta"), [each.mean(each.logs) for each in truths]
    )
    assert "paired" in run(*options, "0.5,1").err and "--product" in run(*options, "0.5,1,2", status=1).err
    lowest = run("ground-state", "grid.txt", "--weights", "rows.npy", "--json")["energy"]
    assert lowest == pytest.approx([-truths[1].logs.max(), -truths[4].logs.max()])
    assert "state_1" in run("ground-state", "grid.txt", "--weights", "rows.npy").out
    assert column(run("sample", "grid.txt", "--weights", "rows.npy", "--count", 2, "--csv"), "row").tolist() == [
        0,
        0,
        1,
        1,
    ]


def test_a_fit_with_fields_and_missing_values(run):
    spins = np.array(run("sample", "grid.txt", "--count", 600, "--seed", 0, "--json")["samples"])
    np.savetxt("samples.csv", spins * (np.random.default_rng(0).random(spins.shape) < 0.9), "%d", ",")
    table = run("fit", "grid.txt", "--samples", "samples.csv", "--missing", 0, "--fields", "--csv")
    assert (
        np.abs(column(table, "weight") - np.r_[COUPLINGS[0], np.zeros(9)]) < 4 * column(table, "standard_error")
    ).all()
    assert "mask" in run("fit", "grid.txt", "--samples", "samples.csv", status=1).err
