"""The books that any careful caller keeps around a peer: tasks in flight, capacities, costs and budgets."""

import random
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import Schema
from mecbo_sim._worlds.tasks.prices import BudgetPrices, budget_use
from mecbo_sim._worlds.tasks.settings import LOCAL
from mecbo_sim._worlds.tasks.terms import DELAY, read_tasks_problem


@dataclass(eq=False)
class Answer:
    decision: Json
    memo: Any
    place: Any
    time_s: float


@dataclass
class Result:
    cost: float
    penalised: float
    """With a price on each budget on delay, which is the one metric that the choice of a target can keep."""
    delay_s: float | None
    uses: list[float]


class Caller(ABC):
    """`scale` is the mean size of a successful task's cost so far, so that a peer's settings need no unit."""

    form_type: ClassVar[type[Schema]]
    grid: ClassVar[dict[str, tuple[Any, ...]]]
    """The values of each setting that tuning tries."""
    libraries: ClassVar[tuple[str, ...]] = ()
    sets_knobs: ClassVar[bool] = False

    def __init__(self, form: Json, problem: Json, seed: int, knobs: Json) -> None:
        self.form: Any = self.form_type(**form)
        self.problem, self.random = read_tasks_problem(problem), random.Random(seed)
        if self.problem.guardrail or problem.get("holdout"):
            raise InvalidInput("problem", "a peer takes no guardrail or holdout")
        self.space, self.scale = self.problem.space, 0.0
        self._capacity = self.space.capacity.tolist()
        self.hold([values.index(knobs[name]) for name, values in zip(self.space.knobs, self.space.values, strict=True)])
        self._in_flight: Counter[Any] = Counter()
        self._open: dict[Answer, None] = {}  # oldest first
        self._prices = BudgetPrices(len(self.problem.budgets))
        self._successes, self._longest_s = 0, 0.0

    @abstractmethod
    def choose(self, targets: list[int], in_flight: list[int], context: Json) -> tuple[int, Any]:
        """One of `targets`, and a memo for `learn`. `in_flight` is by target."""

    @abstractmethod
    def learn(self, memo: Any, result: Result) -> None: ...

    def hold(self, setting: list[int]) -> None:
        """Decide with these knobs from now on, and at a target that forbids them with its own middle ones."""
        space, permitted = self.space, self.space.permitted(np.array([setting], np.intp))[:, 0]
        usable = np.flatnonzero(space.usable).tolist()
        self._decisions = {n: space.decision(n, setting if permitted[n] else space.middle[n]) for n in usable}

    def suggest(self, context: Json) -> Answer:
        now = context["time_s"]
        # As the controllers do, give up a task whose feedback was lost.
        patience_s = self.problem.timeout_s or max(60, 10 * self._longest_s)
        while self._open and (oldest := next(iter(self._open))).time_s < now - patience_s:
            self._close(oldest)
        places = [(context.get("device"),) if name == LOCAL else name for name in self.space.targets]
        in_flight = [self._in_flight[place] for place in places]
        closed = {self.space.target_index[name] for name in context.get("unavailable", ())}
        targets = [n for n in self._decisions if in_flight[n] < self._capacity[n] and n not in closed]
        n, memo = self.choose(targets, in_flight, context)
        answer = Answer(self._decisions[n], memo, places[n], now)
        self._open[answer] = None
        self._in_flight[answer.place] += 1
        return answer

    def observe(self, answer: Answer, /, *, failed: bool = False, **feedback: Any) -> None:
        self._close(answer)
        if failed:
            return
        problem, metrics, is_ok = self.problem, feedback["metrics"], feedback["outcome"] == "ok"
        self._longest_s = max(self._longest_s, metrics.get(DELAY, 0))
        cost = problem.failure_cost or 0.0
        if is_ok:
            cost = sum(weight * metrics[name] for name, weight in problem.weights.items())
            self._successes += 1
            self.scale += (abs(cost) - self.scale) / self._successes
        uses, penalised = [budget_use(each, metrics.get(each.metric), is_ok) for each in problem.budgets], cost
        if uses:
            self._prices.note(uses)
            timely = [use if each.metric == DELAY else 1 for each, use in zip(problem.budgets, uses, strict=True)]
            # Unbounded, the price of a budget that it cannot keep would drown the cost.
            penalised += self.scale * min(max(self._prices.charge(np.nan_to_num(timely, nan=1)), -1), 10)
        self.learn(answer.memo, Result(cost, penalised, metrics.get(DELAY) if is_ok else None, uses))

    def _close(self, answer: Answer) -> None:
        if answer in self._open:
            del self._open[answer]
            self._in_flight[answer.place] -= 1
