"""How much of a budget a task uses, and the prices that make a greedy policy keep it."""

from collections.abc import Iterable, Mapping
from math import exp, isnan, nan
from typing import Any

import numpy as np
from scipy.special import ndtr

from mecbo.typing import Floats


def budget_use(budget: Any, value: float | None, is_ok: bool) -> float:
    """A figure whose mean over the tasks is at most 1 if the budget is kept.

    A failed task misses a budget with a share. Any other budget counts the tasks that report its metric.
    """
    if budget.share:
        return 2 - (is_ok and value is not None and budget.sign * (value - budget.limit) <= 0) / budget.share
    return nan if value is None else 1 + budget.sign * (value / budget.limit - 1)


def expected_use(
    budget: Any, means: Mapping[str, Floats], spreads: Mapping[str, float], fails: Floats | float = 0.0
) -> Floats:
    """The mean of `budget_use` for each option, where a metric is lognormal with its spread."""
    ratio = means[budget.metric] / budget.limit
    if not budget.share:
        return 1 + budget.sign * (ratio - 1)
    spread = spreads[budget.metric]
    return 2 - (1 - fails) * ndtr(-budget.sign * (np.log(ratio + 1e-12) / spread - spread / 2)) / budget.share


class BudgetPrices:
    """Exponentiated dual ascent: a price's logarithm moves with the budget's overuse, so no debt outlasts the run."""

    STEP = 0.12
    MARGIN = 0.003
    LOWEST, FIRST, HIGHEST = -4.0, 1.0, 7.0

    def __init__(self, budgets: int) -> None:
        self._logarithms = [self.FIRST] * budgets

    def note(self, used: list[float]) -> None:
        for index, share in enumerate(used):
            if not isnan(share):
                moved = self._logarithms[index] + self.STEP * (share - 1 + self.MARGIN)
                self._logarithms[index] = min(max(moved, self.LOWEST), self.HIGHEST)

    def charge(self, uses: Iterable[Any]) -> Any:
        """What these uses of the budgets come to at today's prices, in usual costs."""
        return sum(exp(logarithm) * (use - 1) for logarithm, use in zip(self._logarithms, uses, strict=True))
