"""How `auto` shares a batch. The host takes chunks from its front, and each device that earns one from its back."""

import contextvars
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from wickgraph.accuracy import trials
from wickgraph.accuracy.chunks import Job, Keep, in_chunks, rows_at
from wickgraph.accuracy.rows import Rows
from wickgraph.kernel import places
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Ints
from wickgraph.runtime.cache import counters
from wickgraph.runtime.errors import WickgraphError

_POLL_SECONDS = 0.01
_LEAST_PATIENCE_SECONDS = 10
_PATIENCE = 20  # times the usual time of a chunk
_FORGIVENESS = 0.99  # for each batch that a device sits out, so that one slow moment does not bar it for good

_FEEDERS = 2  # threads for each device: one files its answers while the other has the device

_busy: dict["_Feeder", threading.Lock] = {}


class _Feeder(NamedTuple):
    device: Any
    number: int


class _Batch:
    """The rows that nobody has taken yet, and those that each feeder of a device holds."""

    def __init__(self, job: Job, rows: Rows, left: Ints, keep: Keep, trial: trials.Trial) -> None:
        self.job, self.rows, self.keep, self.trial = job, rows, keep, trial
        self.left = left
        self.held: dict[_Feeder, Ints] = {}
        self.lock = threading.Lock()
        self.is_all_taken = threading.Event()

    def _take(self, count: int, feeder: _Feeder | None = None) -> Ints:
        with self.lock:
            if feeder is None:
                taken, self.left = self.left[:count], self.left[count:]
            else:
                taken, self.left = self.left[-count:], self.left[:-count]
                self.held[feeder] = taken
        if len(self.left) == 0:
            self.is_all_taken.set()
        return taken

    def work_on_host(self, size: int, at_once: int, _: int) -> None:
        while len(taken := self._take(size)):
            budget.checkpoint()
            start = time.perf_counter()
            self.keep(taken, self.job.run(rows_at(self.rows, taken)))
            seconds = (time.perf_counter() - start) / (len(taken) * at_once)
            self.trial.host_seconds = trials.updated(self.trial.host_seconds, seconds)

    def _sweep_a_chunk(self, feeder: _Feeder, pace: trials.Pace) -> None:
        """If this fails, the chunk stays among those that are held, and the host sweeps it."""
        if len(taken := self._take(pace.rows, feeder)) == 0:
            return
        start = time.perf_counter()
        with places.on_device(feeder.device, may_compile=False):
            run = self.job.run(rows_at(self.rows, taken))
        pace.seconds = trials.updated(pace.seconds, time.perf_counter() - start)
        # Whatever the caller's progress function raises is no fault of the device's. The host meets it again.
        with self.lock, suppress(Exception):
            if feeder in self.held:  # or else the host has given up waiting
                self.keep(taken, run)
                counters["rows_on_devices"] += len(taken)
                del self.held[feeder]

    def work_on_device(self, feeder: _Feeder) -> None:
        device, busy = feeder.device, _busy.setdefault(feeder, threading.Lock())
        try:
            while not (self.is_all_taken.is_set() or feeder in self.held or places.is_dropped(device)):
                pace = self.trial.pace_that_earns(device, len(self.left))
                if pace and busy.acquire(blocking=False):
                    try:
                        self._sweep_a_chunk(feeder, pace)
                    finally:
                        busy.release()
                else:
                    self.is_all_taken.wait(_POLL_SECONDS)
        except places.NotCompiledError:  # its program has left the cache
            self.trial.paces.pop(device, None)
            self.trial.build_later()
        except WickgraphError:  # such as a limit, which the host meets too
            pass
        except Exception as error:
            trials.drop_after(device, error)

    def take_back(self) -> list[Ints]:
        """End the devices' part, and give the chunks that they have not answered."""
        self.is_all_taken.set()
        with self.lock:
            unanswered, self.held = [taken for taken in self.held.values() if len(taken)], {}
            self.left = self.left[:0]
        return unanswered


def _wait_for(device: Any, running: threading.Lock, trial: trials.Trial) -> None:
    pace = trial.paces.get(device)
    deadline = time.monotonic() + max(_LEAST_PATIENCE_SECONDS, _PATIENCE * pace.seconds if pace else 0)
    while not (running.acquire(timeout=_POLL_SECONDS) or places.is_dropped(device)):
        budget.checkpoint()
        if time.monotonic() > deadline:
            return trials.drop(device, "did not answer in time")


def _worth_a_thread(trial: trials.Trial, count: int) -> list[Any]:
    if not (trial.paces or trial.is_building):
        return []
    devices = []
    for device in places.helping_devices():
        if trial.is_building or trial.pace_that_earns(device, count):
            devices.append(device)
        elif (pace := trial.paces.get(device)) and count >= pace.rows:
            pace.seconds *= _FORGIVENESS
    return devices


def _cores_beside(device_count: int) -> int:
    """A device stalls while its feeders wait for a core or for the GIL, so the host's own sweeps leave it room."""
    cores = workers.core_count()
    return cores - cores // 4 * min(device_count, 2)


def _started(work: Callable[[], None]) -> threading.Lock:
    return workers.start_thread(partial(contextvars.copy_context().run, work))


def share_with_devices(job: Job, rows: Rows, left: Ints, chunking: tuple[int, int], keep: Keep) -> None:
    """As `in_chunks`. With `auto` and a GPU, this call never waits for a compile, and survives the device's failure."""
    if not (places.may_have_helpers() and job.model.network.edge_count):
        return in_chunks(job.run, rows, left, chunking, keep)
    trial = trials.trial_of(job, rows)
    trials.note_work(job, rows, trial)
    size, at_once = chunking
    devices = _worth_a_thread(trial, len(left))
    at_once = max(min(at_once, _cores_beside(len(devices)), -(-len(left) // size)), 1)
    feeders = [_Feeder(device, number) for device in devices for number in range(_FEEDERS)]
    batch = _Batch(job, rows, left, keep, trial)
    try:
        threads = {each: _started(partial(batch.work_on_device, each)) for each in feeders}
        workers.share_out(partial(batch.work_on_host, size, at_once), range(at_once), at_once)
        batch.is_all_taken.set()
        for feeder, running in threads.items():
            _wait_for(feeder.device, running, trial)
    finally:
        unanswered = batch.take_back()
    for taken in unanswered:
        in_chunks(job.run, rows, taken, chunking, keep)
    trials.give_notices()
