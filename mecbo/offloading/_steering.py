"""Drains, pins and the baseline for offloading."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.records import Observation, Reasons, Suggestion
from mecbo._core.validation import Positive, parse, path, require_known
from mecbo._supervision.controls import drained, pins
from mecbo._supervision.steering import Steering, baseline_of, narrowed, option
from mecbo._supervision.trial import Limit, Outcome
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import KNOBS
from mecbo.typing import Json


class OffloadingSteering(Steering[OffloadingProblem]):
    """`pinned` has a part of an action for each device that has a pin."""

    @staticmethod
    def check_names(problem: OffloadingProblem, control: Json) -> None:
        space, devices = problem.space, problem.devices
        if "target" in control:
            known = space.target_index if control["action"] == "pin" else space.stations
            require_known([control["target"]], known, "target", "station")
        if "device" in control:
            require_known([control["device"]], space.device_index, "device", "device")
            devices = [devices[space.device_index[control["device"]]]]
        if "knob" in control:
            knob = control["knob"]
            require_known([knob], [name for name in KNOBS if any(getattr(d, name) for d in devices)], "knobs", "knob")
        if "value" in control:
            value = parse(Positive, control["value"], path("knobs", knob))
            for device in devices:
                if (allowed := getattr(device, knob)) and not allowed.holds(value):
                    raise InvalidInput(path("knobs", knob), f"{value:g} is outside the range of {quote(device.id)}")

    @staticmethod
    def check_possible(problem: OffloadingProblem, controls: Sequence[Json]) -> None:
        space, context = problem.space, narrowed({}, _restriction(problem, controls))
        for m in np.flatnonzero(np.add.reduceat(space.open_links(context), space.links.start[:-1]) == 0):
            name = space.devices[m]
            target = context.get("pinned", {}).get(name, {}).get("target")
            why = "is drained" if target in drained(controls) else "is not one of its targets"
            cause = f"it is pinned to {quote(target)}, which {why}" if target else "all of its targets are drained"
            raise InvalidInput("target", f"leaves device {quote(name)} no possible decision: {cause}")
        # A cell that has room only while some devices idle is judged slot by slot.
        if (refusal := _refusal(problem, context)) and not _refusal(problem, {}):
            raise InvalidInput("target", f"with the stations' capacity, {refusal.cause}")

    def restriction(self, context: Json, controls: Sequence[Json]) -> Json:
        restriction = _restriction(self.problem, controls)
        for gives_way in (context.get("unavailable", ()), self.problem.space.targets):
            restriction["pinned"] = _without_targets(restriction["pinned"], gives_way)
            if not (refusal := _refusal(self.problem, narrowed(context, restriction))):
                return restriction
        assert refusal is not None
        names = ", ".join(map(quote, restriction["closed"]))
        raise InvalidInput(refusal.field, f"with {names} drained, {refusal.cause}")

    def enforce(self, decision: Json, context: Json) -> Json:
        pinned = context.get("pinned", {})
        return {name: action | pinned.get(name, {}) for name, action in decision.items()}

    def baseline(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Json:
        """A device whose station is unavailable, drained or filled by pins goes where the controller sends it."""
        space, held = self.problem.space, context.get("pinned", {})
        active = [name for name, on in zip(space.devices, space.active(context), strict=True) if on]
        baseline = baseline_of(self.problem)
        wanted = {name: baseline[name] | held.get(name, {}) for name in active}
        closed = set(context.get("unavailable", ()))
        loads = Counter(action["target"] for action in wanted.values())
        closed |= {name for name, most in self.problem.capacity.items() if loads[name] > most}
        if closed.isdisjoint(loads):
            return wanted
        for gives_way in (closed, space.targets):
            freed = _without_targets(wanted, gives_way)
            asked = context | {"pinned": {name: freed.get(name, {}) | held.get(name, {}) for name in active}}
            if not _refusal(self.problem, asked):
                break
        return self.enforce(self.controller.suggest(slot, asked, pending, rng).decision, asked)

    def outcome(self, observation: Observation) -> Outcome:
        lost = len(self.problem.lost(observation.feedback))
        return Outcome(observation.feedback["cost"], max(len(observation.decision) - lost, 0), lost)

    @staticmethod
    def limits(problem: OffloadingProblem) -> dict[str, Limit]:
        return {each.id: Limit(each.average, True, each.model_dump(exclude_none=True)) for each in problem.budgets}

    def readings(self, observation: Observation) -> dict[str, float]:
        told, readings = observation.feedback.get("devices", {}), {}
        for budget in self.problem.budgets:
            figures = (told.get(name, {}).get(budget.metric) for name in budget.devices or told)
            if values := [value for value in figures if value is not None]:
                readings[budget.id] = math.fsum(values) / len(values)
        return readings

    def is_same_trial(self, new: OffloadingProblem) -> bool:
        """Devices may join and leave: both arms feel that alike."""
        baseline = baseline_of(new)
        return all(baseline.get(name, action) == action for name, action in baseline_of(self.problem).items())

    @staticmethod
    def choices(problem: OffloadingProblem, suggestion: Suggestion, restriction: Json, reasons: Reasons) -> list[Json]:
        space, choices = problem.space, []
        loads = Counter(action["target"] for action in suggestion.decision.values())
        full = {name: "full" for name, most in problem.capacity.items() if loads[name] >= most}
        closed = restriction.get("closed", {}) | dict.fromkeys(suggestion.context.get("unavailable", ()), "unavailable")
        for name, action in suggestion.decision.items():
            pinned, costs = restriction.get("pinned", {}).get(name, {}), (reasons.costs or {}).get(name, {})
            causes = dict.fromkeys(space.targets, "pinned") if "target" in pinned else full | (reasons.ruled_out or {})
            causes |= closed
            options = [
                option(target, action["target"], costs.get(target), causes.get(target) if permitted else "forbidden")
                for target, permitted in zip(space.targets, space.permitted[space.device_index[name]], strict=True)
            ]
            choices.append({"device": name, "pinned": pinned, "options": options})
        return choices


def _restriction(problem: OffloadingProblem, controls: Sequence[Json]) -> Json:
    held, pinned = pins(controls), {}
    for device in problem.devices:
        target, knobs = held.get(device.id, held[None])
        action: Json = {name: float(value) for name, value in knobs.items() if getattr(device, name)}
        if action := action | ({"target": target} if target else {}):
            pinned[device.id] = action
    return {"closed": dict.fromkeys(drained(controls), "drained"), "pinned": pinned}


def _without_targets(pinned: Json, targets: Sequence[str] | set[str]) -> Json:
    kept = {
        name: {part: value for part, value in action.items() if part != "target" or value not in targets}
        for name, action in pinned.items()
    }
    return {name: action for name, action in kept.items() if action}


def _refusal(problem: OffloadingProblem, context: Json) -> InvalidInput | None:
    try:
        problem.check_context(context)
    except InvalidInput as refusal:
        return refusal
    return None
