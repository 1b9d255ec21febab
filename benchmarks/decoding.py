"""The decoder beside PyMatching, on the same shots."""

from functools import partial

import numpy as np
import pymatching

from timing import report, run_sections, seconds

# isort: split
import wickgraph as wg
from codes import circuit_noise, dem_of, failures, planar_code
from graphs import grid
from wickgraph.benchmark.batches import baseline, side_by_side


def _repetition(distance, rounds, noise, count):
    dem = dem_of(circuit_noise("repetition_code:memory", distance, rounds, noise))
    return dem, *dem.compile_sampler(seed=0).sample(count)[:2]


def decisions():
    report("distance", "rounds", "noise", "shots / s", "times PyMatching's time", "mistakes", "PyMatching's")
    cases = [(11, 11, 0.001, 200_000), (25, 25, 0.001, 50_000), (15, 1000, 0.001, 1000), (11, 11, 0.02, 20_000)]
    for *code, count in [*cases, (25, 25, 0.02, 2000), (11, 11, 0.07, 20_000), (25, 25, 0.07, 2000)]:
        dem, shots, flips = _repetition(*code, count)
        works = {
            name: partial(kind(dem).decode_batch, shots)
            for name, kind in (("ours", wg.Decoder), ("theirs", pymatching.Matching))
        }
        times, mistakes = side_by_side(works, 2), (int(np.sum(work() != flips)) for work in works.values())
        report(*code, round(count / times["ours"]), times["ours"] / times["theirs"], *mistakes)


def soft():
    rng, (dem, shots, _) = np.random.default_rng(0), _repetition(25, 25, 0.001, 400)
    unit = baseline(grid(32), rng.normal(size=1984) / 2)
    times = side_by_side({"unit": unit, "": partial(wg.Decoder(dem).log_probabilities, shots)}, 2)
    report("log_probabilities at distance 25 and noise 0.001, units a shot", times[""] / len(shots) / times["unit"])
    for noise in (0.02, 0.07):
        dem, shots, _ = _repetition(25, 25, noise, 2000)
        decoder = wg.Decoder(dem)
        priors = decoder.probabilities * rng.lognormal(0, 0.4, (len(shots), dem.num_errors)).clip(0, 3)
        priors[rng.random(priors.shape) < 0.01] = 0.5
        times = side_by_side(
            {name: partial(decoder.decode_batch, shots, own) for name, own in (("own", priors), ("", None))}, 2
        )
        report(f"priors for each shot at noise {noise}, over a swept shot", times["own"] / times[""])
    dem = dem_of(circuit_noise("surface_code:rotated_memory_z", 3, 3, 0.01))
    shots, flips, _ = dem.compile_sampler(seed=0).sample(4000)
    elapsed, found = seconds(partial(wg.Decoder(dem, "auto").decode_batch, shots))
    theirs = failures(pymatching.Matching(dem).decode_batch(shots), flips)
    report(
        "auto, surface code of distance 3: ms a shot; failures; PyMatching's",
        elapsed / 4,
        failures(found, flips),
        theirs,
    )


def _depolarized(distance, noise, count):
    dem = dem_of(planar_code(distance, f"DEPOLARIZE1({noise})"))
    shots, flips, _ = dem.compile_sampler(seed=distance).sample(count)
    elapsed, found = seconds(partial(wg.Decoder(dem, "passing").decode_batch, shots))
    return dem, shots, flips, 1e3 * elapsed / count, failures(found, flips)


def passing():
    report("distance", "noise", "ms a shot", "failures", "PyMatching's, with correlations", "its ms", "optimal")
    for distance, noise, count in ((3, 0.15, 10_000), (5, 0.15, 3000), (11, 0.16, 3000)):
        dem, shots, flips, *ours = _depolarized(distance, noise, count)
        matching = pymatching.Matching.from_detector_error_model(dem, enable_correlations=True)
        elapsed, theirs = seconds(partial(matching.decode_batch, shots, enable_correlations=True))
        best = failures(wg.Decoder(dem, "auto").decode_batch(shots), flips) if distance <= 5 else ""
        report(distance, noise, *ours, failures(theirs, flips), 1e3 * elapsed / count, best)


def threshold(count=6000):
    """Where straight lines through the failure rates of two distances cross. The error is by resampling."""
    noises, rng = np.array([0.17, 0.18, 0.19]), np.random.default_rng(0)
    rates = np.array([[_depolarized(distance, noise, count)[-1] for noise in noises] for distance in (5, 13)])

    def crossing(rates):
        slope, offset = np.polyfit(noises, rates[1] - rates[0], 1)
        return float(-offset / slope)

    spread = np.percentile([crossing(rng.binomial(count, rates) / count) for _ in range(1000)], [16, 84])
    report(
        "threshold from distances 5 and 13",
        f"{crossing(rates):.4f} +- {np.diff(spread)[0] / 2:.4f}",
        rates.round(4).tolist(),
    )


if __name__ == "__main__":
    run_sections({each.__name__: each for each in (decisions, soft, passing, threshold)})
