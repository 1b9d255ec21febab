"""Where to draw a graph's vertices and edges."""

from collections.abc import Hashable
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.embedding import Embedding, adjacency, components
from wickgraph.topology.grids import grid_coordinates, torus_coordinates

_MOST_FOR_SPRINGS = 400
_SVG_SIDE = 360


class Layout(NamedTuple):
    """A drawing in the complex plane."""

    edges: Ints
    points: Array  # [vertex]
    steps: Array  # [edge] from its first vertex towards its second. One that wraps round does not arrive there

    def halves(self) -> Array:
        """Give [edge, end, 2] lines from each end to the edge's middle, which are stubs if it wraps round."""
        ends = self.points[self.edges]
        return np.stack([ends, ends + np.outer(self.steps, [0.5, -0.5])], axis=2)


def _pinned(count: int, edges: Ints, rim: Array) -> Array:
    """Tutte's drawing: the rim on a circle, and every other vertex at the mean of its neighbours."""
    laplacian = csgraph.laplacian(adjacency(count, edges).astype(float)).tocsr()
    points = np.zeros(count, complex)
    points[rim] = np.exp(2j * np.pi * np.arange(len(rim)) / max(len(rim), 1))
    if len(free := np.setdiff1d(np.arange(count), rim)):
        points[free] = spsolve(laplacian[free][:, free].astype(complex), -(laplacian @ points)[free])
    return np.stack([points.real, points.imag], axis=1)


def _by_forces(count: int, edges: Ints, embedding: Embedding | None) -> Array:
    parts, part_of = components(count, edges)
    rim = np.arange(count)
    if embedding is not None and len(edges):
        dual = embedding.dual()
        face = int(dual.degrees.argmax())
        walk = embedding.vertex_of_end[dual.ends[dual.starts[face] : dual.starts[face + 1]]]
        firsts = np.unique(part_of, return_index=True)[1].tolist() if parts > 1 else []
        rim = np.array(list(dict.fromkeys([*walk, *firsts])))
    positions = _pinned(count, edges, rim)
    if 2 < count <= _MOST_FOR_SPRINGS and parts == 1 and (embedding is None or np.bincount(edges.ravel()).min() < 3):
        import networkx as nx

        # Tutte's drawing flattens dangling parts, and springs open them up.
        start = positions + np.random.default_rng(0).normal(size=positions.shape) / 100
        layout = nx.kamada_kawai_layout(nx.Graph(edges.tolist()), pos=dict(enumerate(start)))
        positions = np.array([layout[vertex] for vertex in range(count)])
    return positions


def grid_positions(labels: list[Hashable], edges: Ints) -> Array | None:
    """Give the places in a square grid, if the labels or the vertices' order tell them."""
    if labels and all(
        isinstance(label, tuple) and len(label) == 2 and all(isinstance(each, Integral) for each in label)
        for label in labels
    ):
        places = np.array(labels, float)
        if (np.abs(np.diff(places[edges], axis=1)).sum(axis=2) == 1).all():
            return places
    return grid_coordinates(len(labels), edges)


def _points(positions: Array) -> Array:
    return np.asarray(np.asarray(positions, float) @ [1, 1j])


def layout_at(edges: Ints, positions: Array, angles: Array | None = None) -> Layout:
    """A lattice gives the `angles` of its edges' ends, which differ from the positions' where an edge wraps round."""
    points = _points(positions)
    steps = points[edges[:, 1]] - points[edges[:, 0]]
    if angles is not None:
        directions = np.exp(1j * angles[::2])
        wraps = (steps == 0) | ~np.isclose(steps, np.abs(steps) * directions)
        length = 1.0 if wraps.all() else np.median(np.abs(steps[~wraps]))
        steps = np.where(wraps, length * directions, steps)
    return Layout(edges, points, steps)


def found_layout(count: int, edges: Ints, embedding: Embedding | None) -> Layout:
    """Find positions for a graph that has none."""
    positions = None if embedding is None else torus_coordinates(embedding)
    if positions is None:
        return layout_at(edges, _by_forces(count, edges, embedding))
    layout = layout_at(edges, positions)
    lengths = np.abs(layout.steps)
    return layout._replace(steps=np.where(lengths > 1.5, -layout.steps / np.maximum(lengths, 1), layout.steps))


def as_svg(layout: Layout, title: str) -> str:
    halves = layout.halves().reshape(-1, 2).conj()
    points = layout.points.conj()
    everything = np.r_[points, halves.ravel()]
    corner = complex(everything.real.min(), everything.imag.min())
    extent = complex(np.ptp(everything.real), np.ptp(everything.imag))
    scale = _SVG_SIDE / (max(extent.real, extent.imag) or 1)

    def at(point: complex) -> str:
        return f"{(point - corner).real * scale + 6:.1f} {(point - corner).imag * scale + 6:.1f}"

    lines = "".join(f"M{at(start)}L{at(end)}" for start, end in halves.tolist())
    dots = "".join(f"M{at(point)}h0" for point in points.tolist())
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{extent.real * scale + 12:.0f}" '
        f'height="{extent.imag * scale + 12:.0f}" stroke-linecap="round"><title>{title}</title>'
        f'<path d="{lines}" stroke="#999"/>'
        f'<path d="{dots}" stroke="#3b6bc0" stroke-width="{min(8, 100 / len(points) ** 0.5):.1f}"/></svg>'
    )
