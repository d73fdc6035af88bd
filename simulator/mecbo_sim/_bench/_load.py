"""Slots a second over HTTP beside empty routes, and the time to load a long-lived deployment."""

import time
from contextlib import closing

import numpy as np
from sqlalchemy import select

from mecbo_api._service import Service
from mecbo_api._store import _queries
from mecbo_api._store._database import Database
from mecbo_api._store._open import open_database
from mecbo_api._store._tables import records, snapshots, suggestions
from mecbo_sim._bench._servers import scratch_database
from mecbo_sim._bench._traffic import MAX_CONNECTIONS, Round, Workload, servers
from mecbo_sim._claims import ratio
from mecbo_sim._report import Table, format_estimate, format_number
from mecbo_sim._study import Study

DEPLOYMENTS = (1, 32, 1000)
LOADS = 20


def run(study: Study) -> None:
    stores: dict[str, str | None] = {"SQLite": None}
    if study.choices.postgres:
        stores["PostgreSQL"] = study.choices.postgres
    else:
        study.text("PostgreSQL is left out. Give --postgres URL to measure it too.")
    _throughput(study, stores)
    _loading(study, stores)


def _throughput(study: Study, stores: dict[str, str | None]) -> None:
    counts, rows = sorted({study.slots(count) for count in DEPLOYMENTS}), []
    with study.sweep.progress("Load", len(stores) * len(counts)) as advance:
        for store, postgres in stores.items():
            with servers(postgres) as pair:
                for count in counts:
                    contest = pair.contest(study, count)
                    rows.append([store, "default controller", f"{count:,}", *_figures(contest.real)])
                    rows.append([store, "empty routes", f"{count:,}", *_figures(contest.empty)])
                    statement = f"Slots a second over the empty routes', deployments: {count:,}"
                    study.target(store, statement, contest.share_of_rate(), "times", at_least=0.334)
                    advance()
    headings = ["Store", "Server", "Deployments", "Slots a second", "p50 (ms)", "p99 (ms)", "Client's CPU (%)"]
    caption = (
        "A slot is /suggest and /observe for five devices, each a durable commit. One server process is driven "
        f"without a pause over a connection for each deployment, up to {MAX_CONNECTIONS}, so times include queueing. "
        "The client is no bottleneck while it uses well under 100 % of a core. The empty routes give each call a "
        "thread and a commit of its own, while the real server lets calls that arrive together share a commit."
    )
    study.table("throughput", Table(headings, rows, caption, text_columns=2))


def _figures(rounds: list[Round]) -> list[str]:
    p50, p99 = 1e3 * np.percentile(np.concatenate([each.slot_s for each in rounds]), [50, 99])
    busy = 100 * sum(each.client_cpu_s for each in rounds) / sum(each.elapsed_s for each in rounds)
    return [format_estimate([each.rate for each in rounds], 0), *map(format_number, (p50, p99)), f"{busy:.0f}"]


def _loading(study: Study, stores: dict[str, str | None]) -> None:
    young, played, rows = study.slots(100), study.slots(study.size(300, 1_000)), []
    old = study.slots(study.size(3_000, 100_000)) // played * played
    for store, postgres in stores.items():
        with scratch_database(postgres) as db, closing(open_database(db)) as database:
            _play(Service(database), "young", young)
            _play(Service(database), "old", played)
            repeat_history(database, "old", old // played)
            # A new service holds nothing in memory. The first pass warms the connection, and is dropped.
            seconds = [[_time_load(Service(database), id) for id in ("young", "old")] for _ in range(1 + LOADS)]
        young_ms, old_ms = 1e3 * np.array(seconds[1:]).T
        rows.append([store, format_estimate(young_ms), format_estimate(old_ms)])
        statement = f"Time to load a deployment of {old:,} slots over one of {young:,}"
        study.target(store, statement, ratio(old_ms, young_ms), "times", at_most=1.5)
    caption = (
        "Milliseconds to bring a deployment from the store into memory, and describe it. "
        f"The longer history is {played:,} slots that were played, and copies of their rows."
    )
    study.table("loading", Table(["Store", f"{young:,} slots", f"{old:,} slots"], rows, caption))


def _play(service: Service, id: str, slots: int) -> None:
    workload = Workload()
    service.create(id, workload.problem)
    for _ in range(slots):
        answer = service.suggest(id, workload.context())
        service.observe(id, answer["suggestion"], cost=workload.cost(answer["decision"]))


def repeat_history(database: Database, id: str, times: int) -> None:
    """Stores a deployment's answered slots `times` over, end to end, as if it had run for that much longer."""
    [row] = database.all(_queries.DEPLOYMENT, id=id)
    length = row.records
    with database.write() as connection:
        for table, first in ((suggestions, suggestions.c.slot < length), (records, records.c.position <= length)):
            for shift in range(length, times * length, length):
                moved = (each + shift if each.name in ("slot", "position") else each for each in table.c)
                copies = select(*moved).where(table.c.deployment == row.number, first)
                connection.execute(table.insert().from_select(table.c.keys(), copies))
        later = {name: snapshots.c[name] + (times - 1) * length for name in ("position", "next_slot")}
        connection.execute(snapshots.update().where(snapshots.c.deployment == row.number).values(later))
        counts = dict.fromkeys(("next_slot", "records", "suggestions", "observations"), times * length)
        connection.execute(_queries.ADVANCE, {"owner": row.number, "seen": row.version, **counts})


def _time_load(service: Service, id: str) -> float:
    start = time.perf_counter()
    service.get(id)
    return time.perf_counter() - start
