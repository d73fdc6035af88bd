"""What each option would cost, with everything that bears on the choice priced in."""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from mecbo._bayes.compiled import kernel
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
    charges: Floats | None
    """The last of these alone, if any budget has a price."""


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
    usual = reduce(add, [weight * forecasts.metrics[name].mean for name, weight in problem.weights.items()])
    charges = None
    delay_weight = max(problem.weights.get(DELAY, 0.0), 0.0)
    for account in accounts.budgets:
        if multiplier := account.price.multiplier * (accounts.typical or 1.0):
            charge = multiplier * account.expected_excess(forecasts.metrics[account.budget.metric], forecasts.failure)
            charges = charge if charges is None else charges + charge
            if account.budget.metric == DELAY and account.budget.sign > 0 and account.spread:
                # A second more for another task costs it this much of the budget, or for a share about this much.
                late = 0.5 / (abs(account.budget.limit) or math.inf) if account.budget.share else 1.0
                delay_weight += multiplier * late / account.spread
    failure = forecasts.failure, accounts.failure_cost, problem.failure_cost is None
    cost, score = _expected(usual, *failure, forecasts.hang, forecasts.harm, delay_weight, externality)
    if problem.knobs and DELAY in problem.weights:
        score += caution * delay_weight * forecasts.metrics[DELAY].mean
    return Priced(forecasts, cost, score if charges is None else score + charges, charges)


@kernel
def _expected(
    usual: Floats,
    failure: Floats,
    failure_cost: float,
    is_default: bool,
    hang: Floats,
    harm: Floats,
    weight: float,
    externality: float,
) -> tuple[Floats, Floats]:
    """The cost, and that with the harm.

    Unless the caller priced failures, a dear task is not better lost, and a failure weighs at least as its wait does.
    """
    cost, score = np.empty(usual.shape), np.empty(usual.shape)
    for at in np.ndindex(usual.shape):
        loss = max(failure_cost - usual[at], abs(usual[at])) if is_default else failure_cost - usual[at]
        cost[at] = usual[at] + failure[at] * loss
        score[at] = cost[at] + weight * externality * harm[at]
        if is_default:
            beyond = float(weight * hang[at[1]] - loss)
            score[at] += failure[at] * max(beyond, 0.0)
    return cost, score


@kernel
def cheapest(
    score: Floats, cost: Floats, barred: Floats, offsets: Floats, view: int
) -> tuple[tuple[int, int], tuple[int, int], Floats]:
    """The best target and setting by the mean, and in `view`. Then each target's cost at its best setting, or NaN."""
    best, chosen, costs = (0, 0), (0, 0), np.full(len(barred), np.nan)
    least = drawn = math.inf
    for n in range(len(barred)):
        own = math.inf
        for m in range(barred.shape[1]):
            mean, draw = score[0, n, m] + barred[n, m], score[view, n, m] + barred[n, m] + offsets[view, n, 0]
            if mean < own:
                own, costs[n] = mean, cost[0, n, m]
            if mean + offsets[0, n, 0] < least:
                least, best = mean + offsets[0, n, 0], (n, m)
            if draw < drawn:
                drawn, chosen = draw, (n, m)
    return best, chosen, costs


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
