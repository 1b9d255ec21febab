"""The paths that a back end has, each as a small job whose answer is known.

Most call their rung themselves, since the ladder would mend a faulty device's rows and so hide the fault.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from wickgraph.accuracy.chunks import Job, in_chunks
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, Demand
from wickgraph.accuracy.twins import TwinRun
from wickgraph.doctor.known_answers import Known, by_enumeration, dimers_on_a_square
from wickgraph.kernel import places
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.ising.model import Ising
from wickgraph.runtime.arrays import Array, Ints
from wickgraph.topology.graph import Graph

LARGE_SIDE = 32
_SMALL_ROWS = 128
_FEWEST_LARGE_ROWS = 256


class DisagreementError(Exception):
    """An answer is not the known one."""


class Path(NamedTuple):
    rows: int
    run: Callable[[], None]  # it raises if the answer is wrong


def _compare(known: Known, log_z: Any, gradient: Any = None, sign: Any = 1) -> None:
    error = np.abs(sign * np.exp(np.asarray(log_z) - known.log_z) - 1).max()
    if not error <= DEFAULT_TOLERANCE * max(1, np.abs(known.log_z).max()):
        raise DisagreementError(f"ln Z is off by {error:.1e}")
    if gradient is not None:
        found = np.asarray(gradient) if known.groups is None else gradient @ known.groups
        error = np.abs(found - known.gradient).max()
        if not error <= GRADIENT_TOLERANCE * np.abs(known.gradient).max():
            raise DisagreementError(f"the gradient is off by {error:.1e}")


def _on_a_rung(reduction: Reduction, known: Known, gradient: bool, has_twins: bool) -> Path:
    job, rows = Job(reduction, Demand(gradient=gradient), 0 if has_twins else None), Rows.of(known.weights)

    def check(own: Ints, run: TwinRun) -> None:
        expected = known._replace(log_z=known.log_z[own], gradient=known.gradient[own])
        _compare(expected, run.logs[:, 0], run.derivatives[:, 0] if gradient else None, run.sign)
        if not job.judged(run)[1].all():
            raise DisagreementError("mild rows fail their accuracy check")

    def run() -> None:
        size, at_once = job.chunking(rows)
        in_chunks(job.run, rows, np.arange(len(rows)), (size or len(rows), at_once), check)

    return Path(len(rows), run)


def _small_model(periodic: bool = False, phase: complex = 1) -> tuple[Ising, Known]:
    graph = Graph.lattice("square", (3, 4), periodic=periodic)
    couplings = phase * np.random.default_rng(0).uniform(-0.4, 0.4, (_SMALL_ROWS, graph.edge_count))
    return Ising(graph), by_enumeration(graph, couplings)


def _small_rung(gradient: bool, has_twins: bool, periodic: bool = False, phase: complex = 1) -> Path:
    model, known = _small_model(periodic, phase)
    return _on_a_rung(model.__host__.solver.reduction, known, gradient, has_twins)


def _under_jit(function: Callable[..., Any], known: Known) -> Path:
    compiled = jax.jit(jax.vmap(jax.value_and_grad(function)))

    def run() -> None:
        with jax.enable_x64(True):
            device = places.chosen_device() or jax.local_devices(backend="cpu")[0]
            _compare(known, *compiled(jax.device_put(known.weights, device)))

    return Path(len(known.weights), run)


def _jit(checked: bool) -> Path:
    model, known = _small_model()
    return _under_jit(partial(model.log_z, checked=checked), known)


def _cold_rows() -> tuple[Ising, Known]:
    """A frustrated lattice at beta 30 is far beyond float64. The warm rows beside it must stay right too."""
    graph = Graph.lattice("triangular", (3, 4))
    couplings: Array = -np.outer([0.3, 30, 0.5], np.ones(graph.edge_count))
    return Ising(graph), by_enumeration(graph, couplings)


def _cold_row() -> Path:
    model, known = _cold_rows()

    def run() -> None:
        result = model.evaluate(known.weights, ["grad"])
        _compare(known, result.log_z, result.grad)

    return Path(len(known.weights), run)


def _cold_row_under_jit() -> Path:
    model, known = _cold_rows()
    return _under_jit(model.log_z, known)


def _large_batch() -> Path:
    """On a device it is whole chunks, so that its time is the one that `auto` would measure."""
    model = Dimer(Graph.lattice("square", (LARGE_SIDE, LARGE_SIDE)), log_weights=True)
    usual = _FEWEST_LARGE_ROWS * (16 if places.chosen_device() is None else 1)
    many = Rows.of(np.zeros((1, model.weight_count)), beta=np.ones(usual))
    size, at_once = Job(model.__host__.solver.reduction, Demand(gradient=True), None).chunking(many)
    chunks = 1 if size > usual else at_once  # a GPU sweeps one at a time, however many threads feed it
    count = max(size * chunks, _FEWEST_LARGE_ROWS)
    logs = np.random.default_rng(0).uniform(-0.05, 0.05, (count, 2))
    return _on_a_rung(
        model.__host__.solver.reduction, dimers_on_a_square(model.graph, LARGE_SIDE, logs), True, has_twins=False
    )


LARGE_BATCH = f"{LARGE_SIDE} x {LARGE_SIDE} with gradients"
UNCHECKED = "jit, unchecked"
PATHS: dict[str, Callable[[], Path]] = {
    "values": partial(_small_rung, gradient=False, has_twins=False),
    "gradients": partial(_small_rung, gradient=True, has_twins=False),
    "values with twins": partial(_small_rung, gradient=False, has_twins=True),
    "gradients with twins": partial(_small_rung, gradient=True, has_twins=True),
    "complex rows": partial(_small_rung, gradient=True, has_twins=True, phase=0.8 + 0.6j),
    "tori": partial(_small_rung, gradient=True, has_twins=False, periodic=True),
    "jit": partial(_jit, checked=True),
    UNCHECKED: partial(_jit, checked=False),
    "a cold row": _cold_row,
    "a cold row under jit": _cold_row_under_jit,
    LARGE_BATCH: _large_batch,
}
