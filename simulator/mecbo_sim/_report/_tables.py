"""Tables of figures, and means over seeds with their intervals."""

from collections.abc import Sequence
from math import floor, isfinite, log10
from typing import NamedTuple

import numpy as np
import rich.box
import rich.table
from numpy.typing import ArrayLike
from rich.console import Console
from rich.text import Text

from mecbo.typing import Floats

MISSING = "-"
PIPE_WIDTH = 160


class Table(NamedTuple):
    """Cells are plain text. The first `text_columns` are aligned left, and the rest as numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    text_columns: int = 1


def estimate(samples: ArrayLike) -> tuple[Floats, Floats]:
    """The mean over the first axis, and half the width of its 95 % Student interval (NaN for one sample)."""
    from scipy.special import stdtrit

    values = np.asarray(samples, float)
    count, mean = len(values), values.mean(axis=0)
    if count == 1:
        return mean, np.full_like(mean, np.nan)
    return mean, stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)


def format_number(value: float, decimals: int | None = None) -> str:
    """Three significant digits, unless `decimals` are given."""
    if not isfinite(value):
        return MISSING
    if abs(value) >= 1e6 or (decimals is None and 0 < abs(value) < 1e-4):
        return f"{value:.2e}"
    if decimals is None:
        decimals = max(0, 2 - floor(log10(abs(value)))) if value else 0
    return f"{value:z.{decimals}f}"


def format_estimate(samples: ArrayLike, decimals: int | None = None) -> str:
    mean, margin = map(float, estimate(samples))
    shown = format_number(mean, decimals)
    return f"{shown} ± {format_number(margin, decimals)}" if margin > 0 else shown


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
