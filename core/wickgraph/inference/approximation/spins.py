"""The corrections and the marginals of the Wick estimate for an Ising model."""

import math

import numpy as np

from wickgraph.inference.approximation.corrections import Correction, correction
from wickgraph.inference.minimise import minimise, starting_at
from wickgraph.models.ising.beliefs import Beliefs, log_2cosh
from wickgraph.models.ising.wick_estimate import even_loops, slopes_by_cavity, wick_couplings
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, pairs_within_runs, stable_order
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import Graph
from wickgraph.topology.surgery import split_before

_STRONGEST_FIELD = 100.0  # beyond it a spin's terms vanish, and its moments would overflow
_WIDEST_ANGLE = 1.5705  # of arcsin <s>
_MOST_EVALUATIONS = 200
_STIFFEST_COUPLING = 8.0
_SHARE_OF_SLOPES, _AGREEMENT = 0.6, 0.06  # fitted on random grids


def end_weights(couplings: Array) -> Array:
    """[end], whose product over an edge is its correlation coefficient."""
    roots = np.sqrt(np.abs(np.tanh(couplings)))
    return np.stack([roots * np.sign(couplings), roots], axis=1).ravel()


def as_wick_model(embedding: Embedding, beliefs: Beliefs, couplings: Array) -> tuple[Array, Array]:
    """The row of pair weights, and the gauge of tables that copy each spin to its edges, with +1 as the value 0."""
    budget.require_memory(24 * int(np.square(embedding.degrees).sum()), "The nearest Wick model")
    first, second = pairs_within_runs(embedding.degrees)
    weights, around = end_weights(couplings), stable_order(embedding.vertex_of_end)
    whole = beliefs.whole[embedding.vertex_of_end].clip(-_STRONGEST_FIELD, _STRONGEST_FIELD)
    scales = (beliefs.pair.log_z - log_2cosh(beliefs.whole)[beliefs.edges].sum(axis=1)).repeat(2) / 2
    sent = np.exp(np.minimum(np.outer(beliefs.messages, [1, -1]) + scales[:, None], 5 * _STRONGEST_FIELD))
    scores = np.stack([np.exp(-whole), -np.exp(whole)], axis=1)  # (s - <s>) over its deviation
    gauge = np.stack([sent, sent * scores * weights[:, None]], axis=1)
    return weights[around[first]] * weights[around[second]], gauge.reshape(-1, 2, 2, 2)


def spin_correction(embedding: Embedding, beliefs: Beliefs, couplings: Array) -> Correction:
    """In the loop series a spin with d edges weighs the d-th moment of (s - <s>) / its deviation.

    A spin of high degree becomes a chain of copies with perfect correlation, which leaves the series as it is.
    """
    place, degrees = embedding.place, embedding.degrees[embedding.vertex_of_end]
    split = split_before(embedding, (place % 2 == 1) & (place > 2) & (place < degrees - 1), place)
    chains, origin = split.embedding, np.arange(split.embedding.vertex_count)
    origin[chains.edges[: len(couplings)]] = embedding.edges
    skew = -2 * np.sinh(beliefs.whole.clip(-_STRONGEST_FIELD, _STRONGEST_FIELD))[origin]
    moments = np.stack(np.broadcast_arrays(1.0, 0.0, 1.0, skew, 1 + skew**2), axis=1)
    weights, tables = np.r_[end_weights(couplings), np.ones(2 * len(split.link_after))], []
    blocks = vertex_tables.table_blocks(chains.vertex_count, chains.edges, chains.ends)
    for block in blocks:
        bits = vertex_tables.state_bits(block.degree)
        tables.append(
            moments[block.vertices][:, bits.sum(axis=1)] * np.where(bits, weights[block.ends][:, None], 1).prod(axis=2)
        )
    return correction(chains, blocks, tables)


def refined_means(graph: Graph, beliefs: Beliefs, slopes: Array) -> Array:
    """The slopes are one Newton step from the beliefs, and overshoot where those are close to breaking a symmetry.

    The means that maximise the Bethe estimate plus the loops do not. Where the two agree the truth tends to lie
    between them, and where they do not, near the latter.
    """

    def free_energy(angles: Array) -> tuple[float, Array]:
        own = beliefs.with_whole(np.arcsinh(np.tan(angles.clip(-_WIDEST_ANGLE, _WIDEST_ANGLE))))
        couplings = wick_couplings(own)
        (loops,), (by_coupling,) = even_loops(graph, couplings[None], True)
        by_cavity = slopes_by_cavity(own, couplings, by_coupling)
        by_end = np.cosh(couplings)[:, None] ** 2 * (by_cavity - (by_cavity * own.slopes[0])[:, ::-1])
        by_field, cosh = np.bincount(own.edges.ravel(), by_end.ravel(), len(angles)), np.cosh(own.whole)
        return -own.bethe - loops, -own.residuals[1] / cosh - by_field * cosh

    if np.abs(beliefs.couplings).max(initial=0) > _STIFFEST_COUPLING or not beliefs.whole.any():
        return slopes
    start = starting_at(free_energy, np.arcsin(np.tanh(beliefs.whole)).clip(-_WIDEST_ANGLE, _WIDEST_ANGLE))
    best = minimise(free_energy, start, math.inf, math.pi, 1e-3, 1e-9, most_evaluations=_MOST_EVALUATIONS)
    means = np.sin(best.point.clip(-_WIDEST_ANGLE, _WIDEST_ANGLE))
    return np.asarray(means + _SHARE_OF_SLOPES * (slopes - means) * np.exp(-np.abs(slopes - means) / _AGREEMENT))
