"""Running the application under uvicorn."""

import asyncio
import ipaddress
import logging
import math
import socket
import sys
import threading
import time
from collections.abc import Callable

import uvicorn

from wickgraph import WickgraphError
from wickgraph.hosting import limit_cache
from wickgraph_service.api.app import create_app
from wickgraph_service.api.connections import Connection
from wickgraph_service.logs import log, write_json_lines
from wickgraph_service.scheduling.engine import Engine
from wickgraph_service.scheduling.workers import HAS_WORKERS, Workers
from wickgraph_service.settings import Settings


def is_exposed(address: str, api_key: str | None) -> bool:
    return not api_key and not ipaddress.ip_address(address).is_loopback


def listen(settings: Settings) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise WickgraphError(
            "cannot_listen",
            f"{settings.host}:{settings.port}: {error.strerror}. Choose another --host or --port.",
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """A job whose caller keeps asking is a request in hand, so the socket stays open until it is fetched."""
        jobs = self.config.app.state.jobs  # type: ignore[union-attr]
        jobs.is_draining, deadline = True, time.monotonic() + (self.config.timeout_graceful_shutdown or 0)
        while jobs.has_followers and not self.force_exit and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        await super().shutdown(sockets)


def serve(settings: Settings, listener: socket.socket, make_engine: Callable[[], Engine] | None = None) -> None:
    """Serve until SIGTERM or SIGINT, after which the requests in hand are finished."""
    write_json_lines()
    limit_cache(settings.max_memory_bytes // 8)
    workers = Workers(settings, may_fork=threading.active_count() == 1 and "jax" not in sys.modules)
    if HAS_WORKERS:  # the server itself then sets up only small graphs
        limit_cache(settings.max_memory_bytes // 16)
    app = create_app(settings, make_engine() if make_engine else None, workers)
    address, port = listener.getsockname()[:2]
    if is_exposed(address, "".join(settings.keys)):
        log(logging.WARNING, warning=f"Serving on {address} with no API key. Set WICKGRAPH_API_KEY.")
    sys.setswitchinterval(2e-4)  # with the usual 5 ms, each short step of a request would wait for any long reading
    config = uvicorn.Config(
        app,
        http=Connection.kind(settings.idle_seconds, lambda: app.state.jobs.is_draining),
        ws="none",
        log_config=None,
        access_log=False,
        timeout_keep_alive=math.ceil(2.5 * settings.idle_seconds),
        timeout_graceful_shutdown=int(settings.max_seconds) + 1,
    )
    url = f"http://{f'[{address}]' if ':' in address else address}:{port}"
    log(logging.INFO, event="listening", url=url, **app.state.hardware)
    _Server(config).run([listener])
