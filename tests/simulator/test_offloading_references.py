"""The informed, clairvoyant and constrained policies against brute force and SciPy's optimisers."""

from itertools import islice, product

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

from mecbo_sim import load_scenario, play
from mecbo_sim._worlds.catalog import shipped_scenarios
from mecbo_sim._worlds.offloading import planner
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.planner import Planner
from mecbo_sim._worlds.offloading.search import improve_assignment
from mecbo_sim._worlds.offloading.states import states

OFFLOADING = [name for name, path in shipped_scenarios().items() if 'kind = "offloading"' in path.read_text()]
WITH_LAWS = [name for name in OFFLOADING if load_scenario(name).laws]


def brute_force(scenario, state):
    """The paper's problem for one slot, written out again: every assignment, with each knob found by SciPy."""
    devices, everyone = scenario.devices, range(len(state.devices))
    per_second, per_joule, xi = devices.delay_weight[0], devices.energy_weight[0], devices.capacitance[0]

    def least(cost, knob):
        found = minimize_scalar(lambda x: cost(x * knob.high), bounds=(knob.low / knob.high, 1), method="bounded")
        return min(found.fun, cost(knob.low), cost(knob.high))

    def alone(m, n):
        if n == 0:
            return least(lambda f: state.cycles[m] * (per_second / f + per_joule * xi * f**2), devices.cpu_hz[0])
        snr = state.gain[m, n] * state.fading[m, n] / 1e-10
        upload = lambda p: state.bits[m] / (2e6 * np.log2(1 + p * snr))  # noqa: E731
        return least(lambda p: (per_second + per_joule * p) * upload(p), devices.power_w[0])

    table = {(m, n): alone(m, n) for m in everyone for n in range(len(state.open))}
    return min(
        sum(
            table[m, n] + (n > 0) * per_second * state.cycles[m] * c.count(n) / state.server_hz[n]
            for m, n in enumerate(c)
        )
        for c in product(state.open.nonzero()[0].tolist(), repeat=len(everyone))
    )


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("paper-fig4", {}),
        ("paper-fig6", {}),
        ("bursty", {}),
        ("commute", {"stations.unavailable": 0.3, "devices.idle": 0.2}),
    ],
)
def test_the_clairvoyant_optimum_equals_brute_force(name, settings):
    scenario = load_scenario(name, {"slots": 8, **settings})
    expected = [brute_force(scenario, state) for state in islice(states(scenario, 2), 8)]
    assert play(scenario, "clairvoyant", 2).figures["realised_cost"] == approx(expected, rel=1e-6)


def expected_totals(physics, state, plan):
    return physics.run(state, plan, physics.fading_levels[:, None, None]).cost.mean(axis=0).sum(axis=-1)


@pytest.mark.parametrize("name", ["battery", "unlike-devices", *WITH_LAWS])
def test_no_assignment_with_tuned_knobs_beats_the_informed_policy(name):
    scenario = load_scenario(name, {"devices.count": 3})
    physics, state = Physics(scenario), next(states(scenario, 4))
    informed = expected_totals(physics, state, Planner(physics).plan(state).copies(1))[0]
    knobs = (physics.space.power, physics.space.cpu)
    grids = [np.array([knob.snap(row) for row in np.geomspace(knob.low, knob.high, 120)]) for knob in knobs]
    best = np.inf
    for target in product(range(len(state.open)), repeat=3):
        plan = Plan(np.array(target), grids[0][60], grids[1][60])
        for m in [0, 1, 2] * (4 if physics.couples_powers else 1):
            trial = plan.copies(120)
            trial.power_w[:, m], trial.cpu_hz[:, m] = grids[0][:, m], grids[1][:, m]
            totals = expected_totals(physics, state, trial)
            plan, best = trial.pick(totals.argmin()), min(best, totals.min())
    assert informed == approx(best, rel=0.01)


def test_local_search_stays_near_the_exact_optimum(monkeypatch):
    for name, devices, limit in (("bursty", 8, 0.2), ("queues", 6, 2)):
        scenario = load_scenario(name, {"slots": 10, "devices.count": devices})
        exact = play(scenario, "informed", 1)
        with monkeypatch.context() as patch:
            patch.setattr(planner, "can_enumerate", lambda *_: False)
            assert -0.01 < play(scenario, "informed", 1).excess(exact) < limit


def test_no_move_or_swap_improves_a_large_assignment():
    rng = np.random.default_rng(0)
    alone, load, slowness = rng.random((30, 4)), rng.lognormal(size=30), np.array([0, 0.01, 0.02, 0.05])
    alone[:, 2] = np.inf  # a closed station

    def total(target):
        return sum(alone[m, n] + slowness[n] * load[m] * (target == n).sum() for m, n in enumerate(target))

    found = improve_assignment(alone, load, slowness, np.zeros(30, int))
    moves = [np.where(np.arange(30) == m, n, found) for m, n in product(range(30), range(4))]
    swaps = [found[[{a: b, b: a}.get(m, m) for m in range(30)]] for a in range(30) for b in range(a)]
    assert total(found) == approx(min(map(total, moves + swaps)))


@pytest.mark.parametrize("name", OFFLOADING)
def test_the_references_lead_on_every_shipped_scenario(name):
    scenario = load_scenario(name, {"slots": 5})
    informed, clairvoyant = play(scenario, "informed"), play(scenario, "clairvoyant")
    assert (clairvoyant.figures["realised_cost"] <= 1.005 * informed.figures["realised_cost"]).all()
    for rival in ("all-local", "strongest-signal", "random"):
        assert play(scenario, rival).excess(informed) > -1e-6


def test_the_expected_cost_is_the_mean_of_the_realised_one():
    run = play(load_scenario("paper-fig5", {"slots": 3_000}), "strongest-signal")
    assert run.figures["realised_cost"].mean() == approx(run.figures["cost"].mean(), rel=0.01)
    assert run.figures["realised_cost"].std() > 5 * run.figures["cost"].std()


def test_the_constrained_optimum_keeps_a_budget_that_the_informed_policy_breaks():
    settings = {"slots": 1_000, "budgets": [{"metric": "delay_s", "below_optimum": 0.15}], "measurement.timeout_s": 10}
    scenario = load_scenario("battery", settings)
    informed, constrained = play(scenario, "informed"), play(scenario, scenario.reference)
    assert informed.figures["budget_1"].mean() == approx(100 / 0.85, rel=0.02)
    assert constrained.figures["budget_1"].mean() == approx(100, rel=0.02)
    assert constrained.figures["delay_s"].mean() == approx(scenario.world(0).problem["budgets"][0]["average"], rel=0.02)
    assert constrained.excess(informed) > 1


def test_the_constrained_optimum_with_two_budgets_agrees_with_scipy():
    budgets = [{"metric": "delay_s", "average": 1.2}, {"metric": "energy_j", "average": 0.4, "devices": ["d1"]}]
    settings = {"slots": 40, "drift": 0, "devices.count": 2, "stations.unavailable": 1, "budgets": budgets}
    scenario = load_scenario("battery", settings)
    giga = next(states(scenario, 0)).cycles / 1e9  # with f in GHz, delay is giga / f and energy giga · f²
    limits = {"type": "ineq", "fun": lambda f: [1.2 - (giga / f).mean(), 0.4 - giga[0] * f[0] ** 2]}
    best = minimize(lambda f: giga @ (0.2 / f + 0.8 * f**2), [0.6, 1.5], constraints=limits, bounds=[(0.1, 2)] * 2)
    run = play(scenario, "constrained")
    assert run.figures["cost"].mean() == approx(best.fun, rel=0.003)
    assert [run.figures[key].mean() for key in ("budget_1", "budget_2")] == approx([100, 100], rel=0.003)


def test_a_budgets_metric_is_reported_without_being_asked_for():
    world = load_scenario("battery", {"budgets": [{"metric": "delay_s", "average": 1}]}).world(0)
    world.step()
    assert world.play(world.rule("all-local"))[0]["devices"]["d1"].keys() == {"delay_s"}


def test_a_budget_that_cannot_be_kept_gives_the_nearest_policy():
    settings = {"slots": 10, "stations.unavailable": 1, "budgets": [{"metric": "delay_s", "average": 0.01}]}
    scenario = load_scenario("battery", settings)
    assert play(scenario, "constrained").excess(play(scenario, "all-local")) == approx(0, abs=1e-6)
