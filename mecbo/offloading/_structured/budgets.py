"""One budget's saddle-point multiplier: the price of delay or energy that keeps its long-run mean at the limit."""

import math
from dataclasses import dataclass

from mecbo.offloading._schema import Budget
from mecbo.typing import Json

# The multiplier is the share of a typical cost that one limit's worth of the metric is charged.
MOST_MULTIPLIER = 50.0
_STEP = 0.05
_KNEE = 0.3  # above this the steps are relative, so a multiplier of any size is found in similar time
# Past excess is paid back over about this many slots, and no more than _MOST_DEBT limits of it is remembered.
_REPAYMENT = 200
_MOST_DEBT, _MOST_CREDIT = 60.0, 5.0
_SMOOTHING = 0.02
_TOLERANCE = 1.02


@dataclass
class Account:
    multiplier: float = 0.0
    debt: float = 0.0
    slots: int = 0
    mean: float = 0.0
    recent: float = 0.0

    def charge(self, budget: Budget, measured: float) -> None:
        """One step of dual ascent, on a slot's mean over the budget's devices."""
        self.slots += 1
        self.mean += (measured - self.mean) / self.slots
        self.recent += (measured - self.recent) * max(1 / self.slots, _SMOOTHING)
        excess = measured / budget.average - 1
        self.debt = min(max(self.debt + min(excess, _MOST_DEBT / 4), -_MOST_CREDIT), _MOST_DEBT)
        step = _STEP * (min(excess, 3) + self.debt / _REPAYMENT)
        self.multiplier = min(max((self.multiplier + _KNEE) * math.exp(step) - _KNEE, 0.0), MOST_MULTIPLIER)

    def state(self, budget: Budget) -> str:
        if not self.slots:
            return "unmeasured"
        if self.multiplier > MOST_MULTIPLIER / 2 and self.recent > budget.average:
            return "unreachable"
        return "exceeded" if min(self.mean, self.recent) > _TOLERANCE * budget.average else "met"

    def status(self, budget: Budget) -> Json:
        means = {"mean": self.mean, "recent": self.recent} if self.slots else {"mean": None, "recent": None}
        limit = {"id": budget.id, "metric": budget.metric, "average": budget.average}
        return limit | means | {"multiplier": self.multiplier, "state": self.state(budget)}

    def warning(self, budget: Budget) -> str | None:
        figures = f"{budget.metric} has lately averaged {self.recent:.3g} against a limit of {budget.average:.3g}"
        return {
            "unmeasured": f"Budget {budget.id} cannot be kept: no feedback has reported its devices' {budget.metric}.",
            "unreachable": f"Budget {budget.id} cannot be met: at the highest price, {figures}.",
            "exceeded": f"Budget {budget.id} is exceeded: {figures}.",
        }.get(self.state(budget))
