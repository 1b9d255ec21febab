"""Pictures of a graph with a state or with means. matplotlib is slow to load, so it waits until it is needed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from wickgraph.inputs.labels import Axis, in_order
from wickgraph.inputs.numbers import read_numbers
from wickgraph.inputs.types import NumbersLike, WeightsLike
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.drawing import Layout
from wickgraph.topology.graph import GraphLike, as_graph, edge_attribute, edges_of, layout_of, vertices_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PALETTE = ("#3b6bc0", "#c43c39", "#e9b941", "#4b9b6e")
_PLAIN, _FRUSTRATED = "0.8", "black"
_HALF_ROOT_3 = 3**0.5 / 2
# By the number of directions in which edges leave a vertex: the corners of the tile of an edge from 0 to 1.
_TILES = {
    4: np.array([-0.5 - 0.5j, 1.5 - 0.5j, 1.5 + 0.5j, -0.5 + 0.5j]),
    3: np.array([-1, 0.5 - 1j * _HALF_ROOT_3, 2, 0.5 + 1j * _HALF_ROOT_3]),
}


def _read(axis: Axis, values: Any, name: str) -> Array:
    """Give [item], or [item, value] probabilities. A result's single row may keep its first axis."""
    numbers = read_numbers(in_order(axis, values, name), name).floats
    if numbers.ndim > 1 and numbers.shape[:2] == (1, axis.count):
        numbers = numbers[0]
    if numbers.shape[:1] != (axis.count,) or numbers.ndim > 2:
        message = f"{name}: got the shape {numbers.shape}. Give one row, with a number for each of the {axis.count}."
        raise WickgraphError("wrong_weight_count", message)
    if np.iscomplexobj(numbers):
        raise WickgraphError("invalid_data", f"{name}: a colour shows a real number. Give sizes or real parts.")
    if numbers.ndim == 2 and not ((numbers >= 0).all() and np.allclose(numbers.sum(axis=1), 1, atol=0.01)):
        message = f"{name}: these are not the probabilities of each one's values. Give those, or one row of numbers."
        raise WickgraphError("invalid_data", message)
    return numbers


def _palette(count: int) -> Array:
    from matplotlib import colormaps, colors

    if count <= len(_PALETTE):
        return colors.to_rgba_array(_PALETTE)[:count]
    return np.asarray(colormaps["turbo"](np.linspace(0, 1, count)))


def _colours(ax: "Axes", values: Array, item: str) -> Array:
    """Values of a state get a colour each, which their probabilities mix. Other numbers get a scale."""
    from matplotlib import cm, colors

    if values.ndim == 2:
        return np.asarray((values @ _palette(values.shape[1])).clip(0, 1))
    if np.isin(values, (-1, 1)).all() and (item == "vertex" or (values < 0).any()):
        return np.asarray(_palette(2)[(values > 0).astype(int)])
    if item == "edge" and np.isin(values, (0, 1)).all():
        return np.asarray(colors.to_rgba_array(["0.92", _PALETTE[0]])[values.astype(int)])
    if item == "vertex" and np.isin(values, range(128)).all():
        return np.asarray(_palette(int(values.max()) + 1)[values.astype(int)])
    largest = np.abs(values).max()
    is_signed = (values < 0).any() or item == "vertex"
    scale = cm.ScalarMappable(colors.Normalize(-largest * is_signed, largest), "coolwarm" if is_signed else "viridis_r")
    ax.figure.colorbar(scale, ax=ax, shrink=0.7, label=f"on each {item}")
    return np.asarray(scale.to_rgba(values))


def _tile_sides(layout: Layout) -> int | None:
    """Give 4 for a part of the square lattice and 3 for one of the honeycomb, as they are drawn."""
    if not (len(layout.steps) and layout.steps[0]):
        return None
    turns = np.outer(layout.steps / layout.steps[0], [1, -1]).ravel()
    if np.allclose(turns**4, 1):
        return 4
    at_vertex = np.zeros(len(layout.points), complex)
    at_vertex[layout.edges.ravel()] = turns**3
    return 3 if np.allclose(turns**6, 1) and np.allclose(at_vertex[layout.edges.ravel()], turns**3) else None


def _xy(points: Array) -> Array:
    return np.stack([points.real, points.imag], axis=-1)


def _add_tiles(ax: "Axes", layout: Layout, is_dimer: Array, sides: int) -> None:
    """A tile's colour is its direction from its black vertex. One that wraps round is drawn at both ends."""
    from matplotlib.collections import PolyCollection

    ends, steps = layout.points[layout.edges[is_dimer]], layout.steps[is_dimer]
    wraps = ~np.isclose(ends[:, 0] + steps, ends[:, 1])
    starts, steps = np.r_[ends[:, 0], ends[wraps, 1]], np.r_[steps, -steps[wraps]]
    directions = np.round(np.angle(steps / layout.steps[0]) / np.pi * (2 if sides == 4 else 3)).astype(int)
    if sides == 4:
        places = (starts - layout.points[0]) / layout.steps[0]
        directions += 2 * np.round(places.real + places.imag).astype(int)
    corners = _xy(starts[:, None] + steps[:, None] * _TILES[sides])
    colours = _palette(sides)[directions % sides]
    ax.add_collection(
        PolyCollection(list(corners), facecolors=colours, edgecolors="white", linewidths=0.4, label="tiles")
    )


def _add_lines(ax: "Axes", halves: Array, colours: Any, width: float, label: str) -> None:
    from matplotlib.collections import LineCollection

    colours = colours if isinstance(colours, str) else colours.repeat(2, axis=0)
    lines = LineCollection(list(_xy(halves.reshape(-1, 2))), colors=colours, linewidths=width, label=label, zorder=1)
    ax.add_collection(lines)


def _add_edges(ax: "Axes", layout: Layout, values: Array | None, spins: Array | None, width: float) -> None:
    halves = layout.halves()
    if values is None or not len(values):
        _add_lines(ax, halves, _PLAIN, width / 2, "edges")
    elif values.ndim == 1 and spins is not None:
        is_frustrated = values * spins[layout.edges].prod(axis=1) < 0
        _add_lines(ax, halves[~is_frustrated], _PLAIN, width / 2, "edges")
        _add_lines(ax, halves[is_frustrated], _FRUSTRATED, width, "frustrated")
    else:
        _add_lines(ax, halves, _colours(ax, values, "edge"), width, "edges")


def _is_matching(layout: Layout, values: Array | None) -> bool:
    if values is None or values.ndim > 1 or not np.isin(values, (0, 1)).all():
        return False
    return bool((np.bincount(layout.edges[values == 1].ravel(), minlength=len(layout.points)) == 1).all())


def draw(
    graph: GraphLike,
    *,
    vertices: NumbersLike | dict[Any, Any] | None = None,
    edges: WeightsLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a graph with a sample, a ground state or marginals.

    Positions are found if the graph has none. An edge that wraps round is drawn as two stubs.

    Args:
        graph: The graph.
        vertices: [vertex] spins, states or means, or [vertex, state] probabilities. -1 is blue and +1 red.
        edges: [edge] values or means, or [edge, value] probabilities. A perfect matching of a square or honeycomb
            lattice is drawn as tiles. Beside spins these are the couplings, and the frustrated ones are marked black.
        ax: The matplotlib axes to draw on. By default pyplot makes a new figure.

    Returns:
        The axes.

    >>> from matplotlib.figure import Figure
    >>> graph = wg.Graph.lattice("aztec", (4,))
    >>> ax = wg.draw(graph, edges=wg.sample(wg.Dimer(graph))[0], ax=Figure().subplots())
    >>> len(ax.collections[0].get_paths())  # dominoes
    20
    """
    graph = as_graph(graph)
    edges = edge_attribute(graph, edges) if isinstance(edges, str) else edges
    on_vertices = None if vertices is None else _read(vertices_of(graph), vertices, "vertices")
    on_edges = None if edges is None else _read(edges_of(graph), edges, "edges")
    layout = layout_of(graph)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    side_in_points = min(ax.bbox.size) * 72 / ax.figure.dpi
    spacing = side_in_points / max(graph.vertex_count, 1) ** 0.5
    if (
        on_vertices is None
        and on_edges is not None
        and _is_matching(layout, on_edges)
        and (sides := _tile_sides(layout))
    ):
        _add_tiles(ax, layout, on_edges == 1, sides)
    else:
        are_spins = on_vertices is not None and on_vertices.ndim == 1 and np.isin(on_vertices, (-1, 1)).all()
        _add_edges(ax, layout, on_edges, on_vertices if are_spins else None, min(3, spacing / 2.5))
        if on_vertices is not None and len(on_vertices):
            colours = _colours(ax, on_vertices, "vertex")
            size = min(12, spacing * (0.95 if on_edges is None else 0.6)) ** 2
            ax.scatter(
                layout.points.real, layout.points.imag, s=size, c=colours, linewidths=0, zorder=2, label="vertices"
            )
        elif on_edges is None:
            ax.scatter(
                layout.points.real,
                layout.points.imag,
                s=min(5, spacing / 3) ** 2,
                c="0.3",
                linewidths=0,
                label="vertices",
            )
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
