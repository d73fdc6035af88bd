"""Numbers as people write them. Only `1,234` and `1.234` can be read in two ways, and the file must settle which."""

import math
import re
from collections.abc import Iterable
from itertools import chain

import numpy as np

from mecbo._core.errors import quote
from mecbo._core.validation import LARGEST
from mecbo.tables._cells import trim
from mecbo.tables._numerals import is_missing, readings, split_unit
from mecbo.tables._table import Table
from mecbo.tables._units import to_si
from mecbo.typing import Floats

_FRACTION = re.compile(r"\s*-?\d+[.,]\d+\s*")
_PLAIN = re.compile(r"-?\d{1,30}(?:\.(?:\d{1,2}|\d{4,30}))?", re.ASCII)


def read_numbers(
    table: Table, column: str, *, low: float = -LARGEST, high: float = LARGEST, optional: bool = False
) -> Floats:
    """A column's numbers in SI units, each from `low` to `high`. If it is `optional`, missing values are NaN."""
    if column in table.layout.any_unit:
        _take_unit_from_cells(table, column)
    if not (unit := table.units.get(column)) or unit.name == unit.si:
        return _as_written(table, column, low, high, optional)
    values = to_si(_as_written(table, column, -LARGEST, LARGEST, optional), unit)
    for index in np.flatnonzero((values < low) | (values > high))[:1]:
        raise table.fault(index, column, _out_of_range(values[index], low, high, table.cells[column][index]))
    return values


def _take_unit_from_cells(table: Table, column: str) -> None:
    """Dashboards write a unit in every cell. Only one that never changes can be dropped."""
    cells = table.cells[column]
    if not (unit := split_unit(next((cell for cell in cells if not is_missing(cell)), ""))[1]):
        return
    parts = [split_unit(cell) for cell in cells]
    for index, (number, other) in enumerate(parts):
        if other != unit and not is_missing(number):
            cause = f"{quote(trim(cells[index]), 60)} is not in {unit}, as earlier rows are"
            raise table.fault(index, column, f"{cause}; export the values unformatted")
    table.cells[column] = [number for number, _ in parts]
    table.notes.append(f"{quote(table.titles[column])} is in {unit}.")


def _out_of_range(value: float, low: float, high: float, cell: str) -> str:
    return f"must be {f'at least {low:g}' if value < low else f'at most {high:g}'}, not {quote(trim(cell), 60)}"


def _as_written(table: Table, column: str, low: float, high: float, optional: bool) -> Floats:
    values: list[float] = []
    mark: str | None = None
    for index, cell in enumerate(table.cells[column]):
        if _PLAIN.fullmatch(cell) and low <= (value := float(cell)) <= high:
            values.append(value)
            continue
        if is_missing(cell):
            if not optional:
                raise table.fault(index, column, "has no value, but needs a number")
            values.append(math.nan)
            continue
        if not (found := readings(cell)):
            raise table.fault(index, column, f"{quote(trim(cell), 60)} is not a number")
        if len(set(found.values())) > 1:
            mark = _decimal_mark(table, column) if mark is None else mark
            found = {mark: found[mark]} if mark else found
        possible = {value for value in found.values() if low <= value <= high}
        if not possible:
            raise table.fault(index, column, _out_of_range(min(found.values()), low, high, cell))
        if len(possible) > 1:
            small, large = sorted(possible, key=abs)
            advice = "write numbers with no thousands separator, and decimals with more or fewer than three places"
            raise table.fault(index, column, f"{quote(trim(cell))} could be {small:g} or {large:g}; {advice}")
        values.append(possible.pop())
    return np.array(values) + 0.0  # so that -0 and 0 are one number


def _decimal_mark(table: Table, column: str) -> str:
    """The mark that the column shows, or else the other wanted columns, or else the rest. Empty if none settles it."""
    wanted = list(chain(*table.cells.values()))
    if table.separator == "," and not any("," in cell and readings(cell) for cell in wanted):
        return "."
    # An address such as 192.168.100.200 is no evidence, so in unwanted columns only fractions count.
    others = (cell for cell in table.every_cell() if _FRACTION.fullmatch(cell))
    marks = _marks_shown(table.cells[column]) or _marks_shown(wanted) or _marks_shown(others)
    if not marks and table.separator == "," and column in table.layout.counts:
        table.notes.append(f"The commas in {quote(table.titles[column])} group digits.")
        return "."
    return marks.pop() if len(marks) == 1 else ""


def _marks_shown(cells: Iterable[str]) -> set[str]:
    marks: set[str] = set()
    for cell in cells:
        if ("," in cell or "." in cell) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks
