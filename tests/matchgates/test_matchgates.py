import itertools
import json

import mpmath
import numpy as np
import pytest

import wickgraph as wg
from graphs import random_multigraph
from networks import brickwork, random_gate, random_matchgate, sheet
from wickgraph.matchgates import gaussian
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


def ring(tensors):
    return tensors, [(n, (n + 1) % len(tensors)) for n in range(len(tensors))]


def test_a_term_that_underflows_on_the_way_can_win(side):
    result = side.contract(*ring([np.diag([1, 0.1])] * 400 + [np.diag([0.1, 1])] * 500))
    assert result.log_scale == pytest.approx(400 * np.log(0.1), rel=1e-14)
    assert result.log_error < result.log_scale - 20
    extreme = side.contract(*ring([np.diag([1e300, 1e-300]), np.diag([0, 1e-10j])]))
    assert extreme.log_entry() == pytest.approx((1j, -310 * np.log(10)))


def test_the_limit_on_precision_holds():
    with wg.limits(max_bits=53), pytest.raises(wg.LimitError, match="precision"):
        wg.contract(*ring([np.diag([1, 0.1])] * 400 + [np.diag([0.1, 1])] * 500))


def test_a_sum_that_cancels_gets_more_bits():
    result = wg.contract(*ring([np.diag([3, 1 + 2.0**-40]), np.diag([1, -3])]))
    assert result.entry(()) == pytest.approx(-3 * 2.0**-40, rel=1e-12, abs=0)
    nothing = wg.contract(*ring([np.diag([0.3, 0.7]), np.diag([0.7, -0.3])]))
    assert nothing.log_scale <= nothing.log_error < -1000


@pytest.mark.parametrize(
    ("tensors", "legs"),
    [
        ([[[1, 1e-11], [0, 1]], [[0, 0], [1, 0]]], ["ab", "ab"]),
        ([[[1, 1e-11], [0, 1]], [[0, 1], [1, 0]]], ["ab", "ba"]),
        ([[1, 1e-11], [0, 1]], ["a", "a"]),
        ([[1, 1e-11], np.diag([1, 1e30]), [1, 1e-11]], ["a", "ab", "b"]),
        ([[1, 1e-11], [0, 1], [1, 1e-11], [0, 1]], ["a", "a", "b", "b"]),
        ([np.eye(16)[0] + 1e-11 * np.eye(16)[15], *[[0, 1]] * 4], ["abcd", *"abcd"]),
        ([[1, 1e-11]], ["a"]),
    ],
)
def test_an_accepted_misfit_is_in_the_error(tensors, legs):
    tensors = [np.reshape(tensor, (2,) * len(own)) for tensor, own in zip(tensors, legs, strict=True)]
    result = wg.contract(tensors, legs)
    wrong = np.abs(everything(result) - dense(tensors, legs, result.legs)).max()
    assert wrong <= np.exp(result.log_error) <= 1e6 * wrong + 1e-8


def test_noise_in_every_entry_is_in_the_error():
    rng = np.random.default_rng(2)
    for trial in range(60):
        legs = random_multigraph(rng).rotation[trial % 2 :]
        if max(map(len, legs), default=9) > 6:
            continue
        tensors = [random_matchgate(rng, len(own), float) for own in legs]
        tensors = [each + 1e-13 * np.abs(each).max() * rng.normal(size=np.shape(each)) for each in tensors]
        result = wg.contract(tensors, legs)
        expected = dense(tensors, legs, result.legs)
        assert abs(result.entry(result.reference) - expected[tuple(result.reference)]) <= np.exp(result.log_error)
        assert np.exp(result.log_error) < 1e-4 * np.prod([np.abs(each).sum() for each in tensors]) + 1e-300


@pytest.mark.parametrize("size", [3.0, 0.7])
def test_equal_tensors_round_alike(size):
    result = wg.contract(*ring([np.diag([size, size * (1 - 1e-5)])] * 10_000))
    with mpmath.workdps(40):
        expected = mpmath.mpf(size) ** 10_000 + mpmath.mpf(size * (1 - 1e-5)) ** 10_000
        assert abs(mpmath.exp(result.log_scale) - expected) < mpmath.exp(result.log_error) < 1e-9 * expected


def test_whole_entries_come_back_whole(side):
    rng = np.random.default_rng(3)
    for _ in range(10):
        legs = sheet(3, int)[1]
        tensors = [random_matchgate(rng, len(own), int) for own in legs]
        result = side.contract(tensors, legs)
        assert result.is_whole and (everything(result) == dense(tensors, legs, result.legs)).all()
    assert side.contract(*ring([np.diag([3, 7]), np.diag([7, -3])])).log_entry() == (0, -np.inf)


def test_separate_tensors_are_not_eliminated_together(monkeypatch):
    result = wg.contract([np.diag([2, 3])] * 300, [(2 * n, 2 * n + 1) for n in range(300)])
    sizes, plus_products = [], gaussian.plus_products
    monkeypatch.setattr(gaussian, "plus_products", lambda *own: sizes.append(len(own[0])) or plus_products(*own))
    assert result.log_entry([0] * 600) == pytest.approx((1, 300 * np.log(2))) and max(sizes) == 2
