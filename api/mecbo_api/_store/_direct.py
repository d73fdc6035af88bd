"""Statements straight on the driver, for the few that every slot needs. That takes a fifth of the time.

Values are plain numbers, text or None. Errors are raised as SQLAlchemy would raise them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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


def append(engine: Engine, owner: int, seen: int, changes: Json, table: Table, row: Json) -> bool:
    update, insert = _append_statements(engine.name, tuple(changes), table, tuple(row))
    values = {f"set_{name}": value for name, value in changes.items()} | row | {"owner": owner, "seen": seen}
    with _driver(engine) as driver:
        if engine.name == "postgresql":  # one round trip in place of four
            both = f"WITH advanced AS ({update} RETURNING 1) {insert} FROM advanced"
            return bool(driver.execute(both, values).rowcount)
        with driver:  # commits, or rolls back
            driver.execute("BEGIN IMMEDIATE")
            return bool(driver.execute(update, values).rowcount and driver.execute(insert, values).rowcount)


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
        raise _wrapped(error, engine, driver, lambda: pooled and pooled.invalidate()) from error
    finally:
        if pooled:
            pooled.close()


def _wrapped(error: Exception, engine: Engine, driver: Any, discard: Callable[[], object]) -> Exception:
    if lost := getattr(driver, "closed", False):
        discard()
        engine.pool.dispose()  # its other connections are as old
    return exc.DBAPIError.instance(None, None, error, engine.dialect.loaded_dbapi.Error, connection_invalidated=lost)
