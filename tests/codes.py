"""Error models of codes, for tests and benchmarks."""

import numpy as np
import stim

_NOISES = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")


def circuit_noise(code, distance, rounds, noise):
    return stim.Circuit.generated(code, distance=distance, rounds=rounds, **dict.fromkeys(_NOISES, noise))


def planar_code(distance, noise):
    """The planar surface code with perfect measurements, and both logical observables. `noise` is an instruction."""
    side = 2 * distance - 1
    qubits = [(i, j) for i in range(side) for j in range(side) if i % 2 == j % 2]
    number = {place: n for n, place in enumerate(qubits)}

    def product(letter, places):
        return "*".join(f"{letter}{number[place]}" for place in places if place in number)

    sites = [(i, j) for i in range(side) for j in range(side) if i % 2 != j % 2]
    checks = [product("XZ"[i % 2], [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]) for i, j in sites]
    rims = [(i, 0) for i in range(0, side, 2)], [(0, j) for j in range(0, side, 2)]
    checks += [f"{product(letter, rim)}*{letter}{len(qubits)}" for letter, rim in zip("XZ", rims, strict=True)]
    heralds, measure = len(qubits) * ("HERALDED" in noise), "MPP " + " ".join(checks)
    lines = [measure, *(f"{each} {' '.join(map(str, number.values()))}" for each in noise.split(";"))]
    lines += [f"DETECTOR rec[-{n + 1}]" for n in range(heralds)] + [measure]
    for back in range(len(checks), 0, -1):
        name = "DETECTOR" if back > 2 else f"OBSERVABLE_INCLUDE({2 - back})"
        lines.append(f"{name} rec[-{back}] rec[-{back + len(checks) + heralds}]")
    return stim.Circuit("\n".join(lines))


def dem_of(circuit):
    return circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)


def failures(predictions, flips):
    return np.any(predictions != flips, axis=1).mean()
