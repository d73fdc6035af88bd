"""Drains, pins and the baseline for tasks."""

from collections.abc import Sequence

import numpy as np

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput, quote
from mecbo._core.records import Observation, Reasons, Suggestion
from mecbo._core.validation import parse, path, require_known
from mecbo._supervision.controls import drained, pins
from mecbo._supervision.steering import Steering, baseline_of, option
from mecbo._supervision.trial import Limit, Outcome
from mecbo.tasks._controller import TasksController
from mecbo.tasks._definition import DELAY, Knob, Value
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._rules import RULE_CLASSES, LeastOutstanding, PeakEwma, Rule
from mecbo.tasks._space import TaskSpace
from mecbo.typing import Json

_STAND_IN = "least-outstanding"


class TasksSteering(Steering[TasksProblem]):
    """`pinned` has the value of each knob that has a pin. A pin to a target closes the others.

    While the baseline may be asked for, a rule follows all tasks beside the controller: the baseline itself, or one
    that stands in for a fixed decision whose target is unavailable, drained or full.
    """

    def __init__(self, controller: Controller[TasksProblem]) -> None:
        super().__init__(controller)
        self._rule: Rule | None = None
        self._spaces: dict[tuple[tuple[str, object], ...], TaskSpace] = {}

    @staticmethod
    def check_names(problem: TasksProblem, control: Json) -> None:
        if "target" in control:
            require_known([control["target"]], problem.space.target_index, "target", "target")
        if "knob" in control:
            require_known([control["knob"]], problem.knobs, "knobs", "knob")
        if "value" in control:
            where = path("knobs", control["knob"])
            if not problem.knobs[control["knob"]].holds(parse(Value, control["value"], where)):
                raise InvalidInput(where, f"{quote(control['value'])} is not one of the knob's values")

    @staticmethod
    def check_possible(problem: TasksProblem, controls: Sequence[Json]) -> None:
        closed = drained(controls)
        for device, (target, knobs) in pins(controls).items():
            space = _pinned_space(problem, knobs)
            candidates = [name for name in space.targets if target in (None, name)]
            if any(name not in closed and space.usable[space.target_index[name]] for name in candidates):
                continue
            whose = "" if device is None else f" for device {quote(device)}"
            subject = f"it is pinned to {quote(target)}, which" if target else "every target"
            state = "drained" if set(candidates) <= set(closed) else "drained or forbidden" if closed else "forbidden"
            field = "knobs" if knobs and state != "drained" else "target"
            raise InvalidInput(field, f"leaves no possible decision{whose}: {subject} is {state}")

    def restriction(self, context: Json, controls: Sequence[Json]) -> Json:
        held = pins(controls)
        target, knobs = held.get(context.get("device"), held[None])
        space = self._space(knobs)
        closed = {name: "forbidden" for name, usable in zip(space.targets, space.usable, strict=True) if not usable}
        closed |= dict.fromkeys(drained(controls), "drained")
        is_open = self._open_targets(context)
        if not is_open - closed.keys():
            names = ", ".join(quote(name) for name in space.targets if name in is_open)
            raise InvalidInput("context", f"no target can take this task: a drain or a pin rules out {names}")
        if target in is_open:
            closed = {name: "pinned" for name in space.targets if name != target} | closed
        return {"closed": closed, "pinned": knobs}

    def enforce(self, decision: Json, context: Json) -> Json:
        if not (pinned := context.get("pinned")):
            return decision
        space, knobs = self._space(pinned), decision["knobs"]
        target = space.target_index[decision["target"]]
        held = space.decision(target, space.middle[target])
        wanted = decision | {"knobs": {name: held["knobs"][name] if name in pinned else knobs[name] for name in knobs}}
        try:
            self.problem.check_baseline(wanted, "decision")
        except InvalidInput:  # forbidden with the other knobs as they were chosen
            return held
        return wanted

    def baseline(self, slot: int, context: Json, pending: Sequence[Suggestion], rng: np.random.Generator) -> Json:
        assert self._rule is not None
        baseline = baseline_of(self.problem)
        if isinstance(baseline, dict) and baseline["target"] in self._open_targets(context):
            return {"target": baseline["target"], "knobs": dict(baseline.get("knobs", {}))}
        return self._rule.suggest(slot, context, pending, rng).decision

    def outcome(self, observation: Observation) -> Outcome | None:
        if observation.feedback.get("outcome", "ok") != "ok":
            return Outcome(0.0, 0, 1)
        cost = self.problem.cost(observation)
        return None if cost is None else Outcome(cost, 1, 0)

    @staticmethod
    def limits(problem: TasksProblem) -> dict[str, Limit]:
        return {
            each.id: Limit(
                each.share or each.limit, each.sign > 0 and not each.share, each.model_dump(exclude_none=True)
            )
            for each in problem.budgets
        }

    def readings(self, observation: Observation) -> dict[str, float]:
        metrics, readings = observation.feedback.get("metrics", {}), {}
        failed = observation.feedback.get("outcome", "ok") != "ok"
        for budget in self.problem.budgets:
            if budget.metric in metrics:
                value = metrics[budget.metric]
                readings[budget.id] = float(budget.sign * (value - budget.limit) <= 0) if budget.share else value
            elif failed and budget.share:
                readings[budget.id] = 0.0
        return readings

    def is_same_trial(self, new: TasksProblem) -> bool:
        return baseline_of(new) == baseline_of(self.problem) and new.weights == self.problem.weights

    @staticmethod
    def choices(problem: TasksProblem, suggestion: Suggestion, restriction: Json, reasons: Reasons) -> list[Json]:
        space, context = problem.space, suggestion.context
        causes = (reasons.ruled_out or {}) | restriction.get("closed", {})
        causes |= dict.fromkeys(context.get("unavailable", ()), "unavailable")
        options = [
            option(name, suggestion.decision["target"], cost, causes.get(name) if usable else "forbidden")
            for name, usable, cost in zip(
                space.targets, space.usable, reasons.costs or [None] * len(space.targets), strict=True
            )
        ]
        return [{"device": context.get("device"), "pinned": restriction.get("pinned", {}), "options": options}]

    def attend(self, needed: bool) -> None:
        self._spaces = {}
        if not needed:
            self._rule = None
            return
        baseline = baseline_of(self.problem)
        rule_type = RULE_CLASSES[baseline if isinstance(baseline, str) else _STAND_IN]
        bare = self.problem.for_rules()
        if self._rule is not None and type(self._rule) is rule_type:
            self._rule.change(bare)
            return
        earlier, self._rule = self._rule or self.controller, rule_type(bare, rule_type.options_type(), 0)
        if isinstance(earlier, TasksController):  # the tasks that are already in flight
            self._rule.load(self._rule.save() | TasksController.save(earlier))

    def follow(self, suggestion: Suggestion) -> None:
        if self._rule:
            self._rule.follow(suggestion)

    def observe(self, observation: Observation) -> None:
        if self._rule:
            self._rule.observe(observation)

    def observe_failure(self, suggestion: Suggestion) -> None:
        if self._rule:
            self._rule.observe_failure(suggestion)

    def save(self) -> Json:
        return {"rule": self._rule.save()} if self._rule else {}

    def load(self, state: Json) -> None:
        if self._rule:
            self._rule.load(state["rule"])

    def is_awaited(self, slot: int) -> bool | None:
        return self._rule.is_in_flight(slot) if self._rule and self.problem.timeout_s else None

    def delay_s(self, observation: Observation) -> float | None:
        return observation.feedback.get("metrics", {}).get(DELAY)

    def baseline_heeds_load(self) -> bool:
        return isinstance(baseline_of(self.problem), str) and isinstance(self._rule, LeastOutstanding | PeakEwma)

    def _open_targets(self, context: Json) -> set[str]:
        counter = self._rule or self.controller
        if not isinstance(counter, TasksController):
            return set(self.problem.space.targets) - set(context.get("unavailable", ()))
        return {self.problem.space.targets[n] for n in np.flatnonzero(counter.open_targets(context)[0])}

    def _space(self, pinned: Json) -> TaskSpace:
        key = tuple(pinned.items())
        if key not in self._spaces:
            self._spaces[key] = _pinned_space(self.problem, pinned)
        return self._spaces[key]


def _pinned_space(problem: TasksProblem, pinned: Json) -> TaskSpace:
    if not pinned:
        return problem.space
    knobs = dict(problem.knobs)
    for name, value in pinned.items():
        as_listed = next((each for each in knobs[name].listed if each == value), value)
        knobs[name] = Knob(choices=[as_listed], targets=knobs[name].targets)
    return TaskSpace(problem.targets, knobs, problem.forbid)
