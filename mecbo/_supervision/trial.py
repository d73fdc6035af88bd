"""The account of a holdout: what each arm has cost, round by round, and how it stands against each budget."""

from typing import NamedTuple

import numpy as np

from mecbo._core.records import Alert
from mecbo._supervision.holdout import Cell
from mecbo._supervision.saving import CarryOver, Interval, allow_for, jackknife, saving
from mecbo.typing import Floats, Json

LEAST_ROUNDS = 4
LEAST_DECISIONS = 25  # of each arm
_NOTABLE_OVERLAP = 0.2
_MOST_GROUPS = 256  # beyond this, neighbouring rounds are joined
_DECISIONS, _COST, _LOST = range(3)
_ARMS = ("controller", "baseline")


class Outcome(NamedTuple):
    """One decision's tasks: how many were `done` and at what `cost`, and how many were `lost`."""

    cost: float
    done: int
    lost: int


class Limit(NamedTuple):
    """A budget, as a bound on the mean of its readings."""

    value: float
    at_most: bool
    definition: Json


class Trial:
    def __init__(self) -> None:
        self._table = np.zeros((0, 2, 2, 3))  # by group of rounds, arm, and whether settled
        self._halvings = 0
        self._largest = np.full(2, -np.inf)
        self._done = 0
        self._unmeasured = [0, 0]
        self._readings: dict[str, Floats] = {}  # by budget, each arm's count and sum
        self._summary: Json | None = None

    def enter(self, cell: Cell, outcome: Outcome | None, readings: dict[str, float], times: int = 1) -> None:
        """No `outcome` is a decision closed without a cost. `times` is −1 to take back an entry."""
        arm, self._summary = int(cell.is_baseline), None
        for name, value in readings.items():
            self._readings.setdefault(name, np.zeros((2, 2)))[arm] += times, times * value
        if outcome is None:
            self._unmeasured[arm] += times
            return
        group = self._group(cell.round)
        self._table[group, arm, int(cell.is_settled)] += times, times * outcome.cost, times * outcome.lost
        self._done += outcome.done
        if outcome.done:
            self._largest[arm] = max(self._largest[arm], outcome.cost)

    def keep_budgets(self, names: set[str]) -> None:
        self._readings = {name: each for name, each in self._readings.items() if name in names}
        self._summary = None

    def summary(self, failure_cost: float | None, carry_over: CarryOver) -> Json:
        """The saving and each arm's figures. It is kept until the account changes, since every record asks for it."""
        if self._summary is None:
            self._summary = self._summarise(failure_cost, carry_over)
        return self._summary

    def budgets(self, limits: dict[str, Limit]) -> list[Json]:
        standings = []
        for name, limit in limits.items():
            standing = {**limit.definition, "limit": limit.value}
            for arm, (count, total) in zip(_ARMS, self._readings.get(name, np.zeros((2, 2))).tolist(), strict=True):
                mean = total / count if count else None
                kept = None if mean is None else mean <= limit.value if limit.at_most else mean >= limit.value
                standing[arm] = {"mean": mean, "kept": kept}
            standings.append(standing)
        return standings

    def save(self) -> Json:
        return {
            "table": self._table.copy(),
            "halvings": self._halvings,
            "largest": self._largest.copy(),
            "done": self._done,
            "unmeasured": list(self._unmeasured),
            "readings": {name: each.copy() for name, each in self._readings.items()},
        }

    def load(self, state: Json) -> None:
        self._table, self._halvings, self._largest = state["table"], state["halvings"], state["largest"]
        self._done, self._unmeasured, self._readings = state["done"], state["unmeasured"], state["readings"]

    def _group(self, round_: int) -> int:
        while round_ >> self._halvings >= _MOST_GROUPS:
            self._grow(_MOST_GROUPS)
            self._table, self._halvings = self._table[::2] + self._table[1::2], self._halvings + 1
        group = round_ >> self._halvings
        self._grow(group + 1)
        return group

    def _grow(self, groups: int) -> None:
        if groups > len(self._table):
            self._table = np.concatenate([self._table, np.zeros((groups - len(self._table), 2, 2, 3))])

    def _summarise(self, failure_cost: float | None, carry_over: CarryOver) -> Json:
        table = self._table[self._table[..., _DECISIONS].any(axis=(1, 2))]
        if failure_cost is None:
            from mecbo._bayes.failures import default_failure_cost  # which imports Numba

            failure_cost = default_failure_cost(table[..., _COST].sum() / max(self._done, 1))
        counts, totals = table[..., _DECISIONS], table[..., _COST] + failure_cost * table[..., _LOST]
        sizes, lost = counts.sum(axis=(0, 2)), table[..., _LOST].sum(axis=(0, 2))
        arms = {
            arm: {"decisions": int(size), "cost": total / size if size else None, "lost": int(gone), "unmeasured": shut}
            for arm, size, total, gone, shut in zip(
                _ARMS, sizes.tolist(), totals.sum(axis=(0, 2)).tolist(), lost.tolist(), self._unmeasured, strict=True
            )
        }
        rounds = int(counts.sum(axis=2).all(axis=1).sum())
        if rounds < LEAST_ROUNDS or sizes.min() < LEAST_DECISIONS:
            return arms | _no_figure(
                "too-little-data",
                f"Too little data: a saving takes {LEAST_DECISIONS} measured decisions of each arm, over {LEAST_ROUNDS}"
                f" of the baseline's blocks. The baseline has {sizes[1]:.0f} in {rounds}, and the controller "
                f"{sizes[0]:.0f}.",
            )
        largest = np.where(lost > 0, np.maximum(self._largest, failure_cost), self._largest)
        interval = jackknife(totals.sum(axis=2), counts.sum(axis=2), largest)
        if interval is None:
            return arms | _no_figure("undefined", "The baseline's mean cost is too near zero to state a share of it.")
        interval = _with_washout(interval, totals[..., 1].sum(axis=0), counts[..., 1].sum(axis=0))
        interval = allow_for(carry_over, interval, is_ratio=bool(totals.sum(axis=(0, 2)).min() > 0))
        return arms | _verdict(interval) | {"caveat": _caveat(carry_over)}


def alerts(summary: Json) -> list[Alert]:
    """Only once the whole interval is below zero: a saving near zero would otherwise raise one half of the time."""
    return [Alert("holdout", summary["message"])] if summary["state"] == "worse" else []


def _with_washout(interval: Interval, totals: Floats, counts: Floats) -> Interval:
    """Widens one side, by how far the saving moves when the decisions just after each switch are left out."""
    if not (counts.all() and totals[1]):
        return interval
    shift = saving(*(totals / counts).tolist()) - interval.saving
    low, high = interval.low + min(shift, 0), interval.high + max(shift, 0)
    return Interval(interval.saving, low, min(high, 1.0) if interval.high <= 1 else high)


def _no_figure(state: str, message: str) -> Json:
    return {"saving": None, "low": None, "high": None, "state": state, "message": message, "caveat": None}


def _caveat(carry_over: CarryOver) -> str | None:
    if carry_over.overlap < _NOTABLE_OVERLAP:
        return None
    effect = (
        "The figure may overstate the difference"
        if carry_over.baseline_heeds_load
        else "If the baseline alone would overload a target, the figure understates the saving"
    )
    return (
        f"{carry_over.overlap:.0%} of an arm's tasks outlast their block, so the arms share queues. {effect}. "
        "The interval allows for that, and narrows with longer blocks."
    )


def _verdict(interval: Interval) -> Json:
    point, low, high = interval
    state = "better" if low > 0 else "worse" if high < 0 else "unclear"
    doubt = " The interval includes zero, so that may be chance." if state == "unclear" else ""
    message = (
        f"The controller costs {abs(point):.1%} {'less' if point >= 0 else 'more'} than the baseline "
        f"(95% interval of the saving: {low:.1%} to {high:.1%}).{doubt}"
    )
    return interval._asdict() | {"state": state, "message": message}
