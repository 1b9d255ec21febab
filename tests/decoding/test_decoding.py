"""The decoder against enumeration of all errors, stim, PyMatching and published values."""

import itertools
import pickle

import numpy as np
import pymatching
import pytest
import sinter
import stim

import wickgraph as wg


def all_bits(count):
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(np.uint8)


def enumerated(checks, probabilities, observables):
    """[syndrome, class] ln P, by adding the errors one at a time."""
    logs = np.full(2 ** (len(checks) + len(observables)), -np.inf)
    logs[0], states = 0, np.arange(len(logs))
    with np.errstate(divide="ignore"):
        for column, p in zip(
            np.r_[observables, checks].T, np.broadcast_to(probabilities, checks.shape[1]), strict=True
        ):
            logs = np.logaddexp(logs + np.log1p(-p), logs[states ^ (column @ 2 ** np.arange(len(column)))] + np.log(p))
    return logs.reshape(-1, 2 ** len(observables))


def assert_optimal(checks, probabilities, observables):
    decoder = wg.Decoder.from_check_matrix(checks, probabilities, observables)
    expected, shots = enumerated(checks, probabilities, observables), all_bits(len(checks))
    np.testing.assert_allclose(decoder.log_probabilities(shots), expected, rtol=1e-9, atol=1e-9)
    possible = np.flatnonzero(np.isfinite(expected).any(axis=1))
    chosen = decoder.decode_batch(shots[possible]) @ 2 ** np.arange(len(observables))
    np.testing.assert_allclose(expected[possible, chosen], expected[possible].max(axis=1), rtol=1e-8, atol=1e-8)


def incidence(count, edges):
    checks = np.zeros((count + 1, len(edges)), int)
    for column, ends in enumerate(edges):
        for end in ends:
            checks[end, column] ^= 1
    return checks[:-1]


def surface_code(distance):
    rows = [[-1, *range(row * (distance - 1), (row + 1) * (distance - 1)), -1] for row in range(distance)]
    edges = [pair for row in rows for pair in itertools.pairwise(row)]
    edges += [pair for upper, lower in itertools.pairwise(rows) for pair in zip(upper[1:-1], lower[1:-1], strict=True)]
    return incidence(distance * (distance - 1), edges), np.array([[a == -1 for a, _ in edges]], int)


def toric_code(size):
    edges = wg.Graph.lattice("square", (size, size), periodic=True).edge_indices
    steps = np.abs(edges[:, 0] - edges[:, 1])
    return incidence(size**2, edges), np.array([steps == size - 1, steps == size * (size - 1)], int)


def repetition(distance, rounds, p):
    noise = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated("repetition_code:memory", distance=distance, rounds=rounds, **dict.fromkeys(noise, p))


@pytest.mark.parametrize("seed", range(40))
def test_random_models(seed):
    """With parallel errors, boundaries, handles, several parts, and certain or impossible errors."""
    rng = np.random.default_rng(seed)
    detectors, errors = rng.integers(1, 7), rng.integers(1, 19)
    checks = incidence(detectors, rng.integers(-(seed % 3 > 0), detectors, (errors, 2)))
    probabilities = np.where(rng.random(errors) < 0.25, rng.choice([0, 1, 0.5, 1e-9], errors), rng.random(errors))
    assert_optimal(checks, probabilities, (rng.random((seed % 4, errors)) < 0.3).astype(int))


@pytest.mark.parametrize("p", [0.1, 1e-7])
@pytest.mark.parametrize("code", [surface_code(3), toric_code(2), toric_code(3)], ids=["surface", "tiny", "toric"])
def test_codes(code, p):
    assert_optimal(code[0], p, code[1])


@pytest.mark.parametrize("decompose", [False, True])
def test_the_optimal_failure_rate_of_a_repetition_code(decompose):
    decoder = wg.Decoder(repetition(3, 3, 0.05).detector_error_model(decompose_errors=decompose))
    table = np.exp(decoder.log_probabilities(all_bits(8)))
    wrong = np.take_along_axis(table, 1 - decoder.decode_batch(all_bits(8)), axis=1)
    assert (table.sum(), wrong.sum()) == pytest.approx((1, 0.0644214523572), rel=1e-11)


def test_bravyi_suchara_and_vargo():
    checks, observables = surface_code(25)
    logs = wg.Decoder.from_check_matrix(checks, 0.05, observables).log_probabilities(np.zeros((1, len(checks))))
    np.testing.assert_allclose(np.exp(logs[0]), [1.78283e-27, 5.58438e-57], rtol=3e-6)


def test_fewer_errors_than_matching():
    dem = repetition(9, 9, 0.07).detector_error_model(decompose_errors=True)
    shots, flips, _ = dem.compile_sampler(seed=1).sample(30_000)
    ours, theirs = (decoder.decode_batch(shots) != flips for decoder in (wg.Decoder(dem), pymatching.Matching(dem)))
    assert theirs.sum() - ours.sum() > 2 * np.sqrt(np.sum(ours != theirs))


def test_text_is_read_as_stim_reads_it():
    text = """
        ERROR[a#b](0.1) d0 L1  # a comment
        repeat 2 { error(0.2) D0 D1 D1 ^ D2
            repeat 3 {
                error(0.7) D0 D1 L0
                shift_detectors(0, 1) 1
            }
            repeat 0 {
                error(0.3) D50 L1
            }
        } error(0) D0 D1 D2
        detector(1, 2) D3
    """
    decoder, reference = wg.Decoder(text), stim.DetectorErrorModel(text)
    assert (decoder.detector_count, decoder.observable_count) == (reference.num_detectors, reference.num_observables)
    errors = [error for error in reference.flattened() if error.type == "error"]
    assert decoder.probabilities.tolist() == [error.args_copy()[0] for error in errors]
    shots = all_bits(10)
    for same in (wg.Decoder(reference.flattened()), wg.Decoder(decoder.dem), pickle.loads(pickle.dumps(decoder))):
        np.testing.assert_array_equal(same.log_probabilities(shots), decoder.log_probabilities(shots))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("error(0.1) D0\nerror(0.1) D0 D1 ^ D2", "hyperedge", "line 2"),
        ("error(1.5) D0", "invalid_dem", "no probability"),
        ("error(0.1) D0 X1", "invalid_dem", "'X1'"),
        ("H 0", "invalid_dem", "circuit"),
        ("\nrepeat 2 {\nerror(0.1) D0", "invalid_dem", "line 2"),
        ("}", "invalid_dem", "closes no"),
        ("repeat 999999999999 {\nerror(0.1) D0\n}", "memory_limit", "repeat"),
        ("error(0.1) D0 " + " ".join(f"L{n}" for n in range(20)), "observable_limit", "20 observables"),
    ],
)
def test_refused_text(text, code, words):
    with pytest.raises(wg.WickgraphError, match=words) as refusal:
        wg.Decoder(text)
    assert refusal.value.code == code


def test_surface_codes_with_noisy_measurements_are_refused():
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.01
    )
    with pytest.raises(wg.WickgraphError, match="hyperedge"):
        wg.Decoder(circuit.detector_error_model(decompose_errors=True))
    with pytest.raises(wg.NotPlanarError, match="three-dimensional"):
        wg.Decoder("\n".join(f"error(0.1) D{n} D{n + step}" for n in range(150) for step in (1, 6, 36)))


def test_bad_shots():
    decoder = wg.Decoder("error(0.1) D0 D1 L0\ndetector D2")
    assert decoder.decode_batch([]).shape == (0, 1)
    assert (decoder.log_probabilities([[1, 0, 0], [0, 0, 1]]) == -np.inf).all()
    for shots, words in [([[0, 0, 0], [1, 0, 0]], r"shots\[1\]: no errors"), ([[0, 2, 0]], "is 2"), ([[0]], "shape")]:
        with pytest.raises(wg.WickgraphError, match=words):
            decoder.decode_batch(shots)


def test_fit_finds_the_probabilities():
    checks, observables = surface_code(4)
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.01, 0.15, checks.shape[1])
    shots = (rng.random((40_000, len(truth))) < truth) @ checks.T % 2
    fitted = wg.Decoder.from_check_matrix(checks, 0.03, observables).fit(shots)
    np.testing.assert_allclose(fitted.probabilities, truth, atol=0.012)

    def likelihood(decoder):
        return np.logaddexp.reduce(decoder.log_probabilities(shots), axis=1).sum()

    assert 0 < likelihood(fitted) - likelihood(wg.Decoder.from_check_matrix(checks, truth, observables)) < len(truth)


def test_fit_keeps_what_detections_cannot_tell():
    decoder = wg.Decoder("error(0.1) D0\nerror(0.1) D0\nerror(0) D0\nerror(0.2) L0\nerror(0.9) D1")
    fitted = decoder.fit([[1, 1]] * 32 + [[0, 1]] * 38 + [[0, 0]] * 30)
    np.testing.assert_allclose(fitted.probabilities, [0.2, 0.2, 0, 0.2, 0.7], atol=1e-3)


def test_sinter():
    task = sinter.Task(circuit=repetition(3, 3, 0.05))
    options = {"decoders": ["wickgraph"], "custom_decoders": wg.sinter.decoders(), "max_shots": 20_000}
    (statistics,) = sinter.collect(num_workers=1, tasks=[task], **options)
    assert statistics.errors / statistics.shots == pytest.approx(0.06442, abs=0.011)
