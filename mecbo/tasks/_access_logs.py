"""What an access log of nginx or HAProxy says about tasks."""

import re
from collections import Counter

import numpy as np

from mecbo._core.errors import InvalidInput, quote
from mecbo.tables import NameMatcher, Table, read_numbers
from mecbo.tasks._definition import DELAY
from mecbo.typing import Floats

_DELAY = f"metrics.{DELAY}"
_NEXT_ATTEMPT = re.compile(", | : ")


def split_attempts(table: Table, match: NameMatcher) -> Floats:
    """Leaves a row for each attempt on a target. Returns how long before its line's time each began.

    A proxy's log also holds files that it served itself and other services' requests, so those lines are left out.
    """
    table.cells.setdefault("outcome", [""] * len(table))
    rows, strangers = [], Counter[str]()
    cells: dict[str, list[str]] = {column: [] for column in table.cells}
    for index, row in enumerate(table.rows):
        for attempt in _attempts({column: each[index] for column, each in table.cells.items()}):
            try:
                match(attempt["target"])
            except ValueError:
                strangers[attempt["target"] or "-"] += 1
                continue
            rows.append(row)
            for column, cell in attempt.items():
                cells[column].append(cell)
    others = ", ".join(quote(name, 60) for name, _ in strangers.most_common(8))
    if not rows:
        cause = f"names no target of this problem, but only {others}; say which is which with --alias TARGET=UPSTREAM"
        raise InvalidInput("log", cause)
    if strangers:
        table.notes.append(f"Left out {strangers.total():,} request(s) that went to no target, but to {others}.")
    if "outcome" not in table.titles:
        table.notes.append("No status was found, so each request's last attempt counts as ok.")
    table.rows, table.cells = rows, cells
    if table.written_by != "nginx" or _DELAY not in table:
        return np.zeros(len(rows))
    table.notes.append("Each time is taken as its request's end, as in nginx's logs.")
    return _before_end_s(rows, np.nan_to_num(read_numbers(table, _DELAY, low=0, optional=True)))


def _attempts(line: dict[str, str]) -> list[dict[str, str]]:
    """nginx lists the upstreams that it tried, with their times and statuses. It left all but the last for a fault."""
    upstreams = _NEXT_ATTEMPT.split(line["target"])
    attempts = [line | {"target": upstream} for upstream in upstreams]
    if len(attempts) > 1:
        for column, otherwise in ((_DELAY, ""), ("outcome", "error")):
            if column in line:
                parts = _NEXT_ATTEMPT.split(line[column])
                if len(parts) != len(attempts):
                    parts = [otherwise] * (len(attempts) - 1) + parts[-1:]
                for attempt, part in zip(attempts, parts, strict=True):
                    attempt[column] = part
    for attempt in attempts:
        if attempt["outcome"] == "-" or (attempt.get(_DELAY) == "-" and attempt["outcome"] != "499"):
            attempt["outcome"] = "timeout"  # no answer had come when the client left
    return attempts


def _before_end_s(rows: list[int], delays_s: Floats) -> Floats:
    """nginx stamps a line when its last attempt ends."""
    before_s = delays_s.copy()
    for index in reversed(range(len(rows) - 1)):
        if rows[index] == rows[index + 1]:
            before_s[index] += before_s[index + 1]
    return before_s
