"""The nearest Wick model to an Ising model."""

import numpy as np

from wickgraph.models.ising.beliefs import Beliefs, log_2cosh
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, pairs_within_runs, stable_order
from wickgraph.topology.embedding import Embedding

_STRONGEST_FIELD = 100.0  # beyond it a spin's terms vanish, and its moments would overflow


def _end_weights(couplings: Array) -> Array:
    """[end], whose product over an edge is its correlation coefficient."""
    roots = np.sqrt(np.abs(np.tanh(couplings)))
    return np.stack([roots * np.sign(couplings), roots], axis=1).ravel()


def as_wick_model(embedding: Embedding, beliefs: Beliefs, couplings: Array) -> tuple[Array, Array]:
    """The row of pair weights, and the gauge of tables that copy each spin to its edges, with +1 as the value 0."""
    budget.require_memory(24 * int(np.square(embedding.degrees).sum()), "The nearest Wick model")
    first, second = pairs_within_runs(embedding.degrees)
    weights, around = _end_weights(couplings), stable_order(embedding.vertex_of_end)
    whole = beliefs.whole[embedding.vertex_of_end].clip(-_STRONGEST_FIELD, _STRONGEST_FIELD)
    scales = (beliefs.pair.log_z - log_2cosh(beliefs.whole)[beliefs.edges].sum(axis=1)).repeat(2) / 2
    sent = np.exp(np.minimum(np.outer(beliefs.messages, [1, -1]) + scales[:, None], 5 * _STRONGEST_FIELD))
    scores = np.stack([np.exp(-whole), -np.exp(whole)], axis=1)  # (s - <s>) over its deviation
    gauge = np.stack([sent, sent * scores * weights[:, None]], axis=1)
    return weights[around[first]] * weights[around[second]], gauge.reshape(-1, 2, 2, 2)
