"""Frees costs of their unit and offset, in ways that one wild cost cannot upset."""

from typing import NamedTuple

import numpy as np

from mecbo.typing import Floats

# A loss of 1 is this many typical deviations above the median, and no loss is larger in size than the cap.
LOSS_UNIT = 0.5
LOSS_CAP = 4.0
# Costs further than this many interdecile ranges outside the deciles are pulled in.
FENCE = 3.0


def relative_loss(cost: float, recent: Floats) -> float:
    """How much worse than usual `cost` is. `recent` holds the latest costs, this one included."""
    median = float(np.median(recent))
    deviation = _typical_size(recent - median)
    return min(max((cost - median) / (LOSS_UNIT * deviation), -LOSS_CAP), LOSS_CAP) if deviation else 0.0


class Standardised(NamedTuple):
    """Costs as `centre + scale * values`, but for the wild ones."""

    values: Floats
    centre: float
    scale: float


def standardise(costs: Floats) -> Standardised:
    ordered = np.sort(costs)
    outer = (len(costs) + 7) // 10  # at least one on each side, once there are three
    low, high = ordered[outer], ordered[-1 - outer]
    reach = FENCE * (high - low or _typical_size(costs - low))
    tamed = np.clip(costs, low - reach, high + reach)
    span = float(np.ptp(tamed))
    if not span:
        return Standardised(np.zeros_like(costs), float(tamed[0]), 0.0)
    # Dividing first keeps the squares of tiny costs from underflowing.
    unit = (tamed - low) / span
    mean, deviation = float(unit.mean()), float(unit.std())
    return Standardised((unit - mean) / deviation, float(low) + span * mean, span * deviation)


def _typical_size(deviations: Floats) -> float:
    """The lower median of the sizes that are not zero, so that repeated costs leave a scale."""
    sizes = np.sort(np.abs(deviations[deviations != 0]))
    return float(sizes[(sizes.size - 1) // 2]) if sizes.size else 0.0
