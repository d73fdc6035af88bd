"""What has been learned, and why a target was passed over, in the caller's own names."""

from functools import partial

import numpy as np

from mecbo._core.errors import quote
from mecbo._core.records import Alert
from mecbo.tasks._definition import DELAY
from mecbo.tasks._in_flight import InFlight
from mecbo.tasks._problem import TasksProblem
from mecbo.tasks._space import TaskSpace
from mecbo.tasks._thompson.accounts import Accounts
from mecbo.tasks._thompson.beliefs import Beliefs
from mecbo.tasks._thompson.options import Priced
from mecbo.tasks._thompson.queues import describe_discipline
from mecbo.typing import Floats, Json

_DOWN = 0.9
_FLAKY = 0.2  # the recent share of failures that raises an alert


def status(problem: TasksProblem, beliefs: Beliefs, accounts: Accounts, in_flight: InFlight) -> Json:
    """Expectations are for a usual task of a new device, sent now at the setting last played on each target."""
    space, totals = problem.space, in_flight.totals()
    counts = partial(in_flight.held, space.targets, "")
    situation = beliefs.situation(
        beliefs.covariates.usual(), in_flight.clock_s or 0.0, counts, np.random.default_rng(0)
    )
    knobs = [space.decision(n, setting)["knobs"] for n, setting in enumerate(beliefs.knobs.incumbents)]
    forecasts = beliefs.forecast(situation, np.array([beliefs.knobs.at(each) for each in knobs]))
    told = {name for name, model in beliefs.metrics.items() if model.count} | (
        {DELAY} if beliefs.delay.first else set()
    )
    targets = {}
    for n, name in enumerate(space.targets):
        ended, failed, _ = accounts.targets[name]
        expected = {metric: forecasts.metrics[metric].mean.item(0, n, n) for metric in sorted(told)}
        if not beliefs.failures.has_succeeded[n]:
            expected = {}
        targets[name] = {
            "expected_delay_s": expected.pop(DELAY, None),
            "expected": expected,
            "failure_rate": forecasts.failure.item(0, n, n) if beliefs.failures.outages.last_tried[n] else None,
            "failing": _is_failing(beliefs, accounts, n, name),
            "in_flight": totals[name],
            "tasks": ended,
            "failures": failed,
            "knobs": knobs[n],
            **describe_discipline(int(beliefs.delay.evidence[n].argmax())),
        }
    failure_cost = accounts.failure_cost if accounts.typical else problem.failure_cost
    return {"targets": targets, "budgets": [each.status() for each in accounts.budgets], "failure_cost": failure_cost}


def alerts(space: TaskSpace, beliefs: Beliefs, accounts: Accounts) -> list[Alert]:
    found = [
        Alert("failing", f"Target {quote(name)} is failing: its latest tasks were lost or have gone unanswered.")
        for n, name in enumerate(space.targets)
        if _is_failing(beliefs, accounts, n, name)
    ]
    return found + [alert for budget in accounts.budgets for alert in budget.alerts()]


def ruled_out(
    space: TaskSpace,
    beliefs: Beliefs,
    counts: Floats,
    options: Priced,
    barred: Floats,
    switching: list[float],
    chosen: int,
) -> dict[str, str]:
    """What counted against each target."""
    causes = {}
    if options.charges is not None or any(switching):
        scores = options.score[0] + barred
        priced = scores.min(axis=1).tolist()
        unpriced = priced if options.charges is None else (scores - options.charges[0]).min(axis=1).tolist()
        for n, name in enumerate(space.targets):
            if priced[n] < priced[chosen] and switching[n]:
                causes[name] = "switch_cost"
            elif priced[n] > priced[chosen] and unpriced[n] < unpriced[chosen]:
                causes[name] = "budget"
    full, down = (counts >= space.capacity).tolist(), beliefs.failures.outages.down.tolist()
    for name, is_full, chance in zip(space.targets, full, down, strict=True):
        if is_full or chance > _DOWN:
            causes[name] = "full" if is_full else "failing"
    return causes


def _is_failing(beliefs: Beliefs, accounts: Accounts, target: int, name: str) -> bool:
    return bool(beliefs.failures.outages.down[target] > _DOWN or accounts.targets[name][2] > _FLAKY)
