"""Where tasks went and how they fared, for each target and period. Slots of offloading and single tasks count alike."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
from math import ceil
from typing import Literal, NamedTuple, Protocol, TypeVar

from mecbo.typing import Json
from mecbo_api._http.dashboard.sampling import Span, steady_stride

PERIODS = 60


class Task(NamedTuple):
    slot: int
    target: str
    outcome: Literal["ok", "failed", "unanswered"]
    delay_s: float | None


class _InSlot(Protocol):
    @property
    def slot(self) -> int: ...


T = TypeVar("T", bound=_InSlot)


def period_width(span: Span, least: int = 1) -> int:
    return max(steady_stride(max(span.last - span.first + 1, 1), PERIODS), least)


def in_periods(items: Iterable[T], width: int) -> list[list[T]]:
    """Periods count from slot 0, so they keep still as the history grows. Empty ones are left out."""
    return [list(group) for _, group in groupby(items, lambda each: each.slot // width)]


def traffic(tasks: Sequence[Task], known: Iterable[str], span: Span, width: int) -> Json:
    """Targets that the problem has since lost are listed after the `known` ones."""
    by_target: dict[str, list[Task]] = {name: [] for name in known}
    for task in tasks:
        by_target.setdefault(task.target, []).append(task)
    periods = []
    for group in in_periods(tasks, width):
        start = group[0].slot // width * width
        sent, failed = Counter(task.target for task in group), Counter(t.target for t in group if t.outcome == "failed")
        periods.append(
            {
                "first": max(start, span.first),
                "last": min(start + width - 1, span.last),
                "slots": len({task.slot for task in group}),
                "tasks": [sent[name] for name in by_target],
                "failed": [failed[name] for name in by_target],
                "delay_s": _percentiles(group),
            }
        )
    targets = [{"name": name, **_totals(own)} for name, own in by_target.items()]
    return {"targets": targets, "all": _totals(tasks), "periods": periods}


def _totals(tasks: Sequence[Task]) -> Json:
    outcomes, loads = Counter(task.outcome for task in tasks), Counter(task.slot for task in tasks)
    return {
        "tasks": len(tasks),
        "failed": outcomes["failed"],
        "unanswered": outcomes["unanswered"],
        "slots": len(loads),
        "peak": max(loads.values(), default=0),
        "delay_s": _percentiles(tasks),
    }


def _percentiles(tasks: Sequence[Task]) -> Json | None:
    """By nearest rank, of the tasks that succeeded: a failed one's delay is at most a bound."""
    delays = sorted(task.delay_s for task in tasks if task.outcome == "ok" and task.delay_s is not None)
    return {f"p{rank}": delays[ceil(rank * len(delays) / 100) - 1] for rank in (50, 95, 99)} if delays else None
