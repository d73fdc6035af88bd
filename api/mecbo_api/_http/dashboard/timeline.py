"""A deployment's history, reduced to what its charts can show."""

import time
from collections import defaultdict

from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._deployments.requests import Search
from mecbo_api._http.dashboard import decisions, tasks
from mecbo_api._http.dashboard.commands import commands
from mecbo_api._http.dashboard.sampling import Span, made_by, played
from mecbo_api._http.dashboard.traffic import period_width, traffic
from mecbo_api._json import load
from mecbo_api._store.database import Database
from mecbo_api._store.tables import records, suggestions

POINTS = 600
FLOW_SLOTS = 20
_FEWEST_POINTS = 20
# Tasks that are further apart are sampled in short runs, or nearly each would need a sealed block of its own.
_LONGEST_STRIDE = 16
# Large slots get fewer points, so that a call passes over, and parses, no more than this much text.
_SKIMMED_TEXT, _PARSED_TEXT = 32 * 2**20, 6 * 2**20


def timeline(
    database: Database,
    id: str,
    first: int | None,
    last: int | None,
    latest: int | None,
    device: str | None,
    page: int | None,
) -> Json:
    device = parse(Search, device or "", "device")
    span = Span.read(database, id, first, last, latest)
    size = span.slot_text()

    def sample(text: int, most: int = POINTS) -> tuple[list[int], int]:
        return span.sample(min(most, max(text // size, _FEWEST_POINTS)))

    slots, stride = sample(_SKIMMED_TEXT)
    shown = {"first": span.first, "last": span.last, "stride": stride, **_figures(span, slots)}
    shown["commands"] = commands(span, shown["slots"], shown["at"], time.time())
    kind = span.deployment.kind
    if kind == "routing":
        return shown | {"decisions": decisions.flows(played(span, span.newest(FLOW_SLOTS)))}
    slots, stride = sample(_PARSED_TEXT, tasks.MOST_TASKS if kind == "tasks" else POINTS)
    if kind == "tasks":
        reduced = tasks.tasks(span, slots if stride <= _LONGEST_STRIDE else _in_runs(span, shown["slots"], len(slots)))
    elif kind == "offloading":
        reduced = _offloading(span, slots, device, page)
    else:
        reduced = decisions.points(played(span, slots), span.problem())
    return shown | {"decisions": reduced | {"stride": stride}}


def _in_runs(span: Span, starts: list[int], count: int) -> list[int]:
    length = max(count // max(len(starts), 1), 1)
    return sorted({slot for start in starts for slot in range(start, min(start + length, span.last + 1))})


def _offloading(span: Span, slots: list[int], device: str, page: int | None) -> Json:
    done = list(played(span, slots))
    reduced = decisions.offloading(done, span.problem(), device, page)
    return reduced | {"traffic": traffic(list(decisions.offloaded(done)), reduced["targets"], span, period_width(span))}


def _figures(span: Span, slots: list[int]) -> Json:
    rows = span.rows(
        slots, suggestions.c.at, suggestions.c.notes, suggestions.c.prediction, records.c.cost, records.c.gauges
    )
    predictions = [load(row.prediction) or {} for row in rows]
    gauges: dict[str, list[float | None]] = defaultdict(lambda: [None] * len(rows))
    for place, row in enumerate(rows):
        for name, value in (load(row.gauges) or {}).items():
            gauges[name][place] = value
    return {
        "slots": [row.slot for row in rows],
        "at": [row.at for row in rows],
        "marks": [made_by(row.notes) for row in rows],
        "cost": [row.cost for row in rows],
        "low": [each.get("low") for each in predictions],
        "high": [each.get("high") for each in predictions],
        "gauges": gauges,
    }
