"""How the parts of a changed problem descend from those of the one before."""

from functools import cached_property

import numpy as np

from mecbo.offloading._space import Space
from mecbo.typing import Ints


class Lineage:
    """Rows and columns of the old problem, for each device and target of the new. −1 marks what is new."""

    def __init__(self, old: Space, new: Space) -> None:
        self.old_devices = len(old.devices)
        self.device = np.array([old.device_index.get(name, -1) for name in new.devices])
        self.target = np.array([old.target_index.get(name, -1) for name in new.targets])
        self.target_now = np.array([new.target_index.get(name, -1) for name in old.targets])
        """The other way round: each old target's column in the new problem."""
        self._old, self._new = old, new

    @cached_property
    def peer(self) -> Ints:
        """A device itself; for a newcomer, the old device whose ranges are most like its own."""
        peer, known, wanted = self.device.copy(), _log_ranges(self._old), _log_ranges(self._new)
        for m in (self.device < 0).nonzero()[0]:
            peer[m] = np.abs(known - wanted[m]).sum(axis=1).argmin()
        return peer


def _log_ranges(space: Space) -> np.ndarray:
    return np.log(np.column_stack([space.power.low, space.power.high, space.cpu.low, space.cpu.high]))
