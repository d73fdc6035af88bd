"""What several commands share: options and output. Users' text is never read as markup."""

import json
from collections.abc import Iterable, Sequence
from typing import Annotated

from rich.console import Console
from rich.table import Table
from rich.text import Text
from typer import Argument, Option

DEFAULT_DB = "sqlite:///mecbo.db"
DEFAULT_URL = "http://127.0.0.1:8000"

Db = Annotated[str, Option(envvar="MECBO_DB", metavar="URL", help="sqlite:///PATH or postgresql://…")]
Url = Annotated[str, Option(envvar="MECBO_URL", help="The server. Its key is read from MECBO_API_KEY.")]
Deployment = Annotated[str, Argument(help="A deployment's id.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, not a table.")]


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
