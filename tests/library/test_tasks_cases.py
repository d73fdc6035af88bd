"""What users of other optimisers and load balancers have met, for the default controller of tasks."""

import math
import random
from itertools import pairwise
from statistics import mean, median

import pytest

from mecbo import Learner
from support.toy_tasks import DELAYS, Site, problem, took

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spiky(site, target, knobs):
    return 100.0 if target == "a" and site.random.random() < 0.05 else site.usual(target)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
@pytest.mark.parametrize("metric", ["delay_s", "price"])
def test_the_unit_does_not_matter(unit, metric):
    site = Site(problem(cost={metric: 1}), gap_s=10 * unit if metric == "delay_s" else 10)
    assert site.play(80, lambda site, target, knobs: {"metrics": {metric: unit * site.usual(target)}})["a"] >= 70
    assert site.answers[-1].prediction["cost"] == pytest.approx(unit, rel=0.15)


@pytest.mark.parametrize(("metric", "shift"), [("delay_s", -1), ("price", -1), ("price", -1.2), ("price", -5)])
def test_costs_may_be_zero_or_negative_from_the_first(metric, shift):
    site = Site(problem(cost={metric: 1}))
    site.play(60, lambda site, target, knobs: {"metrics": {metric: DELAYS[target] + shift}})
    assert site.play(100, lambda site, target, knobs: {"metrics": {metric: DELAYS[target] + shift}})["a"] >= 85


def test_one_cost_for_ever_leaves_predictions_on_it():
    site = Site(problem(knobs={"q": {"min": 0.1, "max": 0.3}}))
    site.play(150, lambda *_: 2.0)
    assert all(0.1 <= value <= 0.3 for value in site.knob("q", 150))
    assert site.answers[-1].prediction == pytest.approx({"cost": 2, "low": 2, "high": 2}, rel=0.2)


@pytest.mark.parametrize("before", [0, 100])
@pytest.mark.parametrize("metric", ["delay_s", "price"])
def test_one_cost_a_million_times_the_rest_is_soon_forgotten(metric, before):
    site = Site(problem(cost={metric: 1}))
    for tasks, factor in ((before, 1), (1, 1e6), (20, 1), (50, 1)):
        chosen = site.play(
            tasks, lambda site, target, knobs, f=factor: {"metrics": {metric: f * site.usual(target)}}, wait_s=1
        )
    assert chosen["a"] >= 45


def test_a_target_that_won_for_long_is_left_when_it_turns_bad():
    site = Site()
    site.play(1500)
    assert site.play(50, lambda site, target, knobs: site.usual(target) * (4 if target == "a" else 1))["a"] <= 10


def test_a_target_that_was_bad_is_found_when_it_turns_good():
    site = Site()
    site.play(300)
    site.play(700, law := lambda site, target, knobs: site.usual(target) / (10 if target == "local" else 1))
    assert site.play(100, law)["local"] >= 90


def test_five_open_suggestions_explore_and_are_each_credited_to_their_own_target():
    learner = Learner(problem("abcde"))
    answers = [learner.suggest({"time_s": 0}) for _ in range(5)]
    assert {answer.decision["target"] for answer in answers} == set("abcde")
    for answer in reversed(answers):
        learner.observe(answer, **took(2 + "abcde".index(answer.decision["target"])))
    expected = [target["expected_delay_s"] for target in learner.status()["targets"].values()]
    assert expected == sorted(expected)


@pytest.mark.parametrize("sizes", [[5.0], [0.0], [0, 1, 2], [1e10] + [1] * 999, [1] * 30 + [1e10] + [1] * 999])
def test_odd_sizes_do_not_stop_learning(sizes):
    site = Site()
    chosen = site.play(120, context=lambda site: dict.fromkeys(["size", "work"], sizes[len(site.answers) % len(sizes)]))
    assert chosen["a"] >= 100


def test_a_decision_that_was_overridden_teaches_of_what_was_done():
    site = Site(problem(knobs={"q": {"min": 1, "max": 2}}))
    site.play(30, lambda *_: took(0.5) | {"applied": {"target": "b", "knobs": {"q": 7}}})
    learned = site.learner.status()["targets"]
    assert (learned["a"]["tasks"], learned["b"]["tasks"]) == (0, 29)
    assert all(1 <= value <= 2 for value in site.knob("q", 30))


def test_the_mean_is_what_is_paid():
    site = Site(gap_s=200)
    site.play(1500, spiky)
    assert mean(site.measured()) < 2


def test_a_guardrail_counts_every_cost_and_repays_an_overspend():
    site = Site(problem(guardrail={"baseline": {"target": "b"}, "max_regression": 0.05}))
    site.play(250)
    assert site.targets(250)[0] == "b"
    assert site.targets(20).count("a") >= 18
    site.play(1, lambda *_: 200.0, wait_s=1)
    assert site.play(50) == {"b": 50}
    guardrail = site.learner.status()["guardrail"]
    assert guardrail["paid"] == pytest.approx(sum(site.measured()[:-1]))
    assert guardrail["regression"] == pytest.approx(guardrail["paid"] / 300 / 1.5 - 1, abs=0.06)
    assert "guardrail" in site.alerts()


@pytest.mark.parametrize("baseline", [{"target": "a"}, "peak-ewma"])
def test_a_guardrail_holds_where_the_baseline_is_already_good(baseline):
    site = Site(problem(guardrail={"baseline": baseline, "max_regression": 0.02}), gap_s=4)
    site.play(400)
    alone = Site(controller="peak-ewma", gap_s=4)
    alone.play(400)
    assert mean(site.measured()) <= 1.02 * (mean(alone.measured()) if baseline == "peak-ewma" else 1.02)


def test_a_budget_on_a_spiky_delay_is_kept_or_shown_with_its_true_mean():
    site = Site(problem(budgets=[{"id": "fast", "metric": "delay_s", "at_most": 2}]), gap_s=200)
    site.play(1000, spiky)
    [budget] = site.learner.status()["budgets"]
    assert budget["mean"] == pytest.approx(mean(site.measured()[:-1]))
    assert budget["mean"] <= 2.02
    assert budget["state"] == "met"


@pytest.mark.parametrize("told", [{"outcome": "error"}, {"outcome": "timeout"}, {"failed": True}, None], ids=str)
def test_a_dead_target_is_left_named_and_taken_back(told):
    def dead(site, target, knobs):
        return told if target == "a" else site.usual(target)

    site = Site()
    site.play(150)
    assert site.play(100, dead)["a"] < 10
    assert "'a'" in site.alerts()["failing"]
    causes = site.learner.explain(next(each for each in site.answers[::-1] if each.decision["target"] != "a"))
    assert "failing" in str(causes["choices"][0]["options"][1])
    site.play(150)
    assert site.play(50)["a"] >= 45
    assert not site.alerts()


def test_feedback_lost_at_random_changes_nothing():
    site = Site()
    site.play(100, lossy := lambda site, target, knobs: site.usual(target) if site.random.random() > 0.3 else None)
    assert site.play(500, lossy)["a"] >= 450


def test_a_target_that_hangs_is_not_retried_the_moment_that_a_task_times_out_there():
    def hanging(site, target, knobs):
        return {"outcome": "timeout"} | took(40) if target == "a" else site.queued(target, site.noise())

    for seed in range(3):
        site = Site(problem("ab"), seed=seed, gap_s=1.1)
        site.play(200, lambda site, target, knobs: site.queued(target, site.noise() * (0.8 if target == "a" else 1)))
        site.play(150, hanging)
        assert site.targets(140).count("a") <= 1  # one after each timeout would make three


def test_a_timeout_under_the_forecast_is_a_failure_and_not_a_fast_task():
    site = Site(problem(failure_cost=10))
    site.play(100)
    cut_off = took(0.001) | {"outcome": "timeout"}
    assert site.play(100, lambda site, target, knobs: cut_off if target == "a" else site.usual(target))["b"] >= 85
    assert site.learner.status()["targets"]["a"]["expected_delay_s"] > 0.8


def test_equal_servers_are_used_from_the_start_about_as_well_as_by_counting():
    delays = {"thompson": [], "least-outstanding": []}
    for seed in range(4):
        for controller, found in delays.items():
            site = Site(problem("abcd"), controller, seed=seed)
            for _ in range(150):
                site.gap_s = site.random.expovariate(2)
                site.play(1, lambda site, target, knobs: site.queued(target, site.noise(0.2)))
            found += site.measured()
    assert mean(delays["thompson"]) < 1.1 * mean(delays["least-outstanding"])


def test_a_frozen_target_is_not_probed_while_its_tasks_already_do_that():
    site = Site(problem("ab", timeout_s=200), gap_s=2)
    site.play(200)
    assert site.play(90, lambda site, target, knobs: None if target == "a" else site.usual(target))["a"] <= 3


def test_retries_of_a_ruinous_target_thin_out():
    site = Site(gap_s=2000)
    site.play(100)
    assert site.play(1000, lambda site, target, knobs: 1000.0 if target == "a" else site.usual(target))["a"] <= 6


def test_costs_of_zero_or_one_are_learned_as_well_as_by_beta_posteriors():
    rates, ours, theirs, draw = {"local": 0.5, "a": 0.1, "b": 0.3}, [], [], random.Random(0)
    for seed in range(16):
        site = Site(problem(cost={"late": 1}), seed=seed)
        chosen = site.play(400, lambda site, at, knobs: {"metrics": {"late": float(site.random.random() < rates[at])}})
        ours.append(sum(count * (rates[target] - 0.1) for target, count in chosen.items()))
    for _ in range(300):
        counts = {target: [1, 1] for target in rates}
        theirs.append(0)
        for _ in range(400):
            target = min(rates, key=lambda each: draw.betavariate(*counts[each]))
            counts[target][draw.random() >= rates[target]] += 1
            theirs[-1] += rates[target] - 0.1
    assert median(ours) <= 1.2 * median(theirs)
    assert mean(ours) <= 1.5 * mean(theirs)  # in one of these runs, the best target begins with five misses in eight


def test_a_switch_cost_leaves_a_handful_of_switches():
    site = Site(problem("ab", switch_cost=0.5))
    site.play(300, lambda site, target, knobs: site.noise() * (1.01 if target == "a" else 1))
    assert sum(first != second for first, second in pairwise(site.targets(300))) <= 6


def test_slots_may_be_a_clock():
    chosen = []
    for step in (1, 60_000):
        learner = Learner(problem())
        for n in range(60):
            answer = learner.suggest({"time_s": 60 * n}, slot=(1_766_560_000_000 if step > 1 else 0) + n * step)
            learner.observe(answer, **took(DELAYS[answer.decision["target"]] * (1 + 0.1 * math.sin(n))))
            chosen.append(answer.decision["target"])
    assert min(chosen[:60].count("a"), chosen[60:].count("a")) >= 52


def test_tasks_in_flight_count_as_load():
    site = Site(problem("ab"), gap_s=0.8)
    site.play(300, queue := lambda site, target, knobs: site.queued(target, site.usual(target)))
    assert mean(site.measured(last=200)) < 1.6
    assert site.learner.status()["targets"]["a"]["workers"] == 1
    site.gap_s = 0
    assert 2 <= site.play(10, queue)["a"] <= 7  # a burst is spread
