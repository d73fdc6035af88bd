"""Drains, pins and pauses, through `Learner`, for both kinds and for controllers that know nothing of them."""

import pickle
from collections import Counter

import pytest

from mecbo import InvalidInput, Learner
from mecbo.hosting import Supervisor, build_controller, read_problem
from support import toy_cell

TASKS = {
    "kind": "tasks",
    "targets": ["local", "near", {"id": "far", "capacity": 2}],
    "knobs": {"size": {"levels": [30, 50, 100]}, "model": {"choices": ["nano", "large"], "targets": ["near", "far"]}},
    "forbid": [{"target": "local", "knobs": {"size": 100}}, {"knobs": {"size": 30, "model": "nano"}}],
}
ON_FAR = {name: {"target": "far", "power_w": 0.5, "cpu_hz": 5e8} for name in "ab"}
DELAYS = {"local": 0.9, "near": 0.1, "far": 0.4}


def tasks(learner, count, **context):
    decisions = []
    for _ in range(count):
        answer = learner.suggest(context)
        learner.observe(answer, metrics={"delay_s": DELAYS[answer.decision["target"]]})
        decisions.append(answer.decision)
    return decisions


def targets(decisions):
    return {decision["target"] for decision in decisions}


def slots(learner, count, definition=None):
    return toy_cell.play(learner, definition or toy_cell.problem(), count)


@pytest.mark.parametrize("controller", [None, "round-robin", "peak-ewma"])
def test_a_drained_target_gets_no_task_until_it_is_restored(controller):
    learner = Learner(TASKS, controller)
    tasks(learner, 20)
    assert [each["target"] for each in learner.control("drain", target="near", reason="new disk")] == ["near"]
    assert "near" not in targets(tasks(learner, 40))
    assert learner.control("restore", target="near") == []
    assert "near" in targets(tasks(learner, 60))


@pytest.mark.parametrize("controller", [None, "mab", "random"])
def test_drains_and_pins_hold_in_every_slot(controller):
    learner = Learner(toy_cell.problem(), controller)
    learner.control("drain", target="near")
    learner.control("pin", device="a", target="far", knobs={"power_w": 0.37})
    answers = slots(learner, 30)
    assert {(each.decision["a"]["target"], each.decision["a"]["power_w"]) for each in answers} == {("far", 0.37)}
    assert toy_cell.share_on("near", answers) == 0
    learner.control("restore", target="near")
    assert [each.get("knob") for each in learner.control("unpin", device="a", knob="power_w")] == [None]
    learner.control("unpin", device="a")
    assert toy_cell.share_on("near", slots(learner, 40), "a") > 0


@pytest.mark.parametrize("controller", [None, "round-robin"])
def test_a_pinned_knob_never_makes_a_forbidden_decision(controller):
    learner = Learner(TASKS, controller)
    learner.control("pin", knobs={"size": 100.0})
    decisions = tasks(learner, 20)
    assert {repr(each["knobs"]["size"]) for each in decisions} == {"100"}
    assert "local" not in targets(decisions)
    learner.control("pin", knobs={"size": 30})
    assert all(each["knobs"]["size"] == 30 and each["knobs"].get("model") != "nano" for each in tasks(learner, 20))


def test_a_pin_holds_one_device_and_gives_way_while_its_target_cannot_take_the_task():
    learner = Learner(TASKS, "round-robin")
    learner.control("pin", device="cam", target="far")
    assert targets(tasks(learner, 6, device="cam")) == {"far"}
    assert len(targets(tasks(learner, 6, device="other"))) == 3
    assert "far" not in targets(tasks(learner, 6, device="cam", unavailable=["far"]))
    assert Counter(learner.suggest({"device": "cam"}).decision["target"] for _ in range(6))["far"] == 2


def test_a_slots_pin_gives_way_to_an_unavailable_station():
    learner = Learner(toy_cell.problem(), "random")
    learner.control("pin", target="far", knobs={"cpu_hz": 2e8})
    decision = learner.suggest({"unavailable": ["far"]}).decision
    assert all(action["target"] != "far" and action["cpu_hz"] == 2e8 for action in decision.values())


def test_a_pause_plays_the_baseline_and_learning_goes_on():
    definition = toy_cell.problem(holdout={"baseline": ON_FAR})
    learner = Learner(definition, "mab")
    assert learner.control("pause")[0]["play"] == "baseline"
    before = learner.status()["devices"]
    answers = slots(learner, 60)
    assert all(each.decision == ON_FAR and not each.holdout for each in answers)
    assert learner.explain(answers[0])["by"] == "pause-baseline"
    assert learner.status()["devices"] != before
    assert learner.status()["holdout"]["baseline"]["decisions"] == 0
    learner.control("drain", target="far")
    assert toy_cell.share_on("far", slots(learner, 5)) == 0
    learner.control("resume")
    assert len({str(each.decision) for each in slots(learner, 10)}) > 2


ONLY_NEAR = toy_cell.problem(toy_cell.device("a", targets=["near"]), "b")


@pytest.mark.parametrize(
    ("problem", "earlier", "control", "words"),
    [
        (TASKS, [], {"action": "drain", "target": "moon"}, "target: there is no target 'moon'"),
        (TASKS, [], {"action": "drain"}, "target: is required"),
        (TASKS, [], {"action": "drain", "target": "far", "play": "best"}, "play: has no meaning for drain"),
        (TASKS, [], {"action": "drain", "target": "far", "expires_in_s": 0}, "expires_in_s: must be above 0"),
        (TASKS, [], {"action": "stop"}, "action: must be"),
        (TASKS, ["local", "near"], {"action": "drain", "target": "far"}, "every target is drained"),
        (TASKS, ["far"], {"action": "pin", "device": "x", "target": "far"}, "for device 'x'.*'far', which is drained"),
        (TASKS, ["near", "far"], {"action": "pin", "knobs": {"size": 100}}, "knobs: leaves no possible decision"),
        (TASKS, [], {"action": "pin", "knobs": {"size": 51}}, "knobs.size: 51 is not one of"),
        (TASKS, [], {"action": "pin", "knobs": {"size": [30]}}, "knobs.size: must be a finite number"),
        (TASKS, [], {"action": "unpin", "knob": "sise"}, "there is no knob 'sise'"),
        (TASKS, [], {"action": "pause", "play": "baseline"}, "the problem has no baseline"),
        (ONLY_NEAR, [], {"action": "drain", "target": "near"}, "device 'a' no possible decision"),
        (ONLY_NEAR, [], {"action": "drain", "target": "local"}, "there is no station 'local'"),
        (ONLY_NEAR, [], {"action": "pin", "device": "a", "target": "far"}, "is not one of its targets"),
        (ONLY_NEAR, [], {"action": "pin", "device": "c", "target": "far"}, "there is no device 'c'"),
        (ONLY_NEAR, [], {"action": "pin", "knobs": {"power_w": 7}}, "outside the range of 'a'"),
        (ONLY_NEAR, [], {"action": "pause"}, "no best known decision"),
    ],
)
def test_a_refused_control_names_the_cause_and_changes_nothing(problem, earlier, control, words):
    learner = Learner(problem, "random")
    for target in earlier:
        learner.control("drain", target=target)
    before = pickle.dumps(learner.control("resume"))
    with pytest.raises(InvalidInput, match=words):
        learner.control(**control)
    assert pickle.dumps(learner.control("resume")) == before


def test_a_call_that_a_drain_leaves_no_target_says_so():
    learner = Learner(TASKS)
    learner.control("drain", target="near")
    with pytest.raises(InvalidInput, match="a drain or a pin rules out 'near'"):
        learner.suggest({"unavailable": ["local", "far"]})
    learner = Learner(toy_cell.problem(toy_cell.device("a", targets=["near", "far"])), "random")
    learner.control("drain", target="near")
    with pytest.raises(InvalidInput, match="with 'near' drained, leaves device 'a'"):
        learner.suggest({"unavailable": ["far"]})


def test_a_control_ends_with_its_part_and_a_change_that_it_would_strand_is_refused():
    learner = Learner({"kind": "tasks", "targets": ["near", "far"]})
    learner.control("drain", target="near")
    with pytest.raises(InvalidInput, match="problem: does not fit the controls in force"):
        learner.change_problem({"kind": "tasks", "targets": ["near"]})
    learner.change_problem({"kind": "tasks", "targets": ["far"]})
    assert learner.control("resume") == []


def test_an_expired_control_no_longer_holds_or_stands_in_the_way():
    problem = read_problem({"kind": "tasks", "targets": ["near", "far"]})
    supervisor = Supervisor(build_controller(problem, {"kind": "round-robin"}, 0))
    supervisor.control(supervisor.read_control({"action": "drain", "target": "near", "expires_in_s": 10}, 100))
    assert [supervisor.decide(0, {}, [], number=0, now_s=now).decision["target"] for now in (109, 110)] == [
        "far",
        "near",
    ]
    with pytest.raises(InvalidInput):
        supervisor.read_control({"action": "drain", "target": "far"}, 109)
    supervisor.control(supervisor.read_control({"action": "drain", "target": "far"}, 110))
    assert supervisor.controls(110) == [{"action": "drain", "target": "far", "at": 110}]


def test_other_kinds_refuse_controls():
    with pytest.raises(InvalidInput, match="not for convex"):
        Learner({"kind": "convex", "lower": [0], "upper": [1], "constraints": 1}).control("pause")


def test_an_explanation_says_what_ruled_each_target_out():
    learner = Learner(TASKS | {"targets": [*TASKS["targets"], "x", "y"]}, "round-robin")
    for _ in range(2):
        learner.suggest({"unavailable": ["local", "near", "x", "y"]})
    learner.control("drain", target="x")
    learner.control("pin", knobs={"size": 100})
    [choice] = learner.explain(learner.suggest({"unavailable": ["y"]}))["choices"]
    assert choice["pinned"] == {"size": 100}
    causes = {each["target"]: each["ruled_out"] or each["chosen"] for each in choice["options"]}
    assert causes == {"local": "forbidden", "near": True, "far": "full", "x": "drained", "y": "unavailable"}
