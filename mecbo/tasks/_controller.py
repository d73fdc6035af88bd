"""The base of every controller of tasks."""

from hashlib import blake2b
from typing import Any, ClassVar

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from mecbo._core.controller import Controller
from mecbo._core.errors import InvalidInput, quote
from mecbo._core.records import Observation, Suggestion
from mecbo.tasks._definition import DELAY
from mecbo.tasks._in_flight import InFlight, Sent
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._space import TaskSpace
from mecbo.typing import Floats, Json, Mask


class _HashedSeed(ISeedSequence):
    """NumPy's `SeedSequence` takes three times as long, which a task would notice."""

    def __init__(self, seed: int, slot: int) -> None:
        self._digest = blake2b(b"%d %d" % (seed, slot)).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.frombuffer(self._digest, dtype, n_words)


class TasksController(Controller[TasksProblem]):
    """Counts the tasks in flight, and says which targets can take another.

    A subclass writes `suggest`. Where it extends `follow`, `observe`, `observe_failure`, `save` or `load`, it calls
    this class's too.

    >>> from mecbo import Proposal
    >>> class FirstOpen(TasksController):
    ...     def suggest(self, slot, context, pending, rng):
    ...         is_open, _ = self.open_targets(context)
    ...         target = int(is_open.argmax())
    ...         return Proposal(self.space.decision(target, self.space.middle[target]))
    """

    problem_kind = "tasks"
    follows_suggestions = True
    honours: ClassVar[frozenset[str]] = frozenset()
    """Which of `budgets`, `guardrail` and `switch_cost` it acts on. A problem with any other of them is refused."""

    def __init__(self, problem: TasksProblem, options: Any, seed: int) -> None:
        super().__init__(problem, options, seed)
        self._in_flight = InFlight()

    @property
    def space(self) -> TaskSpace:
        return self.problem.space

    def rng(self, slot: int) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(_HashedSeed(self.seed, slot)))  # type: ignore[arg-type]

    def check_problem(self, problem: TasksProblem) -> None:
        for field in ("budgets", "guardrail", "switch_cost"):
            if getattr(problem, field) and field not in self.honours:
                raise InvalidInput(f"problem.{field}", "this controller cannot honour that; thompson can")

    def open_targets(self, context: Json) -> tuple[Mask, Floats]:
        """Which targets may take this task, and how many tasks each has in flight. Refuses it if none may."""
        space = self.space
        counts = np.array(self._in_flight.counts(space.targets, context, self.problem.timeout_s), float)
        is_open = (counts < space.capacity) & space.usable
        for name in context.get("unavailable", ()):
            is_open[space.target_index[name]] = False
        if not np.count_nonzero(is_open):
            full = [
                quote(name) for name, is_full in zip(space.targets, counts >= space.capacity, strict=True) if is_full
            ]
            if not full:
                raise InvalidInput("context.unavailable", "leaves no target for this task")
            others = ", and the rest are unavailable or forbidden" if len(full) < len(counts) else ""
            names = ", ".join(full[:8]) + (", …" if len(full) > 8 else "")
            raise InvalidInput("context", f"no target can take this task: the capacity of {names} is reached{others}")
        return is_open, counts

    def is_in_flight(self, slot: int) -> bool:
        return slot in self._in_flight.tasks

    def was_timed_out(self, slot: int) -> bool:
        """Whether feedback for this slot comes after its task was given up at the problem's `timeout_s`."""
        return self._in_flight.was_timed_out(slot)

    def follow(self, suggestion: Suggestion) -> None:
        target, timeout_s = suggestion.decision["target"], self.problem.timeout_s
        for slot, sent in self._in_flight.add(suggestion.slot, suggestion.context, target, timeout_s).items():
            self._give_up(slot, sent)

    def observe(self, observation: Observation) -> None:
        if observation.suggested is not None:
            self._in_flight.close(observation.slot, observation.feedback.get("metrics", {}).get(DELAY, 0.0))

    def observe_failure(self, suggestion: Suggestion) -> None:
        self._in_flight.close(suggestion.slot)

    def save(self) -> Json:
        return {"in_flight": self._in_flight.save()}

    def load(self, state: Json) -> None:
        self._in_flight.load(state["in_flight"])

    def status(self) -> Json:
        totals = self._in_flight.totals()
        return {"targets": {name: {"in_flight": totals[name]} for name in self.space.targets}}

    def _give_up(self, slot: int, sent: Sent) -> None:
        """A task has gone unanswered for too long. Its feedback may still come."""
