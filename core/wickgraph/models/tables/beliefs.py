"""Belief propagation on the edge variables, and Newton's method for a gauge in which chosen entries vanish.

A gauge is given by the matrices at the edges' second ends. The edge tables are folded into the first ends.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, eye_array
from scipy.sparse.linalg import splu

from wickgraph.models.tables import vertex_tables
from wickgraph.models.tables.vertex_tables import Block
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import checkpoint

_DAMPING = 0.5
_SETTLED = 1e-13
_MOST_STEPS = 60
_PATIENCE = 4  # steps of Newton's method in which the residual has to fall by a tenth


def unit(vectors: Array) -> Array:
    """Along the last axis, with the largest entry real and positive. Zeros stay."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)
    vectors = vectors / np.where(largest == 0, 1, largest)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1))


def at_ends(first: Array, second: Array) -> Array:
    return np.stack(np.broadcast_arrays(first, second), axis=1).reshape(-1, 2, 2)


@dataclass(frozen=True)
class Folded:
    blocks: list[Block]
    tables: list[Array]  # [vertex, state], of length 1
    edge_count: int

    @classmethod
    def of(cls, blocks: list[Block], row: Array, edge_tables: Array) -> "Folded":
        matrices = at_ends(unit(edge_tables.reshape(-1, 4)).reshape(-1, 2, 2).swapaxes(1, 2), np.eye(2))
        tables = [vertex_tables.transform(np, block, unit(row[block.columns]), matrices) for block in blocks]
        return cls(blocks, list(map(unit, tables)), len(edge_tables))

    def transformed(self, matrices: Array) -> list[Array]:
        pairs = zip(self.blocks, self.tables, strict=True)
        return [vertex_tables.transform(np, block, table, matrices) for block, table in pairs]

    def gauged(self, gauge: Array) -> list[Array]:
        cofactors = gauge[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])  # the transposed inverse, but for a factor
        return list(map(unit, self.transformed(at_ends(cofactors, gauge))))

    def _sent(self, messages: Array) -> Array:
        """[end, 2]: each vertex's table, summed against the messages that come in by its other ends."""
        sent = np.zeros(messages.shape, np.result_type(messages, *self.tables))
        for block, table in zip(self.blocks, self.tables, strict=True):
            incoming = messages[block.ends ^ 1]
            for place in range(block.degree):
                rest = table
                for later in range(block.degree - 1, place, -1):
                    rest = (rest.reshape(len(table), -1, 2) * incoming[:, None, later]).sum(axis=2)
                sent[block.ends[:, place]] = rest
                table = (table.reshape(len(table), 2, -1) * incoming[:, place, :, None]).sum(axis=1)
        return sent

    def belief_gauge(self, start: Array, sweeps: int) -> Array:
        """From [end, 2] messages. At a fixed point, every entry with a single 1 vanishes in this gauge."""
        messages = unit(start)
        for _ in range(sweeps):
            checkpoint()
            sent = unit(self._sent(messages))
            overlap = (sent.conj() * messages).sum(axis=1, keepdims=True)
            change = sent * np.where(overlap == 0, 1, np.sign(overlap)) - messages
            messages = unit(messages + (1 - _DAMPING) * change)
            if np.abs(change).max(initial=0) < _SETTLED:
                break
        return np.stack([messages[::2], messages[1::2, ::-1] * [-1, 1]], axis=1)

    def _jacobian(self, tables: list[Array], masks: list[Array]) -> coo_array:
        """By x and y, where an edge's matrix G becomes [[1, x], [y, 1]] G."""
        values, rows, columns, start = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)], 0
        for block, table, mask in zip(self.blocks, tables, masks, strict=True):
            vertex, state = np.nonzero(mask)
            for place in range(block.degree):
                bit, ends = 1 << block.degree - 1 - place, block.ends[vertex, place]
                values.append(table[vertex, state ^ bit] * np.where(ends & 1, 1, -1))
                rows.append(start + np.arange(len(state)))
                columns.append((ends & ~1) + ((state & bit > 0) == (ends & 1 > 0)))
            start += len(state)
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_array((np.concatenate(values), places), (start, 2 * self.edge_count))

    def polished(self, gauge: Array, masks: list[Array]) -> tuple[Array, float]:
        """Damped least squares on the entries in `masks`. Also the largest of them that is left."""

        def measured(gauge: Array) -> tuple[list[Array], Array]:
            tables = self.gauged(gauge)
            return tables, np.concatenate([table[mask] for table, mask in zip(tables, masks, strict=True)])

        gauge, damping, sizes = unit(gauge), 0.1, list[float]()
        tables, residuals = measured(gauge)
        for _ in range(_MOST_STEPS):
            checkpoint()
            sizes.append(size := float(np.linalg.norm(residuals)))
            has_stalled = len(sizes) > _PATIENCE and size > 0.9 * sizes[-1 - _PATIENCE]
            if has_stalled or not size > 1e-16 * len(residuals) ** 0.5 or not self.edge_count:
                break
            jacobian = self._jacobian(tables, masks).tocsr()
            adjoint = jacobian.conj().T
            normal = adjoint @ jacobian + (damping * min(size, 1) ** 2 + 1e-14) * eye_array(jacobian.shape[1])
            x, y = splu(normal.tocsc(), "MMD_AT_PLUS_A").solve(-(adjoint @ residuals)).reshape(-1, 2).T
            moved = unit(gauge + np.stack([x[:, None] * gauge[:, 1], y[:, None] * gauge[:, 0]], axis=1))
            if np.linalg.norm((trial := measured(moved))[1]) < size:
                gauge, (tables, residuals), damping = moved, trial, damping / 5
            else:
                damping *= 20
        return gauge, float(np.abs(residuals).max(initial=0))
