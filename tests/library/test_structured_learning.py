"""How well the default controller learns, beyond the contract that all controllers keep."""

import numpy as np
import pytest

from mecbo import Learner
from mecbo._core.state import decode_state, encode_state
from mecbo_sim import load_scenario, play
from support import toy_cell
from support.toy_cell import PRICES, cost_of, decisions, device, peek, problem, share_on, tasks

CELL = problem()
CROWD = problem(*(f"d{m}" for m in range(60)))  # too many for the exact filter


def excess(name, settings=None, seeds=(0, 1), late=False):
    scenario = load_scenario(name, settings or {})
    runs = [
        play(scenario, "structured-tvbo", seed).excess(play(scenario, "informed", seed), late=late) for seed in seeds
    ]
    return np.mean(runs)


def play_itemised(learner, definition, slots, overhead=lambda decision: 0.0):
    answers = []
    for _ in range(slots):
        answers.append(answer := learner.suggest(tasks(definition)))
        own = {name: {"cost": cost_of({name: action})} for name, action in answer.decision.items()}
        learner.observe(answer, cost=cost_of(answer.decision) + overhead(answer.decision), devices=own)
    return answers


@pytest.mark.parametrize(
    ("name", "settings", "most"),
    [
        ("battery", {}, 15),
        ("stadium", {"slots": 60}, 30),
        ("heldout-2", {}, 15),
        ("battery", {"measurement.report": []}, 15),
        ("battery", {"measurement.report": ["sizes", "signal", "cost"]}, 8),
        ("battery", {"measurement.cost_offset": -5.0}, 25),
        ("battery", {"measurement.cost_offset": 1000.0}, 25),
    ],
    ids=[
        "totals",
        "200 devices",
        "stations that company makes cheaper",
        "no context",
        "everything",
        "negative costs",
        "a large fixed charge",
    ],
)
def test_stays_near_the_informed_policy(name, settings, most):
    assert excess(name, settings) < most


def test_stays_near_the_informed_policy_with_unlike_devices():
    # One run's excess has a deviation of about 14 points here, so two seeds would mostly test luck.
    assert excess("unlike-devices", seeds=range(6)) < 35


def test_returns_to_a_station_that_was_slow_from_the_start_and_has_recovered():
    slow_start = {"stations.outages": [{"station": "s1", "start": 0, "end": 200, "slowdown": 20}]}
    assert excess("outage", slow_start, late=True) < 12


def test_finds_that_devices_move_and_follows_them():
    assert excess("commute", seeds=[0], late=True) < 60


def test_names_the_station_that_slowed_and_reports_nothing_before():
    world = load_scenario("outage").world(0)
    learner = Learner(world.problem)
    for slot in range(230):
        answer = learner.suggest(world.step())
        learner.observe(answer, **world.play(answer.decision)[0])
        if slot == 199:
            assert learner.status()["changes"] == []
    *lesser, change = learner.status()["changes"]
    assert all(each["factor"] < 3 for each in lesser)  # from totals alone, the station that took the load may be named
    assert (change["part"], change["station"]) == ("station", "s1")
    assert 200 <= change["slot"] <= 204
    assert 5 < change["factor"] < 80
    assert [alert.code for alert in learner._controller.alerts()] == ["change"]


def test_status_gives_each_devices_cost_on_each_target():
    learner = Learner(CELL)
    assert learner.status()["devices"] == {}
    play_itemised(learner, CELL, 80)
    for believed in learner.status()["devices"].values():
        assert believed.keys() == PRICES.keys()
        assert believed["near"]["cost"] == pytest.approx(1, rel=0.05)
        assert believed["near"]["low"] < believed["near"]["cost"] < believed["near"]["high"] < 1.2
        assert believed["near"]["power_w"] == 1
        assert believed["far"]["cost"] > 1.5


@pytest.mark.parametrize("seed", range(6))
def test_steady_costs_are_not_mistaken_for_a_fixed_charge(seed):
    assert share_on("near", toy_cell.play(Learner(CELL, seed=seed), CELL, 100)[60:]) > 0.85


def test_leaves_a_station_whose_failures_are_reported_as_a_huge_cost():
    learner = Learner(CELL)
    toy_cell.play(learner, CELL, 60)
    assert share_on("near", toy_cell.play(learner, CELL, 60, prices=PRICES | {"near": 1e9})[20:]) < 0.2


def test_counts_the_share_of_the_total_that_no_device_reports():
    def rent(decision):
        return 0.5 + 4.0 * sum(action["target"] == "near" for action in decision.values())

    assert share_on("near", play_itemised(Learner(CELL), CELL, 120, rent)[80:]) < 0.2


def test_sizes_and_signals_that_arrive_late_are_not_counted_twice():
    learner = Learner(CELL)
    toy_cell.play(learner, CELL, 80, context={"devices": {}})
    small, large = ({"bits": size, "cycles": size, "signal_dbm": {"near": -100, "far": -70}} for size in (1e5, 1e8))
    answer = learner.suggest(tasks(CELL, a=small, b=large))
    assert share_on("near", [answer]) == 1
    assert answer.prediction["cost"] == pytest.approx(2, rel=0.2)


def test_a_network_may_grow_past_the_exact_filter_and_shrink_again():
    few = problem(*(f"d{m}" for m in range(6)))
    shares = []
    for seed in range(4):  # one that suspects interference rightly expects more of it in a crowd
        learner = Learner(few, seed=seed)
        play_itemised(learner, few, 60)
        learner.change_problem(CROWD)
        shares.append(share_on("near", peek(learner, CROWD, 20), "d3"))
    assert np.mean(shares) >= 0.9
    play_itemised(learner, CROWD, 25)
    learner.change_problem(kept := problem("d50", "d3"))
    assert share_on("near", peek(learner, kept, 10)) > 0.8


def test_a_large_network_with_some_costs_itemised_carries_on_from_a_saved_state():
    def run(learner, slots):
        answers = []
        for _ in range(slots):
            answers.append(answer := learner.suggest(tasks(CROWD, d7={"idle": True})))
            own = {name: {"cost": cost_of({name: answer.decision[name]})} for name in list(answer.decision)[::2]}
            learner.observe(answer, cost=cost_of(answer.decision), devices=own)
        return answers

    learner, twin = Learner(CROWD), Learner(CROWD)
    run(learner, 20)
    twin._controller.load(decode_state(encode_state(learner._controller.save())))
    twin._next_slot = 20
    answers = run(learner, 20)
    assert decisions(run(twin, 20)) == decisions(answers)
    assert share_on("near", answers, "d0") > 0.9


def test_the_state_of_a_city_follows_its_permitted_links():
    def size(sites):
        stations = [f"s{n}" for n in range(sites)]
        near = [["local", *(stations[(m + step) % sites] for step in range(4))] for m in range(6 * sites)]
        city = problem(*(device(f"d{m}", targets=each) for m, each in enumerate(near)), stations=stations)
        play_itemised(learner := Learner(city), city, 2)
        return len(encode_state(learner._controller.save()))

    assert size(120) < 4.2 * size(30)


def test_devices_that_blame_queues_on_interference_do_not_all_flip_between_stations():
    scenario = load_scenario("queues", {"slots": 100})
    assert play(scenario, None, 14).figures["cost"][50:].mean() < 2.5  # flipping together costs 20
