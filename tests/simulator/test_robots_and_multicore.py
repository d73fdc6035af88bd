"""The worlds of the consensus and convex learners."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._runs.contenders import unchecked

FEW = {"robots.count": 4, "terrain.features": 16, "terrain.patches": 60}


def measure(name, settings, decision):
    world = load_scenario(name, settings).world(0)
    world.step()
    return world, *world.play(decision)


def held(x):
    return {f"r{i}": {"x": list(point)} for i, point in enumerate(x, 1)}


def test_a_robots_derivatives_are_those_of_its_cost_and_constraint():
    x, direction = np.random.default_rng(0).normal(0, 0.3, (2, 4, 16))
    here, there = (measure("robots", FEW, held(at))[1]["agents"] for at in (x, x + 1e-7 * direction))
    for name, point, way in zip(here, x, direction, strict=True):
        assert here[name]["cost"] == pytest.approx(np.abs(point).sum() / 4)
        rise = (
            np.r_[there[name]["cost"], there[name]["constraints"]]
            - np.r_[here[name]["cost"], here[name]["constraints"]]
        ) / 1e-7
        assert rise == pytest.approx([here[name]["gradient"] @ way, here[name]["jacobian"][0] @ way], abs=1e-5)


def test_the_network_fit_tries_every_classifier_on_every_robots_images():
    x = np.random.default_rng(0).normal(0, 1, (4, 16))
    world, feedback, figures = measure("robots", FEW, held(x))
    everywhere = [measure("robots", FEW, held([point] * 4))[1]["agents"] for point in x]
    assert figures["network_fit"] == pytest.approx(
        max(a["constraints"][0] for each in everywhere for a in each.values())
    )
    assert figures["fit"] == pytest.approx(max(agent["constraints"][0] for agent in feedback["agents"].values()))
    right = [100 * np.mean([patch @ point > 0 for patch in world.patches.test.reshape(-1, 16)]) for point in x]
    assert (figures["accuracy"], figures["least_accuracy"]) == pytest.approx((np.mean(right), min(right)))
    gaps = [np.linalg.norm(x[int(i[1:]) - 1] - x[int(j[1:]) - 1]) for i, j in world.problem["edges"]]
    assert figures["disagreement"] == pytest.approx(np.mean(gaps))


def test_a_classifier_with_no_opinion_is_half_right_and_loses_log_two():
    _, feedback, figures = measure("robots", FEW, held(np.zeros((4, 16))))
    assert figures["accuracy"] == 50
    assert feedback["agents"]["r1"]["constraints"] == pytest.approx([np.log(2) - 0.35])


@pytest.mark.parametrize("seed", range(4))
def test_the_robots_are_connected_and_most_see_one_terrain_only(seed):
    world = load_scenario("robots", {"robots.neighbours": 1, "terrain.patches": 10}).world(seed)
    links = np.zeros((20, 20))
    links[tuple(world.edges)] = 1
    assert connected_components(links, directed=False)[0] == 1
    grounds = np.array([ground for ground, _ in zip(world.grounds(), range(400), strict=False)])
    assert set(grounds.ravel()) == {0, 1}
    assert 0 < (grounds.min(axis=0) != grounds.max(axis=0)).sum() < 15


def test_the_offline_classifier_is_the_sparsest_within_the_tolerance():
    scenario = load_scenario("robots", {**FEW, "robots.count": 20, "slots": 1, "classifier.tolerance": 0.5})
    patches = scenario.world(0).patches.training

    def slack(parts):
        return 0.5 - np.logaddexp(0, -patches @ (parts[:16] - parts[16:])).mean(axis=1)

    found = minimize(np.sum, np.zeros(32), bounds=[(0, 5)] * 32, constraints={"type": "ineq", "fun": slack}, tol=1e-9)
    assert play(scenario, "offline").figures["cost"] == pytest.approx([found.fun], rel=1e-4)
    unattainable = load_scenario("robots", {**FEW, "slots": 1, "classifier.tolerance": 0.001})
    assert 0 < play(unattainable, "offline").figures["fit"][0] < np.log(2)


def test_links_make_a_common_classifier():
    linked, alone = (load_scenario("robots", {"slots": 120, "robots.neighbours": count}) for count in (3, 0))
    assert "stand-in" in linked.description
    assert "stand-in" in linked.notes()[0]
    together, apart = (
        play(each, unchecked("distributed-saddle-point")).figures["accuracy"][-1] for each in (linked, alone)
    )
    assert together > max(80, apart + 10)


def test_random_first_weights_reach_the_learner():
    scenario = load_scenario("robots", {**FEW, "slots": 2, "classifier.start_spread": 0.5})
    figures = play(scenario, {"kind": "distributed-saddle-point", "primal_step": 1e-6, "dual_step": 1e-6}).figures
    assert figures["disagreement"][0] > 1
    assert figures["disagreement"][1] == pytest.approx(figures["disagreement"][0], rel=1e-3)


def test_the_processors_feedback_describes_its_constraints_exactly():
    x, move = np.array([1.0, 2.0, 0.5, 3.0]), np.array([0.7, -1.0, 2.0, 0.1])
    here, there = (measure("multicore", {}, {"x": list(at)})[1] for at in (x, x + move))
    expected = np.array(here["constraints"]) + here["jacobian"] @ move + here["curvature"] @ move**2 / 2
    assert there["constraints"] == pytest.approx(expected)
    assert here["constraints"][1] == pytest.approx(3 * 1 + 2 * 4 + 0.25 + 9 - 20)
    assert here["cost"] == pytest.approx(here["gradient"] @ x / 2)


def test_the_processors_optima_are_those_worked_out_by_hand():
    # x + y = 4 and 3x² + y² = 16 leave (2, 2) or (0, 4); without the limit on heat it would be (3.2, 0.8).
    cores = [{"price": {"range": 1}, "heat": 3}, {"price": {"range": 4}, "heat": 1}]
    scenario = load_scenario("multicore", {"slots": 3, "cores": cores, "arrivals": {"range": 4}, "heat_limit": 16})
    for rule, cost, heat in (("per-slot", 20, 100), ("offline", 20, 100), ("coolest", 37, 75)):
        figures = play(scenario, rule).figures
        assert np.r_[figures["cost"], figures["heat"]] == pytest.approx([cost] * 3 + [heat] * 3, rel=1e-5)
    with pytest.raises(InvalidInput, match="heat_limit: is too low"):
        play(load_scenario("multicore", {"heat_limit": 1}), "per-slot")


@pytest.mark.parametrize("controller", ["mosp", "taosp"])
def test_the_convex_learners_come_close_to_the_offline_optimum(controller):
    scenario = load_scenario("multicore", {"slots": 600})
    run = play(scenario, unchecked(controller))
    assert abs(run.excess(play(scenario, "offline"), late=True)) < 15
    assert run.figures["heat"][300:].mean() == pytest.approx(100, abs=5)
    assert run.figures["backlog"][-1] < 10


@pytest.mark.parametrize(
    ("name", "decision"), [("multicore", {"x": [6, 0, 0, 0]}), ("robots", held(np.full((4, 16), 6)))]
)
def test_a_decision_out_of_bounds_is_refused(name, decision):
    with pytest.raises(InvalidInput, match=r"^decision\..* in slot 0"):
        measure(name, FEW if name == "robots" else {}, decision)
