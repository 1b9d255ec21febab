"""method="mps" beside quimb's boundary contraction: `python benchmarks/mps.py [section ...]`."""

import itertools
from functools import partial

import numpy as np
import quimb.tensor

from timing import report, run_sections, seconds

# isort: split
import wickgraph as wg
from graphs import grid, mesh
from wickgraph.benchmark.batches import baseline, side_by_side

UNIT = baseline(grid(32), np.random.default_rng(0).normal(size=1984) / 2)


def _spins(graph, coupling, field, rows=1):
    rng = np.random.default_rng(0)
    couplings = rng.uniform(-coupling, coupling, (rows, graph.edge_count))
    return wg.Ising(graph), couplings, rng.uniform(-field, field, (rows, graph.vertex_count))


def _three_states(graph):
    rng = np.random.default_rng(0)
    return wg.Potts(graph, 3), rng.uniform(0, 1.5, (1, graph.edge_count)), rng.normal(size=(1, graph.vertex_count, 3))


def _as_network(model, couplings, fields):
    """A square grid for quimb, with each edge's matrix taken into its first vertex."""
    is_ising, side = isinstance(model, wg.Ising), round(len(fields) ** 0.5)
    agreement = 2 * np.eye(2) - 1 if is_ising else np.eye(model.states)
    tensors = []
    for vertex, edges in enumerate(model.graph.rotation):
        table = np.exp(fields[vertex] * (np.array([1, -1]) if is_ising else 1))
        for edge in edges:
            is_first = model.graph.edge_indices[edge, 0] == vertex
            factor = np.exp(couplings[edge] * agreement) if is_first else np.eye(len(agreement))
            table = np.einsum("s...,sb->s...b", table, factor)
        row, column = divmod(vertex, side)
        tags = [f"I{row},{column}", f"X{row}", f"Y{column}"]
        tensors.append(quimb.tensor.Tensor(table.sum(axis=0), [f"e{edge}" for edge in edges], tags))
    names = {"site_tag_id": "I{},{}", "x_tag_id": "X{}", "y_tag_id": "Y{}"}
    return quimb.tensor.TensorNetwork(tensors).view_as(quimb.tensor.TensorNetwork2D, Lx=side, Ly=side, **names)


def _boundary_log_z(network, bond):
    value, exponent = network.contract_boundary(bond, cutoff=0, strip_exponent=True)
    return np.log(abs(value)) + exponent * np.log(10)


def _peer(model, couplings, fields, truth, accuracy):
    """quimb gets the least bond that is accurate enough, which it could not know, and gives only ln Z."""
    network = _as_network(model, couplings, fields)
    bonds = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
    bond = next(itertools.dropwhile(lambda each: not abs(_boundary_log_z(network, each) - truth) <= accuracy, bonds))
    return bond, partial(_boundary_log_z, network, bond)


def targets():
    square = wg.Graph.lattice("square", (32, 32))
    cases = {
        "32 x 32, couplings 1 and fields 0.3": (_spins(square, 1, 0.3), 1e-6, 1e-6),
        "The same, each row of 8": (_spins(square, 1, 0.3, 8), 0.01, 0.001),
        "Couplings 6 and fields 1": (_spins(square, 6, 1), 0.001, 0.001),
        "Three states": (_three_states(square), 0.001, 0.001),
        "A mesh of 1,000 points": (_spins(mesh(1000), 0.5, 0.3), 0.01, 0.01),
        "128 x 128": (_spins(wg.Graph.lattice("square", (128, 128)), 1, 0.3), 0.001, 0.001),
    }
    report("work", "set-up and first row, s", "units", "error", "quimb", "its bond")
    for name, ((model, couplings, fields), accuracy, atol) in cases.items():
        ask = partial(model.evaluate, couplings, ["marginals"], fields=fields, method="mps")
        first, rough = seconds(partial(ask, tolerance=1e-3, atol=0.5))
        tolerance = accuracy / np.abs(rough.log_z).max()
        found = ask(tolerance=tolerance, atol=atol)
        works, bond = {"unit": UNIT, "ours": partial(ask, tolerance=tolerance, atol=atol)}, None
        if "mesh" not in name:
            bond, works["quimb"] = _peer(model, couplings[0], fields[0], found.log_z[0], accuracy)
        times = side_by_side(works, 3)
        units = times["ours"] / len(couplings) / times["unit"]
        peer = (times["quimb"] / times["unit"], bond) if bond else ("", "")
        report(name, first, units, found.error.max(), *peer)


def states():
    report("32 x 32", "1,000 samples, units", "a best state, units", "its gap")
    for coupling, field in ((1, 0.3), (3, 1)):
        model, (couplings,), (fields,) = _spins(wg.Graph.lattice("square", (32, 32)), coupling, field)
        options = {"fields": fields, "method": "mps"}
        best = partial(wg.ground_state, model, couplings, **options)
        times = side_by_side({"unit": UNIT, "s": partial(wg.sample, model, couplings, 1000, **options), "b": best}, 1)
        report(f"within {coupling} and {field}", times["s"] / times["unit"], times["b"] / times["unit"], best().error)


if __name__ == "__main__":
    run_sections({each.__name__: each for each in (targets, states)})
