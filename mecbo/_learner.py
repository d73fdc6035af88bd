"""The ask/tell loop for a Python program that needs no server."""

import time
from collections import deque
from typing import Any
from weakref import WeakValueDictionary

from mecbo._core.controller import PENDING_WINDOW, slot_rng
from mecbo._core.errors import InvalidInput
from mecbo._core.problem import Problem
from mecbo._core.records import Suggestion
from mecbo._core.validation import Seed, Slot, parse, plain
from mecbo.hosting import build_controller, read_controller, read_problem
from mecbo.typing import Json


class _Ticket:
    """What a learner needs to credit feedback. It lives as long as the caller holds the answer."""

    def __init__(self, suggestion: Suggestion, problem: Problem) -> None:
        self.suggestion = suggestion
        self.problem = problem
        self.feedback: Json | None = None


class Answer:
    """One slot's `decision`, its `slot`, and the `prediction` of its cost if the controller makes one."""

    def __init__(self, ticket: _Ticket) -> None:
        self._ticket = ticket
        self.slot: int = ticket.suggestion.slot
        # Copies, so that a caller who edits them does not rewrite what was suggested.
        self.decision: Json = plain(ticket.suggestion.decision)
        self.prediction: Json | None = plain(ticket.suggestion.prediction)

    def __repr__(self) -> str:
        return f"Answer(slot={self.slot}, decision={self.decision})"


class Learner:
    """One controller on one problem, in memory.

    It takes the JSON shapes that the service takes, and for the same seed and calls makes the same decisions.

    >>> device = {"id": "cam", "power_w": {"max": 0.1}, "cpu_hz": {"max": 1e9}}
    >>> learner = Learner({"kind": "offloading", "stations": ["north"], "devices": [device]}, seed=1)
    >>> answer = learner.suggest()
    >>> learner.observe(answer, cost=1.3)
    >>> learner.suggest().slot
    1
    """

    def __init__(self, problem: Json, controller: Json | str | None = None, *, seed: int = 0) -> None:
        definition = read_problem(plain(problem))
        settings = {"kind": controller} if isinstance(controller, str) else plain(controller)
        self._controller = build_controller(
            definition, read_controller(settings, definition.kind), parse(Seed, plain(seed), "seed")
        )
        self._next_slot = 0
        self._recent: deque[_Ticket] = deque(maxlen=PENDING_WINDOW)
        self._issued: WeakValueDictionary[int, _Ticket] = WeakValueDictionary()
        self._logged: set[str] = set()

    def suggest(self, context: Json | None = None, *, slot: int | None = None) -> Answer:
        """Decide the next slot, or a later `slot` if time has passed."""
        controller = self._controller
        now: int = parse(Slot, self._next_slot if slot is None else plain(slot), "slot")
        if now < self._next_slot:
            raise InvalidInput("slot", f"must be at least {self._next_slot}, the next free slot, not {now}")
        checked = controller.problem.stamp(controller.problem.read_context(plain(context)), time.time())
        controller.check_context(checked)
        pending = [ticket.suggestion for ticket in self._recent if ticket.feedback is None]
        proposal = controller.suggest(now, checked, pending, slot_rng(controller.seed, now))
        ticket = _Ticket(Suggestion(now, checked, *proposal), controller.problem)
        if controller.follows_suggestions:
            controller.follow(ticket.suggestion)
        else:
            self._recent.append(ticket)
        self._issued[now] = ticket
        self._next_slot = now + 1
        return Answer(ticket)

    def observe(self, answer: Answer, *, failed: bool = False, **feedback: Any) -> None:
        """Learn from an answer's feedback, in any order. `failed` closes one that gave no measurement."""
        ticket = self._issued.get(answer.slot)
        if ticket is not answer._ticket:
            raise InvalidInput("answer", "comes from another learner")
        if failed and feedback:
            raise InvalidInput("failed", f"stands in place of feedback, so {next(iter(feedback))} must be left out")
        observation = None if failed else ticket.problem.read_feedback(plain(feedback), ticket.suggestion)
        outcome = {"failed": True} if observation is None else observation.feedback
        if ticket.feedback is not None:
            if outcome != ticket.feedback:
                raise InvalidInput("answer", f"slot {answer.slot} was already observed, with other feedback")
            return
        if observation is None:
            self._controller.observe_failure(ticket.suggestion)
        else:
            self._controller.check_observation(observation)
            self._controller.observe(observation)
        ticket.feedback = outcome

    def change_problem(self, problem: Json) -> None:
        """Move to a changed problem of the same kind, keeping what was learned about the parts that stay."""
        definition = read_problem(plain(problem))
        self._controller.problem.check_change(definition)
        self._controller.check_problem(definition)
        self._controller.change(definition)

    def learn_log(self, data: bytes) -> int:
        """Learn from the bytes of a log file. Returns how many of its slots were new."""
        fresh = [row for row in self._controller.problem.read_log(data) if row.fingerprint not in self._logged]
        observations = [row.observation(self._next_slot) for row in fresh]
        for observation in observations:
            self._controller.check_observation(observation)
        for observation in observations:
            self._controller.observe(observation)
        self._logged.update(row.fingerprint for row in fresh)
        return len(fresh)

    def status(self) -> Json:
        """What has been learned, as in the `learned` field of a deployment."""
        return self._controller.status()
