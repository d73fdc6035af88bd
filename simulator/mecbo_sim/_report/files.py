"""Writes a race's or a study's CSV files and page."""

import csv
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import count
from math import isnan
from pathlib import Path
from tempfile import mkdtemp

from mecbo.tables import safe_cell
from mecbo_sim._report.page import write_page
from mecbo_sim._runs.results import Results
from mecbo_sim._runs.summary import slug
from mecbo_sim._studies.study import Study


def write_results(results: Results, folder: Path) -> tuple[Path, Path]:
    """Returns the paths of the CSV file and the page."""
    stem = _fresh_stem(folder, results.scenario.name)
    write_csv(stem.with_suffix(".csv"), *results.sheet())
    write_page(stem.with_suffix(".html"), results.scenario.name, results.parts())
    return stem.with_suffix(".csv"), stem.with_suffix(".html")


def write_study(study: Study, command: str, out: Path) -> Path:
    """Returns the path of the page, in a new folder that also holds the CSV files."""
    out.mkdir(parents=True, exist_ok=True)
    folder = Path(mkdtemp(prefix=f"{command}-{datetime.now():%Y%m%d-%H%M%S}-", dir=out))
    folder.chmod(out.stat().st_mode & 0o777)
    for stem, sheet in (study.sheets | {"claims": study.claims_sheet()}).items():
        write_csv(folder / f"{stem}.csv", *sheet)
    write_page(folder / "report.html", f"mecbo-sim {command}", study.parts)
    return folder / "report.html"


def _fresh_stem(folder: Path, name: str) -> Path:
    """A path, without its suffix, whose CSV file is created empty here, so that no other run can take it."""
    folder.mkdir(parents=True, exist_ok=True)
    first = f"{slug(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        stem = folder / (first if attempt == 1 else f"{first}-{attempt}")
        try:
            stem.with_suffix(".csv").touch(exist_ok=False)
            break
        except FileExistsError:
            continue
    return stem


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """NaN becomes an empty cell, and no text can run as a spreadsheet's formula."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(safe_cell, header))
        for row in rows:
            writer.writerow("" if isinstance(cell, float) and isnan(cell) else safe_cell(cell) for cell in row)
