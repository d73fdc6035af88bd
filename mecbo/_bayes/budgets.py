"""The price that keeps a long-run mean within its limit: a Lagrange multiplier, found by dual ascent."""

import math
from dataclasses import dataclass

MOST_MULTIPLIER = 50.0
_STEP = 0.05
_KNEE = 0.3  # above this the steps are relative, so a multiplier of any size is found in similar time
_LARGEST_STEP = 3.0  # in excess
_REPAYMENT = 200  # decisions over which past excess is paid back
_MOST_CREDIT = 5.0
_SMOOTHING = 0.02
_TOLERANCE = 0.02


@dataclass
class BudgetPrice:
    """One budget's multiplier λ and its standing.

    A decision minimises cost + λ·(typical cost)·(expected excess). The caller scales the excess g, as metric/limit − 1
    for example, so that g ≤ 0 keeps the budget. Each measurement gives a step of exponentiated dual ascent,

        λ + k ← (λ + k)·exp(η(g + D/T)),

    where the debt D = Σg is a virtual queue (Neely, "Stochastic Network Optimization", 2010). It makes the price pay
    back what was overspent, and not merely stop overspending.
    """

    multiplier: float = 0.0
    debt: float = 0.0
    count: int = 0
    mean: float = 0.0
    """Of the excess, with every measurement in full."""
    recent: float = 0.0
    warm_up: int = 1
    """Measurements over which η grows to its full size. A learner's first misses are owed, but say little of λ."""

    def charge(self, excess: float) -> None:
        self.count += 1
        self.mean += (excess - self.mean) / self.count
        self.recent += (excess - self.recent) * max(1 / self.count, _SMOOTHING)
        self._ascend(excess)

    def amend(self, change: float) -> None:
        """Correct an excess that was charged before its measurement came."""
        self.mean += change / self.count
        self.recent += change * max(1 / self.count, _SMOOTHING)
        self._ascend(change)

    def rebase(self, ratio: float) -> None:
        """For an excess of metric/limit − 1 and a new limit: `ratio` is the old over the new. Old debt is void."""
        self.mean, self.recent, self.debt = (1 + self.mean) * ratio - 1, (1 + self.recent) * ratio - 1, 0.0

    def _ascend(self, excess: float) -> None:
        # The debt is bounded, or a budget that was out of reach for a day would distort decisions for a week.
        self.debt = min(max(self.debt + excess, -_MOST_CREDIT), _REPAYMENT * _LARGEST_STEP)
        step = _STEP * min(max(excess + self.debt / _REPAYMENT, -_LARGEST_STEP), _LARGEST_STEP)
        step *= min(self.count / self.warm_up, 1)
        self.multiplier = min(max((self.multiplier + _KNEE) * math.exp(step) - _KNEE, 0.0), MOST_MULTIPLIER)

    @property
    def state(self) -> str:
        """`unmeasured`, `met`, `exceeded`, or `unreachable` if even the highest price does not keep it."""
        if not self.count:
            return "unmeasured"
        if self.multiplier > MOST_MULTIPLIER / 2 and self.recent > 0:
            return "unreachable"
        return "exceeded" if self.mean > _TOLERANCE else "met"
