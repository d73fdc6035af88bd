"""Opening a database: migrations, and refusals that leave it alone."""

import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from mecbo_api._errors import CannotStart
from mecbo_api._store.opening import MIGRATIONS, open_database
from mecbo_api._store.tables import SCHEMA_VERSION, metadata
from support.server import forking, free_port, open_on_cue


def test_processes_that_start_together_migrate_to_the_tables_in_the_code(db_url):
    cue = forking().Barrier(3)
    starters = [forking().Process(target=open_on_cue, args=(db_url, cue)) for _ in range(3)]
    for each in starters:
        each.start()
    for each in starters:
        each.join(120)
    assert [each.exitcode for each in starters] == [0, 0, 0]
    assert ScriptDirectory(str(MIGRATIONS)).get_current_head() == SCHEMA_VERSION
    with closing(open_database(db_url)) as database, database.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_a_commit_waits_for_the_disk(sqlite_url):
    with closing(open_database(sqlite_url)) as database, database.connect() as connection:
        asked = ("journal_mode", "synchronous", "fullfsync")
        assert [connection.exec_driver_sql(f"PRAGMA {each}").scalar() for each in asked] == ["wal", 2, 1]


def test_an_old_sqlite_is_refused_by_name(sqlite_url, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(CannotStart, match=r"needs 3\.35 or later"):
        open_database(sqlite_url)


def test_a_database_from_a_newer_release_is_refused(db_url):
    with closing(open_database(db_url)) as database, database.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(CannotStart, match=r"'9999'.*newer release"):
        open_database(db_url)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (None, "not a database"),
        ("CREATE TABLE recipes (name)", "another program's tables, such as 'recipes'"),
        ("CREATE TABLE alembic_version (version_num); INSERT INTO alembic_version VALUES ('9999')", "newer release"),
    ],
)
def test_a_file_that_is_not_ours_is_left_alone(tmp_path, script, words):
    file = tmp_path / "mecbo.db"
    if script is None:
        file.write_text("Some notes, in a file with an unlucky name.\n" * 50)
    else:
        with closing(sqlite3.connect(file)) as connection:
            connection.executescript(script)
    before = file.read_bytes()
    with pytest.raises(CannotStart, match=words):
        open_database(f"sqlite:///{file}")
    assert (file.read_bytes(), list(tmp_path.iterdir())) == (before, [file])


def test_a_bad_address_is_explained_without_its_password(tmp_path):
    for address, words in {
        "mecbo.db": "--db must be",
        "sqlite://": "--db must be",
        "mysql://me:hunter2@127.0.0.1/x": "--db must be",
        "postgresql://me:x@hunter2@127.0.0.1/x": "Write it as %40",
        "postgresql://me:hunter2@127.0.0.1/x?prepare_threshold=never": "a whole number, or None",
        f"postgresql://me:hunter2@127.0.0.1:{free_port()},[::1]:{free_port()}/x": "x on 127.0.0.1,::1: connection",
        f"sqlite:///{tmp_path}/no/folder.db": "unable to open",
        f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x": "connection failed",
    }.items():
        with pytest.raises(CannotStart, match=words) as refusal:
            open_database(address)
        assert "hunter2" not in str(refusal.value)
