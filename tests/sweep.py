"""Seeded hard instances against independent references. `python tests/sweep.py 1200` is the long run."""

import sys
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

import references as ref
import sweep_beyond_z
import sweep_extremes
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.models.seams import seams_of

ROWS = 10


def _graph(rng, largest_side):
    rows, columns = (int(side) for side in rng.integers(2, largest_side + 1, 2))
    kind = rng.choice(["square", "triangular", "irregular"])
    if kind == "irregular":
        return mesh(2 * int(rng.integers(2, 2 * largest_side)), int(rng.integers(8)))
    return (grid if kind == "square" else lambda *shape: wg.Graph.lattice("triangular", shape))(
        rows + rows % 2, columns
    )


def _ising(rng, kind):
    graph = _graph(rng, rng.choice([3, 7, 12]))
    shape = (ROWS, graph.edge_count)
    couplings = rng.normal(size=shape) if kind == "Gaussian" else rng.choice([-1.0, 1.0], shape)
    couplings *= rng.random(shape) < (0.6 if kind == "diluted" else 1)
    betas = np.exp(rng.uniform(np.log(0.01), np.log(50), ROWS))
    small = graph.vertex_count <= 14
    result = wg.Ising(graph).evaluate(couplings, ("grad",) if small else (), beta=betas)
    for row, beta in enumerate(betas):
        gradient = {}
        if small:
            _, _, probabilities, products = ref.ising_enumeration(graph, beta * couplings[row])
            gradient = dict(enumerate(beta * probabilities @ products))
        yield result, row, ref.ising_log_z(graph, beta * couplings[row]), 1, gradient


def _surface(rng):
    """Tori and cylinders, cold enough for every rung. Balls are the reference where no transfer matrix reaches."""
    periodic, is_wide = [True, (True, False), (False, True)][rng.integers(3)], rng.random() < 0.1
    shape = rng.integers(10, 17, 2) if is_wide else (rng.integers(3, 30), rng.integers(3, 6))
    model = wg.Ising(graph := wg.Graph.lattice(rng.choice(["square", "triangular"]), tuple(shape), periodic))
    couplings = rng.choice([-1.0, 1.0], (ROWS, graph.edge_count)) * rng.uniform(
        rng.choice([0, 1]), 1, (ROWS, graph.edge_count)
    )
    betas = np.exp(rng.uniform(np.log(0.3), np.log(30 if is_wide else 100), ROWS))
    result = model.evaluate(couplings, ["twisted"], beta=betas)
    for row, twist in enumerate(rng.integers(4, size=ROWS)):
        twisted = couplings[row] * (1 - 2 * [0, *seams_of(graph)][twist])
        log_z = (
            model.evaluate(twisted, beta=betas[row], tolerance=1e-15).log_z[0]
            if is_wide
            else ref.ising_log_z(graph, betas[row] * twisted)
        )
        yield replace(result, log_z=result.twisted[:, twist]), row, log_z, 1, {}


def _polynomial(rng, model, z_of, rows):
    result = model.evaluate(rows, ("grad",) if rng.random() < 0.5 else ())
    for row, weights in enumerate(rows):
        exact, gradient = ref.rationals(weights) if weights.dtype == float else weights.tolist(), {}
        z = z_of(exact)
        if z and result.grad is not None:
            checked = [int(np.argmax(np.abs(result.grad[row]))), *rng.integers(len(exact), size=2).tolist()]
            gradient = {index: float(ref.derivative(z_of, exact, index) / z) for index in checked}
        yield result, row, ref.log_abs(z), (z > 0) - (z < 0), gradient


def _dimer(rng):
    graph = _graph(rng, 6)
    rows = 10 ** (rng.uniform(-0.5, 0.5, (ROWS, graph.edge_count)) * rng.choice([3, 10, 30, 100], (ROWS, 1)))
    return _polynomial(rng, wg.Dimer(graph), partial(ref.dimer_z, graph), rows)


def _wick(rng):
    model = wg.Wick(_graph(rng, 4))
    return _polynomial(rng, model, partial(ref.wick_z, model.graph), rng.integers(-1, 2, (ROWS, model.weight_count)))


FAMILIES = {
    **{f"Ising, {kind}": partial(_ising, kind=kind) for kind in ("+-1", "Gaussian", "diluted")},
    "Ising, tori and cylinders": _surface,
    "dimers, up to 100 decades": _dimer,
    "Wick, {-1, 0, 1}": _wick,
}


def run(seeds):
    """For each family, a tally of its instances."""
    tallies = {name: Counter() for name in FAMILIES}
    for seed in seeds:
        name = list(FAMILIES)[seed % len(FAMILIES)]
        for result, row, log_z, sign, gradient in FAMILIES[name](np.random.default_rng(seed)):
            miss = abs(result.log_z[row] - log_z) if sign else 0
            scale = max(1, abs(log_z)) if sign else 1
            wrong = result.sign[row] != sign or not max(miss, result.error[row]) <= 1e-10 * scale
            largest = max(map(abs, gradient.values()), default=0)
            # The floors of 1e-13 and 4e-15 allow for the rounding of the references themselves.
            floor = 1e-13 if name.startswith("Ising") else 1e-290
            wrong |= any(not abs(result.grad[row, i] - g) <= 1e-7 * largest + floor for i, g in gradient.items())
            tallies[name].update(
                instances=1,
                beyond_float64=int(result.precision[row] != "float64"),
                in_doubles=int(result.precision[row] in ("106-bit", "212-bit", "424-bit")),
                outside_tolerance=int(wrong),
                above_stated_error=int(miss > result.error[row] + 4e-15 * scale),
            )
            if wrong:
                print(f"{name}: seed {seed}, row {row}: got {result.log_z[row]}, expected {log_z}")
    return tallies


if __name__ == "__main__":
    for family, tally in run(range(int(sys.argv[1]))).items():
        print(family, dict(tally))
    for family, tally in sweep_beyond_z.run(range(int(sys.argv[1]) // 2)).items():
        print(family, tally)
    for family, tally in sweep_extremes.run(range(int(sys.argv[1]))).items():
        print(family, dict(tally))
