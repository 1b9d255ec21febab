"""Files of weights, samples, evidence and priors, with names for their columns and as pandas writes them."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wickgraph as wg

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

HALF_LN_3 = math.log(3) / 2
MARKOV = "MARKOV 2 2 2 1 2 0 1 4 1 2 3 4"


def saved(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return name


@pytest.mark.parametrize(
    "samples",
    [
        "1,3,2\n1,1,1\n1,-1,1\n1,-1,1\n1,-1,-1",
        "1,1,1\n1,1,-1\n1,1,-1\n1,-1,-1",
        ",1,3,2\n0,1,1,1\n1,1,-1,1\n2,1,-1,1\n3,1,-1,-1",
        "spin 1;spin 3;spin 2;\n1;1;1;\n1;0;1;\n1;0;1;\n1;0;0;",
        "My samples\n1\t3\t2\nTrue\tTrue\tTrue\nTrue\tFalse\tTrue\nTrue\tFalse\tTrue\nTrue\tFalse\tFalse",
        "1,3,2,count\n,,1,4\n1,1,1,1\n1,-1,1,2\n1,-1,-1,1",
        "1,3,2,count\n1,1,1,1\n1,-1,1,2\n1,-1,-1,1\n-1,1,1,0",
        "1,3,2\n1,1,1\n1,-1,1\n1,-1,1\n1,-1,-1\n1,,\nNA,NA,-1\n,1,",
        "1\t1\t1\n1\t1\t-1\n1\t1\t-1\n1\t-1\t-1\n\t\t1\n1\t\t",
        "0,1,2\n1,1,1\n1,1,-1\n1,1,-1\n1,-1,-1",
    ],
)
def test_samples(command, samples):
    reply = command("fit", saved("chain.txt", "1 2\n2 3"), "--samples", saved("s.csv", samples), "--json")
    np.testing.assert_allclose(reply["weights"], [HALF_LN_3, 0], atol=1e-6)


def test_samples_in_a_workbook_with_gaps(command):
    rows = [[1, 1, 1], [1, -1, 1], [1, -1, 1], [1, -1, -1], [1, None, None]]
    pd.DataFrame(rows, columns=[1, 3, 2]).to_excel("s.xlsx")
    reply = command("fit", saved("chain.txt", "1 2\n2 3"), "--samples", "s.xlsx", "--json")
    np.testing.assert_allclose(reply["weights"], [HALF_LN_3, 0], atol=1e-6)


def test_a_partial_match_names_the_file_and_the_column(command):
    samples = saved("s.csv", "1,7,2\n1,1,1\n1,-1,1")
    command("fit", saved("chain.txt", "1 2\n2 3"), "--samples", samples, status=1)
    assert "s.csv" in command.notes and "'7' is not a vertex" in command.notes
    command("eval", "chain.txt", "--weights", saved("w.csv", "1-2,2-9\n1.0,2.0"), status=1)
    assert "w.csv" in command.notes
    command("eval", "chain.txt", "--weights", saved("w.csv", "1,2\n1,x"), status=1)
    assert "w.csv, line 2" in command.notes
    command("eval", "chain.txt", "--weights", saved("w.csv", "2-3,1-2\n0.5,\n2.5,"), status=1)
    assert "line 1 names 2 columns" in command.notes


@pytest.mark.parametrize(
    "weights",
    [
        "0,1\n0.5,2.0",
        ",0,1\n0,0.5,2.0",
        "1,0\n2.0,0.5",
        "c-b,a-b\n2,0.5",
        "C-B,A-B\nmeV,meV\n2,0.5",
        '"","b c","a b"\n"1",2,0.5',
        "x y\n1 0.5 2",
        ",0\n0,0.5\n1,2.0",
        "0\n0.5\n2.0",
        ",J\nb-c,2\na-b,0.5",
        "J\n0.5\n2",
    ],
)
def test_weights(command, weights):
    reply = command("eval", saved("g.txt", "a b\nb c"), "--weights", saved("w.csv", weights), "--grad", "--json")
    np.testing.assert_allclose(reply["grad"], np.tanh([[0.5, 2]]))


def test_an_index_without_a_heading_is_left_out(command):
    weights = saved("w.csv", "0,0.5,2\n1,1,3")
    reply = command("eval", saved("g.txt", "a b\nb c"), "--weights", weights, "--grad", "--json")
    np.testing.assert_allclose(reply["grad"], np.tanh([[0.5, 2], [1, 3]]))
    assert "numbers the lines" in command.notes


@pytest.mark.parametrize("given", ["c,a,b\n-1,1,0", "c,a\n-1,1", "1,,-1", "1,NA,-1", "1\n0\n-1", ",0\nc,-1\na,1"])
def test_evidence(command, given):
    reply = command("eval", saved("g.txt", "a b 0.5\nb c 2"), "--given", saved("e.csv", given), "--json")
    assert reply["log_z"] == pytest.approx([math.log(2 * math.cosh(1.5))])


def test_moments(command):
    reply = command("fit", saved("g.txt", "a b\nb c"), "--moments", saved("m.csv", "b-c,a-b\n0,0.5"), "--json")
    np.testing.assert_allclose(reply["weights"], [HALF_LN_3, 0], atol=1e-6)


@pytest.mark.parametrize(
    "given, z, said",
    [
        ("0=0", 3, "0 to state 0"),
        ("0=1", 3, "0 to state 0 (spin +1)"),
        ("0=-1", 7, "0 to state 1"),
        ("0=1,1=0", 3, "0 to state 1 (spin -1), 1 to state 0"),
    ],
)
def test_states_of_a_uai_model(command, given, z, said):
    reply = command("eval", saved("m.uai", MARKOV), "--given", given, "--json")
    assert reply["log_z"] == pytest.approx([math.log(z)]) and said in command.notes


def test_states_of_a_qubo(command):
    qubo = saved("q.coo", "# vartype=BINARY\n0 0 1\n1 1 2\n0 1 -0.5")
    for given, z in (("0=0", 1 + math.exp(-2)), ("0=1", math.exp(-1) + math.exp(-2.5))):
        assert command("eval", qubo, "--given", given, "--json")["log_z"] == pytest.approx([math.log(z)])
        assert f"0 to state {given[-1]}" in command.notes


def test_samples_of_a_uai_model_are_its_states(command):
    samples = saved("s.csv", "0,0\n0,1\n0,0\n0,1\n0,0\n0,1\n1,0\n1,1")
    reply = command("fit", saved("m.uai", MARKOV), "--samples", samples, "--fields", "--json")
    np.testing.assert_allclose(reply["fields"], [HALF_LN_3, 0], atol=1e-6)


def test_a_spin_that_is_given_as_0_gets_a_note(command):
    command("eval", saved("g.txt", "a b 1"), "--given", "a=0")
    assert "0 leaves a spin free" in command.notes


def test_priors(command):
    dem = saved("m.dem", "error(0.1) D0 L0\nerror(0.1) D0 D1\nerror(0.1) D1")
    replies = [
        command(
            "decode",
            dem,
            saved("s.01", "10\n"),
            "--probabilities",
            saved("p.csv", priors),
            "--log-probabilities",
            "--json",
        )
        for priors in ("0.01,0.2,0.3", "2,0,1\n0.3,0.01,0.2", ",E1,E2,E0\n0,0.2,0.3,0.01")
    ]
    for reply in replies:
        np.testing.assert_allclose(np.exp(reply["log_probabilities"]), [[0.99 * 0.2 * 0.3, 0.01 * 0.8 * 0.7]])


def test_negate(command):
    triangle = saved("g.txt", "0 1 1\n1 2 1\n2 0 1\n0 0 0.5")
    expected = wg.Ising([(0, 1), (1, 2), (2, 0)]).evaluate(-1, fields={0: -0.5}).log_z
    assert command("eval", triangle, "--negate", "--json")["log_z"] == pytest.approx(expected)
    assert "negated" in command.notes


def test_a_cell_in_utf_16_with_bonds_as_floats(command):
    cell = {"sites": [[0, 0]], "bonds": [[0.0, 0.0, 0.0, 1.0], [0, 0, 1.0, 0]], "axes": [[0, 1], [1, 0]]}
    reply = command("critical-temperature", saved("cell.json", json.dumps(cell), "utf-16"), "--json")
    assert reply["temperature"] == pytest.approx(2 / math.asinh(1))
    command("bulk", saved("bad.json", json.dumps(cell | {"bonds": [[0, 0, 0, 0.5]]})), status=1)
    assert "bad.json" in command.notes
