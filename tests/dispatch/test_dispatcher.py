"""The dispatcher's own promises, which hold with the service and with an embedded learner."""

import asyncio
import doctest
import subprocess
import sys
import threading
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import httpx
import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo.tasks import TasksProblem
from mecbo_api import AsyncDispatcher, Dispatcher
from mecbo_api._client.dispatch import dispatcher as dispatcher_module
from mecbo_api._client.dispatch import spreading

PROBLEM = {"kind": "tasks", "targets": ["a", "b", "c"]}


@pytest.fixture
def stored(http, deployment_id):
    return lambda: http.get(f"/deployments/{deployment_id}/history", params={"limit": 1000}).json()["items"]


@pytest.fixture
def served(server, deployment_id):
    """The deadline is long, so that a busy machine causes no fallback."""
    return {"server": server.url, "deployment": deployment_id, "deadline_s": 120}


@pytest.fixture(params=["embedded", "served"])
def where(request):
    return request.getfixturevalue("served") if request.param == "served" else {}


def test_it_learns_which_target_is_fast(make, where):
    with make.dispatcher(["a", "b", "c"], **where) as dispatcher:
        chosen = []
        for second in range(40):
            with dispatcher.task(time_s=second) as task:
                task.metrics["delay_s"] = 0.1 if task.target == "b" else 0.6
            chosen.append(task.target)
    assert chosen[20:].count("b") >= 18
    assert dispatcher.counts == (40, 0, 0, 0)


def test_the_block_is_timed_and_its_context_and_metrics_are_stored(make, served, stored):
    problem = PROBLEM | {"knobs": {"resolution": {"levels": [50, 100]}}}
    with make.dispatcher(problem, **served) as dispatcher:
        dispatcher.ready(120)
        with dispatcher.task(size=np.int64(7), unavailable={"a", "c"}) as task:
            began = time.perf_counter()
            time.sleep(0.05)
            task.metrics["accuracy"] = 0.63
            inside_s = time.perf_counter() - began
    [item] = stored()
    assert item["context"]["size"] == 7
    assert item["decision"] == {"target": "b", "knobs": task.knobs}
    assert item["feedback"]["metrics"] == task.metrics
    assert task.metrics["accuracy"] == 0.63
    assert task.metrics["delay_s"] >= inside_s


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (KeyError(), "error"),
        (TimeoutError(), "timeout"),
        (httpx.ReadTimeout(""), "timeout"),
        (subprocess.TimeoutExpired("", 1), "timeout"),
        (urllib.error.URLError(TimeoutError()), "timeout"),
    ],
)
def test_an_exception_is_reported_and_raised_again(error, outcome, make, served, stored):
    with make.dispatcher(PROBLEM, **served) as dispatcher, pytest.raises(type(error)), dispatcher.task():
        raise error
    assert [item["feedback"]["outcome"] for item in stored()] == [outcome]


def test_an_interrupt_blames_no_target():
    dispatcher = Dispatcher(["a"])
    with pytest.raises(KeyboardInterrupt), dispatcher.task() as task:
        raise KeyboardInterrupt
    assert task.outcome == "unmeasured"
    assert dispatcher.learner.status()["targets"]["a"]["in_flight"] == 0


def test_any_real_number_is_a_metric(make, where, stored):
    given = {"delay_s": Decimal("0.25"), "half": Fraction(1, 2), "long": np.longdouble(2), "short": np.float32(4)}
    with make.dispatcher(PROBLEM, **where) as dispatcher, dispatcher.task(size=Decimal(9)) as task:
        task.metrics |= given
    assert dispatcher.counts == (1, 0, 0, 0)
    if where:
        assert stored()[0]["feedback"]["metrics"] == {"delay_s": 0.25, "half": 0.5, "long": 2, "short": 4}


@pytest.mark.parametrize("bad", [float("nan"), "slow", object()], ids=["nan", "text", "object"])
def test_bad_feedback_costs_neither_other_feedback_nor_a_decision(bad, where, http, deployment_id, caplog):
    with Dispatcher(PROBLEM, flush_after_s=120, **where) as dispatcher:
        tasks = [dispatcher.begin() for _ in range(3)]
        tasks[1].metrics["delay_s"] = bad
        for task in tasks:
            task.end()
        with dispatcher.task():
            pass
        assert dispatcher.flush(120)
    assert dispatcher.counts == (4, 0, 0, 1)
    assert "feedback was dropped" in caplog.text
    learned = http.get(f"/deployments/{deployment_id}").json()["learned"] if where else dispatcher.learner.status()
    assert [each["in_flight"] for each in learned["targets"].values()] == [0, 0, 0]


def test_a_bad_context_sends_the_task_by_the_local_rule_and_says_why(make, where, caplog):
    with make.dispatcher(PROBLEM, **where) as dispatcher:
        assert [dispatcher.begin(size=size).fallback for size in (-1, 1)] == [True, False]
    assert "size" in caplog.text


def test_the_local_rule_avoids_a_drained_target(where, http, deployment_id):
    if where:
        http.post("/deployments", json={"id": deployment_id, "problem": PROBLEM})
        http.post(f"/deployments/{deployment_id}/controls", json={"action": "drain", "target": "a"})
    with Dispatcher(PROBLEM, **where) as dispatcher:
        assert dispatcher.ready(120)
        if not where:
            dispatcher.learner.control("drain", target="a")
        held = [dispatcher.begin(size=-1) for _ in range(4)]
    assert [(task.target, task.fallback) for task in held] == [("b", True), ("c", True)] * 2


def test_a_retry_goes_elsewhere_and_each_try_is_reported(make, served, stored):
    tried = []

    def work(task):
        tried.append(task.target)
        if len(tried) < 3:
            raise OSError
        return "done"

    with make.dispatcher(PROBLEM, **served) as dispatcher:
        assert dispatcher.run(work, size=5) == "done"
    assert sorted(tried) == ["a", "b", "c"]
    told = [(item["decision"]["target"], item["context"]["size"], item["feedback"]["outcome"]) for item in stored()]
    assert told == list(zip(tried, [5] * 3, ["error", "error", "ok"], strict=True))


@pytest.mark.parametrize(
    ("options", "tries"),
    [({"attempts": 2}, 2), ({"attempts": 9}, 3), ({"retry_on": KeyError}, 1), ({"unavailable": ["a"]}, 2)],
)
def test_retries_end_with_the_last_error(options, tries, make):
    def work(task):
        raise OSError(task.target)

    with make.dispatcher(PROBLEM) as dispatcher, pytest.raises(OSError, match=r"^[abc]$"):
        dispatcher.run(work, **options)
    assert dispatcher.counts.tasks == tries


def test_threads_share_it_and_every_task_is_credited_to_its_own_decision(where, stored):
    def work(number):
        with dispatcher.task(size=number + 1) as task:
            task.metrics["number"] = number + 1

    with Dispatcher(PROBLEM, **where) as dispatcher, ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(120)))
        assert dispatcher.flush(120)
    assert dispatcher.counts == (120, 0, 0, 0)
    if where:
        told = sorted((item["context"]["size"], item["feedback"]["metrics"]["number"]) for item in stored())
        assert told == [(number, number) for number in range(1, 121)]
    else:
        assert [each["in_flight"] for each in dispatcher.learner.status()["targets"].values()] == [0, 0, 0]


def test_a_timeout_around_the_block_is_a_timeout(served, stored):
    async def main():
        async with AsyncDispatcher(PROBLEM, **served) as dispatcher:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(None) as limit, dispatcher.task():
                    limit.reschedule(0)
                    await asyncio.sleep(120)

    asyncio.run(main())
    assert [item["feedback"]["outcome"] for item in stored()] == ["timeout"]


def test_a_task_cancelled_before_its_decision_is_not_left_in_flight(served, http, deployment_id):
    async def main():
        async with AsyncDispatcher(PROBLEM, **served) as dispatcher:
            await dispatcher.ready(120)
            asking = asyncio.create_task(dispatcher.begin())
            await asyncio.sleep(0)
            asking.cancel()
            with pytest.raises(asyncio.CancelledError):
                await asking
            assert await dispatcher.flush(120)

    asyncio.run(main())
    deployment = http.get(f"/deployments/{deployment_id}").json()
    assert deployment["suggestions"] == 1
    assert [each["in_flight"] for each in deployment["learned"]["targets"].values()] == [0, 0, 0]


def test_a_saved_learner_goes_on_in_another_dispatcher(tmp_path):
    first = Dispatcher(Learner(PROBLEM, "round-robin"))
    with first.task() as task:
        assert task.target == "a"
    first.learner.save(tmp_path / "camera.mecbo")
    assert Dispatcher(Learner.load(tmp_path / "camera.mecbo")).begin().target == "b"


def test_an_embedded_learner_may_gain_and_lose_targets():
    dispatcher = Dispatcher(Learner(PROBLEM, "least-outstanding"))
    dispatcher.learner.change_problem(PROBLEM | {"targets": ["new", "b", "c"]})
    held = [dispatcher.begin() for _ in range(9)]
    assert {task.target for task in held} == {"b", "c"}
    assert dispatcher.counts.fallbacks == 1


def test_a_generator_that_is_collected_while_the_learner_decides_blocks_nothing(monkeypatch):
    def stream():
        with dispatcher.task():
            yield

    def stamp(self, context, now_s):
        abandoned.close()  # as the garbage collector may, at any allocation
        return context | {"time_s": now_s}

    dispatcher = Dispatcher(["a"])
    next(abandoned := stream())
    monkeypatch.setattr(TasksProblem, "stamp", stamp)
    thread = threading.Thread(target=lambda: dispatcher.begin().end(), daemon=True)
    thread.start()
    thread.join(120)
    assert not thread.is_alive()
    assert dispatcher.flush()
    assert dispatcher.learner.status()["targets"]["a"]["in_flight"] == 0


@pytest.mark.parametrize("closed", [np.array(["a", "c"]), {"a": 1, "c": 1}.keys()], ids=["array", "keys"])
def test_any_collection_names_unavailable_targets(closed):
    def work(task):
        raise OSError(task.target, task.fallback)

    with pytest.raises(OSError, match=r"b\] False"):
        Dispatcher(PROBLEM).run(work, unavailable=closed)


def test_no_task_waits_for_a_kernel_to_compile():
    script = """
import gc, numba, mecbo_api
def compiled():
    return sum(len(each.signatures) for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))
dispatcher = mecbo_api.Dispatcher(["a", "b"])
before = compiled()
for number in range(80):
    with dispatcher.task(size=number + 1, device="cam", features={"objects": number}) as task:
        task.metrics["delay_s"], task.outcome = 1 + 9 * (number > 50), ("ok", "ok", "error", "timeout")[number % 4]
assert compiled() == before > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)


@pytest.mark.parametrize(
    ("problem", "options", "error", "cause"),
    [
        ("http://127.0.0.1:8000", {}, TypeError, "server="),
        ([], {}, InvalidInput, "targets"),
        (["a", "a"], {}, InvalidInput, "repeated"),
        ({"kind": "convex", "lower": [0], "upper": [1], "constraints": 1}, {}, InvalidInput, "'tasks'"),
        (["a"], {"deployment": "d"}, ValueError, "together"),
        (["a"], {"server": "127.0.0.1", "deployment": "d"}, ValueError, "url"),
        (["a"], {"server": "http://127.0.0.1:8000", "deployment": "a/b"}, ValueError, "deployment"),
        (["a"], {"deadline_s": 0}, ValueError, "deadline_s"),
        (["a"], {"max_queued": 0}, ValueError, "max_queued"),
    ],
)
def test_bad_arguments_are_named(problem, options, error, cause):
    with pytest.raises(error, match=cause):
        Dispatcher(problem, **options)


@pytest.mark.parametrize(
    ("context", "error", "cause"),
    [
        ({"bytes": 1}, TypeError, "'bytes' is no field"),
        ({"unavailable": "a"}, InvalidInput, "must be a list"),
        ({"unavailable": ["a", "b", "c"]}, InvalidInput, "leaves no target"),
    ],
)
def test_a_mistake_in_the_call_is_raised(context, error, cause):
    with pytest.raises(error, match=cause):
        Dispatcher(PROBLEM).begin(**context)


@pytest.mark.parametrize("module", [dispatcher_module, spreading])
def test_the_examples_in_the_docstrings_run(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)
