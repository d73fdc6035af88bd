"""The cost model against values worked out by hand, and the random processes against their stated laws."""

from itertools import islice

import numpy as np
import pytest
from pytest import approx

from mecbo_sim import load_scenario
from mecbo_sim._worlds.offloading.physics import Physics, Plan
from mecbo_sim._worlds.offloading.radio import draw_fading, fading_levels, free_space_gain, ground_distances, urban_gain
from mecbo_sim._worlds.offloading.states import states


def at_the_means(settings=None):
    """Figure 4's network with every size and speed at its mean, and no fading."""
    scenario = load_scenario("paper-fig4", settings)
    state = next(states(scenario, 0))._replace(
        bits=np.full(2, 1e7), cycles=np.full(2, 125e6), server_hz=np.array([1, 26e9, 26e9])
    )

    def run(target, power=0.1, cpu=1e8, slot=0):
        plan = Plan(np.array(target), np.full(2, power), np.full(2, cpu))
        return Physics(scenario).run(state._replace(slot=slot), plan, np.ones(2))

    return run


def test_local_computing():
    tasks = at_the_means()([0, 0], cpu=5e7)
    assert tasks.delay_s == approx(2.5)  # 125e6 / 5e7
    assert tasks.energy_j == approx(0.003125)  # 1e-26 · 125e6 · (5e7)²
    assert tasks.cost == approx(1.2515625)


def test_offloading():
    # At 20 m: gain 4.11 · (1.304549e-3)³ = 9.12479e-9, SNR 9.12479, rate 6.67964 Mbit/s, upload 1.497087 s.
    assert free_space_gain(np.array(20.0)) == approx(9.12479e-9, rel=1e-5, abs=0)
    tasks = at_the_means()([1, 0])
    assert tasks.delay_s == approx([1.497087 + 0.004808, 1.25], rel=1e-5)
    assert tasks.energy_j == approx([0.1497087, 0.0125], rel=1e-5)
    assert tasks.cost == approx([0.825802, 0.63125], rel=1e-5)


def test_a_server_is_shared_equally_and_only_by_its_own_tasks():
    run = at_the_means()
    assert run([1, 1]).delay_s[0] == approx(1.497087 + 0.009615, rel=1e-5)
    assert run([1, 2]).delay_s[0] == approx(1.497087 + 0.004808, rel=1e-5)


# The first device's cost. Without a law it is 0.825802 alone on s1, 0.828206 in company, and 0.63125 if local.
LAW_CASES = [
    ({"kind": "shared-spectrum"}, {"target": [1, 1]}, 0.55 * 2 * 1.497087 + 0.004808),
    # The other sender is heard from 15 m at SNR 21.6291: SINR 9.12479 / 3.16291 = 2.88493, upload 2.553770 s.
    ({"kind": "interference", "leakage": 0.1}, {"target": [1, 2]}, 0.55 * 2.553770 + 0.002404),
    ({"kind": "interference", "leakage": 0.1}, {"target": [1, 0]}, 0.825802),
    # Load 0.25 + 2 · 0.0048077 / 0.02 = 0.730769.
    ({"kind": "queue", "slot_s": 0.02, "background": 0.25}, {"target": [1, 1]}, 0.823398 + 0.0024038 / 0.269231),
    # Load 1.961538: a factor of 20 + 400 · 1.011538.
    ({"kind": "queue", "slot_s": 0.01, "background": 1}, {"target": [1, 1]}, 0.823398 + 0.00240385 * 424.6154),
    ({"kind": "deadline", "limit_s": 1.4, "penalty": 2}, {"target": [1, 0]}, 2.825802),
    ({"kind": "deadline", "limit_s": 1.4, "penalty": 2}, {"target": [0, 0]}, 0.63125),
    ({"kind": "tariff", "per_task": [0.1, 0.2], "peak": 3}, {"target": [1, 0]}, 1.125802),
    ({"kind": "tariff", "per_task": [0.1, 0.2], "peak": 3}, {"target": [1, 0], "slot": 100}, 0.925802),
    ({"kind": "tariff", "per_task": [0.1, 0.2], "peak": 3}, {"target": [0, 0]}, 0.63125),
    ({"kind": "thermal", "sustained_hz": 5e7}, {"target": [0, 0]}, 0.5 * (5 + 0.0125)),
    ({"kind": "thermal", "sustained_hz": 5e7}, {"target": [0, 0], "cpu": 5e7}, 1.2515625),
    ({"kind": "sweet-spot", "power_w": 0.1, "cpu_hz": 1e7}, {"target": [1, 0]}, 0.825802),
    ({"kind": "sweet-spot", "power_w": 0.1, "cpu_hz": 1e7}, {"target": [0, 0]}, 0.63125 * 1.999975),
    # A quarter of the way round, the best frequency has moved tenfold, to the one in use.
    ({"kind": "sweet-spot", "power_w": 1, "cpu_hz": 1e7, "swing": 2.302585}, {"target": [0, 0], "slot": 50}, 0.63125),
    # A capacity of 3.34 bit/s/Hz falls to 3, or to the top, or under one step to a half. The radio draws 0.35 W.
    ({"kind": "modem"}, {"target": [1, 0]}, 0.675 * 5 / 3 + 0.002404),
    ({"kind": "modem", "top": 2}, {"target": [1, 0]}, 0.675 * 5 / 2 + 0.002404),
    ({"kind": "modem", "step": 4}, {"target": [1, 0]}, 0.675 * 2 * 1.497087 + 0.002404),
    ({"kind": "batching", "rent": 0.4, "growth": 0.5}, {"target": [1, 1]}, 0.823398 + 0.002404 * 2**0.5 + 0.2),
    ({"kind": "batching", "rent": 0.4, "growth": 0.5}, {"target": [1, 0]}, 1.225802),
    ({"kind": "placement", "hosts": 2, "detour_s": 2}, {"target": [1, 0]}, 0.825802),
    ({"kind": "placement", "hosts": 2, "detour_s": 2}, {"target": [1, 0], "slot": 300}, 1.825802),
    ({"kind": "annoyance", "patience_s": 0.625}, {"target": [0, 0]}, 16 / 17 + 0.5 * 0.0125**0.5),
]


@pytest.mark.parametrize(("law", "decision", "cost"), LAW_CASES)
def test_a_law_changes_the_cost_as_stated(law, decision, cost):
    assert at_the_means({"laws": [law]})(**decision).cost[0] == approx(cost, rel=2e-5)


def test_laws_compose():
    laws = [{"kind": "thermal", "sustained_hz": 5e7}, {"kind": "deadline", "limit_s": 2, "penalty": 1}]
    assert at_the_means({"laws": laws})([0, 0]).cost[0] == approx(0.5 * (5 + 0.0125) + 1)


@pytest.mark.parametrize("factor", [0, 4, 9])
def test_fading_is_rician_and_its_levels_are_its_quantiles(factor):
    draws = draw_fading(np.random.default_rng(1), factor, (200_000,))
    assert draws.mean() == approx(1, rel=0.01)
    assert draws.var() == approx((2 * factor + 1) / (factor + 1) ** 2, rel=0.03)
    assert (draws < fading_levels(factor)[:, None]).mean(axis=1) == approx((np.arange(32) + 0.5) / 32, abs=0.005)


def test_sizes_and_speeds_follow_equation_38():
    slots = list(islice(states(load_scenario("paper-fig4"), 3), 8_000))
    for values, unit, mean in (("bits", 8e4, 125), ("cycles", 1e6, 125), ("server_hz", 1e9, 26)):
        series = np.array([getattr(state, values)[1] for state in slots]) / unit
        assert series.mean() == approx(mean, abs=0.3)
        assert series.var() == approx(3, rel=0.15)
        assert np.corrcoef(series[1:], series[:-1])[0, 1] == approx(np.sqrt(1 - 0.2), abs=0.02)


def test_an_outage_slows_one_server_for_its_slots():
    slots = list(islice(states(load_scenario("outage", {"drift": 0}), 0), 401))
    speeds = np.array([slots[slot].server_hz[1:] / slots[0].server_hz[1:] for slot in (199, 200, 399, 400)])
    assert speeds == approx(np.array([[1, 1], [0.05, 1], [0.05, 1], [1, 1]]))


def test_moving_devices_cross_the_whole_span():
    gains = np.array([state.gain[0, 1] for state in islice(states(load_scenario("commute"), 0), 420)])
    assert [gains.min(), gains.max()] == approx(free_space_gain(np.array([90.0, 8.0])), rel=0.01, abs=0)


def test_city_distances_and_path_loss():
    # A degree is 111,195 m of latitude anywhere, and half of that in longitude at 60°.
    near = ground_distances(np.array([[60.0, 10.0]]), np.array([[60.01, 10.0], [60.0, 10.01]]))
    assert near[0] == approx([1111.95, 555.97], rel=1e-4)
    assert -10 * np.log10(urban_gain(np.array([1000.0, 100, 35, 0]))) == approx([128.1, 90.5, 73.357, 73.357], abs=1e-3)
