"""What a problem forbids in a decision of the right shape, and contexts that forbid more.

These read the definition itself, not the arrays that controllers decide from, so that a fault in those is seen too.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mecbo._core.records import Suggestion
from mecbo.typing import Json

# A controller of tasks with no `timeout_s` waits at least this long before it stops counting a task as in flight.
_PATIENCE_S = 60.0


class Rules(NamedTuple):
    faults: Callable[[Any, Json, Json], Iterator[str]] = lambda problem, context, decision: iter(())
    """From the problem, the context and the decision."""
    restrictions: Callable[[Any, Json], list[Json]] = lambda problem, context: []
    """Variations of a context that rule some decisions out. Those that the problem refuses are skipped."""
    full: Callable[[Any, Json, list[Suggestion]], set[str]] = lambda problem, context, unanswered: set()
    """The targets that the unanswered suggestions leave no room on."""


def _covers(decision: Json, names: list[str]) -> Iterator[str]:
    if decision.keys() != set(names):
        yield f"it must cover exactly {names}"


def _offloading_faults(problem: Any, context: Json, decision: Json) -> Iterator[str]:
    active = [each for each in problem.devices if not context.get("devices", {}).get(each.id, {}).get("idle")]
    yield from _covers(decision, [device.id for device in active])
    for device in active:
        action = decision[device.id]
        if action["target"] not in (device.targets or ["local", *problem.stations]):
            yield f"{device.id} may not run on {action['target']}"
        if action["target"] in context.get("unavailable", ()):
            yield f"{action['target']} is unavailable"
        for knob in ("power_w", "cpu_hz"):
            allowed = getattr(device, knob)
            if knob in action if allowed is None else knob not in action or not allowed.holds(action[knob]):
                yield f"{knob} of {device.id} is outside its range"
    for station, most in (getattr(problem, "capacity", None) or {}).items():
        if sum(action["target"] == station for action in decision.values()) > most:
            yield f"{station} holds only {most} devices"


def _offloading_restrictions(problem: Any, context: Json) -> list[Json]:
    idle = {device.id: {"idle": True} for device in problem.devices}
    return [
        context | {"unavailable": problem.stations[:1]},
        context | {"unavailable": list(problem.stations)},
        context | {"devices": context.get("devices", {}) | dict([next(iter(idle.items()))])},
        context | {"devices": idle},
    ]


def _tasks_faults(problem: Any, context: Json, decision: Json) -> Iterator[str]:
    target, knobs = decision["target"], decision.get("knobs")
    if target not in [each.id for each in problem.targets]:
        yield f"there is no target {target}"
    if target in context.get("unavailable", ()):
        yield f"{target} is unavailable"
    if knobs is None or knobs.keys() != set(problem.knobs_at(target)):
        yield f"`knobs` must hold exactly {problem.knobs_at(target)}"
        return
    for name, value in knobs.items():
        if not problem.knobs[name].holds(value):
            yield f"{name} is not one of the knob's values"
    for forbidden in problem.forbid:
        if forbidden.get("target", target) == target and forbidden.get("knobs", {}).items() <= knobs.items():
            yield f"{forbidden} is forbidden"


def _tasks_restrictions(problem: Any, context: Json) -> list[Json]:
    usable = [name for name, is_usable in zip(problem.space.targets, problem.space.usable, strict=True) if is_usable]
    others = [context | {"unavailable": [each for each in usable if each != name]} for name in usable[:3] + usable[-1:]]
    return [*others, {}]


def _full_targets(problem: Any, context: Json, unanswered: list[Suggestion]) -> set[str]:
    since = context["time_s"] - (problem.timeout_s or _PATIENCE_S)
    busy = [
        each.decision["target"]
        for each in unanswered
        if each.context["time_s"] > since
        and (each.decision["target"] != "local" or each.context.get("device") == context.get("device"))
    ]
    return {target.id for target in problem.targets if target.capacity and busy.count(target.id) >= target.capacity}


def _routing_faults(problem: Any, context: Json, decision: Json) -> Iterator[str]:
    yield from _covers(decision, [link.id for link in problem.links])
    for link in problem.links:
        if decision[link.id] > (most := min(link.max, context.get("limits", {}).get(link.id, link.max))):
            yield f"{link.id} carries at most {most:g}"


def _routing_restrictions(problem: Any, context: Json) -> list[Json]:
    return [context | {"limits": {link.id: share * link.max for link in problem.links}} for share in (0.01, 0.0)]


def _convex_faults(problem: Any, context: Json, decision: Json) -> Iterator[str]:
    if len(x := decision["x"]) != len(problem.lower):
        yield f"x must have {len(problem.lower)} numbers"
    if not all(low <= each <= high for low, each, high in zip(problem.lower, x, problem.upper, strict=True)):
        yield "x lies outside the bounds"


def _consensus_faults(problem: Any, context: Json, decision: Json) -> Iterator[str]:
    yield from _covers(decision, problem.agents)
    for point in decision.values():
        yield from _convex_faults(problem, context, point)


RULES = {
    "offloading": Rules(_offloading_faults, _offloading_restrictions),
    "tasks": Rules(_tasks_faults, _tasks_restrictions, _full_targets),
    "routing": Rules(_routing_faults, _routing_restrictions),
    "convex": Rules(_convex_faults),
    "consensus": Rules(_consensus_faults),
}
