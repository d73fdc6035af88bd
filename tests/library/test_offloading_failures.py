"""Failures and odd costs. Unless a test says otherwise, `local` costs 3, `a` 1 and `b` 1.5, with 10 % of noise."""

import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mecbo import InvalidInput, Learner

PRICES = {"local": 3.0, "a": 1.0, "b": 1.5}
ON_B = {"baseline": {"d": {"target": "b"}}, "max_regression": 0.05}


def problem(devices=("d",), **parts):
    return {"kind": "offloading", "stations": ["a", "b"], "devices": [{"id": each} for each in devices], **parts}


def usual(target, rng, prices=PRICES):
    return prices[target] * math.exp(0.1 * rng.normal())


def play(learner, slots, feedback=None, seed=0, slot_of=lambda n: None):
    """Each slot's target and cost. `feedback(target, rng)` gives a cost, whole feedback, or None for silence."""
    rng, targets, costs = np.random.default_rng(seed), [], []
    for n in range(slots):
        answer = learner.suggest(slot=slot_of(n))
        targets.append(answer.decision["d"]["target"])
        told = (feedback or usual)(targets[-1], rng)
        told = {"cost": told} if isinstance(told, float) else told
        if told:
            learner.observe(answer, **told)
        costs.append((told or {}).get("cost", math.nan))
    return np.array(targets), np.array(costs)


def spiky(target, rng):
    return 100.0 if target == "a" and rng.random() < 0.05 else usual(target, rng)


def alerts(learner, code):
    return [alert.message for alert in learner._supervisor.alerts() if alert.code == code]


def test_a_device_without_knobs_has_only_a_target():
    assert Learner(problem()).suggest().decision["d"].keys() == {"target"}


def test_the_mean_is_what_is_paid():
    runs = [play(Learner(problem(), seed=seed), 1500, spiky, seed) for seed in range(2)]
    assert all(costs.mean() < 2 for _, costs in runs)
    assert np.mean([targets == "b" for targets, _ in runs]) > 0.8


def test_a_guardrail_counts_a_spike_in_full_and_repays_it():
    learner = Learner(problem(guardrail=ON_B))
    targets, costs = play(learner, 400, spiky)
    spike = costs.argmax()
    status = learner.status()["guardrail"]
    assert costs[spike] == 100
    assert status["paid"] == pytest.approx(costs.sum())
    assert status["regression"] == pytest.approx(costs.mean() / 1.5 - 1, abs=0.03)
    assert set(targets[spike + 1 :]) == {"b"}
    assert "repaid" in alerts(learner, "guardrail")[0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(-1e3, 1e9) | st.floats(0.5, 2), st.booleans(), st.booleans()), max_size=25))
def test_what_is_shown_as_paid_is_the_sum_of_the_history(slots):
    baseline = {name: {"target": "b"} for name in "de"}
    budgets = [{"id": "wait", "metric": "delay_s", "average": 2}]
    learner, held = Learner(problem("de", guardrail={"baseline": baseline}, failure_cost=7, budgets=budgets)), []
    for cost, lost, late in slots:
        devices = {"d": {"delay_s": abs(cost)}, "e": {"failed": lost}}
        held.append((learner.suggest(), {"cost": cost, "devices": devices}))
        while held and not late:
            answer, feedback = held.pop()
            learner.observe(answer, **feedback)
    for answer, feedback in held:
        learner.observe(answer, **feedback)
    status = learner.status()
    assert status["guardrail"]["paid"] == pytest.approx(sum(cost + 7 * lost for cost, lost, _ in slots), abs=1e-4)
    if slots:
        assert status["budgets"][0]["mean"] == pytest.approx(np.mean([abs(cost) for cost, _, _ in slots]), abs=1e-6)


def test_a_delay_budget_counts_spikes():
    def feedback(target, rng):
        delays.append(spiky(target, rng))
        return {"cost": usual(target, rng), "devices": {"d": {"delay_s": delays[-1]}}}

    delays, learner = [], Learner(problem(budgets=[{"id": "wait", "metric": "delay_s", "average": 2}]))
    play(learner, 1200, feedback)
    [budget] = learner.status()["budgets"]
    assert budget["mean"] == pytest.approx(np.mean(delays))
    assert budget["mean"] < 2.3  # within a few spikes of the limit
    assert budget["state"] == ("exceeded" if budget["mean"] > 2.04 else "met")


@pytest.mark.parametrize(
    "lost",
    [{"failed": True}, None, {"cost": 0.0, "devices": {"d": {"failed": True}}}],
    ids=["closed", "silent", "told"],
)
def test_a_dead_station_is_left_named_and_returned_to(lost):
    learner = Learner(problem())
    play(learner, 100)
    targets, _ = play(learner, 300, lambda target, rng: lost if target == "a" else usual(target, rng))
    assert (targets[:100] == "a").mean() <= 0.1
    assert (targets[100:] == "a").mean() < 0.05
    assert learner.status()["targets"]["a"]["down"]
    assert [('"a"' in each or "'a'" in each) for each in alerts(learner, "failing")] == [True]
    assert (play(learner, 400)[0][250:] == "a").mean() > 0.85
    assert alerts(learner, "failing") == []


def test_of_two_stations_in_use_the_silent_one_is_found():
    def cost(decision):
        loads = Counter(action["target"] for action in decision.values())
        return sum(count * (6.0 if target == "local" else 1 + 0.2 * count) for target, count in loads.items())

    for dead in "ab":
        learner, answered = Learner(problem("defg")), []
        for slot in range(300):
            answer = learner.suggest()
            answered.append(slot < 100 or all(action["target"] != dead for action in answer.decision.values()))
            learner.observe(answer, **({"cost": cost(answer.decision)} if answered[-1] else {"failed": True}))
        assert np.mean(answered[150:]) > 0.9


@pytest.mark.parametrize("lost", [{"failed": True}, None], ids=["closed", "silent"])
def test_feedback_lost_at_random_changes_nothing(lost):
    learner = Learner(problem())
    targets, _ = play(learner, 600, lambda target, rng: lost if rng.random() < 0.3 else usual(target, rng))
    assert (targets[50:] == "a").mean() > 0.9
    assert alerts(learner, "failing") == []


def test_one_bad_link_does_not_condemn_its_station():
    learner, rng, on_a = Learner(problem("defg", failure_cost=10)), np.random.default_rng(0), Counter()
    for slot in range(300):
        answer = learner.suggest()
        told = {name: {"cost": usual(action["target"], rng)} for name, action in answer.decision.items()}
        if answer.decision["d"]["target"] == "a":
            told["d"] = {"failed": True}
        learner.observe(answer, cost=sum(each.get("cost", 0) for each in told.values()), devices=told)
        on_a.update(name for name, action in answer.decision.items() if action["target"] == "a" and slot >= 100)
    assert on_a["d"] < 10
    assert min(on_a[name] for name in "efg") > 170


def test_dear_retries_thin_out():
    learner = Learner(problem())
    play(learner, 100)
    targets, _ = play(learner, 1000, lambda target, rng: 1000.0 if target == "a" else usual(target, rng))
    assert (targets[:10] == "a").sum() <= 3
    assert (targets[10:] == "a").sum() <= 4


def test_binary_costs_are_learned_as_well_as_by_beta_posteriors():
    rates, slots = {"local": 0.5, "a": 0.1, "b": 0.25}, 600

    def beta_thompson(rng):
        counts, regret = np.ones((3, 2)), 0.0
        for _ in range(slots):
            rate = list(rates.values())[arm := rng.beta(*counts.T).argmin()]
            counts[arm, int(rng.random() >= rate)] += 1
            regret += rate - 0.1
        return regret

    def ours(seed):
        targets, _ = play(Learner(problem(), seed=seed), slots, lambda n, rng: float(rng.random() < rates[n]), seed)
        return sum(rates[each] - 0.1 for each in targets)

    theirs = np.mean([beta_thompson(np.random.default_rng(seed)) for seed in range(30)])
    assert np.mean([ours(seed) for seed in range(5)]) < 1.3 * theirs


def test_a_switch_cost_leaves_a_handful_of_switches():
    close = PRICES | {"b": 1.01}
    targets, _ = play(Learner(problem(switch_cost=0.3)), 300, lambda target, rng: usual(target, rng, close))
    assert sum(a != b for a, b in pairwise(targets)) <= 8
    assert (targets == "local").sum() < 5


@pytest.mark.parametrize("seed", range(3))
def test_a_switch_that_takes_many_slots_to_repay_is_still_made(seed):
    assert (play(Learner(problem(switch_cost=3.0), seed=seed), 200)[0][100:] == "a").all()


@pytest.mark.parametrize(("start", "step"), [(1_766_000_000, 60), (1_766_000_000_000, 60_000)])
def test_slots_may_be_a_clock(start, step):
    targets, _ = play(Learner(problem()), 300, slot_of=lambda n: start + step * n + n % 3)
    assert (targets[30:] == "a").mean() > 0.92


def test_work_in_flight_counts_as_load_where_it_matters():
    def mean_cost(slowing):
        learner, rng, flying, targets = Learner(problem()), np.random.default_rng(0), [], []
        for _ in range(400):
            answer = learner.suggest()
            targets.append(target := answer.decision["d"]["target"])
            ahead = sum(each.decision["d"]["target"] == target for each, _ in flying)
            flying.append((answer, usual(target, rng) * (1 + slowing * ahead)))
            if len(flying) > 5:
                answer, cost = flying.pop(0)
                learner.observe(answer, cost=cost)
        return "".join(each[0] for each in targets[200:])

    assert mean_cost(0.0).count("a") > 180
    crowded = mean_cost(1.0)
    assert "aaaaaa" not in crowded
    assert 70 < crowded.count("a") < 140


def test_no_decision_overfills_a_station_and_the_seats_go_to_those_who_gain_most():
    names, rng = [f"d{m}" for m in range(8)], np.random.default_rng(0)
    learner, seated = Learner(problem(names, capacity={"a": 2, "b": 3})), Counter()
    for slot in range(120):
        answer = learner.suggest()
        loads = Counter(action["target"] for action in answer.decision.values())
        assert loads["a"] <= 2 and loads["b"] <= 3
        # The first three are too far from either station to gain.
        told = {
            name: {"cost": usual("local" if name < "d3" else action["target"], rng)}
            for name, action in answer.decision.items()
        }
        learner.observe(answer, cost=sum(each["cost"] for each in told.values()), devices=told)
        seated.update(name for name, action in answer.decision.items() if action["target"] != "local" and slot >= 70)
    assert sum(seated[name] for name in names[3:]) > 0.9 * 5 * 50


def test_devices_that_cannot_all_be_seated_are_named():
    devices = [{"id": name, "targets": ["a"]} for name in ("cam", "mic")]
    with pytest.raises(InvalidInput, match=r"cam.*mic.* can only run on"):
        Learner(problem(capacity={"a": 1}) | {"devices": devices}).suggest()


def test_telling_each_devices_cost_helps_where_power_harms_the_others():
    gain, levels = np.array([0.5, 1, 2, 4, 6]), [0.1, 0.25, 0.5, 1.0]

    def delays(power):
        heard = gain * power
        return 1 / np.log1p(5 * heard / (heard.sum() - heard + 0.2))

    def paid(itemised):
        devices = [{"id": f"d{m}", "power_w": {"levels": levels}, "targets": ["a"]} for m in range(len(gain))]
        learner, total = Learner(problem() | {"devices": devices}), []
        for _ in range(200):
            answer = learner.suggest()
            each = delays(np.array([action["power_w"] for action in answer.decision.values()]))
            told = {name: {"cost": cost} for name, cost in zip(answer.decision, each, strict=True)}
            learner.observe(answer, cost=each.sum(), **({"devices": told} if itemised else {}))
            total.append(each.sum())
        return np.mean(total)

    assert paid(itemised=True) < min(1.01 * paid(itemised=False), 0.75 * delays(np.ones(len(gain))).sum())


def test_a_negated_reward_is_learned_as_a_reward():
    names, rng, got, best = [f"d{m}" for m in range(5)], np.random.default_rng(0), [], []
    learner = Learner(problem(names) | {"stations": ["a"]})
    for _ in range(200):
        snr = 6 * rng.exponential(size=len(names))
        heard = {name: {"signal_dbm": {"a": 10 * np.log10(each) - 100}} for name, each in zip(names, snr, strict=True)}
        answer = learner.suggest({"devices": heard})
        sends = np.array([action["target"] == "a" for action in answer.decision.values()])
        got.append(np.where(sends, np.log1p(snr) / max(sends.sum(), 1), 0.1).sum())
        best.append(np.log1p(snr.max()) + 0.4)
        learner.observe(answer, cost=-got[-1])
    assert sum(got) > 0.95 * sum(best)


def test_a_target_that_was_written_off_is_tried_again_on_a_schedule_that_thins_out():
    learner = Learner(problem())
    targets, _ = play(learner, 20, lambda target, rng: usual(target, rng, PRICES | {"a": 300.0}))
    assert "a" in targets
    later = np.flatnonzero(play(learner, 500, lambda target, rng: usual(target, rng, PRICES | {"a": 30.0}))[0] == "a")
    assert 1 <= len(later) <= 8
