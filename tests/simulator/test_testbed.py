"""Short runs of the testbed, with real workers and balancers. They judge what happened, and never how fast."""

import csv
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import httpx
import numpy as np
import pytest

from mecbo_sim._cli.testbed import testbed as run_testbed
from mecbo_sim._studies.testbed import balancers
from mecbo_sim._studies.testbed.fleet import Fleet
from mecbo_sim._studies.testbed.network import find_isolation, loopback_host
from mecbo_sim._studies.testbed.plan import FAULTS, SLOWDOWN, UNLIKE, Fault, WorkerPlan, draw_plan
from support.server import unavailable, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it follows processes through /proc")


@pytest.fixture
def peers():
    for name, balancer in balancers.BALANCERS.items():
        if not balancer.find():
            unavailable(f"{name} is not installed")


@contextmanager
def started(line, folder):
    (scratch := folder / "tmp").mkdir()
    command, env = [sys.executable, "-m", "mecbo_sim", "testbed", *line.split()], os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, cwd=folder, env=env, text=True, stdout=subprocess.PIPE) as child:
        try:
            yield child
        finally:
            child.kill()


def sheet(folder, name):
    with next(folder.glob(f"**/{name}.csv")).open() as file:
        return list(csv.DictReader(file))


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += [each for child in listing.read_text().split() for each in (child, *descendants(child))]
    return found


def is_alive(pid):
    with suppress(OSError):
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())  # a zombie has none
    return False


def test_every_contender_gets_the_same_stream_through_the_faults(peers, tmp_path):
    with started("faults --seconds 3 --at-once 5", tmp_path) as child:
        said = child.communicate(timeout=600)[0]
    assert child.returncode == 0
    is_isolated = bool(find_isolation()[0])
    assert ("narrowed" in said, "Running on loopback" in said) == (is_isolated, not is_isolated)
    requests = defaultdict(list)
    for row in sheet(tmp_path, "faults-requests"):
        requests[row["contender"]].append(row)
    assert list(requests) == ["mecbo embedded", "mecbo over HTTP", "nginx", "HAProxy", "HAProxy, weighted"]
    due_s = draw_plan(0, 3, UNLIKE, faults=True).arrivals_s
    for rows, shown in zip(requests.values(), sheet(tmp_path, "faults-delays"), strict=True):
        assert [float(row["due_s"]) for row in rows] == due_s.tolist()
        assert len({row["worker"] for row in rows} & set(UNLIKE)) >= 3
        assert int(shown["Lost"]) == sum(not row["worker"] for row in rows)
        assert float(shown["Mean (ms)"]) == pytest.approx(1000 * np.mean([float(r["delay_s"]) for r in rows]), rel=0.01)
    assert len(sheet(tmp_path, "claims")) == 7
    assert not list((tmp_path / "tmp").iterdir())


def test_killing_the_service_loses_no_request_and_a_missing_peer_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(balancers, "search_path", lambda: str(tmp_path))
    run_testbed(["outage"], seconds=6, loopback=True, out=tmp_path)
    said = " ".join(capsys.readouterr().out.split())
    assert "nginx is not installed, so it is skipped. On Debian, run: apt install nginx" in said
    assert "Running on loopback (as asked)" in said
    [row] = sheet(tmp_path, "outage-delays")
    assert int(row["Lost"]) == 0
    assert int(row["By local rule"]) > 0


@pytest.mark.parametrize(
    ("ending", "scenario", "awaited"),
    [(signal.SIGINT, "outage", {"serve"}), (signal.SIGKILL, "alike", {"serve", "haproxy"})],
    ids=["SIGINT", "SIGKILL"],
)
def test_nothing_outlives_it(ending, scenario, awaited, peers, tmp_path):
    def is_set_up():
        names = []
        for pid in descendants(child.pid):
            with suppress(OSError):
                names += Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        return awaited <= set(names)

    with started(f"{scenario} --seconds 600 --at-once 4", tmp_path) as child:
        wait_until(is_set_up, 600)
        family = descendants(child.pid)
        child.send_signal(ending)
        child.wait(120)
    wait_until(lambda: not any(map(is_alive, family)), 120)  # a namespace ends with its last process
    wait_until(lambda: not list((tmp_path / "tmp").iterdir()))


def test_each_fault_is_real_and_ends():
    plan = replace(draw_plan(0, 1, UNLIKE), workers=[WorkerPlan("w", 1, 0.08)])
    jpeg = plan.frames[len(plan.frames) // 2][100].jpeg
    with ExitStack() as stack:
        fleet = Fleet(stack, plan, [host := loopback_host(stack)])
        client = stack.enter_context(httpx.Client(base_url=host.url, trust_env=False))

        def took_s(timeout=120):
            began = time.monotonic()
            assert client.post("/", content=jpeg, timeout=timeout).json()["edges"] > 0
            return time.monotonic() - began

        @contextmanager
        def during(kind):
            fleet._switch(Fault(kind, "w", 0, 0), True)
            yield
            fleet._switch(Fault(kind, "w", 0, 0), False)

        with during("slowed"):
            wait_until(lambda: took_s() > 0.7 * SLOWDOWN * plan.workers[0].task_s)
        with during("frozen"), pytest.raises(httpx.ReadTimeout):
            took_s(timeout=0.5)
        assert took_s()
        with during("killed"), pytest.raises(httpx.TransportError):
            took_s()
        assert fleet._processes["w"].stdout.readline()
        assert took_s()


def test_the_seed_draws_the_stream_and_who_gets_which_fault():
    plans = [draw_plan(seed, 60, UNLIKE, task_s=0.01, faults=True) for seed in (0, 0, 1)]
    assert plans[0].faults == plans[1].faults != plans[2].faults
    assert plans[0].frames == plans[1].frames
    for plan in plans:
        assert {each.kind for each in plan.faults} == set(FAULTS)
        assert {each.worker for each in plan.faults} == set(UNLIKE)
        capacity = sum(each.slots / each.task_s for each in plan.workers)
        assert plan.arrivals_s.size == pytest.approx(0.5 * capacity * 60, rel=0.04)
