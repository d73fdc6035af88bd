"""What all task scenarios share: the operator's terms, how a task is scored by them, and the rules."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from math import nan
from typing import Any, ClassVar

from mecbo import InvalidInput, Learner
from mecbo.hosting import read_problem
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo.validation import Number, path, require_known
from mecbo_sim._worlds.base import ContinuousWorld, Metric, Outcome, Scenario
from mecbo_sim._worlds.tasks.prices import BudgetPrices, budget_use

DELAY = "delay_s"
INFORMED = "informed"
BALANCERS = {
    "least-outstanding": "The target with the fewest tasks in flight",
    "peak-ewma": "Linkerd's rule: smoothed delay times tasks in flight",
    "round-robin": "Each target in turn",
}


class TaskScenario(Scenario):
    """These keys are the problem's own. A baseline is `least-outstanding` unless another is given."""

    cost: dict[str, Number] = {DELAY: 1.0}
    budgets: list[Json] = []
    forbid: list[Json] = []
    guardrail: Json | None = None
    holdout: Json | None = None

    reported: ClassVar[tuple[Metric, ...]]
    """The metrics that its tasks can report."""

    @abstractmethod
    def world(self, seed: int) -> "TaskWorld": ...

    def terms(self) -> Json:
        terms = {"kind": "tasks", "cost": self.cost, "budgets": self.budgets, "forbid": self.forbid}
        compared = {"guardrail": self.guardrail, "holdout": self.holdout}
        return terms | {key: {"baseline": "least-outstanding"} | each for key, each in compared.items() if each}

    def check_terms(self, problem: Json) -> None:
        definition, known = read_tasks_problem(problem), [metric.key for metric in self.reported]
        require_known(self.cost, known, "cost", "metric")
        for index, budget in enumerate(definition.budgets):
            require_known([budget.metric], known, path("budgets", index, "metric"), "metric")
            if budget.limit <= 0:
                raise InvalidInput(path("budgets", index), "needs a limit above 0, since its use is a share of that")

    @cached_property
    def used_metrics(self) -> tuple[Metric, ...]:
        used = {DELAY, *self.cost, *(budget["metric"] for budget in self.budgets)}
        return tuple(metric for metric in self.reported if metric.key in used)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (
            Metric("cost", "Cost"),
            Metric("tail", "99th percentile", summary="p99"),
            Metric("failed", "Failed", "%"),
            *(metric for metric in self.used_metrics if self.cost != {metric.key: 1}),
            *(Metric(budget_key(each["id"]), f"Budget {each['id']} used", "%", limit=100) for each in self.budgets),
        )

    @property
    def rules(self) -> Mapping[str, str]:
        knows = "Knows every queue, link, fault and law, but not the noise. Takes the cheapest decision for each task"
        return {
            INFORMED: knows + (", with a price on each budget." if self.budgets else "."),
            **{name: f"{what}, with any knobs at the best fixed setting." for name, what in BALANCERS.items()},
        }

    @property
    def fixed_rule(self) -> str:
        return "least-outstanding"

    @property
    def simple_rules(self) -> tuple[str, ...]:
        return tuple(BALANCERS)

    @property
    def reference(self) -> str:
        return INFORMED

    @property
    def optimum(self) -> str:
        return INFORMED


def budget_key(name: str) -> str:
    return f"budget {name}"


def read_tasks_problem(problem: Json) -> TasksProblem:
    try:
        definition = read_problem(problem)
    except InvalidInput as error:
        raise InvalidInput(error.field.removeprefix("problem."), error.cause) from None
    assert isinstance(definition, TasksProblem)
    return definition


def _for_balancers(problem: Json) -> Json:
    return {key: value for key, value in problem.items() if key not in ("budgets", "guardrail", "holdout")}


class TaskWorld(ContinuousWorld):
    """Scores tasks, and plays the rules. A subclass moves time on, and calls `end` once for each task."""

    def __init__(self, problem: Json) -> None:
        self.problem, self.definition = problem, read_tasks_problem(problem)
        self.slot = -1
        self.context: Json = {}
        self._ended: list[tuple[int, Outcome]] = []
        self._prices = BudgetPrices(len(self.definition.budgets))
        self._balancer: Learner | None = None
        self._answers: dict[int, Any] = {}

    @abstractmethod
    def advance(self) -> Json:
        """Move to the next task's arrival, and return its context."""

    @abstractmethod
    def informed(self, prices: BudgetPrices) -> Json:
        """The decision that is cheapest in expectation, budgets' prices included."""

    @abstractmethod
    def best_fixed_knobs(self) -> Json:
        """The setting that an operator who knew the laws would hold every knob at."""

    def step(self) -> Json:
        self._ended, self.slot = [], self.slot + 1
        self.context = self.advance()
        return self.context

    def ended(self) -> list[tuple[int, Outcome]]:
        return self._ended

    def rule(self, name: str) -> Json:
        if name == INFORMED:
            return self.informed(self._prices)
        if self._balancer is None:
            self._balancer = Learner(_for_balancers(self.problem), {"kind": name, "knobs": self.best_fixed_knobs()})
        self._answers[self.slot] = answer = self._balancer.suggest(self.context)
        return answer.decision

    def end(self, slot: int, outcome: str, metrics: dict[str, float]) -> None:
        definition, is_ok = self.definition, outcome == "ok"
        cost = definition.failure_cost or 0.0
        if is_ok:
            cost = sum(weight * metrics[name] for name, weight in definition.weights.items())
        used = [budget_use(budget, metrics.get(budget.metric), is_ok) for budget in definition.budgets]
        figures = {"cost": cost, "tail": cost, "failed": 0.0 if is_ok else 100.0}
        figures |= {name: metrics.get(name, nan) for name in self.metric_names}
        figures |= {budget_key(each.id): 100 * share for each, share in zip(definition.budgets, used, strict=True)}
        feedback = {"outcome": outcome, "metrics": metrics}
        self._ended.append((slot, Outcome(feedback, figures)))
        self._prices.note(used)
        if self._balancer and (answer := self._answers.pop(slot, None)):
            self._balancer.observe(answer, outcome=outcome, metrics=metrics)

    @cached_property
    def metric_names(self) -> list[str]:
        definition = self.definition
        return list(dict.fromkeys([DELAY, *definition.weights, *(each.metric for each in definition.budgets)]))
