"""A long gap in a drive log plays as a link that cannot be used, and not as an upload of days."""

from pathlib import Path

import pytest

from mecbo_sim import load_scenario, play
from mecbo_sim._studies.task_peers import task_peer

DROPOUT = {"data.traces": str(Path(__file__).parents[1] / "files/trace-dropout.csv"), "slots": 70}
EXACT = {"measurement.signal_error_db": 0, "slots": 140}


def test_a_station_that_covers_nobody_is_unavailable_and_a_device_without_coverage_works_alone():
    world, seen = load_scenario("drive-signal", DROPOUT | EXACT).world(0), set()
    station = world.problem["stations"][0]
    sent = {"target": station, "power_w": 1.0, "cpu_hz": 1e9}
    for _ in range(140):
        context = world.step()
        lost = {name for name, told in context["devices"].items() if told["signal_dbm"][station] < -150}
        assert (station in context.get("unavailable", ())) == (lost == context["devices"].keys())
        if station not in context.get("unavailable", ()):
            outcome = world.play(dict.fromkeys(context["devices"], sent))
            applied = outcome.feedback.get("applied", {})
            assert {name: action["target"] for name, action in applied.items()} == dict.fromkeys(lost, "local")
            assert outcome.figures["delay_s"] < 5
        seen.add(len(lost))
    assert {3, 4} <= seen


def test_a_task_is_told_which_targets_it_cannot_reach():
    world, seen = load_scenario("dashcams", DROPOUT).world(0), set()
    for _ in range(70):
        context = world.step()
        lost = [name for name, told in context["targets"].items() if told["signal_dbm"] < -130]
        assert context.get("unavailable", []) == lost
        world.play(decision := world.rule("informed"))
        assert decision["target"] not in lost
        seen.add(len(lost))
    assert {2, 3} <= seen


@pytest.mark.parametrize("contender", ["round-robin", task_peer("tuned-ewma")], ids=["ours", "a peer"])
def test_no_task_is_lost_for_want_of_coverage(contender):
    targets = [{"id": "local", "work_s": 0.1}, {"id": "north", "work_s": 0.01, "upload_s": 0.01}]
    assert not play(load_scenario("dashcams", DROPOUT | {"targets": targets}), contender).figures["failed"].any()
