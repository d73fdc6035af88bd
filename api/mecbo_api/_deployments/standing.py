"""How deployments stand, for Prometheus. It is read from the store, so all replicas agree and no controller loads.

A deployment has a series only while it has an alert or a measured saving, so quiet ones cost nothing.
"""

import time
from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from sqlalchemy import ColumnElement, and_, func, select

from mecbo_api import _metrics
from mecbo_api._errors import Unavailable
from mecbo_api._json import load
from mecbo_api._store.database import Database
from mecbo_api._store.tables import deployments, records

# Feedback is overdue after this long, and after this many of the deployment's usual slots.
SILENT_S = 300
SILENT_SLOTS = 10
_LATEST_RECORDS = 10_000  # among which the last saving is looked for
_BOUNDS = {"saving": "estimate", "saving_low": "low", "saving_high": "high"}

_d, _r = deployments.c, records.c


def is_silent(now: float) -> ColumnElement[bool]:
    waited = now - func.coalesce(_d.observed_at, _d.created_at)
    long_for_its_pace = waited * _d.suggestions > SILENT_SLOTS * (_d.suggested_at - _d.created_at)
    return and_(_d.suggestions > 0, waited > SILENT_S, long_for_its_pace)


def exposition(database: Database) -> bytes:
    """All of `/metrics`."""
    return _metrics.exposition() + generate_latest(_Standing(database))


class _Standing(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[GaugeMetricFamily]:
        up = "mecbo_store_up", "Whether the store could be read for this scrape."
        # A changed problem's record has no gauges, and so ends the saving of a holdout that it took away.
        is_latest = _r.position.between(_d.records - _LATEST_RECORDS, _d.records), _r.type.not_in(("failed", "control"))
        latest = select(_r.gauges).where(_r.deployment == _d.number, *is_latest).order_by(_r.position.desc()).limit(1)
        silent, gauges = is_silent(time.time()).label("silent"), latest.scalar_subquery().label("gauges")
        query = select(_d.id, _d.alerts, silent, gauges).where(_d.id.is_not(None))
        try:
            rows = self._database.all(query)
        except Unavailable:
            yield GaugeMetricFamily(*up, value=0)
            return
        alerts = GaugeMetricFamily("mecbo_alert", "1 while a deployment has this alert.", labels=["deployment", "code"])
        savings = GaugeMetricFamily(
            "mecbo_saving_ratio", "The holdout's saving, and its 95 % interval.", labels=["deployment", "bound"]
        )
        for row in rows:
            for code in sorted({alert["code"] for alert in load(row.alerts)} | ({"silent"} if row.silent else set())):
                alerts.add_metric([row.id, code], 1)
            for name, value in (load(row.gauges) or {}).items():
                if name in _BOUNDS:
                    savings.add_metric([row.id, _BOUNDS[name]], value)
        yield from (GaugeMetricFamily(*up, value=1), alerts, savings)
