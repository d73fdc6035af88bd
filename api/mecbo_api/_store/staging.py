"""Stores the records of a long log ahead of its commit, a few at a time, so that no write lock is long.

They lie past the deployment's last record, so they do not count until the commit moves that. Meanwhile the deployment
is marked `staged`, and a process that finds it so must clear them out before it writes.
"""

from sqlalchemy import Connection, Table, select

from mecbo.typing import Json
from mecbo_api._errors import Stale
from mecbo_api._store import queries
from mecbo_api._store.database import Database
from mecbo_api._store.lifecycle import in_steps, new_write_id
from mecbo_api._store.tables import PARTS, fingerprints, records

_CLEARED_AT_ONCE = 200


def stage(database: Database, number: int, seen: int, rows: dict[Table, list[Json]]) -> int:
    """Returns the version that the commit must name."""
    for table, step in in_steps(database, ((table, row) for table, each in rows.items() for row in each)):
        with database.write_step() as connection:
            seen = _mark(connection, number, seen, True)
            connection.execute(queries.INSERT[table], step)
    return seen


def clear(database: Database, row: Json) -> Json:
    """Drops what a process staged and never committed. Returns the deployment's row as it then is."""
    number, seen = row["number"], row["version"]
    for table in (records, fingerprints):
        key, owned = PARTS[table], table.c.deployment == number
        left = [found[0] for found in database.all(select(key).where(owned, table.c.position > row["records"]))]
        for start in range(0, len(left), _CLEARED_AT_ONCE):
            with database.write_step() as connection:
                seen = _mark(connection, number, seen, True)
                connection.execute(table.delete().where(owned, key.in_(left[start : start + _CLEARED_AT_ONCE])))
    with database.write() as connection:
        return row | {"version": _mark(connection, number, seen, None), "staged": None}


def advance(connection: Connection, number: int, seen: int, changes: Json) -> None:
    """Changes a deployment's row, and locks it for the transaction, unless another process has written since."""
    if not connection.execute(queries.ADVANCE, {"owner": number, "seen": seen, **changes}).rowcount:
        raise Stale


def _mark(connection: Connection, number: int, seen: int, staged: bool | None) -> int:
    """Each step has a version of its own, so that one that a failover has lost is missed by the next."""
    version = new_write_id()
    advance(connection, number, seen, {"version": version, "staged": staged})
    return version
