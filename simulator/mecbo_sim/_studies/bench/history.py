"""The room that history takes, and the first decision after an upgrade."""

import io
import json
import logging
import time
import uuid
from collections.abc import Iterator
from itertools import islice
from typing import Any
from unittest.mock import patch

import numpy as np

from mecbo.hosting import controller_class
from mecbo_api.server import Service
from mecbo_sim._runs.summary import Measured, Table, format_estimate, ratio
from mecbo_sim._studies.bench.load import grow
from mecbo_sim._studies.bench.servers import administer, scratch_database
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import ContinuousWorld
from mecbo_sim._worlds.catalog import load_scenario

# How many decisions are measured, after the first few hundred: a deployment's latest stay in rows, and take more.
SCENARIOS = {"stadium": 128, "battery": 2_560, "cameras": 12_800}
_FIRST = 288
_ROOM = {
    "SQLite": """
        SELECT (page_count - freelist_count) * page_size - (SELECT total(length(state)) FROM snapshots)
            - (SELECT total(length(bytes)) FROM snapshot_parts)
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size
    """,
    "PostgreSQL": """
        SELECT sum(pg_total_relation_size(name))
        FROM unnest(ARRAY['suggestions', 'records', 'blocks', 'sealed_requests']) AS name
    """,
}


def run(study: Study) -> None:
    _room(study)
    with patch.object(logging.getLogger("mecbo_api.store"), "disabled", True):  # it warns of the case that is timed
        _upgrade(study)


def _room(study: Study) -> None:
    stores = {"SQLite": None} | ({"PostgreSQL": study.choices.postgres} if study.choices.postgres else {})
    rows = []
    for name, usual in SCENARIOS.items():
        count = study.slots(usual // study.size(4, 1))
        with scratch_database(None) as db, Service.open(db) as service:
            decisions = _decisions(service, name)
            short, long = (_exported(service, islice(decisions, each)) for each in (study.slots(_FIRST), count))
            text = len(json.dumps(service.history("d", limit=study.slots(50))["items"], separators=(",", ":")))
        sizes = {"JSON": text / study.slots(50), "Export": (_of_history(long) - _of_history(short)) / count}
        for store, postgres in stores.items():
            sizes[store] = (_stored(store, postgres, long) - _stored(store, postgres, short)) / count
        rows.append([name, *(f"{size:,.0f}" for size in sizes.values())])
        if name == "stadium":
            for form in ("SQLite", "Export"):
                shrinkage = Measured(sizes["JSON"] / max(sizes[form], 1))
                study.target(form, "A slot of 200 devices as JSON, over its room", shrinkage, "times", at_least=5)
    caption = (
        "Bytes a decision, with its request id, feedback and indexes, which is also megabytes for a million. "
        "JSON is what /history answers. Snapshots do not grow with the history, and are left out."
    )
    study.table("room", Table(["Scenario", "JSON", "Export", *stores], rows, caption))


def _decisions(service: Service, scenario: str) -> Iterator[None]:
    world = load_scenario(scenario).world(0)
    open_tasks: dict[int, str] = {}
    service.create("d", world.problem)
    while True:
        context, ended = world.step(), world.ended() if isinstance(world, ContinuousWorld) else []
        reports = [{"suggestion": open_tasks.pop(slot), **outcome.feedback} for slot, outcome in ended]
        answer = service.suggest("d", context, request_id=uuid.uuid4().hex, observe=reports)
        outcome: Any = world.play(answer["decision"])
        if isinstance(world, ContinuousWorld):
            open_tasks[answer["slot"]] = answer["suggestion"]
        else:
            service.observe("d", answer["suggestion"], **outcome.feedback)
        yield


def _exported(service: Service, after: Iterator[None]) -> bytes:
    list(after)
    service.export("d", file := io.BytesIO())
    return file.getvalue()


def _of_history(export: bytes) -> int:
    return sum(len(line) for line in export.splitlines() if not line.startswith(b'{"deflated"'))


def _stored(store: str, postgres: str | None, export: bytes) -> float:
    with scratch_database(postgres) as db:
        with Service.open(db) as service:
            service.import_(io.BytesIO(export))
        if postgres:  # the room of the rows that were sealed, which later ones would use
            administer(db, "CLUSTER suggestions USING suggestions_pkey; CLUSTER records USING records_pkey")
        return float(administer(db, _ROOM[store]))


def _upgrade(study: Study) -> None:
    short = study.slots(study.size(600, 3_000))
    lengths, rows = {"short": short, "long": 10 * short}, []
    with scratch_database(None) as db:
        with Service.open(db) as service:
            for id, slots in lengths.items():
                grow(service, id, slots, 0)
            default = controller_class("offloading", service.get("short")["controller"]["kind"])
        # A controller of version 0 can take no state that was ever saved.
        for case, version in {"The state is taken over": default.state_version, "Records stand in": 0}.items():
            seconds = [[_first_decision(db, id, default, version) for id in lengths] for _ in range(study.size(3, 6))]
            short_ms, long_ms = 1e3 * np.array(seconds[1:]).T  # the first pass warms the imports
            rows.append([case, format_estimate(short_ms), format_estimate(long_ms)])
            statement = "Time to the first decision after an upgrade, with ten times the history"
            study.target(case, statement, ratio(long_ms, short_ms), "times", at_most=2)
    headings = ["After an upgrade", *(f"{slots:,} slots" for slots in lengths.values())]
    study.table("upgrade", Table(headings, rows, "Milliseconds to the first decision for five devices, on SQLite."))


def _first_decision(db: str, id: str, controller: type, version: int) -> float:
    """On a copy, whose snapshots are marked as another release's."""
    with scratch_database(None) as copy:
        administer(db, f"VACUUM INTO '{copy.removeprefix('sqlite:///')}'")
        administer(copy, "UPDATE snapshots SET release = 'earlier'")
        with Service.open(copy) as service, patch.object(controller, "state_version", version):
            start = time.perf_counter()
            service.suggest(id)
            return time.perf_counter() - start
