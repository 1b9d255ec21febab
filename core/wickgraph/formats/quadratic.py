"""Collecting a model's terms into couplings, fields and a constant."""

import math
from collections import defaultdict
from collections.abc import Hashable

from wickgraph.formats.instance import Instance
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import EdgeSource

_ROUNDING = 8 * 2.0**-52
OF_BITS = ", with x = (1 + s) / 2"  # how a convention ends if the file's variables are 0 or 1


def spins_of_states(instance: Instance) -> tuple[int, int] | None:
    """Give the spins that a file's states 0 and 1 became, or None if it speaks of spins itself."""
    if instance.format == "UAI" and instance.model != "potts":
        return 1, -1
    return (-1, 1) if instance.convention.endswith(OF_BITS) else None


class Exponent:
    """The exponent of the Boltzmann weight at beta = 1, as a polynomial in spins."""

    def __init__(self, vertices: list[Hashable]) -> None:
        self.vertices = vertices
        self.edges: list[tuple[Hashable, Hashable]] = []
        self.couplings: list[float] = []
        self.field_terms: defaultdict[Hashable, list[float]] = defaultdict(list)
        self.constants: list[float] = []

    def add_coupling(self, first: Hashable, second: Hashable, coupling: float) -> None:
        self.edges.append((first, second))
        self.couplings.append(coupling)

    def instance(self, name: str, convention: str, notes: list[str]) -> Instance:
        terms = [self.field_terms[vertex] for vertex in self.vertices]
        fields = [math.fsum(parts) for parts in terms]
        residues = [
            0 < abs(field) <= _ROUNDING * sum(map(abs, parts)) for field, parts in zip(fields, terms, strict=True)
        ]
        if any(residues):
            notes.append(f"{sum(residues)} fields cancel to within rounding, and were read as zero.")
        fields = [0.0 if is_residue else field for field, is_residue in zip(fields, residues, strict=True)]
        graph = Graph(EdgeSource(self.edges), self.vertices)
        return Instance(
            graph,
            name,
            self.couplings,
            fields if any(fields) else None,
            math.fsum(self.constants),
            convention,
            notes,
        )
