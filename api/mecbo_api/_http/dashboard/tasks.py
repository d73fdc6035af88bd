"""What the page of a tasks deployment charts, from a sample whose size does not grow with the history."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mecbo.hosting import marks, read_problem
from mecbo.tasks import TasksProblem
from mecbo.typing import Json
from mecbo_api._http.dashboard.decisions import mean
from mecbo_api._http.dashboard.sampling import Span
from mecbo_api._http.dashboard.traffic import Task, in_periods, period_width, traffic
from mecbo_api._json import load
from mecbo_api._store.tables import records, suggestions

MOST_TASKS = 4_000
_LEAST_PERIOD = 10
_ROWS_AT_ONCE = 1_000
_LATEST = 8

_s, _r = suggestions.c, records.c


class _Done(NamedTuple):
    slot: int
    task: Task
    knobs: Json
    metrics: Json
    cost: float | None
    marks: Json


def tasks(span: Span, slots: Sequence[int]) -> Json:
    problem = read_problem(span.problem())
    assert isinstance(problem, TasksProblem)
    done, width = list(_read(span, slots, problem)), period_width(span, _LEAST_PERIOD)
    periods = in_periods(done, width)
    newest = _read(span, span.newest(_LATEST), problem)
    return {
        "traffic": traffic([each.task for each in done], problem.space.targets, span, width),
        "cost": _mean_of(each.cost for each in done),
        "costs": [_mean_of(each.cost for each in group) for group in periods],
        "explored": sum("explored" in each.marks for each in done),
        "knobs": [{"name": name, **_knob(name, problem, periods)} for name in problem.knobs],
        "budgets": [
            [_mean_of(_reading(each, budget) for each in group) for group in periods]
            for budget in (budget.model_dump(exclude_none=True) for budget in problem.budgets)
        ],
        "latest": [{**each.task._asdict(), "knobs": each.knobs, "cost": each.cost, **each.marks} for each in newest],
    }


def _read(span: Span, slots: Sequence[int], problem: TasksProblem) -> Iterator[_Done]:
    """As for the controller, a task is timed out by the caller's clock, which the latest task gives."""
    latest = span.rows([span.deployment.next_slot - 1], _s.context)
    now_s = load(latest[0].context)["time_s"] if latest and problem.timeout_s else None
    columns = _s.context, _s.decision, _s.notes, _r.type, _r.body, _r.cost
    for start in range(0, len(slots), _ROWS_AT_ONCE):
        for row in span.rows(slots[start : start + _ROWS_AT_ONCE], *columns):
            feedback, cost = load(row.body) or {}, row.cost
            decision, metrics = problem.applied(load(row.decision), feedback), feedback.get("metrics", {})
            task = Task(row.slot, decision["target"], "unanswered", metrics.get("delay_s"))
            if row.type == "observation":
                task = task._replace(outcome="ok" if feedback["outcome"] == "ok" else "failed")
            elif row.type is None and now_s is not None and now_s - load(row.context)["time_s"] >= problem.timeout_s:
                task, cost = task._replace(outcome="failed"), problem.failure_cost
            yield _Done(row.slot, task, decision["knobs"], metrics, cost, marks(load(row.notes)))


def _knob(name: str, problem: TasksProblem, periods: list[list[_Done]]) -> Json:
    """How often each value was applied; or for a span or many levels, the least, mean and greatest."""
    knob, chosen = (
        problem.knobs[name],
        [[each.knobs[name] for each in group if name in each.knobs] for group in periods],
    )
    if knob.is_numeric and not 0 < len(knob.listed) <= 8:
        numbers = [[value for value in values if not isinstance(value, str)] for values in chosen]
        return {"spreads": [(min(each), mean(each), max(each)) if each else None for each in numbers]}
    counts = [Counter(values) for values in chosen]
    values = list(dict.fromkeys([*knob.listed, *(value for each in counts for value in each)]))
    values = values[: len(knob.listed) + 8]  # a caller may apply any number of values that are not the knob's
    return {"values": values, "counts": [[each[value] for value in values] for each in counts]}


def _reading(done: _Done, budget: Json) -> float | None:
    """The metric, or for a budget on a share of tasks, whether this one kept the limit."""
    value = done.metrics.get(budget["metric"])
    if "share" not in budget:
        return value
    if value is None:
        return 0.0 if done.task.outcome == "failed" else None
    return float(value <= budget["at_most"] if "at_most" in budget else value >= budget["at_least"])


def _mean_of(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return mean(known) if known else None
