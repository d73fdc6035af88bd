"""What a controller's answer looks like to the dispatcher, wherever the controller runs, and the tally of the rest."""

import copy
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from mecbo import Answer, Learner
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._client.outbox import log

_WARN_EVERY_S = 10.0


class Advice(NamedTuple):
    """A controller's `decision`, or the `trouble` that kept it from giving one.

    `report` takes the decision that was applied and the feedback, from any thread. It neither waits nor raises.
    """

    decision: Json | None
    trouble: str = ""
    report: Callable[[Json, Json], None] = lambda applied, feedback: None


def as_applied(feedback: Json, applied: Json, suggested: Json) -> Json:
    return feedback if applied == suggested or "failed" in feedback else feedback | {"applied": applied}


def drained(controls: Iterable[Json]) -> set[str]:
    return {each["target"] for each in controls if each["action"] == "drain"}


class Tally:
    """Counts events. Each kind is logged at most every 10 s, since there may be hundreds a second."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._warned_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def add(self, kind: str, warning: str = "") -> None:
        with self._lock:
            self.counts[kind] += 1
            now = time.monotonic()
            if not warning or now < self._warned_at.get(kind, -math.inf) + _WARN_EVERY_S:
                return
            self._warned_at[kind] = now
        log.warning("%s (%s so far: %d)", warning, kind, self.counts[kind])

    def drop(self, reason: object) -> None:
        self.add("dropped", f"A task's feedback was dropped. {reason}")


def ask_learner(learner: Learner, context: Json, tally: Tally) -> Advice:
    """Whatever a controller raises, the task must still go out."""

    def report(applied: Json, feedback: Json) -> None:
        try:
            learner.observe(answer, **as_applied(feedback, applied, answer.decision))
        except Exception as error:
            tally.drop(error)
            _close(learner, answer)

    try:
        answer = learner.suggest(context)
    except Exception as error:
        return Advice(None, f"{type(error).__name__}: {error}")
    return Advice(answer.decision, report=report)


def rehearse(learner: Learner, problem: TasksProblem) -> None:
    """Run a few tasks through a copy. A controller compiles or loads its kernels on first use, and no task may wait."""
    names = {"delay_s", *problem.weights, *(budget.metric for budget in problem.budgets)}
    with suppress(Exception):  # a real task will meet the same fault, and report it
        double = copy.deepcopy(learner)
        for outcome in ("ok", "timeout", "error", "ok"):
            double.observe(double.suggest(), outcome=outcome, metrics=dict.fromkeys(names, 1.0))


def _close(learner: Learner, answer: Answer) -> None:
    """Left open, the task would go on counting as load."""
    with suppress(Exception):
        learner.observe(answer, failed=True)
