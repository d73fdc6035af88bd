"""What was really paid and measured, in full, whatever the models make of it."""

import math
from dataclasses import asdict

from mecbo._bayes.failures import default_failure_cost
from mecbo._bayes.interval import Interval
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson.budgets import BudgetAccount
from mecbo.typing import Json

_SMOOTHING = 0.01
_FAILURE_SMOOTHING = 0.05
_WILD = 3.0  # on a logarithm


class Accounts:
    def __init__(self, problem: TasksProblem) -> None:
        self.budgets: list[BudgetAccount] = []
        self.targets: dict[str, list[float]] = {}  # tasks that ended, those that failed, and the recent share of those
        self.interval = Interval()
        self._log_size, self._sign, self._sized = 0.0, 0.0, 0
        self._problem = problem
        self.change(problem)

    def change(self, problem: TasksProblem) -> None:
        """A budget that changes starts a new count, at the price that it had."""
        old = {account.budget.id: account for account in self.budgets}
        self.budgets = []
        for budget in problem.budgets:
            account = earlier if (earlier := old.get(budget.id)) and earlier.budget == budget else BudgetAccount(budget)
            if earlier and (earlier.budget.metric, earlier.budget.sign) == (budget.metric, budget.sign):
                account.price.multiplier = earlier.price.multiplier
            self.budgets.append(account)
        self.targets = {name: self.targets.get(name, [0, 0, 0.0]) for name in problem.space.targets}
        if problem.weights != self._problem.weights:
            self._sized = 0
        self._problem = problem

    @property
    def typical(self) -> float:
        """The size of a usual cost: a running geometric mean. It is the unit of prices and of exploration."""
        return math.exp(self._log_size) if self._sized else 0.0

    @property
    def failure_cost(self) -> float:
        given = self._problem.failure_cost
        return default_failure_cost(math.copysign(self.typical or 1.0, self._sign)) if given is None else given

    def note_cost(self, cost: float) -> None:
        if cost:
            self._sized += 1
            step, error = max(_SMOOTHING, 1 / self._sized), math.log(abs(cost)) - self._log_size
            self._log_size += step * (error if self._sized < 10 else min(max(error, -_WILD), _WILD))
            self._sign += step * (math.copysign(1, cost) - self._sign)

    def enter(self, target: str, metrics: Json, *, failed: bool) -> None:
        for budget in self.budgets:
            budget.charge(metrics, failed=failed)
        if counts := self.targets.get(target):
            counts[:] = counts[0] + 1, counts[1] + failed, counts[2] + _FAILURE_SMOOTHING * (failed - counts[2])

    def amend(self, target: str, metrics: Json, *, failed: bool) -> None:
        """Late feedback, for a task that was entered as having timed out."""
        for budget in self.budgets:
            budget.amend(metrics, failed=failed)
        if not failed and (counts := self.targets.get(target)):
            counts[1:] = max(counts[1] - 1, 0), max(counts[2] - _FAILURE_SMOOTHING, 0.0)

    def penalty(self, metrics: Json, *, failed: bool) -> float:
        """What a task's use of the budgets costs at today's prices."""
        return self.typical * sum(each.price.multiplier * each.excess(metrics, failed=failed) for each in self.budgets)

    def gauges(self) -> dict[str, float]:
        """Each budget's price, and its recent reading: the metric's mean, or the share of tasks that kept the limit."""
        gauges = {f"multiplier:{each.budget.id}": each.price.multiplier for each in self.budgets}
        return gauges | {f"budget:{each.budget.id}": each.recent for each in self.budgets if each.count}

    def save(self) -> Json:
        return {
            "budgets": [budget.save() for budget in self.budgets],
            "targets": {name: list(counts) for name, counts in self.targets.items()},
            "interval": asdict(self.interval),
            "typical": [self._log_size, self._sign, self._sized],
        }

    def load(self, state: Json) -> None:
        for budget, saved in zip(self.budgets, state["budgets"], strict=True):
            budget.load(saved)
        self.targets = {name: list(counts) for name, counts in state["targets"].items()}
        self.interval = Interval(**state["interval"])
        self._log_size, self._sign, self._sized = state["typical"]
