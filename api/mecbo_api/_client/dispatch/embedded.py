"""A learner in this process. Whatever it raises, the task must still go out."""

import copy
import sys
from collections import deque
from contextlib import suppress
from functools import partial

from mecbo import Answer, Learner
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._client.dispatch.advice import Advice, Tally, drained
from mecbo_api._client.dispatch.overlap import Overlap


class Embedded:
    def __init__(self, learner: Learner, problem: TasksProblem, tally: Tally) -> None:
        self._learner, self._problem, self._tally = learner, problem, tally
        self._overlap = Overlap(problem, "The learner")
        self.waiting: deque[tuple[Answer, Json]] = deque()
        self._rehearse()

    @property
    def withheld(self) -> set[str]:
        """The program's targets that the learner lacks or has drained."""
        return self._overlap.missing | drained(self._learner.controls)

    def ask(self, context: Json) -> Advice:
        self.flush()
        try:
            answer = self._learner.suggest(self._overlap.narrow(context))
        except Exception as error:
            self._overlap.follow(self._learner.problem)
            return Advice(None, f"{type(error).__name__}: {error}")
        if answer.decision["target"] not in self._problem.space.target_index:
            self._overlap.follow(self._learner.problem)
        return Advice(answer.decision, report=partial(self._report, answer))

    def flush(self) -> bool:
        with suppress(IndexError):  # another thread took the last
            while self.waiting:
                self._observe(*self.waiting.popleft())
        return True

    def _report(self, answer: Answer, instead: Json | None, feedback: Json) -> None:
        feedback = self._overlap.feedback(feedback, instead, answer.decision)
        # The garbage collector closes an abandoned generator at any moment, also while its thread holds the learner.
        if isinstance(sys.exception(), GeneratorExit):
            self.waiting.append((answer, feedback))
        else:
            self._observe(answer, feedback)

    def _observe(self, answer: Answer, feedback: Json) -> None:
        try:
            self._learner.observe(answer, **feedback)
        except Exception as error:
            self._tally.drop(error)
            with suppress(Exception):  # left open, the task would go on counting as load
                self._learner.observe(answer, failed=True)

    def _rehearse(self) -> None:
        """Run a few tasks through a copy. A controller loads its kernels on first use, and no task may wait."""
        names = {"delay_s", *self._problem.weights, *(budget.metric for budget in self._problem.budgets)}
        with suppress(Exception):  # a real task will meet the same fault, and report it
            double = copy.deepcopy(self._learner)
            for outcome in ("ok", "timeout", "error", "ok"):
                double.observe(double.suggest(), outcome=outcome, metrics=dict.fromkeys(names, 1.0))
