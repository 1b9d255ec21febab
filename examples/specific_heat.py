"""The specific heat of the square-lattice ferromagnet peaks ever nearer to Onsager's temperature."""

import numpy as np
from matplotlib.figure import Figure

import wickgraph as wg

CRITICAL = 2 / np.log(1 + np.sqrt(2))
temperatures, axes, peaks = np.linspace(1.5, 3, 61), Figure().subplots(), []
for side in (4, 8, 16):
    model = wg.Ising(wg.Graph.lattice("square", (side, side)))
    heat = wg.thermodynamics(model, np.ones(model.weight_count), temperatures=temperatures).specific_heat
    axes.plot(temperatures, heat / side**2, label=f"{side} x {side}")
    peaks.append(temperatures[heat.argmax()])
    print(f"{side} x {side}: the peak is at T = {peaks[-1]:.3f}")
axes.axvline(CRITICAL, color="0.6", linestyle="--")
axes.set(xlabel="temperature", ylabel="specific heat per spin")
axes.legend()
axes.figure.savefig("specific_heat.png")
assert peaks[0] < peaks[1] < peaks[2] < CRITICAL
