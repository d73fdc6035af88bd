"""What each option would cost, with everything that bears on the choice priced in."""

import math
from typing import NamedTuple

import numpy as np

from mecbo.tasks._definition import DELAY
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._thompson.accounts import Accounts
from mecbo.tasks._thompson.beliefs import Beliefs, Forecasts, Situation
from mecbo.typing import Floats


class Priced(NamedTuple):
    """Arrays are (2, T, M)."""

    forecasts: Forecasts
    cost: Floats
    """What the task itself is expected to pay."""
    score: Floats
    """That, its harm to later tasks, and the budgets' prices."""
    charges: Floats | float
    """The last of these alone."""


class Outcome(NamedTuple):
    """The law of one option's cost."""

    cost: float
    failure: float
    failure_cost: float
    parts: list[tuple[float, float, float, float, bool]]
    """For each weighted metric: its weight, median, noise, noise with uncertainty, and whether those are of its log."""

    def quantile(self, z: float) -> float:
        """Of an ok task's cost, were all its metrics z deviations to the dear side."""
        total = 0.0
        for weight, middle, _, deviation, logarithmic in self.parts:
            shift = z * math.copysign(deviation, weight)
            total += weight * (middle * math.exp(min(shift, 50.0)) if logarithmic else middle + shift)
        return total

    @property
    def uncertainty(self) -> float:
        """The deviation of the expected cost itself."""
        return sum(
            abs(weight)
            * (middle if logarithmic else 1.0)
            * min(math.sqrt(max(deviation**2 - noise**2, 0.0)), 1.0 if logarithmic else math.inf)
            for weight, middle, noise, deviation, logarithmic in self.parts
        )


def price(
    problem: TasksProblem, accounts: Accounts, forecasts: Forecasts, externality: float, caution: Floats | float
) -> Priced:
    """The Lagrangian (1 − p)·Σ w·metric + p·failure_cost + w_delay·harm + Σ λ·(typical cost)·excess."""
    usual = sum(weight * forecasts.metrics[name].mean for name, weight in problem.weights.items())
    loss = accounts.failure_cost - usual
    if problem.failure_cost is None:  # a task that is dear anyway is not better lost
        loss = np.maximum(loss, np.abs(usual))
    cost = usual + forecasts.failure * loss
    charges: Floats | float = 0.0
    delay_weight = max(problem.weights.get(DELAY, 0.0), 0.0)
    for account in accounts.budgets:
        if multiplier := account.price.multiplier * (accounts.typical or 1.0):
            charges = charges + multiplier * account.expected_excess(
                forecasts.metrics[account.budget.metric], forecasts.failure
            )
            if account.budget.metric == DELAY and account.budget.sign > 0 and account.spread:
                # A second more for another task costs it this much of the budget, or for a share about this much.
                late = 0.5 / (abs(account.budget.limit) or math.inf) if account.budget.share else 1.0
                delay_weight += multiplier * late / account.spread
    score = cost + externality * delay_weight * forecasts.harm
    if problem.knobs and DELAY in problem.weights:
        score += caution * delay_weight * forecasts.metrics[DELAY].mean
    return Priced(forecasts, cost, score + charges if problem.budgets else score, charges)


def outcome(
    problem: TasksProblem,
    beliefs: Beliefs,
    situation: Situation,
    priced: Priced,
    basis: Floats,
    option: tuple[int, int],
    failure_cost: float,
) -> Outcome:
    target, setting = option
    parts = []
    for name, weight in problem.weights.items():
        forecast, deviation = priced.forecasts.metrics[name], beliefs.deviation(situation, name, target, basis[setting])
        noise = forecast.spread.item(0, target, setting) if forecast.spread.ndim == 3 else forecast.spread.item(target)
        parts.append((weight, forecast.median.item(0, target, setting), noise, deviation, forecast.logarithmic))
    return Outcome(
        priced.cost.item(0, target, setting), priced.forecasts.failure.item(0, target, setting), failure_cost, parts
    )
