"""Between JSON and arrays: what a policy is told, by name, and what its choices mean."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mecbo.offloading import LOCAL
from mecbo.typing import Ints, Json
from mecbo_sim._worlds.base import Scenario
from mecbo_sim._worlds.offloading.settings import OffloadingSettings
from mecbo_sim._worlds.tasks.terms import DELAY, read_tasks_problem

KNOB_STEPS = 21
_KNOBS = "power_w", "cpu_hz"
_SAMPLED_TASKS = 500
_MOST_WORDS = 64


class Sent(NamedTuple):
    slot: int
    context: Json
    decision: Json
    cost: float = 0.0


def _signal(dbm: float) -> float:
    """In tens of dB above −100 dBm, since asinh would leave little between −80 and −100."""
    return (dbm + 100) / 10


class OffloadingView:
    """Each device has a target, and a step of each knob's range. One that is away or idle has its part ignored."""

    def __init__(self, scenario: Scenario) -> None:
        assert isinstance(scenario, OffloadingSettings)
        self._devices, stations = scenario.device_names, scenario.station_names
        self._targets = [LOCAL, *stations]
        parts = ["active", "bits", "cycles", "last_cost", *(f"signal.{station}" for station in stations)]
        self.observation_names = [f"{device}.{part}" for device in self._devices for part in parts]
        self.observation_names += [*(f"{station}.open" for station in stations), "last_cost"]
        sizes = {"target": len(self._targets), **dict.fromkeys(_KNOBS, KNOB_STEPS)}
        self.choices = {f"{device}.{part}": size for device in self._devices for part, size in sizes.items()}
        self._last: dict[str, float] = {}

    def forget(self) -> None:
        self._last = {}

    def end(self, sent: Sent) -> None:
        """Nothing outlasts its slot."""

    def note(self, sent: Sent, feedback: Json) -> None:
        told = {f"{device}.last_cost": each.get("cost") for device, each in feedback.get("devices", {}).items()}
        self._last |= {name: cost for name, cost in (told | {"last_cost": feedback.get("cost")}).items() if cost}

    def told(self, problem: Json, context: Json) -> dict[str, float]:
        told = self._last | {f"{station}.open": 1.0 for station in _open_stations(problem, context)}
        for device, known in _active(problem, context):
            name = device["id"]
            told |= {f"{name}.active": 1.0} | {f"{name}.{size}": known.get(size, 0) for size in ("bits", "cycles")}
            told |= {f"{name}.signal.{station}": _signal(dbm) for station, dbm in known.get("signal_dbm", {}).items()}
        return told

    def decision(self, action: Ints, problem: Json, context: Json) -> tuple[Json, bool]:
        """A device whose station is closed runs its task itself."""
        chosen = dict(zip(self._devices, action.reshape(-1, 3).tolist(), strict=True))
        permitted, decision, replaced = {LOCAL, *_open_stations(problem, context)}, {}, False
        for device, _ in _active(problem, context):
            target, *steps = chosen[device["id"]]
            replaced |= (name := self._targets[target]) not in permitted
            knobs = {knob: _at(device[knob], step) for knob, step in zip(_KNOBS, steps, strict=True) if knob in device}
            decision[device["id"]] = {"target": name if name in permitted else LOCAL, **knobs}
        return decision, replaced


def _open_stations(problem: Json, context: Json) -> list[str]:
    return [station for station in problem["stations"] if station not in context.get("unavailable", ())]


def _active(problem: Json, context: Json) -> Iterator[tuple[Json, Json]]:
    for device in problem["devices"]:
        if not (known := context.get("devices", {}).get(device["id"], {})).get("idle"):
            yield device, known


def _at(knob: Json, step: int) -> float:
    """Steps are even in the logarithm of a range, or spread over its levels."""
    share = step / (KNOB_STEPS - 1)
    if levels := knob.get("levels"):
        return sorted(levels)[round(share * (len(levels) - 1))]
    low, high = knob.get("min", knob["max"] / 10), knob["max"]
    return high if share == 1 else min(low * (high / low) ** share, high)


class TasksView:
    """A task has a target, and an index into each knob's values. A word that it is often told has an entry."""

    def __init__(self, scenario: Scenario) -> None:
        world = scenario.world(0)
        self._space = space = read_tasks_problem(world.problem).space
        self.choices = {"target": len(space.targets)} | dict(zip(space.knobs, space.sizes.tolist(), strict=True))
        seen = Counter(name for _ in range(_SAMPLED_TASKS) for name in _flattened(world.step() or {}))
        words = [name for name, count in seen.most_common() if "=" in name and count > 2][:_MOST_WORDS]
        own = (f"{target}.{part}" for target in space.targets for part in ("in_flight", "last_delay_s", "last_failed"))
        self.observation_names = [*own, *sorted(name for name in seen if "=" not in name), *sorted(words)]
        self._in_flight: Counter[tuple[str, str]] = Counter()
        self._last: dict[str, float] = {}

    def forget(self) -> None:
        self._in_flight, self._last = Counter(), {}

    def end(self, sent: Sent) -> None:
        self._in_flight[_place(sent.decision["target"], sent.context)] -= 1

    def note(self, sent: Sent, feedback: Json) -> None:
        target = sent.decision["target"]
        self._last[f"{target}.last_failed"] = float(feedback.get("outcome", "ok") != "ok")
        if DELAY in feedback.get("metrics", {}):
            self._last[f"{target}.last_delay_s"] = feedback["metrics"][DELAY]

    def told(self, problem: Json, context: Json) -> dict[str, float]:
        counts = {f"{name}.in_flight": self._in_flight[_place(name, context)] for name in self._space.targets}
        return self._last | counts | _flattened(context)

    def decision(self, action: Ints, problem: Json, context: Json) -> tuple[Json, bool]:
        """A closed or full target gives way to the least busy, and a forbidden setting to the middle one."""
        space, (target, *setting) = self._space, action.tolist()
        counts = np.array([self._in_flight[_place(name, context)] for name in space.targets])
        is_open = space.usable & (counts < space.capacity) & ~np.isin(space.targets, context.get("unavailable", []))
        if is_closed := not is_open[target]:
            target = int(np.lexsort((counts, ~space.usable, ~is_open))[0])
        is_forbidden = not space.permitted(np.array([setting], int))[target, 0]
        self._in_flight[_place(space.targets[target], context)] += 1
        return space.decision(target, space.middle[target] if is_forbidden else setting), is_closed or is_forbidden


def _place(target: str, context: Json) -> tuple[str, str]:
    """Each device has a `local` of its own."""
    return target, context.get("device", "") if target == LOCAL else ""


def _flattened(context: Json) -> dict[str, float]:
    given: Json = {name: context[name] for name in ("size", "work", "device") if name in context}
    given |= context.get("features", {})
    for target, known in context.get("targets", {}).items():
        given |= {f"{target}.{name}": _signal(v) if name == "signal_dbm" else v for name, v in known.items()}
    given |= {f"{target}.unavailable": 1 for target in context.get("unavailable", ())}
    return dict((f"{name}={v}", 1.0) if isinstance(v, str) else (name, float(v)) for name, v in given.items())
