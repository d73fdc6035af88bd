"""Where results are written."""

import csv
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import count
from math import isnan
from pathlib import Path

from mecbo.tables import safe_cell


def slug(text: str) -> str:
    """Text made fit for a file's name or a deployment's id."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text)[:40].strip("-") or "run"


def fresh_stem(folder: Path, name: str) -> Path:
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
