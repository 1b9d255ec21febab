"""Exact partition functions and their gradients for planar graphical models."""

import importlib
from typing import Any

from wickgraph.decoding.decoder import Decoder
from wickgraph.decoding.learning import DecoderFit
from wickgraph.formats.instance import Instance
from wickgraph.formats.reading import read
from wickgraph.formats.weight_rows import read_weights
from wickgraph.inference.approximation.nearest import Approximation, approximate
from wickgraph.inference.bounds.enclosure import Bound, bound
from wickgraph.inference.density import DensityOfStates, density_of_states
from wickgraph.inference.fitting import fit
from wickgraph.inference.ground_states import GroundState, ground_state
from wickgraph.inference.one_fit import Fit
from wickgraph.inference.samples import sample
from wickgraph.inference.structure import LearnedGraph, learn_graph, planar_subgraph
from wickgraph.inference.thermodynamics import Thermodynamics, thermodynamics
from wickgraph.infinite.bulk import Bulk, bulk
from wickgraph.infinite.critical import critical_temperature
from wickgraph.matchgates.contraction import contract
from wickgraph.matchgates.matchgate import Matchgate
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.distribution.in_jax import Distribution
from wickgraph.models.ice.model import Ice
from wickgraph.models.ising.model import Ising
from wickgraph.models.many import evaluate_many
from wickgraph.models.many_graphs import log_z_many
from wickgraph.models.model import Model
from wickgraph.models.potts.model import Potts
from wickgraph.models.result import Estimate, Result
from wickgraph.models.tables import gauge
from wickgraph.models.tables.model import Tables
from wickgraph.models.wick.model import Wick
from wickgraph.models.x_matching import XMatching
from wickgraph.pictures import draw
from wickgraph.runtime.budget import limits
from wickgraph.runtime.errors import LimitError, NotPlanarError, WickgraphError
from wickgraph.topology.cells import Cell
from wickgraph.topology.graph import Graph

__all__ = [
    "Approximation",
    "Bound",
    "Bulk",
    "Cell",
    "Decoder",
    "DecoderFit",
    "DensityOfStates",
    "Dimer",
    "Distribution",
    "Estimate",
    "Fit",
    "Graph",
    "GroundState",
    "Ice",
    "Instance",
    "Ising",
    "LearnedGraph",
    "LimitError",
    "Matchgate",
    "Model",
    "NotPlanarError",
    "Potts",
    "Result",
    "Tables",
    "Thermodynamics",
    "Wick",
    "WickgraphError",
    "XMatching",
    "approximate",
    "bound",
    "bulk",
    "contract",
    "critical_temperature",
    "density_of_states",
    "draw",
    "evaluate_many",
    "fit",
    "gauge",
    "ground_state",
    "learn_graph",
    "limits",
    "log_z_many",
    "planar_subgraph",
    "read",
    "read_weights",
    "sample",
    "thermodynamics",
]


def __getattr__(name: str) -> Any:
    """What takes time to load is loaded when it is first used."""
    if name == "__version__":
        from importlib.metadata import version

        return version("wickgraph")
    if name not in ("numpyro", "sinter", "torch"):
        raise AttributeError(f"module 'wickgraph' has no attribute {name!r}")
    return importlib.import_module(f"wickgraph.{name}")
