"""The chance that a task fails: because its target is down, because it is flaky, or because time runs out."""

import math

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo._bayes.failures import DOWN, LOST_WHEN_DOWN, Outages, observe_outage, outage_risks
from mecbo._bayes.kalman import dot, normal_cdf, truncation
from mecbo.tasks._thompson.hyperparameters import Hyperparameters
from mecbo.tasks._thompson.measured import Forecast
from mecbo.tasks._thompson.regression import Option, Regression, Tables, learn, moments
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
        "hang",
    )

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        self.regression, self.outages, self._h = Regression(1), Outages(0), hyperparameters
        self.sent, self.silent, self.overdue, self.answered_late = 20.0, 0.5, 1.0, 1.0
        self.told_late = 1.0
        self.has_answered, self.has_succeeded = np.zeros(0, bool), np.zeros(0, bool)
        self.hang = np.zeros(0)
        """How long each target's latest failure took, in seconds."""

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
        self.hang = np.append(self.hang, 0.0)[old_targets]
        self.has_answered = np.append(self.has_answered, False)[old_targets]
        self.has_succeeded = np.append(self.has_succeeded, False)[old_targets]

    def forecast(self, coefficients: Floats, basis: Floats, now: float, delay: Forecast, timeout: float) -> Floats:
        """(2, T, M). The drawn view discounts an outage by the value of a retry."""
        outages = self.outages.table, now, self._h.foresight
        return _forecast(coefficients, basis, *outages, delay.median, delay.spread, timeout)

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

    def note_failure(self, target: int, when: float, now: float, took_s: float, *, timed_out: bool) -> None:
        self.hang[target] = took_s
        if timed_out:
            self.outages.note_timeout(target, when, now)

    def learn(self, option: Option, target: int, when: float, *, failed: bool, was_overdue: bool) -> None:
        """`when` is the decision's time."""
        self.has_answered[target] = True
        if not failed:
            self.has_succeeded[target] = True
            self.answered_late += was_overdue
        silence = self._usual_silence if was_overdue else 1.0  # which was counted already
        model = self.regression
        _learn(model.terms, model.blocks, option, self.outages.table, when, failed, silence, self._h.adaptation)


@kernel
def _learn(
    terms: Tables,
    blocks: Tables,
    option: Option,
    outages: Floats,
    when: float,
    failed: bool,
    silence: float,
    step: float,
) -> None:
    """A failure that an outage explains teaches nothing of flakiness.

    It still counts against its setting, or one that always fails would pass for an outage and be retried for ever.
    """
    (covariates, device, words, target, basis, now), (mean, covariance) = option, moments(terms, blocks, option, 1)
    level, doubt = mean[0], max(covariance[0, 0], 0.0)
    chance = min(max(normal_cdf(level / math.sqrt(1 + doubt)), 1e-6), 0.999)
    if not failed:
        observe_outage(outages, target, when, 1 - chance, _ANSWERED_WHEN_DOWN)
    else:
        down = observe_outage(outages, target, when, min(chance / silence, 1.0), LOST_WHEN_DOWN)
        if max(down, outages[target, DOWN]) > _EXPLAINED:
            if len(basis) == 1:
                return
            basis = basis.copy()
            basis[0] = 0.0
    sign = 1.0 if failed else -1.0
    residual, noise = truncation(sign * level, doubt, 1.0)
    learn(terms, blocks, (covariates, device, words, target, basis, now), np.ones(1), sign * residual, noise, step)


@kernel
def _forecast(
    coefficients: Floats,
    basis: Floats,
    outages: Floats,
    now: float,
    foresight: float,
    medians: Floats,
    spreads: Floats,
    timeout: float,
) -> Floats:
    chance = np.empty(medians.shape)
    for view in range(2):
        down = outage_risks(outages, now, foresight * view)
        for n in range(len(down)):
            for m in range(len(basis)):
                in_time = normal_cdf(math.log(timeout / medians[view, n, m]) / spreads[view, n, m])
                # Only a hopeful draw counts: failures are so dear that a fearful one would drown all else.
                level = min(dot(coefficients[0, n, 0], basis[m]), dot(coefficients[view, n, 0], basis[m]))
                chance[view, n, m] = 1 - (1 - down[n]) * in_time * normal_cdf(-level)
    return chance
