"""Measured figures with their intervals, and verdicts that follow from the numbers alone."""

from math import inf, isfinite, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mecbo_sim._report import estimate, format_number


class Measured(NamedTuple):
    """A figure and half the width of its 95 % interval, which is NaN where there is none."""

    value: float
    margin: float = nan
    runs: int = 1

    def show(self, unit: str = "") -> str:
        spread = f" ± {format_number(self.margin)}" if self.margin > 0 else ""
        return f"{format_number(self.value)}{spread} {unit}".strip()

    def times(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.margin * abs(factor), self.runs)


def mean(samples: ArrayLike) -> Measured:
    """Of one value a seed. For a paired difference, subtract first."""
    value, margin = estimate(samples)
    return Measured(float(value), float(margin), np.size(samples))


def ratio(above: ArrayLike, below: ArrayLike) -> Measured:
    """Of the means over the same seeds, with the interval of the paired delta method."""
    top, bottom = np.asarray(above, float), np.asarray(below, float)
    if not (scale := float(bottom.mean())):
        return Measured(nan, nan, top.size)
    value = float(top.mean()) / scale
    return Measured(value, mean((top - value * bottom) / scale).margin, top.size)


def saving(ours: ArrayLike, theirs: ArrayLike) -> Measured:
    """How far `ours` lies below `theirs` on the same seeds, in percent of theirs."""
    return ratio(np.subtract(theirs, ours), theirs).times(100 if np.mean(np.asarray(theirs)) > 0 else -100)


class Claim(NamedTuple):
    """A row of the table of claims, or of targets."""

    where: str
    statement: str
    expected: str
    measured: Measured
    unit: str
    verdict: str


def judge_claim(measured: Measured, above: float = -inf, below: float = inf, reported: float | None = None) -> str:
    """The claim is that the figure lies between `above` and `below`, and is `reported` if the paper gives a size."""
    value, margin, _ = measured
    if not (isfinite(value) and isfinite(margin)):
        return "inconclusive"
    low, high = value - margin, value + margin
    as_reported = reported is None or low <= reported <= high
    if high <= above or low >= below:
        return "contradicted"
    if low <= above or high >= below:
        return "inconclusive" if as_reported else "not reproduced"
    if as_reported or reported is None or (isfinite(above) and isfinite(below)):
        return "reproduced"
    return "holds, by more" if (value > reported) == isfinite(above) else "holds, by less"


VERDICTS = (
    "Reproduced: the whole interval is on the claim's side, and holds the paper's figure if it gives one. "
    "Holds, by more or by less: the direction is confirmed, but the paper's figure lies outside the interval. "
    "Inconclusive: the interval holds both the claim and its opposite. "
    "Not reproduced: the direction is unsure, and the paper's figure lies outside the interval. "
    "Contradicted: the whole interval is on the other side."
)


def judge_target(measured: Measured, at_least: float = -inf, at_most: float = inf) -> str:
    """By the figure itself, with a note when its interval reaches across the target."""
    value, margin, _ = measured
    if not isfinite(value):
        return "not measured"
    unsure = min(abs(value - at_least), abs(value - at_most)) < margin
    return ("met" if at_least <= value <= at_most else "missed") + (", within the spread" if unsure else "")
