"""EXP3 against the paper's equations, and the loss that it is fed."""

import math

import numpy as np
import pytest

from mecbo import Learner
from mecbo.offloading._paper.exp3 import Exp3
from mecbo.offloading._paper.options import Exp3Options
from mecbo.offloading._paper.scaling import LOSS_CAP, relative_loss, standardise
from support.toy_cell import problem

CELL = problem()
TARGETS = ["local", "near", "far"]
GAMMA = 0.3
AS_PRINTED = {"uniform_share": GAMMA, "cost_scale": 1}


def agents(arms=3, **options):
    return Exp3(np.ones((1, arms), bool), Exp3Options(**options))


def chances(learner, name):
    return np.array([learner.status()["devices"][name]["targets"][target]["probability"] for target in TARGETS])


def equation_22(weights):
    return (1 - GAMMA) * weights / weights.sum() + GAMMA / 3


@pytest.mark.parametrize("kind", ["mab", "bco", "tvbo"])
def test_follows_equations_22_24_and_25_with_feedback_reversed(kind):
    learner, weights = Learner(CELL, {"kind": kind, **AS_PRINTED}), {name: np.ones(3) for name in "ab"}
    for batch in range(4):
        drawn_from = {name: equation_22(weights[name]) for name in "ab"}
        for answer in reversed([learner.suggest() for _ in range(3)]):
            reward = -(0.2 + 0.1 * batch + 0.05 * answer.slot)
            learner.observe(answer, cost=-reward)
            for name in "ab":
                k = TARGETS.index(answer.decision[name]["target"])
                weights[name][k] *= math.exp(GAMMA * (reward / drawn_from[name][k]) / 3)
                np.testing.assert_allclose(chances(learner, name), equation_22(weights[name]), rtol=1e-12)


def test_a_draw_that_was_not_played_is_not_credited():
    learner = Learner(CELL, {"kind": "mab", **AS_PRINTED})
    answer = learner.suggest()
    imposed = (TARGETS.index(answer.decision["a"]["target"]) + 1) % 3
    learner.observe(answer, cost=2.0, applied={"a": {"target": TARGETS[imposed]}})
    for name, arm, chance in (("a", imposed, 1), ("b", TARGETS.index(answer.decision["b"]["target"]), 1 / 3)):
        weights = np.exp(-GAMMA * 2.0 / chance / 3 * (np.arange(3) == arm))
        np.testing.assert_allclose(chances(learner, name), equation_22(weights))


def test_a_draw_among_fewer_stations_is_weighted_by_its_real_chance():
    learner = Learner(CELL, {"kind": "mab", **AS_PRINTED})
    answer = learner.suggest({"unavailable": ["far"], "devices": {"b": {"idle": True}}})
    learner.observe(answer, cost=1.0)
    played = np.array(TARGETS) == answer.decision["a"]["target"]
    np.testing.assert_allclose(chances(learner, "a"), equation_22(np.exp(-GAMMA / 0.5 / 3 * played)))
    np.testing.assert_allclose(chances(learner, "b"), 1 / 3)


def test_the_uniform_share_is_that_of_lemma_1():
    def lemma(slots):
        return min(1, math.sqrt(3 * math.log(3) / ((math.e - 1) * slots)))

    assert agents(horizon=200).uniform_share() == pytest.approx(lemma(200))
    anytime = agents(forgetting=0.05)
    for rounds in range(30):
        assert anytime.uniform_share() == pytest.approx(lemma(min(rounds + 1, 20)))
        anytime.update(np.array([0]), np.array([0.5]), 1.0)


def test_forgetting_spreads_a_share_of_the_weight():
    exp3 = agents(uniform_share=GAMMA, forgetting=0.1)
    exp3.update(np.array([1]), np.array([0.25]), 2.0)
    weights = np.array([1, math.exp(-GAMMA * 2.0 / 0.25 / 3), 1])
    np.testing.assert_allclose(exp3.probabilities()[0], equation_22(0.9 * weights / weights.sum() + 0.1 / 3))


def test_draws_follow_the_probabilities():
    many = Exp3(np.ones((20_000, 4), bool), Exp3Options(uniform_share=0.2))
    many.log_weights[:] = [0, 1, 5, -1]
    arm, chance = many.draw(np.random.default_rng(0), np.tile([True, True, False, True], (20_000, 1)))
    weights = np.array([1, math.e, 0, 1 / math.e])
    expected = 0.8 * weights / weights.sum() + 0.2 / 3 * (weights > 0)
    np.testing.assert_allclose(np.bincount(arm) / 20_000, expected, atol=0.01)
    np.testing.assert_allclose(chance, expected[arm])


def test_an_arm_that_won_for_100_000_slots_is_left_when_it_turns_bad():
    exp3, rng = agents(arms=2), np.random.default_rng(0)
    winner, certain = np.array([0]), np.array([1.0])
    for _ in range(2_000):
        exp3.update(winner, certain, -LOSS_CAP)
    # The weights have stopped moving, so further wins would only be counted.
    settled, exp3.rounds[0] = exp3.log_weights.copy(), 99_999
    exp3.update(winner, certain, -LOSS_CAP)
    np.testing.assert_allclose(exp3.log_weights, settled, rtol=1e-12)
    assert exp3.probabilities()[0, 0] > 0.95
    recent = 1 + 0.03 * rng.normal(size=40)
    for _ in range(400):
        arm, chance = exp3.draw(rng)
        recent = np.append(recent[1:], [5, 2][arm[0]] + 0.03 * rng.normal())
        exp3.update(arm, chance, relative_loss(recent[-1], recent))
    assert exp3.probabilities()[0, 1] > 0.9


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-12, 0), (1e-300, 0), (1, -50)])
def test_losses_and_standardised_costs_have_no_unit(factor, shift):
    costs = np.random.default_rng(0).lognormal(size=30)
    moved = costs * factor + shift
    for cost, other in zip(costs, moved, strict=True):
        assert relative_loss(other, moved) == pytest.approx(relative_loss(cost, costs), abs=1e-9)
    np.testing.assert_allclose(standardise(moved).values, standardise(costs).values, atol=1e-9)


def test_tame_costs_are_standardised_exactly_and_a_wild_one_is_pulled_in():
    costs = np.linspace(2, 3, 20)
    values, centre, scale = standardise(costs)
    np.testing.assert_allclose([centre, scale], [costs.mean(), costs.std()])
    np.testing.assert_allclose(centre + scale * values, costs)
    for count in (2, 5, 20):
        assert standardise(np.append(costs[:count], 1e6)).scale < 1
