"""Readers of measured data on tasks, in the forms in which their authors publish them."""

import re
import zipfile
from collections.abc import Callable, Hashable
from functools import lru_cache
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mecbo import InvalidInput
from mecbo.tables import Layout, read_file, read_numbers
from mecbo.typing import Floats
from mecbo.validation import quote
from mecbo_sim._worlds.data import described

T = TypeVar("T")
MAX_ROUND_TRIPS = 50_000_000
# A network's usual round trip is never this long, so a file that says so is in milliseconds.
_LONGEST_MEDIAN_S = 10.0
_NUMBERED = re.compile(r"([^.].*?)(\d+)(?:\.(?:txt|csv|tsv))?", re.IGNORECASE)


def remembered(read: Callable[..., T], path: str, *more: Hashable) -> T:
    """Every contender builds a world of its own, and they share one reading until a file changes."""
    try:
        files = [Path(path), *(Path(path).rglob("*") if Path(path).is_dir() else ())]
        stamp = hash(tuple((file, file.stat().st_ctime_ns) for file in files))
    except OSError:
        return read(path, *more)
    return _read_once(read, stamp, path, *more)


@lru_cache(4)
def _read_once(read: Callable[..., Any], stamp: int, *arguments: Hashable) -> Any:
    return read(*arguments)


class Measurements(NamedTuple):
    """Each metric has an axis for each knob."""

    levels: dict[str, list[float]]
    metrics: dict[str, Floats]
    reading: str = ""


_KNOBS = {"resolution": ["img_resolution"], "airtime": ["airtime_ratio"], "gpu_limit_w": ["gpu_power"]}
_METRICS = {"delay_s": ["av_end2end_delay"], "power_w": ["powermeter_av"], "accuracy": ["AP2"]}
_EDGE_AI = Layout(_KNOBS | _METRICS, required=[[column] for column in _KNOBS | _METRICS])


def read_edge_ai(path: str | PathLike[str]) -> Measurements:
    """`ai_edge_dataset.csv` of Ayala-Romero et al., or its folder. A setting's repeated rows are averaged."""
    table = read_file(Path(path, "ai_edge_dataset.csv") if Path(path).is_dir() else path, _EDGE_AI)
    found = [np.unique(read_numbers(table, knob, low=0), return_inverse=True) for knob in _KNOBS]
    levels = {knob: values.tolist() for knob, (values, _) in zip(_KNOBS, found, strict=True)}
    shape, cells = [len(each) for each in levels.values()], [indices.tolist() for _, indices in found]
    measured = set(zip(*cells, strict=True))
    # There are as few settings to try as rows, since the search ends at the first that has none.
    if missing := next((cell for cell in product(*map(range, shape)) if cell not in measured), None):
        setting = (f"{table.titles[knob]} {levels[knob][k]:g}" for knob, k in zip(_KNOBS, missing, strict=True))
        raise InvalidInput(str(path), f"needs a row for every setting, but has none for {', '.join(setting)}")
    cell, metrics = np.ravel_multi_index(cells, shape), {}
    for name in _METRICS:
        values = read_numbers(table, name, low=0, high=1 if name == "accuracy" else 1e9)
        metrics[name] = (np.bincount(cell, values) / np.bincount(cell)).reshape(shape)
    return Measurements(levels, metrics, described(table))


def read_round_trips(given: str | PathLike[str]) -> Floats:
    """Seconds, as (moments, from, to), with infinity where a file has 0 for no answer.

    Zhu et al. publish a folder of `SeattleData_1`, `SeattleData_2` and so on, each a matrix of seconds as text. One
    such file is read too, and so is an .npz file of one array, named `seconds`, `centiseconds` or `milliseconds`.
    """
    files = _matrix_files(Path(given))
    try:
        seconds = _read_array(files[0]) if files[0].suffix.lower() == ".npz" else _read_matrices(files)
    except OSError as error:
        raise InvalidInput(str(error.filename or given), f"cannot be read ({error.strerror})") from None
    if not seconds.any():
        raise InvalidInput(str(given), "holds no round trip: every value is 0")
    if (median := np.median(seconds[seconds > 0])) > _LONGEST_MEDIAN_S:
        raise InvalidInput(str(given), f"must hold seconds, but its median round trip is {median:g}")
    return np.where(seconds > 0, seconds, np.inf)


def _matrix_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if (path / "Seattle").is_dir():  # the authors' whole repository
        path = path / "Seattle"
    named = [(found, file) for file in path.iterdir() if file.is_file() and (found := _NUMBERED.fullmatch(file.name))]
    if len(series := sorted({found[1] for found, _ in named})) > 1:
        raise InvalidInput(str(path), f"holds files of two series, {quote(series[0])} and {quote(series[1])}")
    files = [file for _, file in sorted((int(found[2]), file) for found, file in named)]
    if not files and len(files := list(path.glob("*.npz"))) != 1:
        raise InvalidInput(str(path), "needs numbered files such as SeattleData_1, or one .npz file")
    return files


def _read_array(path: Path) -> Floats:
    per_second = {"seconds": 1, "centiseconds": 100, "milliseconds": 1000}
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if Path(entry.filename).stem in per_second]
            if len(entries) != 1 or entries[0].file_size > 8 * MAX_ROUND_TRIPS:
                raise ValueError(f"it needs one array of at most 400 MB, named one of {', '.join(per_second)}")
            with archive.open(entries[0]) as file:
                values = np.lib.format.read_array(file, allow_pickle=False).astype(float)
    except (zipfile.BadZipFile, ValueError, TypeError, EOFError, MemoryError) as error:
        raise InvalidInput(str(path), f"is no .npz file of round trips: {error}") from None
    if values.ndim != 3 or values.shape[1] != values.shape[2] or not (values >= 0).all():
        cause = f"needs numbers of at least 0, shaped (moments, nodes, nodes); its shape is {values.shape}"
        raise InvalidInput(str(path), cause)
    return values / per_second[Path(entries[0].filename).stem]


def _read_matrices(files: list[Path]) -> Floats:
    if sum(file.stat().st_size for file in files) > 8 * MAX_ROUND_TRIPS:
        raise InvalidInput(str(files[0].parent if files[1:] else files[0]), "is larger than the limit of 400 MB")
    matrices = [_read_matrix(file) for file in files]
    for file, matrix in zip(files, matrices, strict=True):
        if len(matrix) != len(matrices[0]):
            raise InvalidInput(str(file), f"has {len(matrix)} nodes, but {files[0].name} has {len(matrices[0])}")
    return np.array(matrices)


def _read_matrix(path: Path) -> Floats:
    data = path.read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    # The authors have used tabs and commas. Beside any other separator, a comma is a decimal mark.
    separator = next((mark for mark in "\t;|," if mark in text), None)
    text = text.replace('"', "") if separator == "," else text.replace('"', "").replace(",", ".")
    lines = ((row, line.rstrip(f" \x1a{separator or ''}")) for row, line in enumerate(text.splitlines(), 1))
    rows = {row: line.split(separator) for row, line in lines if line.strip() and not line.startswith(("#", "sep="))}
    if not rows:
        raise InvalidInput(str(path), "is empty")
    matrix = []
    for row, cells in rows.items():
        try:
            matrix.append(list(map(float, cells)))
        except ValueError as error:
            cause = f"{str(error).partition(': ')[2][:60]} is not a number; the file must be a bare matrix, with 0"
            raise InvalidInput(f"{path}, row {row}", f"{cause} for no answer") from None
    for row, values in zip(rows, matrix, strict=True):
        if len(values) != len(rows):
            raise InvalidInput(f"{path}, row {row}", f"has {len(values)} values, but the file has {len(rows)} rows")
    if (wrong := np.argwhere(~((seconds := np.array(matrix)) >= 0))).size:
        row, column = wrong[0]
        where = f"{path}, row {list(rows)[row]}, column {column + 1}"
        raise InvalidInput(where, f"must be at least 0, not {seconds[row, column]:g}")
    return seconds
