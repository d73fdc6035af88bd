"""The tasks that have been sent and not yet answered, and the clock that they run by."""

from collections import Counter, OrderedDict
from typing import NamedTuple

from mecbo.tasks._definition import LOCAL
from mecbo.typing import Json

MOST_IN_FLIGHT = 50_000
_LEAST_PATIENCE_S = 60.0
_PATIENCE = 10.0  # times the longest recent wait for an answer
_LONGEST_KEPT = 0.999  # for each answer
_CLOCK_RESET_S = 60.0


class Sent(NamedTuple):
    time_s: float
    target: str
    device: str


class InFlight:
    """Open suggestions by slot, oldest first.

    A task stops counting once it is answered or given up: after `timeout_s`, or without one after ten times the longest
    recent wait and at least a minute. Beyond 50,000, the oldest is given up.

    The clock follows the contexts' `time_s`, but never runs backwards, and is past the end of every answered task. A
    time that is over a minute behind it is taken for a clock that was reset.
    """

    def __init__(self) -> None:
        self.tasks: OrderedDict[int, Sent] = OrderedDict()
        self.clock_s: float | None = None
        self._offset_s = 0.0
        self._longest_s = 0.0
        self._timed_out = [0, -1]  # the span of slots whose silent tasks ran into `timeout_s`
        self._counts: Counter[str | tuple[str]] = Counter()

    def now(self, context: Json) -> float:
        """When a task with this context arrives, in seconds since the first did."""
        return 0.0 if self.clock_s is None else max(context.get("time_s", 0.0) + self._offset_s, self.clock_s)

    def counts(self, targets: list[str], context: Json, timeout_s: float | None) -> list[int]:
        """The tasks in flight on each target as this one arrives. On `local`, those of its own device."""
        counts, device = self._counts, context.get("device", "")
        if stale := self._stale(self.now(context), timeout_s):
            counts = counts - Counter(_place(*self.tasks[slot][1:]) for slot in stale)
        return [counts.get((device,) if target == LOCAL else target, 0) for target in targets]

    def held(self, targets: list[str], device: str) -> list[int]:
        """As `counts`, at the clock's present time."""
        return [self._counts.get(_place(target, device), 0) for target in targets]

    def totals(self) -> Counter[str]:
        """By target, with all devices' `local` together."""
        totals: Counter[str] = Counter()
        for place, count in self._counts.items():
            totals[place if isinstance(place, str) else LOCAL] += count
        return totals

    def add(self, slot: int, context: Json, target: str, timeout_s: float | None) -> dict[int, Sent]:
        """Returns the tasks that were given up meanwhile."""
        now, given = self.now(context), context.get("time_s", 0.0)
        if self.clock_s is None or now - (given + self._offset_s) > _CLOCK_RESET_S:
            self._offset_s = now - given
        self.clock_s = now
        given_up = {each: self._pop(each) for each in self._stale(now, timeout_s)}
        if given_up:
            self._timed_out = [self._timed_out[0] if timeout_s else max(given_up) + 1, max(given_up)]
        self.tasks[slot] = sent = Sent(now, target, context.get("device", ""))
        self._counts[_place(target, sent.device)] += 1
        return given_up

    def close(self, slot: int, delay_s: float = 0.0) -> Sent | None:
        """None if it had been given up."""
        if slot not in self.tasks or self.clock_s is None:
            return None
        sent = self._pop(slot)
        # One absurd delay must not end all other tasks.
        self.clock_s = max(self.clock_s, sent.time_s + min(delay_s, self._patience_s / 2))
        self._longest_s = max(self._longest_s * _LONGEST_KEPT, self.clock_s - sent.time_s)
        return sent

    def was_timed_out(self, slot: int) -> bool:
        """Of a task that has had no feedback yet: whether it was given up at `timeout_s`."""
        return slot not in self.tasks and self._timed_out[0] <= slot <= self._timed_out[1]

    def save(self) -> Json:
        tasks = [[slot, *sent] for slot, sent in self.tasks.items()]
        times = {"clock_s": self.clock_s, "offset_s": self._offset_s, "longest_s": self._longest_s}
        return {"tasks": tasks, "timed_out": list(self._timed_out), **times}

    def load(self, state: Json) -> None:
        self.tasks = OrderedDict((slot, Sent(*sent)) for slot, *sent in state["tasks"])
        self.clock_s, self._offset_s, self._longest_s = state["clock_s"], state["offset_s"], state["longest_s"]
        self._timed_out = list(state["timed_out"])
        self._counts = Counter(_place(sent.target, sent.device) for sent in self.tasks.values())

    @property
    def _patience_s(self) -> float:
        return max(_LEAST_PATIENCE_S, _PATIENCE * self._longest_s)

    def _stale(self, now: float, timeout_s: float | None) -> list[int]:
        stale: list[int] = []
        before, spare = now - (timeout_s or self._patience_s), MOST_IN_FLIGHT - len(self.tasks)
        for slot, sent in self.tasks.items():
            if sent.time_s > before and spare + len(stale) > 0:
                break
            stale.append(slot)
        return stale

    def _pop(self, slot: int) -> Sent:
        sent = self.tasks.pop(slot)
        place = _place(sent.target, sent.device)
        self._counts[place] -= 1
        if not self._counts[place]:
            self._counts.pop(place)
        return sent


def _place(target: str, device: str) -> str | tuple[str]:
    return (device,) if target == LOCAL else target
