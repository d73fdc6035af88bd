"""The held-out scenarios against values worked out by hand. Do not read this file while tuning a controller."""

from itertools import islice, product

import numpy as np
import pytest
from pytest import approx

from mecbo import InvalidInput
from mecbo_sim import load_scenario
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.planner import Planner
from mecbo_sim._worlds.offloading.states import states

HELD_OUT = ["held-out-sensors", "held-out-terminals", "held-out-field-cameras", "held-out-inspection"]

# The first device's delay, energy and cost, under each file's own settings.
BY_HAND = [
    # 32 ms on the air. An SNR at the threshold fails half of the time: 1.875 tries, and one task in 16 is lost.
    ("held-out-sensors", {"target": [1], "snr": 10**0.5, "power": 0.01, "bits": 8e3}, (0.17875, 0.0015, 3.1525)),
    # Odds of 4 and two rivals: a try fails with 1 − 0.8 · 0.85² = 0.422. That is 1.675235 tries and 0.0317139 lost.
    (
        "held-out-sensors",
        {"target": [1] * 3, "snr": 40**0.5, "power": 0.01, "bits": 8e3},
        (0.37036, 0.00134019, 3.297337),
    ),
    ("held-out-sensors", {"target": [0], "cpu": 5e7}, (2, 0.025, 33)),
    # 0.1 s at 10 Mbit/s. 8.6 windows take four round trips, after three handshakes. The modem is awake for 0.6 s more.
    ("held-out-terminals", {"target": [1], "snr": 3, "power": 0.5, "bits": 1e6}, (0.48, 0.482, 817.4)),
    # Under one window takes one round trip, here of 14 ms.
    ("held-out-terminals", {"target": [2], "snr": 3, "power": 0.5, "bits": 1e5}, (0.166, 0.3114, 383.98)),
    ("held-out-terminals", {"target": [0], "cpu": 1e9}, (0.1, 0.03, 121)),
    # The CPU draws 4 W and the board 0.4 W, for 0.05 s. The panel gives 3.5 W at noon, and nothing at midnight.
    ("held-out-field-cameras", {"target": [0], "cpu": 2e9, "slot": 45}, (0.05, 0.045, 0.1175)),
    ("held-out-field-cameras", {"target": [0], "cpu": 2e9, "slot": 175}, (0.05, 0.22, 0.38)),
    ("held-out-field-cameras", {"target": [0], "cpu": 1e9, "slot": 305}, (0.1, 0, 0.1)),
    # 1 s of sending. A tenth of a day after noon the panel gives 3.5 · cos 36° = 2.831559 W.
    (
        "held-out-field-cameras",
        {"target": [1], "snr": 3, "power": 3, "bits": 4e6, "slot": 71},
        (1.1, 0.568441, 1.952661),
    ),
    ("held-out-field-cameras", {"target": [1], "snr": 3, "power": 3, "bits": 4e6, "slot": 175}, (1.1, 3.44, 6.26)),
    # 0.05 s of sending. Two workers take two tasks whole. Of three, a third takes 0.09 + 0.1 s and is billed 1e-4.
    ("held-out-inspection", {"target": [2] * 2, "snr": 3, "power": 0.2, "bits": 2e6}, (0.15, 0.01, 3.2e-5)),
    ("held-out-inspection", {"target": [2] * 3, "snr": 3, "power": 0.2, "bits": 2e6}, (0.18, 0.01, 3.8e-5 + 1e-4 / 3)),
    ("held-out-inspection", {"target": [0] * 3, "cpu": 1e9}, (0.1, 0.08, 3.6e-5)),
]


def first_task(name, target, snr=1.0, power=1.0, cpu=1e9, bits=1e6, slot=0):
    """Every task has 1e8 cycles, every server 1 GHz, and nothing fades."""
    scenario = load_scenario(name, {"devices.count": len(target)})
    state, each = next(states(scenario, 0)), np.ones(len(target))
    state = state._replace(
        slot=slot,
        bits=bits * each,
        cycles=1e8 * each,
        gain=np.full_like(state.gain, snr * scenario.noise_w / power),
        server_hz=np.full_like(state.server_hz, 1e9),
    )
    tasks = Physics(scenario).run(state, Plan(np.array(target), power * each, cpu * each), each)
    return tasks.delay_s[0], tasks.energy_j[0], tasks.cost[0]


@pytest.mark.parametrize(("name", "decision", "expected"), BY_HAND, ids=[name for name, *_ in BY_HAND])
def test_a_task_costs_what_was_worked_out_by_hand(name, decision, expected):
    assert first_task(name, **decision) == approx(expected, rel=1e-5)


def expected_costs(physics, state, plans):
    """Each task's, as (plans, devices)."""
    return physics.run(state, plans, physics.fading_levels[:, None, None]).cost.mean(axis=0)


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_informed_policy_equals_brute_force_late_in_a_run(name):
    scenario = load_scenario(name)
    physics, state = Physics(scenario), next(islice(states(scenario, 1), 280, None))
    knobs = (physics.space.power, physics.space.cpu)
    power, cpu = (np.array([knob.snap(row) for row in np.geomspace(knob.low, knob.high, 100)]) for knob in knobs)
    # No task's cost depends on another's knobs, so each takes its own best row of the grid.
    best = min(
        expected_costs(physics, state, Plan(np.tile(target, (100, 1)), power, cpu)).min(axis=0).sum()
        for target in product(range(len(state.open)), repeat=len(state.devices))
    )
    informed = expected_costs(physics, state, Planner(physics).plan(state).copies(1)).sum()
    assert 0.99 < informed / best < 1.002


@pytest.mark.parametrize("name", HELD_OUT)
def test_the_informed_policy_mixes_targets_and_is_well_ahead_of_the_fixed_rules(name):
    scenario = load_scenario(name)
    world, targets = scenario.world(0), set()
    costs = dict.fromkeys(["informed", "all-local", "strongest-signal"], 0.0)
    for slot in range(scenario.slots):
        world.step()
        if slot % 30 == 0:
            targets |= {action["target"] for action in world.rule("informed").values()}
            for rule in costs:
                costs[rule] += world.play(world.rule(rule)).figures["cost"]
    assert targets > {"local"}
    assert min(costs["all-local"], costs["strongest-signal"]) > 1.2 * costs["informed"]


def test_a_refusal_does_not_name_a_held_out_law():
    with pytest.raises(InvalidInput, match="must be one of shared-spectrum") as refusal:
        load_scenario("battery", {"laws": [{"kind": "gravity"}]})
    assert not any(law.kind in str(refusal.value) for name in HELD_OUT for law in load_scenario(name).laws)
