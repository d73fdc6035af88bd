"""Rare events, and what they add to a task's mean cost on each link."""

import numpy as np

from mecbo._bayes.failures import Tails
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Json

_LINK_MEMORY = 0.3  # of a target's: a bad link is one device's to retry, so it is forgiven sooner
_NEGLIGIBLE = 1e-3


class Events:
    """The mean size of events per task: Σ size / (tasks + prior count), with both sums fading.

    It is pooled over a target's devices. A link whose own mean is worse keeps that, which leaves room for one bad link.
    """

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._target, self._targets = space.links.target, len(space.targets)
        self._tails = Tails(self._targets + len(self._target) + 1)  # the last row takes links that are not permitted
        self._link_rows = np.append(self._targets + np.arange(len(self._target)), len(self._tails.count) - 1)
        self._rate = np.where(np.arange(len(self._tails.count)) < self._targets, 1, 1 / _LINK_MEMORY) / h.spike_memory
        self._kept = np.exp(-self._rate)

    @property
    def any(self) -> bool:
        return bool(self._tails.total.max() > _NEGLIGIBLE)

    @property
    def totals(self) -> Floats:
        """For each target."""
        return self._tails.total[: self._targets]

    @property
    def by_target(self) -> Floats:
        return self._tails.mean[: self._targets]

    @property
    def by_link(self) -> Floats:
        mean = self._tails.mean
        return np.maximum(mean[self._target], mean[self._targets : -1])

    def by_link_with(self, sizes: Floats, scale: Floats) -> Floats:
        """As if `sizes` (T,) were added to the targets' totals, and then scaled by target."""
        tails = self._tails
        pooled = np.maximum(self.totals + sizes, 0) / (tails.count[: self._targets] + tails.PRIOR_COUNT)
        return np.maximum(pooled[self._target], tails.mean[self._targets : -1]) * scale[self._target]

    def observe(self, tasks: Tasks, sizes: Floats | None = None) -> None:
        """`sizes` (n,) is zero for most tasks."""
        tails, rows = self._tails, np.concatenate([tasks.target, self._link_rows[tasks.link]])
        tails.count += np.bincount(rows, minlength=len(tails.count))
        if sizes is not None:
            sums = np.bincount(rows, np.tile(sizes, 2))
            for row in sums.nonzero()[0].tolist():
                tails.count[row] -= 1  # it is counted again with its size
                tails.observe(row, sums[row])

    def amend(self, sizes: Floats) -> None:
        """Add these to the targets' totals, (T,)."""
        self.totals[:] = np.maximum(self.totals + sizes, 0)

    def rescale(self, factor: float) -> None:
        self._tails.total *= factor

    def fade(self, slots: int) -> None:
        self._tails.fade(self._kept if slots == 1 else np.exp(-self._rate * slots))

    def inherit(self, old: "Events", lineage: Lineage) -> None:
        self._tails = old._tails
        self._tails.carry_over(np.r_[lineage.target, np.where(lineage.link < 0, -1, old._targets + lineage.link), -1])

    def save(self) -> Json:
        return self._tails.save()

    def load(self, state: Json) -> None:
        self._tails.load(state)
