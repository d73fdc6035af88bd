"""Frees knobs and costs of their units: knobs as points of the unit cube, costs as losses or standard scores.

M   devices
x   (2M,) a point: M powers, then M frequencies, each from 0 at its `min` to 1 at its `max`

Costs are scaled by medians and deciles, which one outlier cannot move.
"""

from typing import NamedTuple

import numpy as np

from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints, Mask

# A value outside today's range keeps its place up to this many ranges away.
OUTSIDE = 10.0

# A loss of 1 is this many typical deviations above the median, and no loss is larger in size than the cap.
LOSS_UNIT = 0.5
LOSS_CAP = 4.0
# Costs further than this many interdecile ranges outside the deciles are pulled in.
FENCE = 3.0


class UnitCube:
    """Maps watts and hertz to points x, and back. `free` marks the knobs that are not pinned."""

    def __init__(self, space: Space) -> None:
        self.low = np.concatenate([space.power.low, space.cpu.low])
        self.high = np.concatenate([space.power.high, space.cpu.high])
        self.free = self.high > self.low
        self._span = np.where(self.free, self.high - self.low, self.high)
        count = len(space.devices)
        self.levels = space.power.levels | {count + m: levels for m, levels in space.cpu.levels.items()}
        self._unit_levels = {d: (levels - self.low[d]) / self._span[d] for d, levels in self.levels.items()}

    def to_unit(self, values: Floats) -> Floats:
        """A pinned knob lies at 0."""
        return np.clip((values - self.low) / self._span, -OUTSIDE, 1 + OUTSIDE)

    def from_unit(self, points: Floats) -> Floats:
        """Exact at both ends of a range."""
        return np.where(self.free & (points == 1), self.high, self.low + points * self._span)

    def snap(self, points: Floats) -> Floats:
        """The nearest permitted points."""
        snapped = np.clip(points, 0, self.free)
        for d, levels in self._unit_levels.items():
            snapped[..., d] = levels[np.abs(snapped[..., d, None] - levels).argmin(axis=-1)]
        return snapped

    def dither(self, point: Floats, rng: np.random.Generator) -> Floats:
        """A permitted point that is `point` on average, where that lies in range."""
        rounded = np.clip(point, 0, self.free)
        for d, levels in self._unit_levels.items():
            rank = np.interp(rounded[d], levels, np.arange(len(levels)))
            rounded[d] = levels[int(rank) + (rng.random() < rank % 1)]
        return rounded


def knobs_in_use(target: Ints) -> Mask:
    """Power where a task is offloaded, and frequency where it is local."""
    return np.concatenate([target > 0, target == 0], axis=-1)


def knob_rows(device_rows: Ints, devices: int) -> Ints:
    """The places of these devices' knobs in a point over `devices` devices. −1 stays −1."""
    return np.concatenate([device_rows, np.where(device_rows >= 0, device_rows + devices, -1)])


def relative_loss(cost: float, recent: Floats) -> float:
    """How much worse than usual `cost` is. `recent` holds the latest costs, this one included."""
    median = float(np.median(recent))
    deviation = _typical_size(recent - median)
    return min(max((cost - median) / (LOSS_UNIT * deviation), -LOSS_CAP), LOSS_CAP) if deviation else 0.0


class Standardised(NamedTuple):
    """Costs as `centre + scale * values`, but for outliers."""

    values: Floats
    centre: float
    scale: float


def standardise(costs: Floats) -> Standardised:
    ordered = np.sort(costs)
    outer = (len(costs) + 7) // 10  # at least one on each side, once there are three
    low, high = ordered[outer], ordered[-1 - outer]
    reach = FENCE * (high - low or _typical_size(costs - low))
    clipped = np.clip(costs, low - reach, high + reach)
    span = float(np.ptp(clipped))
    if not span:
        return Standardised(np.zeros_like(costs), float(clipped[0]), 0.0)
    # Dividing first keeps the squares of tiny costs from underflowing.
    unit = (clipped - low) / span
    mean, deviation = float(unit.mean()), float(unit.std())
    return Standardised((unit - mean) / deviation, float(low) + span * mean, span * deviation)


def _typical_size(deviations: Floats) -> float:
    """The lower median of the sizes that are not zero, so that repeated costs leave a scale."""
    sizes = np.sort(np.abs(deviations[deviations != 0]))
    return float(sizes[(sizes.size - 1) // 2]) if sizes.size else 0.0
