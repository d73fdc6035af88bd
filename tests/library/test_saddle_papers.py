"""With its steps given, each learner follows its paper's equations, worked out here in dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from mecbo import Learner
from support.boxes import CONSENSUS, CONVEX
from support.flows import sites

SLOTS = 40


@pytest.fixture(scope="module")
def net():
    flows = sites(SLOTS, period=9)
    flows.quadratic[:, 1] = 0  # one linear link
    flows.linear[:, 1] = 1.5
    flows.linear[5:8, 6] = -4
    return flows


def unserved(net, slot, x):
    return net.incidence @ x + net.arrivals[slot]


def slope(net, slot, x, multipliers):
    return 2 * net.quadratic[slot] * x + net.linear[slot] + net.incidence.T @ multipliers


def least_lagrangian(net, slot, multipliers):
    """Each link's best among the ends of its range and its stationary point."""
    prices, best = net.linear[slot] + net.incidence.T @ multipliers, []
    for a, b, limit in zip(net.quadratic[slot], prices, net.limit, strict=True):
        candidates = [0, limit] + ([-b / (2 * a)] if a and 0 < -b / (2 * a) < limit else [])
        best.append(candidates[np.argmin([a * x**2 + b * x for x in candidates])])
    return np.array(best)


def assert_follows(net, controller, expected, multipliers, **how):
    outcome = net.play(controller, **how)
    assert np.ptp(expected, axis=0).min() > 0
    assert outcome.flows == pytest.approx(np.array(expected), abs=1e-8)
    assert list(outcome.learner.status()["multipliers"].values()) == pytest.approx(multipliers, abs=1e-8)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("restart", [None, 7])
def test_mosp_on_a_network(net, gradients, restart):
    x, multipliers, expected = 0.1 * net.limit, np.full(5, 2.0), []
    for slot in range(SLOTS):
        expected.append(x)
        multipliers = np.maximum(multipliers + 0.3 * unserved(net, slot, x), 0)
        if restart and (slot + 1) % restart == 0:
            multipliers = np.zeros(5)
        x = np.clip(x - 0.2 * slope(net, slot, x, multipliers), 0, net.limit)
    options = {"primal_step": 0.2, "dual_step": 0.3, "start": 0.1, "initial_multiplier": 2, "restart_every": restart}
    assert_follows(net, {"kind": "mosp"} | options, expected, multipliers, gradients=gradients)


@pytest.mark.parametrize("gradients", [False, True])
def test_taosp_on_a_network(net, gradients):
    x, multipliers, squares, expected = np.zeros(8), np.full(5, 1.0), np.full(8, 0.5), []
    for slot in range(SLOTS):
        expected.append(x)
        gradient = slope(net, slot, x, multipliers)
        squares = squares + gradient**2
        multipliers = np.maximum(multipliers + 0.1 * (unserved(net, slot, x) - 0.2 * multipliers), 0)
        x = np.clip(x - 6 * gradient / np.sqrt(squares), 0, net.limit)
    options = {"primal_step": 6, "dual_step": 0.1, "regularisation": 0.2, "offset": 0.5, "initial_multiplier": 1}
    assert_follows(net, {"kind": "taosp"} | options, expected, multipliers, gradients=gradients)


@pytest.mark.parametrize(("kind", "lag", "momentum"), [("sdg", 0, 0), ("odg", 1, 0), ("heavy-ball", 0, 0.6)])
def test_dual_gradients(net, kind, lag, momentum):
    multipliers, before, expected = np.zeros(5), np.zeros(5), []
    for slot in range(SLOTS):
        x = least_lagrangian(net, slot - lag, multipliers) if slot >= lag else np.zeros(8)
        expected.append(x)
        step = 0.08 * unserved(net, slot, x) + momentum * (multipliers - before)
        multipliers, before = np.maximum(multipliers + step, 0), multipliers
    options = {"kind": kind, "dual_step": 0.08} | ({"momentum": momentum} if momentum else {})
    assert_follows(net, options, expected, multipliers)


def test_la_sdg(net):
    learned, queue, expected = np.zeros(5), np.zeros(5), []
    for slot in range(SLOTS):
        x = least_lagrangian(net, slot, learned + 0.05 * queue - 1.5)
        expected.append(x)
        queue = np.maximum(queue + unserved(net, slot, x), 0)
        virtual = least_lagrangian(net, slot, learned)
        learned = np.maximum(learned + 0.2 / np.sqrt(slot + 1) * unserved(net, slot, virtual), 0)
    options = {"kind": "la-sdg", "dual_step": 0.05, "learning_step": 0.2, "bias": 1.5}
    assert_follows(net, options, expected, learned + 0.05 * queue - 1.5)


def test_mosp_projects_on_each_slots_own_limits(net):
    learner = Learner(net.problem(), {"kind": "mosp", "primal_step": 0.2, "dual_step": 0.3})
    x, multipliers = np.zeros(8), np.zeros(5)
    for slot in range(SLOTS):
        limit = np.where(np.arange(8) == slot % 2, 2.0, net.limit)
        x = np.clip(x, 0, limit)
        answer = learner.suggest({"limits": {f"e{slot % 2}": 2}})
        assert list(answer.decision.values()) == pytest.approx(x, abs=1e-9)
        learner.observe(answer, **net.told(slot))
        multipliers = np.maximum(multipliers + 0.3 * unserved(net, slot, x), 0)
        x = x - 0.2 * slope(net, slot, x, multipliers)


def test_mosp_takes_its_exact_step_on_curved_constraints():
    box = replace(CONVEX["lens"], upper=[0.6, 4])
    path, _ = box.play({"kind": "mosp", "primal_step": 0.15, "dual_step": 0.4}, 12)
    (cost,), (constraints,), multipliers = box.costs, box.constraints, np.zeros(2)

    def loads(x):
        return np.array([each.at(x)[0] for each in constraints])

    def objective(x, old, multipliers):
        return cost.at(old)[1] @ (x - old) + multipliers @ loads(x) + (x - old) @ (x - old) / 0.3

    bounds = list(zip(box.lower, box.upper, strict=True))
    for old, new in zip(path[:-1, 0], path[1:, 0], strict=True):
        multipliers = np.maximum(multipliers + 0.4 * loads(old), 0)
        assert new == pytest.approx(minimize(objective, old, (old, multipliers), bounds=bounds, tol=1e-13).x, abs=1e-6)
    assert multipliers.max() > 0


def test_taosp_on_a_box():
    box = CONVEX["disc"]
    options = {"primal_step": 1.5, "dual_step": 0.2, "regularisation": 0.1, "offset": 2, "start": 0.2}
    path, learner = box.play({"kind": "taosp"} | options, 15)
    x, multiplier, squares = np.array([-3.0, -3.0]), 0.0, 2.0
    for played in path[:, 0]:
        assert played == pytest.approx(x, abs=1e-10)
        gradient = 2 * (x - [3, 2]) + multiplier * 2 * x
        squares = squares + gradient**2
        multiplier = max((1 - 0.2 * 0.1) * multiplier + 0.2 * (x @ x - 1), 0)
        x = np.clip(x - 1.5 * gradient / np.sqrt(squares), -5, 5)
    assert learner.status()["multipliers"] == pytest.approx([multiplier])


def test_the_distributed_learner_takes_euler_steps_on_the_lagrangian():
    box, step = CONSENSUS["path"], 0.05
    path, learner = box.play({"kind": "distributed-saddle-point", "primal_step": step, "dual_step": step}, 25)
    pairs = [*box.edges, *((j, i) for i, j in box.edges)]

    def loads(x):
        local = [own[0].at(x[i])[0] for i, own in enumerate(box.constraints)]
        return np.array(local + [((x[i] - x[j]) ** 2).sum() - box.proximity for i, j in pairs])

    def lagrangian(x, multipliers):
        return sum(cost.at(x[i])[0] for i, cost in enumerate(box.costs)) + multipliers @ loads(x)

    x, multipliers, nudges = np.zeros((4, 2)), np.zeros(10), np.eye(8).reshape(8, 4, 2)
    for played in path:
        assert played == pytest.approx(x, abs=1e-9)
        # Central differences are exact on a quadratic.
        gradient = np.array([lagrangian(x + d, multipliers) - lagrangian(x - d, multipliers) for d in nudges]) / 2
        x, multipliers = np.clip(x - step * gradient.reshape(4, 2), -5, 5), np.maximum(multipliers + step * loads(x), 0)
    assert [edge["multiplier"] for edge in learner.status()["edges"]] == pytest.approx(multipliers[4:7])
    assert multipliers[4:].max() > 0
