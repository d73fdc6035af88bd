"""A host that drives a controller as the service does, and inspects all that comes out of it."""

import copy
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mecbo._core.controller import PENDING_WINDOW, Controller
from mecbo._core.errors import InvalidInput
from mecbo._core.problem import Problem
from mecbo._core.records import Observation, Proposal, Suggestion
from mecbo._core.validation import parse
from mecbo.hosting import load_state, read_problem, save_state
from mecbo.testing._decisions import RULES, Rules
from mecbo.testing._example import Example
from mecbo.typing import Json

Build = Callable[[Problem, int], Controller[Any]]

_START_S, _SLOT_S = 1.7e9, 0.05


class Breach(AssertionError):
    """The controller broke the contract."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Breach(otherwise)


class Host:
    def __init__(self, build: Build, example: Example, seed: int = 1) -> None:
        self._build, self.example = build, example
        self.controller = build(read_problem(example.problem()), seed)
        self.rules = RULES.get(self.controller.problem_kind, Rules())
        self.slot = 0
        self.suggestions: list[Suggestion] = []
        self.records: list[tuple[str, Any]] = []
        """Each call that may change the controller: the method's name and its argument."""
        self._open: dict[int, tuple[Problem, Example]] = {}
        self._since_last_answer: list[Suggestion] = []  # an answer's delay may show that earlier ones have timed out

    def before_step(self) -> None:
        """Called before each suggestion and record, for a check to interfere."""

    def context(self, raw: Json | None = None) -> Json:
        problem = self.controller.problem
        checked = problem.read_context(self.example.context(self.slot) if raw is None else raw)
        context = problem.stamp(checked, _START_S + _SLOT_S * len(self.suggestions))
        self.controller.check_context(context)
        return context

    def propose(self, context: Json) -> Suggestion:
        """Ask for the next slot's decision, and keep no record of it."""
        controller, slot = self.controller, self.slot
        recent = [] if controller.follows_suggestions else self.suggestions[-PENDING_WINDOW:]
        pending = [each for each in recent if each.slot in self._open]
        before = repr([context, pending])
        proposal = controller.suggest(slot, context, pending, controller.rng(slot))
        require(repr([context, pending]) == before, "suggest altered the context or `pending`")
        require(isinstance(proposal, Proposal), f"suggest must return a Proposal, not a {type(proposal).__name__}")
        decision, _, prediction = (_stored(part, name) for name, part in proposal._asdict().items())
        try:
            parse(controller.problem.decision_type, decision, "decision")
            fault = next(self.rules.faults(controller.problem, context, decision), None)
        except InvalidInput as error:
            fault = str(error)
        require(not fault, f"slot {slot} got the decision {decision} for the context {context}, but {fault}")
        full = self.rules.full(controller.problem, context, self._since_last_answer)
        require(not full or decision["target"] not in full, f"slot {slot} got {decision}, past the target's capacity")
        if prediction is not None:
            low, cost, high = (prediction.get(name, math.nan) for name in ("low", "cost", "high"))
            require(low <= cost <= high, f"a prediction needs low ≤ cost ≤ high, but slot {slot} got {prediction}")
        # The controller is handed back what it gave; only a replay goes through JSON.
        return Suggestion(slot, context, *copy.deepcopy(proposal))

    def suggest(self, raw: Json | None = None) -> Suggestion:
        self.before_step()
        try:
            suggestion = self.propose(self.context(raw))
        except InvalidInput:
            if not (self.controller.follows_suggestions and self._open):
                raise
            # Every target may be full.
            self.observe(next(each for each in self.suggestions if each.slot in self._open))
            return self.suggest(raw)
        if self.controller.follows_suggestions:
            self.apply("follow", suggestion)
        self.suggestions.append(suggestion)
        self._since_last_answer.append(suggestion)
        self._open[self.slot] = self.controller.problem, self.example
        self.slot += 1
        return suggestion

    def observation(self, suggestion: Suggestion, edit: Callable[[Json], Json] = dict) -> Observation:
        """The example's feedback, read under the problem that the suggestion was made under."""
        problem, example = self._open[suggestion.slot]
        observation = problem.read_feedback(edit(example.feedback(suggestion)), suggestion)
        self.controller.check_observation(observation)
        return observation

    def observe(self, suggestion: Suggestion, observation: Observation | None = None) -> None:
        if suggestion.slot in self._open:
            self.apply("observe", observation or self.observation(suggestion))
            self._close(suggestion)

    def fail(self, suggestion: Suggestion) -> None:
        self.apply("observe_failure", suggestion)
        self._close(suggestion)

    def _close(self, suggestion: Suggestion) -> None:
        del self._open[suggestion.slot]
        self._since_last_answer.clear()

    def change(self, example: Example) -> None:
        problem = read_problem(example.problem())
        self.controller.problem.check_change(problem)
        self.controller.check_problem(problem)
        self.apply("change", problem)
        require(self.controller.problem is problem, "change must set self.problem, as super().change(problem) does")
        self.example = example

    def apply(self, method: str, record: Any) -> None:
        self.before_step()
        before = repr(record)
        getattr(self.controller, method)(record)
        require(repr(record) == before, f"{method} altered what it was given")
        self.records.append((method, record))

    def play(self, slots: int) -> None:
        for _ in range(slots):
            self.observe(self.suggest())

    def restart(self) -> None:
        saved = save_state(self.controller)
        self.controller = self._build(self.controller.problem, self.controller.seed)
        load_state(self.controller, saved)

    def state(self) -> Json:
        return copy.deepcopy(self.controller.save())

    def reports(self) -> Json:
        controller = self.controller
        reports = {name: _stored(getattr(controller, name)(), f"{name}()") for name in ("status", "gauges", "alerts")}
        require(all(type(each) in (int, float) for each in reports["gauges"].values()), "gauges() must be numbers")
        return reports


def _stored(value: Any, name: str) -> Any:
    try:
        # A memo is never shown, so it may hold infinities.
        return json.loads(json.dumps(value, allow_nan=name == "memo"))
    except (TypeError, ValueError) as error:
        raise Breach(f"{name} must be plain JSON, with finite numbers and no arrays: {error}") from None


def difference(first: Any, second: Any, where: str) -> str | None:
    """The first place at which two trees of JSON values and arrays differ."""
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        pairs = [(key, first[key], second[key]) for key in first]
    elif isinstance(first, list | tuple) and isinstance(second, list | tuple) and len(first) == len(second):
        pairs = list(zip(range(len(first)), first, second, strict=True))
    elif type(first) in (str, int, float) and type(first) is type(second) and first == second:
        return None
    else:
        try:
            np.testing.assert_equal(first, second)
        except AssertionError:
            return f"{where} is {first!r:.200} against {second!r:.200}"
        return None
    return next(filter(None, (difference(a, b, f"{where}[{key!r}]") for key, a, b in pairs)), None)
