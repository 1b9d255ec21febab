"""Candidates for a gauge in which every table has entries of one parity only, as Wick tables do.

Such a gauge is a fixed point of belief propagation, though often one that repels. So the first starts come from
algebra. Write each edge's parity operator as an axis in three dimensions, on which gauges act as rotations. Summing
a table against itself gives, at odd degree, a vector across each end's axis. At even degree it gives for two ends a
3 x 3 matrix that takes one's axis to the other's. Either way the axis is an eigenvector of the square, at both
ends of its edge. Newton's method then polishes each start.

The thresholds here only choose what is worth trying. The caller verifies what it gets.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import permutations

import numpy as np

from wickgraph.inputs.numbers import Weights
from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.beliefs import Folded, at_ends, unit
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import checkpoint
from wickgraph.topology.embedding import Embedding, spanning_forest

_SKEW = np.array([[0.0, 1], [-1, 0]])
_SYMMETRIC = np.array([[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, 1j], [1j, 0]]])  # det(n . this) = n . n
_CLEAR = 1e-7  # the share of its terms above which a covariant is more than rounding
_ONE_PARITY = 1e-6
_HIGHEST_DEGREE = 12  # for the algebra
_BALANCING_STEPS = 20
_SWEEPS = 60
_EDGES_FOR_STARTS = 600  # over all random starts
_MOST_STARTS = 12

Links = dict[int, list[tuple[int, Array]]]


def _grams(folded: Folded) -> Array:
    """[end, 2, 2]: how much its table uses each direction."""
    grams = np.zeros((2 * folded.edge_count, 2, 2), np.result_type(*folded.tables))
    for block, table in zip(folded.blocks, folded.tables, strict=True):
        for place, ends in enumerate(block.ends.T):
            unfolded = table.reshape(len(table), 2**place, 2, -1).swapaxes(1, 2).reshape(len(table), 2, -1)
            grams[ends] = unfolded @ unfolded.conj().swapaxes(1, 2)
    return grams


def _balanced(folded: Folded) -> tuple[Folded, Array]:
    """A gauge in which each edge's two tables together use its two directions evenly. That undoes a skewed one."""
    total = np.tile(np.eye(2), (folded.edge_count, 1, 1))
    for _ in range(_BALANCING_STEPS):
        checkpoint()
        grams = _grams(folded)
        sizes, directions = np.linalg.eigh(_SKEW @ grams[::2] @ _SKEW.T + grams[1::2])
        step = (sizes[..., None] + 1e-3) ** -0.4 * directions.conj().swapaxes(1, 2)
        if not np.linalg.cond(step @ total).max() < 1 / _CLEAR:  # there is no balance to be had
            break
        folded, total = replace(folded, tables=folded.gauged(step)), step @ total
    return folded, total


def _against_itself(table: Array, degree: int, places: tuple[int, ...]) -> Array:
    """[vertex, 3, 1 or 3], summed over the other ends with the invariant skew form."""
    cube = np.moveaxis(table.reshape(-1, *[2] * degree), [1 + place for place in places], range(1, len(places) + 1))
    flat = cube.reshape(len(table), 2 ** len(places), -1)
    signs = 1 - 2 * (vertex_tables.state_bits(degree - len(places)).sum(axis=1) % 2)
    square, dual = (flat * signs) @ flat[..., ::-1].swapaxes(1, 2), _SYMMETRIC.conj()
    if len(places) == 1:
        return np.asarray(np.einsum("vab,xab->vx", square, dual))[..., None]
    return np.asarray(np.einsum("vacbd,xab,ycd->vxy", square.reshape(-1, 2, 2, 2, 2), dual, dual, optimize=True))


def _is_axis(vectors: Array) -> Array:
    return np.asarray(np.abs((vectors**2).sum(axis=-1)) > _CLEAR * (np.abs(vectors) ** 2).sum(axis=-1))


def _covariants(folded: Folded) -> tuple[Array, Array, Links]:
    """The axes that are plain to see, or zeros; for each edge a matrix of which its axis is an eigenvector; links."""
    squares, links = np.zeros((2 * folded.edge_count, 3, 3), complex), Links()
    alike = folded.transformed(at_ends(np.tile(_SKEW, (folded.edge_count, 1, 1)), np.eye(2)))  # in how their ends turn
    for block, table in zip(folded.blocks, alike, strict=True):
        for places in permutations(range(block.degree * (block.degree <= _HIGHEST_DEGREE)), 2 - block.degree % 2):
            checkpoint()
            covariant, ends = _against_itself(table, block.degree, places), block.ends[:, places]
            squares[ends[:, 0]] += (1 + 0.37 * places[-1]) * covariant @ covariant.swapaxes(1, 2)
            for (own, *others), matrix in zip((ends >> 1).tolist(), covariant, strict=True):
                links.setdefault(own, []).extend((other, matrix) for other in others)
    first, second = (unit(squares[side::2].reshape(-1, 9)).reshape(-1, 3, 3) for side in (0, 1))
    shared = (first @ second - second @ first)[:, [1, 2, 0], [2, 0, 1]]  # the kernel of their commutator
    is_clear = _is_axis(shared) & (np.linalg.norm(shared, axis=1) > _CLEAR)
    return unit(shared * is_clear[:, None]), first + 0.61 * second, links


def _spread(axes: Array, waiting: list[int], links: Links) -> None:
    for edge in waiting:
        for other, matrix in links.get(edge, ()):
            if not axes[other].any() and np.abs(image := axes[edge] @ matrix).max() > _CLEAR and _is_axis(image):
                axes[other] = unit(image)
                waiting.append(other)


def _algebraic_starts(folded: Folded) -> Iterator[Array]:
    """Where symmetry leaves a choice of three axes, there is a start for each."""
    known, squares, links = _covariants(folded)
    _spread(known, np.flatnonzero(known.any(axis=1)).tolist(), links)
    for choice in range(1 if known.any(axis=1).all() else 3):
        axes = known.copy()
        for edge in (edge for edge in range(len(axes)) if not axes[edge].any()):
            vector = np.linalg.eig(squares[edge])[1][:, choice]
            axes[edge] = vector if _is_axis(vector) else [0, 0, 1]
            _spread(axes, [edge], links)
        yield np.linalg.eig(_SKEW @ np.einsum("ex,xab->eab", axes, _SYMMETRIC))[1].swapaxes(1, 2)
    # Dimers' covariants vanish. But in balance, the two parities are also the tables' principal directions.
    yield np.linalg.eigh(_grams(folded)[1::2])[1].conj().swapaxes(1, 2)


def _belief_starts(folded: Folded) -> Iterator[Array]:
    rng, shape = np.random.default_rng(0), (2 * folded.edge_count, 2)
    for number in range(min(_MOST_STARTS, 1 + _EDGES_FOR_STARTS // folded.edge_count)):
        messages = rng.normal(size=shape) + (1j * rng.normal(size=shape) if number % 3 == 2 else 0)
        yield folded.belief_gauge(messages if number else 1 + messages / 10, _SWEEPS)


def _simplified(gauge: Array) -> Weights:
    """Real where it can be, and in short fractions where it can be, since those allow exact results."""
    gauge = gauge / np.take_along_axis(gauge, np.abs(gauge).argmax(axis=2)[..., None], axis=2)
    if np.abs(gauge.imag).max() > 1e-9:
        return Weights(gauge, gauge)
    fractions = np.array([Fraction(entry).limit_denominator(1000) for entry in gauge.real.flat]).reshape(gauge.shape)
    is_short = np.abs(fractions.astype(float) - gauge).max() < 1e-11
    return Weights(fractions.astype(float), fractions) if is_short else Weights(gauge.real, gauge.real)


def candidates(embedding: Embedding, folded: Folded) -> Iterator[Weights]:
    """The matrices at the second ends. Edges are flipped so that the tables are even, if they all can be."""
    folded, balance = _balanced(folded)
    forest = spanning_forest(embedding.vertex_count, embedding.edges)
    parities = [vertex_tables.state_bits(block.degree).sum(axis=1) % 2 for block in folded.blocks]
    for start in (start for starts in (_algebraic_starts, _belief_starts) for start in starts(folded)):
        is_odd, masks = np.zeros(embedding.vertex_count, np.int64), []
        for block, table, parity in zip(folded.blocks, folded.gauged(unit(start)), parities, strict=True):
            is_odd[block.vertices] = np.abs(table) ** 2 @ parity > 0.5
            masks.append(parity != is_odd[block.vertices, None])
        gauge, stray = folded.polished(start, masks)
        if stray < _ONE_PARITY and (np.abs(np.linalg.det(gauge)) > _CLEAR).all():
            flipped = forest.parent_edge[(forest.sum_from_leaves(is_odd) == 1) & (forest.parent >= 0)]
            gauge[flipped] = gauge[flipped, ::-1]
            yield _simplified(gauge @ balance)
