"""A table's rows, as text, with what it takes to name a cell in a message."""

import csv
from collections.abc import Iterator
from itertools import islice

from mecbo._core.errors import InvalidInput, quote
from mecbo._core.logs import Reading
from mecbo.tables._cells import trim
from mecbo.tables._columns import find_columns
from mecbo.tables._header import Header
from mecbo.tables._layout import Layout, column_key

MAX_ROW_LENGTH = 100_000
MAX_CELLS = 20_000_000
_SAMPLE_ROWS = 200


class Table:
    """The wanted columns of a file. Rows are numbered as its lines are, from 1."""

    def __init__(self, lines: list[str], source: str, layout: Layout, header: Header) -> None:
        self.source, self.layout, self.separator = source, layout, header.separator
        self.has_header, self.written_by = not header.is_made_up, header.written_by
        self._lines, self._header = lines, header
        data = (record for _, record in self._records() if not self._is_no_data(record))
        found = find_columns(header, list(islice(data, _SAMPLE_ROWS)), source, layout)
        if len(lines) * len(found) > MAX_CELLS:  # rows that are cut short would still take room for each
            raise InvalidInput(source, f"has more than the limit of {MAX_CELLS:,} cells to read; split it")
        self._places = {column: each.place for column, each in found.items()}
        self.titles = {column: header.titles[place] for column, place in self._places.items()}
        self.units = {column: each.unit for column, each in found.items() if each.unit}
        self.notes = list(header.notes)
        self.rows: list[int] = []
        self.cells: dict[str, list[str]] = {column: [] for column in found}
        self._fill()

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __len__(self) -> int:
        return len(self.rows)

    def pass_over(self, *columns: str) -> None:
        """Forget columns that turn out not to be needed."""
        for column in columns:
            for each in (self.cells, self.titles, self.units, self._places):
                each.pop(column, None)

    def reading(self) -> Reading:
        """What was used and what was not. Ask once the columns have been read."""
        taken = set(self._places.values())
        used = {column: title or f"column {self._places[column] + 1}" for column, title in self.titles.items()}
        passed_over = [title for place, title in enumerate(self._header.titles) if title and place not in taken]
        converted = [
            f"{quote(used[column])} was converted from {unit.name} to {unit.si}."
            for column, unit in self.units.items()
            if unit.name != unit.si
        ]
        return Reading(used, passed_over, list(dict.fromkeys(converted + self.notes)))

    def fault(self, index: int, column: str, cause: str) -> InvalidInput:
        """The error to raise about one cell."""
        title = quote(self.titles[column]) if self.titles[column] else self._places[column] + 1
        return InvalidInput(f"{self.source}, row {self.rows[index]}, column {title}", cause)

    def every_cell(self) -> Iterator[str]:
        """Unwanted columns too, which may show how the file spells its numbers."""
        return (cell for _, record in self._records() for cell in record)

    def _fill(self) -> None:
        width = len(self._header.titles)
        wanted = [(place, self.cells[column]) for column, place in self._places.items()]
        first_of_size: dict[int, int] = {}
        has_empty_end = False
        for row, record in self._records():
            if self._is_no_data(record):
                continue
            if len(record) > width and any(map(trim, record[width:])):
                raise self._misfit(row, len(record))
            first_of_size.setdefault(len(record), row)
            has_empty_end |= len(record) <= width and not record[-1]
            record += [""] * (width - len(record))
            self.rows.append(row)
            for place, cells in wanted:
                cells.append(record[place])
        if not self.rows:
            raise InvalidInput(self.source, "has a header but no rows")
        self._check_sizes(first_of_size, has_empty_end)

    def _check_sizes(self, first_of_size: dict[int, int], has_empty_end: bool) -> None:
        """Some programs trim empty cells from the ends of rows, or add them. Elsewhere an odd size means damage."""
        titles = self._header.titles
        named = max(place for place, title in enumerate(titles) if title) + 1
        uneven = has_empty_end and len(first_of_size) > 1
        for size, row in first_of_size.items():
            cut_off = row == len(self._lines) and self._lines[-1][-1] not in "\r\n"
            if (size < named and (uneven or cut_off)) or (size > len(titles) and has_empty_end):
                raise self._misfit(row, size)

    def _misfit(self, row: int, size: int) -> InvalidInput:
        width = len(self._header.titles)
        if size < width:
            return self._row_fault(row, f"has only {size} of the header's {width} cells; complete it or remove it")
        advice = f"put a value that holds {quote(self.separator)} in double quotes"
        return self._row_fault(row, f"has {size} cells, but the header has {width}; {advice}")

    def _is_no_data(self, record: list[str]) -> bool:
        """A blank row, a comment, or the header again where files were joined."""
        titles = self._header.titles
        lead = trim(record[0]) if record else ""
        if not lead and not any(map(trim, record)):
            return True
        if lead.startswith("#") and (len(record) != len(titles) or not any(map(trim, record[1:]))):
            return not lead.endswith(("!", "?", "N/A", "##"))  # a spreadsheet's error is a value
        if lead.casefold() != titles[0].casefold():
            return False
        return all(column_key(cell) == column_key(title) for cell, title in zip(record, titles, strict=False))

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        pending: list[str] = []
        row = self._header.line + 1

        def feed() -> Iterator[str]:
            size = 0
            for line in self._lines[self._header.line :]:
                size = size + len(line) if pending else len(line)
                if size > MAX_ROW_LENGTH:
                    raise self._unclosed(row)
                pending.append(line)
                yield line

        for record in csv.reader(feed(), delimiter=self.separator, skipinitialspace=True):
            if len(pending) > 1:  # a line break in quotes, or a stray quote that has swallowed other rows
                try:
                    list(csv.reader(pending, delimiter=self.separator, skipinitialspace=True, strict=True))
                except csv.Error:
                    raise self._unclosed(row) from None
            yield row, record
            row += len(pending)
            pending.clear()

    def _unclosed(self, row: int) -> InvalidInput:
        return self._row_fault(row, "opens a double quote that is not closed; close it or remove it")

    def _row_fault(self, row: int, cause: str) -> InvalidInput:
        return InvalidInput(f"{self.source}, row {row}", cause)
