"""Second chances for unused targets, for links that were hardly tried, and for the levels beside a knob's own.

A belief that is confidently wrong about a target keeps every device away from it, so nothing ever corrects it.
"""

from collections.abc import Sequence

import numpy as np

from mecbo.offloading._space import DecisionArrays, Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.failures import targets_of
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Json, Mask

_DOUBT_PER_SLOT, _MOST_DOUBT = 0.005, 0.5
_BACKOFF = 3.0
_FREE = 1e-9  # a discount that no belief outweighs


class Probes:
    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._h = h
        self.unused_for = np.zeros(len(space.targets), int)  # observations
        self.overdue_after = np.full(len(space.targets), 2 * h.probe_after)
        """How long each may go unused, however dear it seems. Each try then backs off, and real use starts anew."""
        self.tries = np.zeros(len(space.links.target) + 1, int)  # the last place takes links that are not permitted

    def note(self, tasks: Tasks) -> Floats:
        """Returns a variance (T,) for each neglected target now in use, lest its cost be passed off as noise."""
        used = np.bincount(tasks.target, minlength=len(self.unused_for)) > 0
        self.tries[tasks.link] += 1
        neglect = self.unused_for * (used & (self.unused_for > self._h.probe_after))
        self.overdue_after[used & (self.unused_for > self.overdue_after)] *= _BACKOFF
        self.overdue_after[used & (self.unused_for == 0)] = 2 * self._h.probe_after
        self.unused_for = (self.unused_for + 1) * ~used
        return np.minimum(_DOUBT_PER_SLOT * neglect, _MOST_DOUBT)

    def discounts(
        self, space: Space, usable: Mask, awaited: Sequence[Json], patience: float, rng: np.random.Generator
    ) -> dict[int, float]:
        """Factors on a few links' costs. A target that seems r times dearer is tried in 1 / r of its chances.

        `awaited` are the decisions that have had no feedback yet, and may hold a try already.
        """
        discounts = {}
        for target in np.flatnonzero(self.unused_for > self._h.probe_after * patience):
            is_overdue = self.unused_for[target] > self.overdue_after[target] * patience and not any(
                space.targets[target] in targets_of(decision) for decision in awaited
            )
            if is_overdue or rng.random() < self._h.probe_chance:
                links = np.flatnonzero(usable & (space.links.target == target))
                if links.size and is_overdue:
                    discounts[int(links[(self.tries[links] + rng.random(links.size)).argmin()])] = _FREE
                elif links.size:
                    discounts[int(links[rng.integers(links.size)])] = 1 - rng.random()
        if self.tries.max() > self._h.probe_after * patience and rng.random() < self._h.probe_chance:
            links = np.flatnonzero(usable & (self.tries[:-1] < self._h.least_tries) & (space.links.target > 0))
            if links.size:
                discounts[int(links[rng.integers(links.size)])] = 1 - rng.random()
        return discounts

    def change(self, lineage: Lineage) -> None:
        self.unused_for = np.where(lineage.target < 0, 0, self.unused_for[lineage.target])
        self.overdue_after = np.append(self.overdue_after, 2 * self._h.probe_after)[lineage.target]
        self.tries = np.append(np.where(lineage.link < 0, 0, self.tries[lineage.link]), 0)

    def save(self) -> Json:
        return {"unused_for": self.unused_for, "overdue_after": self.overdue_after.copy(), "tries": self.tries.copy()}

    def load(self, state: Json) -> None:
        self.unused_for, self.tries = state["unused_for"], state["tries"]
        self.overdue_after = state["overdue_after"].copy()

    def try_next_level(self, space: Space, played: DecisionArrays, rng: np.random.Generator) -> None:
        """Now and then, move one device's knob a level up or down. Draws alone move too little to reach the next."""
        if not (space.cpu.levels or space.power.levels) or rng.random() > self._h.probe_chance:
            return
        m = int(rng.integers(len(played.target)))
        knob, values = (space.power, played.power_w) if played.target[m] > 0 else (space.cpu, played.cpu_hz)
        if (levels := knob.levels.get(m)) is not None:
            values[m] = levels[np.clip(levels.searchsorted(values[m]) + rng.choice([-1, 1]), 0, len(levels) - 1)]
