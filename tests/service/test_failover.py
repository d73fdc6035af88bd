"""Two replicas on a PostgreSQL primary and its standby, through all that can happen to the four of them."""

import io
import itertools
import json
import os
import random
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException
from typing import NamedTuple

import pytest
from sqlalchemy import select

from mecbo.hosting import PENDING_WINDOW
from mecbo_api._errors import NotFound
from mecbo_api._store.tables import blocks, snapshots
from support.calls import offloading, play, tasks, whole_history
from support.server import cluster, free_port, wait_until

SEED = 16
DEPLOYMENTS = {"shared": (offloading(), "witness"), "own": (offloading(), "witness"), "tasks": (tasks(), "random")}
CLIENTS = ("shared", "shared", "own", "tasks", "tasks")
# So that history is being sealed all the while.
SEALING = {"mecbo_api._store.sealing.UNSEALED": PENDING_WINDOW, "mecbo_api._store.sealing.BLOCK_SLOTS": 4}


class Receipt(NamedTuple):
    began: float
    ended: float
    status: int
    call: dict
    answer: dict


def address_of(hosts):
    return f"postgresql://postgres@{','.join(f'127.0.0.1:{host.port}' for host in hosts)}/postgres"


def switch_over(old, new):
    """The old primary is fenced, and goes on answering the connections that it has."""
    old.set("default_transaction_read_only", "on")
    fenced = old.sql("SELECT now()")
    unfinished = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start < %s"
    wait_until(lambda: not old.sql(unfinished, fenced))
    new.catch_up(old)
    new.promote()


class Clients:
    """Each sends a call to one replica after another until it is answered, and keeps the receipt."""

    def __init__(self, ports):
        self.ports, self.stop, self.receipts = ports, threading.Event(), [[] for _ in CLIENTS]

    def run(self, n):
        chance, id, unanswered = random.Random(SEED + n), CLIENTS[n], []
        for count in itertools.takewhile(lambda _: not self.stop.is_set(), itertools.count()):
            unanswered.append(self.insist(n, chance, "/suggest", {"deployment": id, "request_id": f"{n}-{count}"}))
            while unanswered and chance.random() < 0.6:
                suggestion, cost = unanswered.pop(chance.randrange(len(unanswered)))["suggestion"], chance.random()
                feedback = {"metrics": {"delay_s": cost}} if id == "tasks" else {"cost": cost}
                self.insist(n, chance, "/observe", {"deployment": id, "suggestion": suggestion, **feedback})

    def insist(self, n, chance, path, call):
        first, deadline = chance.randrange(2), time.monotonic() + 180
        for tries in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
            began, port = time.monotonic(), self.ports[(first + tries) % 2]
            with closing(HTTPConnection("127.0.0.1", port, timeout=0.2 * (1 + tries))) as connection:
                try:
                    connection.request("POST", path, json.dumps(call))
                    status, answer = (response := connection.getresponse()).status, json.loads(response.read())
                except (OSError, HTTPException):
                    status = 503
            if status != 503:
                assert status in ((200, 404) if path == "/observe" else (200,)), answer
                self.receipts[n].append(Receipt(began, time.monotonic(), status, call, answer))
                return answer
            time.sleep(0.05)
        raise TimeoutError(f"{call} was never answered")


def test_history_holds_through_kills_freezes_a_lost_commit_and_a_switchover(serve, open_service, connect, unbroken):
    chance, ports = random.Random(SEED), [free_port(), free_port()]
    with cluster() as hosts, ThreadPoolExecutor(len(CLIENTS)) as threads:
        db, (first, second) = address_of(hosts), hosts
        store, clients = open_service(db), Clients(ports)
        for id, (problem, controller) in DEPLOYMENTS.items():
            store.create(id, problem, controller)
            for n in range(PENDING_WINDOW):
                feedback = {"metrics": {"delay_s": n}} if id == "tasks" else {"cost": n}
                store.observe(id, store.suggest(id, request_id=str(n))["suggestion"], **feedback)
        second.follow(first)
        replicas = [serve(db=db, port=port, patches=SEALING) for port in ports]
        running = [threads.submit(clients.run, n) for n in range(len(CLIENTS))]

        def all_make_progress(calls=6):
            goals = [len(receipts) + calls + chance.randrange(calls) for receipts in clients.receipts]
            wait_until(lambda: any(map(_ended, running)) or all(map(_reached, clients.receipts, goals)), 240)

        @contextmanager
        def one_frozen():
            os.kill(frozen := chance.choice(replicas).process.pid, signal.SIGSTOP)
            try:
                yield
            finally:
                os.kill(frozen, signal.SIGCONT)

        def kill_and_freeze(kills):
            for victim in chance.sample(range(2), kills):
                replicas[victim].process.kill()
                replicas[victim].process.wait()
                all_make_progress()
                replicas[victim] = serve(db=db, port=ports[victim], patches=SEALING)
                all_make_progress()
            with one_frozen():
                all_make_progress(3)
            all_make_progress()

        try:
            all_make_progress()
            kill_and_freeze(2)

            # The standby falls behind, and then has to take over.
            losses_begin = time.monotonic()
            second.catch_up(first)
            second.set("primary_conninfo", "")
            wait_until(lambda: not first.sql("SELECT count(*) FROM pg_stat_replication"))
            all_make_progress(4)
            first.crash()
            losses_end = time.monotonic()
            with one_frozen():  # so that the history grows past what this replica remembers of it
                second.promote()
                all_make_progress(16)
            all_make_progress()

            first.follow(second)
            switch_over(second, first)
            all_make_progress()
            kill_and_freeze(1)
        finally:
            clients.stop.set()
        for each in running:
            each.result()

        receipts = [*itertools.chain(*clients.receipts)]
        at_risk = {each.answer.get("suggestion") for each in receipts if _overlaps(each, losses_begin, losses_end)}
        history = {(id, item["suggestion"]): item for id in DEPLOYMENTS for item in whole_history(store, id)}
        lost = [each for each in receipts if not _is_in(history, each)]
        assert any(each.status == 200 for each in lost)
        for each in lost:
            is_of_a_lost_suggestion = (each.call["deployment"], each.call.get("suggestion")) not in history
            assert _overlaps(each, losses_begin, losses_end) or (
                each.call.get("suggestion") in at_risk - {None} and is_of_a_lost_suggestion and each.status == 404
            ), each

        for id in DEPLOYMENTS:
            items = whole_history(store, id)
            assert [item["slot"] for item in items] == list(range(len(items)))
            assert len({item["request_id"] for item in items}) == len(items)
            if id != "tasks":
                assert decided_again(unbroken, id, items) == [item["decision"] for item in items]

        assert len(store.database.all(select(blocks.c.deployment).distinct())) == len(DEPLOYMENTS)
        held = {id: [connect(each.url).get(f"/deployments/{id}").json() for each in replicas] for id in DEPLOYMENTS}
        with store.database.write() as connection:
            connection.execute(snapshots.delete())
        replaying = open_service(db)
        for id in DEPLOYMENTS:
            assert held[id] == [replaying.get(id)] * 2
            replaying.export(id, file := io.BytesIO())
            assert replaying.import_(file, f"{id}-copy")["learned"] == held[id][0]["learned"]


def decided_again(service, id, items):
    """The decisions of a server that had only the surviving calls. The witness's counts give their order."""
    service.create(id, *DEPLOYMENTS[id])
    observed = sorted(
        (item for item in items if item["status"] == "observed"), key=lambda item: item["gauges"]["count"]
    )
    answers = []
    for item in items:
        while observed and observed[0]["gauges"]["count"] <= item["prediction"]["cost"]:
            due = observed.pop(0)
            service.observe(id, answers[due["slot"]]["suggestion"], cost=due["cost"])
        answers.append(service.suggest(id))
    return [answer["decision"] for answer in answers]


def _ended(future):
    return future.done() and future.result() is None


def _reached(receipts, goal):
    return len(receipts) >= goal


def _overlaps(receipt, begin, end):
    return receipt.began <= end and receipt.ended >= begin


def _is_in(history, receipt):
    call, answer = receipt.call, receipt.answer
    if (item := history.get((call["deployment"], answer.get("suggestion")))) is None:
        return False
    if "request_id" in call:
        return (item["request_id"], item["slot"], item["decision"]) == (
            call["request_id"],
            answer["slot"],
            answer["decision"],
        )
    return item["cost"] == call.get("cost", call.get("metrics", {}).get("delay_s"))


@pytest.mark.parametrize("slots", [1, 2, 3], ids=["behind", "level", "ahead"])
def test_a_replica_notices_a_restored_backup_however_far_that_has_come_since(open_service, sqlite_url, unbroken, slots):
    idle, busy = open_service(sqlite_url), open_service(sqlite_url)
    for each in (idle, unbroken):
        each.create("d", offloading(), "witness")
        play(each, "d", 2)
    with closing(sqlite3.connect(idle.database.name)) as store, closing(sqlite3.connect(":memory:")) as backup:
        store.backup(backup)
        for _ in range(2):
            idle.observe("d", lost := idle.suggest("d")["suggestion"], cost=99)
        backup.backup(store)
    assert play(busy, "d", slots) == play(unbroken, "d", slots)
    with pytest.raises(NotFound):
        idle.observe("d", lost, cost=99)
    assert play(idle, "d", 2) == play(unbroken, "d", 2)


@pytest.fixture
def two_hosts():
    with cluster() as hosts:
        yield hosts


def test_after_a_switchover_nothing_is_read_or_written_on_the_old_primary(two_hosts, open_service, unbroken):
    old, new = two_hosts
    writer, reader = (open_service(address_of(two_hosts)) for _ in range(2))
    for each in (writer, unbroken):
        each.create("d", offloading(), "witness")
    new.follow(old)
    reader.get("d")
    switch_over(old, new)
    ours, theirs = writer.suggest("d"), unbroken.suggest("d")
    reader.observe("d", ours["suggestion"], cost=1)  # which the old primary knows nothing of
    unbroken.observe("d", theirs["suggestion"], cost=1)
    assert play(writer, "d", 2) == play(unbroken, "d", 2)
    assert old.sql("SELECT suggestions FROM deployments") == 0
