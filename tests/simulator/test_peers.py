"""A race means something only if the peers are given a fair chance."""

import numpy as np
import pytest

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._studies.peers import PEERS, peer


def build(kind, **options):
    return peer(kind, {"kind": kind, **options})


def one_device(kind, **options):
    device = {"id": "a", "power_w": {"max": 1.0}, "cpu_hz": {"max": 1e9}}
    return build(kind, **options).build({"kind": "offloading", "stations": ["s"], "devices": [device]}, 0)


def targets_chosen(tuner, slots, cheap):
    chosen = []
    for _ in range(slots):
        answer = tuner.suggest(None)
        chosen.append(answer.decision["a"]["target"])
        tuner.observe(answer, cost=1.0 if chosen[-1] == cheap else 5.0)
    return chosen


@pytest.mark.parametrize("kind", PEERS)
def test_each_peer_minimises(kind):
    tuner, rng = one_device(kind), np.random.default_rng(0)
    for slot in range(20):
        told = {"target": ["local", "s"][slot % 2], "power_w": rng.uniform(0.1, 1), "cpu_hz": rng.uniform(1e8, 1e9)}
        row = f"slot,device,target,power_w,cpu_hz,cost\n0,a,{','.join(map(str, told.values()))},{5 - 4 * (slot % 2)}\n"
        tuner.learn_log(row.encode())
    assert targets_chosen(tuner, 2, "s") == ["s", "s"]


def test_a_window_lets_tpe_follow_a_change_that_the_stock_form_misses():
    shares = []
    for tuner in (one_device("optuna-tpe"), one_device("optuna-tpe", window=15)):
        for _ in range(40):
            answer = tuner.suggest(None)
            tuner.observe(answer, cost=0.1 if answer.decision["a"]["target"] == "s" else 0.5)
        shares.append(targets_chosen(tuner, 60, "local")[-20:].count("local"))
    assert shares[1] > shares[0] + 5


def test_a_search_for_each_device_learns_from_their_own_costs():
    devices = [{"id": name, "power_w": {"max": 1.0}, "cpu_hz": {"max": 1e9}} for name in "ab"]
    tuner = build("optuna-tpe-drift").build({"kind": "offloading", "stations": ["s"], "devices": devices}, 0)
    best, paid = {"a": "s", "b": "local"}, []
    for _ in range(30):
        answer = tuner.suggest(None)
        paid.append([1.0 if answer.decision[name]["target"] == target else 5.0 for name, target in best.items()])
        own = {name: {"cost": cost} for name, cost in zip(best, paid[-1], strict=True)}
        tuner.observe(answer, cost=7.0, devices=own)  # a total that says nothing
    assert np.mean(paid[15:], axis=0).max() < 2.4  # chance pays 3


def test_peers_keep_to_the_rules_under_every_fault_and_repeat_themselves():
    faults = {
        "slots": 40,
        "delivery": {"lost": 0.1, "failed": 0.1, "late": 2, "shuffled": True},
        "devices.idle": 0.1,
        "devices.disobey": 0.1,
        "stations.unavailable": 0.3,
        "measurement.cost_offset": -50.0,
        "warm_start.slots": 5,
        "changes": [{"slot": 30, "leave": ["s1"]}],
    }
    scenario = load_scenario("battery", faults)
    first, second = (play(scenario, build("optuna-tpe-drift", window=10)).figures["cost"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_peer_refuses_what_it_would_otherwise_ignore():
    with pytest.raises(InvalidInput, match="no budget or guardrail"):
        play(load_scenario("battery", {"guardrail": {}}), build("optuna-tpe"))
    with pytest.raises(InvalidInput, match=r"controller\.windw"):
        build("optuna-tpe", windw=50)
