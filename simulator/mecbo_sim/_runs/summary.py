"""Figures with their 95 % intervals, and the tables and charts that show them, as plain data."""

import re
from collections.abc import Sequence
from math import floor, isfinite, log10, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mecbo.typing import Floats

MISSING = "-"


class Table(NamedTuple):
    """Cells are plain text. The first `text_columns` are aligned left, and the rest as numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    text_columns: int = 1


def estimate(samples: ArrayLike) -> tuple[Floats, Floats]:
    """The mean over the first axis, and half the width of its 95 % Student interval (NaN for one sample)."""
    from scipy.special import stdtrit

    values = np.asarray(samples, float)
    count, mean = len(values), values.mean(axis=0)
    if count == 1:
        return mean, np.full_like(mean, np.nan)
    return mean, stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)


def format_number(value: float, decimals: int | None = None) -> str:
    """Three significant digits, unless `decimals` are given."""
    if not isfinite(value):
        return MISSING
    if abs(value) >= 1e6 or (decimals is None and 0 < abs(value) < 1e-4):
        return f"{value:.2e}"
    if decimals is None:
        decimals = max(0, 2 - floor(log10(abs(value)))) if value else 0
    return f"{value:z.{decimals}f}"


def format_estimate(samples: ArrayLike, decimals: int | None = None) -> str:
    mean, margin = map(float, estimate(samples))
    shown = format_number(mean, decimals)
    return f"{shown} ± {format_number(margin, decimals)}" if margin > 0 else shown


class Line(NamedTuple):
    name: str
    x: ArrayLike
    y: ArrayLike
    margin: ArrayLike | None = None
    """Half the height of a band around the line."""
    reference: bool = False
    """Drawn in grey, as something to measure by."""


class Chart(NamedTuple):
    title: str
    lines: Sequence[Line]
    x_title: str
    y_title: str
    log_y: bool | None = None
    """By default the y axis is logarithmic if the values are positive and span more than a factor of 8."""
    spans: Sequence[tuple[str, float, float]] = ()
    """Stretches of the x axis to shade, each with its label, start and end."""


class Heading(NamedTuple):
    text: str


Part = Heading | str | Table | Chart
"""One piece of a report."""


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


def slug(text: str) -> str:
    """Text made fit for a file's name or a deployment's id."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text)[:40].strip("-") or "run"
