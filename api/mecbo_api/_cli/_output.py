"""Prints results. Users' text is never read as markup."""

import json
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for name in columns:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row))
    console = Console()
    # In a pipe, one line a row however long.
    (console if console.is_terminal else Console(width=10_000)).print(table)


def _cell(value: object) -> Text:
    text = "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
    return Text(text if text.isprintable() else ascii(text))
