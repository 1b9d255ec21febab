"""Batches on a GPU and on many cores: `python benchmarks/devices.py [section ...]`."""

import os
import time
from functools import partial

import numpy as np

from timing import report, run_sections

# isort: split
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.accuracy.trials import prepare_devices
from wickgraph.benchmark.batches import side_by_side
from wickgraph.kernel.places import device_names, on_host

CASES = {
    "16": lambda: (grid(16), 1, 65_536),
    "32": lambda: (grid(32), 1, 16_384),
    "64": lambda: (grid(64), 1, 4_096),
    "mesh": lambda: (mesh(1000), 0.5, 16_384),
}


def cases():
    for name in os.environ.get("CASES", " ".join(CASES)).split():
        graph, beta, rows = CASES[name]()
        yield name, wg.Ising(graph), beta * np.random.default_rng(0).normal(size=(rows, graph.edge_count))


def back_ends():
    """From NumPy to NumPy. Each back end's answers are compared with Numba's."""
    report("graph", "back end", "rows", "first calls, s", "ln Z, us a row", "with the gradient")
    for name, model, couplings in cases():
        with on_host():
            expected = model.evaluate(couplings[-64:], ["grad"])
        for backend in ("numba", "jax", "auto"):
            os.environ["WICKGRAPH_BACKEND"] = backend
            works = {outputs: partial(model.evaluate, couplings, [outputs]) for outputs in ("log_z", "grad")}
            start = time.perf_counter()
            for work in works.values():
                prepare_devices(work)
                found = work()
            first = time.perf_counter() - start
            np.testing.assert_allclose(found.log_z[-64:], expected.log_z, rtol=2e-10)
            np.testing.assert_allclose(found.grad[-64:], expected.grad, atol=2e-7)
            times = side_by_side(works, 3).values()
            report(name, backend, len(couplings), first, *(1e6 * each / len(couplings) for each in times))


def under_jit():
    """Values and gradients of a quarter of the rows, which start and end on the device."""
    import jax

    jax.config.update("jax_enable_x64", True)
    report("graph", "checked", "rows", "first call, s", "us a row")
    for name, model, couplings in cases():
        rows = jax.device_put(couplings[: len(couplings) // 4])
        with on_host():
            expected = model.evaluate(couplings[:64], ["grad"])
        for checked in (True, False):
            function = jax.jit(jax.vmap(jax.value_and_grad(partial(model.log_z, checked=checked))))
            start = time.perf_counter()
            _, gradient = jax.block_until_ready(function(rows))
            first = time.perf_counter() - start
            np.testing.assert_allclose(gradient[:64], expected.grad, atol=1e-6)
            seconds = side_by_side({"": lambda function=function, rows=rows: jax.block_until_ready(function(rows))}, 3)
            report(name, str(checked), len(rows), first, 1e6 * seconds[""] / len(rows))


def cores():
    """Numba at 32 x 32, on more and more of the machine."""
    model, allowed = wg.Ising(grid(32)), sorted(os.sched_getaffinity(0))
    report("cores", "rows", "ln Z, us a row", "with the gradient")
    for count in (1 << power for power in range(len(allowed).bit_length())):
        os.sched_setaffinity(0, allowed[:count])
        for rows in (512, 4096):
            couplings = np.random.default_rng(0).normal(size=(rows, model.weight_count))
            works = {outputs: partial(model.evaluate, couplings, [outputs]) for outputs in ("log_z", "grad")}
            with on_host():
                report(count, rows, *(1e6 * each / rows for each in side_by_side(works, 3).values()))
    os.sched_setaffinity(0, allowed)


if __name__ == "__main__":
    report(*device_names())
    run_sections({"cores": cores, "back_ends": back_ends, "under_jit": under_jit})
