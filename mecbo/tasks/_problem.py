"""The tasks problem: its definition, and the checks of a task's context and feedback against it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Log
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Suggestion
from mecbo._core.validation import Name, NonNegative, Number, Positive, path, require_known, require_unique
from mecbo.tasks._definition import (
    DELAY,
    MAX_BUDGETS,
    MAX_COST_METRICS,
    MAX_FORBIDDEN,
    MAX_KNOBS,
    MAX_TARGETS,
    Budget,
    Knob,
    NamedTarget,
    PartialDecision,
    TaskContext,
    TaskDecision,
    TaskFeedback,
    TaskGuardrail,
    TaskHoldout,
    is_number,
)
from mecbo.tasks._logs import read_log
from mecbo.tasks._space import TaskSpace
from mecbo.typing import Json


class TasksProblem(Problem):
    """Tasks that each get a target and settings as they arrive, while earlier ones are still running."""

    kind: Literal["tasks"]
    targets: Annotated[list[NamedTarget], Field(min_length=1, max_length=MAX_TARGETS)]
    knobs: Annotated[dict[Name, Knob], Field(max_length=MAX_KNOBS)] = {}
    weights: Annotated[dict[Name, Number], Field(alias="cost", min_length=1, max_length=MAX_COST_METRICS)] = {
        DELAY: 1.0
    }
    failure_cost: Number | None = None
    timeout_s: Positive | None = None
    budgets: Annotated[list[Budget], Field(max_length=MAX_BUDGETS)] = []
    forbid: Annotated[list[PartialDecision], Field(max_length=MAX_FORBIDDEN)] = []
    switch_cost: NonNegative = 0.0
    guardrail: TaskGuardrail | None = None
    holdout: TaskHoldout | None = None

    context_type: ClassVar[Any] = TaskContext
    decision_type: ClassVar[Any] = TaskDecision
    feedback_type: ClassVar[Any] = TaskFeedback

    @cached_property
    def space(self) -> TaskSpace:
        return TaskSpace(self.targets, self.knobs, self.forbid)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [target.id for target in self.targets]
        require_unique(names, "targets")
        for name, knob in self.knobs.items():
            require_unique(knob.targets or (), path("knobs", name, "targets"))
            require_known(knob.targets or (), names, path("knobs", name, "targets"), "target")
        require_unique((budget.id for budget in self.budgets), "budgets")
        for index, forbidden in enumerate(self.forbid):
            if "target" not in forbidden and not forbidden.get("knobs"):
                raise InvalidInput(path("forbid", index), "must name a target or a knob's value")
            self._check_part(forbidden, path("forbid", index))
        if not self.space.usable.any():
            raise InvalidInput("forbid", "leaves no decision that could be suggested")
        if self.guardrail:
            self.check_baseline(self.guardrail.baseline, "guardrail.baseline")
        if self.holdout:
            self.check_baseline(self.holdout.baseline, "holdout.baseline")
        return self

    def check_baseline(self, baseline: Json | str, field: str) -> None:
        """A rule's name always fits. A decision must be whole, and one that could be suggested."""
        if isinstance(baseline, str):
            return
        self._check_part(baseline, field)
        target, given = baseline["target"], baseline.get("knobs", {})
        for name in self.knobs_at(target):
            if name not in given:
                raise InvalidInput(path(field, "knobs", name), f"is required, since {quote(target)} has that knob")
        for index, forbidden in enumerate(self.forbid):
            if forbidden.get("target", target) == target and forbidden.get("knobs", {}).items() <= given.items():
                raise InvalidInput(field, f"is ruled out by {path('forbid', index)}")

    def for_rules(self) -> Self:
        """Without the parts that a load balancer's rule cannot honour."""
        return self.model_copy(update={"budgets": [], "guardrail": None, "switch_cost": 0.0})

    def knobs_at(self, target: str) -> list[str]:
        return [name for name, knob in self.knobs.items() if not knob.targets or target in knob.targets]

    def _check_part(self, decision: Mapping[str, Any], field: str, *, in_range: bool = True) -> None:
        if (target := decision.get("target")) is not None:
            require_known([target], [each.id for each in self.targets], path(field, "target"), "target")
        require_known(decision.get("knobs", ()), self.knobs, path(field, "knobs"), "knob")
        for name, value in decision.get("knobs", {}).items():
            where = path(field, "knobs", name)
            if target is not None and name not in self.knobs_at(target):
                raise InvalidInput(where, f"does not exist on {quote(target)}")
            if self.knobs[name].is_numeric and not is_number(value):
                raise InvalidInput(where, f"must be a number, not {quote(value)}")
            if in_range and not self.knobs[name].holds(value):
                raise InvalidInput(where, f"{quote(value)} is not one of the knob's values")

    def check_context(self, context: Json) -> None:
        for field in ("targets", "unavailable"):
            if field in context:
                require_known(context[field], self.space.target_index, f"context.{field}", "target")

    def stamp(self, context: Json, now_s: float) -> Json:
        return context if "time_s" in context else context | {"time_s": now_s}

    def read_feedback(self, raw: object, suggestion: Suggestion) -> Observation:
        # With the default filled in, the same feedback is equal to itself however it was spelt.
        return super().read_feedback({"outcome": "ok", **raw} if isinstance(raw, dict) else raw, suggestion)

    def check_feedback(self, feedback: Json, suggestion: Suggestion) -> None:
        metrics = feedback.get("metrics", {})
        if feedback["outcome"] == "ok":
            for name in self.weights:
                if name not in metrics:
                    raise InvalidInput(path("metrics", name), "is required of an ok task, since the cost weighs it")
        if metrics.get(DELAY, 0) < 0:
            raise InvalidInput(path("metrics", DELAY), f"must be at least 0, not {metrics[DELAY]:g}")
        if "applied" in feedback:
            self._check_part(
                {"target": suggestion.decision["target"], **feedback["applied"]}, "applied", in_range=False
            )

    def applied(self, suggested: Json, feedback: Json) -> Json:
        if not (override := feedback.get("applied")):
            return suggested
        target, knobs = override.get("target", suggested["target"]), suggested["knobs"] | override.get("knobs", {})
        # A record is replayed under the problem of its day, which may since have lost a knob.
        gone = self.knobs.keys() - self.knobs_at(target)
        return {"target": target, "knobs": {name: value for name, value in knobs.items() if name not in gone}}

    def read_log(
        self, data: bytes, columns: Mapping[str, str] | None = None, aliases: Mapping[str, str] | None = None
    ) -> Log:
        return read_log(data, self, columns or {}, aliases or {})

    def cost(self, observation: Observation) -> float | None:
        """The weighted metrics, or `failure_cost`. Unknown for a failed task if the problem has no such cost."""
        if observation.feedback.get("outcome", "ok") != "ok":
            return self.failure_cost
        metrics = observation.feedback.get("metrics", {})
        if not self.weights.keys() <= metrics.keys():  # the weights have changed since it was suggested
            return None
        return math.fsum([weight * metrics[name] for name, weight in self.weights.items()])
