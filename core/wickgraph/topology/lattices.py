"""Named lattices, and the rotation that follows from a drawing."""

from typing import NamedTuple

import numpy as np

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief


class _Cell(NamedTuple):
    axes: list[tuple[float, float]]  # the step to the next row, then to the next column
    sites: list[tuple[float, float]]
    bonds: list[tuple[int, int, int, int]]  # from site, to site, rows on, columns on


_HEIGHT = 3**0.5 / 2
_CELLS = {
    "square": _Cell([(0, 1), (1, 0)], [(0, 0)], [(0, 0, 0, 1), (0, 0, 1, 0)]),
    "triangular": _Cell([(-0.5, _HEIGHT), (1, 0)], [(0, 0)], [(0, 0, 0, 1), (0, 0, 1, 0), (0, 0, 1, 1)]),
    "honeycomb": _Cell(
        [(0.5, _HEIGHT), (1, 0)], [(0, 0), (0.5, _HEIGHT / 3)], [(0, 1, 0, 0), (1, 0, 0, 1), (1, 0, 1, 0)]
    ),
}


class Lattice(NamedTuple):
    edges: Ints
    positions: Array
    angles: Array  # of each end; unlike `positions`, also right for the edges that wrap round


def _angles(directions: Array) -> Array:
    both_ways = np.stack([directions, -directions], axis=1).reshape(-1, 2) + 0.0  # no negative zeros
    angles: Array = np.arctan2(both_ways[:, 1], both_ways[:, 0])
    return angles


def drawing_angles(edges: Ints, positions: Array) -> Array:
    """The direction in which each end leaves its vertex. Loops come before all other ends."""
    angles = _angles(positions[edges[:, 1]] / 2 - positions[edges[:, 0]] / 2)
    return np.where(np.repeat(edges[:, 0] == edges[:, 1], 2), -4.0, angles)


def build_lattice(name: str, shape: tuple[int, int], periodic: bool) -> Lattice:
    """Vertices are numbered cell by cell along the rows, and edges direction by direction."""
    if name not in _CELLS:
        raise WickgraphError("invalid_graph", f"lattice: {brief(name)} is unknown. Use {', '.join(_CELLS)}.")
    if len(shape) != 2 or not all(isinstance(side, int | np.integer) and side >= 1 for side in shape):
        raise WickgraphError(
            "invalid_graph", f"shape: got {brief(shape)}. Give [rows, columns], two positive integers."
        )
    cell, (rows, columns) = _CELLS[name], shape
    axes, sites = np.array(cell.axes), np.array(cell.sites)
    row, column = np.divmod(np.arange(rows * columns), columns)
    edges, directions = [], []
    for source, target, down, across in cell.bonds:
        cells = np.flatnonzero(periodic | ((row + down < rows) & (column + across < columns)))
        neighbours = (row[cells] + down) % rows * columns + (column[cells] + across) % columns
        edges.append(np.stack([cells * len(sites) + source, neighbours * len(sites) + target], axis=1))
        directions.append(np.tile([down, across] @ axes + sites[target] - sites[source], (len(cells), 1)))
    positions = (np.stack([row, column], axis=1) @ axes)[:, None] + sites
    return Lattice(np.concatenate(edges), positions.reshape(-1, 2), _angles(np.concatenate(directions)))
