import json

import numpy as np
import pytest
from scipy.stats import chisquare

import wickgraph as wg
from networks import brickwork, random_gate, random_matchgate, sheet


def circuit(qubits, depth, seed=0):
    """Give a network, its outputs, and a function for its state vector with its axes in the order of some legs."""
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=qubits)
    tensors, legs, wires, gates = brickwork(bits, depth, lambda: random_gate(rng))

    def vector(order):
        state = np.zeros((2,) * qubits, complex)
        state[tuple(bits)] = 1
        for left, gate in gates:
            state = (gate.reshape(4, 4) @ state.reshape(2**left, 4, -1)).reshape(state.shape)
        return state.transpose([wires.index(leg) for leg in order])

    return tensors, legs, wires, vector


def entropy_of(vector, axes):
    matrix = np.moveaxis(vector, axes, range(len(axes))).reshape(2 ** len(axes), -1)
    chances = np.linalg.svd(matrix / np.linalg.norm(matrix), compute_uv=False) ** 2
    return -np.sum(chances * np.log(chances + 1e-300))


def all_entries(gate):
    return gate.entry(np.moveaxis(np.indices((2,) * len(gate.legs)), 0, -1))


def assert_is_state(gate, vector):
    chances = np.abs(vector) ** 2
    assert gate.log_norm == pytest.approx(np.log(chances.sum()) / 2, abs=1e-11)
    marginals = [chances.take(1, axis).sum() / chances.sum() for axis in range(vector.ndim)]
    np.testing.assert_allclose(gate.marginals, marginals, atol=1e-12)


@pytest.mark.parametrize("depth", [0, 1, 2, 6])
def test_a_circuit_against_its_state_vector(depth, side):
    tensors, legs, wires, vector = circuit(8, depth)
    state = side.contract(tensors, legs)
    assert_is_state(state, vector(state.legs))
    for run in ([], [0], [0, 1, 2, 3], [4, 2, 3], [7, 0, 1], range(8)):
        assert state.entropy([wires[n] for n in run]) == pytest.approx(entropy_of(vector(wires), list(run)), abs=1e-10)


@pytest.mark.parametrize("kind", [int, float, complex])
def test_networks_that_are_not_unitary(kind):
    rng, seen = np.random.default_rng(0), 0
    for _ in range(12):
        state = wg.contract(*sheet(3, lambda degree: random_matchgate(rng, degree, kind)))
        if not (vector := all_entries(state)).any():
            assert state.log_norm == -np.inf
            with pytest.raises(wg.WickgraphError, match="no state"):
                state.sample()
            continue
        assert_is_state(state, vector)
        assert state.entropy(state.legs[1:4]) == pytest.approx(entropy_of(vector, [1, 2, 3]), abs=1e-10)
        assert vector[tuple(state.sample(50, seed=1).T)].all()
        seen += 1
    assert seen


def test_born_samples_of_12_qubits():
    tensors, legs, _, vector = circuit(12, 6)
    state, count = wg.contract(tensors, legs), 30_000
    samples = state.sample(count, seed=1)
    np.testing.assert_array_equal(samples[:9], state.sample(9, seed=1))
    seen = np.bincount(samples @ 2 ** np.arange(12)[::-1], minlength=4096)
    expected = count * np.abs(vector(state.legs).ravel()) ** 2
    pooled = [np.append(each[expected > 5], each[expected <= 5].sum()) for each in (seen, expected)]
    assert len(pooled[0]) > 500 and chisquare(*pooled).pvalue > 0.001


def test_samples_of_many_qubits_follow_the_marginals():
    state = wg.contract(*circuit(60, 6)[:2])
    samples = state.sample(400, seed=0)
    assert np.abs(samples.mean(axis=0) - state.marginals).max() < 0.1 and len(set(samples.sum(axis=1) % 2)) == 1


def test_tiny_chances_and_huge_norms():
    state = wg.contract([[[1e300, 0], [0, 1e200]], [[1e300, 0], [0, 1e300]]], ["ab", "bc"])
    assert state.log_norm == pytest.approx(600 * np.log(10))
    np.testing.assert_allclose([*state.marginals, state.entropy("a")], [1e-200, 1e-200, 1e-200 * (1 + np.log(1e200))])


@pytest.mark.parametrize("depth", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_layer_by_layer(depth, side):
    """The error must add up, and not multiply."""
    tensors, legs, _, vector = circuit(8, depth)
    state = side.contract(tensors[:8], legs[:8])
    for layer in range(1, depth + 1):
        own = [n for n in range(8, len(legs)) if legs[n][-1][1] == layer]
        state = side.contract([state, *(tensors[n] for n in own)], [state.legs, *(legs[n] for n in own)])
    missed = np.abs(all_entries(state) - vector(state.legs)).max()
    assert missed < np.exp(state.log_error) < depth * 1e-12


@pytest.mark.parametrize("kind", [int, float, complex])
def test_a_result_is_a_tensor_like_its_entries(kind):
    rng = np.random.default_rng(1)
    for _ in range(10):
        first, second = (wg.contract(*sheet(2, lambda degree: random_matchgate(rng, degree, kind))) for _ in range(2))
        for legs in (["abcd", "dcef"], ["abcd", "dcba"]):
            found = wg.contract([first, second], legs)
            expected = np.einsum(f"{','.join(legs)}->{''.join(found.legs)}", all_entries(first), all_entries(second))
            entries = all_entries(found) if found.legs else found.entry(())
            np.testing.assert_allclose(entries, expected, atol=1e-11 * max(1, np.abs(expected).max()))
            assert found.is_whole == (kind is int)


def test_the_error_of_a_result_grows_where_it_cancels():
    third = wg.contract([[[1, 0], [0, 0.1]], [[1, 0], [0, 3.3]]], ["ab", "bc"])
    rest = wg.contract([third, [[1, 0], [0, -1 / 0.33]]], ["ac", "ca"])
    assert abs(rest.entry(())) < np.exp(rest.log_error) < 1e-12
    with pytest.raises(wg.LimitError, match="may all be 0"):
        rest.log_norm  # noqa: B018


def test_refusals(side):
    tensors, legs, wires, _ = circuit(6, 4)
    state = side.contract(tensors, legs)
    for call, words in [
        (lambda: state.entropy([wires[0], wires[2]]), "2 runs"),
        (lambda: state.entropy(["x"]), "no open leg"),
        (lambda: state.sample(-1), "count"),
        (lambda: side.contract([state], ["ab"]), r"tensors\[0\] has 6 legs"),
    ]:
        with pytest.raises(wg.WickgraphError, match=words):
            call()


def test_the_command(command, tmp_path):
    (tmp_path / "pair.json").write_text(json.dumps({"tensors": [[[3, 0], [0, 4]]], "legs": [[0, 1]]}))
    reply = command("contract", "pair.json", "--marginals", "--count", 5, "--entropy", "0", "--json")
    assert reply["marginals"] == pytest.approx([0.64] * 2) and reply["log_norm"] == pytest.approx(np.log(5))
    assert reply["entropies"] == pytest.approx([-0.64 * np.log(0.64) - 0.36 * np.log(0.36)])
    assert {row["bits"] for row in command("contract", "pair.json", "--count", 40, "--csv")} == {"00", "11"}
    (tmp_path / "twice.json").write_text(json.dumps({"tensors": [reply, reply], "legs": [[0, 1], [1, 0]]}))
    assert command("contract", "twice.json", "--marginals", "--json")["log_norm"] == pytest.approx(np.log(25))
