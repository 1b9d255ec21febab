"""A float64 sweep of a batch, chunk by chunk: the reduction, the kernel with its check, and the chain rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import Demand
from wickgraph.accuracy.twins import TwinRun, checked_run
from wickgraph.kernel import backends
from wickgraph.kernel.places import uses_jax
from wickgraph.runtime import workers
from wickgraph.runtime.arrays import Ints

Keep = Callable[[Ints, TwinRun], None]
"""Takes the answers for the rows at some places of a batch. It is called from any thread."""


class Job(NamedTuple):
    """It runs wherever `kernel.places` says."""

    model: AtomMap
    demand: Demand
    seed: int | None  # of the twins' noise. Without one, it has probes

    def chunking(self, rows: Rows, count: int | None = None) -> tuple[int, int]:
        """For the rows or so many of them, give the size of a chunk and how many run at once. Probes may give zeros."""
        count = len(rows) if count is None else count
        if self.seed is None:
            return backends.probe_chunking(self.model.network, self.demand.gradient, count)
        return backends.chunking(self.model.network, self.demand.gradient, rows.dtype, count)

    @np.errstate(all="ignore")
    def run(self, rows: Rows) -> TwinRun:
        """Sweep one chunk."""
        model = self.model.for_rows(rows)
        weights = rows.scaled()
        gradient = self.demand.gradient
        if model.signature and model.network.edge_count and uses_jax():
            from wickgraph.accuracy import device

            if (run := device.run_chunk(model, weights, self.demand, self.seed)) is not None:
                return run
        reduced = model.reduce(np, weights := np.asarray(weights, rows.dtype))
        if self.seed is None:
            sweep = backends.probed_sweep(model.network, reduced.atoms, gradient)
        else:
            sweep = backends.sweep(model.network, reduced.atoms, gradient, self.seed, model.lift)
        return checked_run(np, model, weights, reduced, sweep, self.demand)

    @np.errstate(all="ignore")
    def judged(self, run: TwinRun) -> tuple[Any, Any]:
        """Give each row's error, and say whether it is good."""
        return run.by_probes(np, self.demand) if self.seed is None else run.by_lone_twin(np, self.demand)


def rows_at(rows: Rows, places: Ints) -> Rows:
    """For rising places. Neighbours are not copied."""
    if len(places) == len(rows):
        return rows
    is_a_run = places[-1] - places[0] == len(places) - 1
    return rows[int(places[0]) : int(places[-1]) + 1] if is_a_run else rows[places]


def in_chunks(run: Callable[[Rows], TwinRun], rows: Rows, places: Ints, chunking: tuple[int, int], keep: Keep) -> None:
    """Sweep the rows at these places."""
    size, at_once = chunking
    workers.share_out(lambda own: keep(own, run(rows_at(rows, own))), workers.chunks_of(places, size), at_once)
