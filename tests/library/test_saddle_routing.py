"""How the routing learners do untuned, and how they take the faults of a live network."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from mecbo import Learner
from mecbo.hosting import read_problem
from mecbo.saddle._kinds import ROUTING
from support.flows import SEES_FIRST, chain, ring, sites

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_learner = pytest.mark.parametrize("controller", ROUTING.controllers)

LINE = ROUTING.examples["problem"]
TOLD = ROUTING.examples["feedback"]
WORLDS = {"sites": sites, "chain": chain, "ring": ring}
CEILING = 4 * 2 * (80 + 71)  # four times, for each node, the marginal cost of both links at their limits


@cache
def world(name):
    flows = WORLDS[name](240, seed=11)
    return flows, flows.optimum()


def late_excess(costs, optimum):
    half = len(costs) // 2
    return costs[half:].sum() / optimum[half:].sum() - 1


def step(learner, controller, told=TOLD, context=None, **feedback):
    first = controller in SEES_FIRST
    answer = learner.suggest((told if first else {}) | (context or {}))
    learner.observe(answer, **({} if first else told), **feedback)
    return answer.decision


@every_learner
@pytest.mark.parametrize("name", WORLDS)
def test_untuned_it_nears_the_optimum_and_the_queues_stop_growing(controller, name):
    flows, optimum = world(name)
    outcome = flows.play(controller)
    assert late_excess(outcome.costs, optimum) < {"auto": 0.01, "mosp": 0.03, "distributed-mosp": 0.03}.get(
        controller, 0.15
    )
    growth = outcome.queues[-40:].sum() - outcome.queues[-80:-40].sum()
    assert growth / 40 < 0.05 * flows.arrivals[-40:].sum()
    assert outcome.backlog < {"auto": 0.4, "mosp": 8, "la-sdg": 8}.get(controller, 30)
    assert list(outcome.learner.status()["backlog"].values()) == pytest.approx(outcome.queues[-1])
    assert not outcome.learner.status()["overloaded"]


@every_learner
@pytest.mark.parametrize("gradients", [False, True])
def test_the_units_of_work_and_money_change_nothing(controller, gradients):
    flows = sites(40, period=8)
    usual, scaled = (each.play(controller, gradients=gradients) for each in (flows, flows.in_units(1e6, 1e-4)))
    assert scaled.flows / 1e6 == pytest.approx(usual.flows, abs=1e-4)


@every_learner
def test_it_stays_steady_when_feedback_is_late_shuffled_and_lost(controller):
    flows, optimum = world("sites")
    outcome = flows.play(controller, delay=5, loss=0.2)
    assert late_excess(outcome.costs, optimum) < 0.08
    assert outcome.backlog < (1 if controller == "auto" else 10)


@pytest.mark.parametrize("controller", sorted(ROUTING.controllers.keys() - {"auto"}))
def test_the_papers_learners_decide_the_same_when_slots_are_unix_times(controller):
    flows, clock = sites(30), 1_800_000_000_000 + 60_000 * np.arange(30)
    assert (flows.play(controller, delay=2, clock=clock).flows == flows.play(controller, delay=2).flows).all()


@pytest.mark.parametrize("gradients", [False, True])
def test_in_distributed_mosp_news_travels_one_link_a_slot(gradients):
    calm, upset = chain(72), chain(72)
    upset.arrivals[62:, -1] = 60
    upset.quadratic[62:, -1] *= 50
    hops_away = 5 - np.array([tail for tail, _ in calm.ends])
    out_of_reach = np.arange(72)[:, None] < 62 + hops_away

    def changed(controller):
        before, after = (each.play(controller, gradients=gradients).flows for each in (calm, upset))
        return before != after

    local = changed("distributed-mosp")
    assert local[:, hops_away > 0].any() and not local[out_of_reach].any()
    assert changed("mosp")[out_of_reach].any()


@pytest.mark.parametrize("controller", ["auto", "mosp", "distributed-mosp"])
def test_gradients_alone_are_enough(controller):
    flows, optimum = world("chain")
    outcome = flows.play(controller, gradients=True)
    assert late_excess(outcome.costs, optimum) < 0.03
    assert outcome.backlog < {"auto": 0.4, "mosp": 4, "distributed-mosp": 2 * len(flows.nodes)}[controller]


@every_learner
def test_a_slot_whose_feedback_is_lost_still_counts_its_flows_and_arrivals(controller):
    learner, queue = Learner(LINE, controller), np.zeros(2)
    for slot in range(120):
        if slot in (3, 4, 9):
            decision = learner.suggest(TOLD if controller in SEES_FIRST else None).decision
        else:
            decision = step(learner, controller)
        queue = np.maximum(queue + np.array([50 - decision["up"], decision["up"] - decision["serve"]]), 0)
        if slot in (10, 119):
            assert list(learner.status()["backlog"].values()) == pytest.approx(queue, abs=1e-6)


@every_learner
def test_applied_flows_and_measured_queues_are_believed(controller):
    learner = Learner(LINE, controller)
    step(learner, controller, applied={"up": 130, "serve": 10})
    assert learner.status()["backlog"] == {"a": 0, "dc": 120}
    step(learner, controller, applied={"up": 0, "serve": 0}, backlog={"dc": 7})
    assert learner.status()["backlog"] == {"a": 50, "dc": 7}
    assert learner._controller.gauges()["violation"] == 50


@every_learner
def test_a_slots_limits_lower_the_flows_but_never_raise_them(controller):
    learner = Learner(LINE, controller)
    for _ in range(30):
        step(learner, controller)
    assert step(learner, controller, context={"limits": {"up": 0.1}})["up"] == 0.1
    assert step(learner, controller, context={"limits": {"serve": 0}})["serve"] == 0
    flood = TOLD | {"arrivals": {"a": 1e4}}
    assert max(step(learner, controller, flood, {"limits": {"up": 1e3}})["up"] for _ in range(40)) == 100


@every_learner
def test_overload_runs_the_bottleneck_flat_out_and_says_so_until_it_ends(controller):
    learner, flood, highest, carried = Learner(LINE, controller), TOLD | {"arrivals": {"a": 400}}, [], []
    for _ in range(200):
        carried.append(step(learner, controller, flood)["up"])
        highest.append(learner._controller.gauges()["multiplier"])
    assert np.mean(carried[-50:]) > 97
    assert max(highest) <= CEILING
    assert [alert.code for alert in learner._controller.alerts()] == ["overload"]
    assert "arrivals exceed what the network can serve by about 300 a slot" in learner.status()["message"]
    for _ in range(100):
        step(learner, controller)
    assert learner._controller.alerts() == []


def test_given_steps_keep_the_multipliers_bounded_under_overload_too():
    learner = Learner(LINE, {"kind": "mosp", "primal_step": 0.1, "dual_step": 1})
    for _ in range(50):
        step(learner, "mosp", TOLD | {"arrivals": {"a": 400}})
    assert learner.status()["multipliers"]["a"] == CEILING


@pytest.mark.parametrize(
    ("arrivals", "limits", "overloaded"),
    [({"a": 100, "dc": 100}, {}, False), ({"a": 90, "dc": 115}, {}, True), ({"a": 50}, {"up": 40}, True)],
)
def test_overload_is_judged_by_the_narrowest_cut(arrivals, limits, overloaded):
    learner = Learner(LINE, "mosp")
    step(learner, "mosp", TOLD | {"arrivals": arrivals}, {"limits": limits})
    assert learner.status()["overloaded"] is overloaded


def test_work_at_a_node_with_no_way_out_is_an_overload_that_harms_no_other():
    learner = Learner(LINE | {"nodes": ["a", "dc", "island"]})
    for _ in range(40):
        decision = step(learner, "auto", TOLD | {"arrivals": {"a": 50, "island": 5}})
    assert decision == pytest.approx({"up": 50, "serve": 50}, rel=0.02)
    assert "largest at node island" in learner.status()["message"]


@every_learner
def test_a_negative_price_is_taken_up_to_the_exact_limit(controller):
    learner = Learner(LINE | {"links": [LINE["links"][0], LINE["links"][1] | {"max": 100.1}]}, controller)
    paid = TOLD | {"costs": TOLD["costs"] | {"serve": {"linear": -30}}}
    assert [step(learner, controller, paid)["serve"] for _ in range(60)][-1] == 100.1


@every_learner
def test_a_late_flow_on_a_removed_link_still_moved_its_work(controller):
    learner = Learner(LINE, controller)
    answer = learner.suggest(TOLD if controller in SEES_FIRST else None)
    learner.change_problem(LINE | {"links": [LINE["links"][0] | {"id": "new"}, LINE["links"][1]]})
    learner.observe(answer, **TOLD, applied={"up": 30, "serve": 5})
    assert learner.status()["backlog"] == {"a": 20, "dc": 25}


@pytest.mark.parametrize("controller", ["auto", "mosp", "la-sdg"])
def test_after_a_change_it_does_better_than_a_fresh_learner(controller):
    whole = sites(100)
    kept = [0, 1, 2, 3, 4, 6, 7]
    part = replace(
        whole,
        ends=[whole.ends[e] for e in kept],
        limit=whole.limit[kept],
        quadratic=whole.quadratic[:, kept],
        linear=whole.linear[:, kept],
    )
    part.links = [whole.links[e] for e in kept]
    changed = part.play(controller).learner
    changed.change_problem(whole.problem())

    def missed(learner):
        """How far the first slots are from serving what arrives."""
        served = [step(learner, controller, whole.told(slot)) for slot in range(3)]
        return abs(sum(each["e6"] + each["e7"] for each in served) - whole.arrivals[:3].sum())

    assert missed(changed) < missed(Learner(whole.problem(), controller)) / 2


def test_the_way_out_takes_the_best_of_parallel_links_and_passes_free_ones():
    up, serve = LINE["links"]
    network = read_problem(LINE | {"links": [up, serve, serve | {"id": "twin"}]}).network
    assert network.distances(np.array([0.0, 5.0, 3.0])).tolist() == [3, 3]
    assert network.servable(np.array([150.0, 350.0]), network.limit) == pytest.approx(400)
