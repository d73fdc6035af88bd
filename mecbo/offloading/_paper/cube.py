"""Powers and frequencies as points of the unit cube.

A point is the paper's x: M powers, then M frequencies.
"""

import numpy as np

from mecbo.offloading._space import Space
from mecbo.typing import Floats, Ints, Mask

# A value outside today's range keeps its place up to this many ranges away.
OUTSIDE = 10.0


class Cube:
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
