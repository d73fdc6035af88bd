"""The one reader of tables as people save them, and the one rule for cells that we write."""

from mecbo.tables._cells import NameMatcher, safe_cell
from mecbo.tables._header import Layout
from mecbo.tables._numbers import read_numbers
from mecbo.tables._table import Table, read_file, read_table
from mecbo.tables._times import TIME_COLUMNS, read_times

__all__ = [
    "TIME_COLUMNS",
    "Layout",
    "NameMatcher",
    "Table",
    "read_file",
    "read_numbers",
    "read_table",
    "read_times",
    "safe_cell",
]
