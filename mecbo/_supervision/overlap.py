"""How far tasks outlast the holdout's blocks, and so meet the other arm's tasks in the queues."""

import numpy as np

from mecbo._supervision.holdout import Cell
from mecbo.typing import Json

_TOLERATED = 1 / 30  # of the controller's tasks


class Overlap:
    """A task's lag is the number of decisions made while it ran. With a lag of ℓ, in a block of L, its chance of
    outlasting the block is min(ℓ/L, 1). Nothing is known of a kind whose suggestions are not followed.
    """

    def __init__(self) -> None:
        self._latest: tuple[int, float] | None = None  # a decision's number and time
        self._sums = np.zeros((2, 2))  # by arm, its tasks and their chances
        self._lately = 0.0  # the controller's mean chance, over about a block

    def follow(self, number: int, time_s: float) -> None:
        self._latest = number, time_s

    def close(self, cell: Cell, time_s: float, delay_s: float | None) -> None:
        """Of a task that began at `time_s`. If its feedback was held back, only `delay_s` of the wait counts."""
        if self._latest is None:
            return
        lag, waited_s = float(self._latest[0] - cell.number), self._latest[1] - time_s
        if delay_s is not None and delay_s < waited_s:
            lag *= delay_s / waited_s
        chance = min(lag / cell.length, 1.0)
        self._sums[int(cell.is_baseline)] += 1, chance
        if not cell.is_baseline:
            self._lately += (chance - self._lately) / cell.length

    @property
    def share(self) -> float:
        """Of the tasks so far that outlasted their block, in the arm where that is higher."""
        return max(chances / max(tasks, 1) for tasks, chances in self._sums.tolist())

    @property
    def needs_longer_blocks(self) -> bool:
        """By the controller's tasks alone: a baseline that overloads a target would lengthen its blocks without end."""
        return self._lately > _TOLERATED

    def save(self) -> Json | None:
        return self._latest and {"latest": list(self._latest), "sums": self._sums.copy(), "lately": self._lately}

    def load(self, state: Json) -> None:
        self.follow(*state["latest"])
        self._sums, self._lately = state["sums"], state["lately"]
