"""Receiving bodies. Their bytes count as they arrive, so a caller that stalls holds only what it has sent."""

import asyncio
import io
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress

from starlette.requests import ClientDisconnect
from starlette.requests import Request as Http
from starlette.types import Message

import wickgraph as wg
from wickgraph_service.api.exchange import HURRIED_SECONDS
from wickgraph_service.scheduling.memory import Claim, Pool
from wickgraph_service.scheduling.queues import Ticket
from wickgraph_service.settings import Settings

_BYTES_PER_BODY_BYTE = 4  # the body and the arrays that are read from it
_LEAST_BYTES_IN_A_HURRY = 1 << 16  # for each HURRIED_SECONDS
_TICK_SECONDS = 0.25


def _too_slow() -> wg.LimitError:
    return wg.LimitError("time_limit", "The body did not arrive in time. Send it faster, and without pauses.")


class Uploads:
    """Bodies that are half there could fill their share and wait for each other, so one at a time may overdraw it."""

    def __init__(self, settings: Settings, is_draining: Callable[[], bool]) -> None:
        self._idle_seconds = settings.idle_seconds
        self._is_draining = is_draining
        self._arriving = Pool("arriving", settings.max_memory_bytes // 16)
        self._bodies = Pool("bodies", settings.max_memory_bytes // 8)
        self._overdraft = asyncio.Lock()
        self._waiting = 0  # for the overdraft

    async def claim(self, size: int) -> Claim:
        """Wait until there is room to read a body of this size."""
        return await self._bodies.claim(_BYTES_PER_BODY_BYTE * size)

    def release(self, claim: Claim) -> None:
        self._bodies.release(claim)

    async def _next(self, http: Http, moved_at: float, holds_memory: bool) -> Message:
        heard_at = time.monotonic()
        while True:
            is_hurried = self._is_draining() or (holds_memory and self._waiting > 0)
            now = time.monotonic()
            if now > heard_at + self._idle_seconds or (is_hurried and now > moved_at + HURRIED_SECONDS):
                raise _too_slow()
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    return await http.receive()

    async def _overdraw(self, held: AsyncExitStack) -> None:
        self._waiting += 1
        try:
            await held.enter_async_context(self._overdraft)
        finally:
            self._waiting -= 1

    async def _receive(self, http: Http, body: io.BytesIO) -> Claim:
        claim, is_overdrawn = Claim(), False
        moved_at, size_then = time.monotonic(), 0
        async with AsyncExitStack() as held:
            held.callback(self._arriving.release, claim)
            while True:
                message = await self._next(http, moved_at, is_overdrawn or claim.size > 0)
                if message["type"] == "http.disconnect":
                    raise ClientDisconnect
                body.write(message.get("body", b""))
                if not message.get("more_body"):
                    return await self.claim(body.tell())
                if not (is_overdrawn or self._arriving.try_to_grow(claim, body.tell())):
                    await self._overdraw(held)
                    is_overdrawn, moved_at = True, time.monotonic()
                if body.tell() >= size_then + _LEAST_BYTES_IN_A_HURRY:
                    moved_at, size_then = time.monotonic(), body.tell()

    async def read(self, http: Http, ticket: Ticket) -> tuple[bytes, Claim]:
        """Give the body, and its claim for the caller to release."""
        with io.BytesIO() as body:
            try:
                async with asyncio.timeout(ticket.seconds_left):
                    claim = await self._receive(http, body)
            except TimeoutError:
                raise _too_slow() from None
            return body.getvalue(), claim
