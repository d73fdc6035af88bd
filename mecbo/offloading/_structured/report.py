"""What the model has learned, in an operator's terms."""

import math

import numpy as np

from mecbo._bayes.interval import Interval
from mecbo._core.errors import quote
from mecbo._core.records import Alert
from mecbo.offloading._structured.decision import Situation
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.failures import Failures
from mecbo.offloading._structured.model import Model
from mecbo.offloading._structured.prior import REGIMES
from mecbo.typing import Ints, Json

_NORMAL_95 = 1.645
_DOWN = 0.9
_NOTABLE_EVENTS, _NOTABLE_RATE, _NOTABLE_SIZE = 1.5, 0.02, 0.5


def predict(situation: Situation, tasks: Tasks, interval: Interval) -> Json:
    """The mean of the cost that will be told, and its 90 % interval. The usual cost is log-normal."""
    prediction = dict.fromkeys(("cost", "low", "high"), 0.0)
    for name, model in situation.objective.costs.items():
        fit, (zero, unit, _) = model.expect(situation.time, model.rows(tasks, situation.features[name])), model.scale
        cost = model.sign * unit * fit.cost.item() * math.exp(min(fit.variance.item(), 4) / 2)
        variance, spikes = min(fit.variance.item() + fit.noise.item(), 4), model.spikes.costs()
        low, high = (
            cost * math.exp(model.sign * z * variance**0.5 - variance / 2) for z in (interval.low, interval.high)
        )
        cost += 0.0 if spikes is None else unit * float(spikes[tasks.link].sum())
        for key, value in (("cost", cost), ("low", min(low, cost)), ("high", max(high, cost))):
            prediction[key] += zero * len(tasks.link) + value
    return prediction


def expected_costs(situation: Situation, last_target: Ints) -> Json:
    """Each device's mean cost on each target: for its usual task, at its best setting, with the others as they were."""
    model, space, name = situation.objective.cost, situation.problem.space, situation.objective.leading
    if not model.readings:
        return {}
    (device, target, _), (zero, unit, _) = space.links, model.scale
    setting = situation.values[model.design.knob_row, situation.samples(None)[0][1].by_knob().argmin(axis=1)]
    load = np.bincount(last_target + 1, minlength=len(space.targets) + 1)[target + 1] + (last_target[device] != target)
    rows = model.rows(
        Tasks(device, target, np.arange(len(device)), setting, load), situation.features[name], model.sent
    )
    fit, spikes = model.expect(None, rows, summed=False), model.spikes.costs()
    margin = np.exp(model.sign * _NORMAL_95 * np.minimum(np.sqrt(fit.variance[0]), 10))
    costs = model.sign * fit.cost[0] * np.array([np.ones(len(margin)), 1 / margin, margin])
    costs = zero + unit * (costs if spikes is None else costs + spikes)
    report: Json = {name: {} for name in space.devices}
    for m, n, value, (cost, low, high) in zip(
        device.tolist(), target.tolist(), setting.tolist(), costs.T.tolist(), strict=True
    ):
        knob = {"power_w" if n else "cpu_hz": value} if (space.power if n else space.cpu).exists[m] else {}
        report[space.devices[m]][space.targets[n]] = {"cost": cost, "low": low, "high": high, **knob}
    return report


def targets(model: Model, failures: Failures) -> Json:
    down = (failures.outages.down > _DOWN).tolist()
    rows = zip(failures.rates.by_target.tolist(), model.spikes.rates.by_target.tolist(), down, strict=True)
    return {
        name: {"failure_rate": failure, "spike_rate": spike, "down": is_down}
        for name, (failure, spike, is_down) in zip(model.design.space.targets, rows, strict=True)
    }


def failing(model: Model, failures: Failures) -> dict[str, Alert]:
    """For each target that is down, loses tasks, or costs far more now and then."""
    lost, spikes, alerts = failures.rates, model.spikes, {}
    if not (failures.seen or spikes.rates.any):
        return {}
    rate, spike_rate, size = lost.by_target, spikes.rates.by_target, spikes.sizes.by_target
    flaky = (lost.totals > _NOTABLE_EVENTS) & (rate > _NOTABLE_RATE)
    spiky = (spikes.rates.totals > _NOTABLE_EVENTS) & (size > _NOTABLE_SIZE)
    down = failures.outages.down > _DOWN
    for n in np.flatnonzero(down | flaky | spiky).tolist():
        name = model.design.space.targets[n]
        if down[n]:
            what = "seems to be down: its tasks fail or go unanswered. It is retried now and then"
        elif flaky[n]:
            what = f"loses about {rate[n]:.0%} of its tasks"
        else:
            what = f"costs far more than usual in about {spike_rate[n]:.1%} of its tasks"
        alerts[name] = Alert("failing", f"Target {quote(name)} {what}.")
    return alerts


def drift(model: Model) -> Json:
    shares: dict[str, float] = {}
    for regime, weight in zip(REGIMES, model.filters.weights.tolist(), strict=True):
        shares[regime.name] = shares.get(regime.name, 0) + weight
    kind = max(shares, key=shares.__getitem__)
    return {"kind": kind, "confidence": min(shares[kind], 1.0)}
