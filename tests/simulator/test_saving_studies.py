"""The studies that check a holdout and an estimate from logs, on runs short enough to repeat by other means."""

import pytest

from mecbo_sim import load_scenario, play
from mecbo_sim._studies.bench.evaluation import against_truth
from mecbo_sim._studies.bench.holdout import controller_alone, true_saving, with_baseline


def test_the_true_saving_is_that_of_the_two_rules_played_alone():
    scenario = load_scenario("failover", {"slots": 600})
    ours, theirs = (play(scenario, rule).figures["cost"].mean() for rule in ("round-robin", "least-outstanding"))
    found = with_baseline(scenario, 0, "least-outstanding", "round-robin")
    truth = true_saving(controller_alone(scenario, 0, "round-robin"), found)
    assert truth == pytest.approx(1 - ours / theirs, abs=0.03)  # they break ties differently
    assert found["low"] < truth < found["high"]


def test_a_simulated_log_of_tasks_gives_the_cost_of_another_rule():
    found = against_truth(load_scenario("failover", {"slots": 300}), 0, "random", "round-robin")
    assert found["cost"] == pytest.approx(found["truth"], rel=0.1)


def test_a_simulated_log_with_fixed_knobs_gives_no_figure():
    scenario = load_scenario("battery", {"slots": 100, "measurement.report": ["sizes", "cost"]})
    found = against_truth(scenario, 0, "random", "mab")
    assert (found["cost"], "power_w only at" in found["reasons"][0]) == (None, True)
