"""The unit cell of a periodic planar lattice."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from wickgraph.inputs.numbers import read_numbers
from wickgraph.inputs.types import NumbersLike
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.errors import WickgraphError, brief

_HEIGHT = 3**0.5 / 2
_CORNER = 1 / (2 + 2**0.5)
_SQUARE, _RHOMBUS = [(0, 1), (1, 0)], [(0.5, _HEIGHT), (1, 0)]
_NAMED: dict[str, tuple[Any, Any, Any]] = {
    "square": ([(0, 0)], [(0, 0, 0, 1), (0, 0, 1, 0)], _SQUARE),
    "triangular": ([(0, 0)], [(0, 0, 0, 1), (0, 0, 1, 0), (0, 0, 1, 1)], [(-0.5, _HEIGHT), (1, 0)]),
    "honeycomb": ([(0, 0), (0.5, _HEIGHT / 3)], [(0, 1, 0, 0), (1, 0, 0, 1), (1, 0, 1, 0)], _RHOMBUS),
    "kagome": (
        [(0, 0), (0.5, 0), (0.25, _HEIGHT / 2)],
        [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 0, 1), (2, 0, 1, 0), (2, 1, 1, -1)],
        _RHOMBUS,
    ),
    "square_octagon": (
        [(_CORNER, 0), (0, _CORNER), (-_CORNER, 0), (0, -_CORNER)],
        [(0, 1, 0, 0), (1, 2, 0, 0), (2, 3, 0, 0), (3, 0, 0, 0), (0, 2, 0, 1), (1, 3, 1, 0)],
        _SQUARE,
    ),
}
CELL_NAMES = tuple(_NAMED)
_FARTHEST = 8  # cells that a bond may reach, and a site may lie from the origin
_TOUCHING = 1e-9  # in units of the axes


def _refusal(message: str) -> WickgraphError:
    return WickgraphError("invalid_cell", message)


def _table(values: Any, name: str, width: int, expected: str) -> Array:
    table = read_numbers(values, name).floats
    table = table.reshape(0, width) if table.shape == (0,) else table
    if table.shape[1:] != (width,) or np.iscomplexobj(table) or not np.isfinite(table).all():
        raise _refusal(f"{name}: got {brief(values)}. Give {expected}.")
    table = table.copy()
    table.flags.writeable = False
    return table


def _is_on(points: Array, starts: Array, steps: Array) -> Array:
    """Whether points touch segments. All are complex numbers."""
    return np.asarray(np.abs(starts + ((points - starts) / steps).real.clip(0, 1) * steps - points) < _TOUCHING)


def _straddles(starts: Array, steps: Array, others: Array, other_steps: Array) -> Array:
    first, second = (((each - starts) * np.conj(steps)).imag for each in (others, others + other_steps))
    return np.asarray((np.minimum(first, second) < -(_TOUCHING**1.5)) & (np.maximum(first, second) > _TOUCHING**1.5))


def _require_no_crossing(places: Array, bonds: Ints) -> None:
    """`places` holds each site's row and column as a complex number."""
    starts = places[bonds[:, 0]]
    steps = places[bonds[:, 1]] + bonds[:, 2:] @ [1, 1j] - starts
    for bond in np.flatnonzero(np.abs(steps) < _TOUCHING)[:1]:
        raise _refusal(f"bonds[{bond}] has both ends at one point. Move a site, or let the bond reach another cell.")
    budget.require_memory(100 * (len(bonds) + len(places)) ** 2, "Checking this cell")
    reach = [int(np.ptp(part(np.r_[places, starts + steps])) + _TOUCHING) for part in (np.real, np.imag)]
    for rows, columns in itertools.product(*(range(-each, each + 1) for each in reach)):
        budget.checkpoint()
        shift = rows + 1j * columns
        where = f" of the cell {rows} rows and {columns} columns on" * bool(shift)
        points, others = places + shift, starts + shift
        is_same = np.abs(points - places[:, None]) < _TOUCHING
        for one, other in np.argwhere(is_same & (np.eye(len(places)) * (shift == 0) == 0))[:1]:
            raise _refusal(f"sites[{one}] lies on site {other}{where}. List each site in one cell only.")
        is_end = np.minimum(*(np.abs(points - end[:, None]) for end in (starts, starts + steps))) < _TOUCHING
        for bond, site in np.argwhere(_is_on(points, starts[:, None], steps[:, None]) & ~is_end)[:1]:
            raise _refusal(f"bonds[{bond}] passes through site {site}{where}. Move the site, or end the bond there.")
        own = starts[:, None], steps[:, None]
        meets = _straddles(*own, others, steps) & _straddles(others, steps, *own) | _is_on(others + steps / 2, *own)
        for one, other in np.argwhere(meets & (np.eye(len(bonds)) * (shift == 0) == 0))[:1]:
            raise _refusal(
                f"bonds[{one}] crosses or covers bond {other}{where}. Move the sites, or remove one of them."
            )


class Cell:
    """The unit cell of a periodic lattice, whose straight bonds must not cross.

    Args:
        sites: [site, 2], the x and y of each.
        bonds: [bond, 4]: the site that it starts from, the site that it goes to, and how many rows and columns on the
            latter's cell lies.
        axes: [2, 2], the steps in x and y to the next row and to the next column.

    >>> bonds = [(0, 1, 0, 0), (1, 0, 0, 1), (0, 2, 0, 0), (2, 0, 1, 0)]
    >>> lieb = wg.Cell([(0, 0), (0.5, 0), (0, 0.5)], bonds, [(0, 1), (1, 0)])
    >>> wg.Graph.lattice(lieb, (4, 4), periodic=True)
    Graph(48 vertices, 64 edges)
    """

    def __init__(self, sites: NumbersLike, bonds: NumbersLike, axes: NumbersLike) -> None:
        self._sites = _table(sites, "sites", 2, "[x, y] for each site")
        self._axes = _table(axes, "axes", 2, "[x, y] of the step to the next row, and of that to the next column")
        listed = _table(bonds, "bonds", 4, "[from, to, rows on, columns on] for each bond")
        if len(self._sites) == 0:
            raise _refusal("sites: there are none. Give at least one.")
        if len(self._axes) != 2 or np.linalg.cond(self._axes) > 1 / _TOUCHING:
            raise _refusal(f"axes: got {brief(axes)}. Give two steps in different directions.")
        is_allowed = (listed % 1 == 0) & (listed >= [0, 0, -_FARTHEST, -_FARTHEST])
        is_allowed &= listed <= [len(self._sites) - 1] * 2 + [_FARTHEST] * 2
        for bond in np.flatnonzero(~is_allowed.all(axis=1))[:1]:
            raise _refusal(
                f"bonds[{bond}]: got {listed[bond].tolist()}. Give two sites from 0 to {len(self._sites) - 1}, and "
                f"whole steps of at most {_FARTHEST} cells."
            )
        self._bonds, places = listed.astype(np.int64), (self._sites - self._sites[0]) @ np.linalg.inv(self._axes)
        self._bonds.flags.writeable = False
        for site in np.flatnonzero(~(np.abs(places) <= _FARTHEST).all(axis=1))[:1]:
            raise _refusal(
                f"sites[{site}] is over {_FARTHEST} cells from the first. Move it closer, or check the axes."
            )
        _require_no_crossing(places @ [1, 1j], self._bonds)

    @staticmethod
    @functools.cache
    def named(name: str) -> "Cell":
        """Get the cell of a named lattice.

        Args:
            name: "square", "triangular", "honeycomb", "kagome" or "square_octagon".

        Returns:
            The cell.

        >>> wg.Cell.named("square").bonds.tolist()
        [[0, 0, 0, 1], [0, 0, 1, 0]]
        """
        if name not in _NAMED:
            raise _refusal(f"cell: {brief(name)} is unknown. Give a Cell, or one of {', '.join(_NAMED)}.")
        return Cell(*_NAMED[name])

    @property
    def sites(self) -> Array:
        """[site, 2] The positions."""
        return self._sites

    @property
    def bonds(self) -> Ints:
        """[bond, 4] The bonds, in the order of every axis that runs over them."""
        return self._bonds

    @property
    def axes(self) -> Array:
        """[2, 2] The steps to the next row and to the next column."""
        return self._axes

    def __repr__(self) -> str:
        return f"Cell({len(self._sites)} sites, {len(self._bonds)} bonds)"


CellLike: TypeAlias = Cell | str | Mapping[str, NumbersLike]
"""A `Cell`, the name of one, or a dict of its arguments."""


def as_cell(cell: Any) -> Cell:
    if isinstance(cell, Mapping) and cell.keys() == {"sites", "bonds", "axes"}:
        return Cell(**cell)
    if not isinstance(cell, Cell | str):
        raise _refusal(
            f"cell: got {brief(cell)}. Give a Cell, its sites, bonds and axes, or one of {', '.join(_NAMED)}."
        )
    return Cell.named(cell) if isinstance(cell, str) else cell


def describe_cell(cell: Cell) -> dict[str, Any]:
    return {"sites": cell.sites.tolist(), "bonds": cell.bonds.tolist(), "axes": cell.axes.tolist()}
