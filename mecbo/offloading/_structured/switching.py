"""When a change of target is worth its `switch_cost`."""

import numpy as np

from mecbo.offloading._problem import OffloadingProblem
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Json


class Switching:
    """A device moves once staying has cost it as much as a move there and back: the rule of ski rental (Karlin et al.,
    1988). Until then a move must pay for itself within the slot. Costs are in the caller's unit.

    Each link's gain is Page's CUSUM (1954) of its improvement on the link in use, in a Thompson sample, so that one
    which is little known gains by its expected improvement: g ← max(0, g + (c(in use) − c)₊ − switch_cost/payback).
    """

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._payback = h.payback
        self.last_target, self.gains = np.full(len(space.devices), -1), np.zeros(len(space.links.target))

    def penalties(self, problem: OffloadingProblem, unanswered: Json | None) -> Floats:
        """What each link is charged, (L,). `unanswered` is a decision that is later than any observed."""
        (device, target, _), last, gains = problem.space.links, self.last_target, self.gains
        if unanswered is not None:
            newest = problem.space.decision_arrays(unanswered).target
            gains, last = gains * (newest == last)[device], np.where(newest < 0, last, newest)
        charge = np.clip(2 * problem.switch_cost - gains, 0, problem.switch_cost)
        return charge * ((last[device] >= 0) & (last[device] != target))

    def observe(self, problem: OffloadingProblem, tasks: Tasks, costs: Floats | None) -> None:
        """`costs` (L,) are needed only where there is a switch cost."""
        last = self.last_target.copy()
        last[tasks.device] = tasks.target
        if costs is not None:
            device, cost = problem.space.links.device, problem.switch_cost
            in_use = tasks.links(problem.space)[device]
            gains = np.clip(self.gains + np.maximum(costs[in_use] - costs, 0) - cost / self._payback, 0, 2 * cost)
            self.gains = np.where(in_use < 0, self.gains, gains) * (last == self.last_target)[device]
        self.last_target = last

    def change(self, lineage: Lineage) -> None:
        renumbered = np.append(lineage.target_now, -1)  # the spare last place maps −1 to −1
        self.last_target = np.where(lineage.device < 0, -1, renumbered[self.last_target[lineage.device]])
        self.gains = np.where(lineage.link < 0, 0, self.gains[lineage.link])

    def save(self) -> Json:
        return {"last_target": self.last_target, "gains": self.gains}

    def load(self, state: Json) -> None:
        self.last_target, self.gains = state["last_target"], state["gains"]
