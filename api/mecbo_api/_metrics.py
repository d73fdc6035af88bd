"""Prometheus metrics of the server itself. Every label takes its values from a fixed set, never from a caller."""

import collections
import os
from functools import cache
from typing import Any

from prometheus_client import REGISTRY, CollectorRegistry, Counter, Histogram, generate_latest, multiprocess

# With this variable set, each worker keeps its figures in a file there, and any worker can add them up.
SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"

REQUESTS = Counter("mecbo_requests", "Calls answered.", ["method", "route", "status"])
REQUEST_SECONDS = Histogram(
    "mecbo_request_seconds",
    "Time to answer a call.",
    ["method", "route"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30),
)
SUGGESTIONS = Counter("mecbo_suggestions", "Slots handed out.", ["kind"])
OBSERVATIONS = Counter("mecbo_observations", "Slots learned from, logged ones included.", ["kind"])
LOADS = Counter("mecbo_controller_loads", "Controllers loaded from the store.")
SNAPSHOTS_PASSED_OVER = Counter("mecbo_snapshots_passed_over", "Snapshots that were damaged, or could not be migrated.")
CONTROLLER_FAULTS = Counter("mecbo_controller_faults", "Errors raised by controllers.")
CONTROLLER_WARNINGS = Counter("mecbo_controller_warnings", "Warnings logged by controllers, such as failed fits.")
WRITE_RACES = Counter("mecbo_write_races", "Calls worked out again because another process wrote first.")
STORE_ERRORS = Counter("mecbo_store_errors", "Failures to reach or write the database.")


@cache
def series(metric: Any, *labels: object) -> Any:
    """As `metric.labels`, which takes longer than counting does."""
    return metric.labels(*labels)


_COUNTERS = [each for each in list(globals().values()) if isinstance(each, Counter)]
Counts = collections.Counter[tuple[int, tuple[str, ...]]]


def counts() -> Counts:
    """This process's, by counter and labels."""
    samples = (
        (place, each) for place, counter in enumerate(_COUNTERS) for each in next(iter(counter.collect())).samples
    )
    totals = ((place, each) for place, each in samples if each.name.endswith("_total"))
    return collections.Counter({(place, tuple(each.labels.values())): int(each.value) for place, each in totals})


def add(more: Counts) -> None:
    """What a helper process has counted."""
    for (place, labels), count in more.items():
        (series(_COUNTERS[place], *labels) if labels else _COUNTERS[place]).inc(count)


def exposition() -> bytes:
    if SHARED_FOLDER not in os.environ:
        return generate_latest(REGISTRY)
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    return generate_latest(registry)
