"""Closing the connections of callers who stall before their request's body, or who do not read their reply."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, cast

from uvicorn.protocols.http.auto import AutoHTTPProtocol

from wickgraph_service.api.exchange import HURRIED_SECONDS, Exchange

_TICK_SECONDS = 0.25


class Connection(asyncio.Protocol):
    """It passes everything on to uvicorn's protocol, and the application finds it in each request's state."""

    idle_seconds: float
    is_draining: Callable[[], bool]

    def __init__(self, *, app_state: dict[str, Any], **options: Any) -> None:
        self._http = cast(Any, AutoHTTPProtocol)(app_state=app_state | {"connection": self}, **options)
        self._exchange: Exchange | None = None
        self._heard_at: float | None = time.monotonic()  # None unless a request's head is on its way
        self._wrote_at = time.monotonic()
        self._unsent = 0

    @classmethod
    def kind(cls, idle_seconds: float, is_draining: Callable[[], bool]) -> type[asyncio.Protocol]:
        return type(cls.__name__, (cls,), {"idle_seconds": idle_seconds, "is_draining": staticmethod(is_draining)})

    def begin(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._heard_at = None
        exchange.held.callback(self._end, exchange)

    def _end(self, exchange: Exchange) -> None:
        if self._exchange is exchange:  # the next may have begun
            self._exchange = None

    def _look(self) -> None:
        now, unsent = time.monotonic(), self._transport.get_write_buffer_size()
        if unsent == 0 or unsent != self._unsent:
            self._wrote_at = now
        self._unsent = unsent
        is_hurried = self.is_draining() or (self._exchange is not None and self._exchange.is_in_the_way())
        patience = min(self.idle_seconds, HURRIED_SECONDS) if is_hurried else self.idle_seconds
        if now > min(self._wrote_at, self._heard_at or now) + patience:
            self._transport.abort()
        else:
            self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._look)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._look)
        self._http.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._http.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._exchange is None:
            self._heard_at = time.monotonic()
        self._http.data_received(data)

    def eof_received(self) -> bool | None:
        return cast(bool | None, self._http.eof_received())

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._wrote_at = time.monotonic()
        self._http.resume_writing()
