"""One task, from its decision to its feedback."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, Literal

from mecbo.typing import Json
from mecbo.validation import plain

Outcome = Literal["ok", "timeout", "error", "unmeasured"]


class Task:
    """Where to run (`target`), and with which settings (`knobs`). `fallback` is true if the local rule decided.

    Add what you measure to `metrics`; `delay_s` is filled in unless you do so. Set `outcome` to `"error"` or
    `"timeout"` for a failure that raises nothing, or to `"unmeasured"` if the result says nothing about the target.
    """

    def __init__(self, decision: Json, fallback: bool, report: Callable[["Task", Json], None]) -> None:
        self.target: str = decision["target"]
        self.knobs: Json = dict(decision["knobs"])
        self.fallback = fallback
        self.metrics: dict[str, Any] = {}
        self.outcome: Outcome | None = None
        self._report = report
        self._began = time.perf_counter()
        self._ended = False

    def __repr__(self) -> str:
        return f"Task(target={self.target!r}, knobs={self.knobs}, fallback={self.fallback})"

    def end(self, error: BaseException | None = None) -> None:
        """Stop the clock and report, with the exception that ended the task if one did. Only the first call counts."""
        if self._ended:
            return
        self._ended = True
        delay_s = time.perf_counter() - self._began
        if self.outcome is None or (error is not None and self.outcome == "ok"):
            self.outcome = _outcome(error)
        self.metrics = {"delay_s": delay_s, **self.metrics}
        feedback = {"outcome": self.outcome, "metrics": plain(self.metrics)}
        self._report(self, {"failed": True} if self.outcome == "unmeasured" else feedback)


def _outcome(error: BaseException | None) -> Outcome:
    if error is None:
        return "ok"
    if isinstance(error, asyncio.CancelledError):  # as `asyncio.timeout` looks from inside
        return "timeout"
    if not isinstance(error, Exception):  # the program is stopping
        return "unmeasured"
    # The timeouts of httpx, requests, urllib3 and subprocess share no base class, and urllib wraps its own.
    kinds = (*type(error).__mro__, type(getattr(error, "reason", None)))
    return "timeout" if any("Timeout" in kind.__name__ for kind in kinds) else "error"
