"""Logical error rate against noise for a repetition code under circuit noise: maximum likelihood beside matching."""

import numpy as np
import pymatching
import stim
from matplotlib.figure import Figure

import wickgraph as wg

SHOTS, NOISES = 10_000, np.linspace(0.05, 0.1, 6)
KINDS = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")

axes = (figure := Figure(layout="constrained")).subplots()
for colour, distance in enumerate((5, 9)):
    rates = []
    for noise in NOISES:
        settings = dict.fromkeys(KINDS, noise) | {"distance": distance, "rounds": distance}
        dem = stim.Circuit.generated("repetition_code:memory", **settings).detector_error_model(decompose_errors=True)
        shots, flips, _ = dem.compile_sampler(seed=0).sample(SHOTS)
        rates.append(
            [np.mean(each.decode_batch(shots) != flips) for each in (wg.Decoder(dem), pymatching.Matching(dem))]
        )
        print(f"distance {distance}, noise {noise:.2f}: wickgraph {rates[-1][0]:.4f}, PyMatching {rates[-1][1]:.4f}")
    for name, line, rate in zip(("wickgraph", "PyMatching"), ("o-", "x--"), np.transpose(rates), strict=True):
        axes.semilogy(NOISES, rate, line, color=f"C{colour}", label=f"{name}, distance {distance}")
axes.set(xlabel="noise", ylabel="logical error rate")
axes.legend()
figure.savefig("decoding.png")
