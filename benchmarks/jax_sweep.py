"""The JAX back end on this machine: `python benchmarks/jax_sweep.py`. Each line is 256 gradients in a new process."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from timing import report

# isort: split
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.benchmark.batches import baseline, side_by_side
from wickgraph.kernel.places import on_host
from wickgraph.runtime.cache import counters

ROWS = 256
GRAPHS = {
    "32 x 32": lambda: (grid(32), 1),
    "mesh of 1,000 points": lambda: (mesh(1000), 0.5),
    "another such mesh": lambda: (mesh(1000, 1), 0.5),
}


def alone(name):
    (graph, beta), rng = GRAPHS[name](), np.random.default_rng(0)
    model, couplings = wg.Ising(graph), beta * rng.normal(size=(ROWS, graph.edge_count))
    model.evaluate(couplings, ["grad"])
    first, compiles = sum(os.times()[:4]), counters["compiles"]
    with on_host():
        unit = baseline(grid(32), rng.normal(size=1984))
    times = side_by_side({"unit": unit, "batch": lambda: model.evaluate(couplings, ["grad"])})
    return compiles, first, times["batch"] / ROWS / times["unit"]


def main():
    report("graph", "programs compiled", "CPU seconds to the first answer, imports included", "then units a row")
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"WICKGRAPH_BACKEND": "jax", "WICKGRAPH_CACHE_DIR": empty}
        for name in ("32 x 32", "32 x 32", "mesh of 1,000 points", "mesh of 1,000 points", "another such mesh"):
            report(name, *json.loads(subprocess.check_output([sys.executable, __file__, name], env=environment)))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(alone(sys.argv[1])))
    else:
        main()
