"""Priors, soft output, proofs and the other methods, against a convolution over all errors."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pymatching
import pytest

import wickgraph as wg
from codes import circuit_noise, dem_of, failures, planar_code
from wickgraph.decoding.certificate import Certificate
from wickgraph.decoding.error_model import from_text
from wickgraph.decoding.frontier import Frontier
from wickgraph_service.cli import main


def all_bits(count):
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(np.uint8)


def random_model(seed, widest):
    rng = np.random.default_rng(seed)
    detectors, errors = rng.integers(2, 7), rng.integers(3, 13)
    checks = np.zeros((detectors, errors), int)
    for column in checks.T:
        column[rng.permutation(detectors)[: rng.integers(seed % 3 > 0, widest + 1)]] = 1
    observables, priors = (rng.random((seed % 3, errors)) < 0.3).astype(int), rng.random((9, errors)) ** 3
    special = rng.random(priors.shape) < rng.choice([0, 0.2], (9, 1))
    return rng, checks, observables, np.where(special, rng.choice([0, 0, 1, 0.5, 1e-9], priors.shape), priors)


@pytest.mark.parametrize("method", ["pfaffian", "auto"])
@pytest.mark.parametrize("seed", range(24))
def test_random_models_with_priors(seed, method, x64):
    rng, checks, observables, priors = random_model(seed, 2 if method == "pfaffian" else 4)
    if seed >= 15:  # the shots' own are far from the model's, and often on the other side of 1/2
        tiny = 10 ** -rng.uniform(0, 12, priors.shape)
        priors = np.r_[rng.random(priors[:1].shape), np.where(rng.random(tiny.shape) < 0.2, 1 - tiny, tiny)[1:]]
    decoder, priors = wg.Decoder.from_check_matrix(checks, priors[0], observables, method), priors[1:]
    sets = all_bits(checks.shape[1])
    shots, classes = (
        (rng.random(priors.shape) < np.ceil(priors) * np.maximum(priors, 0.3)) @ checks.T % 2,
        sets @ observables.T % 2 @ 2 ** np.arange(len(observables)),
    )
    is_fitting = (sets @ checks.T % 2 == shots[:, None]).all(axis=2)

    def chances(priors):
        return is_fitting * (sets * priors[:, None] + (1 - sets) * (1 - priors[:, None])).prod(axis=2)

    table = chances(priors) @ np.eye(2 ** len(observables))[classes]
    np.testing.assert_allclose(np.exp(decoder.log_probabilities(shots, priors)), table, rtol=1e-8)
    chosen = decoder.decode_batch(shots, priors) @ 2 ** np.arange(len(observables))
    np.testing.assert_allclose(table[np.arange(8), chosen], table.max(axis=1), rtol=1e-8)
    np.testing.assert_allclose(
        decoder.error_marginals(shots, priors), chances(priors) @ sets / table.sum(axis=1)[:, None], atol=1e-7
    )
    best = chances(priors)[np.arange(8), decoder.likeliest_errors(shots, priors) @ 2 ** np.arange(sets.shape[1])]
    np.testing.assert_allclose(best, (chances(priors) * (classes == chosen[:, None])).max(axis=1), rtol=1e-4)
    slopes = jax.grad(lambda each: decoder.log_likelihood(shots, each).sum())(priors)
    for error in range(sets.shape[1]):
        ends = [chances(np.where(np.arange(sets.shape[1]) == error, end, priors)).sum(axis=1) for end in (1, 0)]
        expected = (ends[0] - ends[1]) / table.sum(axis=1)
        allowed = 1e-6 * (1 + np.abs(expected) if seed < 15 else np.abs(slopes).max(axis=1, initial=1))
        assert (np.abs(slopes[:, error] - expected) <= allowed).all()


def test_everything_over_http_and_from_the_command(side, x64, tmp_path, capsys):
    dem, rng = dem_of(planar_code(3, "DEPOLARIZE1(0.1)")), np.random.default_rng(0)
    shots, own = dem.compile_sampler(seed=0).sample(300)[0], wg.Decoder(dem, "auto")
    decoder, priors = side.Decoder(dem, "auto"), rng.uniform(0.01, 0.1, (5, dem.num_errors))
    for name in ("decode_batch", "log_probabilities", "error_marginals", "likeliest_errors"):
        np.testing.assert_allclose(getattr(decoder, name)(shots[:5], priors), getattr(own, name)(shots[:5], priors))
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(decoder.log_likelihood, 1)))(shots[:5], priors)
    np.testing.assert_allclose(value, np.logaddexp.reduce(own.log_probabilities(shots[:5], priors), axis=1))
    np.testing.assert_allclose(priors + priors * (1 - priors) * slopes, own.error_marginals(shots[:5], priors))
    packed = decoder.decode_batch(
        np.packbits(shots, axis=1, bitorder="little"), bit_packed_shots=True, bit_packed_predictions=True
    )
    np.testing.assert_array_equal(packed[:, 0], own.decode_batch(shots) @ [1, 2])
    dem.to_file(tmp_path / "code.dem")
    np.savetxt(tmp_path / "shots.01", shots[:5], "%d", "")
    np.save(tmp_path / "priors.npy", priors)
    options = ["--method", "auto", "--probabilities", tmp_path / "priors.npy", "--error-marginals"]
    assert main(list(map(str, ["decode", tmp_path / "code.dem", tmp_path / "shots.01", *options]))) == 0
    np.testing.assert_allclose(
        np.loadtxt(capsys.readouterr().out.splitlines())[:, 1:], own.error_marginals(shots[:5], priors)
    )


def test_the_likelihood_in_torch():
    torch = pytest.importorskip("torch")
    decoder, p = (
        wg.Decoder("error(0.1) D0\nerror(0.1) D0 D1"),
        torch.tensor([0.2, 0.3], dtype=torch.float64, requires_grad=True),
    )
    assert torch.autograd.gradcheck(lambda each: decoder.log_likelihood([[1, 0], [0, 1]], each), p)


@pytest.mark.parametrize(
    ("distance", "rounds", "noise"), [(5, 5, 0.01), (7, 7, 0.003), (7, 300, 0.001), (5, 60, 0.003)]
)
def test_a_proved_class_is_the_likelier(distance, rounds, noise, monkeypatch):
    dem = dem_of(circuit_noise("repetition_code:memory", distance, rounds, noise))
    noisier = dem_of(circuit_noise("repetition_code:memory", distance, rounds, 2 * noise))
    shots, decoder, proofs, prove = (
        noisier.compile_sampler(seed=0).sample(30_000 // rounds)[0],
        wg.Decoder(dem),
        [],
        Certificate.prove,
    )
    monkeypatch.setattr(Certificate, "prove", lambda *arguments: proofs.append(prove(*arguments)) or proofs[-1])
    found, logs = decoder.decode_batch(shots)[:, 0], decoder.log_probabilities(shots)
    assert (logs[np.arange(len(shots)), found] >= logs.max(axis=1) - 1e-9).all() and 0 < proofs[0].good.mean() < 1


def test_the_unlikely_class_at_low_noise():
    dem = dem_of(circuit_noise("repetition_code:memory", 9, 5, 1e-5))
    shots = dem_of(circuit_noise("repetition_code:memory", 9, 5, 0.02)).compile_sampler(seed=0).sample(20)[0]
    with wg.limits(max_bits=424):
        found = wg.Decoder(dem).log_probabilities(shots)
    np.testing.assert_allclose(found, Frontier(from_text(str(dem))).log_probabilities(shots, None), rtol=1e-10)


def test_a_fit_reports_what_it_cannot_tell(side):
    rng, truth = np.random.default_rng(0), np.array([0.01, 0.2, 0.1, 0.05, 0.3])
    checks, observables = np.array([[1, 1, 1, 0, 0], [0, 0, 1, 1, 0]]), [[1, 0, 0, 0, 1]]
    shots = (rng.random((20_000, 5)) < truth) @ checks.T % 2
    fitted = side.Decoder.from_check_matrix(checks, [0.005, 0.1, 0.2, 0.2, 0.3], observables).fit(shots)
    report, counts = fitted.fit_report, np.bincount(shots @ [1, 2]) / len(shots)
    assert report.converged and report.indistinguishable == [[0, 1], [4]]
    assert report.log_likelihood == pytest.approx(counts @ np.log(counts), abs=1e-6)
    assert np.isinf(report.standard_errors).tolist() == [True, True, False, False, True]
    assert (
        np.abs(fitted.probabilities - truth)[2:4] < 4 * report.standard_errors[2:4]
    ).all() and report.standard_errors[2] < 0.01
    assert fitted.probabilities[0] < 0.02


def test_auto_decodes_a_small_surface_code_and_refuses_a_large_one(data):
    logs = wg.Decoder(data / "no_reset_3_8.dem", "auto").log_probabilities(np.eye(1, 18))
    np.testing.assert_allclose(logs[0], [-6.47720934, -10.76151705], atol=1e-8)
    dem = dem_of(circuit_noise("surface_code:rotated_memory_z", 3, 3, 0.01))
    (shots, flips, _), decoder = dem.compile_sampler(seed=0).sample(1500), wg.Decoder(dem, "auto")
    assert decoder.is_exact and failures(decoder.decode_batch(shots), flips) < failures(
        pymatching.Matching(dem).decode_batch(shots), flips
    )
    with pytest.raises(wg.LimitError, match="for each shot"):
        wg.Decoder(dem_of(circuit_noise("surface_code:rotated_memory_z", 7, 3, 0.01)), "auto")


@pytest.mark.parametrize(
    ("distance", "noise", "count", "most_lost"),
    [
        (3, "DEPOLARIZE1(0.15)", 3000, 0.015),
        (3, "PAULI_CHANNEL_1(0.01, 0.01, 0.15)", 3000, 0.015),
        (3, "PAULI_CHANNEL_1(0.01, 0.15, 0.01)", 3000, 0.1),  # matching with correlations loses 0.3
        (3, "DEPOLARIZE1(0.05);HERALDED_ERASE(0.2)", 1000, 0.03),
        pytest.param(5, "DEPOLARIZE1(0.15)", 1000, 0.015, marks=pytest.mark.slow),
    ],
)
def test_passing_is_near_the_optimum(distance, noise, count, most_lost):
    dem = dem_of(circuit := planar_code(distance, noise))
    shots = circuit.compile_detector_sampler(seed=0).sample(count)
    passing, logs = wg.Decoder(dem, "passing"), wg.Decoder(dem, "auto").log_probabilities(shots)
    chances = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
    lost = chances.max(axis=1) - chances[np.arange(count), passing.decode_batch(shots) @ [1, 2]]
    assert not passing.is_exact and "approximate" in repr(passing) and lost.mean() < most_lost
    estimates = np.logaddexp.reduce(passing.log_probabilities(shots[:99]), axis=1)
    assert np.median(np.abs(estimates - np.logaddexp.reduce(logs[:99], axis=1))) < 20 * most_lost
    exact = wg.Decoder(dem, "auto").error_marginals(shots[:20])
    assert np.abs(passing.error_marginals(shots[:20]) - exact).mean() < 2 * most_lost


@pytest.mark.slow
def test_both_methods_under_the_sinter_command(tmp_path):
    planar_code(3, "DEPOLARIZE1(0.1)").to_file(tmp_path / "code.stim")
    command = [Path(sys.executable).with_name("sinter"), "collect", "--circuits", tmp_path / "code.stim", "--quiet"]
    command += ["--decoders", "wickgraph-auto", "wickgraph-passing", "--max_shots", "2000", "--processes", "1"]
    command += ["--custom_decoders_module_function", "wickgraph.sinter:decoders"]
    lines = [line.split(",") for line in subprocess.check_output(command, text=True, timeout=200).splitlines()[1:]]
    for name in ("wickgraph-auto", "wickgraph-passing"):
        shots, errors = np.array([line[:2] for line in lines if line[4] == name], int).sum(axis=0)
        assert shots == 2000 and 120 < errors < 260
