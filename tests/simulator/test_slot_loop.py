"""What a controller is told under each switch, and that every way of deciding meets the same channels."""

import csv
import io
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from mecbo import InvalidInput, Learner
from mecbo_api import Client
from mecbo_api.server import Service
from mecbo_sim import Peer, load_scenario, play
from mecbo_sim._runs.contenders import Controller

EVERY_FAULT = {
    "slots": 40,
    "delivery": {"lost": 0.2, "failed": 0.1, "late": 3, "shuffled": True},
    "devices.disobey": 0.1,
    "devices.idle": 0.3,
    "stations.unavailable": 0.2,
    "measurement": {"report": ["sizes", "signal", "cost", "delay", "energy"], "noise": 0.1, "timeout_s": 10},
    "changes": [{"slot": 10, "join": ["d5"], "leave": ["s1"]}, {"slot": 20, "join": ["s1"], "leave": ["d2"]}],
    "warm_start.slots": 10,
}


class Spy(Learner):
    """A real learner, which checks every message against the contract, and keeps a copy of each."""

    def __init__(self, problem, seed):
        super().__init__(problem, "random", seed=seed)
        self.problems, self.contexts, self.decisions, self.arrivals, self.logs = {0: problem}, [], [], [], []

    def suggest(self, context):
        self.contexts.append(context)
        answer = super().suggest(context)
        self.decisions.append(answer.decision)
        return answer

    def observe(self, answer, **feedback):
        self.arrivals.append(SimpleNamespace(slot=answer.slot, at=len(self.contexts) - 1, feedback=feedback))
        super().observe(answer, **feedback)

    def change_problem(self, problem):
        self.problems[len(self.contexts)] = problem
        super().change_problem(problem)

    def learn_log(self, data):
        self.logs.append((data, super().learn_log(data)))


def spy_on(settings, name="battery"):
    spies = []
    peer = Peer("spy", lambda problem, seed: spies.append(Spy(problem, seed)) or spies[0])
    run = play(load_scenario(name, {"slots": 300, **settings}), peer, 1)
    return spies[0], run.figures


def test_the_library_the_service_and_http_give_one_run(server):
    scenario = load_scenario("battery", EVERY_FAULT)
    expected = play(scenario, "mab", 5).figures["realised_cost"]
    with Service.in_memory() as service, Client(server.url) as client:
        for each in (service, client):
            contender = Controller("mab", {"kind": "mab"}, each, "slot-loop")
            assert play(scenario, contender, 5).figures["realised_cost"].tolist() == expected.tolist()
            with pytest.raises(Exception, match="slot-loop"):
                each.get("slot-loop")


def test_channels_depend_on_the_seed_alone():
    def channels(rule, seed=1, **settings):
        world, seen = load_scenario("commute", settings).world(seed), []
        world.log()
        for _ in range(20):
            world.step()
            world.play(world.rule(rule))
            seen.append([*world.state.bits, *world.state.server_hz, *(world.state.gain * world.state.fading).ravel()])
        return seen

    faults = {
        key: EVERY_FAULT[key] for key in ("devices.disobey", "stations.unavailable", "measurement", "warm_start.slots")
    }
    assert channels("all-local") == channels("clairvoyant") == channels("informed", **faults) != channels("informed", 2)


def test_by_default_a_controller_is_told_sizes_and_one_total_at_once():
    spy, figures = spy_on({"slots": 5})
    assert {key for context in spy.contexts for known in context["devices"].values() for key in known} == {
        "bits",
        "cycles",
    }
    assert [(each.slot, each.at) for each in spy.arrivals] == [(slot, slot) for slot in range(5)]
    assert [each.feedback for each in spy.arrivals] == [{"cost": approx(cost)} for cost in figures["realised_cost"]]
    assert spy_on({"slots": 2, "measurement.report": []})[0].contexts == [{}, {}]


def test_lost_and_failed_feedback():
    spy, _ = spy_on({"delivery": {"lost": 0.3, "failed": 0.5}})
    assert len(spy.arrivals) == approx(210, abs=25)
    assert sum(each.feedback == {"failed": True} for each in spy.arrivals) == approx(105, abs=25)


def test_late_and_shuffled_feedback_stays_with_its_slot():
    spy, _ = spy_on({"delivery.late": 5})
    assert {each.at - each.slot for each in spy.arrivals} == {5}
    spy, figures = spy_on({"delivery.late": 5, "delivery.shuffled": True})
    assert {each.at - each.slot for each in spy.arrivals} == set(range(11))
    assert all(each.feedback["cost"] == approx(figures["realised_cost"][each.slot]) for each in spy.arrivals)


def test_disobedient_devices_report_what_was_charged_for():
    spy, figures = spy_on({"devices.disobey": 0.2})
    assert sum(len(each.feedback.get("applied", ())) for each in spy.arrivals) == approx(300, abs=50)
    obedient = load_scenario("battery").world(1)
    for decision, arrival, cost in zip(spy.decisions, spy.arrivals, figures["cost"], strict=True):
        obedient.step()
        assert obedient.play(decision | arrival.feedback.get("applied", {})).figures["cost"] == approx(cost)


def test_idle_devices_and_closed_stations():
    spy, figures = spy_on({"devices.idle": 0.6, "stations.unavailable": 0.25})
    assert np.mean([len(decision) for decision in spy.decisions]) == approx(2, abs=0.25)
    assert np.mean([len(context.get("unavailable", ())) for context in spy.contexts]) == approx(0.5, abs=0.12)
    empty = [not decision for decision in spy.decisions]
    assert any(empty)
    assert (figures["cost"] == 0).tolist() == np.isnan(figures["delay_s"]).tolist() == empty


def test_devices_and_stations_join_and_leave():
    spy, _ = spy_on(EVERY_FAULT)
    parts = {
        slot: " ".join([d["id"] for d in each["devices"]] + each["stations"]) for slot, each in spy.problems.items()
    }
    assert parts == {0: "d1 d2 d3 d4 s1 s2", 10: "d1 d2 d3 d4 d5 s2", 20: "d1 d3 d4 d5 s1 s2"}


def test_figures_for_each_device_add_up_and_delays_time_out():
    spy, _ = spy_on({"slots": 50, "measurement.report": ["cost", "delay", "energy"], "measurement.timeout_s": 1})
    devices = [device for each in spy.arrivals for device in each.feedback["devices"].values()]
    assert max(device["delay_s"] for device in devices) == 1
    for device in devices:
        metered = 0.2 * device["delay_s"] + 0.8 * device["energy_j"]
        assert device["cost"] == approx(metered) if device["delay_s"] < 1 else device["cost"] > metered
    assert sum(device["cost"] for device in devices) == approx(sum(each.feedback["cost"] for each in spy.arrivals))


def test_noise_and_units_change_the_report_and_not_the_score():
    _, clean = spy_on({"devices.count": 1})
    _, noisy = spy_on({"devices.count": 1, "measurement": {"noise": 0.2, "cost_scale": 100, "cost_offset": -500}})
    assert noisy["cost"].tolist() == clean["cost"].tolist()
    error = (noisy["measured"] + 500) / 100 / clean["measured"]
    assert [error.mean(), error.std()] == approx([1, 0.2], abs=0.04)


def test_the_signal_is_the_mean_gain_with_an_error():
    spy, _ = spy_on({"measurement.report": ["signal"]}, "paper-fig4")
    heard = np.array([context["devices"]["d1"]["signal_dbm"]["s1"] for context in spy.contexts])
    assert [heard.mean(), heard.std()] == approx([15 - 80.398, 2], abs=0.35)


@pytest.mark.parametrize("per_device", [True, False])
def test_a_warm_start_sends_a_log_of_the_same_network(per_device):
    spy, _ = spy_on({"slots": 1, "warm_start": {"slots": 30, "per_device": per_device}, "devices.count": 1})
    [(data, learned)] = spy.logs
    rows = list(csv.DictReader(io.StringIO(data.decode())))
    assert learned == 30
    assert {row["target"] for row in rows} == {"local", "s1", "s2"}
    for row in (row for row in rows if row["target"] == "local"):
        cycles, cpu = float(row["cycles"]), float(row["cpu_hz"])
        assert float(row["cost" if per_device else "total_cost"]) == approx(cycles * (0.2 / cpu + 0.8e-27 * cpu**2))


def test_the_guardrail_starts_from_the_fixed_rule_and_constraints_follow_the_network():
    budget = {"metric": "energy_j", "average": 0.3, "devices": ["d1"]}
    settings = {"guardrail.max_regression": 0.1, "budgets": [budget], "changes": [{"slot": 1, "leave": ["d1"]}]}
    world = load_scenario("battery", settings).world(0)
    for budgets in ([{"id": "budget-1", **budget}], []):
        world.step()
        assert world.problem["guardrail"] == {"baseline": world.rule("all-local"), "max_regression": 0.1}
        assert world.problem["budgets"] == budgets


@pytest.mark.parametrize("fault", [{"power_w": 1.01}, {"cpu_hz": 1.0}, {"target": "s9"}, {"target": "s1"}])
def test_a_decision_outside_the_problem_is_refused(fault):
    world = load_scenario("battery", {"stations.unavailable": 1}).world(0)
    world.step()
    decision = world.rule("strongest-signal")
    world.play(decision)
    with pytest.raises(InvalidInput, match=r"decision\.d3"):
        world.play(decision | {"d3": decision["d3"] | fault})
