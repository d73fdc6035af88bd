"""The holdout's blocks, its saving and its interval."""

import heapq

import numpy as np
import pytest
from scipy import signal, stats

from mecbo import InvalidInput, Learner
from mecbo._supervision.holdout import Cell
from mecbo._supervision.saving import CarryOver, jackknife
from mecbo._supervision.trial import Outcome, Trial
from mecbo.hosting import read_problem
from support import toy_cell

ON_FAR = {name: {"target": "far", "power_w": 0.5, "cpu_hz": 5e8} for name in "ab"}


def problem(baseline=None, share=0.25, **parts):
    holdout = {"baseline": baseline or {"target": "far"}, "share": share}
    return {"kind": "tasks", "targets": ["near", "far"], "holdout": holdout, **parts}


def play(learner, count, delays, start=0):
    """Whether each task was held out, and its delay."""
    rng, rows = np.random.default_rng(start), []
    for index in range(start, start + count):
        answer = learner.suggest({"time_s": index})
        delay = delays[answer.decision["target"]] * rng.uniform(0.8, 1.2)
        learner.observe(answer, metrics={"delay_s": delay})
        rows.append((answer.holdout, delay))
    return np.array([held for held, _ in rows]), np.array([delay for _, delay in rows])


@pytest.mark.parametrize("share", [0.03, 0.1, 0.3, 0.5, 0.8])
def test_blocks_take_about_their_share_at_random(share):
    holdout = read_problem(problem(share=share)).holdout
    arms = [[holdout.cell(number, (seed, 0)).is_baseline for number in range(10_000)] for seed in (1, 2)]
    assert np.mean(arms) == pytest.approx(share, rel=0.15)
    assert arms[0] != arms[1]
    switches = np.flatnonzero(np.diff(arms[0]))
    assert np.diff(switches).min() >= 10
    assert np.mean([holdout.cell(37, (seed, 0)).is_baseline for seed in range(600)]) == pytest.approx(share, abs=0.05)


def test_the_saving_is_the_ratio_of_the_means_that_were_told():
    learner = Learner(problem(), "round-robin", seed=3)
    held, delays = play(learner, 30, {"near": 1, "far": 3})
    early = learner.status()["holdout"]
    assert (early["state"], early["saving"], early["low"], early["high"]) == ("too-little-data", None, None, None)
    more = play(learner, 970, {"near": 1, "far": 3}, start=30)
    held, delays = np.append(held, more[0]), np.append(delays, more[1])
    told = learner.status()["holdout"]
    assert told["saving"] == pytest.approx(1 - delays[~held].mean() / delays[held].mean())
    assert 0.25 < told["low"] < 1 / 3 < told["high"] < 0.42
    assert (told["state"], told["baseline"]["decisions"]) == ("better", held.sum())
    assert learner._supervisor.alerts() == []


def test_a_negative_saving_is_told_plainly_with_an_alert():
    learner = Learner(problem(), "round-robin")
    play(learner, 600, {"near": 3, "far": 1})
    assert learner.status()["holdout"]["high"] < -0.8
    [alert] = learner._supervisor.alerts()
    assert alert.code == "holdout"
    assert "more than the baseline" in alert.message


def test_a_larger_reward_is_a_positive_saving():
    learner = Learner(problem(cost={"delay_s": -1}), "round-robin")
    play(learner, 600, {"near": 3, "far": 1})
    told = learner.status()["holdout"]
    assert 0.7 < told["low"] < 1 < told["high"] < 1.3


def test_a_baseline_that_costs_nothing_has_no_share():
    learner = Learner(problem(), "round-robin")
    play(learner, 600, {"near": 3, "far": 0})
    assert (learner.status()["holdout"]["state"], learner.status()["holdout"]["saving"]) == ("undefined", None)


@pytest.mark.parametrize("controller", [None, "mab"])
def test_held_out_slots_are_the_baseline_even_when_slots_are_a_clock(controller):
    learner = Learner(toy_cell.problem(holdout={"baseline": ON_FAR, "share": 0.25}), controller)
    held = []
    for minute in range(80):
        answer = learner.suggest({"devices": {"b": {"idle": True}}}, slot=1_766_560_000_000 + 60_000 * minute)
        learner.observe(answer, cost=toy_cell.measured(answer))
        assert not answer.holdout or answer.decision == {"a": ON_FAR["a"]}
        held.append(answer.holdout)
    assert 18 <= sum(held) <= 26
    assert np.count_nonzero(np.diff(held)) <= 8


def test_a_rule_as_baseline_sees_every_task_in_flight_and_keeps_to_capacity():
    targets = [{"id": "near", "capacity": 30}, "far"]
    learner = Learner({"kind": "tasks", "targets": targets}, "random")
    open_ = [learner.suggest({"time_s": 0, "unavailable": ["far"]}) for _ in range(25)]
    learner.change_problem(problem("least-outstanding", 0.5, targets=targets))
    learner.observe(learner.suggest({"time_s": 0}), metrics={"delay_s": 0.1})
    for _ in range(100):
        counts = {name: sum(each.decision["target"] == name for each in open_) for name in ("near", "far")}
        open_.append(answer := learner.suggest({"time_s": 0}))
        assert counts["near"] <= 30
        assert not answer.holdout or counts[answer.decision["target"]] == min(counts.values()) or counts["near"] == 30
    assert sum(each.holdout for each in open_) > 30


def test_silence_counts_as_a_timeout_until_feedback_says_otherwise():
    learner = Learner(problem(timeout_s=2, failure_cost=50, share=0.5), "round-robin")
    answers = [learner.suggest({"time_s": second}) for second in range(22)]
    told = learner.status()["holdout"]
    assert (told["baseline"]["lost"], told["baseline"]["cost"], told["controller"]["lost"]) == (10, 50, 10)
    for answer in answers[:20]:
        learner.observe(answer, metrics={"delay_s": 1})
    told = learner.status()["holdout"]
    assert told["baseline"] == told["controller"] == {"decisions": 10, "cost": 1, "lost": 0, "unmeasured": 0}


def test_budgets_stand_beside_the_saving_for_each_arm():
    budgets = [{"id": "slow", "metric": "delay_s", "average": 2.0, "devices": ["a"]}]
    learner = Learner(toy_cell.problem(holdout={"baseline": ON_FAR, "share": 0.5}, budgets=budgets))
    for _ in range(10):
        answer = learner.suggest()
        learner.observe(answer, cost=1, devices={"a": {"delay_s": 3 if answer.holdout else 1}, "b": {"delay_s": 9}})
    [standing] = learner.status()["holdout"]["budgets"]
    assert (standing["baseline"], standing["controller"]) == ({"mean": 3, "kept": False}, {"mean": 1, "kept": True})


def test_only_another_baseline_share_or_cost_starts_the_count_again():
    learner = Learner(problem(), "round-robin")
    play(learner, 100, {"near": 1, "far": 3})
    late = learner.suggest()
    learner.change_problem(problem(targets=["near", "far", "new"]))
    assert learner.status()["holdout"]["baseline"]["decisions"] >= 20
    learner.change_problem(problem({"target": "near"}))
    learner.observe(late, metrics={"delay_s": 1})
    assert learner.status()["holdout"]["controller"]["decisions"] == 0
    held, _ = play(learner, 41, {"near": 1, "far": 3})
    assert held.sum() == learner.status()["holdout"]["baseline"]["decisions"] == 10


def queue(learner, count, service_s, travel_s=0.0):
    """A task arrives each second. Each target has one worker. Returns whether each was held out, and its delay."""
    rng, free_at, running, rows = np.random.default_rng(0), dict.fromkeys(service_s, 0.0), [], []
    for now in range(count):
        while running and running[0][0] <= now:
            _, _, answer, delay = heapq.heappop(running)
            learner.observe(answer, metrics={"delay_s": delay})
        answer = learner.suggest({"time_s": now})
        target = answer.decision["target"]
        free_at[target] = max(free_at[target], now) + service_s[target] * rng.uniform(0.8, 1.2)
        heapq.heappush(running, (free_at[target] + travel_s, now, answer, delay := free_at[target] + travel_s - now))
        rows.append((answer.holdout, delay))
    return np.array([held for held, _ in rows]), np.array([delay for _, delay in rows])


def test_the_interval_reaches_an_overload_that_the_baseline_s_blocks_are_too_short_to_build():
    """Round-robin sends `far` a task every 2 s, and each takes 8."""
    service_s, bare = {"near": 0.6, "far": 8}, {"kind": "tasks", "targets": ["near", "far"]}
    ours, theirs = (queue(Learner(bare, rule), 1000, service_s)[1] for rule in ("least-outstanding", "round-robin"))
    queue(learner := Learner(problem("round-robin", 0.1), "least-outstanding"), 1000, service_s)
    told = learner.status()["holdout"]
    assert 0 < told["low"] < told["saving"] < 1 - ours.mean() / theirs.mean() < told["high"] <= 1
    assert "understates" in told["caveat"]


@pytest.mark.parametrize(("block", "travel_s", "longest"), [(None, 0, 44), (None, 20, 84), (10, 20, 10)])
def test_blocks_grow_faster_while_tasks_outlast_them_unless_their_length_is_fixed(block, travel_s, longest):
    definition = problem(share=0.25)
    definition["holdout"]["block"] = block
    held, _ = queue(Learner(definition, "round-robin"), 2000, {"near": 0.1, "far": 0.1}, travel_s)
    edges = np.flatnonzero(np.diff(held, prepend=False, append=False))
    assert longest * 0.8 <= (edges[1::2] - edges[::2]).max() <= longest * (2 if block else 1.2)
    assert held.mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(("delay_s", "overlap"), [(0.1, 0.01), (5, 0.5), (500, 1)])
def test_feedback_that_is_held_back_is_not_taken_for_a_long_task(delay_s, overlap):
    learner = Learner(problem() | {"holdout": {"baseline": "random", "block": 10}}, "round-robin")
    for answer in [learner.suggest({"time_s": second}) for second in range(500)]:
        learner.observe(answer, metrics={"delay_s": delay_s})
    assert learner.status()["holdout"]["overlap"] == pytest.approx(overlap, rel=0.1)


def test_a_saved_learner_keeps_blocks_that_have_grown(tmp_path):
    learner, service_s = Learner(problem(), "round-robin"), {"near": 0.1, "far": 0.2}
    queue(learner, 500, service_s, travel_s=20)
    learner.save(tmp_path / "learner")
    twin = Learner.load(tmp_path / "learner")
    np.testing.assert_array_equal(play(learner, 400, service_s, 500), play(twin, 400, service_s, 500))
    assert learner.status() == twin.status()


def test_a_saved_learner_goes_on_with_its_holdout_and_controls(tmp_path):
    delays = {"near": 1, "far": 3, "x": 2}
    learner = Learner(problem("peak-ewma", targets=list(delays), timeout_s=5), seed=2)
    learner.suggest({"time_s": 0})
    play(learner, 250, delays)
    learner.control("drain", target="x")
    learner.save(tmp_path / "learner")
    twin = Learner.load(tmp_path / "learner")
    np.testing.assert_array_equal(play(learner, 100, delays, 250), play(twin, 100, delays, 250))
    assert learner.status() == twin.status()


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        (problem(share=1), "holdout.share: must be at most"),
        (problem({"target": "moon"}), "holdout.baseline.target: there is no target"),
        (problem("fastest"), "holdout.baseline: must be a decision, or one of the rules"),
        (toy_cell.problem(holdout={"baseline": {"a": ON_FAR["a"]}}), "holdout.baseline.b: is required"),
    ],
)
def test_a_holdout_that_cannot_be_played_is_refused(definition, words):
    with pytest.raises(InvalidInput, match=words):
        Learner(definition)


def test_with_equal_groups_and_little_noise_the_interval_is_that_of_the_paired_t_test():
    costs = 1 + 0.001 * np.random.default_rng(0).standard_normal((12, 2))
    counts = np.full((12, 2), 1e7)
    _, low, high = jackknife(costs * counts, counts, costs.max(axis=0))
    assert (low, high) == pytest.approx(
        tuple(stats.ttest_rel(costs[:, 1], costs[:, 0]).confidence_interval()), rel=0.01
    )


def test_the_account_stays_small_and_exact_over_many_rounds():
    trial = Trial()
    for round_ in range(2_000):
        for arm in (False, True):
            trial.enter(Cell(round_, arm, True, 1, 2 * round_ + arm), Outcome(1 + arm + round_ % 3, 1, 0), {})
    assert len(trial.save()["table"]) <= 256
    assert trial.summary(None, CarryOver())["saving"] == pytest.approx(1 - 1.9995 / 2.9995)


@pytest.mark.parametrize("trouble", ["drift", "heavy tails", "carry-over"])
def test_the_interval_holds_a_known_saving(trouble):
    """The controller's costs are 0.7 of the baseline's. With carry-over, a switch takes effect gradually."""
    design, covered, runs = read_problem(problem()).holdout, 0, 100
    for seed in range(runs):
        rng, trial = np.random.default_rng(seed), Trial()
        cells = [design.cell(number, (seed, 0)) for number in range(600)]
        levels = np.array([1.0 if cell.is_baseline else 0.7 for cell in cells])
        if trouble == "drift":
            levels *= np.exp(np.cumsum(rng.normal(0, 0.03, 600)))
        elif trouble == "heavy tails":
            levels *= 1 + rng.pareto(1.5, 600)
        else:
            levels = signal.lfilter([0.3], [1, -0.7], levels - 0.7) + 0.7
        for cell, cost in zip(cells, levels * rng.lognormal(0, 0.2, 600), strict=True):
            trial.enter(cell, Outcome(cost, 1, 0), {})
        told = trial.summary(1.0, CarryOver())
        covered += told["low"] <= 0.3 <= told["high"]
    assert covered >= 90  # which a true 95 % misses once in 90 sets of seeds
