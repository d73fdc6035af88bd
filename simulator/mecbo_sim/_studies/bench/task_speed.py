"""CPU time and memory a task. What is compared is measured in turns, so that the machine's other work cancels out."""

import random
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import count, islice

import numpy as np

from mecbo import Answer, Learner
from mecbo.typing import Floats, Json
from mecbo_api.server import held_bytes
from mecbo_sim._runs.contenders import Controller
from mecbo_sim._runs.loop import play_slots
from mecbo_sim._runs.summary import Measured, Table, format_number, ratio
from mecbo_sim._studies.study import Study
from mecbo_sim._studies.task_peers import task_peer
from mecbo_sim._worlds.catalog import load_scenario

_BLOCK = 50
_GAP_S = 0.01
_SIX_KNOBS = {f"knob-{k}": {"levels": list(range(1, 11))} for k in range(6)}


def run(study: Study) -> None:
    tasks, rows = study.slots(study.size(300, 2000)), dict[str, Floats]()
    scenario = load_scenario("seattle")
    contenders = Controller("default"), task_peer("vowpal-wabbit"), Controller("", {"kind": "round-robin"})
    players = [play_slots(scenario, each, 0) for each in contenders]
    with closing(players[0]), closing(players[1]), closing(players[2]):
        ours, theirs, floor = _in_turns([(each["seconds"] for each in player) for player in players], tasks)
    study.target("5 targets", "Time a task over Vowpal Wabbit's", _ratio(ours, theirs), "times", at_most=1.5)
    rows |= {"default": ours, "Vowpal Wabbit": theirs, "round-robin, through the same checks": floor}

    for noun, few, loops in (
        ("targets", 5, (_Loop(targets=5), _Loop(targets=50))),
        ("devices", 100, (_Loop(devices=100), _Loop(devices=1000))),
        ("in flight", 50, (_Loop(in_flight=50), _Loop(in_flight=500))),
    ):
        small, large = _in_turns([loop.seconds() for loop in loops], tasks)
        study.target(
            f"{10 * few:,} {noun}", f"Time a task over that of {few}", _ratio(large, small), "times", at_most=12
        )
        rows |= {f"default, {few} {noun}": small, f"default, {10 * few:,} {noun}": large}
    [rows["default, six knobs of ten levels"]] = _in_turns([_Loop(knobs=_SIX_KNOBS).seconds()], tasks // 4 + 1)

    young, old, early, late = _Loop(devices=0), _Loop(devices=0), 3 * tasks, 10 * tasks
    for loop, age in ((young, early), (old, late)):
        deque(islice(loop.seconds(), age), 0)
    where, later = "a new device and word in every task", f"after {late:,} tasks over {early:,}"
    growth = Measured(held_bytes(old.learner) / held_bytes(young.learner))
    small, large = _in_turns([young.seconds(), old.seconds()], tasks // 2 + 1)
    study.target(where, f"Time a task {later}", _ratio(large, small), "times", at_most=1.2)
    study.target(where, f"Memory {later}", growth, "times", at_most=1.2)
    table = [[name, format_number(1e6 * seconds.mean())] for name, seconds in rows.items()]
    study.table("figures", Table(["Decided by", "Time (µs)"], table, "A task is one suggestion and its observation."))


class _Loop:
    """Tasks at a steady rate, each answered `in_flight` tasks later. With no `devices`, none comes back."""

    def __init__(self, targets: int = 5, devices: int = 10, in_flight: int = 10, knobs: Json | None = None) -> None:
        self.learner = Learner({"kind": "tasks", "targets": [f"t{n}" for n in range(targets)], "knobs": knobs or {}})
        self._devices, self._in_flight = devices, in_flight
        self._random, self._numbers, self._open = random.Random(0), count(), deque[Answer]()

    def seconds(self) -> Iterator[float]:
        for number in self._numbers:
            context: Json = {"time_s": number * _GAP_S, "size": self._random.lognormvariate(0, 0.5)}
            if self._devices:
                context["device"] = f"d{number % self._devices}"
            else:
                context |= {"device": f"d{number}", "features": {"session": f"s{number // 2}"}}
            metrics = {"delay_s": self._in_flight * _GAP_S * self._random.uniform(0.8, 1)}
            start = time.thread_time()
            self._open.append(self.learner.suggest(context))
            if len(self._open) > self._in_flight:
                self.learner.observe(self._open.popleft(), metrics=metrics)
            yield time.thread_time() - start


def _in_turns(players: list[Iterator[float]], tasks: int) -> Floats:
    """The mean seconds a task in each block, as (players, blocks), after a warm-up of half as many tasks."""
    block = min(_BLOCK, tasks)
    rounds = [[np.mean(list(islice(each, block))) for each in players] for _ in range(tasks // block * 3 // 2 + 1)]
    return np.array(rounds[-(tasks // block) :]).T


def _ratio(above: Floats, below: Floats) -> Measured:
    """From one run, with an interval from its blocks."""
    return ratio(above, below)._replace(runs=1)
