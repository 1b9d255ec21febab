"""Finite lattices, and the rotation that follows from a drawing."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.cells import CELL_NAMES, Cell, as_cell
from wickgraph.topology.embedding import Embedding

_SHAPES = {"aztec": (1, "[order], one positive integer"), "hexagon": (3, "[a, b, c], three positive integers")}
LATTICES = (*CELL_NAMES, *_SHAPES)


class Lattice(NamedTuple):
    edges: Ints
    positions: Array
    angles: Array  # of each end; unlike `positions`, also right for the edges that wrap round
    wraps: Array  # [axis, edge]

    def ends(self) -> Ints:
        """The rotation, as half-edges. As in one that a caller writes, a loop's first end comes first."""
        ends = Embedding.sorted_by(len(self.positions), self.edges, self.angles).ends
        loop_ends = np.flatnonzero((self.edges[:, 0] == self.edges[:, 1])[ends >> 1])
        ends[loop_ends[np.argsort(ends[loop_ends] >> 1, kind="stable")]] = np.sort(ends[loop_ends])
        return ends


def _angles(directions: Array) -> Array:
    both_ways = np.stack([directions, -directions], axis=1).reshape(-1, 2) + 0.0  # no negative zeros
    angles: Array = np.arctan2(both_ways[:, 1], both_ways[:, 0])
    return angles


def drawing_angles(edges: Ints, positions: Array) -> Array:
    """The direction in which each end leaves its vertex. Loops come before all other ends."""
    angles = _angles(positions[edges[:, 1]] / 2 - positions[edges[:, 0]] / 2)
    return np.where(np.repeat(edges[:, 0] == edges[:, 1], 2), -4.0, angles)


def _read_shape(name: Any, shape: Any, periodic: Any) -> tuple[list[int], list[bool]]:
    if not isinstance(name, Cell | Mapping) and not (isinstance(name, str) and name in LATTICES):
        raise WickgraphError(
            "invalid_graph", f"lattice: {brief(name)} is unknown. Use a Cell, or {', '.join(LATTICES)}."
        )
    sides, axes = list(shape) if np.ndim(shape) else [shape], [*periodic] if np.ndim(periodic) else [periodic] * 2
    count, expected = _SHAPES.get(str(name), (2, "[rows, columns], two positive integers"))
    if len(sides) != count or not all(isinstance(side, int | np.integer) and side >= 1 for side in sides):
        raise WickgraphError("invalid_graph", f"shape: got {brief(shape)}. Give {expected}.")
    if len(axes) != 2 or any(axis not in (None, False, True) for axis in axes) or (count != 2 and any(axes)):
        raise WickgraphError(
            "invalid_graph",
            f"periodic: got {brief(periodic)}. Give True, False or one for each axis. An Aztec diamond and a hexagon "
            "have none.",
        )
    return list(map(int, sides)), list(map(bool, axes))


def most_lattice_edges(name: Any, shape: Any, periodic: Any) -> int:
    """Or vertices, if those are more. For a diamond or a hexagon it counts what they are cut from."""
    sides, _ = _read_shape(name, shape, periodic)
    if len(sides) != 2:
        return 4 * sides[0] ** 2 if name == "aztec" else 3 * (sides[0] + sides[2]) * (sides[1] + sides[2])
    return sides[0] * sides[1] * max(len((cell := as_cell(name)).bonds), len(cell.sites))


def _cut_out(whole: Lattice, is_inside: Array) -> Lattice:
    kept = is_inside[whole.edges].all(axis=1)
    edges = (np.cumsum(is_inside) - 1)[whole.edges[kept]]
    return Lattice(edges, whole.positions[is_inside], whole.angles[kept.repeat(2)], whole.wraps[:, kept])


def _aztec_diamond(order: int) -> Lattice:
    square = build_lattice("square", (2 * order, 2 * order), False)
    return _cut_out(square, np.abs(square.positions - (order - 0.5)).sum(axis=1) <= order)


def _hexagon(a: int, b: int, c: int) -> Lattice:
    """A vertex for each unit triangle of a rhombus that has lost two corners."""
    rhombus = build_lattice("honeycomb", (a + c, b + c), False)
    diagonal = np.indices((a + c, b + c, 2)).sum(axis=0).ravel()
    return _cut_out(rhombus, (c <= diagonal) & (diagonal < a + b + c))


def build_lattice(name: Any, shape: Any, periodic: Any) -> Lattice:
    """Vertices are numbered cell by cell along the rows, and edges direction by direction."""
    sides, is_periodic = _read_shape(name, shape, periodic)
    if len(sides) != 2:
        return _aztec_diamond(*sides) if name == "aztec" else _hexagon(*sides)
    cell, (rows, columns) = as_cell(name), sides
    axes, sites = cell.axes, cell.sites
    places = np.stack(np.divmod(np.arange(rows * columns), columns), axis=1)
    edges, directions, wraps = [np.zeros((0, 2), np.int64)], [np.zeros((0, 2))], [np.zeros((0, 2), bool)]
    for source, target, *step in cell.bonds.tolist():
        turns, reached = np.divmod(places + step, sides)
        cells = np.flatnonzero(((turns == 0) | is_periodic).all(axis=1))
        edges.append(
            np.stack([cells * len(sites) + source, reached[cells] @ [columns, 1] * len(sites) + target], axis=1)
        )
        directions.append(np.tile(step @ axes + sites[target] - sites[source], (len(cells), 1)))
        wraps.append(turns[cells] % 2 == 1)
    positions = ((places @ axes)[:, None] + sites).reshape(-1, 2)
    return Lattice(np.concatenate(edges), positions, _angles(np.concatenate(directions)), np.concatenate(wraps).T)


def _periodic_lattices(vertex_count: int, edge_counts: range) -> Iterator[Lattice]:
    for cell, periodic in itertools.product(map(Cell.named, CELL_NAMES), ([True, True], [True, False], [False, True])):
        cells, steps = vertex_count // len(cell.sites), np.abs(cell.bonds)[:, 2:]
        for rows in (np.flatnonzero(cells % np.arange(1, cells + 1) == 0) + 1).tolist():
            if int(([rows, cells // rows] - steps * ~np.array(periodic)).prod(axis=1).sum()) in edge_counts:
                yield build_lattice(cell, (rows, cells // rows), periodic)


def wrapping_edges(vertex_count: int, edges: Ints, ends: Ints | None) -> list[Array]:
    """[axis, edge] for each periodic lattice that this graph may be, numbered as `build_lattice` numbers it.

    Only the best fits count: those with the same rotation `ends`, or else with the same order of edges.
    """
    keys, fits = np.sort(edges, axis=1) @ [vertex_count, 1], dict[int, dict[bytes, Array]]()
    for lattice in _periodic_lattices(vertex_count, range(len(edges), len(edges) + 1)):
        own = np.sort(lattice.edges, axis=1) @ [vertex_count, 1]
        if np.array_equal(lattice.edges, edges):
            fit, wraps = 1 + (ends is not None and np.array_equal(lattice.ends(), ends)), lattice.wraps
        elif np.array_equal(np.sort(own), np.sort(keys)) and np.diff(np.sort(keys)).all():
            fit, wraps = 0, lattice.wraps[:, np.argsort(own)[np.argsort(np.argsort(keys))]]
        else:
            continue
        fits.setdefault(fit, {})[wraps.tobytes()] = wraps
    return list(fits[max(fits)].values()) if fits else []


def angles_within_torus(vertex_count: int, edges: Ints) -> Array | None:
    """Each end's direction, if these are some of the bonds of a periodic lattice that is numbered along its rows."""
    keys = edges @ [vertex_count, 1]
    for lattice in _periodic_lattices(vertex_count, range(3 * vertex_count + 1)):
        own = np.stack([lattice.edges @ [vertex_count, 1], lattice.edges @ [1, vertex_count]], axis=1).ravel()
        if len(lattice.positions) == vertex_count and np.isin(keys, own).all():
            order = np.argsort(own, kind="stable")
            ends = order[np.searchsorted(own[order], keys)]
            return np.asarray(lattice.angles[np.stack([ends, ends ^ 1], axis=1)].ravel())
    return None
