"""`check_controller` passes every registered controller, and fails broken ones for the right reason."""

import random
import time

import numpy as np
import pytest

from mecbo import InvalidInput, Proposal
from mecbo.hosting import KINDS, controller_class
from mecbo.offloading import OffloadingController
from mecbo.tasks import TasksController
from mecbo.testing import check_controller
from support.toy_cell import cost_of, device, problem, tasks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The contract holds at any effort, so controllers that have these options spend less of it here.
THRIFT = {"window": 30, "fit_starts": 1, "search_starts": 1, "iterations": 1}
CELL = problem(device("a", power_w={"levels": [0.1, 0.7]}), device("b", targets=["local", "near"]), "c")
OWN_EXAMPLES = {
    "offloading": {
        "problem": CELL,
        "context": lambda slot: tasks(CELL),
        "feedback": lambda suggestion: {"cost": cost_of(suggestion.decision)},
    },
    "tasks": {
        "problem": {
            "kind": "tasks",
            "targets": [{"id": "local", "capacity": 2}, {"id": "edge", "capacity": 3}, {"id": "cloud", "capacity": 9}],
            "knobs": {
                "resolution": {"levels": [30, 50, 100]},
                "quality": {"min": 0.2, "max": 1},
                "model": {"choices": ["nano", "large"], "targets": ["edge", "cloud"]},
            },
            "cost": {"delay_s": 1, "accuracy": -0.2},
            "forbid": [{"target": "local", "knobs": {"resolution": 50}}],
        },
        "context": lambda slot: {"device": f"cam-{slot % 2}", "size": 1 + slot % 5, "features": {"scene": "night"}},
        "feedback": lambda suggestion: {
            "metrics": {"delay_s": len(suggestion.decision["target"]) / 20, "accuracy": 0.5 + suggestion.slot % 3 / 10}
        },
    },
}


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in KINDS for name in KINDS[kind].controllers])
def test_every_registered_controller_keeps_the_contract(kind, name, caplog):
    controller = controller_class(kind, name)
    options = {key: THRIFT[key] for key in THRIFT if key in controller.options_type.model_fields}
    # The other kinds have a longer run, on a larger problem, among their own tests.
    check_controller(controller, options, **OWN_EXAMPLES.get(kind, {"slots": 6}))
    assert not caplog.records  # such as a fit that failed


class Sound(OffloadingController):
    """Its power shows all that it has counted."""

    count = 0

    def suggest(self, slot, context, pending, rng):
        space, known = self.space, self.space.context_arrays(context)
        target = np.where(known.allowed, rng.random(known.allowed.shape), -1).argmax(axis=1)
        power = space.power.high * (0.6 + 0.4 * np.sin(self.count))
        return Proposal(space.decision(known.active, target, power, space.cpu.high))

    def observe(self, observation):
        self.count += 1

    def save(self):
        return {"count": self.count}

    def load(self, state):
        self.count = state["count"]


def bump(name):
    return lambda self, *given: setattr(self, name, getattr(self, name, 0) + 1)


def first(effect):
    def suggest(self, slot, context, pending, rng):
        effect(self, context)
        return Sound.suggest(self, slot, context, pending, rng)

    return suggest


def edited(**parts):
    def suggest(self, *given):
        decision = Sound.suggest(self, *given).decision
        changes = {key: part(self) for key, part in parts.items()}
        return Proposal({name: action | changes for name, action in decision.items()})

    return suggest


def adding(**parts):
    return lambda self, *given: Sound.suggest(self, *given)._replace(**parts)


def hidden(self):
    return 0.01 + 0.001 * (getattr(self, "hidden", 0) % 50)


def raises_if(test):
    def method(self, record):
        if test(self, record):
            raise KeyError("oops")

    return method


SHARED = []
BROKEN = {
    "learns in suggest": ({"suggest": first(bump("count"))}, r"change nothing.\n.*\['count'\] is 1 against 0"),
    "learns in status": ({"status": lambda self: bump("count")(self) or {}}, "change nothing"),
    "forgets to load": ({"load": lambda self, state: None}, "loads the saved state"),
    "saves an object": ({"save": lambda self: {"count": object()}}, "not JSON serializable"),
    "does not save failures": ({"observe_failure": bump("hidden"), "suggest": edited(power_w=hidden)}, "saved state"),
    "does not save what it follows": (
        {"follows_suggestions": True, "follow": bump("hidden"), "suggest": edited(power_w=hidden)},
        "saved state",
    ),
    "learns from a note that suggest left": (
        {"suggest": first(bump("hidden")), "observe": lambda self, _: setattr(self, "count", hidden(self))},
        "records alone",
    ),
    "global generator": ({"suggest": first(lambda *_: random.random())}, "global generator"),
    "NumPy's generator": ({"suggest": first(lambda *_: np.random.rand())}, "global generator"),  # noqa: NPY002
    "clock": ({"suggest": edited(power_w=lambda self: 0.02 + time.perf_counter() % 0.01)}, "same seed"),
    "shared state": (
        {"observe": lambda self, _: SHARED.append(1), "gauges": lambda self: {"n": len(SHARED)}},
        "same seed",
    ),
    "out of range": ({"suggest": edited(power_w=lambda self: 5.0)}, "power_w of cam-1 is outside its range"),
    "NaN": ({"suggest": edited(power_w=lambda self: np.nan)}, "decision must be plain JSON"),
    "unknown field": ({"suggest": edited(speed=lambda self: 1)}, "speed: is not a known field"),
    "a station that is gone": ({"suggest": edited(target=lambda self: "south")}, "may not run on south"),
    "an unavailable station": ({"suggest": edited(target=lambda self: "north")}, "north is unavailable"),
    "bare decision": ({"suggest": lambda self, *given: {}}, "must return a Proposal"),
    "array in the memo": ({"suggest": adding(memo={"p": np.ones(2)})}, "memo must be plain JSON"),
    "prediction": ({"suggest": adding(prediction={"cost": 3, "low": 0, "high": 1})}, "low ≤ cost ≤ high"),
    "alters the context": ({"suggest": first(lambda self, context: context.clear())}, "altered the context"),
    "alters the feedback": ({"observe": lambda self, seen: seen.feedback.clear()}, "observe altered"),
    "ignores a change": ({"change": lambda self, problem: None}, "must set self.problem"),
    "no failures": ({"observe_failure": raises_if(lambda *_: True)}, "KeyError was raised"),
    "no lost parts": (
        {"observe": raises_if(lambda self, seen: seen.decision.keys() - self.space.device_index.keys())},
        "change of the problem",
    ),
    "no zero cost": ({"observe": raises_if(lambda self, seen: seen.feedback["cost"] == 0)}, "constant, zero"),
    "no jumps": ({"observe": raises_if(lambda self, seen: seen.slot > 10**9)}, "jump ahead"),
    "no logs": ({"observe": raises_if(lambda self, seen: seen.suggested is None)}, "from a log"),
    "infinite gauge": ({"gauges": lambda self: {"best": np.inf}}, r"gauges\(\) must be plain JSON"),
}


@pytest.mark.parametrize("follows", [False, True])
def test_a_sound_controller_passes(follows):
    hooks = {"follows_suggestions": follows, "follow": bump("count"), "observe_failure": bump("count")}
    check_controller(type("Hooked", (Sound,), hooks))


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_controller_fails(fault):
    methods, words = BROKEN[fault]
    with pytest.raises(AssertionError, match=f"(?s)^Broken breaks the contract:.*{words}"):
        check_controller(type("Broken", (Sound,), methods), slots=15)


class FirstOpen(TasksController):
    def suggest(self, slot, context, pending, rng):
        target = int(self.open_targets(context)[0].argmax())
        return Proposal(self.space.decision(target, self.space.middle[target]))


def with_knobs(**knobs):
    def suggest(self, *given):
        decision = FirstOpen.suggest(self, *given).decision
        return Proposal(decision | {"knobs": decision["knobs"] | knobs})

    return suggest


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"follow": lambda self, suggestion: None}, "past the target's capacity"),
        (
            {
                "suggest": lambda self, slot, context, *rest: FirstOpen.suggest(
                    self, slot, context | {"unavailable": []}, *rest
                )
            },
            "local is unavailable",
        ),
        ({"suggest": with_knobs(quality=1.5)}, "quality is not one of"),
        ({"suggest": with_knobs(model="nano")}, "must hold exactly"),
        ({"suggest": with_knobs(resolution=50)}, "is forbidden"),
        ({"load": lambda self, state: None}, "loads the saved state"),
    ],
)
def test_a_broken_controller_of_tasks_fails(methods, words):
    with pytest.raises(AssertionError, match=words):
        check_controller(type("Broken", (FirstOpen,), methods), **OWN_EXAMPLES["tasks"])


def test_a_sound_controller_of_tasks_passes():
    check_controller(FirstOpen)
    check_controller(FirstOpen, **OWN_EXAMPLES["tasks"])


def test_a_mistaken_call_is_told_from_a_broken_controller():
    with pytest.raises(TypeError, match="subclass"):
        check_controller("mab")
    with pytest.raises(TypeError, match="feedback is required"):
        check_controller(Sound, problem=CELL)
    with pytest.raises(InvalidInput, match=r"options\.speed"):
        check_controller(Sound, {"speed": 1})


def test_a_controller_may_keep_an_attribute_named_space():
    own = Sound.__new__(Sound)
    own.space = "mine"
    assert own.space == "mine"
