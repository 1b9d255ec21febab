"""Exact partition functions and their gradients for planar graphical models."""

from wickgraph.budget import limits
from wickgraph.errors import LimitError, NotPlanarError, WickgraphError
from wickgraph.models.dimer import Dimer
from wickgraph.models.ising import Ising
from wickgraph.models.model import Estimate, Model, Result
from wickgraph.models.wick import Wick
from wickgraph.topology.graph import Graph

__all__ = [
    "Dimer",
    "Estimate",
    "Graph",
    "Ising",
    "LimitError",
    "Model",
    "NotPlanarError",
    "Result",
    "Wick",
    "WickgraphError",
    "limits",
]
