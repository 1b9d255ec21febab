"""A span for each request, through OpenTelemetry. It is off unless OpenTelemetry's own settings name an exporter."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from wickgraph_service.logs import log

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
_ATTRIBUTES = {
    "method": "http.request.method",
    "path": "url.path",
    "route": "http.route",
    "status": "http.response.status_code",
}


def _asked_exporter() -> str:
    if os.environ.get("OTEL_SDK_DISABLED", "").lower() == "true":
        return "none"
    return os.environ.get("OTEL_TRACES_EXPORTER") or ("otlp" if any(map(os.environ.get, _ENDPOINTS)) else "none")


def _provider(exporter: str) -> Any:
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter

    provider = TracerProvider(
        resource=Resource.create({"service.name": os.environ.get("OTEL_SERVICE_NAME", "wickgraph")})
    )
    provider.add_span_processor(
        BatchSpanProcessor(ConsoleSpanExporter() if exporter == "console" else OTLPSpanExporter())
    )
    return provider


class Tracing:
    def __init__(self) -> None:
        self._provider: Any = None
        if (exporter := _asked_exporter()) in ("otlp", "console"):
            try:
                self._provider = _provider(exporter)
            except ImportError:
                log(logging.WARNING, warning='Traces need OpenTelemetry. Run pip install ".[otel]" in the source.')
        elif exporter != "none":
            log(logging.WARNING, warning=f"OTEL_TRACES_EXPORTER: {exporter} is not offered. Use otlp or console.")

    @contextmanager
    def span(self, headers: Mapping[str, str], facts: dict[str, Any]) -> Iterator[None]:
        """Continue the caller's `traceparent`. The span gets the facts that are known at its end."""
        if self._provider is None:
            yield
            return
        from opentelemetry import propagate, trace

        tracer = self._provider.get_tracer("wickgraph")
        with tracer.start_as_current_span(facts["method"], propagate.extract(headers), trace.SpanKind.SERVER) as span:
            yield
            span.update_name(f"{facts['method']} {facts['route']}")
            span.set_attributes({_ATTRIBUTES.get(name, f"wickgraph.{name}"): value for name, value in facts.items()})
            if facts["status"] >= 500:
                span.set_status(trace.StatusCode.ERROR)
            facts["trace_id"] = trace.format_trace_id(span.get_span_context().trace_id)

    def close(self) -> None:
        if self._provider is not None:
            self._provider.shutdown()
