"""Intervals against SciPy and against their own coverage, and every verdict."""

import csv
from math import nan

import numpy as np
import pytest
from scipy import stats

from mecbo_sim._report.files import write_study
from mecbo_sim._runs.summary import Line, Measured, mean, ratio, saving
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._studies.study import Choices, Study, judge_claim, judge_target


def test_a_mean_has_students_interval():
    samples = [3.0, 4.5, 1.0, 7.0]
    low, high = stats.ttest_1samp(samples, 0).confidence_interval()
    assert mean(samples) == pytest.approx((3.875, (high - low) / 2, 4))


def test_a_savings_interval_covers_the_truth_95_times_in_100_and_gains_from_pairing():
    rng = np.random.default_rng(0)
    common = rng.normal(10, 2, (2000, 20))
    found = [saving(0.9 * each + rng.normal(0, 0.3, 20), each + rng.normal(0, 0.3, 20)) for each in common]
    assert 0.935 < np.mean([abs(value - 10) <= margin for value, margin, _ in found]) < 0.965
    assert np.mean([each.margin for each in found]) < 2.5  # unpaired, it would be about 12


def test_less_is_a_saving_below_zero_too_and_nothing_divides_by_zero():
    assert saving([-12, -12], [-10, -10]).value == pytest.approx(20)
    assert judge_claim(ratio([1, 2], [0, 0]), above=0) == "inconclusive"


@pytest.mark.parametrize(
    ("value", "margin", "claim", "verdict"),
    [
        (5, 1, {"above": 0}, "reproduced"),
        (5, 1, {"above": 0, "reported": 5.9}, "reproduced"),
        (5, 1, {"above": 0, "reported": 8}, "holds, by less"),
        (5, 1, {"above": 0, "reported": 2}, "holds, by more"),
        (20, 1, {"below": 100, "reported": 4}, "holds, by less"),
        (2, 1, {"below": 100, "reported": 4}, "holds, by more"),
        (1, 2, {"above": 0, "reported": 1.2}, "inconclusive"),
        (1, 2, {"above": 0, "reported": 8}, "not reproduced"),
        (-3, 2, {"above": 0, "reported": 8}, "contradicted"),
        (0, 0, {"above": 0}, "contradicted"),
        (5, 1, {"above": 0, "below": 3}, "contradicted"),
        (5, nan, {"above": 0}, "inconclusive"),
    ],
)
def test_verdicts_on_claims(value, margin, claim, verdict):
    assert judge_claim(Measured(value, margin, 5), **claim) == verdict


def test_verdicts_on_targets():
    assert judge_target(Measured(1.0), at_most=1.2) == "met"
    assert judge_target(Measured(1.3, 0.2), at_most=1.2) == "missed, within the spread"
    assert judge_target(Measured(97, 1), at_least=85, at_most=95) == "missed"
    assert judge_target(Measured(nan), at_most=1) == "not measured"


def test_charts_of_one_name_each_keep_their_data_and_names_stay_text(tmp_path):
    study = Study(Choices(), Sweep(tmp_path))
    study.begin("paper", "A paper")
    for height in (1.0, 2.0, 3.0):
        study.chart("Figure 1: <b>", [Line("=cmd", [7], [height])], "x", "y")
    page = write_study(study, "reproduce", tmp_path)
    assert "Figure 1: &lt;b&gt;" in page.read_text(encoding="utf-8")
    for name, height in (("", "1.0"), ("-2", "2.0"), ("-3", "3.0")):
        _, row = csv.reader((page.parent / f"paper-figure-1{name}.csv").read_text().splitlines())
        assert row == ["'=cmd", "7", height, ""]
