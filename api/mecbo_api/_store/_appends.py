"""The write that nearly every call makes: a deployment's counts, and one new row of it.

Many go in a few statements. A thread gives up the interpreter at each statement, and getting it back from a busy
event loop costs both more than the statement does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from sqlite3 import Connection, OperationalError

from pydantic_core import to_json
from sqlalchemy import Table
from sqlalchemy.exc import DBAPIError

from mecbo.typing import Json
from mecbo_api._store._direct import Driver
from mecbo_api._store._tables import records, suggestions

# All of a deployment's columns that an append may change.
CHANGED = {
    **dict.fromkeys(("version", "next_slot", "records", "suggestions", "observations", "failed"), "bigint"),
    **dict.fromkeys(("claimed_until", "suggested_at", "observed_at"), "double precision"),
    **dict.fromkeys(("recent_costs", "alerts"), "text"),
}
_GIVEN = {"number": "bigint", **CHANGED}
_COLUMNS = {table: table.columns.keys() for table in (suggestions, records)}
# Each number of rows is a statement of its own, and the driver keeps 128 compiled.
_SQLITE_ROWS = 24


@dataclass(eq=False, slots=True)
class Append:
    """Written only if the stored version is the one before, and any `request_id` in the row is new."""

    deployment: Json  # as it is to be
    table: Table
    row: Json
    written: bool | None = None  # None until the store has answered
    met_outage: bool = False  # so if it was not written, no other process need be the cause


def write_to_postgres(source: Driver, appends: Sequence[Append]) -> None:
    """In one statement. One whose deployment another process has locked is left out, so that it holds up nobody."""
    given = [
        {name: each.deployment[name] for name in _GIVEN} | {f"new_{each.table.name}": each.row} for each in appends
    ]
    try:
        with source as driver:
            written = set(driver.execute(_postgres_statement(), [to_json(given).decode()]).fetchall())
    except DBAPIError:
        for each in appends:
            each.met_outage = True  # it may have been committed all the same
        raise
    for each in appends:
        each.written = (each.deployment["number"],) in written


@cache
def _postgres_statement() -> str:
    columns = [f"{name} {kind}" for name, kind in _GIVEN.items()]
    columns += [f"new_{table.name} {table.name}" for table in _COLUMNS]
    return f"""
        WITH free AS (
            SELECT given.* FROM json_to_recordset(%s) AS given({", ".join(columns)}), LATERAL (
                SELECT FROM deployments WHERE number = given.number AND version = given.version - 1
                FOR NO KEY UPDATE SKIP LOCKED
            ) AS locked
            WHERE (
                SELECT slot FROM suggestions
                WHERE deployment = given.number AND request_id = (new_suggestions).request_id
            ) IS NULL
        ),
        suggested AS (INSERT INTO suggestions SELECT (new_suggestions).* FROM free WHERE NOT new_suggestions IS NULL),
        recorded AS (INSERT INTO records SELECT (new_records).* FROM free WHERE NOT new_records IS NULL)
        UPDATE deployments SET {", ".join(f"{name} = free.{name}" for name in CHANGED)} FROM free
        WHERE deployments.number = free.number AND deployments.number = ANY(ARRAY(SELECT number FROM free))
        RETURNING deployments.number
    """


def write_to_sqlite(source: Driver, appends: Sequence[Append]) -> None:
    """In one transaction, and so with one wait for the disk."""
    with source as driver, driver:  # the second commits, or rolls back
        try:
            driver.execute("BEGIN IMMEDIATE")
        except OperationalError:  # a locked file is the fault of none, and each would wait as long again alone
            for each in appends:
                each.written, each.met_outage = False, True
            raise
        groups = (appends[start : start + _SQLITE_ROWS] for start in range(0, len(appends), _SQLITE_ROWS))
        if all(_write_group(driver, group) for group in groups):
            outcomes = [True] * len(appends)
        else:
            driver.rollback()
            driver.execute("BEGIN IMMEDIATE")
            outcomes = [_write_group(driver, [each]) for each in appends]
    for each, written in zip(appends, outcomes, strict=True):
        each.written = written


def _write_group(driver: Connection, group: Sequence[Append]) -> bool:
    """Whether all were written. If not, some deployments may have been changed."""
    given = []
    for each in group:
        given += [*map(each.deployment.__getitem__, _GIVEN), each.row.get("request_id")]
    if driver.execute(_sqlite_update(len(group)), given).rowcount < len(group):
        return False
    for table, columns in _COLUMNS.items():
        if rows := [each.row for each in group if each.table is table]:
            driver.execute(_sqlite_insert(table, len(rows)), [row[name] for row in rows for name in columns])
    return True


@cache
def _sqlite_update(rows: int) -> str:
    # A lone row needs no table of values, which takes longer to make than the update does.
    mark, table = ("?{}", "") if rows == 1 else ("given.column{}", f"FROM ({_values(len(_GIVEN) + 1, rows)}) AS given")
    given = {name: mark.format(place) for place, name in enumerate((*_GIVEN, "request_id"), 1)}
    return f"""
        UPDATE deployments SET {", ".join(f"{name} = {given[name]}" for name in CHANGED)} {table}
        WHERE number = {given["number"]} AND version = {given["version"]} - 1 AND NOT EXISTS (
            SELECT 1 FROM suggestions WHERE deployment = number AND request_id = {given["request_id"]}
        )
    """


@cache
def _sqlite_insert(table: Table, rows: int) -> str:
    return f"INSERT INTO {table.name} ({', '.join(_COLUMNS[table])}) {_values(len(_COLUMNS[table]), rows)}"


def _values(columns: int, rows: int) -> str:
    return "VALUES " + ", ".join([f"({', '.join('?' * columns)})"] * rows)
