"""Each budget's true standing, and the price that keeps it."""

import math
from dataclasses import asdict

import numpy as np
from scipy.special import ndtr

from mecbo._bayes.budgets import BudgetPrice
from mecbo._core.errors import quote
from mecbo._core.records import Alert
from mecbo.tasks._definition import Budget
from mecbo.tasks._thompson.measured import Forecast
from mecbo.typing import Floats, Json

_SMOOTHING = 0.02
_WILD = 10.0  # spreads, beyond which a value no longer widens the spread
_TOLERANCE = 0.01  # of the limit
_SAFE_ENOUGH = 0.9  # of the misses that a share allows
_FIRST_MULTIPLIER = 0.14
_DEEP_DEBT = 10.0
_WARM_UP = 60  # for a share, where one miss is a large step
_SOBER = 0.1  # the posterior mean's share in a draw's chance of missing
_LONGEST_UNTOLD = 200  # tasks: a metric may be sampled
_SETTLING = 30  # tasks before a miss raises an alert


class BudgetAccount:
    """A task's reading is its metric, or for a budget with a `share`, 1 if it kept the limit and 0 if not.

    The price sees the reading's excess over what is wanted, in units of its own spread, so that it moves as fast for
    an accuracy that varies by a hundredth as for a delay that varies tenfold.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self.price = budget, BudgetPrice(_FIRST_MULTIPLIER, warm_up=_WARM_UP if budget.share else 1)
        self.total, self.count, self.recent, self.missing = 0.0, 0, 0.0, 0
        self.untold = 0
        """Ok tasks in a row that did not report the metric."""
        self.spread = math.sqrt(max(budget.share * (1 - budget.share), 0.01)) if budget.share else 0.0
        self.failure_excess = 1.0
        """What a failed task's reading tends to be, as an excess."""

    @property
    def wanted(self) -> float:
        return self.budget.share or self.budget.limit

    def expected_excess(self, forecast: Forecast, failure: Floats) -> Floats:
        budget = self.budget
        if budget.share:
            excess = (self._misses(forecast) + budget.share - 1) / self.spread
        else:
            excess = budget.sign * (forecast.mean - budget.limit) / (self.spread or math.inf)
        return excess + failure * np.maximum(self.failure_excess - excess, 0)

    def _misses(self, forecast: Forecast) -> Floats:
        """Each option's chance of missing the limit, shaped so that the price steers well."""
        budget, price = self.budget, self.price
        beyond = budget.sign * forecast.beyond(budget.limit)
        # Safer than this earns nothing, or the price would buy certainty at any cost. A high one may buy more of it.
        safe = _SAFE_ENOUGH * (1 - self.wanted) / (1 + price.multiplier)
        misses = np.maximum(ndtr(beyond / forecast.spread), safe)
        if price.debt > 0:  # a near miss shows the way to a hit
            scale = 1.0 if forecast.logarithmic else abs(budget.limit) + forecast.spread
            misses += min(price.debt / _DEEP_DEBT, 1.0) * np.clip(beyond / scale, 0, 3)
        misses[1] += _SOBER * (misses[0] - misses[1])  # a lucky draw is no licence to miss, unless the price is low
        return misses

    def excess(self, metrics: Json, *, failed: bool) -> float:
        reading = self._reading(metrics, failed=failed)
        return self.failure_excess * failed if reading is None else self._excess(reading)

    def charge(self, metrics: Json, *, failed: bool) -> None:
        """A metric that is missing from a failed task misses its limit. It has no value to add to a mean."""
        self.untold = 0 if self.budget.metric in metrics else self.untold + (not failed)
        if (reading := self._reading(metrics, failed=failed)) is None:
            self.missing += failed
            if failed:
                self.price.charge(self.failure_excess)
            return
        self._count(reading)
        excess = self._excess(reading)
        self.price.charge(excess)
        if failed:
            self.failure_excess += max(_SMOOTHING, 1 / self.count, 0.2) * (min(excess, _WILD) - self.failure_excess)

    def amend(self, metrics: Json, *, failed: bool) -> None:
        """Late feedback, for a task that was charged as having timed out."""
        if (reading := self._reading(metrics, failed=failed)) is None or not self.price.count:
            return
        if self.budget.share:
            self.total += reading
            self.recent = min(self.recent + reading * max(_SMOOTHING, 1 / self.count), 1.0)
            self.price.amend(-reading / self.spread)
        else:
            self.missing = max(self.missing - 1, 0)
            self._count(reading)
            self.price.amend(self._excess(reading) - self.failure_excess)

    @property
    def state(self) -> str:
        """`unmeasured`, `met`, `exceeded`, or `unreachable` if even the highest price does not keep it."""
        if not self.count:
            return "unmeasured"
        if self._overshoot(self.recent) > 0 and self.price.state == "unreachable":
            return "unreachable"
        return "exceeded" if self._overshoot(self.total / self.count) > _TOLERANCE * abs(self.wanted) else "met"

    def status(self) -> Json:
        standing = (
            {"mean": self.total / self.count, "recent": self.recent} if self.count else {"mean": None, "recent": None}
        )
        counts = {
            "tasks": self.count,
            "missing": self.missing,
            "multiplier": self.price.multiplier,
            "state": self.state,
        }
        return self.budget.model_dump(exclude_none=True) | standing | counts

    def alerts(self) -> list[Alert]:
        state, budget = self.state, self.budget
        if self.untold >= _LONGEST_UNTOLD:
            cause = f"the last {self.untold:,} ok tasks reported no {quote(budget.metric)}"
            return [Alert("budget", f"Budget {quote(budget.id)} cannot be followed: {cause}.")]
        if state in ("unmeasured", "met") or self.count < _SETTLING:
            return []
        mean, limit = self.total / self.count, f"{'at most' if budget.sign > 0 else 'at least'} {budget.limit:g}"
        if budget.share:
            standing = f"{mean:.1%} of tasks had a {quote(budget.metric)} of {limit}, and {budget.share:.1%} should"
        else:
            standing = f"the mean {quote(budget.metric)} is {mean:.4g}, and should be {limit}"
        outlook = " No decision seems to keep it, so the closest is played." if state == "unreachable" else ""
        return [Alert("budget", f"Budget {quote(budget.id)} is not kept: {standing}.{outlook}")]

    def save(self) -> Json:
        return {name: value for name, value in vars(self).items() if name != "budget"} | {"price": asdict(self.price)}

    def load(self, state: Json) -> None:
        vars(self).update(state, price=BudgetPrice(**state["price"]))

    def _reading(self, metrics: Json, *, failed: bool) -> float | None:
        budget, value = self.budget, metrics.get(self.budget.metric)
        if not budget.share:
            return value
        return float(budget.sign * (value - budget.limit) <= 0) if value is not None else 0.0 if failed else None

    def _overshoot(self, reading: float) -> float:
        return self.wanted - reading if self.budget.share else self.budget.sign * (reading - self.wanted)

    def _excess(self, reading: float) -> float:
        return self._overshoot(reading) / (self.spread or math.inf)

    def _count(self, reading: float) -> None:
        self.count += 1
        self.total += reading
        step = max(_SMOOTHING, 1 / self.count)
        self.recent += step * (reading - self.recent)
        if not self.budget.share:
            distance = min(abs(reading - self.wanted), _WILD * self.spread or math.inf)
            spread = math.hypot(math.sqrt(1 - step) * self.spread, math.sqrt(step) * distance)
            before, self.spread = self.spread, max(spread, _TOLERANCE * abs(self.wanted))
            if before and self.spread:  # what is owed stays the same in the metric's own unit
                self.price.debt *= before / self.spread
