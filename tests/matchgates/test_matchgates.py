import itertools
import json

import numpy as np
import pytest

import wickgraph as wg
from graphs import random_multigraph
from networks import brickwork, random_gate, random_matchgate, sheet
from wickgraph_service.cli import main


def dense(tensors, legs, opened):
    number = {name: n for n, name in enumerate({name: None for own in legs for name in own})}
    operands = [
        part for pair in zip(tensors, ([number[name] for name in own] for own in legs), strict=True) for part in pair
    ]
    return np.einsum(*operands, [number[name] for name in opened], optimize="greedy")


def everything(result):
    count = len(result.legs)
    return result.entry(np.reshape(list(itertools.product((0, 1), repeat=count)), (*[2] * count, count)))


@pytest.mark.parametrize("kind", [int, float, complex])
def test_random_networks(kind):
    """Taking a vertex out of a planar multigraph opens its legs."""
    rng, nonzero = np.random.default_rng(0), 0
    for trial in range(120):
        legs = random_multigraph(rng).rotation[trial % 2 :] if trial % 3 else sheet(3, int)[1]
        if max(map(len, legs), default=9) > 6:
            continue
        tensors = [random_matchgate(rng, len(own), kind) for own in legs]
        result = wg.contract(tensors, legs)
        expected = dense(tensors, legs, result.legs)
        assert np.abs(everything(result) - expected).max() <= 1e-12 * max(1, np.abs(expected).max())
        assert (
            abs(result.entry(result.reference) - expected[tuple(result.reference)]) <= np.exp(result.log_error) + 1e-13
        )
        nonzero += expected.any()
    assert nonzero > 30


@pytest.mark.parametrize(("qubits", "depth"), [(6, 5), pytest.param(20, 20, marks=pytest.mark.slow)])
def test_a_circuit_against_its_state_vector(qubits, depth, side):
    rng = np.random.default_rng(1)
    bits, fermionic_swap = rng.integers(2, size=qubits), np.diag([1, 1, 1, -1])[[0, 2, 1, 3]].reshape(2, 2, 2, 2)
    kinds = [lambda: random_gate(rng)] * 4 + [lambda: fermionic_swap, lambda: np.eye(4)[::-1].reshape(2, 2, 2, 2)]
    tensors, legs, wires, gates = brickwork(bits, depth, lambda: kinds[rng.integers(6)]())
    state = np.zeros((2,) * qubits, complex)
    state[tuple(bits)] = 1
    for left, gate in gates:
        state = (gate.reshape(4, 4) @ state.reshape(2**left, 4, -1)).reshape(state.shape)
    result, outcomes = side.contract(tensors, legs), rng.integers(2, size=(200, qubits))
    start = wires.index(result.legs[0])
    assert list(result.legs) == [wires[(start - n) % qubits] for n in range(qubits)]
    found = [result.entry(dict(zip(wires, each, strict=True))) for each in outcomes]
    np.testing.assert_allclose(found, state[tuple(outcomes.T)], atol=1e-14)
    assert result.log_error < -25


def test_an_ising_model_that_no_float_can_hold():
    graph = wg.Graph.lattice("square", (12, 12))
    tables = {
        degree: 1e9 * (w := np.indices((2,) * degree).sum(axis=0), (1 - w % 2) * np.tanh(0.4) ** (w / 2))[1]
        for degree in (2, 3, 4)
    }
    result = wg.contract([tables[len(own)] for own in graph.rotation], graph.rotation)
    loops = wg.Ising(graph).evaluate(0.4).log_z[0] - 144 * np.log(2) - 264 * np.log(np.cosh(0.4))
    assert result.log_entry() == pytest.approx((1, loops + 144 * np.log(1e9)), rel=1e-13)
    with pytest.raises(wg.WickgraphError, match="log_entry"):
        result.entry(())


def test_refusals(side):
    swap, wire = np.eye(4)[[0, 2, 1, 3]].reshape(2, 2, 2, 2).transpose(2, 3, 1, 0), np.eye(2)
    with pytest.raises(
        wg.WickgraphError, match=r"tensors\[0\].*T\[0000\] T\[1111\] = 1 .*= -1.*tensors\[2\].*parity"
    ) as caught:
        side.contract([swap, wire, [1, 1]], ["abcd", "ae", "e"])
    assert (caught.value.code, caught.value.details["tensors"]) == ("not_matchgate", [0, 2])
    three = np.indices((2, 2, 2)).sum(axis=0) % 2
    for message, network in {
        "genus 1": ([three, three], ["abc", "abc"]),
        "different faces": ([three, three], ["axb", "ayb"]),
        "occurs 3 times": ([wire, wire], ["aa", "ab"]),
        "shape": ([wire], ["abc"]),
        "for each of the 1": ([wire], []),
    }.items():
        with pytest.raises(wg.WickgraphError, match=message):
            side.contract(*network)
    with pytest.raises(wg.WickgraphError, match="each of the 2 open"):
        side.contract([wire], ["ab"]).entry([0, 2])
    assert side.contract([0 * wire], ["ab"]).entry("11") == 0 and side.contract([], []).entry(()) == 1


def test_tables_name_the_drawing_as_a_cause():
    rng = np.random.default_rng(0)
    tensors, legs, wires, _ = brickwork([0] * 6, 4, lambda: random_gate(rng))
    tensors, legs = tensors + [np.eye(2)[0]] * 6, legs + [[wire] for wire in wires]
    names = list({name: None for own in legs for name in own})
    edges = [[tensor for tensor, own in enumerate(legs) if name in own] for name in names]
    rotation = [[names.index(name) for name in own] for own in legs]
    row = np.concatenate([each.transpose(np.argsort(own)).ravel() for each, own in zip(tensors, rotation, strict=True)])
    with pytest.raises(wg.WickgraphError, match=r"several embeddings.*`rotation`"):
        wg.Tables(edges).evaluate(row)
    found = wg.Tables(wg.Graph(edges, rotation=rotation)).evaluate(row)
    assert found.sign[0] * np.exp(found.log_z[0]) == pytest.approx(wg.contract(tensors, legs).entry(()))
    with pytest.raises(wg.WickgraphError) as caught:
        wg.Tables(list(itertools.combinations(range(4), 2))).evaluate(rng.random(32))
    assert "`rotation`" not in str(caught.value)


@pytest.mark.parametrize("is_remote", [False, True])
def test_the_command(is_remote, server, tmp_path, capsys):
    network = {
        "tensors": [[[1, 0], [0, 2]], [0, 3, 0, 0]],
        "tensors_imag": [[[0, 0], [0, 1]], [0] * 4],
        "legs": [["a", 1], [1, "c"]],
    }
    (tmp_path / "net.json").write_text(json.dumps(network))
    assert (
        main(
            [
                "contract",
                str(tmp_path / "net.json"),
                "--entry",
                "01",
                "--entry",
                "11",
                "--json",
                *["--url", server.url] * is_remote,
            ]
        )
        == 0
    )
    reply = json.loads(capsys.readouterr().out)
    assert reply["legs"] == ["a", "c"] and reply["entries"] == pytest.approx([3, 0])
