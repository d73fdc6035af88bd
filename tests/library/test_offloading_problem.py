"""Definitions, contexts and feedback that an offloading problem refuses, and how it says so."""

import math
from itertools import product

import numpy as np
import pytest

from mecbo import InvalidInput, Learner, Suggestion
from mecbo.hosting import read_problem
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
        (problem(capacity={"local": 1}), "capacity", "no station 'local'"),
        (problem(capacity={"near": -1}), "capacity.near", "at least 0"),
        (problem(capacity={"near": 1.5}), "capacity.near", "integer"),
        (problem(switch_cost=-1), "switch_cost", "at least 0"),
        (problem(failure_cost="dear"), "failure_cost", "number"),
        (problem({"id": "a"}, guardrail={"baseline": {"a": ACTION}}), "guardrail.baseline.a.power_w", "no such knob"),
        (problem("a", guardrail={"baseline": {"a": {"target": "far"}}}), "guardrail.baseline.a.power_w", "required"),
        (
            problem("a", capacity={"far": 0}, guardrail={"baseline": {"a": ACTION | {"target": "far"}}}),
            "guardrail.baseline",
            "whose capacity is 0",
        ),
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


def bare(name, *targets):
    return {"id": name, "targets": list(targets)}


def test_a_device_has_fields_only_for_the_knobs_that_it_has():
    space = read_problem(problem({"id": "a"}, {"id": "b", "cpu_hz": {"max": 2}})).space
    decision = space.decision(np.ones(2, bool), np.array([1, 0]), np.ones(2), np.full(2, 5.0))
    assert decision == {"a": {"target": "near"}, "b": {"target": "local", "cpu_hz": 2}}
    assert space.decision_arrays(decision).cpu_hz.tolist() == [1, 2]


def test_a_slot_without_room_names_the_devices_that_compete():
    devices = bare("a", "near"), bare("b", "near", "far"), bare("c", "far"), bare("d", "local", "near")
    definition = read_problem(problem(*devices, capacity={"near": 1, "far": 1}))
    words = "'a', 'b', 'c' can only run on 'near', 'far', with room for 2 of the 3"
    assert_refused(lambda: definition.read_context({}), "capacity", words)
    definition.read_context({"devices": {"c": {"idle": True}}})


@pytest.mark.parametrize("seed", range(25))
def test_room_and_the_nearest_decision_agree_with_trying_every_decision(seed):
    rng, names = np.random.default_rng(seed), ["local", "x", "y", "z"]
    options = [rng.choice(4, rng.integers(1, 3), replace=False, p=[0.1, 0.3, 0.3, 0.3]) for _ in range(5)]
    seats = rng.integers(0, 4, 3).tolist()
    devices = [bare(f"d{m}", *(names[n] for n in each)) for m, each in enumerate(options)]
    definition = read_problem(problem(*devices, stations=names[1:], capacity=dict(zip("xyz", seats, strict=True))))
    fitting = [each for each in product(*options) if (np.bincount(each, minlength=4)[1:] <= seats).all()]
    if not fitting:
        assert_refused(lambda: definition.read_context({}), "capacity", "no decision can comply")
        return
    wish = np.array([each[0] for each in options])
    nearest = definition.within_capacity(definition.read_context({}), wish)
    assert tuple(nearest) in fitting
    assert (nearest != wish).sum() == min((wish != each).sum() for each in fitting)


@pytest.mark.parametrize(
    ("feedback", "field", "words"),
    [
        ({"devices": {"a": {"failed": True, "cost": 1}}}, "devices.a.cost", "failure_cost"),
        ({"devices": {"b": {"failed": True}}}, "devices.b.failed", "idle"),
        ({"applied": {"a": {"power_w": 1}}}, "applied.a.power_w", "no such knob"),
    ],
)
def test_bad_feedback_on_failures_and_missing_knobs(feedback, field, words):
    definition, made = read_problem(problem({"id": "a"}, "b")), Suggestion(0, {}, {"a": {"target": "near"}})
    assert_refused(lambda: definition.read_feedback({"cost": 1, **feedback}, made), field, words)


def test_a_slot_costs_what_was_told_and_the_failure_cost_of_each_lost_task():
    made = Suggestion(0, {}, dict.fromkeys("ab", ACTION))
    feedback = {"cost": 1.5, "devices": {"a": {"failed": True}, "b": {"failed": False}}}
    for parts, cost, charge in (({"failure_cost": 7}, 8.5, 7), ({}, 1.5, 20)):
        definition = read_problem(problem(**parts))
        assert definition.cost(definition.read_feedback(feedback, made)) == cost
        assert definition.charge(usual=2) == charge
