"""What a paper's or a benchmark's module is handed: the user's choices, a sweep, and the findings that it fills in."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo_sim._runs.summary import Chart, Heading, Line, Measured, Part, Table, slug
from mecbo_sim._runs.sweep import Sweep
from mecbo_sim._worlds.base import COLUMN_FILES


class Claim(NamedTuple):
    """A row of the table of claims, or of targets."""

    where: str
    statement: str
    expected: str
    measured: Measured
    unit: str
    verdict: str


def judge_claim(measured: Measured, above: float = -inf, below: float = inf, reported: float | None = None) -> str:
    """The claim is that the figure lies between `above` and `below`, and is `reported` if the paper gives a size."""
    value, margin, _ = measured
    if not (isfinite(value) and isfinite(margin)):
        return "inconclusive"
    low, high = value - margin, value + margin
    as_reported = reported is None or low <= reported <= high
    if high <= above or low >= below:
        return "contradicted"
    if low <= above or high >= below:
        return "inconclusive" if as_reported else "not reproduced"
    if as_reported or reported is None or (isfinite(above) and isfinite(below)):
        return "reproduced"
    return "holds, by more" if (value > reported) == isfinite(above) else "holds, by less"


VERDICTS = (
    "Reproduced: the whole interval is on the claim's side, and holds the paper's figure if it gives one. "
    "Holds, by more or by less: the direction is confirmed, but the paper's figure lies outside the interval. "
    "Inconclusive: the interval holds both the claim and its opposite. "
    "Not reproduced: the direction is unsure, and the paper's figure lies outside the interval. "
    "Contradicted: the whole interval is on the other side. "
    "Not testable here: either of those two misses, but with constants, data or a baseline of ours where the paper "
    "gives none, so that the miss may be ours."
)
MISSES = "contradicted", "not reproduced"


def judge_target(measured: Measured, at_least: float = -inf, at_most: float = inf) -> str:
    """By the figure itself, with a note when its interval reaches across the target."""
    value, margin, _ = measured
    if not isfinite(value):
        return "not measured"
    unsure = min(abs(value - at_least), abs(value - at_most)) < margin
    return ("met" if at_least <= value <= at_most else "missed") + (", within the spread" if unsure else "")


@dataclass(frozen=True)
class Choices:
    """The command line's options. A module passes over those that do not apply to it."""

    quick: bool = False
    seeds: int | None = None
    first_seed: int = 0
    slots: int | None = None
    data: Mapping[str, Path] = field(default_factory=dict)
    """By flag: `sites`, `users`, `traces`, `arrivals` and `prices`."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The columns to read in those files, as in a scenario's `columns`."""
    figures: Sequence[int] = ()
    scenarios: Sequence[str] = ()
    settings: Sequence[str] = ()
    controllers: Sequence[str] = ()
    postgres: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for role in self.columns:
            if self.data.keys().isdisjoint(files := COLUMN_FILES[role]):
                raise InvalidInput(f"--{role}-column", f"needs a file to read: give --{' or --'.join(files)}")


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
        self.parts: list[Part] = []
        self._section = ""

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
        files = {flag: path for flag, path in self.choices.data.items() if flag in flags}
        columns = {role: title for role, title in self.choices.columns.items() if files.keys() & COLUMN_FILES[role]}
        return {f"data.{flag}": path for flag, path in files.items()} | {f"columns.{r}": t for r, t in columns.items()}

    def begin(self, part: str, title: str) -> None:
        self._section = part
        self.parts.append(Heading(title))
        self._show(f"{part}: {title}")

    def text(self, text: str) -> None:
        self.parts.append(text)
        self._show(text)

    def table(self, name: str, table: Table) -> None:
        self.parts.append(table)
        self._show(table)
        self.sheet(name, table.headings, table.rows)

    def chart(
        self,
        title: str,
        lines: Sequence[Line],
        x_title: str,
        y_title: str,
        log_y: bool | None = None,
        spans: Sequence[tuple[str, float, float]] = (),
    ) -> None:
        """A line chart. Its points go to a CSV file, named after the title up to any colon."""
        self.parts.append(Chart(title, lines, x_title, y_title, log_y, spans))
        rows = (
            (line.name, *point)
            for line in lines
            for point in zip(*(each.tolist() for each in _columns(line)), strict=True)
        )
        self.sheet(title.partition(":")[0], ["line", x_title, y_title, "margin_95"], rows)

    def sheet(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Data that goes to a CSV file alone."""
        stem = first = f"{self._section}-{slug(name).lower()}"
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
        our_setup: bool = False,
    ) -> None:
        """A paper's claim that the figure lies `above` or `below` a value, and is `reported` if it gives a size.

        With `our_setup` the figure rests on something that the paper leaves out, so it cannot count against the paper.
        """
        expected = _bounds(above, below, "above", "below") if reported is None else f"{reported:g}"
        verdict = judge_claim(measured, above, below, reported)
        if our_setup and verdict in MISSES:
            verdict = "not testable here"
        self.claims.append(
            (self._section, Claim(where, statement, f"{expected} {unit}".strip(), measured, unit, verdict))
        )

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
        self.claims.append((self._section, Claim(where, statement, expected, measured, unit, verdict)))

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

    def claims_sheet(self) -> Sheet:
        header = ["part", "where", "statement", "expected", "measured", "margin_95", "runs", "unit", "verdict"]
        return Sheet(header, [[part, *each[:3], *each.measured, *each[4:]] for part, each in self.claims])


def _columns(line: Line) -> Sequence[np.ndarray]:
    return np.broadcast_arrays(line.x, line.y, np.nan if line.margin is None else line.margin)


def _bounds(low: float, high: float, over: str, under: str) -> str:
    if isfinite(low) and isfinite(high):
        return f"{low:g} to {high:g}"
    return f"{over} {low:g}" if isfinite(low) else f"{under} {high:g}"
