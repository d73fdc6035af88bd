"""Lost tasks, rewards, the random families, their rivals and the city."""

import numpy as np
import pytest

from mecbo import InvalidInput
from mecbo_sim import load_scenario, play
from mecbo_sim._studies.bench.city import CAPACITY, play_city
from mecbo_sim._studies.tune.rivals import RIVALS, Rival
from mecbo_sim._worlds.offloading.families import FAMILIES, draw


def lossy(**law):
    return load_scenario("battery", {"slots": 300, "laws": [{"kind": "loss", "chance": 0.2, "penalty": 9.0, **law}]})


def test_the_expected_cost_of_losses_is_the_mean_of_what_is_paid():
    figures = play(lossy(), "strongest-signal").figures
    plain = play(load_scenario("battery", {"slots": 300}), "strongest-signal").figures["cost"]
    np.testing.assert_allclose(figures["cost"], 0.8 * plain + 5 * 0.2 * 9.0)
    assert figures["realised_cost"].mean() == pytest.approx(figures["cost"].mean(), rel=0.12)


@pytest.mark.parametrize("told", ["cost", "failed", "nothing"])
def test_a_loss_is_told_as_the_scenario_says(told):
    world = lossy(chance=1.0, told=told).world(0)
    world.step()
    failed = {"cost": 0.0, "devices": {f"d{m}": {"failed": True} for m in range(1, 6)}}
    wanted = {"cost": {"cost": 45.0}, "failed": failed, "nothing": {"failed": True}}[told]
    assert world.play(world.rule("strongest-signal")).feedback == wanted
    assert world.problem.get("failure_cost") == (None if told == "cost" else 9.0)


def test_a_loss_must_be_the_last_law():
    with pytest.raises(InvalidInput, match="last law"):
        load_scenario("battery", {"laws": [{"kind": "loss", "chance": 0.1, "penalty": 1}, {"kind": "shared-spectrum"}]})


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_beats_the_informed_policy_of_a_family(family):
    scenario = draw(family, 0, 12)
    assert scenario == draw(family, 0, 12) != draw(family, 1, 12)
    best = play(scenario, scenario.reference)
    rivals = [Rival(name, {key: values[-1] for key, values in rival.grid.items()}) for name, rival in RIVALS.items()]
    for contender in (None, *rivals):
        assert play(scenario, contender).excess(best) > -1


@pytest.mark.parametrize("name", RIVALS)
def test_a_circuit_breaker_keeps_a_rival_off_a_dead_station(name):
    scenario = lossy(chance=[1.0, 0.0], told="failed", start=60)
    settings = {key: values[-1] for key, values in RIVALS[name].grid.items()}
    plain, guarded = (play(scenario, Rival(name, settings | {"cool_down": n})).figures["cost"] for n in (0, 200))
    assert guarded[60:].sum() < plain[60:].sum()


def test_a_small_city_is_learned_within_its_capacities():
    rng = np.random.default_rng(0)
    distances = np.linalg.norm(rng.normal(0, 150, (9 * CAPACITY, 1, 2)) - rng.normal(0, 150, (10, 2)), axis=-1)
    excess, moved, _ = play_city(distances, 0, 70)[60:].mean(axis=0)
    assert 0 <= excess < 5
    assert moved < 5
