"""The operator's commands, and their expiries, at the slots where they took effect."""

from bisect import bisect_left
from collections.abc import Sequence

from sqlalchemy import select

from mecbo.hosting import Control
from mecbo.typing import Json
from mecbo_api._http.dashboard.sampling import Span
from mecbo_api._json import load
from mecbo_api._store.tables import IS_CONTROL, records, suggestions

_READ, _SHOWN = 500, 40  # the latest


def commands(span: Span, slots: Sequence[int], times: Sequence[float], now: float) -> list[Json]:
    """Oldest first. An expiry has `expired`, and stands at the first of these slots that came after it."""
    owned = select(records.c.body).where(records.c.deployment == span.deployment.number, IS_CONTROL)
    bodies = [load(row.body) for row in span.database.all(owned.order_by(records.c.position.desc()).limit(_READ))][::-1]
    given = [body["control"] | {"slot": body["slot"]} for body in bodies]
    # A command that no slot has followed yet belongs to a range that reaches the present.
    end = span.last + (span.last + 1 == span.deployment.next_slot)
    shown = [each for each in given if span.first <= each["slot"] <= end]
    if not any("expires_at" in each for each in given):
        return shown[-_SHOWN:]
    before = span._replace(first=0, last=span.first - 1)
    since = max((row.at for row in before.rows(before.newest(1), suggestions.c.at)), default=0)
    for control in Control.expired(given, now):
        place = bisect_left(times, control["expires_at"])
        slot = slots[place] if place < len(slots) else span.last + 1
        if slot <= end and control["expires_at"] > since:
            shown.append(control | {"slot": slot, "at": control["expires_at"], "expired": True})
    return sorted(shown, key=lambda each: each["at"])[-_SHOWN:]
