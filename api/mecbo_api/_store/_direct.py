"""Runs a statement straight on the driver, for the few that every slot needs. That takes a fifth of the time."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import ClauseElement, Connection, exc

_compiled: dict[tuple[Any, ...], str] = {}


def run(connection: Connection, statement: ClauseElement | str, values: Mapping[str, Any]) -> Any:
    """Returns the driver's cursor. `values` must hold every parameter, as a plain number, text or None."""
    dialect, driver = connection.dialect, connection.connection.driver_connection
    assert driver is not None
    key = statement, dialect.name, *values
    if (sql := _compiled.get(key)) is None:
        sql = (
            statement if isinstance(statement, str) else str(statement.compile(dialect=dialect, column_keys=[*values]))
        )
        _compiled[key] = sql
    try:
        return driver.execute(sql, values)
    except dialect.loaded_dbapi.Error as error:
        if lost := getattr(driver, "closed", False):
            connection.invalidate()
            connection.engine.pool.dispose()  # its other connections are as old
        raise exc.DBAPIError.instance(
            sql, None, error, dialect.loaded_dbapi.Error, connection_invalidated=lost
        ) from error
