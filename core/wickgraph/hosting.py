"""What a server, its client and its command line need beyond the public names. It may change between releases."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.autodiff.row_function import ByEvaluate, RowFunction
from wickgraph.benchmark.batches import batch_table
from wickgraph.combinatorics import blossoms
from wickgraph.decoding.decoder import METHODS as DECODING_METHODS
from wickgraph.decoding.decoder import Decoder
from wickgraph.decoding.engine import Engine as DecodingEngine
from wickgraph.decoding.error_model import text_of_dem
from wickgraph.decoding.reading import read_priors, read_shots
from wickgraph.doctor import examination
from wickgraph.formats.instance import AS_WRITTEN
from wickgraph.formats.reading import FORMATS
from wickgraph.formats.shots import SHOT_FORMATS, read_observable_file, read_shot_file, shot_format_of
from wickgraph.inference.bounds import metropolis
from wickgraph.inference.moments import read_samples
from wickgraph.inference.samples import sample_type
from wickgraph.inputs.numbers import read_numbers, read_real_row, read_rows, require_unmasked
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, PairsLike, WeightsLike
from wickgraph.kernel import backends
from wickgraph.kernel.places import backend_name, device_names
from wickgraph.matchgates.reading import number_legs
from wickgraph.models.asking import Question
from wickgraph.models.evidence import DIMERS, SPINS, read_given
from wickgraph.models.ising.derivatives import spin_derivatives
from wickgraph.models.ising.products import read_products
from wickgraph.models.ising.wick_estimate import WICK_ESTIMATE
from wickgraph.models.labelled import by_edge, by_vertex, warn_of_unused_weights
from wickgraph.models.lowest import Lowest
from wickgraph.models.many import named_fault, settle_together, weights_for_each
from wickgraph.models.model import register_with_jax
from wickgraph.models.registry import MODELS
from wickgraph.runtime.arrays import Array, as_array
from wickgraph.runtime.budget import changed, checkpoint, counting, require_memory, return_free_memory
from wickgraph.runtime.cache import counters, topologies
from wickgraph.runtime.errors import brief, in_row
from wickgraph.topology import bisection, left_right_loops, walks
from wickgraph.topology.cells import CELL_NAMES, as_cell, describe_cell
from wickgraph.topology.drawing import positions_for
from wickgraph.topology.graph import Graph, as_graph, describe, vertex_numbers
from wickgraph.topology.lattices import LATTICES, most_lattice_edges
from wickgraph.topology.sources import EdgeSource

__all__ = [
    "AS_WRITTEN",
    "CELL_NAMES",
    "DECODING_METHODS",
    "DIMERS",
    "FORMATS",
    "LATTICES",
    "MODELS",
    "SHOT_FORMATS",
    "SPINS",
    "WICK_ESTIMATE",
    "Array",
    "ByEvaluate",
    "DecodingEngine",
    "EdgeSource",
    "FieldsLike",
    "GivenLike",
    "Lowest",
    "NumbersLike",
    "PairsLike",
    "Question",
    "RowFunction",
    "Rows",
    "WeightsLike",
    "as_array",
    "as_cell",
    "as_graph",
    "backend_name",
    "batch_table",
    "brief",
    "by_edge",
    "by_vertex",
    "changed",
    "checkpoint",
    "compile_everything",
    "counting",
    "describe",
    "describe_cell",
    "detection_likelihood",
    "device_names",
    "examination",
    "in_row",
    "limit_cache",
    "most_lattice_edges",
    "named_fault",
    "number_legs",
    "positions_for",
    "read_given",
    "read_numbers",
    "read_observable_file",
    "read_priors",
    "read_products",
    "read_real_row",
    "read_rows",
    "read_samples",
    "read_shot_file",
    "read_shots",
    "register_with_jax",
    "require_memory",
    "require_unmasked",
    "return_free_memory",
    "sample_type",
    "settle_together",
    "shot_format_of",
    "spin_derivatives",
    "statistics",
    "sweep_seconds",
    "text_of_dem",
    "vertex_numbers",
    "warn_of_unused_weights",
    "weights_for_each",
]

statistics: Mapping[str, int] = MappingProxyType(counters)


def limit_cache(capacity_bytes: int) -> None:
    topologies.capacity_bytes = min(topologies.capacity_bytes, capacity_bytes)


def sweep_seconds(graph: Graph, model: str | None = None) -> float:
    """One float64 row of a batch on a few cores, on the low side. Without a model, for a planar part of the graph."""
    seconds = backends.sweep_seconds(graph.edge_count, graph.genus if model else 0)
    if model == "wick":  # its vertices cannot be split
        seconds += 1e-10 * np.sum(np.bincount(graph.edge_indices.ravel()) ** 3.0)
    return float(seconds)


def detection_likelihood(decoder: Decoder, shots: object, priors: object, gradient: bool) -> tuple[Array, Array]:
    """What `Decoder.log_likelihood` computes, without JAX."""
    return decoder._likelihood_and_slopes(shots, priors, gradient)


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
