"""Pages of deployments and of history. Neither loads a controller."""

import re

from sqlalchemy import ColumnElement, false, func, select

from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api import _views
from mecbo_api._requests import MAX_PAGE, PAGE, Cursor, DeploymentId, Limit, Search, no_deployment
from mecbo_api._store import _queries
from mecbo_api._store._database import Database
from mecbo_api._store._tables import deployments

# A page of history ends early once it holds this much text: a slot of 5,000 devices is megabytes.
_PAGE_TEXT = 8 * 2**20
_ROWS_AT_ONCE = 25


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
        "items": [_views.summary(row._mapping) for row in rows[:size]],
        "next": rows[size - 1].id if len(rows) > size else None,
        "total": database.all(select(func.count()).select_from(deployments).where(*matches))[0][0],
    }


def history_page(database: Database, id: str, after: int | None, limit: int | None) -> Json:
    size, last = _page_size(limit), -1 if after is None else parse(Cursor, after, "after")
    head = database.first(_queries.HEAD, id=id)
    if head is None:
        raise no_deployment(id)
    items: list[Json] = []
    text = 0
    while rows := database.all(_queries.SLOTS_AFTER, owner=head.number, after=last, limit=_ROWS_AT_ONCE):
        for row in rows:
            if len(items) == size or text > _PAGE_TEXT:
                return {"items": items, "next": last}
            items.append(_views.history_item(row._mapping))
            last, text = row.slot, text + len(row.context) + len(row.decision) + len(row.body or "")
    return {"items": items, "next": None}


def _page_size(limit: int | None) -> int:
    return PAGE if limit is None else min(parse(Limit, limit, "limit"), MAX_PAGE)
