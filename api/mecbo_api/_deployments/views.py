"""Stored rows as callers see them, alone and in pages. Nothing here loads a controller."""

import re
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from sqlalchemy import ColumnElement, false, func, select

from mecbo.hosting import marks
from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._deployments.requests import MAX_PAGE, PAGE, Cursor, DeploymentId, Limit, Search, no_deployment
from mecbo_api._json import load, timestamp
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.history import History
from mecbo_api._store.tables import deployments

# The later half gives the recent cost, and the earlier half what its trend is measured from.
RECENT_COSTS = 40

Stored = Mapping[Any, Any]


def suggestion_id(row: Stored) -> str:
    return f"{row['slot']}-{row['nonce']}"


def answer(deployment: str, row: Stored) -> Json:
    shown = {"deployment": deployment, "suggestion": suggestion_id(row), "slot": row["slot"]}
    shown["decision"] = load(row["decision"])
    if row["prediction"] is not None:
        shown["prediction"] = load(row["prediction"])
    return shown | marks(load(row["notes"]))


def control(record: Json) -> Json:
    return record | {name: timestamp(record[name]) for name in ("at", "expires_at") if name in record}


def open_suggestions(row: Stored) -> int:
    return row["suggestions"] - (row["observations"] - row["logged"]) - row["failed"]


def summary(row: Stored) -> Json:
    """All that can be said of a deployment without loading its controller."""
    costs = load(row["recent_costs"])
    earlier, later = costs[: -RECENT_COSTS // 2], costs[-RECENT_COSTS // 2 :]
    return {
        "id": row["id"],
        "kind": row["kind"],
        "controller": {"kind": row["controller"], **load(row["options"])},
        "seed": row["seed"],
        "revision": row["revision"],
        "next_slot": row["next_slot"],
        "suggestions": row["suggestions"],
        "observations": row["observations"],
        "logged": row["logged"],
        "failed": row["failed"],
        "open": open_suggestions(row),
        "created_at": timestamp(row["created_at"]),
        "suggested_at": timestamp(row["suggested_at"]),
        "observed_at": timestamp(row["observed_at"]),
        "recent_cost": _mean(later) if later else None,
        "cost_trend": _trend(_mean(earlier), _mean(later)) if len(costs) == RECENT_COSTS else None,
        "alerts": load(row["alerts"]),
    }


def history_item(row: Stored) -> Json:
    observed = row["type"] == "observation"
    return {
        "slot": row["slot"],
        "suggestion": suggestion_id(row),
        "request_id": row["request_id"],
        "revision": row["revision"],
        "status": "observed" if observed else row["type"] or "open",
        "suggested_at": timestamp(row["at"]),
        "observed_at": timestamp(row["observed_at"]),
        "context": load(row["context"]),
        "decision": load(row["decision"]),
        "prediction": load(row["prediction"]),
        "feedback": load(row["body"]) if observed else None,
        "cost": row["cost"],
        "gauges": load(row["gauges"]) or {},
        **marks(load(row["notes"])),
    }


def _mean(costs: list[float]) -> float:
    # Scaled down first, so that a sum of the largest doubles cannot overflow.
    return fmean(cost / 64 for cost in costs) * 64


def _trend(earlier: float, later: float) -> float | None:
    if later == earlier:
        return 0.0
    change = (later - earlier) / abs(earlier) if earlier else float("inf")
    return change if abs(change) < float("inf") else None


# A page of history ends early once it holds this much text: a slot of 5,000 devices is megabytes.
_PAGE_TEXT = 8 * 2**20


def matching(search: str | None, only: frozenset[str] | None) -> list[ColumnElement[bool]]:
    """The conditions on a listed deployment's id."""
    id = deployments.c.id
    matches: list[ColumnElement[bool]] = [id.is_not(None) if only is None else id.in_(sorted(only))]
    if words := parse(Search, search or "", "search").strip().lower():
        possible = re.fullmatch("[a-z0-9._:-]+", words)
        matches.append(func.lower(id).contains(words, autoescape=True) if possible else false())
    return matches


def deployments_page(
    database: Database, search: str | None, after: str | None, limit: int | None, only: frozenset[str] | None
) -> Json:
    size, id = _page_size(limit), deployments.c.id
    matches = matching(search, only)
    later = [id > parse(DeploymentId, after, "after")] if after else []
    rows = database.all(select(deployments).where(*matches, *later).order_by(id).limit(size + 1))
    return {
        "items": [summary(row._mapping) for row in rows[:size]],
        "next": rows[size - 1].id if len(rows) > size else None,
        "total": database.all(select(func.count()).select_from(deployments).where(*matches))[0][0],
    }


def history_page(database: Database, id: str, after: int | None, limit: int | None) -> Json:
    size, last = _page_size(limit), -1 if after is None else parse(Cursor, after, "after")
    head = database.first(queries.HEAD, id=id)
    if head is None:
        raise no_deployment(id)
    items: list[Json] = []
    text = 0
    for row in History(database, head.number).after(last):
        if len(items) == size or text > _PAGE_TEXT:
            return {"items": items, "next": last}
        items.append(history_item(row._mapping))
        last, text = row.slot, text + len(row.context) + len(row.decision) + len(row.body or "")
    return {"items": items, "next": None}


def controls_page(database: Database, id: str, after: int | None, limit: int | None) -> Json:
    size, last = _page_size(limit), -1 if after is None else parse(Cursor, after, "after")
    head = database.first(queries.HEAD, id=id)
    if head is None:
        raise no_deployment(id)
    rows = database.all(queries.CONTROLS_AFTER, owner=head.number, after=last, limit=size + 1)
    bodies = [load(row.body) for row in rows[:size]]
    items = [{"slot": body["slot"], **control(body["control"])} for body in bodies]
    return {"items": items, "next": rows[size - 1].position if len(rows) > size else None}


def _page_size(limit: int | None) -> int:
    return PAGE if limit is None else min(parse(Limit, limit, "limit"), MAX_PAGE)
