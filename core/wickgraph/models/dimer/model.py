"""The dimer model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from wickgraph.accuracy.rows import GivenRows
from wickgraph.accuracy.settled import Demand, Settled
from wickgraph.combinatorics.matching import heaviest_matching
from wickgraph.inputs.numbers import Weights
from wickgraph.models.asking import Asking, Question
from wickgraph.models.dimer.beyond import Dimers
from wickgraph.models.dimer.reduction import as_states
from wickgraph.models.dimer.tempered import TemperedPart, tempered_rows
from wickgraph.models.edges.model import EdgeModel
from wickgraph.models.edges.solver import EdgeSolver
from wickgraph.models.part import at_places, by_pattern
from wickgraph.models.result import Result, ratio_of
from wickgraph.models.seams import seams_of, with_twists
from wickgraph.routes.choice import PFAFFIAN, known_embedding
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, GraphLike, without_vertices

T = TypeVar("T")

_WIDEST_TO_TWIST = 700  # of log-weights, whose exponentials must not underflow


def allowed_edges(graph: Graph, given: Array) -> Array:
    """[row, edge]. Matched edges that touch each other are all left out, so that no matching is left."""
    is_matched, edges = given == 1, graph.edge_indices
    covers, (row, edge) = np.zeros((len(given), graph.vertex_count), np.int64), np.nonzero(is_matched)
    np.add.at(covers, (row[:, None], edges[edge]), 1)
    return np.asarray((given != 0) & (covers[:, edges[:, 0]] + covers[:, edges[:, 1]] == 2 * is_matched))


class MatchingSolver(EdgeSolver):
    """A model whose states are perfect matchings."""

    offers = EdgeSolver.offers | {"monomers", "twisted"}

    def constraints(self, given: Array) -> tuple[Array, Array]:
        """An edge is sure to be matched once all that touch it are left out."""
        return allowed_edges(self.graph, given), np.zeros(given.shape, bool)

    def _without(self, question: Question, rows: GivenRows, vertices: Ints) -> tuple[Result, Array]:
        """Evaluate the graph without these vertices. Also say [row] whether the evidence matches none of them."""
        is_kept = ~np.isin(self.graph.edge_indices, vertices).any(axis=1)
        rest = type(self)(without_vertices(self.graph, vertices, known_embedding(self.graph)), self.log_weights)
        given = self.evidence(rows)
        weights = rows.weights.take((slice(None), is_kept.repeat(self.weights_of_an_edge)))
        own = GivenRows(weights, rows.beta, given=None if given is None else given[:, is_kept])
        is_possible = np.ones(1, bool) if given is None else (given[:, ~is_kept] != 1).all(axis=1)
        return rest.evaluate(question, own, Asking(frozenset())), is_possible

    def plain_rows(self, question: Question, rows: GivenRows) -> tuple[GivenRows, Array]:
        """Give the same rows as plain weights with no beta, and [row] what that takes out of ln Z."""
        return replace(rows, directions=None), np.zeros(1)

    def _twisted(self, question: Question, rows: GivenRows, seam: Array) -> Settled:
        plain, offset = self.plain_rows(question, rows)
        signs = np.ones(self.weight_count, np.int64)
        signs[:: self.weights_of_an_edge][seam] = -1
        demand = Demand(question.accuracy.tolerance)
        settled = type(self)(self.graph).in_parts(question, plain.times(signs), lambda part: part.sums(demand)[0])
        settled.log_z += offset
        return settled

    def evaluate(self, question: Question, rows: GivenRows, asking: Asking) -> Result:
        result = super().evaluate(question, rows, asking)
        if "twisted" in asking.outputs:
            result = with_twists(result, seams_of(self.graph), partial(self._twisted, question, rows))
        if asking.monomers is None:
            return result

        def ratios(entries: Ints) -> Array:
            rest, is_possible = self._without(question, rows, entries[0])
            return np.asarray(ratio_of(rest, result, "monomers") * is_possible)

        columns = workers.map_chunks(ratios, workers.chunks_of(asking.monomers, 1))
        return replace(result, monomers=np.reshape(columns, (len(columns), len(rows))).T)


class DimerSolver(MatchingSolver):
    name = "dimer"
    offers = MatchingSolver.offers | {"beta", "density_of_states", "thermodynamics"}
    family_kind = Dimers

    def in_parts(self, question: Question, rows: GivenRows, work: Callable[[Any], T]) -> T:
        if rows.beta is None:
            return super().in_parts(question, rows, work)

        def in_part(is_tempered: Array, places: Ints | slice) -> T:
            own = rows[places]
            if is_tempered[0]:
                return work(TemperedPart(self, question, own, places))
            weights = Weights(*(np.broadcast_to(each, (len(own), self.weight_count)) for each in own.weights))
            return self.in_parts(
                question,
                replace(own, weights=weights, beta=None),
                partial(at_places, np.arange(len(rows))[places], work),
            )

        return by_pattern(np.broadcast_to(rows.beta != 1, (len(rows), 1)), in_part)

    @np.errstate(all="ignore")
    def plain_rows(self, question: Question, rows: GivenRows) -> tuple[GivenRows, Array]:
        if not self.log_weights and (rows.betas == 1).all():
            return super().plain_rows(question, rows)
        logs = tempered_rows(self, rows, math.inf)[0].weights.floats
        scales = np.nan_to_num(logs.real.max(axis=1, initial=-np.inf), neginf=0)
        if (np.where(logs == -np.inf, 0, scales[:, None] - logs.real) > _WIDEST_TO_TWIST).any():
            message = "twisted: these log-weights differ too much for signs. Add 1j * pi to those of graph.seams."
            raise WickgraphError("overflow", message)
        return GivenRows.of(np.exp(logs - scales[:, None]), given=rows.given), scales * (self.graph.vertex_count // 2)

    def likeliest(self, method: str, required: tuple[int, ...], scores: Array) -> tuple[Array, Array]:
        """A heaviest matching needs no drawing."""
        if method == PFAFFIAN:
            return self.reduction.likeliest(scores)
        count, edges = self.graph.vertex_count, self.graph.edge_indices
        return as_states(lambda own: heaviest_matching(count, edges, own, False), scores)


class Dimer(EdgeModel):
    """The sum over perfect matchings of the product of their edges' weights, which are 1 if none are given.

    Args:
        graph: The graph. A row holds one weight for each of its edges.
        log_weights: If true, rows hold the weights' logarithms, and derivatives are by those. An edge whose
            logarithm is -inf is left out.

    >>> wg.Dimer(wg.Graph.lattice("square", (8, 8))).evaluate(outputs=["exact"]).exact
    [12988816]
    """

    __solver__ = DimerSolver

    def __init__(self, graph: GraphLike, log_weights: bool = False) -> None:
        super().__init__(graph, log_weights)
