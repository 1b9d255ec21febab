"""The first rung for a real batch: float64 without twins, checked by `kernel.probes`.

A row that the probes nearly clear keeps its answer, and only a twin is swept for it.
"""

import numpy as np

from wickgraph.accuracy.atoms import AtomMap
from wickgraph.accuracy.chunks import Job, Keep, rows_at
from wickgraph.accuracy.ladder import Outcome, Rung
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import GRADIENT_TOLERANCE, Demand, Settled
from wickgraph.accuracy.sharing import share_with_devices
from wickgraph.accuracy.twins import LONE_TWIN_MARGIN, TwinRun, checked_run
from wickgraph.kernel import backends
from wickgraph.kernel.estimate import magnification
from wickgraph.kernel.places import may_have_helpers, uses_jax
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.runtime.budget import Advance

_SHARE_THAT_PAYS = 0.5  # of the rows, since a row costs about half as much here as beside a twin
_ROWS_FOR_A_PILOT = 8  # for each that is tried first
_ROWS_IN_A_VECTOR = 8
_EDGES_TO_REPAY_A_PILOT = 1 << 17  # over all rows, since a further chunk costs a millisecond
_NEARLY = 32  # times the tolerance; with such a bound the row is still wrong only with a chance of 3e-3


def _in_whole_vectors(count: int, parts: int) -> int:
    """Give the rows of one of so many parts, rounded up."""
    return -(-count // (parts * _ROWS_IN_A_VECTOR)) * _ROWS_IN_A_VECTOR


def _pilot_size(count: int, edge_count: int, size: int, at_once: int) -> int:
    """JAX's chunks should all have the size that is compiled."""
    if uses_jax() or count * edge_count < _EDGES_TO_REPAY_A_PILOT:
        return size
    return min(size, _in_whole_vectors(count, at_once * _ROWS_FOR_A_PILOT))


def _in_even_rounds(places: Ints, size: int, at_once: int) -> list[Ints]:
    """The last round's chunks are shorter if that gives every thread one."""
    whole = len(places) - len(places) % (size * at_once)
    last_size = min(size, _in_whole_vectors(len(places) - whole, at_once))
    return workers.chunks_of(places[:whole], size) + workers.chunks_of(places[whole:], max(last_size, 1))


@np.errstate(all="ignore")
def sharpened_by_twins(job: Job, rows: Rows, probed: TwinRun) -> TwinRun:
    """Lower the probes' bounds to what a lone twin's drift allows, but by no more than `_NEARLY`."""
    model, weights = job.model.for_rows(rows), np.asarray(rows.scaled(), float)
    reduced = model.reduce(np, weights)
    swept = backends.twins_alone(model.network, reduced.atoms, job.demand.gradient)
    twin = checked_run(np, model, weights, reduced, swept, job.demand)
    drift, derivative_drifts = probed.drifts_to(twin)
    drift += (probed.rounding + twin.rounding) / magnification(float)  # which may hide a difference

    def lowered(bounds: Array, drifts: Array) -> Array:
        return np.asarray(np.fmin(bounds, np.maximum(LONE_TWIN_MARGIN * drifts, bounds / _NEARLY)))

    return probed._replace(
        spread=lowered(probed.spread, drift), derivative_drifts=lowered(probed.derivative_drifts, derivative_drifts)
    )


def _is_nearly_clear(run: TwinRun, demand: Demand) -> Array:
    at_best = run._replace(spread=run.spread / _NEARLY, derivative_drifts=run.derivative_drifts / _NEARLY)
    return np.asarray(at_best.by_probes(np, demand)[1])


def _look_again(job: Job, rows: Rows, nearly_clear: list[tuple[Ints, TwinRun]], size: int, keep: Keep) -> None:
    """The rows come from all chunks of the batch, so that their twins fill the lanes."""
    places_by_chunk, runs = zip(*sorted(nearly_clear, key=lambda found: found[0][0]), strict=True)
    places, probed = np.concatenate(places_by_chunk), TwinRun.joined(runs)
    for chunk in workers.chunks_of(np.arange(len(places)), size):
        keep(places[chunk], sharpened_by_twins(job, rows[places[chunk]], probed.of_rows(chunk)))


class _Answers:
    """Those of a batch, as its chunks come in from any thread."""

    def __init__(self, job: Job, rows: Rows, advance: Advance) -> None:
        count, demand = len(rows), job.demand
        self._job, self._advance = job, advance
        self._logs = np.zeros((count, len(job.model.network.sector_weights)))
        self.is_swept, self.good = np.zeros((2, count), bool)
        self.nearly_clear: list[tuple[Ints, TwinRun]] = []
        sign, error = np.zeros((2, count))
        width = len(range(rows.weights.floats.shape[1])[: demand.width]) * demand.gradient
        derivatives = np.zeros((count, demand.order, width))
        self.settled = Settled.of("float64", self._logs[:, 0], sign, error, derivatives, self._logs[:, 1:])

    def keep(self, places: Ints, run: TwinRun) -> None:
        settled = self.settled
        self._logs[places], settled.sign[places] = run.logs, run.sign
        settled.error[places], self.good[places] = self._job.judged(run)
        settled.derivatives[places], settled.derivative_errors[places] = run.derivatives, run.derivative_drifts
        self.is_swept[places] = True
        if self._advance:
            self._advance(self.good[places].sum())

    def keep_or_note(self, places: Ints, run: TwinRun) -> None:
        """Also note the rows that are nearly cleared."""
        self.keep(places, run)
        if self.good[places].all():
            return
        if (is_near := ~self.good[places] & _is_nearly_clear(run, self._job.demand)).any():
            self.nearly_clear.append((places[is_near], run.of_rows(is_near)))

    def is_promising(self, is_pilot: Array) -> bool:
        """Judge by those of the pilot's rows that have come in."""
        good = self.good[is_pilot & self.is_swept]
        return bool(good.sum() >= _SHARE_THAT_PAYS * len(good))


def _attempt(job: Job, rows: Rows, chunking: tuple[int, int]) -> Outcome:
    """Short chunks from both ends of the batch go first, as a pilot. If most of their rows fail, no others count.

    A thread that has swept its part of the pilot goes on without waiting for the rest, unless a GPU may take a share.
    """
    count, at_once = len(rows), chunking[1]
    size, is_pilot = _pilot_size(count, job.model.network.edge_count, *chunking), np.ones(count, bool)
    is_pilot[size * (at_once - at_once // 2) : max(count - size * (at_once // 2), 0)] = False
    chunks, others = workers.chunks_of(np.flatnonzero(is_pilot), size), np.flatnonzero(~is_pilot)
    if len(others) and (for_others := job.chunking(rows, len(others)))[0]:
        chunking = for_others
    if not (uses_jax() or may_have_helpers()):
        chunks += _in_even_rounds(others, *chunking)

    with budget.counting(count, completes=False) as advance:
        found = _Answers(job, rows, advance)

        def sweep(places: Ints) -> None:
            if is_pilot[places[0]] or found.is_promising(is_pilot):
                found.keep_or_note(places, job.run(rows_at(rows, places)))

        workers.share_out(sweep, chunks, at_once)
        if len(others) and not found.is_promising(is_pilot):
            return Outcome(found.settled, found.good & is_pilot)  # the same, however the threads have taken turns
        if len(left := np.flatnonzero(~found.is_swept)):
            share_with_devices(job, rows, left, chunking, found.keep_or_note)
        if found.nearly_clear and not uses_jax():
            _look_again(job, rows, found.nearly_clear, chunking[0] * at_once, found.keep)
    return Outcome(found.settled, found.good)


def probes_can_serve(model: AtomMap, demand: Demand, is_complex: bool) -> bool:
    if is_complex or demand.curvature:
        return False
    return not demand.gradient or (model.has_diagonal_chain_rule and demand.gradient_tolerance >= GRADIENT_TOLERANCE)


def probe_rung(model: AtomMap, rows: Rows, demand: Demand) -> Rung | None:
    """None if it does not serve this demand, or would save these rows nothing."""
    if not probes_can_serve(model, demand, rows.is_complex):
        return None
    job = Job(model, demand, seed=None)
    chunking = job.chunking(rows)
    return Rung(lambda own: _attempt(job, own, chunking), counter="rows_without_twins") if chunking[0] else None
