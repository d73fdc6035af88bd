"""Connections and transactions, alike on SQLite and PostgreSQL."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import Connection, Engine, Executable, Row, Table, exc, text

from mecbo.typing import Json
from mecbo_api import _metrics
from mecbo_api._errors import Stopping, StoreAway, Unavailable
from mecbo_api._store.appends import DURABLY, Append, write_to_postgres, write_to_sqlite
from mecbo_api._store.engines import WAIT_S, engine_at
from mecbo_api._store.packing import to_stored
from mecbo_api._store.tables import PACKED

T = TypeVar("T")
log = logging.getLogger("mecbo_api.store")

# A replica that freezes within a transaction keeps its locks for this long.
FROZEN_S = 5
_POSTGRES_WRITE = f"""
    BEGIN; SET LOCAL lock_timeout = '{WAIT_S}s'; SET LOCAL idle_in_transaction_session_timeout = '{FROZEN_S}s';
    SELECT {DURABLY}
"""
_POSTGRES_READ = (
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '60s'"
)


class Database:
    """A pool of connections. Whatever goes wrong with the database is raised as `Unavailable`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.is_sqlite = engine.dialect.name == "sqlite"
        self._last_write_failed = False
        self._is_closed = False
        # SQLite has one writer, and makes the others poll. Threads queue here instead.
        self._writer = threading.Lock() if self.is_sqlite else nullcontext()
        self._appender = threading.Lock()
        self._waiting: deque[Append] = deque()

    @classmethod
    def at(cls, address: str) -> "Database":
        return cls(engine_at(address))

    @property
    def name(self) -> str:
        """For messages: it has no password."""
        url = self.engine.url
        if self.is_sqlite:
            return str(Path(url.database or "").absolute())
        return f"{url.database} on {url.host or ','.join(url.normalized_query.get('host', ['this machine']))}"

    def close(self) -> None:
        """Calls that are still running can write no more."""
        self._is_closed = True
        self.engine.dispose()

    def packed(self, table: Table, row: Json) -> Json:
        """A row as it will be stored. Columns pack their own values, but only once the write lock is held."""
        return row | {name: to_stored(row[name], self.is_sqlite) for name in PACKED.get(table, ()) if row.get(name)}

    def all(self, query: Executable, **values: Any) -> Sequence[Row[Any]]:
        def read() -> Sequence[Row[Any]]:
            with self.engine.connect() as connection:
                return connection.execute(query, values).all()

        with _outages():
            return _again_if_cut_off(read)

    def first(self, query: Executable, **values: Any) -> Row[Any] | None:
        rows = self.all(query, **values)
        return rows[0] if rows else None

    def append(self, append: Append) -> None:
        """If it is then `written`, it is on disk. Whichever thread gets to write takes along all that are waiting."""
        append.rows = {table: [self.packed(table, row) for row in rows] for table, rows in append.rows.items()}
        self._waiting.append(append)
        with self._appender:
            if append.written is not None:
                return
            others = [each for _ in range(len(self._waiting)) if (each := self._waiting.popleft()) is not append]
            try:
                self._append_together([append, *others])
            except Exception:
                if not others or append.written is not None:
                    raise
                self._append_together([append])  # the fault may have been another's, and each tries again alone

    def _append_together(self, appends: list[Append]) -> None:
        began = False

        def to_postgres() -> list[bool]:
            nonlocal began
            for each in appends:
                each.met_outage |= began  # the first try may have been committed all the same
            with self.engine.connect() as connection:
                began = True
                return write_to_postgres(connection, appends)

        try:
            if self.is_sqlite:
                with self.write() as connection:
                    began = True
                    outcomes = write_to_sqlite(connection, appends)
            else:
                with self._writing():
                    outcomes = _again_if_cut_off(to_postgres)
        except Unavailable:
            for each in appends:
                each.met_outage = True
                if not began:  # a locked file or a lost server is the fault of none, and each would wait as long alone
                    each.written = False
            raise
        for each, written in zip(appends, outcomes, strict=True):
            each.written = written

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """A connection on which each statement stands alone."""
        with _outages(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends. Keep it short: on SQLite it holds up all writers."""
        begin = "BEGIN IMMEDIATE" if self.is_sqlite else _POSTGRES_WRITE
        with self._writer, self._writing(), self._transaction(begin) as connection:
            yield connection

    @contextmanager
    def write_step(self) -> Iterator[Connection]:
        """One of the many writes of a long job. SQLite's writers do not queue, so it then leaves them a gap."""
        with self.write() as connection:
            started = time.perf_counter()
            yield connection
        if self.is_sqlite:
            time.sleep(min(3 * (time.perf_counter() - started), 0.1))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        if self._is_closed:
            raise Stopping
        try:
            with _outages():
                yield
        except Unavailable:
            self._last_write_failed = True
            raise
        self._last_write_failed = False

    def check(self) -> None:
        """A full disk can still be read, so after a failed write only another write shows that all is well."""
        self.all(text("SELECT version_num FROM alembic_version"))
        if self._last_write_failed:
            with self.write() as connection:
                connection.exec_driver_sql("UPDATE alembic_version SET version_num = version_num || '+'")
                connection.exec_driver_sql("UPDATE alembic_version SET version_num = rtrim(version_num, '+')")

    def read(self) -> AbstractContextManager[Connection]:
        """A transaction that sees the database as of one moment, and holds up nobody."""
        return self._transaction("BEGIN" if self.is_sqlite else _POSTGRES_READ)

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Connection]:
        def start() -> Connection:
            with ExitStack() as stack:
                connection = stack.enter_context(self.engine.connect())
                connection.exec_driver_sql(begin)
                stack.pop_all()
            return connection

        with _outages(), _again_if_cut_off(start) as connection:
            try:
                yield connection
                connection.commit()
            except BaseException:
                # A commit that fails can leave the transaction open, unknown to SQLAlchemy.
                if not connection.invalidated:
                    connection.dialect.do_rollback(connection.connection)
                raise


@contextmanager
def _outages() -> Iterator[None]:
    try:
        yield
    except (exc.IntegrityError, exc.DataError):
        raise
    except (exc.DBAPIError, exc.TimeoutError) as error:
        _metrics.STORE_ERRORS.inc()
        log.error("The database failed: %s", cause(error))
        raise StoreAway from error


def _again_if_cut_off(work: Callable[[], T]) -> T:
    """The pool may hold connections from before the database restarted."""
    try:
        return work()
    except exc.DBAPIError as error:
        if not error.connection_invalidated:
            raise
    return work()


def cause(error: BaseException | None) -> str:
    """The driver's own words, without the statement or its values."""
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]
