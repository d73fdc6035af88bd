"""The one reader of tables as people save them, and the one rule for cells that we write."""

from mecbo._core.logs import Reading
from mecbo.tables._cells import NameMatcher, safe_cell
from mecbo.tables._files import read_file, read_table
from mecbo.tables._layout import Layout
from mecbo.tables._numbers import read_numbers
from mecbo.tables._packed import is_packed
from mecbo.tables._table import Table
from mecbo.tables._times import TIME_COLUMNS, read_times

__all__ = [
    "TIME_COLUMNS",
    "Layout",
    "NameMatcher",
    "Reading",
    "Table",
    "is_packed",
    "read_file",
    "read_numbers",
    "read_table",
    "read_times",
    "safe_cell",
]
