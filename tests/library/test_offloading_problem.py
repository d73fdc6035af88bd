"""Definitions, contexts and feedback that an offloading problem refuses, and how it says so."""

import math

import pytest

from mecbo import InvalidInput, Learner
from support.toy_cell import device, problem

ACTION = {"target": "local", "power_w": 1.0, "cpu_hz": 1e9}
BUDGET = {"id": "wait", "metric": "delay_s", "average": 1}


def with_power(**limits):
    return problem(device("a", power_w=limits))


def assert_refused(call, field, words):
    with pytest.raises(InvalidInput) as refusal:
        call()
    assert refusal.value.field == field
    assert words in refusal.value.cause
    str(refusal.value).encode()


@pytest.mark.parametrize(
    ("definition", "field", "words"),
    [
        (with_power(min=2, max=1), "devices[0].power_w.min", "at most max"),
        (with_power(max=0), "devices[0].power_w.max", "above zero"),
        (with_power(min=-1, max=1), "devices[0].power_w.min", "above zero"),
        (with_power(max=math.inf), "devices[0].power_w.max", "finite"),
        (with_power(max="1"), "devices[0].power_w.max", "number"),
        (with_power(min=1), "devices[0].power_w.max", "required"),
        (with_power(maxx=1), "devices[0].power_w.maxx", "not a known field"),
        (with_power(levels=[]), "devices[0].power_w.levels", "at least 1"),
        (with_power(levels=[1, 0]), "devices[0].power_w.levels[1]", "above zero"),
        (with_power(levels=[1, 1.0]), "devices[0].power_w.levels", "repeated"),
        (with_power(levels=[1], max=1), "devices[0].power_w.levels", "in place of"),
        (problem() | {"devices": []}, "devices", "at least 1"),
        (problem("a", "a"), "devices", "'a' is repeated"),
        (problem(""), "devices[0].id", "at least 1"),
        (problem("x" * 129), "devices[0].id", "at most 128"),
        (problem("a\0"), "devices[0].id", "printable"),
        (problem("\ud800"), "devices[0].id", "surrogate"),
        (problem(stations=["local"]), "stations", "'local'"),
        (problem(stations=["s", "s"]), "stations", "'s' is repeated"),
        (problem(device("a", targets=["west"])), "devices[0].targets", "no station 'west'"),
        (problem(device("a", targets=[])), "devices[0].targets", "at least 1"),
        (problem(station=["s"]), "station", "not a known field"),
        (problem(*map(str, range(500)), stations=map(str, range(201))), "devices", "at most 100000"),
        (problem(budgets=[BUDGET, BUDGET]), "budgets", "repeated"),
        (problem(budgets=[BUDGET | {"devices": ["z"]}]), "budgets[0].devices", "no device 'z'"),
        (problem(guardrail={"baseline": {"a": ACTION}}), "guardrail.baseline.b", "required"),
        (problem("a", guardrail={"baseline": {"a": ACTION | {"cpu_hz": 2e9}}}), "guardrail.baseline.a.cpu_hz", "range"),
    ],
)
def test_bad_definitions(definition, field, words):
    assert_refused(lambda: Learner(definition, "random"), f"problem.{field}", words)


@pytest.mark.parametrize(
    ("context", "field", "words"),
    [
        ({"devices": {"z": {}}}, "devices", "no device 'z'"),
        ({"devices": {"a": {"bits": -1}}}, "devices.a.bits", "at least 0"),
        ({"devices": {"a": {"cycles": math.nan}}}, "devices.a.cycles", "finite"),
        ({"devices": {"a": {"bytes": 1}}}, "devices.a.bytes", "not a known field"),
        ({"devices": {"a": {"idle": 1}}}, "devices.a.idle", "boolean"),
        ({"devices": {"a": {"signal_dbm": {"local": -80}}}}, "devices.a.signal_dbm", "no station 'local'"),
        ({"unavailable": ["local"]}, "unavailable", "no station 'local'"),
        ({"unavailable": ["far"]}, "unavailable", "device 'b'"),
    ],
)
def test_bad_contexts_use_no_slot(context, field, words):
    learner = Learner(problem("a", device("b", targets=["far"])), "random")
    assert_refused(lambda: learner.suggest(context), f"context.{field}", words)
    assert learner.suggest().slot == 0


@pytest.mark.parametrize(
    ("feedback", "field", "words"),
    [
        ({"costs": 1}, "costs", "not a known field"),
        ({"devices": {"z": {"cost": 1}}}, "devices", "no device 'z'"),
        ({"devices": {"a": {"delay_s": -1}}}, "devices.a.delay_s", "at least 0"),
        ({"applied": {"z": ACTION}}, "applied", "no device 'z'"),
        ({"applied": {"a": {"target": "west"}}}, "applied.a.target", "no station 'west'"),
        ({"applied": {"a": ACTION | {"cpu_hz": 0}}}, "applied.a.cpu_hz", "above zero"),
        ({"applied": {"b": {"target": "near"}}}, "applied.b.power_w", "idle"),
    ],
)
def test_bad_feedback_leaves_the_suggestion_open(feedback, field, words):
    learner = Learner(problem(), "random")
    answer = learner.suggest({"devices": {"b": {"idle": True}}})
    assert_refused(lambda: learner.observe(answer, cost=1, **feedback), field, words)
    learner.observe(answer, cost=1)


def test_min_defaults_to_a_tenth_of_max():
    learner = Learner(with_power(max=2), "mab")
    powers = [learner.suggest().decision["a"]["power_w"] for _ in range(60)]
    assert (min(powers), max(powers)) == (0.2, 2)


def test_any_printable_name_comes_back_as_given():
    names = ["<script>", "=1+1", "'; --", "摄像头 📷", "array", "local"]
    decision = Learner(
        problem(*(device(name, targets=["Local"]) for name in names), stations=["Local"]), "bco"
    ).suggest()
    assert {name: action["target"] for name, action in decision.decision.items()} == dict.fromkeys(names, "Local")
