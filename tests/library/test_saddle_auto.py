"""The default routing controller: its flow solver, its forecasts, and what they gain."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from mecbo import Learner
from mecbo.saddle._kinds import ROUTING
from mecbo.saddle._routing import min_cost_flow as _min_cost_flow
from mecbo.saddle._routing.forecast import Clock, Forecaster, find_seasons, seasonal
from support.flows import bursts, sites

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("widest_band", [0, 200], ids=["iterative", "banded"])
@pytest.mark.parametrize("linear_share", [0, 0.5, 1])
def test_the_flow_solver_agrees_with_cvxpy(monkeypatch, widest_band, linear_share):
    monkeypatch.setattr(_min_cost_flow, "_WIDEST_BAND", widest_band)
    rng, nodes = np.random.default_rng(3), 30
    tail = np.r_[rng.integers(nodes, size=120), np.arange(nodes)]
    head = np.r_[(tail[:120] + rng.integers(1, nodes, 120)) % nodes, np.full(nodes, nodes)]
    curvature = rng.lognormal(0, 2, 150) * (rng.random(150) >= linear_share)
    price, supply = np.r_[rng.uniform(-0.2, 1, 120), rng.uniform(0, 5, nodes)], rng.uniform(0.1, 2, nodes)
    capacity = np.r_[rng.uniform(0.01, 2, 120), np.full(nodes, 3)]
    flow, multipliers = _min_cost_flow.FlowGraph(nodes, tail, head).solve(curvature, price, capacity, supply)

    incidence, x = (np.eye(nodes + 1)[head] - np.eye(nodes + 1)[tail]).T[:-1], cp.Variable(150)
    balance = incidence @ x + supply == 0
    best = cp.Problem(cp.Minimize(curvature / 2 @ x**2 + price @ x), [balance, x >= 0, x <= capacity]).solve(
        cp.CLARABEL
    )
    assert curvature / 2 @ flow**2 + price @ flow == pytest.approx(best, rel=1e-3)
    assert incidence @ flow + supply == pytest.approx(0, abs=0.01)
    assert multipliers == pytest.approx(balance.dual_value, abs=0.03)


@pytest.mark.parametrize("period", [2, 5, 24, 61, 288])
@pytest.mark.parametrize("lost", [0, 0.3])
def test_any_period_is_found_with_its_shape(period, lost):
    rng = np.random.default_rng(period)
    shape = rng.normal(size=(period, 4))
    shape -= shape.mean(axis=0)
    slots = 10**12 + (rng.random(max(6 * period, 200)) >= lost).nonzero()[0]
    values = 50 + shape[slots % period] + rng.normal(0, 0.3, (len(slots), 4))
    seasons = find_seasons(slots, values)
    assert len(seasons[0]) == period
    assert (seasonal(seasons, np.arange(period)) - shape).std() < 0.35


def test_a_week_is_found_on_top_of_its_days():
    slots = np.arange(700)
    demand = (2 + np.sin(slots * 2 * np.pi / 24)) * np.where(slots % 168 < 120, 1, 0.6)
    values = demand[:, None] + np.random.default_rng(0).normal(0, 0.05, (700, 3))
    assert {len(season) for season in find_seasons(slots, values)} == {24, 168}


@pytest.mark.parametrize("kind", ["noise", "walk", "trend", "step", "copies"])
def test_no_period_is_made_up(kind):
    slots = np.arange(500)
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=(500, 6))
        values = {
            "noise": noise,
            "walk": noise.cumsum(axis=0),
            "trend": noise + slots[:, None] / 10,
            "step": noise + 20 * (slots[:, None] > 300),
            "copies": np.tile(noise[:, :1], 40),
        }
        assert find_seasons(slots, values[kind]) == []


def test_forecasts_come_close_to_the_best_possible_for_each_kind_of_series():
    rng, forecaster, errors, walk = np.random.default_rng(1), Forecaster(4, 4096), [], 0.0
    for slot in range(500):
        noise = rng.normal(size=3)
        walk += noise[1]
        values = np.array([10 + noise[0], walk, 5 * (slot % 12 < 3) + noise[2], 7.0])
        errors.append(forecaster.predict(np.array([slot]))[0] - values)
        forecaster.add(slot, values, forget=np.zeros(4, bool))
    # Each noise has a deviation of 1, which no forecast can beat.
    assert np.sqrt(np.mean(np.square(errors[250:]), axis=0)) == pytest.approx([1, 1, 1, 0], rel=0.15)


def test_memory_is_bounded():
    learner = sites(80).play({"kind": "auto", "memory": 32}).learner
    assert learner._controller.save()["forecaster"]["history"].shape == (32, 5)


def test_it_shifts_work_to_the_cheap_part_of_a_cycle_as_far_as_delay_cost_allows():
    flows = sites(200, period=17, seed=4)
    at_once = flows.optimum()[100:].sum()
    patient, hurried = flows.play("auto"), flows.play({"kind": "auto", "delay_cost": 0.4})
    assert patient.learner.status()["periods"][0] == 17
    assert patient.costs[100:].sum() < 0.95 * at_once and patient.backlog < 1.5
    assert patient.costs.sum() < hurried.costs.sum() and hurried.backlog < 0.25


@cache
def on_a_counter(delay):
    flows = sites(110, period=12, seed=4)
    return flows, flows.play("auto", delay=delay, loss=delay / 10)


@pytest.mark.parametrize(("interval", "jitter", "delay"), [(60, 0, 0), (60_000, 3_000, 0), (60_000, 3_000, 2)])
def test_slots_may_be_unix_times(interval, jitter, delay):
    flows, counted = on_a_counter(delay)
    clock = interval * (30_000_000 + np.arange(110)) + np.random.default_rng(0).integers(-jitter, jitter + 1, 110)
    clocked = flows.play("auto", delay=delay, loss=delay / 10, clock=clock)
    assert clocked.learner.status()["periods"] == counted.learner.status()["periods"] == [12]
    assert clocked.flows[30:] == pytest.approx(counted.flows[30:], abs=0.5 if delay else 1e-3)
    expected = counted.learner.status()["next_arrivals"]
    assert clocked.learner.status()["next_arrivals"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("slots", "steps"),
    [
        ([7, 8, 9, 11, 12, 500, 501], [1, 1, 2, 1, 488, 1]),
        ([0, 60, 120, 181, 239, 840, 900], [1, 1, 1, 1, 10, 1]),
        ([0, 60, 120, 180, 181, 240, 300], [1, 1, 1, 1, 1, 1]),
        ([0, 60, 120, 300, 240, 180], [1, 1, 3, -1, -1]),
    ],
    ids=["a counter that skips", "an outage", "an extra call", "late feedback"],
)
def test_the_clock_ticks_once_for_each_usual_interval(slots, steps):
    clock = Clock()
    assert np.diff([clock.add(slot, ()) for slot in slots]).tolist() == steps


def test_it_spreads_bursts_out():
    flows = bursts(200)
    outcome = flows.play("auto")
    assert outcome.costs.sum() < flows.optimum().sum() and outcome.backlog < 3


def test_it_follows_a_lasting_change_of_costs_and_demand():
    flows = sites(160)
    flows.linear[80:, 6] *= 100
    flows.arrivals[80:] *= 1.5
    outcome = flows.play("auto")
    assert outcome.flows[90:, [0, 2, 4]].max() == 0
    assert outcome.queues[120:].sum(axis=1).mean() < 0.5 * 90


def test_it_uses_costs_and_arrivals_that_are_known_first():
    flows, learner = sites(30, period=5), Learner(sites().problem(), {"kind": "auto", "delay_cost": 5})
    for slot, best in enumerate(flows.optimum()):
        answer = learner.suggest(flows.told(slot))
        learner.observe(answer)
        x = np.array(list(answer.decision.values()))
        if slot > 10:
            assert (flows.quadratic[slot] * x + flows.linear[slot]) @ x == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("costs", [{"up": {}, "serve": {}}, {"up": {}, "serve": {"linear": 1}}])
def test_free_links_with_vast_limits_carry_about_what_arrives(costs):
    problem = ROUTING.examples["problem"]
    learner = Learner(problem | {"links": [link | {"max": 1e30} for link in problem["links"]]})
    for _ in range(20):
        answer = learner.suggest()
        learner.observe(answer, costs=costs, arrivals={"a": 50})
    assert answer.decision == pytest.approx({"up": 50, "serve": 50}, rel=0.05)


def test_it_goes_quiet_when_work_stops():
    learner, told = Learner(ROUTING.examples["problem"]), ROUTING.examples["feedback"]
    for slot in range(90):
        answer = learner.suggest()
        learner.observe(answer, **(told if slot < 40 else {"costs": told["costs"]}))
    assert answer.decision["up"] < 1 and sum(learner.status()["backlog"].values()) < 1


def test_it_balances_links_when_only_the_slowest_one_has_a_gradient():
    steepness = np.array([0.5, 2.0, 8.0])
    links = [{"id": name, "from": "a", "to": None, "max": 200} for name in "xyz"]
    learner, costs, served = Learner({"kind": "routing", "nodes": ["a"], "links": links}), [], 0.0
    for _ in range(80):
        answer = learner.suggest()
        flow = np.array(list(answer.decision.values()))
        delays = steepness * flow**2
        gradient = dict(zip("xyz", 2 * steepness * flow * (np.arange(3) == delays.argmax()), strict=True))
        learner.observe(answer, cost=delays.max(), gradient=gradient, arrivals={"a": 70})
        costs.append(delays.max())
        served += flow.sum()
    assert np.mean(costs[30:]) < 1.25 * 800  # flows of 40, 20 and 10 take equally long
    assert served > 78 * 70
