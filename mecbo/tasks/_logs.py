"""Reads a log of past tasks, which has a row for each."""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Log, LoggedSlot
from mecbo._core.validation import LARGEST, parse, require_known
from mecbo.tables import TIME_COLUMNS, Layout, NameMatcher, Table, read_numbers, read_table, read_times
from mecbo.tables._cells import UnknownName, trim
from mecbo.tables._layout import column_key
from mecbo.tables._numerals import is_missing, readings
from mecbo.tasks._access_logs import split_attempts
from mecbo.tasks._definition import DELAY, Knob, Value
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
    **dict.fromkeys(("timeout", "timedout"), "timeout"),
    **dict.fromkeys(("error", "failed", "failure"), "error"),
}
_TIMEOUTS = (408, 499, 504)  # 499: nginx's client gave up waiting
# As `200`, `200 OK`, or `200.0` from a data frame. Envoy, curl and HAProxy write 0, 000 and -1 for no answer.
_STATUS = re.compile(r"'?([1-5]\d\d|0+|-1)(?:[.,]0+)?(?: [A-Za-z].*)?", re.ASCII)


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
    """A value outside today's range is learned from. A level comes back exactly as it was defined."""
    if knob.is_numeric:
        levels = {level: level for level in knob.listed}
        return [levels.get(value, value) for value in _numbers(table, column)]
    choices = {value if isinstance(value, str) else json.dumps(value): value for value in knob.listed}
    match, unlisted = NameMatcher(choices, "choice"), set[str]()
    word_keys = {column_key(value) for value in knob.listed if isinstance(value, str)}

    def read(cell: str) -> Any:
        try:
            return choices[match(cell)]  # a choice may be called "none"
        except ValueError as error:
            if is_missing(cell):
                return None
            numbers = set(readings(cell).values())
            if len(equal := [value for value in knob.listed if value in numbers]) == 1:
                return equal[0]
            is_misspelt = column_key(cell) in word_keys or trim(cell).startswith("#")  # or a spreadsheet's error
            if not isinstance(error, UnknownName) or len(numbers) > 1 or is_misspelt:
                raise
            unlisted.add(trim(cell))
            return parse(Value, numbers.pop() if numbers else trim(cell))

    settings = _each(table, column, read)
    if unlisted:
        shown = ", ".join(quote(each, 60) for each in sorted(unlisted)[:8])
        table.notes.append(f"{quote(table.titles[column])} holds values that the knob does not list, such as {shown}.")
    return settings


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
            place, values = [group, *_target_and_feature(table, column, match)], _numbers(table, column)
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


def _target_and_feature(table: Table, column: str, match: NameMatcher) -> tuple[str, str]:
    """Either may hold dots, as in `targets.10.0.0.5.gpu.load`."""
    parts, causes = column.split(".")[1:], list[object]()
    for size in reversed(range(1, min(len(parts), 130))):
        try:
            return match(".".join(parts[:size])), ".".join(parts[size:])
        except ValueError as error:
            causes.append(error)
    cause = causes[0] if causes else "has no NAME"
    raise table.fault(0, column, f"must be titled targets.TARGET.NAME, but {cause}")


def _named_targets(cell: str, match: NameMatcher) -> list[str] | None:
    """One name, several with commas, or a list as JSON or Python writes it."""
    with suppress(ValueError):
        return [match(cell)]  # a name may hold a comma, or be "none"
    if is_missing(cell):
        return None
    if (text := trim(cell)).startswith("[") and text.endswith("]"):
        return [match(name.strip(" '\"")) for name in text[1:-1].split(",") if name.strip()] or None
    return [match(name) for name in cell.replace(";", ",").split(",")]


def _feature(table: Table, column: str) -> list[Any]:
    """Numbers if all of its cells are, and otherwise words."""
    given = {cell for cell in table.cells[column] if not is_missing(cell)}
    if not (words := [cell for cell in given if not readings(cell)]):
        return _numbers(table, column)
    if len(words) < len(given):
        table.notes.append(f"{quote(table.titles[column])} is read as words, since it holds {quote(min(words), 60)}.")
    truths = {"true": True, "false": False}
    return [truths.get(word.casefold(), word) if (word := trim(cell)) else None for cell in table.cells[column]]


def _feedback(table: Table, problem: "TasksProblem") -> list[Json]:
    feedback: list[Json] = [{"outcome": outcome, "metrics": {}} for outcome in _outcomes(table)]
    names = [column.removeprefix("metrics.") for column in table.cells if column.startswith("metrics.")]
    parse(problem.feedback_type, {"metrics": dict.fromkeys(names, 0)}, "log")
    for name in dict.fromkeys(budget.metric for budget in problem.budgets if budget.metric not in names):
        table.notes.append(f"No column was found for {quote(name)}, which has a budget.")
    for name in names:
        column = f"metrics.{name}"
        values = _numbers(table, column, low=0 if name == DELAY else -LARGEST)
        for index, (each, value) in enumerate(zip(feedback, values, strict=True)):
            if value is not None:
                each["metrics"][name] = value
            elif each["outcome"] == "ok" and name in problem.weights:
                raise table.fault(index, column, "has no value, but the cost weighs it and the outcome is ok")
    return feedback


def _outcomes(table: Table) -> list[str]:
    if "outcome" not in table:
        table.notes.append("No outcome or status was found, so every task counts as ok.")
        return ["ok"] * len(table)
    outcomes = _each(table, "outcome", _outcome)
    if None not in outcomes or not any(_STATUS.fullmatch(trim(cell)) for cell in set(table.cells["outcome"])):
        return [each or "ok" for each in outcomes]
    table.notes.append(f"{outcomes.count(None):,} task(s) have no HTTP status, and count as errors.")
    return [each or "error" for each in outcomes]


def _outcome(cell: str) -> str | None:
    """A word, or an HTTP status. A target that answers 404 has done its work."""
    if is_missing(cell):
        return None
    if found := _STATUS.fullmatch(trim(cell)):
        status = int(found[1][:3])
        return "timeout" if status in _TIMEOUTS else "ok" if 100 <= status < 500 and status != 429 else "error"
    if (word := column_key(cell)) in _OUTCOMES:
        return _OUTCOMES[word]
    raise ValueError(f"must be ok, timeout, error or an HTTP status, not {quote(trim(cell), 60)}")


def _key(time_s: float, decision: Json, feedback: Json) -> str:
    """What was done, when, and what came of it, to the six digits that survive a spreadsheet.

    Stores keep fingerprints of these, so a change here would have them learn old logs again.
    """
    delay_s = feedback["metrics"].get(DELAY, math.nan)
    knobs = sorted((name, f"{v:.6g}" if isinstance(v, int | float) else v) for name, v in decision["knobs"].items())
    return json.dumps([f"{time_s:.3f}", decision["target"], knobs, feedback["outcome"], f"{delay_s:.6g}"])
