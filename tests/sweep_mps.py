"""Seeded instances for method="mps", against exact answers: `python tests/sweep_mps.py [count] [first seed]`.

Narrow ones have fields, and are compared with contraction. Wide ones have none, and are compared with the Pfaffian.
"""

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

import wickgraph as wg
from graphs import mesh

SIZES = (0.3, 1, 2, 3, 6, 10)


def _graph(rng, is_narrow):
    kind = rng.choice(["square", "triangular", "honeycomb", "mesh"])
    if kind == "mesh":
        return mesh(int(rng.choice([40, 80] if is_narrow else [150, 300])), int(rng.integers(3)))
    shapes = [(8, 20), (10, 10), (12, 12)] if is_narrow else [(16, 16), (20, 20), (14, 30)]
    return wg.Graph.lattice(kind, shapes[rng.integers(3)])


def _weights(rng, count, size):
    kind = rng.choice(["uniform", "uniform", "signs", "positive", "negative"])
    draws = {"uniform": rng.uniform(-1, 1, count), "signs": rng.choice([-1.0, 1], count)}
    return size * draws.get(kind, rng.random(count) * (1 if kind == "positive" else -1))


def instance(seed):
    """Give a model, its weights, and the other arguments of `evaluate`."""
    rng = np.random.default_rng(seed)
    kind, size = ("wide", "narrow", "narrow", "wide", "potts")[seed % 5], rng.choice(SIZES)
    options = {"tolerance": rng.choice([1e-3, 1e-5, 1e-7, 1e-10]), "atol": rng.choice([1e-1, 1e-3, 1e-6])}
    if kind == "potts":
        graph = wg.Graph.lattice(rng.choice(["square", "triangular"]), (7, int(rng.choice([7, 14]))))
        model, shape = wg.Potts(graph, 3, tables=bool(seed % 2)), (graph.vertex_count, 3)
    else:
        model = wg.Ising(graph := _graph(rng, kind == "narrow"))
        shape = graph.vertex_count
    fields = None if kind == "wide" else rng.choice([0.1, 1, 3]) * rng.uniform(-1, 1, shape)
    return model, _weights(rng, model.weight_count, size), options | {"fields": fields}


def outcome(seed):
    """Give "right", "refused" or "wrong", and the share of its stated error that ln Z used."""
    model, weights, options = instance(seed)
    outputs = ["log_z"] if seed % 3 == 0 else ["grad", "marginals"]
    exact = model.evaluate(weights, outputs, fields=options["fields"], method="auto", tolerance=1e-12)
    try:
        with wg.limits(seconds=6), patch("wickgraph.routes.choice._SECONDS_BESIDE_MPS", 0):  # never a contraction
            found = model.evaluate(weights, outputs, method="mps", **options)
    except wg.LimitError:
        return "refused", 0
    share = abs(found.log_z - exact.log_z)[0] / (found.error + exact.error)[0]
    is_right = share <= 1 and found.error[0] <= options["tolerance"] * max(1, abs(found.log_z[0]))
    for name in set(outputs) - {"log_z"}:
        is_right &= np.abs(getattr(found, name) - getattr(exact, name)).max() <= options["atol"] + 1e-7
    return "right" if is_right else "wrong", share


if __name__ == "__main__":
    count, first = (int(each) for each in [*sys.argv[1:], *["2000", "0"][len(sys.argv) - 1 :]])
    counts, largest = Counter(), 0
    for seed in range(first, first + count):
        kind, share = outcome(seed)
        counts[kind], largest = counts[kind] + 1, max(largest, share)
        if kind != "right":
            print(seed, kind, f"{share:.2g}", f"couplings up to {np.abs(instance(seed)[1]).max():.1f}", flush=True)
    print(dict(counts), f"The largest error was {largest:.2g} of the stated one.")
    sys.exit(counts["wrong"] > 0)
