"""Takes an export in. The deployment stays out of sight until all of it is stored and checked."""

from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from sqlalchemy import Table, exc

from mecbo import InvalidInput
from mecbo.typing import Json
from mecbo.validation import quote
from mecbo_api._errors import Conflict, Unavailable
from mecbo_api._store import _lifecycle, _queries
from mecbo_api._store._database import Database
from mecbo_api._transfer._audit import audit
from mecbo_api._transfer._reading import read_rows

_BATCH_BYTES = 2 * 2**20


def import_deployment(database: Database, file: IO[bytes], id: str | None) -> str:
    """Returns the deployment's id, which is the exported one unless another is given."""
    rows = read_rows(file)
    row = _lifecycle.new_row(**next(rows)[1])
    id = id or row["id"]
    taken = Conflict(f"id: deployment {quote(id)} exists. Delete it first, or import under another id.")
    if database.first(_queries.HEAD, id=id):
        raise taken
    number = _lifecycle.add_hidden(database, row)
    try:
        _store(database, number, rows)
        audit(database, row | {"number": number, "id": None})
    except BaseException:
        with suppress(Unavailable):
            _lifecycle.purge(database, number)
        raise
    try:
        _lifecycle.reveal(database, number, id)
    except exc.IntegrityError:
        _lifecycle.purge(database, number)
        raise taken from None
    return id


def _store(database: Database, number: int, rows: Iterator[tuple[Table, Json]]) -> None:
    batch: dict[Table, list[Json]] = {}
    size = 0
    for table, row in rows:
        batch.setdefault(table, []).append({"deployment": number, **row})
        size += 500 + sum(len(value) for value in row.values() if isinstance(value, str | bytes))
        if size > _BATCH_BYTES:
            _write(database, batch)
            batch, size = {}, 0
    _write(database, batch)


def _write(database: Database, batch: dict[Table, list[Json]]) -> None:
    try:
        with database.write() as connection:
            for table, rows in batch.items():
                connection.execute(_queries.INSERT[table], rows)
    except (exc.IntegrityError, exc.DataError, UnicodeError):
        raise InvalidInput("export", "repeats a slot, a record or a request id, or holds what is not text") from None
