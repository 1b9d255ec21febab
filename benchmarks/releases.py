"""Batches beside those of an earlier commit, taking turns: `python benchmarks/releases.py COMMIT`."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from timing import report, seconds

ROOT, ROUNDS = Path(__file__).resolve().parents[1], 25


def serve():
    """Times the same call again for each request, until one brings another batch."""
    import wickgraph as wg

    while sys.stdin.buffer.peek():
        if request := pickle.load(sys.stdin.buffer):
            edges, couplings, outputs = request
            model = wg.Ising(edges)
        elapsed, result = seconds(lambda: model.evaluate(couplings, outputs))  # noqa: B023
        pickle.dump((elapsed, request and (result.log_z, result.grad)), sys.stdout.buffer)
        sys.stdout.flush()


def _ask(process, request=None):
    pickle.dump(request, process.stdin)
    process.stdin.flush()
    return pickle.load(process.stdout)


def _speed_up(processes, request):
    (values, slopes), (own_values, own_slopes) = (_ask(each, request)[1] for each in processes)
    np.testing.assert_allclose(own_values, values, rtol=1e-10)
    assert slopes is None or np.abs(own_slopes - slopes).max() < 1e-7
    ratios = [np.divide(*(_ask(each)[0] for each in processes)) for _ in range(ROUNDS)]
    return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.percentile(ratios, [25, 50, 75]))


def compare(commit):
    from wickgraph.benchmark.batches import usual_batches

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "core"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes = [
            subprocess.Popen([sys.executable, __file__], env=os.environ | {"PYTHONPATH": f"{root}/core"}, **pipes)
            for root in (earlier, ROOT)
        ]
        report(f"times as fast as {commit}: median and quartiles", "ln Z", "with the gradient")
        for name, graph, beta, rows in usual_batches([16, 32, 64, 128], 1024):
            batch = graph.edge_indices, beta * np.random.default_rng(0).normal(size=(rows, graph.edge_count))
            report(name, *(_speed_up(processes, (*batch, outputs)) for outputs in (["log_z"], ["grad"])))
        for each in processes:
            each.communicate()


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else serve()
