"""Statements straight on the driver, for the few that every slot needs. That takes a fifth of the time.

Values are plain numbers, text or None. Errors are raised as SQLAlchemy would raise them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from sqlalchemy import ClauseElement, Connection, Engine, Table, exc

from mecbo._records import Json

_compiled: dict[tuple[ClauseElement, str], str] = {}


def run(connection: Connection, statement: str, values: Json) -> None:
    driver: Any = connection.connection.driver_connection
    try:
        driver.execute(statement, values)
    except connection.dialect.loaded_dbapi.Error as error:
        raise _wrapped(error, connection.engine, driver, connection.invalidate) from error


def fetch(engine: Engine, query: ClauseElement, values: Json) -> list[tuple[Any, ...]]:
    if (key := (query, engine.name)) not in _compiled:
        _compiled[key] = str(query.compile(engine))
    with _driver(engine) as driver:
        return driver.execute(_compiled[key], values).fetchall()


@dataclass(eq=False)
class Append:
    """Changes to deployment `owner` and one new row of it, to be written only if its version is still `seen`."""

    owner: int
    seen: int
    changes: Json
    table: Table
    row: Json
    written: bool | None = None  # None until the store has answered

    def statements(self, dialect: str) -> tuple[str, str, Json]:
        update, insert = _append_statements(dialect, tuple(self.changes), self.table, tuple(self.row))
        values = {f"set_{name}": value for name, value in self.changes.items()} | self.row
        return update, insert, values | {"owner": self.owner, "seen": self.seen}


def append_to_postgres(engine: Engine, append: Append) -> None:
    """In one statement, and so one round trip in place of four."""
    update, insert, values = append.statements(engine.name)
    with _driver(engine) as driver:
        both = f"WITH advanced AS ({update} RETURNING 1) {insert} FROM advanced"
        append.written = bool(driver.execute(both, values).rowcount)


def append_to_sqlite(engine: Engine, appends: list[Append]) -> None:
    """In one transaction, and so with one wait for the disk."""
    outcomes = []
    with _driver(engine) as driver, driver:  # the second commits, or rolls back
        driver.execute("BEGIN IMMEDIATE")
        for update, insert, values in (each.statements(engine.name) for each in appends):
            outcomes.append(bool(driver.execute(update, values).rowcount and driver.execute(insert, values).rowcount))
    for each, written in zip(appends, outcomes, strict=True):
        each.written = written


@cache
def _append_statements(dialect: str, changed: tuple[str, ...], table: Table, columns: tuple[str, ...]) -> list[str]:
    mark = ("%({})s" if dialect == "postgresql" else ":{}").format
    settings = ", ".join(f'"{name}" = {mark(f"set_{name}")}' for name in changed)
    names = ", ".join(f'"{name}"' for name in columns)
    return [
        f"UPDATE deployments SET {settings} WHERE number = {mark('owner')} AND version = {mark('seen')}",
        f"INSERT INTO {table.name} (deployment, {names}) SELECT {', '.join(map(mark, ('owner', *columns)))}",
    ]


@contextmanager
def _driver(engine: Engine) -> Iterator[Any]:
    pooled = driver = None
    try:
        pooled = engine.raw_connection()
        yield (driver := pooled.driver_connection)
    except engine.dialect.loaded_dbapi.Error as error:
        raise _wrapped(error, engine, driver, pooled.invalidate if pooled else lambda: None) from error
    finally:
        if pooled:
            pooled.close()


def _wrapped(error: Exception, engine: Engine, driver: Any, discard: Callable[[], object]) -> Exception:
    if lost := getattr(driver, "closed", False):
        discard()
        engine.pool.dispose()  # its other connections are as old
    return exc.DBAPIError.instance(None, None, error, engine.dialect.loaded_dbapi.Error, connection_invalidated=lost)
