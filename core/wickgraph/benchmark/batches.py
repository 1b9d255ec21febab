"""The table of batches against KLU and SciPy's sparse LU, on whatever back end runs."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from wickgraph.accuracy.trials import prepare_devices
from wickgraph.benchmark.klu import klu_library, refactoring
from wickgraph.kernel.network import wick_network
from wickgraph.kernel.places import backend_name
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.model import Ising
from wickgraph.runtime.arrays import Array, Ints, distinct_pairs
from wickgraph.runtime.workers import core_count
from wickgraph.topology.graph import Graph, embedding_of

_SHARE_FOR_KLU = 4  # of the rows


def side_by_side(works: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Median seconds of each, straight after a call that warms it. Taking turns spreads the machine's moods evenly."""

    def seconds(work: Callable[[], Any]) -> float:
        work()
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    times = [list(map(seconds, works.values())) for _ in range(rounds)]
    return dict(zip(works, np.median(times, axis=0).tolist(), strict=True))


def delaunay_mesh(count: int, seed: int = 0) -> Graph:
    from scipy.spatial import Delaunay

    points = np.random.default_rng(seed).random((count, 2))
    triangles = Delaunay(points[np.argsort(points[:, 0])]).simplices
    return Graph(distinct_pairs(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2))[0])


def _matrices(graph: Graph, couplings: Array) -> tuple[Array, Ints, Ints]:
    """The paper's H for rows of an Ising model: the entries above its diagonal, and their two ends."""
    embedding = embedding_of(graph)
    on_ends = np.stack([np.tanh(couplings), np.ones_like(couplings)], axis=2).reshape(len(couplings), -1)
    atoms = on_ends[:, embedding.pairs[0]] * on_ends[:, embedding.pairs[1]]
    return wick_network(embedding).matrix(np.c_[atoms, np.ones(len(atoms))])


def _require_same_answer(graph: Graph, couplings: Array, log_pfaffian: float) -> None:
    log_z = log_pfaffian + np.log(np.cosh(couplings)).sum() + graph.vertex_count * np.log(2)
    np.testing.assert_allclose(Ising(graph).evaluate(couplings).log_z, log_z, 1e-9)


def baseline(graph: Graph, couplings: Array) -> Callable[[], Any]:
    """`splu` of one row's matrix, after checking that it gives the library's answer."""
    (entries,), first, second = _matrices(graph, couplings[None])
    matrix = csc_array((np.r_[entries, -entries], (np.r_[first, second], np.r_[second, first])))
    _require_same_answer(graph, couplings, np.log(np.abs(splu(matrix).U.diagonal())).sum() / 2)
    return lambda: splu(matrix)


def _line(graph: Graph, beta: float, rows: int, rounds: int) -> dict[str, Any]:
    rng, ising, dimers = np.random.default_rng(0), Ising(graph), Dimer(graph)
    couplings, positive = (
        beta * rng.normal(size=(rows, graph.edge_count)),
        rng.uniform(0.5, 1.5, (rows, graph.edge_count)),
    )
    works = {
        "splu": baseline(graph, couplings[0]),
        "value": lambda: ising.evaluate(couplings),
        "gradient": lambda: ising.evaluate(couplings, ["grad"]),
        "dimers": lambda: dimers.evaluate(positive),
        "one row": lambda: ising.evaluate(couplings[0]),
    }
    for name in ("value", "gradient", "dimers"):
        prepare_devices(works[name])
    for_klu = couplings[: max(rows // _SHARE_FOR_KLU, 4 * core_count())]
    if klu_library():
        works["KLU"], log_pfaffian = refactoring(*_matrices(graph, for_klu))
        _require_same_answer(graph, for_klu[-1], log_pfaffian)
    seconds = side_by_side(works, rounds)
    against_klu = {
        name: seconds["KLU"] / len(for_klu) * rows / seconds[work]
        for name, work in (("times_klu", "value"), ("gradient_times_klu", "gradient"))
        if klu_library()
    }
    return {
        "rows": rows,
        **against_klu,
        "splu_ms": 1e3 * seconds["splu"],
        "row_ms": 1e3 * seconds["value"] / rows,
        "times_splu": seconds["splu"] * rows / seconds["value"],
        "with_gradient": seconds["splu"] * rows / seconds["gradient"],
        "one_row": seconds["splu"] / seconds["one row"],
        "dimers_over_ising": seconds["dimers"] / seconds["value"],
    }


def usual_batches(sides: list[int], mesh_points: int) -> Iterator[tuple[str, Graph, float, int]]:
    """Each one's name, graph, beta and rows. The couplings are Gaussian, and the graphs are bare edge lists."""
    graphs = [(f"{side} x {side}", Graph(Graph.lattice("square", (side, side)).edge_indices), 1.0) for side in sides]
    graphs += [(f"mesh of {mesh_points}", delaunay_mesh(mesh_points), 0.5)] if mesh_points else []
    for name, graph, beta in graphs:
        rows = (1 << (23 if backend_name() == "jax" else 20)) >> graph.edge_count.bit_length()
        yield name, graph, beta, int(np.clip(rows, 2, 1 << 14))


def batch_table(sides: list[int], mesh_points: int, rows: int | None, rounds: int) -> Iterator[dict[str, Any]]:
    for name, graph, beta, usual_rows in usual_batches(sides, mesh_points):
        yield {"graph": name} | _line(graph, beta, rows or usual_rows, rounds)
