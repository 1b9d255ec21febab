"""The Fisher zeros of the ferromagnet on a 12 x 12 torus, which close in on two circles as the lattice grows."""

import flint
import numpy as np
from matplotlib.figure import Figure

import wickgraph as wg

density = wg.density_of_states(wg.Ising(wg.Graph.lattice("square", (12, 12), periodic=True)), 1)
coefficients = np.zeros(round(np.ptp(density.energies) / 4) + 1, object)  # of x^2, where x = exp(-2 beta)
coefficients[np.rint((density.energies - density.energies[0]) / 4).astype(int)] = density.counts
squares = np.array([complex(root) for root, _ in flint.fmpz_poly(coefficients.tolist()).complex_roots()])
zeros, critical = np.r_[np.sqrt(squares), -np.sqrt(squares)], np.sqrt(2) - 1
nearest = zeros[np.abs(zeros - critical).argmin()]
print(f"{len(zeros)} zeros; the nearest to the critical point {critical:.4f} is {nearest:.4f}")

axes = (figure := Figure(layout="constrained")).subplots()
for centre in (-1, 1):
    circle = centre + np.sqrt(2) * np.exp(2j * np.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, color="0.8")
axes.plot(zeros.real, zeros.imag, ".")
axes.set(aspect="equal", title="Zeros of Z in the plane of exp(-2 beta)")
figure.savefig("fisher_zeros.png")
