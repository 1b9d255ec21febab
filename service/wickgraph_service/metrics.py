"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from wickgraph.hosting import counters

_LIBRARY_COUNTERS = {
    "cache_hits": "Look-ups that the topology cache answered",
    "cache_misses": "Look-ups that it did not",
    "orientations": "Orientations built",
    "compiles": "Kernels compiled",
    "rows_without_twins": "Rows settled by the first rung, where few need a twin",
    "rows_on_devices": "Rows that auto gave to a GPU",
    "rows_rerouted": "Rows settled by another float64 route",
    "rows_in_high_precision": "Rows that needed more than float64",
}


class _Library(Collector):
    def collect(self) -> Iterator[CounterMetricFamily]:
        for name, meaning in _LIBRARY_COUNTERS.items():
            yield CounterMetricFamily(f"wickgraph_{name}", meaning, value=counters[name])


registry = CollectorRegistry()
registry.register(_Library())
ProcessCollector(registry=registry)
latency = Histogram(
    "wickgraph_request_seconds",
    "Time to answer a request",
    ["route", "status"],
    buckets=[0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600],
    registry=registry,
)
batch_rows = Histogram(
    "wickgraph_batch_rows", "Rows in one kernel call", buckets=[2**n for n in range(13)], registry=registry
)
queue_depth = Gauge("wickgraph_queue_depth", "Requests waiting or running", ["lane"], registry=registry)
running = Gauge("wickgraph_running", "Requests that a thread is working on", ["lane"], registry=registry)
reserved = Gauge("wickgraph_reserved_bytes", "Memory set aside for requests", ["pool"], registry=registry)
jobs = Gauge("wickgraph_jobs", "Jobs that are running or kept", registry=registry)
workers = Gauge("wickgraph_workers", "Processes that compute", registry=registry)
workers_ended = Counter("wickgraph_workers_ended", "Workers that were ended in the middle of a call", registry=registry)
replica_calls = Counter("wickgraph_replica_calls", "Calls that a Ray replica answered", ["replica"], registry=registry)
