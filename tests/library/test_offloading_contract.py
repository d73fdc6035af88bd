"""How every registered offloading controller must learn, beyond what `check_controller` asks of any controller."""

import copy
import json

import numpy as np
import pytest

from mecbo import InvalidInput, Learner
from mecbo._core.state import decode_state, encode_state
from mecbo.hosting import KINDS, controller_class
from support.toy_cell import (
    PRICES,
    assert_permitted,
    cost_of,
    decisions,
    device,
    measured,
    peek,
    play,
    problem,
    random_log,
    share_on,
    tasks,
)

CELL = problem()
CONTROLLERS = list(KINDS["offloading"].controllers)
# The contract holds at any effort, so controllers that have these options spend less of it here.
THRIFT = {"window": 30, "fit_starts": 1, "search_starts": 1, "iterations": 1}
# Drawing at random puts a third of the tasks on the best target.
LEARNED = 0.55

every_controller = pytest.mark.parametrize("kind", CONTROLLERS)
every_learner = pytest.mark.parametrize("kind", [kind for kind in CONTROLLERS if kind != "random"])


def build(kind, definition=CELL, seed=3):
    known = controller_class("offloading", kind).options_type.model_fields
    return Learner(definition, {"kind": kind} | {key: THRIFT[key] for key in THRIFT if key in known}, seed=seed)


def saved(learner):
    return encode_state(learner._controller.save())


def restored(kind, definition, state, next_slot):
    learner = build(kind, definition)
    learner._controller.load(decode_state(state))
    learner._next_slot = next_slot
    return learner


def assert_same_state(first, second):
    np.testing.assert_equal(decode_state(first), decode_state(second))


def mean_cost(answers):
    return np.mean([cost_of(answer.decision) for answer in answers])


@pytest.fixture(scope="module")
def runs():
    return {}


@pytest.fixture
def lesson(kind, runs):
    """The answers of 100 ordinary slots, and the state after them."""
    if kind not in runs:
        learner = build(kind)
        runs[kind] = play(learner, CELL, 100), saved(learner)
    return runs[kind]


@pytest.fixture
def taught(kind, lesson):
    return restored(kind, CELL, lesson[1], 100)


# Learning


@every_learner
def test_learns_the_best_target_and_spends_less(kind, lesson):
    late = lesson[0][60:]
    assert share_on("near", late) > LEARNED
    assert mean_cost(late) < 0.7 * mean_cost(peek(build("random"), CELL, 300))


@every_learner
@pytest.mark.parametrize("factor", [1e9, 1e-12])
def test_the_unit_of_cost_does_not_matter(kind, factor, lesson):
    answers = play(build(kind), CELL, 100, lambda slot, cost: cost * factor)
    assert mean_cost(answers[60:]) < 1.15 * mean_cost(lesson[0][60:])


@every_learner
@pytest.mark.parametrize(
    "report",
    [
        pytest.param(lambda slot, cost: cost - 30, id="all negative"),
        pytest.param(lambda slot, cost: {0: 0.0, 1: -1.0}.get(slot, cost), id="zero, then negative"),
        pytest.param(lambda slot, cost: cost * 1e6 if slot == 0 else cost, id="wild"),
    ],
)
def test_learns_after_awkward_first_costs(kind, report):
    assert share_on("near", play(build(kind), CELL, 100, report)[60:]) > LEARNED


@every_learner
def test_is_back_within_20_slots_of_a_wild_cost(kind, lesson, taught):
    answers = play(taught, CELL, 40, lambda slot, cost: cost * 1e6 if slot == 100 else cost)
    assert mean_cost(answers[20:]) < 1.25 * mean_cost(lesson[0][60:])


@every_learner
def test_leaves_a_target_that_turns_bad(kind, taught):
    assert share_on("near", play(taught, CELL, 120, prices=PRICES | {"near": 20.0})[90:]) < 0.3


@every_learner
def test_learns_from_late_lost_and_shuffled_feedback(kind):
    learner, rng, due, answers = build(kind), np.random.default_rng(0), {}, []
    for slot in range(140):
        answers.append(learner.suggest(tasks(CELL)))
        if rng.random() > 0.2:
            due.setdefault(slot + int(rng.integers(10)), []).append(answers[-1])
        for answer in reversed(due.pop(slot, [])):
            learner.observe(answer, cost=measured(answer))
    assert share_on("near", answers[100:]) > LEARNED


@every_learner
def test_credits_what_was_applied_and_not_what_was_suggested(kind):
    learner, rng = build(kind), np.random.default_rng(0)
    for _ in range(70):
        answer = learner.suggest(tasks(CELL))
        # Whatever was suggested, the devices go elsewhere: crediting the suggestion would teach the reverse.
        applied = {
            name: {"target": str(rng.choice([t for t in PRICES if t != action["target"]])), "power_w": 1, "cpu_hz": 1e9}
            for name, action in answer.decision.items()
        }
        learner.observe(answer, cost=cost_of(applied), applied=applied)
    assert share_on("near", peek(learner, CELL, 30)) > 0.45


@every_learner
def test_first_suggestions_use_the_logs(kind):
    learner = build(kind)
    assert learner.learn_log(random_log(30, PRICES | {"local": 8.0, "far": 8.0})) == 30
    assert share_on("near", peek(learner, CELL, 40)) > share_on("near", peek(build(kind), CELL, 40)) + 0.1


@every_learner
def test_learns_from_decisions_outside_the_range_but_never_suggests_them(kind):
    learner = build(kind)
    learner.learn_log(random_log(60, power=(1.5, 3.0)))
    answers = peek(learner, CELL, 20)
    assert share_on("near", answers) > 0.45
    wild = {"a": {"target": "far", "power_w": 1e100, "cpu_hz": 0}, "b": {"target": "local", "cpu_hz": 1e-100}}
    learner.observe(learner.suggest(tasks(CELL)), cost=5.0, applied=wild)
    for answer in answers + play(learner, CELL, 12):
        assert_permitted(answer.decision, CELL)


@every_learner
def test_goes_on_learning_past_empty_and_huge_tasks(kind):
    learner = build(kind)
    for odd in ({"bits": 0, "cycles": 0}, {"bits": 1e16, "cycles": 1e18}):
        play(learner, CELL, 1, context=tasks(CELL, a=odd))
        play(learner, CELL, 4)
    assert share_on("near", play(learner, CELL, 90)[50:]) > LEARNED


# Valid decisions


@every_controller
@pytest.mark.parametrize(
    "definition",
    [
        pytest.param(problem(stations=[]), id="no stations"),
        pytest.param(problem(device("a", targets=["far"]), device("b", targets=["local", "near"])), id="targets"),
        pytest.param(
            problem(device("a", power_w={"levels": [0.7, 0.1 + 0.2, 1 / 9]}), device("b", cpu_hz={"levels": [3e8]})),
            id="levels",
        ),
        pytest.param(problem(device("a", power_w={"min": 0.1 + 0.2, "max": 0.9}), "b"), id="ends that round"),
        pytest.param(
            problem(device("a", power_w={"min": 0.3, "max": 0.3}, cpu_hz={"levels": [1e9]}, targets=["near"])),
            id="all pinned",
        ),
        pytest.param(problem(device("a", power_w={"min": 1e-100, "max": 1e100})), id="widest range"),
    ],
)
def test_keeps_to_the_definition(kind, definition):
    learner = build(kind, definition)
    assert all(len(answer.decision) == len(definition["devices"]) for answer in play(learner, definition, 24))
    assert not learner.status().get("fit_failures")


@every_controller
def test_one_decision_applied_100_times(kind):
    learner = build(kind)
    applied = {name: {"target": "far", "power_w": 0.5, "cpu_hz": 5e8} for name in "ab"}
    for _ in range(100):
        answer = learner.suggest(tasks(CELL))
        assert_permitted(answer.decision, CELL)
        learner.observe(answer, cost=2.0 + answer.slot % 2, applied=applied)
    assert not learner.status().get("fit_failures")


@every_controller
def test_idle_devices_are_left_out(kind, taught):
    idle = {"idle": True}
    assert all(each.decision.keys() == {"b"} for each in play(taught, CELL, 12, context=tasks(CELL, a=idle)))
    assert decisions(play(taught, CELL, 2, context=tasks(CELL, a=idle, b=idle))) == [{}, {}]
    woke = {"a": {"target": "near", "power_w": 0.5, "cpu_hz": 5e8}}
    taught.observe(taught.suggest(tasks(CELL, a=idle)), cost=3.0, applied=woke)
    assert all(each.decision.keys() == {"a", "b"} for each in play(taught, CELL, 10))


@every_controller
def test_an_idle_device_may_have_no_target(kind):
    definition = problem(device("a", targets=["near"]), "b")
    context = tasks(definition, a={"idle": True}) | {"unavailable": ["near"]}
    assert all(each.decision.keys() == {"b"} for each in play(build(kind, definition), definition, 6, context=context))


@every_controller
def test_open_suggestions_explore_and_may_be_observed_in_reverse(kind):
    learner = build(kind)
    answers = [learner.suggest(tasks(CELL)) for _ in range(5)]
    assert len({json.dumps(answer.decision) for answer in answers}) >= 3
    for answer in reversed(answers):
        learner.observe(answer, cost=measured(answer))
    play(learner, CELL, 3)


@every_controller
def test_state_is_bounded_and_a_very_late_observation_is_taken(kind, lesson, taught):
    unanswered = [taught.suggest(tasks(CELL)) for _ in range(70)]
    assert_same_state(saved(taught), lesson[1])
    play(taught, CELL, 40)
    taught.observe(unanswered[0], cost=measured(unanswered[0]))
    assert len(saved(taught)) < 1.25 * len(lesson[1])


@every_controller
def test_predictions_cover_most_costs(kind, lesson):
    predicted = [answer for answer in lesson[0] if answer.prediction]
    covered = [each.prediction["low"] <= measured(each) <= each.prediction["high"] for each in predicted]
    assert sum(covered) >= 0.7 * len(covered)


@every_controller
def test_constraints_are_honoured_or_refused(kind):
    baseline = {name: {"target": "local", "power_w": 1.0, "cpu_hz": 1e9} for name in "ab"}
    asked = {"budgets": [{"id": "wait", "metric": "delay_s", "average": 1}], "guardrail": {"baseline": baseline}}
    for field, value in asked.items():
        definition = problem(**{field: value})
        if controller_class("offloading", kind).honours_constraints:
            first = build(kind, definition).suggest(tasks(CELL)).decision
            assert field == "budgets" or first == baseline
        else:
            with pytest.raises(InvalidInput, match=f"problem.{field}.*structured-tvbo"):
                build(kind, definition)
            with pytest.raises(InvalidInput, match=f"problem.{field}"):
                build(kind).change_problem(definition)


# A changing problem


@every_learner
def test_a_change_keeps_what_was_learned_by_name(kind, taught):
    changed = problem("new", "b", stations=["extra", "far", "near"])
    taught.change_problem(changed)
    answers = peek(taught, changed, 40)
    assert share_on("near", answers, "b") > 0.5
    assert share_on("near", answers, "new") > 0.35  # a quarter, had it not started from its peers


@every_controller
def test_an_unchanged_problem_changes_no_target(kind, lesson, taught):
    taught.change_problem(copy.deepcopy(CELL))
    targets = [
        [action["target"] for decision in decisions(peek(learner, CELL, 8)) for action in decision.values()]
        for learner in (taught, restored(kind, CELL, lesson[1], 100))
    ]
    assert targets[0] == targets[1]


@every_controller
@pytest.mark.parametrize(
    "changed",
    [
        pytest.param(problem("b", stations=["far"]), id="fewer"),
        pytest.param(problem("x", "y", "z", stations=["west"]), id="all new"),
        pytest.param(problem(device("b", power_w={"levels": [2.0, 5.0]}), "a", stations=[]), id="other ranges"),
    ],
)
def test_open_suggestions_outlive_a_change(kind, taught, changed):
    late = [taught.suggest(tasks(CELL) | {"unavailable": ["far"]}) for _ in range(4)]
    taught.change_problem(changed)
    play(taught, changed, 2)
    for answer in late:
        taught.observe(answer, cost=measured(answer), devices={"a": {"cost": 1.0}}, applied={"a": {"power_w": 0.2}})
    twin = restored(kind, changed, saved(taught), 106)
    assert decisions(play(twin, changed, 10)) == decisions(play(taught, changed, 10))
    json.dumps(taught.status(), allow_nan=False)
    assert not taught.status().get("fit_failures")


@every_controller
def test_another_seed_decides_otherwise(kind, lesson):
    assert decisions(play(build(kind, seed=4), CELL, 5)) != decisions(lesson[0][:5])
