"""The queues at the nodes, kept in slot order however the feedback arrives.

N   nodes
g   (N,) the work that a slot left unserved: A·x + arrivals
q   (N,) the backlog
"""

from collections.abc import Callable

import numpy as np

from mecbo._core.controller import PENDING_WINDOW
from mecbo.saddle._arrays import StatePart, finite, reindex
from mecbo.typing import Floats, Ints, Json

# Advances a learner's virtual queues, in place, by one slot's unserved work.
Advance = Callable[[Floats, Floats, int], None]


class Queues(StatePart):
    """Row 0 is the backlog, q ← [q + g]⁺. The other rows are a learner's virtual queues.

    Slots behind one that is unanswered stay open, and are replayed in order. An unanswered slot stands there
    as a guess until its feedback comes, or until it is so old that the guess is final.
    """

    def __init__(self, start: Floats, advance: Advance) -> None:
        self._advance = advance
        self.settled = start
        self.settled_slot = -1
        self.open: dict[int, Json] = {}
        self.now = start

    def record(self, slot: int, unserved: Floats, measured: Floats | None, guesses: dict[int, Floats]) -> None:
        """Enter a slot that is not settled, with guesses for earlier ones. `measured` is NaN where not known."""
        entry = {"unserved": unserved, "measured": measured, "final": True}
        if not guesses and not self.open:
            self.now = self.settled = self._step(self.settled, slot, entry)
            self.settled_slot = slot
            return
        for earlier, guess in guesses.items():
            if self.lacks(earlier):
                self.open[earlier] = {"unserved": guess, "measured": None, "final": False}
        self.open[slot] = entry
        slots = sorted(self.open)
        for place, first in enumerate(slots):
            if not self.open[first]["final"] and len(slots) - place <= PENDING_WINDOW:
                break
            self.settled, self.settled_slot = self._step(self.settled, first, self.open.pop(first)), first
        self.now = self._replay(self.open)

    def amend(self, surprise: Floats) -> None:
        """Correct the guess for a settled slot, whose feedback has come after all."""
        self.settled = np.maximum(self.settled + surprise, 0)
        self.now = self._replay(self.open)

    def adjust(self, factor: float, lift: Floats | float = 0.0) -> None:
        """Scale the virtual queues, and add to them."""
        self.settled = np.vstack([self.settled[:1], finite(self.settled[1:] * factor + lift)])
        self.now = self._replay(self.open)

    def lacks(self, slot: int) -> bool:
        return slot > self.settled_slot and slot not in self.open

    def ahead(self, guesses: dict[int, Floats]) -> Floats:
        """The queues as they would be after these slots too."""
        if not guesses:
            return self.now
        return self._replay(self.open | {slot: {"unserved": g, "measured": None} for slot, g in guesses.items()})

    def change(self, nodes: Ints, start: Floats) -> None:
        self.settled = reindex(self.settled, nodes, start)
        for entry in self.open.values():
            entry["unserved"] = reindex(entry["unserved"], nodes)
            if entry["measured"] is not None:
                entry["measured"] = reindex(entry["measured"], nodes, np.nan)
        self.now = self._replay(self.open)

    def _replay(self, entries: dict[int, Json]) -> Floats:
        queues = self.settled
        for slot in sorted(entries):
            queues = self._step(queues, slot, entries[slot])
        return queues

    def _step(self, before: Floats, slot: int, entry: Json) -> Floats:
        queues, unserved = before.copy(), entry["unserved"]
        backlog = np.maximum(before[0] + unserved, 0)
        if entry["measured"] is not None:
            measured = np.where(np.isnan(entry["measured"]), backlog, entry["measured"])
            unserved, backlog = unserved + (measured - backlog), measured
        queues[0] = backlog
        self._advance(queues[1:], unserved, slot)
        return queues
