"""The tasks problem's checks and limits, the count of tasks in flight, and the load balancers' rules."""

import math
import re
from collections import Counter

import pytest

from mecbo import InvalidInput, Learner
from support.toy_tasks import Site, problem, took

RULES = ["round-robin", "least-outstanding", "peak-ewma", "random"]
ALL = ["thompson", "tvbo", *RULES]
KNOBS = {"size": {"levels": [30, 50, 100]}, "model": {"choices": ["nano", "large"], "targets": ["a"]}}
BUDGET = {"id": "q", "metric": "accuracy", "at_least": 0.5}


def names(count):
    return [f"n{n}" for n in range(count)]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"targets": []}, "targets: must have at least 1"),
        ({"targets": ["a", {"id": "a"}]}, "targets: 'a' is repeated"),
        ({"targets": [{"id": "a", "capacity": 0}]}, "targets[0].capacity: must be at least 1"),
        ({"targets": names(257)}, "targets: must have at most 256"),
        ({"knob": {}}, "knob: is not a known field"),
        ({"knobs": {"q": {"min": 2, "max": 1}}}, "knobs.q.min: must be at most max"),
        ({"knobs": {"q": {"max": 1}}}, "knobs.q.min: is required"),
        ({"knobs": {"q": {"levels": [1, 1.0]}}}, "knobs.q.levels: 1.0 is repeated"),
        ({"knobs": {"q": {"levels": [1, "high"]}}}, "knobs.q.levels: must be all numbers or all words"),
        ({"knobs": {"q": {"levels": [math.nan]}}}, "knobs.q.levels[0]: must be a finite number"),
        ({"knobs": {"q": {"levels": [1], "targets": ["c"]}}}, "knobs.q.targets: there is no target 'c'"),
        ({"knobs": {"q": {"levels": list(range(257))}}}, "knobs.q.levels: must have at most 256"),
        ({"knobs": {"q": {"choices": names(33)}}}, "knobs.q.choices: must have at most 32"),
        ({"knobs": {name: {"levels": [1]} for name in names(13)}}, "knobs: must have at most 12"),
        ({"cost": dict.fromkeys(names(9), 1)}, "cost: must have at most 8"),
        ({"timeout_s": 0}, "timeout_s: must be above zero"),
        ({"budgets": [BUDGET | {"at_most": 1}]}, "budgets[0].at_least: stands in place of at_most"),
        ({"budgets": [BUDGET | {"share": 90}]}, "budgets[0].share: must be at most 1"),
        ({"budgets": [BUDGET | {"id": name} for name in names(9)]}, "budgets: must have at most 8"),
        ({"forbid": [{}]}, "forbid[0]: must name a target"),
        ({"forbid": [{"knobs": {"size": 40}}]}, "forbid[0].knobs.size: 40 is not one of"),
        ({"forbid": [{"knobs": {"size": size}} for size in (30, 50, 100)]}, "forbid: leaves no decision"),
        ({"forbid": [{"target": "a"}] * 257}, "forbid: must have at most 256"),
        ({"guardrail": {"baseline": {"target": "b"}}}, "guardrail.baseline.knobs.size: is required"),
        ({"guardrail": {"baseline": "fastest"}}, "guardrail.baseline: must be a decision, or one of the rules"),
    ],
)
def test_a_bad_definition_is_refused_by_name(change, said):
    with pytest.raises(InvalidInput, match=re.escape(f"problem.{said}")):
        Learner(problem(knobs=KNOBS) | change)


@pytest.mark.parametrize(
    ("context", "said"),
    [
        ({"size": -1}, "context.size: must be at least 0"),
        ({"features": {"x": None}}, "context.features.x: must be a finite number"),
        ({"features": dict.fromkeys(names(33), 1)}, "context.features: must have at most 32"),
        ({"targets": {"a": dict.fromkeys(names(9), 1)}}, "context.targets.a: must have at most 8"),
        ({"targets": {"c": {"load": 1}}}, "context.targets: there is no target 'c'"),
        ({"unavailable": ["local", "a", "b"]}, "context.unavailable: leaves no target"),
    ],
)
def test_a_bad_context_is_refused_and_uses_no_slot(context, said):
    learner = Learner(problem())
    with pytest.raises(InvalidInput, match=re.escape(said)):
        learner.suggest(context)
    assert learner.suggest().slot == 0


@pytest.mark.parametrize(
    ("feedback", "field"),
    [
        *((took(bad), "metrics.delay_s") for bad in (math.nan, math.inf, None, True, "0.2", -1)),
        ({"metrics": {"accuracy": 1}}, "metrics.delay_s"),
        ({"outcome": "late"}, "outcome"),
        (took(1) | {"applied": {"target": "c"}}, "applied.target"),
        (took(1) | {"applied": {"target": "b", "knobs": {"model": "nano"}}}, "applied.knobs.model"),
    ],
)
def test_bad_feedback_is_refused_and_leaves_the_task_in_flight(feedback, field):
    learner = Learner(problem(knobs=KNOBS))
    answer = learner.suggest()
    with pytest.raises(InvalidInput, match=re.escape(f"{field}:")):
        learner.observe(answer, **feedback)
    assert learner.status()["targets"][answer.decision["target"]]["in_flight"] == 1
    learner.observe(answer, **took(1))


def test_a_problem_at_every_limit_decides_and_learns():
    knobs = {name: {"levels": list(range(1, 257))} for name in names(6)}
    knobs |= {f"c{name}": {"choices": names(32)} for name in names(6)}
    forbid = [{"target": name, "knobs": {"n0": 128}} for name in names(256)]
    learner = Learner(problem(names(256), knobs=knobs, forbid=forbid, cost={"delay_s": 1, "price": 1}))
    for n in range(3):
        answer = learner.suggest({"device": f"d{n}", "features": dict.fromkeys(names(32), n)})
        learner.observe(answer, **took(1, price=2))
        assert answer.decision["knobs"]["n0"] != 128
    assert answer.prediction["cost"] > 0


@pytest.mark.parametrize("controller", ["thompson", "random"])
def test_pinned_parts_come_back_exactly_as_given(controller):
    knobs = {"q": {"min": 0.1, "max": 0.1}, "n": {"levels": [30]}, "on": {"choices": [True]}}
    site = Site(problem("a", knobs=knobs), controller)
    site.play(5)
    assert repr(site.answers[-1].decision) == repr({"target": "a", "knobs": {"q": 0.1, "n": 30, "on": True}})


@pytest.mark.parametrize("controller", ALL)
def test_a_capacity_holds_until_a_task_ends_or_times_out(controller):
    learner = Learner(problem([{"id": "local", "capacity": 1}, {"id": "a", "capacity": 2}], timeout_s=5), controller)
    answers = [learner.suggest({"time_s": 0, "device": "one"}) for _ in range(3)]
    assert Counter(answer.decision["target"] for answer in answers) == {"local": 1, "a": 2}
    with pytest.raises(InvalidInput, match="the capacity of 'local', 'a' is reached"):
        learner.suggest({"time_s": 1, "device": "one"})
    assert learner.suggest({"time_s": 1, "device": "two"}).decision["target"] == "local"
    learner.observe(answers[1], **took(1))
    assert learner.suggest({"time_s": 2, "device": "one"}).decision == answers[1].decision
    learner.suggest({"time_s": 5.5, "device": "one"})


@pytest.mark.parametrize(
    ("gap_s", "clock"),
    [
        pytest.param(60, lambda n, now: now, id="tasks of five minutes"),
        pytest.param(1, lambda n, now: now + 100 * (n % 2) - 7e5 * (n % 3 == 2), id="devices with their own clocks"),
        pytest.param(1, lambda n, now: (1.8e9 + now) * (1e9 if n == 7 else 1), id="one time in nanoseconds"),
    ],
)
def test_a_capacity_holds_without_a_timeout_whatever_the_clock(gap_s, clock):
    learner, running = Learner(problem([{"id": "a", "capacity": 2}, "b"]), "round-robin"), []
    for n in range(60):
        if len(running) == 6:
            learner.observe(running.pop(0), **took(5 * gap_s))
        running.append(learner.suggest({"time_s": clock(n, n * gap_s)}))
        counts = Counter(answer.decision["target"] for answer in running)
        assert counts["a"] <= 2
        assert Counter({name: each["in_flight"] for name, each in learner.status()["targets"].items()}) == counts


def test_long_tasks_are_waited_for_once_one_has_been_answered_after_it_was_given_up():
    learner = Learner(problem("a"), "round-robin")
    learner.observe(learner.suggest({"time_s": 0}), **took(1))
    long = learner.suggest({"time_s": 1})
    learner.suggest({"time_s": 300})
    assert learner.status()["targets"]["a"]["in_flight"] == 1
    learner.observe(long, **took(300))
    learner.suggest({"time_s": 600})
    assert learner.status()["targets"]["a"]["in_flight"] == 2


def test_a_budget_whose_metric_is_never_reported_raises_an_alert():
    site = Site(problem(budgets=[BUDGET]))
    site.play(210)
    assert "209 ok tasks reported no 'accuracy'" in site.alerts()["budget"]
    site.play(2, lambda site, target, knobs: took(1, accuracy=1))
    assert not site.alerts()


@pytest.mark.parametrize("controller", ["thompson", "tvbo"])
def test_a_silent_task_counts_as_timed_out_until_its_feedback_says_otherwise(controller):
    learner = Learner(problem("a", timeout_s=5, budgets=[BUDGET | {"share": 0.5}]), controller)
    late = learner.suggest({"time_s": 0})
    learner.suggest({"time_s": 6})
    standing = [learner.status()["budgets"][0]]
    learner.observe(late, **took(1, accuracy=0.9))
    standing.append(learner.status()["budgets"][0])
    assert [(each["tasks"], each["mean"]) for each in standing] == [(1, 0), (1, 1)]


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_refuses_what_it_cannot_honour_and_holds_the_knobs_that_it_is_given(rule):
    with pytest.raises(InvalidInput, match=r"problem\.budgets: this controller cannot honour"):
        Learner(problem(budgets=[BUDGET]), rule)
    site = Site(problem(knobs=KNOBS), {"kind": rule, "knobs": {"size": 100}})
    site.play(20)
    assert set(site.knob("size", 20)) == {100}


def test_round_robin_takes_turns_and_passes_over_a_closed_target():
    learner = Learner(problem("abc"), "round-robin")
    chosen = [learner.suggest({"unavailable": list(closed)}).decision["target"] for closed in ("", "", "c", "", "")]
    assert "".join(chosen) == "ababc"


def test_least_outstanding_fills_the_emptiest_target():
    learner = Learner(problem("abc"), "least-outstanding")
    answers = [learner.suggest() for _ in range(9)]
    for answer in answers:
        if answer.decision["target"] == "b":
            learner.observe(answer, **took(9))
    assert [learner.suggest().decision["target"] for _ in range(3)] == ["b"] * 3


def test_peak_ewma_jumps_to_a_peak_and_tries_again_once_it_has_decayed():
    learner = Learner(problem("ab"), {"kind": "peak-ewma", "decay_s": 10})

    def send(time_s, **more):
        answer = learner.suggest({"time_s": time_s, **more})
        learner.observe(answer, **took({"a": 0.001, "b": 0.1}[answer.decision["target"]] * more.get("size", 1)))
        return answer.decision["target"]

    send(0, unavailable=["b"], size=1000)
    # The peak of 1 s decays as exp(−t/10), and passes b's estimate, about 0.1 s, when t = 10·ln 10.
    assert next(second for second in range(1, 60) if send(second) == "a") == pytest.approx(10 * math.log(10), abs=3)
