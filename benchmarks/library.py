"""The library beside its peers: `python benchmarks/library.py [section ...]`. Needs the `bench` extra."""

import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np

from timing import report, run_sections, seconds

# isort: split
import references as ref
import wickgraph as wg
from graphs import aztec_diamond, grid, mesh
from wickgraph.benchmark.batches import baseline, side_by_side
from wickgraph.runtime.cache import counters

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("WICKGRAPH_INSTANCES", ROOT.parent / "shared" / "data"))
RNG = np.random.default_rng(0)


def ising_matrix(graph, couplings):
    """H, and the logarithm of the prefactor."""
    on_ends = np.stack([np.tanh(couplings), np.ones(len(couplings))], axis=1).ravel()
    matrix = ref.h_matrix(graph, on_ends[np.array(ref.wick_pairs(graph))].prod(axis=1))
    return matrix, graph.vertex_count * np.log(2) + np.log(np.cosh(couplings)).sum()


def useful_flops(ising):
    """Of one sweep without padding, counting each skew result once."""
    plan = ising.__host__.solver.reduction.network.plan
    shared, rest = plan.shared, plan.sizes[plan.vertex_count :]
    return float(np.sum(8 * shared**3 / 3 + 4 * shared**2 * rest + 2 * shared * rest**2))


def under_jit():
    import jax

    jax.config.update("jax_enable_x64", True)
    report(
        "+-1 glasses of 32 x 32",
        "first call less a warm one, s",
        "jit over evaluate",
        "largest difference of gradients",
    )
    model = wg.Ising(grid(32))
    for beta, rows in ((1, 256), (5, 32), (10, 32)):
        couplings = beta * RNG.choice([-1.0, 1.0], (rows, model.weight_count))
        function = jax.jit(jax.vmap(jax.value_and_grad(model.log_z)))
        works = {
            "evaluate": partial(model.evaluate, couplings, ["grad"]),
            "jit": lambda f=function, c=couplings: jax.block_until_ready(f(c)),
        }
        expected, (first, (_, gradient)) = works["evaluate"](), seconds(works["jit"])
        t = side_by_side(works)
        report(
            f"beta {beta}", first - t["jit"], t["jit"] / t["evaluate"], float(np.abs(gradient - expected.grad).max())
        )


def _peers_at(side):
    import dimod
    from dwave.samplers import TreeDecompositionSampler
    from pfapack.ctypes import pfaffian

    model = wg.Ising(graph := grid(side))
    couplings = RNG.normal(size=(512, graph.edge_count))
    sparse, prefactor = ising_matrix(graph, couplings[0])
    dense = sparse.toarray(order="C")
    quadratic = dimod.BQM.from_ising({}, dict(zip(graph.edges, -couplings[0], strict=True)))
    order = graph.vertices
    others = {
        "pfapack": lambda: prefactor + np.log(abs(pfaffian(dense.copy()))),
        "dwave": lambda: (
            TreeDecompositionSampler()
            .sample(quadratic, beta=1, marginals=False, elimination_order=order)
            .info["log_partition_function"]
        ),
    }
    for other in others.values():
        np.testing.assert_allclose(other(), model.evaluate(couplings[0]).log_z, rtol=1e-9)
    t = side_by_side(others | {"ours": lambda: model.evaluate(couplings)}, 3)
    report(f"{side} x {side}", *(f"{1e3 * t[name]:.3g} ms, {t[name] * 512 / t['ours']:.0f} x" for name in others))


def peers():
    report("graph", "pfapack", "dwave-samplers")
    for side in (8, 16):
        _peers_at(side)


def _first_answer(graph):
    couplings, before = RNG.normal(size=graph.edge_count) / 2, counters["compiles"]
    elapsed, _ = seconds(lambda: wg.Ising(graph).evaluate(couplings, ["grad"]))
    return elapsed, elapsed / side_by_side({"": baseline(graph, couplings)}, 3)[""], counters["compiles"] - before


def _in_new_process(*arguments, **environment):
    return json.loads(
        subprocess.check_output(
            [sys.executable, __file__, "--alone", *map(str, arguments)], env=os.environ | environment
        )
    )


def _peak_kilobytes():
    """Unlike getrusage, this does not count the parent process."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _alone(kind, size):
    if kind == "meshes":
        return [_first_answer(mesh(1000, seed)) for seed in range(100, 100 + size)]
    resting = _peak_kilobytes()
    couplings = RNG.normal(size=2 * size * (size - 1))
    first, model = seconds(lambda: wg.Ising(grid(size)))
    first += seconds(lambda: model.evaluate(couplings, ["grad"]))[0]
    warm = min(seconds(lambda: model.evaluate(couplings, ["grad"]))[0] for _ in range(1 if size > 200 else 5))
    peak = _peak_kilobytes()
    flops = 6 * useful_flops(model)  # a row and its twin, forward and twice as much in reverse
    return first, warm, peak * 1024e-9, (peak - resting) * 1024e-9, counters["compiles"], flops / warm / 1e9


def new_graphs():
    with tempfile.TemporaryDirectory() as empty:
        first, *later = _in_new_process("meshes", 8, WICKGRAPH_CACHE_DIR=empty)
        report("first mesh, empty cache: s, compiles", first[0], first[2])
        report("next 7 meshes: baseline factorisations", *(f"{ratio:.1f}" for _, ratio, _ in later))
        report("their median: s, factorisations", *map(float, np.median(later, axis=0)[:2]))
        (restarted,) = _in_new_process("meshes", 1, WICKGRAPH_CACHE_DIR=empty)
        report("restarted process: s, compiles", restarted[0], restarted[2])
    with tempfile.TemporaryDirectory() as empty:
        command = [Path(sys.executable).with_name("wickgraph"), "eval", ROOT / "examples/glass.txt", "--beta", "1,3,30"]
        run = partial(subprocess.run, command, env=os.environ | {"WICKGRAPH_CACHE_DIR": empty}, capture_output=True)
        report("the README's command, first and again: s", *(seconds(partial(run, check=True))[0] for _ in range(2)))
    if DATA.is_dir():
        elapsed, results = seconds(
            lambda: wg.evaluate_many([wg.Dimer(each.graph) for each in wg.read(DATA / "C60_all_1812.s6")])
        )
        counts = np.exp([result.log_z[0] for result in results])
        assert np.rint(counts).sum() == 18070353
        report("1812 fullerenes: s", elapsed)
    for name, shape in [
        ("wheel of 10,000 spokes", nx.wheel_graph(10_001)),
        ("path of 100,000", nx.path_graph(100_000)),
    ]:
        report(f"{name}: s", _first_answer_only(shape))


def set_up():
    """In factorisations of the 32 x 32 grid. The loops of the set-up are compiled by the first mesh."""
    unit, triangle = side_by_side({"": _unit(32)}, 9)[""], wg.Ising([(0, 1), (1, 2), (2, 0)])
    report("work", f"units of {1e3 * unit:.3g} ms")
    for count, seeds in ((10_000, range(4)), (100_000, range(1))):
        graphs = [mesh(count, seed) for seed in seeds]
        works = [partial(wg.Ising(each).evaluate, RNG.normal(size=each.edge_count) / 2, ["grad"]) for each in graphs]
        report(f"a new mesh of {count:,}, value and gradient", min(seconds(work)[0] for work in works) / unit)
    edges = [mesh(20, seed).edge_indices for seed in range(1000)]
    rows = [RNG.normal(size=len(each)) / 2 for each in edges]
    elapsed, _ = seconds(lambda: wg.evaluate_many(map(wg.Ising, edges), rows))
    report("each of 1,000 new meshes of 20", elapsed / 1000 / unit)
    calls = side_by_side({"": lambda: [triangle.evaluate(rows[0][:3]) for _ in range(100)]})[""]
    report("a warm call on a triangle", calls / 100 / unit)


def batches():
    """At 16 x 16 with Gaussian couplings at beta 1, each row's time over that of a row's gradient."""
    model, rows = wg.Ising(grid(16)), RNG.normal(size=(1024, 480))
    times = side_by_side(
        {
            "gradient": lambda: model.evaluate(rows, ["grad"]),
            "thermodynamics": lambda: wg.thermodynamics(model, rows, beta=1, batched=True),
            "one sample": lambda: wg.sample(model, rows, seed=0, batched=True),
        },
        3,
    )
    for name, elapsed in times.items():
        report(name, f"{1e3 * elapsed / len(rows):.3f} ms", elapsed / times["gradient"])


def _first_answer_only(shape):
    return seconds(lambda: wg.Ising(shape).evaluate(RNG.normal(size=shape.number_of_edges()), ["grad"]))[0]


def scaling():
    from matplotlib.figure import Figure

    report("grid", "first answer s", "compiles", "warm s", "Gflop/s", "peak GB")
    sides, results = np.array([32, 64, 128, 256, 512, 1024]), []
    for side in sides:
        first, warm, peak, growth, compiles, rate = _in_new_process("grid", side)
        results.append((warm, growth))
        report(side, first, compiles, warm, rate, peak)
    figure, spins = Figure((8, 3.2), layout="constrained"), sides**2
    laws = [
        ("seconds, value and gradient", "n^1.5", spins**1.5),
        ("GB above the idle process", "n log n", spins * np.log(spins)),
    ]
    for axes, measured, (label, name, law) in zip(figure.subplots(1, 2), np.transpose(results), laws, strict=True):
        axes.loglog(spins, measured, "o-", label="measured")
        axes.loglog(spins, law * measured[-1] / law[-1], "--", color="0.5", label=name)
        axes.set(xlabel="spins n", ylabel=label)
        axes.legend()
    figure.savefig(ROOT / "docs" / "scaling.png", dpi=90)


def _unit(side):
    return baseline(grid(side), RNG.normal(size=2 * side * (side - 1)) / 2)


def _in_units(name, side, count, works):
    """The median over the works of the time for each of `count` rows, in factorisations of the open grid."""
    works[0]()
    unit, (times, results) = side_by_side({"": _unit(side)})[""], zip(*map(seconds, works), strict=True)
    rungs = Counter(precision for result in results for precision in getattr(result, "precision", ()))
    report(
        name, 1e3 * np.median(times) / count, np.median(times) / count / unit, max(times) / count / unit, dict(rungs)
    )


def cold():
    report("work", "ms each", "units", "worst units", "precision")
    model = wg.Ising(grid(64))
    for kind, draw in (("+-1", partial(RNG.choice, [-1.0, 1.0])), ("Gaussian", RNG.normal)):
        for rows, runs in ((1, 9), (16, 3)):
            works = [partial(model.evaluate, draw(size=(rows, model.weight_count)), beta=10) for _ in range(runs)]
            _in_units(f"64 x 64 {kind} glass at beta 10, {rows} rows", 64, rows, works)
    for side in (16, 32, 64):
        torus = wg.Ising(wg.Graph.lattice("square", (side, side), True))
        works = [partial(torus.evaluate, RNG.normal(size=2 * side**2), ["twisted"], beta=10) for _ in range(7)]
        _in_units(f"twisted, Gaussian {side} x {side} torus at T = 0.1", side, 1, works)
    honeycomb = wg.Dimer(wg.Graph.lattice("honeycomb", (40, 40), True))
    _in_units("uniform dimers, 40 x 40 honeycomb torus", 64, 1, [honeycomb.evaluate] * 3)
    elapsed, result = seconds(lambda: wg.Dimer(aztec_diamond(40)).evaluate(outputs=["exact"]))
    assert result.exact == [2**820]
    report("Aztec diamond of order 40, exact: s", elapsed)


def tolerances():
    """For 64 Gaussian rows at 32 x 32."""
    model, rows = wg.Ising(grid(32)), RNG.normal(size=(64, 1984))
    report("beta", "ms a row", "with tolerance=1e-4", "with the gradient", "with that tolerance and atol=1e-3")
    for beta in (1, 3, 5):
        options = [
            {},
            {"tolerance": 1e-4},
            {"outputs": ["grad"]},
            {"outputs": ["grad"], "tolerance": 1e-4, "atol": 1e-3},
        ]
        times = side_by_side({str(each): partial(model.evaluate, rows, beta=beta, **each) for each in options}, 2)
        report(beta, *(1e3 * elapsed / len(rows) for elapsed in times.values()))


def samples():
    report("work", "ms each", "units", "worst units")
    for name, model, scale in [
        ("Gaussian, beta 1", wg.Ising(grid(32)), 1),
        ("the same on the torus", wg.Ising(wg.Graph.lattice("square", (32, 32), True)), 1),
        ("Gaussian, beta 5", wg.Ising(grid(32)), 5),
        ("dimers, normal log-weights", wg.Dimer(grid(32), log_weights=True), 1),
        ("dimers, 1000 times those", wg.Dimer(grid(32), log_weights=True), 1000),
    ]:
        works = [partial(wg.sample, model, scale * RNG.normal(size=model.weight_count), 1000, seed=0) for _ in range(3)]
        _in_units(f"32 x 32, {name}", 32, 1000, works)


def ground_states():
    if DATA.is_dir():
        (instance,) = wg.read(DATA / "G11.txt")
        elapsed, found = seconds(lambda: wg.ground_state(wg.Ising(instance.graph), -np.array(instance.weights)))
        report("G11: s, cut, error", elapsed, (sum(instance.weights) - found.energy) / 2, found.error)
    for name, graph in (("64 x 64", grid(64)), ("mesh of 4,000", mesh(4000))):
        model = wg.Dimer(graph, log_weights=True)
        elapsed, found = seconds(partial(wg.ground_state, model, RNG.normal(size=graph.edge_count)))
        report(f"heaviest matching, {name}: s, error", elapsed, found.error)


def _torus_cost(rows):
    torus, plane = wg.Ising(wg.Graph(wg.Graph.lattice("square", (64, 64), True).edge_indices)), wg.Ising(grid(64))
    critical = np.full((rows, 8192), np.log(1 + 2**0.5) / 2)
    np.testing.assert_allclose(torus.evaluate(critical).log_z, 3808.672283419809, rtol=1e-13)
    t = side_by_side({"torus": lambda: torus.evaluate(critical), "open": lambda: plane.evaluate(critical[:, :8064])})
    report(
        f"critical 64 x 64 torus, batch of {rows}: ms a row, times the open grid",
        1e3 * t["torus"] / rows,
        t["torus"] / t["open"],
    )


def tori():
    _torus_cost(1)
    _torus_cost(16)


def inference():
    model = wg.Ising(grid(32))
    couplings = RNG.normal(size=model.weight_count) / 2
    moments = model.evaluate(couplings, ["grad"]).grad[0]
    elapsed, found = seconds(lambda: wg.fit(model, moments=moments))
    assert found.converged
    report("32 x 32 fit: s, worst coupling", elapsed, float(np.abs(found.weights - couplings).max()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        print(json.dumps(_alone(sys.argv[2], int(sys.argv[3]))))
    else:
        run_sections(
            {
                f.__name__: f
                for f in (
                    under_jit,
                    peers,
                    new_graphs,
                    set_up,
                    scaling,
                    cold,
                    tolerances,
                    samples,
                    batches,
                    ground_states,
                    tori,
                    inference,
                )
            }
        )
