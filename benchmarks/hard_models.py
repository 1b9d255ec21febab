"""Grids with a field on every spin, beside the textbook methods: `python benchmarks/hard_models.py [section ...]`."""

import os
import time
from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np

from timing import report, run_sections, seconds

# isort: split
import wickgraph as wg
from graphs import grid
from wickgraph.benchmark.batches import baseline, side_by_side
from wickgraph.inference.bounds import annealing
from wickgraph.inference.bounds.planar_parts import Target
from wickgraph.models.ising.beliefs import fixed_point

DATA = Path(os.environ.get("WICKGRAPH_INSTANCES", Path(__file__).resolve().parents[2] / "shared" / "data"))
UNIT = baseline(grid(32), np.random.default_rng(0).normal(size=1984) / 2)


def _instance(side, seed, coupling=1, field=0.3):
    rng, graph = np.random.default_rng(seed), wg.Graph.lattice("square", (side, side))
    return graph, rng.uniform(-coupling, coupling, graph.edge_count), rng.uniform(-field, field, side**2)


def _from_infinite_temperature(graph, couplings, fields, limit):
    paths = [annealing.Path(Target.of(graph.edge_indices, couplings, fields), 2000, np.random.default_rng(0))]
    annealing.anneal(paths, time.monotonic() + limit, lambda: None)
    return annealing.estimate_of(paths).value


def methods():
    graph, couplings, fields = instance = _instance(32, 0)
    unit = min(seconds(UNIT)[0] for _ in range(200))  # so that a slow moment cannot lengthen the time limits
    model = wg.Ising(graph)
    truth = model.evaluate(couplings, fields=fields, method="mps").log_z[0]
    works = {
        "belief propagation": lambda: fixed_point(graph.edge_indices, couplings, fields)[0].bethe,
        "approximate, uncorrected": lambda: wg.approximate(model, couplings, False, fields=fields).log_z,
        "approximate": lambda: wg.approximate(model, couplings, fields=fields).log_z,
        "annealing from infinite temperature": partial(_from_infinite_temperature, *instance, 400 * unit),
    }
    report("32 x 32", "error of ln Z", "units")
    for name, work in works.items():
        times = side_by_side({"unit": UNIT, "": work}, 3)
        report(name, float(abs(work() - truth)), times[""] / times["unit"])
    rows = (
        np.array([_instance(32, seed)[1] for seed in range(8)]),
        np.array([_instance(32, seed)[2] for seed in range(8)]),
    )
    slopes = jax.jit(jax.grad(lambda *own: model.approximate_log_z(own[0], 1.0, own[1]).sum(), (0, 1)))
    times = side_by_side({"unit": UNIT, "": lambda: jax.block_until_ready(slopes(*rows))})
    report("approximate_log_z with both gradients, each row of 8", "", times[""] / 8 / times["unit"])
    elapsed, found = seconds(partial(wg.bound, *instance))
    report(
        "the default time: s; lower, upper and planar_lower less the truth",
        elapsed,
        *(float(each - truth) for each in (found.lower, found.upper, found.planar_lower)),
    )


def _errors(graph, couplings, fields):
    model, couplings, fields = wg.Ising(graph), np.array(couplings), np.array(fields)
    exact = model.evaluate(couplings, ["marginals"], fields=fields, method="auto", atol=1e-6)
    found, beliefs = (
        wg.approximate(model, couplings, False, fields=fields),
        fixed_point(graph.edge_indices, couplings, fields)[0],
    )
    logs = np.abs(np.array([found.bethe, found.log_z]) - exact.log_z[0])
    return [*logs, *np.abs([np.tanh(beliefs.whole), found.marginals] - exact.marginals).mean(axis=1), found.converged]


def accuracy():
    report(
        "40 grids of 10 x 10",
        "ln Z: Bethe",
        "ours",
        "marginals: beliefs",
        "ours",
        "converged",
        "over 1.5 times Bethe's",
    )
    for coupling, field in ((1, 0.3), (1, 1), (2, 0.3), (3, 1), (6, 0.3), (6, 1)):
        errors = np.array([_errors(*_instance(10, seed, coupling, field)) for seed in range(1000, 1040)])
        report(
            f"within {coupling} and {field}",
            *errors.mean(axis=0).tolist(),
            int(np.sum(errors[:, 1] > 1.5 * errors[:, 0])),
        )
    for name in ("Grids_12.uai", "Grids_15.uai") * DATA.is_dir():
        (model,) = wg.read(DATA / name)
        report(name, *map(float, _errors(model.graph, model.weights, model.fields)))


def cube():
    found = wg.bound(nx.grid_graph((6, 6, 6)), np.random.default_rng(0).choice([-0.3, 0.3], 540), time_limit=2)
    report(
        "6 x 6 x 6 in 2 s",
        f"{found.estimate:.3f}",
        found.standard_error,
        found.lower - found.estimate,
        found.upper - found.estimate,
    )


if __name__ == "__main__":
    run_sections({each.__name__: each for each in (methods, accuracy, cube)})
