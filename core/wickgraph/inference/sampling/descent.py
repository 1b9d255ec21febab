"""Drawing even subgraphs down the dissection tree, for a planar network whose terms are all positive.

Once the edges that leave a region are decided, its inside is independent of the rest. Its weight is then the
Pfaffian of the front over the shared ends and the boundary ends that are present. The inverse of that front gives
each shared edge's chance of being absent, bond x inverse entry, and each decision is an update of rank two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.reduction import Reduction
from wickgraph.kernel.exact.elimination import Elimination
from wickgraph.kernel.exact.numbers import Numbers, Undecided, entries_of
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import LimitError

_PROBABILITY_ERROR = 1e-9
_CELLS_AT_ONCE = 1 << 22


class _Front(NamedTuple):
    """The shared ends come first, edge by edge. Arrays of numbers have a leading axis for twins."""

    matrix: Array
    bonds: Array
    shared_edges: Array
    boundary_edges: Array


def _fronts(reduction: Reduction, row: Array, numbers: Numbers) -> list[_Front]:
    network, plan = reduction.network, reduction.network.plan
    atoms = reduction.reduce(np, numbers.array(row[None])).atoms[0]
    inputs = np.concatenate([atoms, numbers.array(network.constants[0])])
    elimination = Elimination(network, inputs, numbers, "regions")
    regions, bonds = elimination.regions, elimination.bonds
    if any(region.postponed for region in regions.values()):
        raise Undecided
    fronts = []
    for merge, count in reversed(list(enumerate(plan.shared.tolist()))):
        first, second = (regions[child] for child in plan.children[merge].tolist())
        size, edges = len(first.ends) + len(second.ends), first.ends[:count] >> 1
        matrix, here, middle = numbers.zeros(size, size), 2 * np.arange(count), count + len(first.ends)
        for region, places in (
            (first, np.r_[here, 2 * count : middle]),
            (second, np.r_[here + 1, middle:size]),
        ):
            matrix[places[:, None], places] = region.matrix
        matrix[here, here + 1], matrix[here + 1, here] = bonds[edges], -bonds[edges]
        fronts.append(
            _Front(matrix[None], bonds[edges][None], edges, np.r_[first.ends[count:], second.ends[count:]] >> 1)
        )
    return fronts


def _with_twin(front: _Front, rng: np.random.Generator) -> _Front:
    """In floats, beside a copy that is off by each ball's radius and a little more than rounding."""
    values, radii = front.matrix[0].astype(float), np.array([float(ball.rad()) for ball in front.matrix.flat])
    if not radii.max(initial=0) <= 1e-17 * np.abs(values).max(initial=1):
        raise Undecided  # more bits now cost far less than drawing every sample in balls
    noise = (radii.reshape(values.shape) + 2e-15 * np.abs(values) + 1e-300) * rng.normal(size=values.shape)
    return front._replace(matrix=np.stack([values, values + noise - noise.T]), bonds=front.bonds.astype(float))


def _float_corner(matrices: Array, size: int) -> Array:
    try:
        return np.linalg.solve(matrices, np.eye(matrices.shape[-1], size))[..., :size, :]
    except np.linalg.LinAlgError:
        return np.full((*matrices.shape[:-2], size, size), np.nan)


def _conditioned_fronts(front: _Front, patterns: Array) -> Array:
    """[twin, pattern, :, :] over the shared ends and the present boundary ends, padded by an identity."""
    shared = 2 * len(front.shared_edges)
    used = np.concatenate([np.ones((len(patterns), shared), bool), patterns], axis=1)
    places = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    used = np.take_along_axis(used, places, axis=1)
    chosen = front.matrix[:, places[:, :, None], places[:, None]]
    return np.where(used[:, :, None] & used[:, None], chosen, np.eye(places.shape[1], dtype=np.int64))


def _descend(
    fronts: list[_Front], uniforms: Array, corner: Callable[[Array, int], Array], pause: Callable[[], Any]
) -> tuple[Array, Array]:
    """Which edges are present in each sample, and how far any of its probabilities may be off."""
    present, doubt = np.zeros(uniforms.shape, bool), np.zeros(len(uniforms))
    for front in fronts:
        pause()
        boundary = present[:, front.boundary_edges]
        keys = np.packbits(np.concatenate([boundary, present[:, :1] & False], axis=1), axis=1).copy()
        _, first, which = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        inverse = corner(_conditioned_fronts(front, boundary[first]), 2 * len(front.shared_edges))[:, which]
        for edge, bond in zip(front.shared_edges, front.bonds[0], strict=True):
            absent = inverse[:, :, 1, 0] * bond
            chance = absent.astype(float)
            radius = float(absent[0, 0].rad()) if absent.dtype == object else 0
            doubt = np.maximum(
                doubt, np.abs(chance[-1] - chance[0]) * 10 + radius + np.abs(chance[0] - chance[0].clip(0, 1))
            )
            present[:, edge] = uniforms[:, edge] >= chance[0]
            if inverse.shape[-1] > 2:
                pivot = (present[:, edge].astype(np.int64) - absent) / bond
                outer = inverse[:, :, 1, 2:, None] * (inverse[:, :, 0, None, 2:] / pivot[:, :, None, None])
                inverse = inverse[:, :, 2:, 2:] + outer - outer.swapaxes(2, 3)
    return present, doubt


def _draw_in_balls(fronts: list[_Front], uniforms: Array, numbers: Numbers) -> Array:
    def corner(matrices: Array, size: int) -> Array:
        return entries_of(numbers.inverse(numbers.matrix(matrices[0, 0])))[None, None, :size, :size]

    present, doubt = _descend(fronts, uniforms[None], corner, numbers.pause)
    if not doubt[0] <= _PROBABILITY_ERROR:
        raise Undecided
    return present


class Sampler:
    """The tree is built once, in balls. Samples are drawn in floats, and again in balls where twins disagree."""

    def __init__(self, reduction: Reduction, row: Array, bits: int) -> None:
        self._reduction, self._row = reduction, row
        self._numbers = Numbers(min(bits, budget.current().max_bits))
        self._balls: list[_Front] | None = None
        rng = np.random.default_rng(0)
        self._floats: list[_Front] = self._in_balls(lambda fronts: [_with_twin(front, rng) for front in fronts])

    def _in_balls(self, work: Callable[[list[_Front]], Any]) -> Any:
        while True:
            try:
                with self._numbers.active():
                    self._balls = self._balls or _fronts(self._reduction, self._row, self._numbers)
                    return work(self._balls)
            except Undecided:
                bits, limit = self._numbers.bits or 0, budget.current().max_bits
                if bits >= limit:
                    raise LimitError(
                        "precision_limit", f"{limit} bits are not enough to sample. Use milder weights."
                    ) from None
                self._numbers, self._balls = Numbers(min(2 * bits, limit)), None

    def _draw_alone(self, uniforms: Array) -> Any:
        return self._in_balls(lambda fronts: _draw_in_balls(fronts, uniforms, self._numbers))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[sample, edge of the network]: whether the edge is in the subgraph."""
        edge_count = self._reduction.network.edge_count
        largest = max([edge_count, 1, *(front.matrix.size for front in self._floats)])
        batch, parts = max(1, _CELLS_AT_ONCE // largest), [np.zeros((0, edge_count), bool)]
        for start in range(0, count, batch):
            uniforms = rng.random((min(batch, count - start), edge_count))
            with np.errstate(all="ignore"):
                present, doubt = _descend(self._floats, uniforms, _float_corner, budget.checkpoint)
            for sample in np.flatnonzero(~(doubt <= _PROBABILITY_ERROR)):
                present[sample] = self._draw_alone(uniforms[sample])
            parts.append(present)
        return np.concatenate(parts)
