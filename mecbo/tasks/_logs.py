"""Reads a log of past tasks, which has a row for each."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Log, LoggedSlot
from mecbo._core.validation import LARGEST, parse, require_known
from mecbo.tables import TIME_COLUMNS, Layout, NameMatcher, Table, read_numbers, read_table, read_times
from mecbo.tables._cells import trim
from mecbo.tables._layout import column_key
from mecbo.tables._numerals import is_missing, readings
from mecbo.tasks._access_logs import split_attempts
from mecbo.tasks._definition import DELAY, Knob
from mecbo.typing import Json

if TYPE_CHECKING:
    from mecbo.tasks._problem import TasksProblem

MAX_LOG_TASKS = 100_000
# Each is kept in memory, and stored.
MAX_LOG_VALUES = 3_000_000

_FIXED = {
    **TIME_COLUMNS,
    "time": ("msec", *TIME_COLUMNS["time"]),
    "target": ("target", "upstream_addr", "upstream", "server"),
    "outcome": ("outcome", "upstream_status", "status"),
    "device": ("device", "device_id"),
    **{name: (name,) for name in ("size", "work", "unavailable")},
}
_OUTCOMES = {
    **dict.fromkeys(("ok", "success", "succeeded", "done", "completed"), "ok"),
    **dict.fromkeys(("timeout", "timedout", "408", "499", "504"), "timeout"),  # 499: nginx's client gave up waiting
    **dict.fromkeys(("error", "failed", "failure", "429"), "error"),
}


def read_log(data: bytes, problem: "TasksProblem", columns: Mapping[str, str], aliases: Mapping[str, str]) -> Log:
    """The tasks in a log, in the order in which they arrived. One bad row refuses them all."""
    targets = problem.space.targets
    require_known(aliases.values(), targets, "alias", "target")
    metrics = list(dict.fromkeys([*problem.weights, DELAY, *(budget.metric for budget in problem.budgets)]))
    words = [value for knob in problem.knobs.values() for value in knob.listed if isinstance(value, str)]
    layout, match = _layout(problem, metrics, columns), NameMatcher(targets, "target", aliases)
    table = read_table(data, "log", layout, names=[*targets, *words], max_rows=2 * MAX_LOG_TASKS, access_logs=True)
    before_end_s = split_attempts(table, match) if table.written_by else 0.0
    if len(table) > (most := min(MAX_LOG_TASKS, MAX_LOG_VALUES // len(table.cells))):
        raise InvalidInput("log", f"has {len(table):,} tasks, past the limit of {most:,} for these columns; split it")
    times = read_times(table, relative=True)
    labels, times = times.tolist(), times - before_end_s
    decisions = _decisions(table, problem, match)
    contexts, feedback = _contexts(table, problem, times.tolist(), match), _feedback(table, problem)
    keys = [_key(*each) for each in zip(labels, decisions, feedback, strict=True)]
    order = sorted(range(len(table)), key=lambda index: (times[index], keys[index]))
    seen: Counter[str] = Counter()
    slots = []
    for age, index in zip(reversed(range(len(order))), order, strict=True):
        seen[keys[index]] += 1  # a busy second may hold many tasks that are alike
        fingerprint = hashlib.sha256(f"{keys[index]}{seen[keys[index]]}".encode()).hexdigest()[:32]
        slots.append(LoggedSlot(age, fingerprint, contexts[index], decisions[index], feedback[index]))
    return Log(slots, table.reading())


def _layout(problem: "TasksProblem", metrics: list[str], chosen: Mapping[str, str]) -> Layout:
    """A knob or a metric goes by its bare name too, unless something else has that name."""
    claims = Counter(map(column_key, ["", *_FIXED, *problem.knobs, *metrics]))
    own = {
        f"{group}.{name}": [name] * (claims[column_key(name)] == 1) + [f"{group}.{name}"]
        for group, names in (("knobs", problem.knobs), ("metrics", metrics))
        for name in names
    }
    own[f"metrics.{DELAY}"] += ["upstream_response_time", "urt"]
    taken = {column_key(title) for titles in own.values() for title in titles}
    fixed = {column: [each for each in titles if column_key(each) not in taken] for column, titles in _FIXED.items()}
    required = [["time"], ["target"], *([f"metrics.{name}"] for name in problem.weights)]
    prefixes = ("features.", "targets.", "metrics.")
    return Layout(
        fixed | own, required, counts=("size", "work"), prefixes=prefixes, chosen=chosen, flag="--column {}=TITLE"
    )


def _each(table: Table, column: str, read: Callable[[str], Any]) -> list[Any]:
    """What `read` makes of each cell. It raises `ValueError` with the cause."""
    values = []
    for index, cell in enumerate(table.cells[column]):
        try:
            values.append(read(cell))
        except ValueError as error:
            raise table.fault(index, column, str(error)) from None
    return values


def _numbers(table: Table, column: str, low: float = -LARGEST) -> list[float | None]:
    values = read_numbers(table, column, low=low, optional=True).tolist()
    return [None if math.isnan(value) else value for value in values]


def _decisions(table: Table, problem: "TasksProblem", match: NameMatcher) -> list[Json]:
    decisions = [{"target": target, "knobs": {}} for target in _each(table, "target", match)]
    for name, knob in problem.knobs.items():
        column, values = f"knobs.{name}", problem.space.values[problem.space.knobs.index(name)]
        pinned = values[0] if len(values) == 1 else None
        settings = _settings(table, column, knob) if column in table else [pinned] * len(table)
        for index, (decision, value) in enumerate(zip(decisions, settings, strict=True)):
            if knob.targets and decision["target"] not in knob.targets:
                continue
            if value is None:
                cause = f"{quote(decision['target'])} has the knob {quote(name)}"
                if column in table:
                    raise table.fault(index, column, f"has no value, but {cause}")
                raise table.fault(index, "target", f"{cause}, which has no column{table.layout.advice(column)}")
            decision["knobs"][name] = value
    return decisions


def _settings(table: Table, column: str, knob: Knob) -> list[Any]:
    """A number outside today's range is learned from. A level comes back exactly as it was defined."""
    if knob.is_numeric:
        levels = {level: level for level in knob.listed}
        return [levels.get(value, value) for value in _numbers(table, column)]
    choices = {value if isinstance(value, str) else json.dumps(value): value for value in knob.listed}
    match = NameMatcher(choices, "choice")

    def read(cell: str) -> Any:
        try:
            return choices[match(cell)]  # a choice may be called "none"
        except ValueError:
            if is_missing(cell):
                return None
            if len(equal := [value for value in knob.listed if value in readings(cell).values()]) == 1:
                return equal[0]
            raise

    return _each(table, column, read)


def _contexts(table: Table, problem: "TasksProblem", times: list[float], match: NameMatcher) -> list[Json]:
    contexts: list[Json] = [{"time_s": time_s} for time_s in times]
    for column in list(table.cells):
        group, _, name = column.partition(".")
        place, values = [column], list[Any]()
        if column in ("size", "work"):
            values = _numbers(table, column, low=0)
        elif column == "device":
            values = [trim(cell) or None for cell in table.cells[column]]
        elif column == "unavailable":
            values = _each(table, column, lambda cell: _named_targets(cell, match))
        elif group == "features":
            place, values = [group, name], _feature(table, column)
        elif group == "targets":
            target, _, feature = name.rpartition(".")
            try:
                place, values = [group, match(target), feature], _numbers(table, column)
            except InvalidInput:
                raise
            except ValueError as error:
                raise table.fault(0, column, f"must be titled targets.TARGET.NAME, but {error}") from None
        for context, value in zip(contexts, values, strict=False):
            if value is not None:
                for step in place[:-1]:
                    context = context.setdefault(step, {})
                context[place[-1]] = value
    for index, context in enumerate(contexts):
        try:
            problem.read_context(context)
        except InvalidInput as error:
            raise InvalidInput(f"log, row {table.rows[index]}, {error.field}", error.cause) from None
    return contexts


def _named_targets(cell: str, match: NameMatcher) -> list[str] | None:
    return None if is_missing(cell) else [match(name) for name in cell.replace(";", ",").split(",")]


def _feature(table: Table, column: str) -> list[Any]:
    """Numbers if all of its cells are, and otherwise words."""
    if all(is_missing(cell) or readings(cell) for cell in set(table.cells[column])):
        return _numbers(table, column)
    truths = {"true": True, "false": False}
    return [truths.get(word.casefold(), word) if (word := trim(cell)) else None for cell in table.cells[column]]


def _feedback(table: Table, problem: "TasksProblem") -> list[Json]:
    outcomes = _each(table, "outcome", _outcome) if "outcome" in table else ["ok"] * len(table)
    feedback: list[Json] = [{"outcome": outcome, "metrics": {}} for outcome in outcomes]
    names = [column.removeprefix("metrics.") for column in table.cells if column.startswith("metrics.")]
    parse(problem.feedback_type, {"metrics": dict.fromkeys(names, 0)}, "log")
    for name in names:
        column = f"metrics.{name}"
        values = _numbers(table, column, low=0 if name == DELAY else -LARGEST)
        for index, (each, value) in enumerate(zip(feedback, values, strict=True)):
            if value is not None:
                each["metrics"][name] = value
            elif each["outcome"] == "ok" and name in problem.weights:
                raise table.fault(index, column, "has no value, but the cost weighs it and the outcome is ok")
    return feedback


def _outcome(cell: str) -> str:
    """A word, or an HTTP status. A target that answers 404 has done its work."""
    word = column_key(cell)
    if word in _OUTCOMES or is_missing(cell):
        return _OUTCOMES.get(word, "ok")
    if len(word) == 3 and word.isascii() and word.isdigit() and "100" <= word <= "599":
        return "ok" if word < "500" else "error"
    raise ValueError(f"must be ok, timeout, error or an HTTP status, not {quote(trim(cell), 60)}")


def _key(time_s: float, decision: Json, feedback: Json) -> str:
    """What was done, when, and what came of it, to the six digits that survive a spreadsheet.

    Stores keep fingerprints of these, so a change here would have them learn old logs again.
    """
    delay_s = feedback["metrics"].get(DELAY, math.nan)
    knobs = sorted((name, f"{v:.6g}" if isinstance(v, int | float) else v) for name, v in decision["knobs"].items())
    return json.dumps([f"{time_s:.3f}", decision["target"], knobs, feedback["outcome"], f"{delay_s:.6g}"])
