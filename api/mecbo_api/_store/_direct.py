"""Statements straight on the driver, for the few that every slot needs. That takes a fifth of the time.

Values are plain numbers, text or None. Errors are raised as SQLAlchemy would raise them.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy import ClauseElement, Connection, Engine, PoolProxiedConnection, exc

from mecbo.typing import Json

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
    with Driver(engine) as driver:
        return driver.execute(_compiled[key], values).fetchall()


class Driver:
    """Gives a block the driver's own connection. With `keep`, it leaves the pool until it fails or is released."""

    def __init__(self, engine: Engine, *, keep: bool = False) -> None:
        self._engine = engine
        self._keep = keep
        self._pooled: PoolProxiedConnection | None = None
        self._connection: Any = None

    def __enter__(self) -> Any:
        if self._pooled is None:
            try:
                self._pooled = self._engine.raw_connection()
            except self._engine.dialect.loaded_dbapi.Error as error:
                raise _wrapped(error, self._engine, None, lambda: None) from error
            self._connection = self._pooled.driver_connection
        return self._connection

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            if error and self._pooled and isinstance(error, self._engine.dialect.loaded_dbapi.Error):
                raise _wrapped(error, self._engine, self._connection, self._pooled.invalidate) from error
        finally:
            if error or not self._keep:
                self.release()

    def release(self) -> None:
        if self._pooled:
            self._pooled.close()
        self._pooled = self._connection = None


def _wrapped(error: Any, engine: Engine, driver: Any, discard: Callable[[], object]) -> Exception:
    if lost := getattr(driver, "closed", False):
        discard()
        engine.pool.dispose()  # its other connections are as old
    return exc.DBAPIError.instance(None, None, error, engine.dialect.loaded_dbapi.Error, connection_invalidated=lost)
