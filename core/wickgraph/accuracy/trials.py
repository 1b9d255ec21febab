"""What `auto` learns of a job on each device. A device's program is built, checked and timed in the background."""

import atexit
import math
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from wickgraph.accuracy.chunks import Job
from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.twins import LONE_TWIN_MARGIN, TwinRun
from wickgraph.inputs.numbers import Weights
from wickgraph.kernel import backends, places
from wickgraph.runtime import budget, workers
from wickgraph.runtime.cache import Cache
from wickgraph.runtime.errors import LimitError, WickgraphError, brief
from wickgraph.runtime.isolation import isolated

_SECONDS_BEFORE_A_BUILD = 1.0  # of the host's predicted time for a job, over all its batches
_MOST_ROWS_TO_COMPARE = 256
_MOST_WEIGHTS_TO_COMPARE = 1 << 20
_LEAST_GOOD_SHARE = 0.25
_RISE = 1.25


def updated(seconds: float, measured: float) -> float:
    """Other work can only add to a time. So a shorter one is believed at once, and a longer one by degrees."""
    return min(measured, _RISE * seconds)


@dataclass
class Pace:
    """A device pads a chunk to its full length, so each takes about the same time."""

    rows: int
    seconds: float


@dataclass
class Trial:
    host_seconds: float = math.inf  # for a row, with all the host's threads at work
    paces: dict[Any, Pace] = field(default_factory=dict)  # of the devices that have passed
    seconds_to_go: float = field(default_factory=lambda: _SECONDS_BEFORE_A_BUILD)  # until the next build
    is_building: bool = False

    def build_later(self) -> None:
        self.seconds_to_go = 4 * _SECONDS_BEFORE_A_BUILD

    def pace_that_earns(self, device: Any, rows_left: int) -> Pace | None:
        """Give a device's pace, if it would finish a chunk before the host had finished all that is left."""
        pace = self.paces.get(device)
        return pace if pace and pace.seconds < rows_left * self.host_seconds < math.inf else None


class _Process:
    trials = Cache(4096 * 4096)  # each entry counts about 4096
    building = threading.Lock()  # one build at a time leaves the other cores to the callers
    is_ending = threading.Event()
    notices: ClassVar[deque[str]] = deque()


_is_eager = ContextVar("wickgraph_eager", default=False)


def trial_of(job: Job, rows: Rows) -> Trial:
    model = job.model.signature or (type(job.model), job.model.network.digest)
    return _Process.trials.get((model, job.demand.gradient, job.demand.width, job.seed is None, rows.dtype), Trial)


def drop(device: Any, cause: str) -> None:
    if places.is_dropped(device):  # each of its feeders may meet the fault
        return
    places.drop(device)
    _Process.notices.append(
        f"The device {device} {cause}, so this process goes on without it. No answer is affected. "
        "Run wickgraph doctor to check it."
    )


def drop_after(device: Any, error: Exception) -> None:
    text = " ".join(str(error).split())
    is_out_of_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text
    drop(device, f"{'ran out of memory' if is_out_of_memory else 'failed'} ({brief(text, 200)})")


def give_notices() -> None:
    """Warn of dropped devices from a caller's thread, where its filters and handlers apply."""
    with suppress(IndexError):  # another thread may be quicker
        while _Process.notices:
            warnings.warn(_Process.notices.popleft(), stacklevel=2)


@np.errstate(all="ignore")
def _agree(job: Job, expected: TwinRun, found: TwinRun) -> bool:
    """Of the host's good rows, most must have a value, and those that are good on both sides must be near enough."""
    expected_error, is_expected = job.judged(expected)
    error, good = job.judged(found)
    is_near = np.abs(found.logs - expected.logs).max(axis=1) <= error + expected_error
    is_near &= np.abs(found.sign - expected.sign) <= error + expected_error
    margin = 1 if job.seed is None else LONE_TWIN_MARGIN
    rounding = 2.0**-40 * np.abs(expected.derivatives).max(axis=2, initial=0)  # of the chain rule, which no drift shows
    allowed = margin * (found.derivative_drifts + expected.derivative_drifts) + rounding
    is_near &= (np.abs(found.derivatives - expected.derivatives).max(axis=2, initial=0) <= allowed).all(axis=1)
    has_value = np.isfinite(found.logs).all(axis=1) & np.isfinite(found.derivatives).all(axis=(1, 2))
    return bool(is_near[good & is_expected].all() and has_value[is_expected].mean() > 0.5)


def _can_be_judged(job: Job, run: TwinRun) -> bool:
    return bool(job.judged(run)[1].mean() >= _LEAST_GOOD_SHARE)


def _try_device(job: Job, sample: Rows, expected: TwinRun, trial: Trial, device: Any) -> None:
    with places.on_device(device):
        size, _ = job.chunking(sample[:2])  # short chunks, which can be shared out more evenly
        if size == 0:
            return
        copies = np.arange(size) % len(sample)
        chunk = sample[copies]
        job.run(chunk)
        start = time.perf_counter()
        found = job.run(chunk)
        pace = Pace(size, time.perf_counter() - start)
    if not _agree(job, expected.of_rows(copies), found):
        drop(device, "disagreed with the CPU")
    elif _can_be_judged(job, found):
        trial.paces[device] = pace
    else:  # rows that only just pass on one side may fail on the other
        trial.build_later()


def _build(job: Job, sample: Rows, trial: Trial, devices: list[Any]) -> None:
    with places.on_host():
        expected = job.run(sample)
    if not _can_be_judged(job, expected):
        return trial.build_later()
    for device in devices:
        try:
            _try_device(job, sample, expected, trial, device)
        except LimitError:  # this job is too large for the JAX sweep, or the process is ending
            return
        except Exception as error:
            drop_after(device, error)


def _copy_of_some(rows: Rows) -> Rows:
    """The caller may change its arrays once it has its answer."""
    count = min(len(rows), _MOST_ROWS_TO_COMPARE, _MOST_WEIGHTS_TO_COMPARE // max(rows.weights.floats.shape[1], 1))
    some = rows[np.linspace(0, len(rows) - 1, max(count, 2)).astype(np.int64)]  # one row would not be a batch
    scaled = np.array(some.scaled())
    return replace(some, weights=Weights(scaled, scaled), beta=None)


def note_work(job: Job, rows: Rows, trial: Trial) -> None:
    """Count a batch toward its job's build, and start that once there has been enough work to repay it."""
    network = job.model.network
    row_seconds = backends.sweep_seconds(network.edge_count, 0) * len(network.constants) * (1 + 2 * job.demand.gradient)
    trial.seconds_to_go -= len(rows) * row_seconds * 2 / workers.core_count()
    is_due = trial.seconds_to_go <= 0 or (_is_eager.get() and trial.seconds_to_go < math.inf)
    if not is_due or _Process.building.locked():
        return
    try:
        devices = [device for device in places.helping_devices() if device not in trial.paces]
    except WickgraphError as error:
        _Process.notices.append(f"{error} This work goes on with the CPU alone.")
        devices = []
    if not devices:
        trial.seconds_to_go = math.inf
        return
    sample, memory_bytes, building = _copy_of_some(rows), budget.current().memory_bytes, _Process.building

    def build() -> None:
        try:
            with budget.until(math.inf), budget.changed(memory_bytes=memory_bytes, cancel=_Process.is_ending):
                _build(job, sample, trial, devices)
        finally:
            trial.is_building = False
            building.release()

    if building.acquire(blocking=False):
        trial.is_building, trial.seconds_to_go = True, math.inf
        atexit.unregister(_end_builds)
        atexit.register(_end_builds)  # after JAX's own handler, so as to run before it
        workers.start_thread(isolated(build))


def wait_for_builds() -> None:
    with _Process.building:
        pass


def prepare_devices(work: Callable[[], object]) -> None:
    """Do some work, and wait for its programs however short it is. This is for benchmarks."""

    def eagerly() -> None:
        _is_eager.set(True)
        for _ in ("without twins", "with them"):
            work()
            wait_for_builds()

    if places.may_have_helpers():
        copy_context().run(eagerly)


def _end_builds() -> None:
    """A compile cannot be stopped, and one that goes on while the process ends can crash it."""
    _Process.is_ending.set()
    wait_for_builds()


def _forget_parents_build() -> None:
    _Process.building = threading.Lock()


workers.after_fork(_forget_parents_build)
