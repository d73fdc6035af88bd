"""What a small deployment feels of a long log, a very large deployment or an export on the same server process."""

import json
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from itertools import takewhile

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_api import Client
from mecbo_api.server import local_server
from mecbo_sim._runs.summary import Measured, Table, format_number
from mecbo_sim._studies.bench.servers import administer
from mecbo_sim._studies.bench.traffic import STALLED_S, Workload
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.catalog import load_scenario

PERIOD_S = 0.05  # several times a quiet slot, or the deployment would be waiting for itself
LARGE = 5_000
LOGGED_SLOTS = 20_000
LONGEST_S = 600
_SNAPSHOT_BYTES = """
    SELECT total(length(bytes)) FROM snapshot_parts JOIN deployments ON number = deployment WHERE id = 'large'
"""


class Caller:
    """A bare connection, since a client's own work would show in the times."""

    def __init__(self, url: str) -> None:
        self._connection = HTTPConnection(url.removeprefix("http://"), timeout=LONGEST_S + STALLED_S)

    def send(self, path: str, body: Json | bytes | None = None) -> bytes:
        data = json.dumps(body) if isinstance(body, dict) else body
        self._connection.request("GET" if body is None else "POST", path, data)
        answer = (response := self._connection.getresponse()).read()
        if response.status >= 300:
            raise ConnectionError(f"{path} failed: {response.status} {answer[:300].decode()}")
        return answer

    def close(self) -> None:
        self._connection.close()


def run(study: Study) -> None:
    quiet_slots = study.slots(study.size(100, 300))
    jobs: dict[str, Callable[[Caller], object]] = {
        "A long log": _log(study),
        "Its export and import": partial(_transfer, "logged"),
        "A large deployment": _large(study),
        "The large one's export and import": partial(_transfer, "large"),
    }
    with local_server("--no-warm-up") as server, study.sweep.progress("Neighbours", len(jobs)) as advance:
        with Client(server.url) as client:
            for id in ("small", "logged"):
                client.create(id, Workload().problem)
        _paced(server.url, lambda slot: slot < study.slots(60))  # compiles the controller
        times = {}
        quiet = [_paced(server.url, lambda slot: slot < quiet_slots)]
        for name, job in jobs.items():
            times[name] = _beside(server.url, job)
            advance()
        quiet.append(_paced(server.url, lambda slot: slot < quiet_slots))
        snapshot_mib = administer(server.db, _SNAPSHOT_BYTES) / 2**20
    usual = np.concatenate(quiet)
    for name, each in times.items():
        growth = Measured(float(np.percentile(each, 99) / np.percentile(usual, 99)))
        study.target(name, "A small deployment's 99th percentile over its quiet one", growth, "times", at_most=5)
    rows = [
        [name, f"{len(each):,}", *map(format_number, 1e3 * np.percentile(each, [50, 99, 100]))]
        for name, each in {"Nothing": usual, **times}.items()
    ]
    caption = (
        f"A slot of five devices is due every {1e3 * PERIOD_S:.0f} ms, and is timed from then, so a stall counts for "
        f"every slot that it delays. The log has {_logged_slots(study):,} slots of five devices, and the large "
        f"deployment {_devices(study):,} devices and a snapshot of {snapshot_mib:.0f} MiB. "
        "One server process, on SQLite."
    )
    study.table("times", Table(["Beside", "Slots", "p50 (ms)", "p99 (ms)", "Longest (ms)"], rows, caption))


def _logged_slots(study: Study) -> int:
    return study.slots(study.size(2_000, LOGGED_SLOTS))


def _devices(study: Study) -> int:
    return study.slots(study.size(1_000, LARGE))


def _log(study: Study) -> Callable[[Caller], object]:
    log = load_scenario("battery", {"warm_start.slots": _logged_slots(study)}).world(0).log()
    return lambda caller: caller.send("/deployments/logged/logs", log)


def _transfer(id: str, caller: Caller) -> None:
    caller.send(f"/deployments/import?id={id}-copy", caller.send(f"/deployments/{id}/export"))


def _large(study: Study) -> Callable[[Caller], object]:
    """Its calls are written out beforehand. It runs without a pause, for long enough to be given a snapshot."""
    world = load_scenario("stadium", {"devices.count": _devices(study), "stations.cpu_hz": 1e12}).world(0)
    creation = json.dumps({"id": "large", "problem": world.problem}).encode()
    suggestion = json.dumps({"deployment": "large", "context": world.step()}).encode()
    costs = {device["id"]: {"cost": 0.25 + 1e-5 * place} for place, device in enumerate(world.problem["devices"])}
    feedback = json.dumps({"deployment": "large", "cost": 0.3 * len(costs), "devices": costs}).encode()

    def play(caller: Caller) -> None:
        caller.send("/deployments", creation)
        for _ in range(study.slots(study.size(10, 52))):
            named = re.search(rb'"suggestion":"[^"]+"', caller.send("/suggest", suggestion))
            assert named
            caller.send("/observe", b"{%b,%b" % (named[0], feedback[1:]))

    return play


def _beside(url: str, job: Callable[[Caller], object]) -> Floats:
    with closing(Caller(url)) as caller, ThreadPoolExecutor(1) as threads:
        running = threads.submit(job, caller)
        times = _paced(url, lambda slot: not slot or not running.done())
        running.result()
    return times


def _paced(url: str, goes_on: Callable[[int], bool]) -> Floats:
    """Each slot's seconds, from when it was due."""
    workload, times, start = Workload(), [], time.perf_counter()
    with closing(Caller(url)) as caller:
        for slot in takewhile(goes_on, range(round(LONGEST_S / PERIOD_S))):
            due = start + slot * PERIOD_S
            time.sleep(max(due - time.perf_counter(), 0))
            answer = json.loads(caller.send("/suggest", {"deployment": "small", "context": workload.context()}))
            cost = workload.cost(answer["decision"])
            caller.send("/observe", {"deployment": "small", "suggestion": answer["suggestion"], "cost": cost})
            times.append(time.perf_counter() - due)
    return np.array(times)
