"""The two things that an estimate of the usual cost leaves out: a target that is down, and rare large costs.

Time is counted in decisions.
"""

import numpy as np

from mecbo._bayes.compiled import kernel
from mecbo.typing import Floats, Ints, Json

FAILURE_COST_MULTIPLE = 10.0
"""Without a `failure_cost`, a lost task costs this many usual ones."""
LOST_WHEN_DOWN = 0.99
"""The chance that a target which is down loses a task."""

_DOWN_AT_FIRST = 0.01
_ONSET = 3e-4  # the chance that an outage begins, for each decision
_SHORTEST, _SHAPE = 10.0, 0.5  # of the Lomax law of an outage's length
DOWN, _BEGAN, _SEEN, TRIED = range(4)


def default_failure_cost(usual: float) -> float:
    """Dearer than a usual task by the same margin whether costs are positive or negative."""
    return usual + (FAILURE_COST_MULTIPLE - 1) * abs(usual)


class Outages:
    """For each target, the forward filter of a hidden semi-Markov chain that is either up or down.

    An outage's length has the Lomax survival function (1 + t/t₀)^(−α): the longer it has lasted, the longer it will.
    """

    def __init__(self, targets: int) -> None:
        self.table = np.zeros((targets, 4))
        self.table[:, DOWN] = _DOWN_AT_FIRST

    @property
    def down(self) -> Floats:
        """The chance that each target was down when it was last heard of."""
        return self.table[:, DOWN]

    @property
    def last_tried(self) -> Floats:
        """Zero for a target that never was."""
        return self.table[:, TRIED]

    def chance(self, now: float) -> Floats:
        """The chance that each target is down now."""
        return outage_risks(self.table, float(now), 0.0)

    def risk(self, now: float, foresight: float) -> Floats:
        """`chance`, less the value of finding out.

        A retry pays if P(up)·gain·(1 + βΔ) > P(down)·loss, where Δ decisions have passed since the last try, as many
        will until the next, and the share β = `foresight` of them would gain as this one does. So the odds of an outage
        are divided by 1 + βΔ, and retries thin out with the square root of its age.
        """
        return outage_risks(self.table, float(now), foresight)

    def note_try(self, target: int | Ints, now: float) -> None:
        self.table[target, TRIED] = now

    def observe(self, target: int, when: float, if_up: float, if_down: float) -> float:
        """Bayes' rule, given the likelihoods of what came of the decision at `when`. Returns P(down)."""
        return observe_outage(self.table, target, float(when), if_up, if_down)

    def note_timeout(self, target: int, when: float, now: float) -> None:
        """A task has hung since `when`. Unless a later one was answered, that is news of now, and a try until now."""
        if self.table[target, DOWN] > 0.5 or self.table[target, _SEEN] <= when:
            self.table[target, [_SEEN, TRIED]] = now

    def carry_over(self, old_rows: Ints) -> None:
        """For a changed list of targets: each one's former row, or −1."""
        self.table = np.vstack([self.table, Outages(1).table])[old_rows]


@kernel
def _forward(row: Floats, now: float) -> float:
    passed, age = max(now - row[_SEEN], 0.0), row[_SEEN] - row[_BEGAN] + _SHORTEST
    lasts = (age / (age + passed)) ** _SHAPE
    return row[DOWN] * lasts + (1 - row[DOWN]) * min(_ONSET * max(passed, 1.0), _DOWN_AT_FIRST)


@kernel
def outage_risks(table: Floats, now: float, foresight: float) -> Floats:
    """`Outages.risk`, for kernels."""
    risks = np.empty(len(table))
    for n in range(len(table)):
        down = _forward(table[n], now)
        risks[n] = down / (down + (1 - down) * (1 + foresight * max(now - table[n, TRIED], 0.0)))
    return risks


@kernel
def observe_outage(table: Floats, target: int, when: float, if_up: float, if_down: float) -> float:
    """`Outages.observe`, for kernels."""
    row = table[target]
    before = _forward(row, when)
    down = before * if_down / (before * if_down + (1 - before) * if_up)
    if when >= row[_SEEN]:  # older news has been overtaken
        if row[DOWN] < 0.5:
            row[_BEGAN] = when
        row[DOWN], row[_SEEN] = down, when
    return down


class Tails:
    """For each row, the mean of what a robust estimate discounts: E[cost] = usual × (1 + tail).

    One wild figure may be a fault of the meter, so an excess counts for at most ten times the largest before it, and
    the first for ten usual costs. One that comes again is soon counted in full. This bounds only what is expected:
    accounts take every cost as it was.
    """

    _CONFIRMED = 10.0
    PRIOR_COUNT = 10.0

    def __init__(self, rows: int) -> None:
        self.total, self.count, self.largest = np.zeros(rows), np.zeros(rows), np.ones(rows)

    @property
    def mean(self) -> Floats:
        return self.total / (self.count + self.PRIOR_COUNT)

    def observe(self, row: int, excess: float) -> None:
        """`excess` is the part of a cost beyond the usual range, in usual costs. It is zero for most."""
        self.count[row] += 1
        if excess:
            counted = min(abs(excess), self._CONFIRMED * self.largest[row])
            self.largest[row] = max(self.largest[row], counted)
            self.total[row] += counted if excess > 0 else -counted

    def fade(self, kept: float | Floats) -> None:
        self.total *= kept
        self.count *= kept
        self.largest **= kept

    def carry_over(self, old_rows: Ints) -> None:
        self.total, self.count = np.append(self.total, 0.0)[old_rows], np.append(self.count, 0.0)[old_rows]
        self.largest = np.append(self.largest, 1.0)[old_rows]

    def save(self) -> Json:
        return dict(vars(self))

    def load(self, state: Json) -> None:
        vars(self).update(state)
