"""Copies a SQLite store while servers write to it."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from mecbo_api._errors import CannotStart
from mecbo_api._store._database import WAIT_S, existing_file


def back_up(address: str, target: Path) -> None:
    """The copy is of one moment, and appears whole or not at all."""
    source = existing_file(address)
    if source is None:
        raise CannotStart("Only a SQLite store is backed up this way. For PostgreSQL, use pg_dump.")
    if target.exists():
        raise CannotStart(f"{target} exists, and a backup never overwrites a file.")
    if not target.parent.is_dir():
        raise CannotStart(f"There is no folder {target.parent}.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".mecbo-backup-") as folder:
        copy = Path(folder, "copy.db")
        try:
            with closing(sqlite3.connect(source, timeout=WAIT_S)) as connection:
                connection.execute("VACUUM INTO ?", (str(copy.absolute()),))
        except sqlite3.Error as error:
            raise CannotStart(f"Cannot back up {source}: {error}.") from None
        with copy.open("rb+") as written:
            os.fsync(written.fileno())
        copy.rename(target)
