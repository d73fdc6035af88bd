"""Connections and transactions, alike on SQLite and PostgreSQL."""

import logging
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import (
    URL,
    Connection,
    Engine,
    Executable,
    QueuePool,
    Row,
    create_engine,
    event,
    exc,
    make_url,
    text,
)

from mecbo.hosting import import_extra
from mecbo_api import _metrics
from mecbo_api._errors import CannotStart, StoreAway, Unavailable
from mecbo_api._store.appends import Append, write_to_postgres, write_to_sqlite

T = TypeVar("T")
log = logging.getLogger("mecbo_api.store")

CONNECTIONS = 10
WAIT_S = 15

# A database that vanishes without a word must give an error within seconds, not hold calls for minutes.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 15_000}


class Database:
    """A pool of connections. Whatever goes wrong with the database is raised as `Unavailable`."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.is_sqlite = engine.dialect.name == "sqlite"
        self._last_write_failed = False
        # SQLite has one writer, and makes the others poll. Threads queue here instead.
        self._writer = threading.Lock() if self.is_sqlite else nullcontext()
        self._appender = threading.Lock()
        self._waiting: deque[Append] = deque()

    @classmethod
    def at(cls, address: str) -> "Database":
        url = read_url(address)
        sqlite = url.get_backend_name() == "sqlite"
        if sqlite:
            arguments: dict[str, Any] = {"timeout": WAIT_S}
        else:
            import_extra("psycopg", "postgres", "PostgreSQL")
            arguments = {name: value for name, value in _POSTGRES_TIMEOUTS.items() if name not in url.query}
            arguments["client_encoding"] = "utf8"
        engine = _engine(url, connect_args=arguments, pool_size=CONNECTIONS, pool_use_lifo=True)
        event.listen(engine, "connect", _set_up_sqlite if sqlite else _set_up_postgres)
        return cls(engine)

    @classmethod
    def in_memory(cls) -> "Database":
        return cls(_engine("sqlite://", connect_args={"check_same_thread": False}, poolclass=QueuePool, pool_size=1))

    @property
    def name(self) -> str:
        """For messages: it has no password."""
        url = self.engine.url
        return (
            str(Path(url.database or "").absolute())
            if self.is_sqlite
            else f"{url.database} on {url.host or 'this machine'}"
        )

    def close(self) -> None:
        self.engine.dispose()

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
        begin = "BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN"
        with self._writer, self._writing(), self._transaction(begin) as connection:
            yield connection

    @contextmanager
    def _writing(self) -> Iterator[None]:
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
        return self._transaction("BEGIN" if self.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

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


def read_url(address: str) -> URL:
    """The address with its driver named. No message repeats it, since it may hold a password."""
    try:
        url = make_url(address)
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.drivername in ("postgresql", "postgres", "postgresql+psycopg"):
        return url.set(drivername="postgresql+psycopg")
    if url.drivername != "sqlite" or url.host or url.database in (None, "", ":memory:"):
        raise CannotStart("--db must be sqlite:///PATH or postgresql://USER:PASSWORD@HOST/DATABASE.")
    return url


def existing_file(address: str) -> Path | None:
    """A SQLite store's file, for commands that must not make a new one. None for PostgreSQL."""
    url = read_url(address)
    if url.get_backend_name() != "sqlite":
        return None
    if not (file := Path(url.database or "")).is_file():
        raise CannotStart(f"There is no database at {file.absolute()}. Name yours with --db or MECBO_DB.")
    return file


def cause(error: BaseException | None) -> str:
    """The driver's own words, without the statement or its values."""
    return str(getattr(error, "orig", None) or error).strip().partition("\n")[0]


def _engine(url: URL | str, **options: Any) -> Engine:
    # Autocommit, so that a lone read costs one round trip. Transactions are begun by name.
    if str(url).startswith("sqlite"):
        options["paramstyle"] = "named"
    return create_engine(
        url, isolation_level="AUTOCOMMIT", max_overflow=0, pool_timeout=WAIT_S, hide_parameters=True, **options
    )


def _set_up_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 67108864")


def _set_up_postgres(connection: Any, _: object) -> None:
    connection.execute(
        f"SET lock_timeout = '{WAIT_S}s';"
        # A replica that freezes in mid-write must not keep its deployment locked.
        "SET idle_in_transaction_session_timeout = '60s';"
        "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.commit()
