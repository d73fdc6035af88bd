"""The last good decision, fitted to what a new slot's context rules out."""

import math
from collections import Counter

from mecbo_api._answers import Json

_LOCAL = "local"


class Fallback:
    """Holds JSON of its own, which nobody else may edit."""

    def __init__(self, standby: Json | None) -> None:
        self._standby = standby or {}
        self._problem: Json | None = None
        self._latest: Json = {}
        self._earlier: Json = {}  # the last actions of devices that have been idle since

    def remember(self, decision: Json, context: Json) -> None:
        known = self._earlier | self._latest
        self._earlier = {name: known[name] for name in _idle(context) if name in known}
        self._latest = decision

    def define(self, problem: Json) -> None:
        if self._problem not in (None, problem):
            self._earlier = {}  # they may be outside the new limits
        self._problem = problem

    def knows_problem(self, context: Json) -> bool:
        """False if the definition is unread, or the latest decision, made for this context, shows it to be old."""
        if self._problem is None or self._problem["kind"] != "offloading":
            return self._problem is not None
        devices = {device["id"] for device in self._problem["devices"]}
        targets = {_LOCAL, *self._problem.get("stations", ())}
        used = {action["target"] for action in self._latest.values()}
        return devices == self._latest.keys() | _idle(context) and used <= targets

    def decision(self, context: Json) -> Json | None:
        """None if no decision is known to be permitted."""
        last = self._latest or self._earlier or self._standby
        if self._problem["kind"] == "offloading" if self._problem else _are_actions(last):
            return self._offloading(context)
        if isinstance(last.get("target"), str):  # a task's
            closed = context.get("unavailable", ())
            return next((each for each in (last, self._standby) if each and each["target"] not in closed), None)
        limits = context.get("limits", {})
        return {name: min(value, limits[name]) if name in limits else value for name, value in last.items()} or None

    def _offloading(self, context: Json) -> Json | None:
        problem, idle = self._problem or {}, _idle(context)
        defined = {device["id"]: device for device in problem.get("devices", ())}
        baseline = (problem.get("guardrail") or {}).get("baseline", {})
        room = Counter[str](problem.get("capacity", {}))
        closed = {*context.get("unavailable", ()), *(station for station in room if not room[station])}
        decision = {}
        # The definition may be older than the latest decision, or than a newcomer in the context.
        spare = {name: None for name in self._standby if not defined or name in context.get("devices", {})}
        busy = [name for name in defined | self._latest | self._earlier | spare if name not in idle]

        def turn(name: str) -> tuple[bool, int]:
            """Those that can stay keep their places, and then those with the least choice go first."""
            moves = name not in self._latest or self._latest[name]["target"] in closed
            return moves, len(_targets(problem, defined.get(name, {})))

        for name in sorted(busy, key=turn):
            actions = [each[name] for each in (self._latest, self._earlier, self._standby, baseline) if name in each]
            if name in defined:
                actions = [action for action in actions if action["target"] in _targets(problem, defined[name])]
            action = next((action for action in actions if action["target"] not in closed), None)
            if action is None and name in defined:
                action = _improvise(problem, defined[name], context, closed)
            if action is None:
                return None
            decision[name] = action
            room[action["target"]] -= 1  # without a capacity, it never comes to zero
            if not room[action["target"]]:
                closed.add(action["target"])
        return {name: decision[name] for name in busy}


def _idle(context: Json) -> set[str]:
    return {name for name, known in context.get("devices", {}).items() if known.get("idle")}


def _are_actions(decision: Json) -> bool:
    return bool(decision) and all(isinstance(part, dict) and "target" in part for part in decision.values())


def _targets(problem: Json, device: Json) -> list[str]:
    return device.get("targets") or [_LOCAL, *problem.get("stations", ())]


def _improvise(problem: Json, device: Json, context: Json, closed: set[str]) -> Json | None:
    """The device's own CPU if it may use that, or else its strongest open station, at peak power and frequency."""
    signal = context.get("devices", {}).get(device["id"], {}).get("signal_dbm", {}) | {_LOCAL: math.inf}
    targets = [target for target in _targets(problem, device) if target not in closed]
    if not targets:
        return None
    ranges = {knob: device[knob] for knob in ("power_w", "cpu_hz") if device.get(knob)}
    peaks = {knob: each.get("max") or max(each["levels"]) for knob, each in ranges.items()}
    return {"target": max(targets, key=lambda target: signal.get(target, -math.inf)), **peaks}
