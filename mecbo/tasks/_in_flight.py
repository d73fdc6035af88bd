"""The tasks that have been sent and not yet answered, and the clock that they run by."""

from collections import Counter, OrderedDict
from typing import NamedTuple

from mecbo.tasks._definition import LOCAL
from mecbo.typing import Json

MOST_IN_FLIGHT = 50_000
_LEAST_PATIENCE_S, _FIRST_PATIENCE_S = 60.0, 900.0
_PATIENCE = 10.0  # times the longest recent wait for an answer
_LONGEST_KEPT = 0.999  # for each answer
_NEAR_S, _LONGEST_LULL_S = 60.0, 1e7
_MOST_CLOCKS = 16


class Sent(NamedTuple):
    time_s: float
    target: str
    device: str


class InFlight:
    """Open suggestions by slot, oldest first.

    A task stops counting once it is answered or given up: after `timeout_s`, or without one after ten times the longest
    recent wait and at least a minute, or 15 until a first answer has come. Beyond 50,000, the oldest is given up.

    The clock follows the contexts' `time_s`, but never runs backwards, and is past the end of every answered task. A
    time that is over a minute behind it, or months ahead, is taken to be from another clock: one that was reset, or
    another device's. The latest 16 such clocks are remembered.
    """

    def __init__(self) -> None:
        self.tasks: OrderedDict[int, Sent] = OrderedDict()
        self.clock_s: float | None = None
        self._clocks: list[list[float]] = []  # last used first: what each first showed, and this one's time then
        self._longest_s: float | None = None
        self._timed_out = [0, -1]  # the span of slots whose silent tasks ran into `timeout_s`
        self._counts: Counter[str | tuple[str]] = Counter()

    def now(self, context: Json) -> float:
        """When a task with this context arrives, in seconds since the first did."""
        return self._read(context.get("time_s", 0.0))[0]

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
        now, clock = self._read(context.get("time_s", 0.0))
        if self._clocks[:1] != [clock]:
            self._clocks = [clock, *(each for each in self._clocks if each is not clock)][:_MOST_CLOCKS]
        self.clock_s = now
        given_up = {}
        if stale := self._stale(now, timeout_s):
            given_up = {each: self._pop(each) for each in stale}
            self._timed_out = [self._timed_out[0] if timeout_s else max(given_up) + 1, max(given_up)]
        self.tasks[slot] = sent = Sent(now, target, context.get("device", ""))
        self._counts[_place(target, sent.device)] += 1
        return given_up

    def close(self, slot: int, delay_s: float = 0.0) -> Sent | None:
        """None if it had been given up."""
        # One absurd delay must not end all other tasks, or keep lost ones for ever.
        waited_s, sent = min(delay_s, self._patience_s), None
        if slot in self.tasks and self.clock_s is not None:
            sent = self._pop(slot)
            self.clock_s = max(self.clock_s, sent.time_s + min(delay_s, self._patience_s / 2))
            waited_s = self.clock_s - sent.time_s
        self._longest_s = max((self._longest_s or 0.0) * _LONGEST_KEPT, waited_s)
        return sent

    def was_timed_out(self, slot: int) -> bool:
        """Of a task that has had no feedback yet: whether it was given up at `timeout_s`."""
        return slot not in self.tasks and self._timed_out[0] <= slot <= self._timed_out[1]

    def save(self) -> Json:
        tasks = [[slot, *sent] for slot, sent in self.tasks.items()]
        times = {"clock_s": self.clock_s, "clocks": list(self._clocks), "longest_s": self._longest_s}
        return {"tasks": tasks, "timed_out": list(self._timed_out), **times}

    def load(self, state: Json) -> None:
        self.tasks = OrderedDict((slot, Sent(*sent)) for slot, *sent in state["tasks"])
        self.clock_s, self._clocks, self._longest_s = state["clock_s"], list(state["clocks"]), state["longest_s"]
        self._timed_out = list(state["timed_out"])
        self._counts = Counter(_place(sent.target, sent.device) for sent in self.tasks.values())

    @property
    def _patience_s(self) -> float:
        return _FIRST_PATIENCE_S if self._longest_s is None else max(_LEAST_PATIENCE_S, _PATIENCE * self._longest_s)

    def _read(self, given: float) -> tuple[float, list[float]]:
        """The time, and the caller's clock that tells it: one that is near, or the last used after a lull, or a new."""
        clock_s, lull = self.clock_s or 0.0, None
        for clock in self._clocks:
            now = given - clock[0] + clock[1]
            if abs(now - clock_s) <= _NEAR_S:
                return max(now, clock_s), clock
            if clock is self._clocks[0] and 0 < now - clock_s < _LONGEST_LULL_S:
                lull = now, clock
        return lull or (clock_s, [given, clock_s])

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
