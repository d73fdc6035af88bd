"""A history as CSV, written a few slots at a time, so that memory is bounded and no connection is held."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

from mecbo.tables import safe_cell
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._deployments.requests import no_deployment
from mecbo_api._http.dashboard.sampling import Played, Span, made_by, played
from mecbo_api._json import load, timestamp
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.tables import records, suggestions

Rows = Iterator[list[Any]]

_s, _r = suggestions.c, records.c
_SLOTS_AT_ONCE = 500
_CHUNK = 2**17
_SETTINGS = ("target", "power_w", "cpu_hz")
_FIGURES = ("cost", "delay_s", "energy_j")


def history(
    database: Database, id: str, rows: str | None, first: int | None, last: int | None, latest: int | None
) -> Iterator[str]:
    """Checks the call at once, and reads the history as the chunks are asked for."""
    rows = parse(Literal["slots", "decisions"], rows or "slots", "rows")
    span = Span.read(database, id, first, last, latest)
    return _chunks(_slots(span) if rows == "slots" else _decisions(span))


def _chunks(rows: Rows) -> Iterator[str]:
    text = io.StringIO()
    text.write("\ufeff")  # without it, Excel takes the file for a Windows code page
    writer = csv.writer(text)
    for row in rows:
        writer.writerow(map(safe_cell, row))
        if text.tell() > _CHUNK:
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    yield text.getvalue()


def _batches(span: Span) -> Iterator[list[int]]:
    done = span.first - 1
    while slots := span.following(done, _SLOTS_AT_ONCE):
        yield slots
        done = slots[-1]
    # Breaks the download off, so that what was left of a deleted history does not pass for all of it.
    head = span.database.first(queries.HEAD, id=span.deployment.id)
    if head is None or head.number != span.deployment.number:
        raise no_deployment(span.deployment.id)


def _slots(span: Span) -> Rows:
    # Gauges come and go with the problem, so the header takes a pass of its own.
    gauged = (row.gauges for slots in _batches(span) for row in span.rows(slots, _r.gauges))
    names = list(dict.fromkeys(name for gauges in gauged for name in load(gauges) or ()))
    yield [
        "slot",
        "status",
        "suggested_at",
        "observed_at",
        "cost",
        "predicted",
        "predicted_low",
        "predicted_high",
        "mark",
        *names,
    ]
    columns = _s.at, _s.notes, _s.prediction, _r.type, _r.at.label("observed_at"), _r.cost, _r.gauges
    for slots in _batches(span):
        for row in span.rows(slots, *columns):
            status = "observed" if row.type == "observation" else row.type or "open"
            predicted = map((load(row.prediction) or {}).get, ("cost", "low", "high"))
            gauges = map((load(row.gauges) or {}).get, names)
            times = timestamp(row.at), timestamp(row.observed_at)
            yield [row.slot, status, *times, row.cost, *predicted, made_by(row.notes), *gauges]


def _decisions(span: Span) -> Rows:
    header, parts = _tasks(span.problem()) if span.deployment.kind == "tasks" else _PARTS[span.deployment.kind]
    yield ["slot", *header]
    for slots in _batches(span):
        for each in played(span, slots):
            for part in parts(each):
                yield [each.slot, *part]


def _devices(slot: Played) -> Rows:
    reports = slot.feedback.get("devices", {})
    for name, action in slot.applied.items():
        figures = map(reports.get(name, {}).get, _FIGURES)
        yield [name, *map(action.get, _SETTINGS), *map(slot.suggested.get(name, {}).get, _SETTINGS), *figures]


def _tasks(problem: Json) -> tuple[Iterable[str], Callable[[Played], Rows]]:
    knobs = list(problem.get("knobs", ()))
    budgeted = (budget["metric"] for budget in problem.get("budgets", ()))
    metrics = list(dict.fromkeys(["delay_s", *problem.get("cost", ()), *budgeted]))

    def task(slot: Played) -> Rows:
        settings, figures = map(slot.applied["knobs"].get, knobs), map(slot.feedback.get("metrics", {}).get, metrics)
        yield [slot.applied["target"], slot.suggested["target"], slot.feedback.get("outcome"), *settings, *figures]

    return ("target", "suggested_target", "outcome", *knobs, *metrics), task


def _links(slot: Played) -> Rows:
    for name, flow in slot.applied.items():
        yield [name, flow, slot.suggested.get(name)]


def _coordinates(slot: Played) -> Rows:
    for axis, values in enumerate(zip(slot.applied["x"], slot.suggested["x"], strict=True)):
        yield [axis, *values]


def _agents(slot: Played) -> Rows:
    for name, point in slot.applied.items():
        for coordinate in _coordinates(slot._replace(applied=point, suggested=slot.suggested[name])):
            yield [name, *coordinate]


_PARTS: dict[str, tuple[Iterable[str], Callable[[Played], Rows]]] = {
    "offloading": (("device", *_SETTINGS, *(f"suggested_{name}" for name in _SETTINGS), *_FIGURES), _devices),
    "routing": (("link", "flow", "suggested_flow"), _links),
    "convex": (("axis", "x", "suggested_x"), _coordinates),
    "consensus": (("agent", "axis", "x", "suggested_x"), _agents),
}
