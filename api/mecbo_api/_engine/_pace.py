"""Quick controllers take their steps one at a time.

NumPy lets go of the interpreter dozens of times in a step. Steps on many threads would pass it round at each of
those, which costs a third as much again as the steps themselves.
"""

import threading
import time

# A step that takes longer is not waited for.
_SLOW_S = 0.05
# For this many steps after a slow one, a controller runs beside the others. One that refits does so in few of them.
_SLOW_STEPS = 100


class Pace:
    """One for each controller. Its steps run inside `with`."""

    _lock = threading.Lock()
    _locked_at = 0.0

    def __init__(self) -> None:
        self._slow_for = 0
        self._has_lock = False
        self._started = 0.0

    def __enter__(self) -> None:
        self._has_lock = not self._slow_for and self._lock.acquire(blocking=False)
        while not (self._slow_for or self._has_lock) and time.monotonic() - Pace._locked_at < _SLOW_S:
            self._has_lock = self._lock.acquire(timeout=_SLOW_S)
        self._started = time.monotonic()
        if self._has_lock:
            Pace._locked_at = self._started

    def __exit__(self, *_: object) -> None:
        if self._has_lock:
            self._lock.release()
        self._slow_for = _SLOW_STEPS if time.monotonic() - self._started > _SLOW_S else max(self._slow_for - 1, 0)
