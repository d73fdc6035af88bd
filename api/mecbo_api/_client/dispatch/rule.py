"""The local rule, which decides when the controller does not."""

import itertools
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Collection
from weakref import WeakSet

from mecbo import InvalidInput
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_api._client.dispatch.task import Task

_SHUNNED_S = 5.0
_SETTINGS_KEPT = 32


class LocalRule:
    """The target with the fewest of this dispatcher's tasks in flight, and of those the one unused for longest.

    A target that is withheld, that is full, or whose last task failed in the past 5 s is a last resort.
    Knobs take the setting that the controller chose most often there of late, or else their middle values.
    """

    def __init__(self, problem: TasksProblem) -> None:
        space = problem.space
        usable = {name: n for name, n in space.target_index.items() if space.usable[n]}
        self.targets = list(usable)
        self._capacity = {name: space.capacity[n] for name, n in usable.items()}
        self._middle = {name: space.decision(n, space.middle[n])["knobs"] for name, n in usable.items()}
        self._settings: dict[str, deque[tuple]] = {name: deque(maxlen=_SETTINGS_KEPT) for name in usable}
        # Weak, so that a task which is dropped without being ended does not count for ever.
        self._in_flight: dict[str, WeakSet[Task]] = {name: WeakSet() for name in usable}
        self._failed_at = dict.fromkeys(usable, -math.inf)
        self._last_turn = dict.fromkeys(usable, -1)
        self._turns = itertools.count()
        self._lock = threading.RLock()  # the garbage collector may end a task at any moment

    def open_targets(self, context: Json) -> list[str]:
        closed = context.get("unavailable", ())
        if not isinstance(closed, list | tuple):
            raise InvalidInput("unavailable", f"must be a list of targets, not {quote(closed)}")
        return [name for name in self.targets if name not in closed]

    def decide(self, context: Json, withheld: Collection[str]) -> Json:
        now = time.monotonic()

        def rank(name: str) -> tuple[bool, bool, bool, int, int]:
            count, is_failing = len(self._in_flight[name]), now < self._failed_at[name] + _SHUNNED_S
            return name in withheld, count >= self._capacity[name], is_failing, count, self._last_turn[name]

        with self._lock:
            target = min(self.open_targets(context), key=rank)
            self._last_turn[target] = next(self._turns)
            usual = Counter(self._settings[target]).most_common(1)
        return {"target": target, "knobs": dict(usual[0][0]) if usual else self._middle[target]}

    def fit(self, decision: Json) -> Json:
        """With just the knobs that the program has there. The controller's problem may have others, or fewer."""
        target, given = decision["target"], decision["knobs"]
        return {"target": target, "knobs": {name: given.get(name, each) for name, each in self._middle[target].items()}}

    def begin(self, task: Task) -> None:
        with self._lock:
            self._in_flight[task.target].add(task)
            if not task.fallback:
                self._settings[task.target].append(tuple(task.knobs.items()))

    def end(self, target: str, task: Task) -> None:
        with self._lock:
            self._in_flight[target].discard(task)
            if task.outcome != "unmeasured":
                self._failed_at[target] = -math.inf if task.outcome == "ok" else time.monotonic()
