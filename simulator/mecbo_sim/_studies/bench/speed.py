"""Time and memory a slot. What is compared is measured in turns, so that the machine's other work cancels out."""

import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from mecbo import Learner
from mecbo.typing import Floats
from mecbo_api import Client
from mecbo_api.server import held_bytes, local_server
from mecbo_sim._runs.contenders import Contender, Controller
from mecbo_sim._runs.loop import Figures, play_slots
from mecbo_sim._runs.summary import Measured, Table, format_number, ratio
from mecbo_sim._studies.bench.traffic import servers
from mecbo_sim._studies.study import Study
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.catalog import load_scenario

DEFAULT = Controller("default")
# The paper's methods refit every 10 slots, so each block of 10 holds one refit.
BLOCK = 10
Rows = dict[str, float]


def run(study: Study) -> None:
    rows: Rows = {}
    experiments: list[Callable[[Study], Rows]] = [_paper_method, _long_run, _over_http, _many_devices]
    with threadpool_limits(1), study.sweep.progress("Speed", len(experiments)) as advance:
        for experiment in experiments:
            rows |= experiment(study)
            advance()
    table = [[name, format_number(value)] for name, value in rows.items()]
    study.table("figures", Table(["Figure", "Value"], table, "A slot is one suggestion and its observation."))


def _paper_method(study: Study) -> Rows:
    early, late = study.slots(300), study.slots(study.size(500, 2000))
    with local_server() as server, Client(server.url) as client:
        tvbo = Controller("tvbo", {"kind": "tvbo"}, client)
        whole, young, old = _young_and_old(load_scenario("paper-fig4"), tvbo, early, late)
    where = "tvbo, 2 devices, HTTP"
    study.target(where, f"Mean time a slot over {late:,} slots, refits included", Measured(whole), "ms", at_most=100)
    study.target(where, f"Time of slot {late:,} over slot {early:,}", _ratio(old, young), "times", at_most=1.2)
    return {f"{where}: slot {early:,} (ms)": young.mean(), f"{where}: slot {late:,} (ms)": old.mean()}


def _long_run(study: Study) -> Rows:
    scenario, where = load_scenario("battery"), "default, 5 devices"
    early, late = study.slots(200), study.slots(study.size(1000, 10_000))
    whole, young, old = _young_and_old(scenario, DEFAULT, early, late)
    small, large = _held(scenario, early, late)
    study.target(where, "Mean time a slot, in process", Measured(whole), "ms", at_most=2)
    study.target(where, f"Time of slot {late:,} over slot {early:,}", _ratio(old, young), "times", at_most=1.2)
    study.target(where, f"Memory at slot {late:,} over slot {early:,}", Measured(large / small), "times", at_most=1.2)
    times = {f"{where}: slot {early:,} (ms)": young.mean(), f"{where}: slot {late:,} (ms)": old.mean()}
    return times | {f"{where}: held at slot {early:,} (kB)": small, f"{where}: held at slot {late:,} (kB)": large}


def _over_http(study: Study) -> Rows:
    with servers() as pair:
        contest = pair.contest(study, 1)
    where = "default, 5 devices, HTTP"
    study.target(where, "Time a slot over empty routes that commit a row each", contest.slowdown(), "times", at_most=3)
    real, empty = (1e3 * float(np.mean([each.slot_s.mean() for each in rounds])) for rounds in contest)
    return {f"{where}: slot (ms)": real, "empty routes, HTTP: slot (ms)": empty}


def _many_devices(study: Study) -> Rows:
    count = study.slots(200)
    few = load_scenario("stadium", {"devices.count": count})
    # Servers grow with the crowd, so that the problem stays as hard.
    many = load_scenario("stadium", {"devices.count": 10 * count, "stations.cpu_hz": 500e9})
    slots = study.slots(study.size(20, 60))
    with closing(play_slots(few, DEFAULT, 0)) as first, closing(play_slots(many, DEFAULT, 0)) as second:
        small, large = _in_turns(first, second, slots)
        whole = float(np.concatenate([small, _milliseconds(first, study.slots(few.slots) - slots)]).mean())
    small_peak, large_peak = (_peak(each, min(slots, 10)) for each in (few, many))
    where, growth = "default, stadium", f"of {10 * count:,} devices over {count}"
    study.target(where, f"Mean time a slot for {count} devices, in process", Measured(whole), "ms", at_most=50)
    study.target(where, f"Time a slot {growth}", _ratio(large, small), "times", at_most=15)
    study.target(where, f"Peak memory {growth}", Measured(large_peak / small_peak), "times", at_most=15)
    return {
        f"default, {count} devices: slot (ms)": small.mean(),
        f"default, {10 * count:,} devices: slot (ms)": large.mean(),
        f"default, {count} devices: peak (kB)": small_peak,
        f"default, {10 * count:,} devices: peak (kB)": large_peak,
    }


def _young_and_old(scenario: Scenario, contender: Contender, early: int, late: int) -> tuple[float, Floats, Floats]:
    """The mean milliseconds a slot up to `late`, and those of the slots that lead up to `early` and to `late`."""
    span = min(100, early)
    with closing(play_slots(scenario, contender, 0)) as first, closing(play_slots(scenario, contender, 0)) as second:
        _milliseconds(first, early - span)
        before = _milliseconds(second, late - span)
        young, old = _in_turns(first, second, span)
    return float(np.concatenate([before, old]).mean()), young, old


def _in_turns(first: Iterator[Figures], second: Iterator[Figures], slots: int) -> Floats:
    """Milliseconds, as (2, slots)."""
    return 1e3 * np.array([[next(first)["seconds"], next(second)["seconds"]] for _ in range(slots)]).T


def _milliseconds(player: Iterator[Figures], slots: int) -> Floats:
    return 1e3 * np.array([figures["seconds"] for figures in islice(player, slots)])


def _ratio(above: Floats, below: Floats) -> Measured:
    """From one run, with an interval from its blocks of slots."""
    starts = np.arange(0, len(above), BLOCK)
    return ratio(np.add.reduceat(above, starts), np.add.reduceat(below, starts))._replace(runs=1)


def _held(scenario: Scenario, *checkpoints: int) -> list[float]:
    """The kilobytes that the default holds after so many slots, measured as the server's cache does."""
    world, found = scenario.world(0), {}
    learner = Learner(world.problem)
    for slot in range(1, max(checkpoints) + 1):
        answer = learner.suggest(world.step())
        learner.observe(answer, **world.play(answer.decision).feedback)
        if slot in checkpoints:
            found[slot] = held_bytes(learner) / 1e3
    return [found[slot] for slot in checkpoints]


def _peak(scenario: Scenario, slots: int) -> float:
    """In kilobytes. A run is recorded and then replayed, so that the simulator's own memory is not counted."""
    world, tape = scenario.world(0), []
    learner = Learner(world.problem)
    for _ in range(slots):
        answer = learner.suggest(context := world.step())
        learner.observe(answer, **(feedback := world.play(answer.decision).feedback))
        tape.append((context, feedback))
    tracemalloc.start()
    try:
        learner = Learner(world.problem)
        for context, feedback in tape:
            learner.observe(learner.suggest(context), **feedback)
        return tracemalloc.get_traced_memory()[1] / 1e3
    finally:
        tracemalloc.stop()
