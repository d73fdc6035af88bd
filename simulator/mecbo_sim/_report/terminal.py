"""Text and tables in the terminal."""

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from mecbo_sim._runs.summary import Table


def say(text: str = "") -> None:
    print(text, flush=True)


PIPE_WIDTH = 160


def show(part: str | Table) -> None:
    """After an empty line, and a table with its caption."""
    say()
    if isinstance(part, str):
        say(part)
    else:
        print_table(part)
        if part.caption:
            say(f"\n{part.caption}")


def print_table(table: Table) -> None:
    """Print it with no figure cut short. Columns that do not fit the terminal go on in a block below."""
    console = Console()
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    columns = list(zip(table.headings, *table.rows, strict=True))
    # Prose wraps. Names and numbers do not.
    wraps = [0 < index == table.text_columns - 1 for index in range(len(columns))]
    widths = [
        max(map(len, [*heading.split(), *(" ".join(cells).split() if prose else cells)]), default=1)
        for (heading, *cells), prose in zip(columns, wraps, strict=True)
    ]
    blocks = [[0]]
    for index in range(1, len(columns)):
        if len(blocks[-1]) > 1 and sum(widths[each] + 2 for each in blocks[-1]) + widths[index] > console.width:
            blocks.append([0])
        blocks[-1].append(index)
    for block in blocks:
        shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for index in block:
            shown.add_column(
                Text(table.headings[index]),
                justify="left" if index < table.text_columns else "right",
                width=None if wraps[index] else widths[index],
                overflow="fold",
            )
        for row in table.rows:
            shown.add_row(*(Text(row[index]) for index in block))
        if block is not blocks[0]:
            console.print()
        console.print(shown)
