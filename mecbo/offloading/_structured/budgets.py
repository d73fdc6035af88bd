"""Each budget's price and standing, in the operator's units."""

from dataclasses import asdict

import numpy as np

from mecbo._bayes.budgets import BudgetPrice
from mecbo._core.records import Alert
from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._schema import Budget
from mecbo.typing import Floats, Json, Mask


class Budgets:
    """The excess that a price follows is metric/limit − 1, for a slot's mean over the budget's devices."""

    def __init__(self) -> None:
        self.each: list[tuple[Budget, Mask, BudgetPrice]] = []

    def change(self, problem: OffloadingProblem) -> None:
        old, devices = (
            {(budget.id, budget.metric): (budget, price) for budget, _, price in self.each},
            problem.space.devices,
        )
        self.each = []
        for budget in problem.budgets:
            was, price = old.get((budget.id, budget.metric), (budget, BudgetPrice()))
            if was.average != budget.average:
                price.rebase(was.average / budget.average)
            self.each.append((budget, np.isin(devices, budget.devices or devices), price))

    def charge(self, figures: dict[str, Floats]) -> None:
        for budget, members, price in self.each:
            measured = figures[budget.metric][members]
            if (measured := measured[~np.isnan(measured)]).size:
                price.charge(float(measured.mean()) / budget.average - 1)

    def status(self) -> list[Json]:
        return [
            {"id": budget.id, "metric": budget.metric, "average": budget.average}
            | {name: _mean(budget, getattr(price, name)) if price.count else None for name in ("mean", "recent")}
            | {"multiplier": price.multiplier, "state": price.state}
            for budget, _, price in self.each
        ]

    def gauges(self) -> dict[str, float]:
        gauges: dict[str, float] = {}
        for budget, _, price in self.each:
            if price.count:
                gauges |= {
                    f"budget:{budget.id}": _mean(budget, price.recent),
                    f"multiplier:{budget.id}": price.multiplier,
                }
        return gauges

    def alerts(self) -> list[Alert]:
        return [Alert("budget", _warning(budget, price)) for budget, _, price in self.each if price.state != "met"]

    def save(self) -> Json:
        return {budget.id: asdict(price) for budget, _, price in self.each}

    def load(self, state: Json) -> None:
        self.each = [(budget, members, BudgetPrice(**state[budget.id])) for budget, members, _ in self.each]


def _mean(budget: Budget, excess: float) -> float:
    return (1 + excess) * budget.average


def _warning(budget: Budget, price: BudgetPrice) -> str:
    if price.state == "unmeasured":
        return f"Budget {budget.id} cannot be kept: no feedback has reported its devices' {budget.metric}."
    means = f"{_mean(budget, price.mean):.3g}, and lately {_mean(budget, price.recent):.3g}"
    figures = f"{budget.metric} has averaged {means}, against a limit of {budget.average:.3g}"
    if price.state == "unreachable":
        return f"Budget {budget.id} cannot be met: at the highest price, {figures}."
    return f"Budget {budget.id} is exceeded: {figures}."
