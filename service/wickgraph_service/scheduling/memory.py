"""Memory as a total over requests: those that do not fit together wait their turn."""

import asyncio
import gc
import threading
from collections import deque

from wickgraph.hosting import return_free_memory
from wickgraph_service import metrics

_LARGE_BYTES = 8 << 20


class NoRoom(BaseException):
    """Work has outgrown its claim. It starts again with a larger one: to wait while it holds memory could deadlock."""

    def __init__(self, size: int) -> None:
        self.size = size


def _tidy() -> None:
    """A refusal's traceback holds what the request had built, in a cycle."""
    gc.collect()
    return_free_memory()


class Claim:
    size = 0


class Pool:
    def __init__(self, name: str, capacity: int) -> None:
        self.capacity, self._used, self._gauge = capacity, 0, metrics.reserved.labels(name)
        self._waiting: deque[tuple[Claim, int, asyncio.Future[None]]] = deque()
        self._lock = threading.Lock()

    @property
    def is_wanted(self) -> bool:
        """Whether anyone is waiting for room."""
        return bool(self._waiting)

    def _grant(self, claim: Claim, size: int, is_forced: bool = False) -> bool:
        with self._lock:
            if self._used + size - claim.size > self.capacity and size > claim.size and not is_forced:
                return False
            self._used, claim.size = self._used + size - claim.size, size
            self._gauge.set(self._used)
        return True

    def _serve_waiting(self) -> None:
        while self._waiting and (self._waiting[0][2].done() or self._grant(*self._waiting[0][:2])):
            if not (turn := self._waiting.popleft()[2]).done():
                turn.set_result(None)

    def counted(self, size: int) -> int:
        """Small work never waits, and whatever is allowed alone can run alone."""
        return 0 if size < min(self.capacity // 256, _LARGE_BYTES) else min(size, self.capacity)

    def try_to_grow(self, claim: Claim, size: int) -> bool:
        return self.counted(size) <= claim.size or self._grant(claim, self.counted(size))

    def take(self, size: int) -> Claim:
        """Count memory that is in use already, whether there is room or not."""
        self._grant(claim := Claim(), self.counted(size), is_forced=True)
        return claim

    async def claim(self, size: int) -> Claim:
        claim, turn = Claim(), asyncio.get_running_loop().create_future()
        if self.counted(size):
            self._waiting.append((claim, self.counted(size), turn))
            self._serve_waiting()
            try:
                await turn
            except asyncio.CancelledError:
                self.release(claim)
                raise
        return claim

    def release(self, claim: Claim) -> None:
        """Call it from the event loop."""
        if claim.size >= _LARGE_BYTES:
            asyncio.get_running_loop().call_later(0.02, _tidy)
        self._grant(claim, 0)
        self._serve_waiting()
