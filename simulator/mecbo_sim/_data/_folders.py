"""The tables that a path stands for."""

from os import PathLike
from pathlib import Path

from mecbo import InvalidInput

# Spreadsheets are listed so that they are refused by name, rather than passed over.
_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"}
_NOT_TABLES = (".", "~$", "readme", "license", "licence")


def table_files(given: str | PathLike[str]) -> list[Path]:
    """A folder's tables in the order of their names, or else the one file that is named."""
    path = Path(given)
    if not path.is_dir():
        return [path]
    try:
        files = sorted(filter(_is_table, path.iterdir()), key=lambda file: file.name)
    except OSError as error:
        raise InvalidInput(str(path), f"cannot be read ({error.strerror})") from None
    if not files:
        raise InvalidInput(str(path), "holds no .csv, .tsv or .txt file")
    return files


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.lower().startswith(_NOT_TABLES) and not path.is_dir()
