"""From a store's address to an engine whose commits are durable, and that follows a failover."""

import re
import sqlite3
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlencode

from sqlalchemy import URL, Engine, QueuePool, create_engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from mecbo.hosting import import_extra
from mecbo_api._errors import CannotStart

CONNECTIONS = 10
WAIT_S = 15
OLDEST_SQLITE = (3, 35)  # the first with RETURNING

# A database that vanishes without a word must give an error within seconds, not hold calls for minutes.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 15_000}
_READ_ONLY = "25006"
_SEVERAL_HOSTS = re.compile(r"(postgres[^:/]*://(?:[^/]*@)?)([^/@?]*,[^/@?]*)(/[^?]*)?(?:\?(.*))?")
_HOST_AND_PORT = re.compile(r"\[?(.*?)\]?(?::([0-9]+))?")


def engine_at(address: str) -> Engine:
    url = read_url(address)
    return _sqlite(url) if url.get_backend_name() == "sqlite" else _postgres(url)


def engine_in_memory() -> Engine:
    _check_sqlite()
    options = {"connect_args": {"check_same_thread": False}, "paramstyle": "named"}
    return _engine("sqlite://", poolclass=QueuePool, pool_size=1, **options)


def read_url(address: str) -> URL:
    """The address with its driver named. No message repeats it, since it may hold a password."""
    try:
        url = make_url(_with_hosts_in_query(address))
    except (exc.ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.drivername in ("postgresql", "postgres", "postgresql+psycopg"):
        if "@" in (url.host or ""):
            raise CannotStart("--db has an @ in its password. Write it as %40, or give the password in PGPASSWORD.")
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


def _with_hosts_in_query(address: str) -> str:
    """PostgreSQL's own `HOST:PORT,HOST:PORT`, in the form that SQLAlchemy reads."""
    if not (parts := _SEVERAL_HOSTS.fullmatch(address)):
        return address
    start, listed, database, query = parts.groups("")
    hosts = [found for each in listed.split(",") if (found := _HOST_AND_PORT.fullmatch(unquote(each)))]
    named = {"host": ",".join(each[1] for each in hosts), "port": ",".join(each[2] or "5432" for each in hosts)}
    return f"{start}{database or '/'}?{urlencode(named)}&{query}"


def _engine(url: URL | str, **options: Any) -> Engine:
    # Autocommit, so that a lone read costs one round trip. Transactions are begun by name.
    return create_engine(
        url, isolation_level="AUTOCOMMIT", max_overflow=0, pool_timeout=WAIT_S, hide_parameters=True, **options
    )


def _check_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        needed = ".".join(map(str, OLDEST_SQLITE))
        raise CannotStart(
            f"This Python has SQLite {sqlite3.sqlite_version}, and mecbo needs {needed} or later. "
            "Use a newer build of Python, or PostgreSQL."
        )


def _sqlite(url: URL) -> Engine:
    _check_sqlite()
    options = {"connect_args": {"timeout": WAIT_S}, "paramstyle": "named"}
    engine = _engine(url, pool_size=CONNECTIONS, pool_use_lifo=True, **options)

    @event.listens_for(engine, "connect")
    def set_up(connection: sqlite3.Connection, _: object) -> None:
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")  # on macOS, a plain fsync leaves the data in the drive's cache
        connection.execute("PRAGMA journal_size_limit = 67108864")

    return engine


def _postgres(url: URL) -> Engine:
    """No setting is made for a session, since behind a pooler the next transaction may be on another."""
    import_extra("psycopg", "postgres", "PostgreSQL")
    defaults: dict[str, Any] = dict(_POSTGRES_TIMEOUTS)
    if "," in ",".join(url.normalized_query.get("host", ())):
        defaults["target_session_attrs"] = "read-write"
    arguments = {name: value for name, value in defaults.items() if name not in url.query}
    arguments["client_encoding"] = "utf8"
    if "prepare_threshold" in url.query:
        arguments["prepare_threshold"] = _threshold(url.normalized_query["prepare_threshold"][-1])
    url = url.difference_update_query(["prepare_threshold"])
    try:
        engine = _engine(url, connect_args=arguments, pool_size=CONNECTIONS, pool_use_lifo=True)
    except exc.ArgumentError:
        raise CannotStart("--db must give each of its hosts one port, as a number.") from None

    @event.listens_for(engine, "connect", insert=True)
    def notice_pooler(connection: Any, _: object) -> None:
        """A pooler makes up the process id that it tells its clients, and may not carry prepared statements along."""
        [(process,)] = connection.execute("SELECT pg_backend_pid()", prepare=False)
        if process != connection.info.backend_pid and "prepare_threshold" not in arguments:
            connection.prepare_threshold = None
        connection.commit()

    @event.listens_for(engine, "handle_error")
    def leave_standby(context: ExceptionContext) -> None:
        """After a switchover the old primary may still answer. New connections will find the one that writes."""
        if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
            context.is_disconnect = True

    if arguments.get("target_session_attrs", url.query.get("target_session_attrs")) == "read-write":
        event.listen(engine, "do_execute", _execute_on_primary)
    return engine


def _execute_on_primary(cursor: Any, statement: str, parameters: Any, _: object) -> bool:
    """A host that was demoted would answer reads from the past. From PostgreSQL 14 on, each answer says if it was."""
    from psycopg.errors import ReadOnlySqlTransaction

    cursor.execute(statement, parameters)
    if "on" in map(cursor.connection.info.parameter_status, ("in_hot_standby", "default_transaction_read_only")):
        raise ReadOnlySqlTransaction("the host has become read-only")
    return True


def _threshold(text: str) -> int | None:
    if text.lower() == "none":
        return None
    if not re.fullmatch("[0-9]{1,9}", text):
        raise CannotStart("In --db, prepare_threshold must be a whole number, or None.")
    return int(text)
