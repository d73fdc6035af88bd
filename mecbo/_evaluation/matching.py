"""What a task would have cost on one target, by bias-corrected matching (Abadie and Imbens, 2011).

The outcome is that of a logged task like it, so noise, tails and failures are the log's own. A regression μ corrects
for what differs between the two:  y = y_match + μ(x) − μ(x_match), in logarithms where a metric is always positive.

A load balancer keeps every queue short, so a controller often loads its best target beyond the log. A queue's delay
then neither falls nor grows faster than its length: it is scaled by (load ÷ highest load)^e, for a random e in [0, 1].

n   logged tasks on the target
d   their numbers, the first of which are levers: the knobs and the load, which a controller moves
p   the regression's terms
"""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from mecbo._core.errors import quote
from mecbo.typing import Floats, Ints

LOAD = "the number of tasks there at once"
_MATCHES = 8
_MOST_WORDS = 48  # the commonest values of devices and other words get terms of their own
_TIME_KNOTS = np.linspace(0, 1, 6)
_MARGIN = 0.15  # of a lever's logged range, by which the regression is trusted beyond it
_MOST_LOAD = 3.0  # times the highest in the log
_MINOR = 0.3  # the prior deviation of a square or a product, where a linear term has 1
_RIDGES = np.geomspace(1e-3, 1e3, 13)


class Case(NamedTuple):
    """A task and how it was run. `when` goes from 0 to 1 over the log."""

    when: float
    levers: dict[str, float | str]
    givens: dict[str, float | str]


class Logged(NamedTuple):
    case: Case
    outcome: str
    metrics: dict[str, float]


class Match(NamedTuple):
    outcome: str
    metrics: dict[str, float]
    uncorrected: dict[str, float]
    gap: str | None
    """What the log lacks for this case, if anything."""


class _Fit(NamedTuple):
    in_logs: bool
    weights: Floats  # (p,)
    fitted: Floats  # (n,)


class Matcher:
    """`resample` must be called before the first `match`. `delay` names the metric, if any, that is a queue's delay."""

    def __init__(self, tasks: Sequence[Logged], metrics: Sequence[str], delay: str | None) -> None:
        self._tasks, self._metrics, self._delay = tasks, metrics, delay
        self.usual_load = geometric_mean(float(task.case.levers.get(LOAD, 1)) for task in tasks)
        fields = [task.case.levers | task.case.givens for task in tasks]
        self._levers = dict.fromkeys(name for task in tasks for name in task.case.levers)
        numeric = dict.fromkeys(name for each in fields for name, value in each.items() if not isinstance(value, str))
        self._names = sorted(numeric, key=lambda name: name not in self._levers)
        raw = np.array([[_number(each.get(name)) for name in self._names] for each in fields])
        self._low, self._high = np.nanmin(raw, axis=0), np.nanmax(raw, axis=0)
        self._in_logs = self._low > 0
        scaled = self._scaled(raw)
        self._centre, spread = np.nanmean(scaled, axis=0), np.nanstd(scaled, axis=0)
        self._spread = np.where(self._high > self._low, spread, np.inf)
        numbers = np.nan_to_num((scaled - self._centre) / self._spread)
        margin = _MARGIN * np.ptp(numbers, axis=0)
        self._trusted = numbers.min(axis=0) - margin, numbers.max(axis=0) + margin
        self._seen = Counter(item for each in fields for item in each.items() if isinstance(item[1], str))
        self._words = [item for item, count in self._seen.most_common(_MOST_WORDS) if count < len(tasks)]
        self._moved = sum(name in self._levers for name in self._names)
        self._when = np.array([task.case.when for task in tasks])
        self._points = np.array(
            [[*row, *self._marks(each)] for row, each in zip(numbers.tolist(), fields, strict=True)]
        )
        self._terms = np.array([self._expand(*each) for each in zip(self._points, self._when, strict=True)])
        self._values = np.array([[task.metrics.get(name, np.nan) for name in metrics] for task in tasks])
        self._is_ok = np.array([task.outcome == "ok" for task in tasks])

    def resample(self, weights: Floats, elasticity: float, rng: np.random.Generator) -> None:
        """Fit to one Bayesian bootstrap of the log: a weight for each equal stretch of its time. `elasticity` is e."""
        self._elasticity = elasticity
        self._weights = weights[np.minimum((self._when * len(weights)).astype(int), len(weights) - 1)]
        fits = [self._fit(column, rng) for column in self._values.T]
        self._fits = [fit for fit, _ in fits]
        # A field counts in the distance by how much it moves the first metric, and a little besides.
        (first, noise), rows = fits[0], slice(None, None, max(len(self._when) // 40, 1))
        self._relevance = np.full(self._points.shape[1], 0.3 * noise)
        for field in range(len(self._relevance)):
            shuffled = self._points[rows].copy()
            shuffled[:, field] = rng.permutation(shuffled[:, field])
            terms = np.array([self._expand(*each) for each in zip(shuffled, self._when[rows], strict=True)])
            self._relevance[field] += np.std(terms @ first.weights - first.fitted[rows])
        self._relevance[len(self._names) :] *= 3  # a word's mark varies less than a standardised number
        self._placed = np.column_stack([self._points * self._relevance, self._when * 6 * noise])
        self._pace, self._lengths = 6 * noise, np.square(self._placed).sum(axis=1)

    def match(self, case: Case, rng: np.random.Generator) -> Match:
        if self._delay is None:
            return self._match(case, rng)
        load, highest = float(case.levers[LOAD]), self._high[self._names.index(LOAD)].item()
        if not 1 < highest < load <= _MOST_LOAD * highest:
            return self._match(case, rng)
        match = self._match(case._replace(levers=case.levers | {LOAD: highest}), rng)
        if match.outcome == "ok" and self._delay in match.metrics:
            for metrics in (match.metrics, match.uncorrected):
                metrics[self._delay] *= (load / highest) ** self._elasticity
        return match

    def _match(self, case: Case, rng: np.random.Generator) -> Match:
        fields = case.levers | case.givens
        raw = np.array([_number(fields.get(name)) for name in self._names])
        numbers = np.nan_to_num((self._scaled(raw) - self._centre) / self._spread)
        point = np.concatenate([np.clip(numbers, *self._trusted), self._marks(fields)])
        distances = self._lengths - 2 * self._placed @ np.append(point * self._relevance, case.when * self._pace)
        nearest: Ints = np.argpartition(distances, min(_MATCHES, len(distances)) - 1)[:_MATCHES]
        running = self._weights[nearest].cumsum()
        row = nearest[running.searchsorted(rng.random() * running[-1])]
        task, terms = self._tasks[row], self._expand(point, case.when)
        metrics = {name: task.metrics[name] for name in self._metrics if name in task.metrics}
        corrected = dict(metrics)
        for name, fit in zip(self._metrics, self._fits, strict=True):
            if task.outcome == "ok" and name in metrics:
                shift = float(terms @ fit.weights - fit.fitted[row])
                corrected[name] = metrics[name] * math.exp(min(shift, 10)) if fit.in_logs else metrics[name] + shift
        return Match(task.outcome, corrected, metrics, self._gap(case, raw, numbers != point[: len(numbers)]))

    def _gap(self, case: Case, raw: Floats, is_beyond: Sequence[bool] | Floats) -> str | None:
        for name, value in case.levers.items():
            if isinstance(value, str):
                if (name, value) not in self._seen:
                    return f"never has {name} at {quote(value)}"
            elif name not in self._names:
                return f"does not give {name}"
        for field, name in enumerate(self._names):
            low, high = self._low[field], self._high[field]
            is_other = name in self._levers and low == high and abs(raw[field] - low) > 1e-6 * abs(low)
            if is_beyond[field] or is_other:
                shown = f"only at {low:g}" if low == high else f"only from {low:g} to {high:g}"
                return f"has {name} {shown}"
        return None

    def _scaled(self, raw: Floats) -> Floats:
        return np.where(self._in_logs, np.log(np.maximum(raw, 1e-300)), raw)

    def _marks(self, fields: dict[str, float | str]) -> list[float]:
        return [float(fields.get(name) == value) for name, value in self._words]

    def _expand(self, point: Floats, when: float) -> Floats:
        """A constant; each field; squares; each lever, and its square, times every field; and bumps in time."""
        levers = point[: self._moved]
        products = np.outer(np.concatenate([levers, _MINOR * levers**2]), point).ravel()
        bumps = np.exp(-np.square((when - _TIME_KNOTS) * (len(_TIME_KNOTS) - 1)))
        squares = np.square(point[self._moved : len(self._names)])
        return np.concatenate([[10.0], point, _MINOR * squares, _MINOR * products, _MINOR * bumps])

    def _fit(self, values: Floats, rng: np.random.Generator) -> tuple[_Fit, float]:
        """Ridge regression, by generalised cross-validation. Also the deviation of its residuals.

        The ridge pulls towards a random draw from its prior, so that replicates disagree where the log is silent.
        """
        rows = self._is_ok & np.isfinite(values)
        if not rows.any():
            return _Fit(False, np.zeros(self._terms.shape[1]), np.zeros(len(values))), 1.0
        in_logs = bool(values[rows].min() > 0)
        y, terms = np.log(values[rows]) if in_logs else values[rows], self._terms[rows]
        y = y - y.mean()
        left, singular, _ = np.linalg.svd(terms, full_matrices=False)
        kept = singular**2 / (singular**2 + _RIDGES[:, None])
        errors = np.square(y - kept * (left.T @ y) @ left.T).sum(axis=1)
        freedom = np.maximum(len(y) - kept.sum(axis=1), 0.1)
        best = (errors / freedom**2).argmin()
        ridge, noise = _RIDGES[best], math.sqrt(errors[best] / freedom[best])
        prior = rng.standard_normal(terms.shape[1]) * noise / math.sqrt(ridge)
        weighted = terms.T * self._weights[rows]
        weights = np.linalg.solve(weighted @ terms + ridge * np.eye(len(prior)), weighted @ y + ridge * prior)
        return _Fit(in_logs, weights, self._terms @ weights), noise or 1e-9


def _number(value: float | str | None) -> float:
    return math.nan if value is None or isinstance(value, str) else value
