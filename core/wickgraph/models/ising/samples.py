"""Samples of an Ising model, from drawn domain walls."""

from dataclasses import replace

import numpy as np

from wickgraph.accuracy.route import SAMPLE_TOLERANCE, Drawing, Route
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.inputs.numbers import Weights
from wickgraph.models.ising.conditioned import spins_from_products
from wickgraph.models.ising.frozen import stand_in_for, warmed
from wickgraph.models.ising.hot_samples import hot_samples, influence
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.ising.strips import is_cold_strip, strip_contraction
from wickgraph.routes.subgraphs import MOST_SAMPLES_IN_LANES, draw_batch, draw_for_each_row, draw_subgraphs
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError

_MILDEST_COLD = 2  # the root mean square of the negative K; from here on, a ground state is the better reference
_COLDEST_IN_LANES = 32  # the largest |K|
_LEAST_INFLUENCE = 1  # below this, the sectors of a surface cancel

_SIGNS = np.array([-1, 1], np.int8)


def require_finite(rows: Rows) -> Array:
    if not np.isfinite(scaled := np.asarray(rows.scaled())).all():
        raise WickgraphError("overflow", "beta x J is beyond the range of float64. Scale the couplings down.")
    return scaled


def _cold_strip(reduction: HighTemperature, walls: Route, row: Rows, tolerance: float) -> Route | None:
    """Give a strip's contraction, if its walls lose more bits than four doubles have."""
    embedding, fixed = reduction.embedding, reduction.fixed_spins
    if not (is_cold_strip(embedding, fixed, row)[0] and np.abs(row.scaled()).sum() < 2.0**46 * tolerance):
        return None
    return None if walls.in_floats(row, Demand(), 4).good[0] else strip_contraction(embedding, fixed, row)


def sample_spins(
    reduction: HighTemperature, row: Rows, count: int, rng: np.random.Generator, tolerance: float = SAMPLE_TOLERANCE
) -> Array:
    """[sample, spin that is not fixed] for one row."""
    embedding, fixed = reduction.embedding, reduction.fixed_spins
    if (found := stand_in_for(reduction, row)) and found.chance <= tolerance / 2:
        spins = sample_spins(found.model, found.row, count, rng, tolerance)
        spins = np.pad(spins, ((0, 0), (0, fixed)), constant_values=1)[:, found.cluster] * found.signs
        return np.asarray(spins[:, : embedding.vertex_count - fixed], np.int8)
    couplings = require_finite(row := warmed(embedding, row))[0]
    if embedding.genus and (hot := hot_samples(embedding, couplings, fixed, count, rng)) is not None:
        return hot
    walls = reduction.walls_for(row)
    if strip := _cold_strip(reduction, walls, row, tolerance):
        drawing = Drawing(count, [int(rng.integers(1 << 63))], False, tolerance)
        return np.asarray(1 - 2 * strip.draw(row, drawing)[0])
    is_wall = draw_subgraphs(walls, row, count, rng, tolerance)[:, : len(embedding.edges)]
    products = np.where(is_wall, -1, 1).astype(np.int8) * walls.reference.astype(np.int8)
    roots = rng.choice(_SIGNS, (count, embedding.vertex_count))
    return spins_from_products(embedding, products, roots, embedding.vertex_count - fixed)


def _is_mild(couplings: Array) -> Array:
    return np.asarray(np.square(np.minimum(couplings, 0)).sum(axis=1) <= _MILDEST_COLD**2 / 2 * couplings.shape[1])


def _in_lanes(reduction: HighTemperature, rows: Rows, drawing: Drawing) -> Array:
    """Flipping spins turns each cold row's ground state into the one with all spins up, which they then share."""
    embedding = reduction.embedding
    couplings = np.asarray(rows.scaled())
    count = drawing.count
    rngs = drawing.generators()
    references = np.ones((len(rows), len(embedding.edges)), np.int8)
    for row in np.flatnonzero(np.broadcast_to(~_is_mild(couplings), len(rows))):
        references[row] = reduction.walls_for(rows[np.array([row])]).reference
    flipped = replace(rows, weights=Weights(*[rows.weights.floats * references] * 2))
    is_wall = draw_for_each_row(
        reduction.walls_around(np.ones(len(embedding.edges))), flipped, count, rngs, drawing.tolerance
    )
    products = (1 - 2 * is_wall[..., : len(embedding.edges)].view(np.int8)) * references[:, None]
    roots = np.concatenate([_SIGNS[(rng.random((count, embedding.vertex_count)) < 0.5).view(np.int8)] for rng in rngs])
    free = embedding.vertex_count - reduction.fixed_spins
    spins = spins_from_products(embedding, products.reshape(len(roots), len(embedding.edges)), roots, free)
    return spins.reshape(len(rows), count, free)


@np.errstate(all="ignore")
def draw_spins(reduction: HighTemperature, rows: Rows, drawing: Drawing) -> Array:
    """Draw [row, sample, spin that is not fixed]."""
    embedding = reduction.embedding
    couplings = np.broadcast_to(rows.scaled(), (len(rows), len(embedding.edges)))
    in_lanes = (np.abs(couplings) <= _COLDEST_IN_LANES).all(axis=1)
    in_lanes &= drawing.batched and drawing.count <= MOST_SAMPLES_IN_LANES
    if embedding.genus:
        in_lanes &= _is_mild(couplings) & (influence(embedding, couplings) >= _LEAST_INFLUENCE)

    def together(places: Ints) -> Array:
        return _in_lanes(reduction, rows[places], drawing.at(places))

    def alone(row: int) -> Array:
        rng = np.random.default_rng(drawing.seeds[row])
        return sample_spins(reduction, rows[np.array([row])], drawing.count, rng, drawing.tolerance)

    shape = len(rows), drawing.count, embedding.vertex_count - reduction.fixed_spins
    return draw_batch(shape, in_lanes, together, alone)
