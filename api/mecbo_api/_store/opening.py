"""Opens a database, first bringing its schema up to date; or backs it up."""

import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, exc, inspect

from mecbo.hosting import flush_to_disk
from mecbo.validation import quote
from mecbo_api._errors import CannotStart, Unavailable
from mecbo_api._store.database import Database, cause
from mecbo_api._store.engines import WAIT_S, engine_in_memory, existing_file
from mecbo_api._store.tables import SCHEMA_VERSION, metadata

MIGRATIONS = Path(__file__).with_name("migrations")
_MIGRATION_LOCK = int.from_bytes(b"mecbo")


def open_database(address: str) -> Database:
    """Any number of processes may do this at once. A database that is not ours to use is left as it was."""
    database = Database.at(address)
    try:
        with database.read() as connection:
            current = _is_current(connection)
        if database.is_sqlite:
            _use_write_ahead_log(database)
        if not current:
            _migrate(database)
    except (Unavailable, CannotStart) as error:
        database.close()
        raise CannotStart(f"Cannot use the database {database.name}: {cause(error.__cause__ or error)}.") from None
    return database


def open_in_memory() -> Database:
    database = Database(engine_in_memory())
    metadata.create_all(database.engine, checkfirst=False)
    return database


def _is_current(connection: Connection) -> bool:
    tables = set(inspect(connection).get_table_names())
    found = None
    if "alembic_version" in tables:
        found = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if found is None:
        # A PostgreSQL database may be shared, as long as no name clashes.
        foreign = tables if connection.dialect.name == "sqlite" else tables & metadata.tables.keys()
        if foreign:
            raise CannotStart(f"it holds another program's tables, such as {quote(min(foreign))}")
    elif found not in {script.name[1:5] for script in (MIGRATIONS / "versions").glob("v*.py")}:
        raise CannotStart(
            f"its schema version is {quote(found)}, and this release knows those up to {SCHEMA_VERSION}. "
            "It comes from a newer release (upgrade mecbo) or from another program"
        )
    return found == SCHEMA_VERSION


def _use_write_ahead_log(database: Database) -> None:
    deadline = time.monotonic() + WAIT_S
    with database.connect() as connection:
        while True:
            try:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
                return
            except exc.OperationalError as error:  # for this one lock, SQLite does not wait by itself
                if "locked" not in cause(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.05)


def _migrate(database: Database) -> None:
    # Imported here because most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    with database.write() as connection:
        if not database.is_sqlite:
            connection.exec_driver_sql(
                "SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '60s'"
            )
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
        if not _is_current(connection):
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
            command.upgrade(config, "head")


def back_up(address: str, target: Path) -> None:
    """The copy is of one moment, and appears whole or not at all."""
    source = existing_file(address)
    if source is None:
        raise CannotStart("Only a SQLite store is backed up this way. For PostgreSQL, use pg_dump.")
    if target.exists():
        raise CannotStart(f"{target} exists, and a backup never overwrites a file.")
    if not target.parent.is_dir():
        raise CannotStart(f"There is no folder {target.parent}.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".mecbo-backup-") as folder:
        copy = Path(folder, "copy.db")
        try:
            with closing(sqlite3.connect(source, timeout=WAIT_S)) as connection:
                connection.execute("VACUUM INTO ?", (str(copy.absolute()),))
        except sqlite3.Error as error:
            raise CannotStart(f"Cannot back up {source}: {error}.") from None
        with copy.open("rb+") as written:
            flush_to_disk(written)
        copy.rename(target)
