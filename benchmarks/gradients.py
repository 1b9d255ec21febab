"""Gradients for one row or many, and routine disorder averages: `python benchmarks/gradients.py [section ...]`."""

from functools import partial

import jax
import numpy as np

from timing import report, run_sections

# isort: split
import wickgraph as wg
from graphs import grid
from wickgraph.benchmark.batches import baseline, side_by_side, usual_batches

RNG = np.random.default_rng(0)
NISHIMORI_BETA = 1.05


def in_units(works, rounds=5):
    times = side_by_side(works | {"unit": baseline(grid(32), RNG.normal(size=1984))}, rounds)
    return [times[name] / times["unit"] for name in works]


def square(shape, periodic=False):
    return wg.Ising(wg.Graph.lattice("square", shape, periodic))


def glass(model, rows):
    return np.where(np.random.default_rng(0).random((rows, model.weight_count)) < 0.11, -1.0, 1.0)


def batches():
    report("graph", "ms a row with the gradient", "times ln Z alone", "normal Wick weights over Ising's")
    for name, graph, beta, count in usual_batches([16, 32, 64, 128], 1024):
        ising, wick = wg.Ising(graph), wg.Wick(graph)
        couplings, weights = (RNG.normal(size=(count, each.weight_count)) for each in (ising, wick))
        works = {"value": partial(ising.evaluate, beta * couplings), "wick": partial(wick.evaluate, weights)}
        t = side_by_side(works | {"gradient": partial(ising.evaluate, beta * couplings, "grad")})
        report(name, 1e3 * t["gradient"] / count, t["gradient"] / t["value"], t["wick"] / t["value"])


def few_rows():
    jax.config.update("jax_enable_x64", True)
    model, rows = wg.Ising(grid(32)), RNG.normal(size=(16, 1984))
    jitted = jax.jit(jax.value_and_grad(model.log_z))
    works = {count: partial(model.evaluate, rows[:count], "grad") for count in range(1, 17)}
    *by_count, under_jit = in_units(works | {"jit": lambda: jax.block_until_ready(jitted(rows[0]))}, 41)
    report("units for 1 to 16 rows with their gradients at side 32", *(f"{each:.2f}" for each in by_count))
    report("one row under jit", under_jit)


def one_correlation():
    model = square((8, 8))
    log_z = partial(model.evaluate, glass(model, 400), beta=NISHIMORI_BETA)
    t = side_by_side({"ln Z": log_z, "more": partial(log_z, "correlations", pairs=[(0, 36)], atol=1e-6)})
    report("one correlation for each of 400 rows at 8 x 8, times their ln Z", t["more"] / t["ln Z"])


def twisted():
    model = square((8, 2000), (True, False))
    log_z = partial(model.evaluate, glass(model, 1), beta=NISHIMORI_BETA)
    t = side_by_side({"ln Z": log_z, "more": partial(log_z, "twisted")}, 1)
    report("twisted on an 8 x 2,000 cylinder, times its ln Z", t["more"] / t["ln Z"])
    torus = square((8, 8), True)
    works = {seed: partial(wg.ground_state, torus, RNG.normal(size=128), twisted=True) for seed in range(9)}
    report("twisted ground states of Gaussian 8 x 8 tori, units", *np.percentile(in_units(works, 1), [0, 50, 100]))


def evidence():
    for side in (45, 63):
        work = partial(square((side, side)).evaluate, 0.3, "marginals", given=dict.fromkeys(range(side), 1))
        report(f"marginals at side {side} and J = 0.3 with the first row given, units", *in_units({side: work}, 1))


def approximation():
    t = side_by_side({side: partial(wg.approximate, square((side, side)), 0.3, fields=0.1) for side in (30, 60)}, 3)
    report("approximate at side 60, times its cost at side 30", t[60] / t[30])


if __name__ == "__main__":
    run_sections({f.__name__: f for f in (batches, few_rows, one_correlation, twisted, evidence, approximation)})
