"""The chance that a task is lost on each link: because its target is down, or because it is flaky."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from mecbo._bayes.failures import LOST_WHEN_DOWN, Outages
from mecbo.offloading._space import Lineage, Space
from mecbo.offloading._structured.design import Tasks
from mecbo.offloading._structured.events import Events
from mecbo.offloading._structured.hyperparameters import Hyperparameters
from mecbo.typing import Floats, Ints, Json, Mask

_ANSWERED_WHEN_DOWN = 1e-4
_LEAST_RATE = 0.005
_KEPT = 0.998  # of the counts of silence, for each slot


class Failures:
    """p = d + (1 − d)·r, for a target that is down with the chance d (`Outages`) and else loses tasks at the rate r.

    A slot with no feedback is evidence against the targets that it used, as far as silence is rarer than usual. So
    feedback that is lost at random changes nothing.
    """

    def __init__(self, h: Hyperparameters, space: Space) -> None:
        self._h, self._space = h, space
        self.outages, self.rates = Outages(len(space.targets)), Events(h, space)
        self.slots, self.silent = 5.0, 1.0
        self.time, self.counted_until = 0, -1  # the latest, and the last slot whose silence has been counted
        self.seen = False

    def unanswered(self, overdue: Sequence[tuple[int, int, Json]]) -> list:
        """From each overdue suggestion's slot, time and decision: the silences that have not been counted yet."""
        return [[slot, time, targets_of(decision)] for slot, time, decision in overdue if slot > self.counted_until]

    def chances(
        self, now: int, silences: list, tries: Sequence[tuple[int, Json]]
    ) -> tuple[Floats, Floats] | tuple[None, None]:
        """Two of (L,), or None if nothing has ever failed. `tries` has each open suggestion's time and decision.

        In the second, an outage is discounted by the value of finding out that it has ended.
        """
        if not (self.seen or silences):
            return None, None
        ahead = copy.copy(self)
        ahead.outages = copy.copy(self.outages)
        ahead.outages.table = self.outages.table.copy()
        ahead.count_silences(silences)
        for time, decision in tries:
            ahead._note_tries(self._known(targets_of(decision)), time)
        down = np.array([ahead.outages.chance(now), ahead.outages.risk(now, self._h.foresight)])
        plain, hopeful = 1 - (1 - down[:, self._space.links.target]) * (1 - np.minimum(self.rates.by_link, 1))
        return plain, hopeful

    def count_silences(self, silences: list) -> None:
        for slot, time, targets in silences:
            if slot > self.counted_until:
                self.counted_until = slot
                self.note_silence(time, targets)

    def note_silence(self, time: int, names: Sequence[str]) -> None:
        """The likeliest target takes the blame first, and explains it away for the rest.

        Blamed alike, targets that are always used together would be shunned alike, and nothing would tell them apart.
        """
        targets, usual = self._known(names), min(max(self.silent / self.slots, 0.01), 0.9)
        down = self.outages.chance(time)
        self.slots, self.silent = _KEPT * self.slots + 1, _KEPT * self.silent + float(np.prod(1 - down[targets]))
        others_up = 1.0
        for target in targets[np.lexsort((targets == 0, -down[targets].round(2)))].tolist():
            others_up *= 1 - self.outages.observe(target, time, 1 - (1 - usual) * others_up, LOST_WHEN_DOWN)
        self._note_tries(targets, time)
        self.seen, self.time = True, max(self.time, time)

    def observe(self, time: int, tasks: Tasks, lost: Mask, live: bool) -> None:
        """Bayes' rule for each target in use. A loss that an outage explains teaches nothing of flakiness."""
        count, failed = np.bincount(tasks.target), np.bincount(tasks.target, lost)
        targets, rates, down = count.nonzero()[0], self.rates.by_target, np.zeros(len(count))
        for target, n, f in zip(targets.tolist(), count[targets].tolist(), failed[targets].tolist(), strict=True):
            rate = min(max(rates[target], _LEAST_RATE), 0.9)
            odds = f * math.log(LOST_WHEN_DOWN / rate) + (n - f) * math.log(_ANSWERED_WHEN_DOWN / (1 - rate))
            down[target] = self.outages.observe(target, time, 1.0, math.exp(min(max(odds, -30), 20)))
        self._note_tries(targets, time)
        any_failed = bool(np.count_nonzero(failed))
        if time > self.time:
            self.rates.fade(time - self.time)
        self.seen, self.time = self.seen or any_failed, max(self.time, time)
        self.rates.observe(tasks, lost * (1 - down[tasks.target]) if any_failed else None)
        if live:
            self.slots, self.silent = _KEPT * self.slots + 1, _KEPT * self.silent

    def change(self, space: Space, lineage: Lineage) -> None:
        old, self._space, self.rates = self.rates, space, Events(self._h, space)
        self.rates.inherit(old, lineage)
        self.outages.carry_over(lineage.target)

    def save(self) -> Json:
        counts = [self.slots, self.silent, self.time, self.counted_until, self.seen]
        return {"outages": self.outages.table, "rates": self.rates.save(), "counts": counts}

    def load(self, state: Json) -> None:
        self.outages.table = state["outages"]
        self.rates.load(state["rates"])
        self.slots, self.silent, self.time, self.counted_until, self.seen = state["counts"]

    def _note_tries(self, targets: Ints, time: int) -> None:
        self.outages.note_try(targets[self.outages.last_tried[targets] < time], time)

    def _known(self, names: Sequence[str]) -> Ints:
        index = self._space.target_index
        return np.array([index[name] for name in names if name in index], int)


def targets_of(decision: Json) -> list[str]:
    return sorted({action["target"] for action in decision.values()})
