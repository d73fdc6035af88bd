"""The one reader of tables as people save them, and the one rule for cells that we write."""

from mecbo._tables._cells import NameMatcher, safe_cell
from mecbo._tables._header import Layout
from mecbo._tables._numbers import read_numbers
from mecbo._tables._table import Table, read_file, read_table
from mecbo._tables._times import TIME_COLUMNS, read_times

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
