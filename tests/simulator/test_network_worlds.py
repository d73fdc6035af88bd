"""The fog and load-balancing worlds, against the papers' formulas and SciPy's optimisers."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from mecbo import InvalidInput
from mecbo_api import Client
from mecbo_sim import load_scenario, play
from mecbo_sim._runs.contenders import Controller, unchecked
from mecbo_sim._worlds.networks import common

SMALL_FOG = {"nodes.count": 3, "nodes.strong": [2], "clusters": [[2, 1], [3]]}
SMALL_BALANCING = {"front_ends.count": 2, "centres.count": 2, "links.limit": [90, 120], "centres.limit": 200}


def slots(name, count, settings=None, seed=0):
    """The problem, and each slot's context with its costs and arrivals."""
    world = load_scenario(name, {"preview": True, **(settings or {})}).world(seed)
    return world.problem, [world.step() for _ in range(count)]


def incidence(problem):
    return np.array([[(e["to"] == n) - (e["from"] == n) for e in problem["links"]] for n in problem["nodes"]], float)


def payer(link, delay):
    """Of the links with one payer, only the slowest counts."""
    is_parallel = delay == "maximum" or (delay == "aggregate-maximum" and not link["id"].endswith("-cpu"))
    return link["from"] if is_parallel else link["id"]


def least_cost(problem, contexts, delay):
    """The optimum over these slots together, with each cost as an epigraph so that one smooth programme does both."""
    links, count = problem["links"], len(contexts)
    a, b = (np.array([c["costs"][e["id"]][term] for c in contexts for e in links]) for term in ("quadratic", "linear"))
    limits = [(0, c.get("limits", {}).get(e["id"], e["max"]) / 100) for c in contexts for e in links]
    payers = [(t, payer(e, delay)) for t in range(count) for e in links]
    pays = np.eye(len(set(payers)))[[sorted(set(payers)).index(payer) for payer in payers]]
    arrivals = sum(np.array([c["arrivals"][n] for n in problem["nodes"]]) for c in contexts)
    served = np.hstack([np.tile(incidence(problem), count), np.zeros((len(arrivals), pays.shape[1]))])
    flows = len(a)
    above = {
        "type": "ineq",
        "fun": lambda z: pays @ z[flows:] - a * z[:flows] ** 2 - b * z[:flows] / 100,
        "jac": lambda z: np.hstack([-np.diag(2 * a * z[:flows] + b / 100), pays]),
    }
    total = np.r_[np.zeros(flows), np.ones(pays.shape[1])]
    found = minimize(
        total.dot,
        np.zeros(len(total)),
        jac=lambda z: total,
        method="SLSQP",
        bounds=limits + [(None, None)] * pays.shape[1],
        constraints=[above, LinearConstraint(served, ub=-arrivals / 100)],
        options={"maxiter": 500, "ftol": 1e-10},
    )
    assert found.success
    return 1e4 * found.fun


def test_fog_has_the_papers_limits_costs_and_arrivals():
    problem, contexts = slots("fog", 200)
    limits = {link["id"]: link["max"] for link in problem["links"]}
    assert len(limits) == 20 + 20 + 2 * 10 * 9
    assert [limits[name] for name in ("n5-cpu", "n6-cpu", "n5-n6", "n6-n5")] == [100, 1000, 10, 100]
    assert "n10-n11" not in limits
    assert all(100 <= limits[f"n{n}-cloud"] <= 200 for n in range(1, 21))
    costs = contexts[0]["costs"]
    assert (costs["n5-cpu"], costs["n6-cpu"]) == ({"quadratic": 0.5, "linear": 0}, {"quadratic": 0.05, "linear": 0})
    assert (costs["n5-n6"], costs["n6-n5"]) == ({"quadratic": 0, "linear": 5}, {"quadratic": 0, "linear": 0.5})
    drawn = {(1, 3): [], (1, 10): [], (45, 55): []}
    for t, context in enumerate(contexts, 1):
        cloud, wave = [context["costs"][f"n{n}-cloud"] for n in range(1, 21)], math.sin(math.pi * t / 50)
        drawn[1, 3] += [cost["quadratic"] - wave for cost in cloud]
        drawn[1, 10] += [cost["linear"] for cost in cloud]
        drawn[45, 55] += [work - wave for work in context["arrivals"].values()]
    for (low, high), values in drawn.items():
        assert (min(values), max(values)) == pytest.approx((low, high), abs=(high - low) / 100)


def test_attacks_strike_in_the_papers_slots_and_change_nothing_else():
    calm, attacked = slots("fog", 160)[1], slots("fog-attack-3", 160)[1]
    struck = {
        (t, link, cost["quadratic"])
        for t, (before, after) in enumerate(zip(calm, attacked, strict=True), 1)
        for link, cost in after["costs"].items()
        if cost != before["costs"][link]
    }
    assert struck == {
        *((t, "n5-cloud", 1500) for t in (1, 101)),
        *((t, "n10-cloud", 500) for t in (1, 51, 101, 151)),
        *((t, "n15-cloud", 1500) for t in (1, 151)),
    }


def test_switching_clusters_close_the_links_between_them():
    world = load_scenario("fog-switching").world(0)
    peers = {(int(e["from"][1:]), int(e["to"][1:])) for e in world.problem["links"] if e["to"]}
    for cut in (10, 15, 10):
        assert world.step()["limits"] == {f"n{n}-n{k}": 0 for n, k in peers if (n <= cut) != (k <= cut)}
    with pytest.raises(InvalidInput, match=r"decision\.n1-n11: 1\.0 is not permitted in slot 2"):
        world.play(world.rule("all-local") | {"n1-n11": 1.0})


@pytest.mark.parametrize("delay", ["aggregate", "maximum", "aggregate-maximum"])
def test_cost_backlog_and_fit_follow_their_definitions(delay):
    problem, contexts = slots("fog", 12, SMALL_FOG)
    world = load_scenario("fog", {**SMALL_FOG, "delay": delay, "report_backlog": True}).world(0)
    rng, queue, total = np.random.default_rng(1), np.zeros(3), np.zeros(3)
    for context in contexts:
        closed = world.step().get("limits", {})
        decision = {e["id"]: closed.get(e["id"], rng.uniform(0, min(e["max"], 50))) for e in problem["links"]}
        feedback, figures = world.play(decision)

        def cost(flows, costs=context["costs"]):
            delays = {name: costs[name]["quadratic"] * x**2 + costs[name]["linear"] * x for name, x in flows.items()}
            paid = {payer(e, delay) for e in problem["links"]}
            return sum(max(delays[e["id"]] for e in problem["links"] if payer(e, delay) == each) for each in paid)

        unserved = incidence(problem) @ list(decision.values()) + list(context["arrivals"].values())
        queue, total = np.maximum(queue + unserved, 0), total + unserved
        expected = {"cost": cost(decision), "backlog": queue.sum() / 150, "fit": np.linalg.norm(total.clip(0))}
        assert figures == pytest.approx(expected)
        assert list(feedback["backlog"].values()) == pytest.approx(queue)
        if delay != "aggregate":
            slopes = {name: (cost(decision | {name: x + 1e-6}) - cost(decision)) / 1e-6 for name, x in decision.items()}
            assert feedback["gradient"] == pytest.approx(slopes, abs=1e-3)
    assert total.min() < 0 < total.max()


@pytest.mark.parametrize(
    ("name", "settings", "delay"),
    [
        *(("fog", SMALL_FOG, delay) for delay in ("aggregate", "maximum", "aggregate-maximum")),
        ("balancing-periodic", SMALL_BALANCING, None),
    ],
)
def test_the_optima_agree_with_another_solver(name, settings, delay):
    problem, contexts = slots(name, 3, settings)
    scenario = load_scenario(name, {**settings, "slots": 3, **({"delay": delay} if delay else {})})
    per_slot, offline = (play(scenario, rule).figures for rule in ("per-slot", "offline"))
    assert per_slot["cost"] == pytest.approx([least_cost(problem, [each], delay) for each in contexts], rel=1e-4)
    assert offline["cost"].sum() == pytest.approx(least_cost(problem, contexts, delay), rel=1e-4)
    assert offline["cost"].sum() < per_slot["cost"].sum()
    assert max(per_slot["backlog"].max(), per_slot["fit"].max(), offline["fit"][-1]) < 1e-3


def test_the_optima_do_not_depend_on_the_units():
    def costs(work, money):
        settings = {
            "slots": 4,
            "front_ends.arrivals.range": [50 * work, 150 * work],
            "links": {"limit": [10 * work, 100 * work], "slowness": 40 * money / work},
            "centres.limit": [100 * work, 200 * work],
            "centres.quadratic.range": [money / work**2, 3 * money / work**2],
        }
        scenario = load_scenario("balancing-independent", settings)
        return np.array([play(scenario, rule).figures["cost"] for rule in ("per-slot", "offline")]) / money

    assert costs(1e6, 1e-4) == pytest.approx(costs(1, 1), rel=1e-5)


@pytest.mark.parametrize("rule", ["per-slot", "offline"])
def test_in_an_overload_the_optima_serve_all_that_can_be_served(rule):
    settings = {**SMALL_BALANCING, "slots": 5, "front_ends.arrivals.range": 100, "centres.limit": 60}
    assert play(load_scenario("balancing-independent", settings), rule).figures["backlog"][-1] == pytest.approx(
        5 * (200 - 120) / 200, rel=0.2 if rule == "offline" else 1e-3
    )


def test_a_long_run_is_planned_in_pieces_and_says_so(monkeypatch):
    monkeypatch.setattr(common, "MAX_OFFLINE_VARIABLES", 6 * 4)
    scenario = load_scenario("balancing-periodic", {**SMALL_BALANCING, "slots": 8})
    assert "offline plans 4 slots at a time" in scenario.notes()[0]
    fit = play(scenario, "offline").figures["fit"]
    assert fit[[3, 7]].max() < 1e-3 < fit.max()


def test_the_fixed_rules_serve_work_as_it_arrives():
    _, [context] = slots("fog", 1)
    local = sum(context["costs"][f"{n}-cpu"]["quadratic"] * work**2 for n, work in context["arrivals"].items())
    assert play(load_scenario("fog", {"slots": 1}), "all-local").figures["cost"] == pytest.approx([local])
    assert play(load_scenario("datacentres", {"slots": 30}), "proportional").figures["backlog"].max() < 1e-12


def test_only_the_learners_that_need_it_see_a_slot_before_deciding():
    for controller, first in (("auto", False), ("mosp", False), ("odg", False), ("la-sdg", True), ("sdg", True)):
        world = load_scenario("datacentres").world(0)
        world.meet(controller)
        assert ("costs" in world.step()) == first
        assert ("costs" in world.play(world.rule("proportional")).feedback) != first
    with pytest.raises(InvalidInput, match="sdg needs each link's own cost"):
        play(load_scenario("fog-max-delay"), "sdg")


@pytest.mark.parametrize(
    ("name", "controller"),
    [
        ("fog-switching", "auto"),
        ("fog-attack-2", "taosp"),
        ("datacentres", "la-sdg"),
        ("balancing-preview", "auto"),
        ("multicore", "mosp"),
        ("robots", "distributed-saddle-point"),
    ],
)
def test_a_server_a_learner_and_the_unchecked_path_agree_under_faults(server, name, controller):
    faults = {"lost": 0.2, "failed": 0.1, "late": 2, "shuffled": True}
    scenario = load_scenario(name, {"slots": 14, "delivery": faults})
    expected = play(scenario, controller, 3).figures["cost"]
    with Client(server.url) as client:
        assert play(scenario, Controller("served", {"kind": controller}, client), 3).figures["cost"] == pytest.approx(
            expected
        )
    assert play(scenario, unchecked(controller), 3).figures["cost"] == pytest.approx(expected)
    assert play(load_scenario(name, {"slots": 14}), controller, 3).figures["cost"] != pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("fog", {"nodes.count": 30}, r"clusters\[0\]: must add up to nodes.count \(30\), not 20"),
        ("fog", {"nodes.count": 5000, "clusters": [[5000]]}, "clusters: give more than the 50000 links"),
        ("fog", {"nodes.strong": [21]}, "nodes.strong: there is no node 21"),
        ("fog", {"attacks": [{"node": 40, "every": 5, "quadratic": 1}]}, r"attacks\[0\].node: there is no node 40"),
        ("fog", {"cloud.limit": [200, 100]}, r"cloud.limit: must give its lower end first: \[100, 200\]"),
        ("fog", {"cloud.limit": 0}, "cloud.limit: must be at least"),
        ("fog", {"arrivals.range": 0}, "arrivals.range: must reach above zero"),
        ("fog-max-delay", {"preview": True}, "preview: shows each link's own cost"),
        ("datacentres", {"front_ends.arrivals.range": 0}, "must reach above zero"),
        ("datacentres", {"centres.price.swing": "high"}, "centres.price.swing: must be a valid number"),
    ],
)
def test_a_bad_setting_is_named(name, settings, message):
    with pytest.raises(InvalidInput, match=message):
        load_scenario(name, settings)


def test_learners_need_no_cvxpy_and_an_optimum_says_how_to_get_it():
    script = """
import sys
sys.modules["cvxpy"] = None
from mecbo_sim import load_scenario, play
for name in ("fog", "datacentres", "multicore", "robots"):
    print(len(play(load_scenario(name, {"slots": 2})).figures["cost"]))
play(load_scenario("fog"), "per-slot")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["2"] * 4
    assert 'needs cvxpy, which is not installed. In a clone of mecbo, run: pip install ".[sim]"' in done.stderr
