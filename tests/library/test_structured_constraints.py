"""Budgets and the guardrail."""

import numpy as np
import pytest

from mecbo import Learner
from mecbo._core.state import decode_state, encode_state
from mecbo_sim import load_scenario, play
from support import toy_cell
from support.toy_cell import cost_of, decisions, problem, share_on, tasks

DELAYS = {"local": 1.0, "near": 3.0, "far": 2.0}
BASELINE = {name: {"target": "far", "power_w": 1.0, "cpu_hz": 1e9} for name in "ab"}
GUARDED = problem(guardrail={"baseline": BASELINE, "max_regression": 0.05})


def budgeted(average, **parts):
    return problem(budgets=[{"id": "wait", "metric": "delay_s", "average": average, **parts}])


def play_with_delays(learner, definition, slots):
    answers = []
    for _ in range(slots):
        answers.append(answer := learner.suggest(tasks(definition)))
        delays = {name: {"delay_s": DELAYS[action["target"]]} for name, action in answer.decision.items()}
        learner.observe(answer, cost=toy_cell.measured(answer), devices=delays)
    return answers


def alerts(learner):
    return {alert.code: alert.message for alert in learner._controller.alerts()}


def test_a_delay_budget_is_kept_at_little_more_than_the_constrained_optimum():
    budget = {"metric": "delay_s", "below_optimum": 0.15}
    told = {"measurement.report": ["sizes", "delay", "energy"], "measurement.timeout_s": 10}
    scenario = load_scenario("battery", {"slots": 1000, "budgets": [budget], **told})
    run = play(scenario, "structured-tvbo", 0)
    assert run.figures["budget_1"].mean() <= 102
    assert run.excess(play(scenario, scenario.reference, 0)) <= 20


def test_a_budget_binds_only_its_own_devices():
    learner = Learner(definition := budgeted(1.5, devices=["a"]))
    answers = play_with_delays(learner, definition, 500)
    assert np.mean([DELAYS[each.decision["a"]["target"]] for each in answers]) == pytest.approx(1.5, rel=0.04)
    assert share_on("near", answers[250:], "b") > 0.9


def test_a_slack_budget_costs_nothing():
    learner = Learner(definition := budgeted(5.0))
    assert share_on("near", play_with_delays(learner, definition, 100)[60:]) > 0.9
    [status] = learner.status()["budgets"]
    assert (status["multiplier"], status["state"]) == (0, "met")


def test_a_budget_that_cannot_be_met_says_so_and_recovers_when_raised():
    learner = Learner(definition := budgeted(0.5))
    assert share_on("local", play_with_delays(learner, definition, 200)[150:]) > 0.9
    [status] = learner.status()["budgets"]
    assert (status["state"], status["multiplier"]) == ("unreachable", 50)
    assert "wait cannot be met" in alerts(learner)["budget"]
    learner.change_problem(definition := budgeted(5.0))
    assert share_on("near", play_with_delays(learner, definition, 250)[200:]) > 0.8


def test_a_budget_whose_metric_is_never_reported_says_so():
    learner = Learner(definition := budgeted(1.0))
    toy_cell.play(learner, definition, 25)
    assert learner.status()["budgets"][0]["state"] == "unmeasured"
    assert "delay_s" in alerts(learner)["budget"]


@pytest.mark.parametrize("seed", range(4))
def test_the_guardrail_holds_where_the_baseline_is_nearly_optimal(seed):
    scenario = load_scenario("paper-fig6", {"guardrail": {"max_regression": 0.05}})
    guarded, baseline = (play(scenario, who, seed).figures["cost"].cumsum() for who in ("structured-tvbo", "all-local"))
    assert (guarded / baseline)[30:].max() <= 1.07


def test_the_guardrail_lets_go_of_a_ruinous_baseline():
    scenario = load_scenario("battery", {"guardrail": {"max_regression": 0.05}})
    assert play(scenario, "structured-tvbo", 0).excess(play(scenario, "informed", 0), late=True) < 15


def test_the_guardrail_waits_for_feedback_and_counts_what_is_unanswered():
    best = {name: action | {"target": "near"} for name, action in BASELINE.items()}
    learner = Learner(definition := problem(guardrail={"baseline": best, "max_regression": 0.05}))
    first = [learner.suggest(tasks(definition)) for _ in range(200)]
    assert decisions(first) == [best] * 200
    for answer in first:
        learner.observe(answer, cost=cost_of(best))
    unanswered = [cost_of(learner.suggest(tasks(definition)).decision) for _ in range(60)]
    assert 0 < sum(unanswered) - 60 * cost_of(best) <= 0.05 * 200 * cost_of(best)


def test_the_baseline_gives_way_to_idle_devices_and_unavailable_stations():
    decision = Learner(GUARDED).suggest(tasks(GUARDED, a={"idle": True}) | {"unavailable": ["far"]}).decision
    assert decision.keys() == {"b"}
    assert decision["b"]["target"] != "far"


def test_a_new_baseline_is_played_before_anything_else():
    learner = Learner(GUARDED)
    toy_cell.play(learner, GUARDED, 150)
    assert learner.status()["guardrail"]["regression"] < -0.1
    other = {name: action | {"target": "local"} for name, action in BASELINE.items()}
    learner.change_problem(problem(guardrail={"baseline": other}))
    assert learner.suggest().decision == other


def test_budgets_and_guardrail_carry_on_from_a_saved_state():
    definition = budgeted(2.2) | {"guardrail": GUARDED["guardrail"]}
    learner, twin = Learner(definition), Learner(definition)
    play_with_delays(learner, definition, 80)
    twin._controller.load(decode_state(encode_state(learner._controller.save())))
    twin._next_slot = 80
    assert decisions(play_with_delays(twin, definition, 40)) == decisions(play_with_delays(learner, definition, 40))
    assert twin.status() == learner.status()


@pytest.mark.parametrize("overhead", [0.2, 5.0])
def test_an_overhead_that_the_baseline_pays_too_is_no_regression(overhead):
    same_everywhere = dict.fromkeys(DELAYS, 2.5)
    learner = Learner(GUARDED)
    for _ in range(200):
        answer = learner.suggest(tasks(GUARDED))
        own = {name: {"cost": same_everywhere[action["target"]]} for name, action in answer.decision.items()}
        learner.observe(answer, cost=5 + overhead, devices=own)
    status = learner.status()["guardrail"]
    assert status["regression"] < 0.025
    assert status["baseline_share"] < 0.7
