"""What a controller's answer looks like to the dispatcher, wherever the controller runs, and the tally of the rest."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from mecbo.typing import Json
from mecbo_api._client.outbox import log

_WARN_EVERY_S = 10.0


class Advice(NamedTuple):
    """A controller's `decision`, or the `trouble` that kept it from giving one.

    `report` takes what the local rule did instead, if anything, and the feedback, from any thread. It never raises.
    """

    decision: Json | None
    trouble: str = ""
    report: Callable[[Json | None, Json], None] = lambda instead, feedback: None


def drained(controls: Iterable[Json]) -> set[str]:
    return {each["target"] for each in controls if each["action"] == "drain"}


class Tally:
    """Counts events. Each kind is logged at most every 10 s, since there may be hundreds a second."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._warned_at: dict[str, float] = {}
        self._lock = threading.RLock()  # the garbage collector may end a task at any moment

    def add(self, kind: str, warning: str = "") -> None:
        with self._lock:
            self.counts[kind] += 1
            now = time.monotonic()
            if not warning or now < self._warned_at.get(kind, -math.inf) + _WARN_EVERY_S:
                return
            self._warned_at[kind] = now
        log.warning("%s (%s so far: %d)", warning, kind, self.counts[kind])

    def drop(self, reason: object) -> None:
        self.add("dropped", f"A task's feedback was dropped. {reason}")
