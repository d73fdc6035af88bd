"""The write that nearly every call makes: a deployment's counts, and a few new rows of it.

Calls that arrive together share one commit, which gives 45 % more slots a second under concurrency.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from pydantic_core import to_json
from sqlalchemy import Connection, Table

from mecbo.typing import Json
from mecbo_api._store.tables import records, suggestions

# All of a deployment's columns that an append may change.
CHANGED = {
    **dict.fromkeys(("version", "tip", "next_slot", "records", "suggestions", "observations", "failed"), "bigint"),
    **dict.fromkeys(("claimed_until", "suggested_at", "observed_at"), "double precision"),
    **dict.fromkeys(("recent_costs", "alerts"), "text"),
}
TABLES = (suggestions, records)
# Has PostgreSQL's commit wait for the disk, and leaves any stricter setting as it is.
DURABLY = "set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true)"


@dataclass(eq=False, slots=True)
class Append:
    """Written only if the stored version is still the one that was `seen`."""

    seen: int
    deployment: Json  # as it is to be
    rows: dict[Table, list[Json]]
    written: bool | None = None  # None until the store has answered
    met_outage: bool = False  # so if it was not written, no other process need be the cause


def write_to_postgres(connection: Connection, appends: Sequence[Append]) -> list[bool]:
    """In one statement, so that a replica that freezes holds no lock.

    One whose deployment another process has locked is left out, so that it holds up nobody.
    """
    given = [
        {name: each.deployment[name] for name in ("number", *CHANGED)}
        | {"seen": each.seen, **{f"new_{table.name}": rows for table, rows in each.rows.items()}}
        for each in appends
    ]
    written = set(connection.exec_driver_sql(_postgres_statement(), (to_json(given).decode(),)).scalars())
    return [each.deployment["number"] in written for each in appends]


@cache
def _postgres_statement() -> str:
    columns = [f"{name} {kind}" for name, kind in CHANGED.items()]
    columns += [f"new_{table.name} {table.name}[]" for table in TABLES]
    return f"""
        WITH free AS (
            SELECT given.* FROM json_to_recordset(%s) AS given(number bigint, seen bigint, {", ".join(columns)}),
            LATERAL (
                SELECT FROM deployments WHERE number = given.number AND version = given.seen
                FOR NO KEY UPDATE SKIP LOCKED
            ) AS locked
        ),
        suggested AS (INSERT INTO suggestions SELECT new.* FROM free, unnest(new_suggestions) AS new),
        recorded AS (INSERT INTO records SELECT new.* FROM free, unnest(new_records) AS new)
        UPDATE deployments SET {", ".join(f"{name} = free.{name}" for name in CHANGED)} FROM free
        WHERE deployments.number = free.number AND deployments.number = ANY(ARRAY(SELECT number FROM free))
        RETURNING deployments.number, {DURABLY}
    """


_SQLITE_UPDATE = f"""
    UPDATE deployments SET {", ".join(f"{name} = :{name}" for name in CHANGED)}
    WHERE number = :number AND version = :seen
"""
_SQLITE_INSERT = {
    table: f"INSERT INTO {table.name} ({', '.join(table.c.keys())}) VALUES (:{', :'.join(table.c.keys())})"
    for table in TABLES
}


def write_to_sqlite(connection: Connection, appends: Sequence[Append]) -> list[bool]:
    """Within a transaction."""
    written = [
        bool(connection.exec_driver_sql(_SQLITE_UPDATE, each.deployment | {"seen": each.seen}).rowcount)
        for each in appends
    ]
    for table, statement in _SQLITE_INSERT.items():
        if rows := [row for each, ok in zip(appends, written, strict=True) if ok for row in each.rows.get(table, ())]:
            connection.exec_driver_sql(statement, rows)
    return written
