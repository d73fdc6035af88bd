"""What a paper's or a benchmark's module is handed: the user's choices, a sweep, and the report that it fills."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mecbo.typing import Json
from mecbo_sim._claims import Claim, Measured, judge_claim, judge_target
from mecbo_sim._report import Line, Page, Table, line_chart, slug, write_csv
from mecbo_sim._sweeps import Sweep


@dataclass(frozen=True)
class Choices:
    """The command line's options. A module passes over those that do not apply to it."""

    quick: bool = False
    seeds: int | None = None
    first_seed: int = 0
    slots: int | None = None
    data: Mapping[str, Path] = field(default_factory=dict)
    """By flag: `sites`, `users`, `traces`, `arrivals` and `prices`."""
    figures: Sequence[int] = ()
    scenarios: Sequence[str] = ()
    settings: Sequence[str] = ()
    controllers: Sequence[str] = ()
    postgres: str | None = field(default=None, repr=False)


class Sheet(NamedTuple):
    """The contents of a CSV file."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Study:
    """`show` is given each heading, text and table as it comes, for the terminal."""

    def __init__(self, choices: Choices, sweep: Sweep, show: Callable[[str | Table], None] = lambda _: None) -> None:
        self.choices, self.sweep, self._show = choices, sweep, show
        self.claims: list[tuple[str, Claim]] = []
        self.sheets: dict[str, Sheet] = {}
        self._parts: list[Callable[[Page], None]] = []
        self._part = ""

    def seeds(self, quick: int, full: int) -> range:
        first = self.choices.first_seed
        return range(first, first + (self.choices.seeds or self.size(quick, full)))

    def size(self, quick: Any, full: Any) -> Any:
        return quick if self.choices.quick else full

    def slots(self, usual: int) -> int:
        """A run's length: `usual`, unless `--slots` cuts it short."""
        return min(usual, self.choices.slots or usual)

    def data(self, *flags: str) -> Json:
        """Settings for `load_scenario`, for those of these data files that were given."""
        return {f"data.{flag}": path for flag, path in self.choices.data.items() if flag in flags}

    def begin(self, part: str, title: str) -> None:
        self._part = part
        self._parts.append(lambda page: page.heading(title))
        self._show(f"{part}: {title}")

    def text(self, text: str) -> None:
        self._parts.append(lambda page: page.text(text))
        self._show(text)

    def table(self, name: str, table: Table) -> None:
        self._parts.append(lambda page: page.table(table))
        self._show(table)
        self.sheet(name, table.headings, table.rows)

    def chart(self, title: str, lines: Sequence[Line], x_title: str, y_title: str, log_y: bool | None = None) -> None:
        """A line chart. Its points go to a CSV file, named after the title up to any colon."""
        figure = line_chart(lines, x_title, y_title, log_y=log_y)
        self._parts.append(lambda page: page.chart(title, figure))
        rows = (
            (line.name, *point)
            for line in lines
            for point in zip(*(each.tolist() for each in _columns(line)), strict=True)
        )
        self.sheet(title.partition(":")[0], ["line", x_title, y_title, "margin_95"], rows)

    def sheet(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Data that goes to a CSV file alone."""
        stem = first = f"{self._part}-{slug(name).lower()}"
        for copy in range(2, len(self.sheets) + 2):
            stem = f"{first}-{copy}" if stem in self.sheets else stem
        self.sheets[stem] = Sheet(header, list(rows))

    def claim(
        self,
        where: str,
        statement: str,
        measured: Measured,
        unit: str = "",
        *,
        above: float = -inf,
        below: float = inf,
        reported: float | None = None,
    ) -> None:
        """A paper's claim that the figure lies `above` or `below` a value, and is `reported` if it gives a size."""
        expected = _bounds(above, below, "above", "below") if reported is None else f"{reported:g}"
        verdict = judge_claim(measured, above, below, reported)
        self.claims.append((self._part, Claim(where, statement, f"{expected} {unit}".strip(), measured, unit, verdict)))

    def target(
        self,
        where: str,
        statement: str,
        measured: Measured,
        unit: str = "",
        *,
        at_least: float = -inf,
        at_most: float = inf,
    ) -> None:
        """A figure of our own beside its target."""
        expected = f"{_bounds(at_least, at_most, 'at least', 'at most')} {unit}".strip()
        verdict = judge_target(measured, at_least, at_most)
        self.claims.append((self._part, Claim(where, statement, expected, measured, unit, verdict)))

    def summary(self, headings: Sequence[str], caption: str) -> Table:
        """All claims in one table. `headings` are those of the part, the claim and what was expected."""
        rows = [
            [
                f"{part}, {each.where}",
                each.statement,
                each.expected,
                each.measured.show(each.unit),
                str(each.measured.runs),
                each.verdict,
            ]
            for part, each in self.claims
        ]
        return Table([*headings, "Measured", "Runs", "Verdict"], rows, caption, text_columns=2)

    def write(self, folder: Path, page: Page) -> Path:
        """Add all parts to the page, and write it and the CSV files. Returns the page's path."""
        for part in self._parts:
            part(page)
        for stem, sheet in self.sheets.items():
            write_csv(folder / f"{stem}.csv", *sheet)
        header = ["part", "where", "statement", "expected", "measured", "margin_95", "runs", "unit", "verdict"]
        rows = ([part, *each[:3], *each.measured, *each[4:]] for part, each in self.claims)
        write_csv(folder / "claims.csv", header, rows)
        page.write(folder / "report.html")
        return folder / "report.html"


def _columns(line: Line) -> Sequence[np.ndarray]:
    return np.broadcast_arrays(line.x, line.y, np.nan if line.margin is None else line.margin)


def _bounds(low: float, high: float, over: str, under: str) -> str:
    if isfinite(low) and isfinite(high):
        return f"{low:g} to {high:g}"
    return f"{over} {low:g}" if isfinite(low) else f"{under} {high:g}"
