"""Real server processes and real databases for tests."""

import functools
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import make_url

from mecbo.hosting import KINDS
from mecbo_api._process import ANNOUNCEMENT, TIED_TO_PARENT, LocalServer

UNPRIVILEGED = "nobody" if os.geteuid() == 0 else None  # PostgreSQL and PgBouncer refuse to run as root
_PRELOADED = [
    *("mecbo_api._cli", "mecbo_api._http.serve", "uvloop", "httptools"),
    *(next(iter(kind.controllers.values())).partition(":")[0] for kind in KINDS.values()),
    *("alembic.command", "psycopg", "sqlalchemy.dialects.postgresql.psycopg", "sqlalchemy.dialects.sqlite", "pytest"),
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, seconds=60):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return value


@functools.cache
def forking():
    """A `multiprocessing` context whose processes start with the server imported, which saves each about a second."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    return context


class _Forked:
    """What tests use of `subprocess.Popen`."""

    def __init__(self, process):
        self._process, self.pid, self.kill, self.terminate = process, process.pid, process.kill, process.terminate

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self._process.exitcode


@contextmanager
def forked_server(*arguments, db=None, port=0, env=None, patches=None):
    """As `local_server`, in a process from `forking`, where the dotted names in `patches` have other values."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MECBO_")}
    with tempfile.TemporaryDirectory(prefix="mecbo-") as folder:
        log, db = Path(folder, "server.log"), db or f"sqlite:///{folder}/mecbo.db"
        variables = {**inherited, "MECBO_DB": db, "MECBO_WARM_UP": "false", TIED_TO_PARENT: "1", **(env or {})}
        ours, its = forking().Pipe()
        words = ["--port", str(port), *arguments]
        process = forking().Process(target=_serve, args=(words, variables, patches or {}, its, log))
        with ours, open(ours.fileno(), closefd=False) as output:
            with its:
                process.start()
            try:
                line = output.readline()
                assert line.startswith(ANNOUNCEMENT), log.read_text()
                yield LocalServer(line.removeprefix(ANNOUNCEMENT).strip(), db, _Forked(process), log)
            finally:
                process.terminate()
                process.join(40)
                process.kill()


def _serve(arguments, variables, patches, parent, log):
    from mecbo_api._cli import main

    errors = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for source, stream in ((parent.fileno(), sys.stdin), (parent.fileno(), sys.stdout), (errors, sys.stderr)):
        os.dup2(source, stream.fileno())
    os.environ.clear()
    os.environ.update(variables)
    sys.path[:0] = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
    for name, value in patches.items():
        pytest.MonkeyPatch().setattr(name, value)
    sys.argv = ["mecbo", "serve", *arguments]
    main()


def open_on_cue(db, cue):
    """For a process from `forking`, which cannot import a test module."""
    from mecbo_api._store.opening import open_database

    cue.wait(120)
    open_database(db).close()


@pytest.fixture
def fork_server():
    """Starts servers that the test may kill. It takes what `forked_server` takes."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(forked_server(*arguments, **options))


def unavailable(reason):
    """Skips a test that needs a missing program, except in CI, where everything must run."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@contextmanager
def postgres_server():
    """The URL of the PostgreSQL in MECBO_TEST_POSTGRES, else of a local one, else of a temporary one."""
    if named := os.environ.get("MECBO_TEST_POSTGRES"):
        yield named
        return
    for url in ("postgresql://postgres@127.0.0.1:5432/postgres", "postgresql:///postgres"):
        if _can_create_databases(url):
            yield url
            return
    with temporary_postgres() as url:
        yield url


def _can_create_databases(url):
    try:
        with psycopg.connect(url, connect_timeout=10) as connection:
            rights = "SELECT rolsuper OR rolcreatedb FROM pg_roles WHERE rolname = current_user"
            return connection.execute(rights).fetchone()[0]
    except psycopg.OperationalError:
        return False


@contextmanager
def temporary_postgres():
    with cluster() as hosts:
        yield hosts[0].url


class Host:
    """One PostgreSQL server of a test's own."""

    def __init__(self, folder, programs):
        self.port, self._folder, self._programs = free_port(), folder, programs
        self.url, self.data = f"postgresql://postgres@127.0.0.1:{self.port}/postgres", Path(folder, str(self.port))

    def run(self, program, *arguments, check=True):
        command = [self._programs / program, "-D", self.data, *arguments]
        subprocess.run(command, check=check, user=UNPRIVILEGED, cwd=self._folder, capture_output=True)

    def sql(self, statement, *values):
        """The first value of its answer, if it has one."""
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(statement, values or None)
            return cursor.fetchone()[0] if cursor.description else None

    def set(self, name, value):
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        wait_until(lambda: self.sql(f"SHOW {name}") == value)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k {self._folder} -c fsync=off"
        self.run("pg_ctl", "-w", "-t", "120", "-l", f"{self.data}.log", "-o", options, "start")

    def crash(self):
        self.run("pg_ctl", "-w", "-m", "immediate", "stop", check=False)

    def follow(self, primary):
        """Starts afresh, as its standby."""
        shutil.rmtree(self.data, ignore_errors=True)
        self.run("pg_basebackup", "-d", primary.url, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        self.start()

    def catch_up(self, primary):
        end = primary.sql("SELECT pg_current_wal_flush_lsn()")
        wait_until(lambda: self.sql("SELECT pg_last_wal_replay_lsn() >= %s", end))

    def promote(self):
        assert self.sql("SELECT pg_promote(true, 120)")


@contextmanager
def cluster():
    """Two hosts. The first is running, and the second may `follow` it."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        unavailable("PostgreSQL's initdb is not installed")
    with unprivileged_folder() as folder, ExitStack() as stack:
        hosts = [Host(folder, Path(initdb).resolve().parent) for _ in range(2)]
        for host in hosts:
            stack.callback(host.crash)
        hosts[0].run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        hosts[0].start()
        yield hosts


@contextmanager
def unprivileged_folder():
    with tempfile.TemporaryDirectory(prefix="mecbo-postgres-") as folder:
        if UNPRIVILEGED:
            shutil.chown(folder, UNPRIVILEGED)
        yield folder


@contextmanager
def postgres_database(server_url):
    """The URL of a new, empty database, which is dropped afterwards."""
    name = f"mecbo_test_{uuid.uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield make_url(server_url).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


def empty_database(server_url, url):
    """Far quicker than a new one, since dropping a database waits for a checkpoint."""
    name = make_url(url).database
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        clients = "FROM pg_stat_activity WHERE datname = %s AND backend_type = 'client backend'"
        connection.execute(f"SELECT pg_terminate_backend(pid) {clients}", [name])
    with psycopg.connect(url) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
