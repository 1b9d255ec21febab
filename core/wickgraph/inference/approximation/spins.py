"""The corrections of the Wick estimate for an Ising model."""

import numpy as np

from wickgraph.inference.approximation.corrections import Correction, correction
from wickgraph.models.ising.beliefs import Beliefs, log_2cosh
from wickgraph.models.tables import vertex_tables
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, pairs_within_runs, stable_order
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.surgery import split_before

_STRONGEST_FIELD = 100.0  # beyond it a spin's terms vanish, and its moments would overflow
_WEAKEST_FIELD = 1e-7  # stands in for any weaker one, since a slope is a term divided by it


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


def spin_correction(embedding: Embedding, beliefs: Beliefs, couplings: Array) -> tuple[Correction, Array, Array]:
    """The correction, and its slopes by the whole fields and by ln tanh K.

    In the loop series a spin with d edges weighs the d-th moment of (s - <s>) / its deviation.

    A spin of high degree becomes a chain of copies with perfect correlation, which leaves the series as it is.
    """
    place, degrees = embedding.place, embedding.degrees[embedding.vertex_of_end]
    split = split_before(embedding, (place % 2 == 1) & (place > 2) & (place < degrees - 1), place)
    chains, origin = split.embedding, np.arange(split.embedding.vertex_count)
    origin[chains.edges[: len(couplings)]] = embedding.edges
    whole = np.copysign(np.abs(beliefs.whole).clip(_WEAKEST_FIELD, _STRONGEST_FIELD), beliefs.whole)
    skew = -2 * np.sinh(whole)[origin]
    moments = np.stack(np.broadcast_arrays(1.0, 0.0, 1.0, skew, 1 + skew**2), axis=1)
    weights, tables = np.r_[end_weights(couplings), np.ones(2 * len(split.link_after))], []
    blocks = vertex_tables.table_blocks(chains.vertex_count, chains.edges, chains.ends)
    for block in blocks:
        bits = vertex_tables.state_bits(block.degree)
        tables.append(
            moments[block.vertices][:, bits.sum(axis=1)] * np.where(bits, weights[block.ends][:, None], 1).prod(axis=2)
        )
    if (terms := (found := correction(chains, blocks, tables)).terms) is None:
        return found, 0 * whole, 0 * couplings
    even, odd = terms.by_vertex  # those residuals go as the square of the skew, and as the skew
    return found, np.bincount(origin, 2 * even + odd) / np.tanh(whole), terms.by_edge[: len(couplings)]
