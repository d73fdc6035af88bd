"""Logs of past tasks, as tables. Access logs are tested with the programs that write them."""

import gzip
import json
import re
from contextlib import suppress

import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import read_problem

PLAIN = {"kind": "tasks", "targets": ["local", "edge-1", "cloud"]}
FULL = PLAIN | {
    "knobs": {"resolution": {"levels": [30, 50]}, "model": {"choices": ["nano", "none"], "targets": ["cloud"]}},
    "cost": {"delay_s": 1, "energy_j": 0.2},
    "budgets": [{"id": "right", "metric": "accuracy", "at_least": 0.5}],
}
HEADER = "time,target,resolution,model,outcome,delay_s,energy_j\n"
LOG = HEADER + "10.5,cloud,50,nano,ok,0.25,2\n9,local,30,,timeout,3,\n"


def read(text, problem=FULL, **choices):
    return read_problem(problem).read_log(text.encode() if isinstance(text, str) else text, **choices)


def test_each_row_is_a_task_in_the_shapes_of_json_calls():
    header = "Time,Device,size,features.scene,features.objects,targets.edge-1.load,unavailable,Target,"
    header += "knobs.resolution,model,delay (ms),energy_mj,accuracy,metrics.fps,host\n"
    log = read(header + '2024-03-14 09:00:00.25,cam,81234,night,7,0.5,"local, EDGE-1",Cloud,50.0,none,210,80,0.6,9,a\n')
    assert log[0].context == {
        "time_s": 1710406800.25,
        "device": "cam",
        "size": 81234,
        "features": {"scene": "night", "objects": 7},
        "targets": {"edge-1": {"load": 0.5}},
        "unavailable": ["local", "edge-1"],
    }
    assert repr(log[0].decision) == repr({"target": "cloud", "knobs": {"resolution": 50, "model": "none"}})
    metrics = {"delay_s": 0.21, "energy_j": 0.08, "accuracy": 0.6, "fps": 9}
    assert log[0].feedback == {"outcome": "ok", "metrics": metrics}
    assert log.reading.passed_over == ["host"]
    assert "'delay (ms)' was converted from ms to s." in log.reading.notes


def test_tasks_are_put_in_order_and_a_failed_one_needs_no_cost():
    first, last = read(LOG)
    assert (first.age, first.context, first.decision["knobs"]) == (1, {"time_s": 9}, {"resolution": 30})
    assert first.feedback == {"outcome": "timeout", "metrics": {"delay_s": 3}}
    assert last.age == 0


def test_columns_and_names_can_be_chosen():
    text = "at,node,latency_ms,rt,objects,status\n2024-03-14 09:00,10.0.0.5,250,300,3,503\n"
    with pytest.raises(InvalidInput, match=r"holds only 'at, node, .*; choose with --column target=TITLE"):
        read(text, PLAIN)
    columns, aliases = {"target": "node", "features.n": "5"}, {"10.0.0.5": "edge-1"}
    for delay, expected in (({"delay_s": "latency_ms"}, 0.25), ({"delay_ms": "rt"}, 0.3), ({"delay_s": "rt"}, 300)):
        (task,) = read(text, PLAIN, columns=columns | delay, aliases=aliases)
        assert task.feedback == {"outcome": "error", "metrics": {"delay_s": expected}}
        assert (task.decision["target"], task.context["features"]) == ("edge-1", {"n": 3})


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"columns": {"delya_s": "time"}}, "'delya_s' is not read from this file"),
        ({"columns": {"delay_s": "latency"}}, "has no column 'latency', but only 'time, target"),
        ({"columns": {"delay_s": "6", "delay_ms": "7"}}, "is chosen twice"),
        ({"aliases": {"x": "fog"}}, "alias: there is no target 'fog'"),
    ],
)
def test_a_wrong_choice_is_refused(choices, message):
    with pytest.raises(InvalidInput, match=re.escape(message)):
        read(LOG, **choices)


def test_a_knob_may_be_named_like_a_field():
    (task,) = read(
        "Timestamps,target,size,knobs.size,metrics.delay_s\n2024-03-14,local,9,2,1\n",
        PLAIN | {"knobs": {"size": {"levels": [1, 2]}}},
    )
    assert (task.context["size"], task.decision["knobs"]) == (9, {"size": 2})


def test_a_task_is_learned_once_but_its_twin_is_another_task():
    learner, row = Learner(FULL), "11,cloud,50,nano,ok,0.25,2\n"
    assert learner.learn_log((LOG + row).encode()) == 3
    assert learner.learn_log(gzip.compress(LOG.replace(",", ";").replace(".", ",").encode("utf-16"))) == 0
    assert learner.learn_log((HEADER + row * 2).encode()) == 1


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("11,fog,30,,ok,1,1", "column 'target': there is no target 'fog'"),
        ("11,cloud,30,,ok,1,1", "column 'model': has no value, but 'cloud' has the knob 'model'"),
        ("11,cloud,30,nanö,ok,1,1", "column 'model': there is no choice 'nanö'; if its letters look wrong"),
        ("11,cloud,30,nano.,ok,1,1", "column 'model': there is no choice 'nano.'"),
        ("11,local,30,,50.4,1,1", "column 'outcome': must be ok, timeout, error or an HTTP status"),
        ("11,local,high,,ok,1,1", "column 'resolution': 'high' is not a number"),
        ("11,local,30,,fine,1,1", "column 'outcome': must be ok, timeout, error or an HTTP status"),
        ("11,local,30,,ok,-1,1", "column 'delay_s': must be at least 0"),
        ("11,local,30,,ok,1,", "column 'energy_j': has no value, but the cost weighs it"),
        (",local,30,,ok,1,1", "column 'time': has no value"),
    ],
)
def test_one_bad_row_refuses_the_file(row, message):
    learner = Learner(FULL)
    with pytest.raises(InvalidInput, match=re.escape(f"log, row 4, {message}")):
        learner.learn_log(f"{LOG}{row}\n".encode())
    assert learner.learn_log(LOG.encode()) == 2


def test_a_choice_that_is_no_longer_listed_is_learned_from_and_named():
    log = read(text := LOG + "11,cloud,30,huge,ok,1,1\n")
    assert log[-1].decision["knobs"]["model"] == "huge"
    assert "does not list, such as 'huge'" in str(log.reading)
    learner = Learner(FULL)
    assert learner.learn_log(text.encode()) == 3
    assert {learner.suggest({"unavailable": ["local", "edge-1"]}).decision["knobs"]["model"] for _ in range(9)} <= {
        "nano",
        "none",
    }


def test_statuses_as_programs_write_them_and_tasks_that_got_none():
    statuses = {"200.0": "ok", "404 Not Found": "ok", "504.0": "timeout", "000": "error", "-1": "error", "": "error"}
    log = read("time,target,delay_s,status\n" + "".join(f"{k},local,1,{s}\n" for k, s in enumerate(statuses)), PLAIN)
    assert [task.feedback["outcome"] for task in log] == list(statuses.values())
    assert "1 task(s) have no HTTP status" in str(log.reading)
    words = read("time,target,delay_s,outcome\n1,local,1,\n2,local,1,Failed\n", PLAIN)
    assert [task.feedback["outcome"] for task in words] == ["ok", "error"]


def test_what_was_assumed_is_said():
    text = "time,target,delay_s,failed,features.n\n1,local,1,true,7\n2,local,1,false,#DIV/0!\n"
    said = str(read(text, PLAIN | {"budgets": FULL["budgets"]}).reading)
    for part in (
        "every task counts as ok",
        "read as words, since it holds '#DIV/0!'",
        "No column was found for 'accuracy'",
    ):
        assert part in said


def test_names_may_hold_commas_dots_and_any_printable_letter():
    problem = {"kind": "tasks", "targets": ["a,b", "10.0.0.5"]}
    header = "time,target,delay_s,targets.10.0.0.5.gpu.load,features.place,unavailable\n"
    log = read(header + '1,10.0.0.5,1,0.5,東京\u3000駅,"a,b"\n2,10.0.0.5,1,,,[]\n3,"a,b",1,,,[\'10.0.0.5\']\n', problem)
    assert [task.context.get("unavailable") for task in log] == [["a,b"], None, ["10.0.0.5"]]
    assert log[0].context["targets"] == {"10.0.0.5": {"gpu.load": 0.5}}
    assert log[0].context["features"] == {"place": "東京\u3000駅"}


def test_lines_of_json_lose_no_field_and_no_line_without_a_word():
    lines = [json.dumps({"time": 1e9 + k, "target": "local", "delay_s": 1, "features": {"n": k}}) for k in range(120)]
    lines += [lines[0][:30], json.dumps({"time": 2e9, "target": "cloud", "delay_s": 0, "outcome": "error"})]
    log = read("\n".join(lines), PLAIN)
    assert (log[7].context["features"], log[-1].feedback["outcome"]) == ({"n": 7}, "error")
    assert "Left out 1 line(s) that hold no whole request, from row 121" in str(log.reading)
    assert "taken as its request's end" in str(log.reading)


def test_limits():
    with pytest.raises(InvalidInput, match="100,001 tasks, past the limit of 100,000"):
        read("time,target,delay_s\n" + "1,local,1\n" * 100_001, PLAIN)
    with pytest.raises(InvalidInput, match=r"log\.metrics: must have at most 64"):
        read(f"time,target,delay_s{''.join(f',metrics.{k}' for k in range(64))}\n1,local{',1' * 65}\n", PLAIN)
    with pytest.raises(InvalidInput, match=r"row 2, context\.device"):
        read(f"time,target,delay_s,device\n1,local,1,{'x' * 129}\n", PLAIN)


@pytest.mark.parametrize("best", PLAIN["targets"])
def test_the_first_suggestions_use_the_log(best):
    rng, learner = np.random.default_rng(0), Learner(PLAIN)
    targets = rng.choice(PLAIN["targets"], 90)
    rows = (f"{10 * t},{to},{(0.1 if to == best else 0.4) * rng.lognormal(0, 0.1)}\n" for t, to in enumerate(targets))
    learner.learn_log(("time,target,delay_s\n" + "".join(rows)).encode())
    assert learner.suggest({"time_s": 1000}).decision["target"] == best


@pytest.mark.parametrize(
    "clean",
    [
        LOG.replace("resolution", "features.a,targets.cloud.b,unavailable,resolution").replace(",50", ",x,1,local,50"),
        '::1 - - [14/Mar/2024:09:00:00 +0000] "GET / HTTP/1.1" 200 upstream=local, cloud urt=0.1, 0.2\n' * 2,
        '{"msec": 1710406800.125, "upstream_addr": "cloud", "upstream_response_time": "0.2"}\n' * 2,
        "h[1]: ::1:2 [14/Mar/2024:09:00:00.125] web web/cloud 0/0/1/2/3 200 9 - - ---- 1/1/0/0/0 0/0\n" * 2,
    ],
    ids=["table", "nginx", "json", "haproxy"],
)
def test_a_damaged_log_is_read_or_refused_but_never_crashes(clean):
    rng, problem, alphabet, passed = np.random.default_rng(0), read_problem(PLAIN), b'",;\t\r\n .-/:=019#[{\xff', 0
    for _ in range(200):
        data = bytearray(clean.replace(",30", ",,,,30").encode())
        for place in rng.integers(len(data) - 4, size=2):
            data[place : place + rng.integers(3)] = [alphabet[rng.integers(len(alphabet))]]
        with suppress(InvalidInput):
            for task in problem.read_log(bytes(data)):
                problem.read_context(task.context)
            passed += 1
    assert 0 < passed < 200
