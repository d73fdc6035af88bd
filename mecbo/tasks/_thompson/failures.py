"""The chance that a task fails: because its target is down, because it is flaky, or because time runs out."""

import math

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.failures import LOST_WHEN_DOWN, Outages
from mecbo._bayes.kalman import dot, normal_cdf, truncation
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.measured import Forecast
from mecbo.tasks._thompson.regression import Regression, Task
from mecbo.tasks._thompson.saved import Saved
from mecbo.typing import Floats, Ints

_ANSWERED_WHEN_DOWN = 1e-4
_EXPLAINED = 0.8
_KEPT = 0.998  # of the counts of silence, for each decision


class FailureModel(Saved):
    """A probit regression for flakiness, by assumed-density filtering, beside a filter of outages.

    Silence is evidence of an outage only as far as it is rarer than usual, so feedback lost at random changes nothing.
    """

    saved = (
        "regression",
        "outage_table",
        "sent",
        "silent",
        "overdue",
        "answered_late",
        "told_late",
        "has_answered",
        "has_succeeded",
    )

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        self.regression, self.outages, self._h = Regression(1), Outages(0), hyperparameters
        self.sent, self.silent, self.overdue, self.answered_late = 20.0, 0.5, 1.0, 1.0
        self.told_late = 1.0
        self.has_answered, self.has_succeeded = np.zeros(0, bool), np.zeros(0, bool)

    @property
    def outage_table(self) -> Floats:
        return self.outages.table

    @outage_table.setter
    def outage_table(self, table: Floats) -> None:
        self.outages.table = table

    @property
    def patience(self) -> float:
        """How many times its due an overdue task is still taken to be running: longer where most such are answered."""
        return 1 + 6 * min(self.answered_late / self.overdue, 1.0) ** 2

    @property
    def diligence(self) -> float:
        """The share of overdue tasks that get feedback in the end, of any outcome. Lost feedback lowers it."""
        return min(self.told_late / self.overdue, 1.0)

    @property
    def _usual_silence(self) -> float:
        return min(max(self.silent / self.sent, 0.01), 0.9)

    def carry_over(self, old_targets: Ints) -> None:
        self.outages.carry_over(old_targets)
        self.has_answered = np.append(self.has_answered, False)[old_targets]
        self.has_succeeded = np.append(self.has_succeeded, False)[old_targets]

    def forecast(self, coefficients: Floats, basis: Floats, now: float, delay: Forecast, timeout: float) -> Floats:
        """(2, T, M). The drawn view discounts an outage by the value of a retry."""
        down = self.outages.chance(now), self.outages.risk(now, self._h.foresight)
        return _forecast(coefficients, basis, *down, delay.median, delay.spread, timeout)

    def note_dispatch(self, target: int, now: float) -> None:
        self.outages.note_try(target, now)
        self.sent, self.silent = _KEPT * self.sent + 1, _KEPT * self.silent
        self.overdue, self.answered_late = 1 + _KEPT * (self.overdue - 1), 1 + _KEPT * (self.answered_late - 1)
        self.told_late = 1 + _KEPT * (self.told_late - 1)

    def note_silence(self, target: int, when: float, *, overdue: bool) -> None:
        was_up = 1 - self.outages.down[target]
        self.outages.observe(target, when, self._usual_silence, LOST_WHEN_DOWN)
        self.silent += was_up
        self.overdue += overdue

    def learn(
        self, task: Task, target: int, basis: Floats, now: float, when: float, *, failed: bool, was_overdue: bool
    ) -> None:
        """`when` is the decision's time. A failure that an outage explains teaches nothing of flakiness.

        It still counts against its setting, or one that always fails would pass for an outage and be retried for ever.
        """
        mean, covariance = self.regression.moments(task, target, basis, now)
        level, doubt = mean[0], max(covariance[0, 0], 0.0)
        chance = self._chance(level, doubt)
        self.has_answered[target], self.has_succeeded[target] = True, self.has_succeeded[target] or not failed
        self.answered_late += was_overdue and not failed
        if_up = min(chance / self._usual_silence, 1.0) if was_overdue else chance  # its silence was counted already
        likelihoods = (if_up, LOST_WHEN_DOWN) if failed else (1 - chance, _ANSWERED_WHEN_DOWN)
        down = max(self.outages.observe(target, when, *likelihoods), self.outages.down[target] * failed)
        if failed and down > _EXPLAINED:
            if len(basis) == 1:
                return
            basis = np.append(0.0, basis[1:])
        sign = 1.0 if failed else -1.0
        residual, noise = truncation(sign * level, doubt, 1.0)
        self.regression.learn(task, target, basis, now, np.array([1.0, sign * residual, noise]), self._h.adaptation)

    @staticmethod
    def _chance(level: float, doubt: float) -> float:
        return min(max(normal_cdf(level / math.sqrt(1 + max(doubt, 0.0))), 1e-6), 0.999)


@kernel
def _forecast(
    coefficients: Floats, basis: Floats, down: Floats, risk: Floats, medians: Floats, spreads: Floats, timeout: float
) -> Floats:
    chance = np.empty(medians.shape)
    for view in range(2):
        for n in range(len(down)):
            up = 1 - (risk[n] if view else down[n])
            for m in range(len(basis)):
                in_time = normal_cdf(math.log(timeout / medians[view, n, m]) / spreads[view, n, m])
                # Only a hopeful draw counts: failures are so dear that a fearful one would drown all else.
                level = min(dot(coefficients[0, n, 0], basis[m]), dot(coefficients[view, n, 0], basis[m]))
                chance[view, n, m] = 1 - up * in_time * normal_cdf(-level)
    return chance
