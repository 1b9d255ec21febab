"""What a server needs beyond the public names. It may change between releases."""

import numpy as np

from wickgraph.combinatorics import blossoms
from wickgraph.decoding.decoder import detection_likelihood
from wickgraph.formats.reading import FORMATS
from wickgraph.inference.bounds import metropolis
from wickgraph.inputs.numbers import read_numbers, read_rows
from wickgraph.kernel import backends
from wickgraph.kernel.places import backend_name, device_names, may_use_devices, on_host
from wickgraph.models.ising.derivatives import spin_derivatives
from wickgraph.models.many import settle_together
from wickgraph.models.registry import MODELS, models_offering
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.budget import changed, checkpoint, counting, current, require_memory, return_free_memory
from wickgraph.runtime.cache import counters, topologies
from wickgraph.runtime.errors import brief
from wickgraph.runtime.stoppable import end_idle_helpers
from wickgraph.topology import bisection, left_right_loops, walks
from wickgraph.topology.graph import Graph, describe, positions_for
from wickgraph.topology.lattices import LATTICES, most_lattice_edges
from wickgraph.topology.sources import EdgeSource

__all__ = [
    "FORMATS",
    "LATTICES",
    "MODELS",
    "Array",
    "EdgeSource",
    "as_array",
    "backend_name",
    "brief",
    "changed",
    "checkpoint",
    "compile_everything",
    "counters",
    "counting",
    "current",
    "describe",
    "detection_likelihood",
    "device_names",
    "end_idle_helpers",
    "limit_cache",
    "may_use_devices",
    "models_offering",
    "most_lattice_edges",
    "on_host",
    "positions_for",
    "read_numbers",
    "read_rows",
    "require_memory",
    "return_free_memory",
    "settle_together",
    "spin_derivatives",
    "sweep_seconds",
]


def limit_cache(capacity_bytes: int) -> None:
    topologies.capacity_bytes = min(topologies.capacity_bytes, capacity_bytes)


def sweep_seconds(graph: Graph, model: str | None = None) -> float:
    """One float64 row of a batch on a few cores, on the low side. Without a model, for a planar part of the graph."""
    seconds = backends.sweep_seconds(graph.edge_count, graph.genus if model else 0)
    if model == "wick":  # its vertices cannot be split
        seconds += 1e-10 * np.sum(np.bincount(graph.edge_indices.ravel()) ** 3.0)
    return float(seconds)


def compile_everything() -> list[str]:
    """Put all machine code on the disk. Returns the names of what was not there yet."""
    from wickgraph.runtime.machine_code import compile_ahead

    return compile_ahead(
        [
            *backends.compiled_sources(),
            *(
                each
                for module in (bisection, blossoms, metropolis, left_right_loops, walks)
                for each in module.LOOPS.sources
            ),
        ]
    )
