"""The clock of a discrete-event simulation, and the job that passes through a server."""

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import Any


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()

    def at(self, time_s: float, action: Callable[[Any], None], argument: Any = None) -> None:
        heappush(self._events, (time_s, next(self._order), action, argument))

    def run_until(self, time_s: float) -> None:
        events = self._events
        while events and events[0][0] <= time_s:
            self.now, _, action, argument = heappop(events)
            action(argument)
        self.now = time_s


@dataclass(slots=True, eq=False)
class Job:
    """`work_s` on an idle worker. A server drops it at `deadline_s`, or else calls `done` with the time of its end."""

    work_s: float
    deadline_s: float
    done: Callable[[float], None] | None = None
