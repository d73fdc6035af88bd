"""A saving, 1 − (mean cost ÷ the baseline's mean cost), and its 95 % interval.

Arrays of shape (G, 2) have a row for each group of consecutive decisions. Column 0 is the controller's arm, and
column 1 the baseline's.
"""

import math
from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats

_LEAST_KEPT = 0.1


class Interval(NamedTuple):
    saving: float
    low: float
    high: float


class CarryOver(NamedTuple):
    """`overlap` is the share of tasks that outlast their block."""

    overlap: float = 0.0
    baseline_heeds_load: bool = False


def saving(cost: float, baseline_cost: float) -> float:
    """Above zero if `cost` is the lower, also where costs are negative."""
    return (baseline_cost - cost) / abs(baseline_cost)


def jackknife(totals: Floats, counts: Floats, largest: Floats) -> Interval | None:
    """Student's interval from the delete-a-group jackknife (Quenouille, 1956; Tukey, 1958), of the log ratio if it can.

    Groups, and not decisions, are taken as independent, so costs may be correlated within one and drift between them.
    Unequal groups count by Satterthwaite's degrees of freedom. A sample of heavy-tailed costs tends to lack the rare
    large ones, and so to understate both mean and variance. Each bound therefore adds one unseen cost to one arm, as
    far above its mean as either arm's `largest` (2,) has been.

    None if the baseline's mean cannot be told from zero, since no share of it can then be stated.
    """
    from scipy.special import stdtrit  # here, so that `import mecbo` stays quick

    sizes = counts.sum(axis=0)
    means, without = totals.sum(axis=0) / sizes, (totals.sum(axis=0) - totals) / (sizes - counts)
    cost, baseline = means.tolist()
    if (without[:, 1] * baseline <= 0).any():
        return None
    weights = counts.sum(axis=1) ** 2
    quantile = stdtrit(max(weights.sum() ** 2 / (weights @ weights) - 1, 1), 0.975)

    def reach(estimates: Floats) -> float:
        return quantile * math.sqrt((len(estimates) - 1) * estimates.var())

    point = saving(cost, baseline)
    if without.min() > 0:
        spread, unseen = reach(np.log(without[:, 0] / without[:, 1])), np.log1p(((largest / means).max() - 1) / sizes)
        up, down = np.minimum(spread + unseen, 100).tolist()
        return Interval(point, 1 - (1 - point) * math.exp(up), 1 - (1 - point) * math.exp(-down))
    if reach(without[:, 1]) >= abs(baseline):
        return None
    spread = reach((without[:, 1] - without[:, 0]) / np.abs(without[:, 1]))
    up, down = (spread + max((largest - means).max(), 0) / sizes / abs(baseline)).tolist()
    return Interval(point, point - up, point + down)


def allow_for(carry_over: CarryOver, interval: Interval, is_ratio: bool) -> Interval:
    """Widens an interval to what blocks too short for their queues cannot show. `is_ratio`: both costs are positive.

    Each arm meets the other's queues, which dilutes their contrast, the log of the ratio, to about 1 − overlap of it.
    A baseline that ignores load may also overload a target, and its blocks end before the queue has grown. One that
    heeds load starts each block by filling the slow targets that the controller left idle, which inflates the contrast.
    So each bound's contrast is scaled by a power of 1 − overlap. The powers are empirical: round values that cover the
    simulator's task families on seeds 0 to 4. No bound crosses zero, since equal arms carry nothing over.
    """
    kept = max(1 - carry_over.overlap, _LEAST_KEPT)
    inwards, outwards = (kept**0.5, kept**-0.25) if carry_over.baseline_heeds_load else (1.0, kept**-2)

    def scaled(bound: float, factor: float) -> float:
        # A loss has no limit, so it is scaled as it is.
        return 1 - (1 - bound) ** factor if is_ratio and 0 < bound <= 1 else bound * factor

    point, low, high = interval
    return Interval(
        point, scaled(low, inwards if low > 0 else outwards), scaled(high, outwards if high > 0 else inwards)
    )
