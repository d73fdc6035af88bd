"""The slots that the GP holds, and their form as its inputs. Shapes: n slots and M devices."""

from typing import NamedTuple

import numpy as np

from mecbo.offloading._paper.cube import Cube, knob_rows, knobs_in_use
from mecbo.offloading._space import Lineage
from mecbo.typing import Floats, Ints


class Slots(NamedTuple):
    """Slots in the caller's own units, so that they outlast a change of ranges. What is not known is NaN."""

    slot: Ints  # (n,)
    target: Ints  # (n, M), −1 for a device that took no part or used a station that is gone
    values: Floats  # (n, 2M): powers, then frequencies
    sizes: Floats  # (n, 2M): bits, then cycles
    cost: Floats  # (n,), per device that took part

    @classmethod
    def none(cls, devices: int) -> "Slots":
        knobs = np.empty((0, 2 * devices))
        return cls(np.empty(0, np.intp), np.empty((0, devices), np.intp), knobs, knobs, np.empty(0))

    @classmethod
    def one(cls, slot: int, target: Ints, values: Floats, sizes: Floats, cost: float = np.nan) -> "Slots":
        return cls(np.array([slot]), target[None], values[None], sizes[None], np.array([cost]))

    def followed_by(self, *others: "Slots") -> "Slots":
        return Slots(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def latest(self, count: int) -> "Slots":
        """By slot, whatever the order in which they came."""
        kept = np.argsort(self.slot, kind="stable")[-count:]
        return Slots._make(part[kept] for part in self)

    def carried(self, lineage: Lineage, old: Cube, new: Cube) -> "Slots":
        """The same slots under a changed problem, as if each newcomer had done all along what its peer did."""
        origin, peer = (knob_rows(rows, lineage.old_devices) for rows in (lineage.device, lineage.peer))
        target = np.where(self.target >= 0, lineage.target_now[self.target], -1)[:, lineage.peer]
        values = np.where(origin >= 0, self.values[:, peer], new.from_unit(old.to_unit(self.values)[:, peer]))
        return Slots(self.slot, target, values, np.where(origin >= 0, self.sizes[:, peer], np.nan), self.cost)

    def inputs(self, cube: Cube) -> Floats:
        """(n, 5M + 1): the paper's z, laid out as `_kernel` reads it. Time counts from the last row."""
        points = cube.to_unit(self.values)
        # A knob that was not in use may have been reported as anything, 0 included.
        points = np.where(knobs_in_use(self.target), points, np.clip(points, 0, cube.free))
        points = np.where(np.isnan(points), cube.free / 2, points)
        logs = np.log1p(self.sizes)
        usual = np.nansum(logs, axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1)
        return np.column_stack([points, self.target, np.nan_to_num(logs - usual), self.slot - self.slot[-1]])
