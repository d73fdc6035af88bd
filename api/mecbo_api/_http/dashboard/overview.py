"""The list of deployments, and what needs attention in each. It reads one table and loads no controller."""

import time
from typing import Any, Literal, NamedTuple

from sqlalchemy import Row, Select, func, or_, select

from mecbo.typing import Json
from mecbo.validation import parse
from mecbo_api._deployments import views
from mecbo_api._deployments.keys import Grant
from mecbo_api._deployments.requests import could_exist, no_deployment
from mecbo_api._deployments.standing import is_silent
from mecbo_api._deployments.views import matching
from mecbo_api._json import load
from mecbo_api._store.database import Database
from mecbo_api._store.tables import deployments

PAGE_SIZE = 50

_d = deployments.c


class Paging(NamedTuple):
    page: int
    size: int
    total: int

    @classmethod
    def nearest(cls, page: int | None, size: int, total: int) -> "Paging":
        """A link to a page that is no longer there leads to the last one."""
        return cls(max(min(page or 1, -(-total // size)), 1), size, total)

    @property
    def offset(self) -> int:
        return (self.page - 1) * self.size


def page(database: Database, grant: Grant, search: str | None, show: str | None, page: int | None) -> Json:
    now, matches = time.time(), matching(search, grant.deployments)
    only_troubled = parse(Literal["attention"] | None, show, "show")
    troubled = or_(_d.alerts != "[]", is_silent(now))
    totals = select(func.count().label("found"), func.count().filter(troubled).label("attention"))
    [counts] = database.all(totals.where(*matches))
    paging = Paging.nearest(page, PAGE_SIZE, counts.attention if only_troubled else counts.found)
    listed = _rows(now).where(*matches, *[troubled] if only_troubled else []).order_by(_d.id)
    return {
        "items": [_item(row, now) for row in database.all(listed.offset(paging.offset).limit(paging.size))],
        "paging": paging._asdict(),
        "found": counts.found,
        "attention": counts.attention,
        "may_create": grant.deployments is None and not grant.read_only,
    }


def one(database: Database, grant: Grant, id: str) -> Json:
    now = time.time()
    row = database.first(_rows(now).where(_d.id == could_exist(id)))
    if row is None:
        raise no_deployment(id)
    return _item(row, now) | {"now": now, "may_write": not grant.read_only}


def _rows(now: float) -> Select[Any]:
    return select(deployments, is_silent(now).label("silent"))


def _item(row: Row[Any], now: float) -> Json:
    return views.summary(row._mapping) | {
        "version": f"{row.number}.{row.version}",
        "recent_costs": load(row.recent_costs),
        "silent": bool(row.silent),
        # By the server's clock, since a browser's may be wrong.
        "feedback_age_s": row.observed_at and max(now - row.observed_at, 0),
    }
