"""The Wick estimate of ln Z for spins in any fields, and its gradient through the fixed point of belief propagation.

Z over the Bethe estimate is a sum over subgraphs, the loop series. The nearest Wick model keeps the even ones, and
weighs each edge by its pair's correlation coefficient tanh K. That is an Ising model with couplings K and no fields:

    sinh K = 2 sinh 2J / sqrt(Z+ Z-),  where Z+ and Z- belong to the edge alone in its cavity fields, with J and -J
"""

import math

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.autodiff.row_function import CallRows, RowFunction
from wickgraph.models.asking import Question
from wickgraph.models.ising.beliefs import Beliefs, arcsinh_of, fixed_point, log_2cosh
from wickgraph.models.ising.free_spins import each_row
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.part import StatePart
from wickgraph.models.solver import StateSolver
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph, embedding_of

WICK_ESTIMATE = "wick_estimate"  # as the method of a question


@np.errstate(divide="ignore")
def wick_couplings(beliefs: Beliefs) -> Array:
    doubled = 2 * np.abs(beliefs.couplings)
    logs = doubled + np.log(-np.expm1(-2 * doubled)) - (beliefs.pair.log_z + beliefs.mirrored_pair.log_z) / 2
    return arcsinh_of(np.sign(beliefs.couplings), logs)


def even_loops(graph: Graph, couplings: Array, gradient: bool) -> tuple[Array, Array]:
    """[row] ln of the sum over even subgraphs of the product of tanh K, and [row, edge] its gradient."""
    settled = HighTemperature(embedding_of(graph)).settle(
        Rows.of(couplings), Demand(gradient=gradient, gradient_scale=1)
    )
    logs = settled.log_z - log_2cosh(couplings).sum(axis=1) + (graph.edge_count - graph.vertex_count) * math.log(2)
    return logs, settled.gradient - np.tanh(couplings) if gradient else couplings[:, :0]


def estimate_slopes(beliefs: Beliefs, couplings: Array, by_wick_coupling: Array) -> tuple[Array, Array]:
    """By J and by h. The Bethe estimate is stationary in the messages. The loops are not, and need one adjoint solve.

    With A the linearised equations and s the loops' slopes by the cavity fields, A^T y = (-s, each spin's sum of s).
    Then y holds their slopes by each message's own equation, and by h.
    """
    (log_z, products, means), (mirrored_log_z, mirrored_products, mirrored_means) = beliefs.pair, beliefs.mirrored_pair
    by_logarithm = by_wick_coupling * np.tanh(couplings)  # by ln sinh K
    direct = 4 * np.exp(log_2cosh(2 * beliefs.couplings) - (log_z + mirrored_log_z) / 2 - log_2cosh(couplings))
    by_coupling = products + by_wick_coupling * direct - by_logarithm * (products - mirrored_products) / 2
    by_cavity = -(by_logarithm[:, None] * (means + mirrored_means) / 2).ravel()
    adjoint = np.r_[-by_cavity, np.bincount(beliefs.edges.ravel(), by_cavity, len(beliefs.fields))]
    if adjoint.any():
        try:
            adjoint = beliefs.linearised().solve(adjoint, "T")
        except RuntimeError:  # at a branching of fixed points there is no slope
            adjoint *= np.nan
    through_messages = (adjoint[: by_cavity.size].reshape(-1, 2) * beliefs.slopes[1]).sum(axis=1)
    return by_coupling + through_messages, np.tanh(beliefs.whole) + adjoint[by_cavity.size :]


class WickEstimate(RowFunction):
    has_hessian = False

    def __init__(self, solver: StateSolver[StatePart], question: Question) -> None:
        embedding_of(solver.graph)  # so that a refusal comes now, and not from a compiled program
        self._solver = solver
        self._graph = solver.graph
        self._question = question

    def settle(self, rows: CallRows, gradient: bool) -> tuple[Array, Array]:
        edges = self._graph.edge_indices
        posed = list(each_row(self._graph, self._question, rows, self._solver.evidence(rows)))
        beliefs, states = zip(*(fixed_point(edges, each.couplings, each.fields) for each, _ in posed), strict=True)
        if not all(each.is_fixed for each in beliefs):
            raise WickgraphError("no_estimate", "Belief propagation found no fixed point. Use `bound` for this model.")
        couplings = np.array(list(map(wick_couplings, beliefs)))
        logs, by_wick_coupling = even_loops(self._graph, couplings, gradient)
        logs += [each.bethe for each in beliefs]
        floors = np.array([state.log_weight for state in states])
        slopes = np.zeros((len(rows), rows.weights.floats.shape[1] * gradient))
        for row, (_, pins) in enumerate(posed if gradient else ()):
            products, means = estimate_slopes(beliefs[row], couplings[row], by_wick_coupling[row])
            if logs[row] < floors[row]:
                means = states[row].spins
                products = means[edges].prod(axis=1)
            means = np.where(pins, pins, means)
            products = np.where(pins[edges].any(axis=1), means[edges].prod(axis=1), products)
            slopes[row] = np.r_[
                np.where(edges[:, 0] == edges[:, 1], 1, products), means[list(self._question.field_spins)]
            ]
        return np.maximum(logs, floors) + [model.constant for model, _ in posed], slopes
