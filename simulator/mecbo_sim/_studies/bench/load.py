"""Slots a second over HTTP beside empty routes, and the time to load a long-lived deployment."""

import time

import numpy as np

from mecbo_api.server import Service
from mecbo_sim._runs.summary import Table, format_estimate, format_number, ratio
from mecbo_sim._studies.bench.servers import scratch_database
from mecbo_sim._studies.bench.traffic import MAX_CONNECTIONS, Round, Workload, servers
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario

DEPLOYMENTS = (1, 32, 1000)
LOADS = 20
SLOTS_A_LOG = 2_000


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
    young, old, rows = study.slots(100), study.slots(study.size(2_000, 100_000)), []
    for store, postgres in stores.items():
        with scratch_database(postgres) as db:
            with Service.open(db) as service:
                grow(service, "young", 0, young)
                grow(service, "old", old - young, young)
            # The first pass warms the imports, and is dropped.
            seconds = [[_time_load(db, id) for id in ("young", "old")] for _ in range(1 + study.slots(LOADS))]
        young_ms, old_ms = 1e3 * np.array(seconds[1:]).T
        rows.append([store, format_estimate(young_ms), format_estimate(old_ms)])
        statement = f"Time to load a deployment of {old:,} slots over one of {young:,}"
        study.target(store, statement, ratio(old_ms, young_ms), "times", at_most=1.5)
    caption = (
        "Milliseconds to bring a deployment from the store into memory, and describe it. "
        f"The longer history is logged slots, and then {young:,} that were played."
    )
    study.table("loading", Table(["Store", f"{young:,} slots", f"{old:,} slots"], rows, caption))


def grow(service: Service, id: str, logged: int, played: int) -> None:
    workload = Workload()
    service.create(id, workload.problem)
    for first in range(0, logged, SLOTS_A_LOG):
        log = load_scenario("battery", {"warm_start.slots": min(SLOTS_A_LOG, logged - first)}).world(first).log()
        service.learn_log(id, log or b"")
    for _ in range(played):
        answer = service.suggest(id, workload.context())
        service.observe(id, answer["suggestion"], cost=workload.cost(answer["decision"]))


def _time_load(db: str, id: str) -> float:
    with Service.open(db) as service:  # a new one holds nothing in memory
        start = time.perf_counter()
        service.get(id)
        return time.perf_counter() - start
