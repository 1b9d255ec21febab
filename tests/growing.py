"""A request for each operation, whose sizes can be grown one by one. Each size has a small default, and a largest."""

import inspect

import numpy as np

_LARGEST = {"rows": 10**6, "side": 1500, "count": 10**6, "length": 10**5, "cell": 14, "vertices": 10**6, "size": 10**9}
_SMALL = {"rows": 2, "side": 3, "count": 4, "length": 3, "cell": 1, "vertices": 4, "size": 1}


def _square(side, periodic=False):
    return {"lattice": "square", "shape": [side, side], "periodic": periodic}


def _glass(side, size=1):
    """A frustrated torus."""
    couplings = np.random.default_rng(0).choice([-1.0, 1], 2 * min(side, 300) ** 2) * size
    return {"model": "ising", "graph": _square(min(side, 300), True), "weights": couplings.tolist()}


def _one_edge(vertices):
    return {"graph": {"edges": [[0, 1]], "vertices": list(range(vertices))}, "weights": 1, "fields": 0.1}


def _supercell(cell):
    places = [(row, column) for row in range(cell) for column in range(cell)]
    bonds = [
        [
            number,
            (row + down) % cell * cell + (column + 1 - down) % cell,
            (row + down) // cell,
            (column + 1 - down) // cell,
        ]
        for down in (0, 1)
        for number, (row, column) in enumerate(places)
    ]
    return {"cell": {"sites": [place[::-1] for place in places], "bonds": bonds, "axes": [[0, cell], [cell, 0]]}}


def _chain(length, rows):
    lines = [
        "error(0.001) D0 L0",
        *(f"error(0.001) D{n} D{n + 1}" for n in range(length - 2)),
        f"error(0.001) D{length - 2}",
    ]
    shots = [[1] + [0] * (length - 2)] * min(rows, 10**6 // length)
    return {"dem": "\n".join(lines), "shots": shots, "outputs": ["log_probabilities", "error_marginals"]}


def _parallel_edges(length, rows):
    samples = [[1, None], [1, 1], [1, -1], [-1, -1]] * -(-min(rows, 10**5) // 4)
    return {"model": "ising", "graph": {"edges": [[0, 1]] * length}, "samples": samples, "l2": 0.1}


def _many_starts(side, rows):
    edges = 2 * min(side, 300) * (min(side, 300) - 1)
    starts = [[0] * edges] * min(rows, 10**6 // edges)
    return {
        "model": "ising",
        "graph": _square(min(side, 300)),
        "moments": [0.1] * edges,
        "batched": True,
        "start": starts,
    }


def _betas(rows):
    return np.linspace(0.1, 1, rows).round(3).tolist()


REQUESTS = {
    "evaluate": lambda side, rows, size: _glass(side, size) | {"beta": _betas(rows), "outputs": ["grad"]},
    "evaluate, exact": lambda side: {"model": "dimer", "graph": _square(side + side % 2), "outputs": ["exact"]},
    "evaluate, pairs": lambda side: _glass(side) | {"outputs": ["correlations"], "pairs": "all"},
    "evaluate, auto": lambda side, rows: _glass(side) | {"fields": 0.1, "method": "auto", "beta": _betas(rows)},
    "evaluate, marginals": lambda vertices, rows: (
        _one_edge(vertices) | {"model": "ising", "beta": _betas(rows), "outputs": ["marginals"]}
    ),
    "evaluate, mps": lambda side, rows, size: (
        {
            "model": "ising",
            "graph": _square(side),
            "weights": -size,
            "fields": 0.1,
            "beta": _betas(rows),
            "method": "mps",
        }
    ),
    "evaluate, potts": lambda side, length: (
        {"model": "potts", "graph": _square(side), "weights": 1, "states": min(length, 127), "outputs": ["marginals"]}
    ),
    "evaluate, monomers": lambda side, length: (
        {"model": "dimer", "graph": _square(side + side % 2), "outputs": ["monomers"]}
        | {"monomers": [[0, 1 + n % (side**2 - 1)] for n in range(length)]}
    ),
    "sample, mps": lambda side, count: (
        {"model": "potts", "graph": _square(side), "weights": 1, "states": 3, "count": count, "method": "mps"}
        | {"seed": 0}
    ),
    "contract, state": lambda length, count: (
        {"tensors": [[[1, 0], [0, 2]]] * length, "legs": [[n, -1 - n] for n in range(length)]}
        | {"marginals": True, "count": count, "seed": 0}
    ),
    "bulk, thermodynamics": lambda cell, rows: _supercell(cell) | {"beta": _betas(rows), "thermodynamics": True},
    "evaluate-many": lambda length, side: {"requests": [{"model": "dimer", "graph": _square(side)}] * length},
    "derivatives": lambda side, size: (
        {name: _glass(side, size)[name] for name in ("graph", "weights")} | {"grad": True}
    ),
    "derivatives, pairs": lambda side, length: (
        {name: _glass(side)[name] for name in ("graph", "weights")}
        | {"pairs": [[n % side**2, n * 7 % side**2] for n in range(length)], "factors": [1] * length}
    ),
    "sample": lambda side, count, size: _glass(side, size) | {"count": count, "seed": 0},
    "ground-state": lambda side, size: _glass(side, size) | {"twisted": True},
    "thermodynamics": lambda vertices, rows: _one_edge(vertices) | {"beta": _betas(rows)},
    "density-of-states": lambda side, size: _glass(side) | {"weights": size},
    "fit": _parallel_edges,
    "fit, batched": _many_starts,
    "learn-graph": lambda length: {"samples": np.random.default_rng(0).choice([-1, 1], (20, length)).tolist()},
    "planar-subgraph": lambda length: {
        "graph": {"edges": np.random.default_rng(0).integers(0, length // 4 + 2, (length, 2)).tolist()},
        "weights": [1] * length,
    },
    "bound": lambda side, count: {"graph": _square(side), "weights": 0.3, "fields": 0.1, "count": count, "seed": 0},
    "approximate": lambda side, size: {"model": "ising", "graph": _square(side), "weights": 0.3 * size, "fields": 0.1},
    "decode": _chain,
    "contract": lambda length: {"tensors": [[[1, 0], [0, 2]]] * length, "legs": [[n, n + 1] for n in range(length)]},
    "bulk": lambda cell, rows, size: _supercell(cell) | {"beta": [size * each for each in _betas(rows)]},
    "critical-temperature": _supercell,
}

KNOWN_HARD = [
    ("decode", {"length": 102}),
    ("critical-temperature", {"cell": 10}),
    ("bulk", {"cell": 10}),
    ("thermodynamics", {"vertices": 5000, "rows": 20_000}),
    ("fit", {"length": 10_000, "rows": 12_000}),
    ("evaluate, mps", {"side": 300, "size": 3}),
    ("sample, mps", {"side": 100, "count": 500}),
    ("learn-graph", {"length": 300}),
    ("planar-subgraph", {"length": 10_000}),
]


def sizes_of(name):
    return list(inspect.signature(REQUESTS[name]).parameters)


def request_of(name, **sizes):
    """Give the route and the request."""
    return f"/v1/{name.partition(',')[0]}", REQUESTS[name](**{each: _SMALL[each] for each in sizes_of(name)} | sizes)


def grown(name, sizes, rng):
    """Draw these sizes from the upper half of their logarithms' ranges."""
    return {each: int(_LARGEST[each] ** rng.uniform(0.5, 1)) for each in sizes}
