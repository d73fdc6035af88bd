"""The task worlds against queueing theory, and the promises that comparisons on them rest on."""

from math import exp

import numpy as np
import pytest
from pytest import approx

from mecbo import InvalidInput, Learner
from mecbo.validation import parse
from mecbo_sim import Peer, load_scenario, play
from mecbo_sim._worlds.tasks.edge_ai import _stand_in
from mecbo_sim._worlds.tasks.events import Clock, Job
from mecbo_sim._worlds.tasks.families import FAMILIES, draw
from mecbo_sim._worlds.tasks.scenario import ClusterScenario
from mecbo_sim._worlds.tasks.servers import SERVERS
from mecbo_sim._worlds.tasks.settings import Target


def ends(jobs, **target):
    """When each (arrival, work, deadline) ends on a lone server. NaN if it never does."""
    clock, found = Clock(), np.full(len(jobs), np.nan)
    server = SERVERS[target.get("server", "queue")](clock, Target(id="s", work_s=1, **target))
    for index, (arrival, work, deadline) in enumerate(jobs):
        clock.run_until(arrival)
        server.send(Job(work, deadline, lambda end, index=index: found.put(index, end)), arrival)
    clock.run_until(np.inf)
    return found


@pytest.mark.parametrize(
    ("target", "rate", "work", "delay"),
    [
        ({}, 0.5, "exponential", 2),  # M/M/1
        ({}, 0.5, "fixed", 1.5),  # Pollaczek–Khinchine
        ({"workers": 2}, 1, "exponential", 4 / 3),  # Erlang C
        ({"server": "share"}, 0.5, "fixed", 2),  # processor sharing minds only the mean work
        ({"server": "share", "workers": 2}, 1, "fixed", 4 / 3),
        ({"server": "batch", "batch_size": 1}, 0.5, "fixed", 1.5),
    ],
)
def test_mean_delays_are_those_of_queueing_theory(target, rate, work, delay):
    rng = np.random.default_rng(1)
    arrivals = rng.exponential(1 / rate, 10_000).cumsum()
    works = rng.exponential(1, 10_000) if work == "exponential" else np.ones(10_000)
    jobs = np.column_stack([arrivals, works, arrivals + 100]).tolist()
    assert (ends(jobs, **target) - arrivals).mean() == approx(delay, rel=0.06)


@pytest.mark.parametrize(
    ("target", "jobs", "expected"),
    [
        ({"cold_start_s": 5, "keep_warm_s": 2, "workers": 2}, [(0, 1, 99), (7, 1, 99), (11, 1, 99)], [6, 8, 17]),
        ({}, [(0, 9, 3), (1, 1, 2), (1, 1, 9)], [np.nan, np.nan, 4]),
        ({"server": "share"}, [(0, 2, 99), (1, 2, 99)], [3, 4]),
        ({"server": "share"}, [(0, 9, 2), (0, 2, 99)], [np.nan, 3]),
        (
            {"server": "batch", "batch_size": 2, "batch_wait_s": 3, "batch_growth": 0.5},
            [(0, 1, 99), (1, 3, 99), (2, 1, 99)],
            [4, 4, 6],
        ),
    ],
)
def test_small_cases_worked_out_on_paper(target, jobs, expected):
    assert ends(jobs, **target) == approx(expected, nan_ok=True)


def lone(target, slots=1500, **more):
    table = {"kind": "tasks", "slots": slots, "timeout_s": 50, "failure_cost": 70, "workload": {"rate_per_s": 1}}
    quiet = {"noise": {"spread": 0.01, "network_spread": 0}}
    scenario = parse(ClusterScenario, table | quiet | {"targets": [{"id": "s", "work_s": 1e-3} | target]} | more)
    return play(scenario, Peer("fixed", lambda *_: Always({"target": "s"}))).figures


class Always:
    def __init__(self, decision):
        self.decision = decision

    def suggest(self, context):
        return self

    def observe(self, answer, **feedback):
        pass


def test_a_shared_uplink_is_a_queue_and_traffic_of_others_is_load():
    assert lone({"upload_s": 0.5})["cost"].mean() == approx(0.5, rel=0.01)
    assert lone({"upload_s": 0.5}, links={"shared_uplink": True})["cost"].mean() == approx(0.75, rel=0.08)
    assert lone({"work_s": 0.2, "others": {"load": 0.4, "on_s": 9}})["cost"].mean() == approx(0.35, rel=0.08)


def test_a_rate_limit_lets_through_what_a_loss_system_would():
    assert lone({"rate_limit_per_s": 1, "rate_limit_burst": 1})["failed"].mean() == approx(50, abs=4)
    assert lone({"rate_limit_per_s": 1, "rate_limit_burst": 2})["failed"].mean() == approx(100 / (1 + exp(1)), abs=4)


def test_failed_tasks_cost_the_failure_cost_and_miss_a_budget_on_time():
    budgets = [{"id": "fast", "metric": "delay_s", "at_most": 60, "share": 0.5}]
    figures = lone({"faults": [{"kind": "hang", "share": 0.25}]}, 800, budgets=budgets)
    failed = figures["failed"] > 0
    assert failed.mean() == approx(0.25, abs=0.04)
    assert set(figures["cost"][failed]) == {70}
    assert figures["budget fast"].mean() == approx(100 * (2 - (1 - failed.mean()) / 0.5))


def test_figures_are_in_the_order_of_arrival_and_the_noise_is_the_seeds():
    fast, slow = (lone({"work_s": work_s, "workers": 99}, 100, noise={"spread": 1})["cost"] for work_s in (0.01, 2))
    assert slow == approx(200 * fast)


@pytest.mark.parametrize("family", FAMILIES)
def test_tasks_do_not_depend_on_decisions_and_a_controller_takes_them(family):
    scenario = draw(family, 3, 60)
    first, second = scenario.world(3), scenario.world(3)
    learner, answers = Learner(first.problem | {"budgets": []}, "random"), []
    for _ in range(60):
        context, _ = first.step(), second.step()
        assert first.task == second.task
        assert first.paths.upload_s == approx(second.paths.upload_s, rel=0, abs=0)
        for slot, outcome in first.ended():
            learner.observe(answers[slot], **outcome.feedback)
        answers.append(learner.suggest(context))
        first.play(answers[-1].decision)
        second.play(decision := second.rule("informed"))
        second.definition.check_baseline(decision, "informed")


def test_the_informed_policy_keeps_the_budgets_and_beats_the_rules():
    scenario = load_scenario("cameras", {"slots": 1400})
    informed = play(scenario, "informed")
    for metric in scenario.metrics:
        assert not metric.limit or np.nanmean(informed.figures[metric.key]) < 1.005 * metric.limit
    assert informed.figures["failed"].mean() < 0.2
    assert play(scenario, "peak-ewma").excess(informed) > 20


def test_on_a_table_the_informed_policy_meets_the_lagrangian_lower_bound():
    budgets = [{"id": "a", "metric": "accuracy", "at_least": 0.55}, {"id": "d", "metric": "delay_s", "at_most": 0.45}]
    delay, power, accuracy = (table.ravel() for table in _stand_in().metrics.values())
    prices = np.arange(0, 300, 5)
    best = max((power + a * (0.55 - accuracy) + d * (delay - 0.45)).min() for a in prices for d in prices)
    figures = play(load_scenario("edge-ai", {"budgets": budgets, "noise": 0}), "informed").figures
    assert figures["cost"].mean() == approx(best, rel=0.002)
    assert figures["accuracy"].mean() > 0.549
    assert figures["delay_s"].mean() < 0.451


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cost": {"joules": 1}}, "cost: there is no metric 'joules'"),
        ({"budgets": [{"id": "a", "metric": "price"}]}, r"budgets\[0\].at_most: is required"),
        ({"budgets": [{"id": "a", "metric": "price", "at_most": 0}]}, "needs a limit above 0"),
        ({"targets": [{"id": "a", "work_s": 1, "capacity": 2}], "knobs": {}}, "need one without a capacity"),
        ({"knobs.model.targets": ["moon"]}, "there is no target 'moon'"),
        ({"workload.rate_per_s": 1e9}, "timeout_s: must be over before"),
        ({"targets": [{"id": "a", "work_s": 1e-9, "others": {"load": 1, "on_s": 1}}], "knobs": {}}, "at most 1000"),
    ],
)
def test_a_scenario_that_cannot_be_played_is_refused_by_key(settings, message):
    with pytest.raises(InvalidInput, match=message):
        load_scenario("cameras", settings)
