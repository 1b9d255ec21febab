"""PyMatching never returns once a path passes 2^31, so each of its users meets a long one, in a process of its own."""

import numpy as np
import pytest

import wickgraph as wg
from codes import circuit_noise
from processes import run_python
from wickgraph.combinatorics.joins import rounded_join
from wickgraph.combinatorics.proved_joins import proved_join


def chain_code(length, method="pfaffian"):
    checks = np.eye(length - 1, length, dtype=int) + np.eye(length - 1, length, 1, dtype=int)
    return wg.Decoder.from_check_matrix(checks, 0.001, np.eye(1, length, dtype=int), method=method)


def decode_chains():
    for length in (66, 102, 700):
        decoder, shot = chain_code(length), np.eye(1, length - 1, dtype=bool)
        one, rest = (count * np.log(0.001) + (length - count) * np.log(0.999) for count in (1, length - 1))
        for priors in (None, np.full(length, 0.001)):
            np.testing.assert_allclose(decoder.log_probabilities(shot, priors), [[rest, one]], rtol=1e-9)
            assert decoder.decode_batch(shot, priors).tolist() == [[1]]
            assert decoder.likeliest_errors(shot, priors).sum() == 1


def decode_a_repetition_code():
    circuit = circuit_noise("repetition_code:memory", 101, 3, 0.001)
    shots = circuit.compile_detector_sampler(seed=0).sample(3)
    found, expected = (
        wg.Decoder(circuit.detector_error_model(), method=method).log_probabilities(shots)
        for method in ("pfaffian", "auto")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def join_across_rings():
    for length, cost in [(300, 1.1), (2000, 2.0**24 - 1), (5000, 1e6)]:
        edges = np.c_[np.arange(length), np.roll(np.arange(length), -1)]
        costs, odd = np.full(length, cost), np.isin(np.arange(length), [length // 4, 3 * length // 4])
        costs[0] -= min(1, cost * 1e-9) if cost % 1 else 1
        assert rounded_join(length, edges, costs, odd).rounding > 0
        join = proved_join(length, edges, costs, odd)
        assert join.edges[0] and join.edges.sum() == length // 2


def find_ground_states_of_a_long_cylinder():
    graph = wg.Graph.lattice("square", (4, 600), periodic=(True, False))
    rows = graph.edge_indices // 600
    couplings = np.where(rows.sum(axis=1) == 1, -1.1, 1.1)  # each ring is frustrated, and only the two ends' faces
    assert wg.ground_state(wg.Ising(graph), couplings).energy == pytest.approx(-1.1 * (graph.edge_count - 1200))


@pytest.mark.slow
def test_every_user_of_pymatching_returns_on_long_paths():
    calls = [decode_chains, decode_a_repetition_code, join_across_rings, find_ground_states_of_a_long_cylinder]
    script = f"import runpy; own = runpy.run_path({__file__!r})\n"
    script += "\n".join(f"own[{call.__name__!r}]()" for call in calls)
    assert run_python(script + "\nprint('done')", seconds=180) == ["done"]


@pytest.mark.parametrize("length", [105, 2000])
def test_a_contraction_gives_marginals_below_the_range_of_floats(length):
    decoder, shot = chain_code(length, "auto"), np.eye(1, length - 1, dtype=bool)
    assert decoder.method == "contraction" or length > 105
    rare = np.exp((length - 2) * np.log(0.001 / 0.999))
    np.testing.assert_allclose(decoder.error_marginals(shot), [[1] + [rare] * (length - 1)], rtol=1e-6)
